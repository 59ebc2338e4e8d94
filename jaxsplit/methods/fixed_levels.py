"""Splitting at levels chosen in advance: with fixed effort, or with fixed splits."""

from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from ..engine.arrays import count, indices, real, take
from ..engine.noise import Stream, derive, uniform
from ..engine.resampling import repeat, rounding_overlap, take_turns
from ..particles.protocol import Order, Space, founding_order
from ..problems import orient
from ..records import evolve, settle, static
from ..status import Status
from .ledger import end
from .method import Method, Stage, add_overlap, carry_out, cut, found, knot_count

_KEEP = 0.005
"""The tail curve has knots down to this share of a stage."""


class FixedLevels(Method):
    """A method that runs each generation up to the next of the given levels."""

    n: int = static()
    levels: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        levels = checks.numbers("levels", self.levels)
        if np.ndim(levels) != 1:
            raise ValueError(f"`levels` must be a list of numbers, not {self.levels!r}.")
        settle(self, levels=levels)

    def _check(self, problem: Any) -> None:
        if self.__dict__["guide"] is None:
            checks.ladder(self.levels, orient(problem.event), problem.threshold)
        else:
            checks.ladder(self.levels, 1, None)

    def _oriented(self, sign: int) -> "FixedLevels":
        return evolve(self, levels=sign * self.levels)

    def _init(self, space: Space, stream: Stream, log_enough: Array) -> Stage:
        return found(space, stream, self.n, len(self.levels) + 1, knot_count(_KEEP), log_enough)

    def _climb(self, space: Space, stage: Stage) -> tuple[Stage, Array, Array]:
        """Run the ordered generation to the next level; return the survivors and that level.

        A step that jumps several levels needs no care: its children are born above the next
        level, so they survive it at once, and are split again.
        """
        ladder = jnp.append(jnp.asarray(self.levels, real()), space.goal)
        level = jnp.minimum(jax.lax.cummax(ladder), space.goal)[stage.ledger.stages]
        stage = carry_out(space, stage, ceiling=level)
        return *cut(space, stage, level, level, _KEEP, self.n), level


class FixedEffort(FixedLevels):
    """The Feynman-Kac particle system (Cerou and Guyader, section 6.3).

    At each level, `n` new particles start from those that reached it. The estimate is the product
    of the shares that get through.

    Args:
        n: Particles at each level.
        levels: The intermediate thresholds, in units of the score, or of `guide` if there is one.
        guide, kernel, lanes: As in `AMS`.

    >>> import jax, jaxsplit as js
    >>> model = js.models.drifted_brownian(threshold=6.0)
    >>> result = js.estimate(jax.random.key(0), model.problem, js.FixedEffort(2000, [2, 3, 4, 5]))
    >>> low, high = result.interval(0.999)
    >>> bool(low < model.p < high)
    True
    """

    _: KW_ONLY
    guide: Any = None
    kernel: Any = None
    lanes: int | None = static(default=None)

    def _step(self, space: Space, stage: Stage) -> Stage:
        stage, survivors, level = self._climb(space, stage)
        return renew_all(stage, survivors, level)


def renew_all(stage: Stage, survivors: Array, target: Array) -> Stage:
    """Order a whole new generation, shared evenly among the survivors."""
    n, running = survivors.size, stage.ledger.running
    parents = take_turns(stage.draw(1), survivors, n)
    order = Order(indices(n), parents, jnp.full(n, target), jnp.where(running, jnp.int32(n), 0))
    stage = add_overlap(stage, rounding_overlap(count(survivors), n))
    return stage._replace(
        order=order, family=jnp.where(running, stage.family[parents], stage.family)
    )


class Branching(FixedLevels):
    """Fixed splitting (Lagnoux and Lezaud, "Multilevel branching splitting algorithm for
    estimating rare event probabilities").

    A particle that reaches level k is split into `splits[k]` copies on average: a split of 2.3
    gives three with probability 0.3, and otherwise two. The estimate is hits / (n R_1 ... R_M),
    and its interval comes from the `n` independent roots.

    Args:
        n: The number of roots.
        levels: The intermediate thresholds, in units of the score, or of `guide` if there is one.
        splits: One positive number, or one for each level.
        capacity: A generation larger than this is a fault. The default is 20 n + 1000.
        guide, kernel, lanes: As in `AMS`.

    >>> import jax, jaxsplit as js
    >>> model = js.models.drifted_brownian(threshold=6.0)
    >>> method = js.Branching(2000, levels=[2, 3, 4, 5], splits=7.4)
    >>> low, high = js.estimate(jax.random.key(0), model.problem, method).interval(0.999)
    >>> bool(low < model.p < high)
    True
    """

    splits: Any
    _: KW_ONLY
    guide: Any = None
    kernel: Any = None
    capacity: int | None = static(default=None)
    lanes: int | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        settle(self, splits=checks.splits(self.splits, len(self.levels)))
        if self.capacity is not None:
            settle(self, capacity=checks.integer("capacity", self.capacity, self.n))

    @property
    def _slots(self) -> int:
        return self.capacity or 20 * self.n + 1000

    def _init(self, space: Space, stream: Stream, log_enough: Array) -> Stage:
        stage = super()._init(space, stream, log_enough)
        particles, family = take((stage.particles, stage.family), indices(self._slots))
        order = founding_order(self._slots, stage.order.total)
        return stage._replace(particles=particles, family=family, order=order)

    def _step(self, space: Space, stage: Stage) -> Stage:
        split = jnp.append(jnp.asarray(self.splits, real()), 1.0)[stage.ledger.stages]
        stage, survivors, level = self._climb(space, stage)
        slots = indices(self._slots)
        extra = uniform(derive(stage.draw(1), slots)) <= split % 1
        children = jnp.where(survivors, jnp.floor(split) + extra, 0)
        ledger = end(stage.ledger, ~(children.sum() <= self._slots), Status.CAPACITY)
        children = jnp.where(ledger.running, children, 0).astype(jnp.int32)
        size = children.sum(dtype=jnp.int32)
        ledger = end(ledger, size == 0, Status.EXTINCT)
        # The weight is 1 / (n R_1 ... R_k) a particle, however the rounding fell.
        rounding = jnp.where(ledger.running, jnp.log(size / (split * count(survivors))), 0)
        parents = repeat(children, self._slots)
        return stage._replace(
            ledger=ledger._replace(log_weight=ledger.log_weight.plus(rounding)),
            family=jnp.where(ledger.running, stage.family[parents], stage.family),
            size=jnp.where(ledger.running, size, stage.size),
            order=Order(slots, parents, jnp.full(self._slots, level), size),
        )
