"""Adaptive multilevel splitting."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import Array

from ..base.arrays import count
from ..base.noise import Stream
from ..base.records import set_fields, static
from ..base.types import Function
from ..kernels.kernel import Kernel, Rejection
from ..parallel.resampling import resample, resampling_coalescence
from ..parallel.selection import kth_smallest, positions, successor
from .method import Method, check_keep
from .space import Offspring, Space
from .stages import add_neutral_coalescence, initialise, knot_count, level_capacity, mutate, select
from .state import Purpose, State


class AMS(Method[None]):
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

    Examples:
        >>> import jax, jaxsplit as js
        >>> model = js.models.queue_overflow(capacity=20)
        >>> low, high = js.estimate(jax.random.key(0), model.problem, js.AMS(2000)).interval(0.999)
        >>> bool(low < model.p < high)
        True
    """

    keep: float = static(default=0.75)
    _: KW_ONLY
    guide: Function | None = None
    kernel: Kernel | Rejection | None = None
    max_levels: int | None = static(default=None)
    lanes: int | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, keep=check_keep(self.keep, self.n))

    def init(self, space: Space, stream: Stream, log_p_stop: Array) -> State:
        stages = level_capacity(self.max_levels, round(self.keep * self.n) / self.n)
        return initialise(space, stream, self.n, stages, knot_count(self.keep), log_p_stop)

    def select_survivors(self, space: Space, state: State) -> tuple[State, Array, Array]:
        """Make the pending children; return the survivors of the next level, and that level."""
        state = mutate(space, state)
        level = kth_smallest(state.particles.level, self.n - round(self.keep * self.n))
        return *select(space, state, level, successor(level), self.keep, self.n), level

    def step(self, space: Space, state: State) -> State:
        state, survivors, level = self.select_survivors(space, state)
        killed = jnp.where(state.history.running, count(~survivors), 0)
        slots = positions(~survivors)
        parents = resample(state.draw(Purpose.SELECTION), survivors, self.n)
        offspring = Offspring(slots, parents, jnp.full(self.n, successor(level)), killed)
        state = state._replace(
            offspring=offspring, ancestor=offspring.place(state.ancestor, state.ancestor[parents])
        )
        return add_neutral_coalescence(state, resampling_coalescence(count(survivors), self.n))
