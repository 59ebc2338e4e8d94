"""Adaptive multilevel splitting."""

from dataclasses import KW_ONLY
from typing import Any

import jax.numpy as jnp
from jax import Array

from ..engine.arrays import count
from ..engine.noise import Stream
from ..engine.resampling import rounding_overlap, take_turns
from ..engine.selection import kth_smallest, positions, successor
from ..particles.protocol import Order, Space
from ..records import static
from .method import Method, Stage, add_overlap, carry_out, cut, found, knot_count, room


class AMS(Method):
    """Adaptive multilevel splitting (Cerou and Guyader, "Adaptive multilevel splitting for rare
    event analysis").

    Each stage sets a level at the particles' `1 - keep` quantile, kills every particle at or
    below it, however many tie, and replaces each by a child of a survivor. A path's child
    branches at its parent's first state strictly above the level. The estimate is the product
    of the shares kept; on paths it is unbiased for any n, in discrete time too (Brehier et al.,
    "Unbiasedness of some generalized adaptive multilevel splitting algorithms").

    Args:
        n: The number of particles.
        keep: The share of them that survives a stage, ties aside.
        guide: `guide(t, x)` orders paths in place of the score. It never changes the event.
        kernel: How inputs are moved; see `js.kernels`.
        max_levels: More levels than this is a fault. The default reaches p = 1e-100.
        lanes: How many particles advance together. It affects speed alone.

    >>> import jax, jaxsplit as js
    >>> model = js.models.queue_overflow(capacity=20)
    >>> low, high = js.estimate(jax.random.key(0), model.problem, js.AMS(2000)).interval(0.999)
    >>> bool(low < model.p < high)
    True
    """

    n: int = static()
    keep: float = static(default=0.75)
    _: KW_ONLY
    guide: Any = None
    kernel: Any = None
    max_levels: int | None = static(default=None)
    lanes: int | None = static(default=None)

    def _init(self, space: Space, stream: Stream, log_enough: Array) -> Stage:
        stages = room(self.max_levels, round(self.keep * self.n) / self.n)
        return found(space, stream, self.n, stages, knot_count(self.keep), log_enough)

    def _select(self, space: Space, stage: Stage) -> tuple[Stage, Array, Array]:
        """Make the ordered particles; return the survivors of the next level, and that level."""
        stage = carry_out(space, stage)
        level = kth_smallest(stage.particles.level, self.n - round(self.keep * self.n))
        return *cut(space, stage, level, successor(level), self.keep, self.n), level

    def _step(self, space: Space, stage: Stage) -> Stage:
        stage, survivors, level = self._select(space, stage)
        killed = jnp.where(stage.ledger.running, count(~survivors), 0)
        slots, parents = positions(~survivors), take_turns(stage.draw(1), survivors, self.n)
        order = Order(slots, parents, jnp.full(self.n, successor(level)), killed)
        stage = stage._replace(order=order, family=order.place(stage.family, stage.family[parents]))
        return add_overlap(stage, rounding_overlap(count(survivors), self.n))
