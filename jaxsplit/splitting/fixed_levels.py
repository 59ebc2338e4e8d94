"""Splitting at levels chosen in advance: with fixed effort, or with fixed splits."""

from dataclasses import KW_ONLY
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from ..base import checks, platforms
from ..base.arrays import count, indices, take
from ..base.noise import Stream, derive, uniform
from ..base.records import evolve, set_fields, static
from ..base.status import Status
from ..base.types import Floats, Function, real
from ..kernels.kernel import Kernel, Rejection
from ..parallel.resampling import repeat
from ..processes.problems import Problem, orient
from .method import Method
from .space import Offspring, Space, first_generation
from .stages import initialise, knot_count, mutate, resample_all, select
from .state import Purpose, State, stop

_KEEP = 0.005
"""The tail curve has knots down to this share of a stage."""


class FixedLevels(Method[None]):
    """A method that runs each generation up to the next of the given levels."""

    levels: Floats
    finds_quantiles = False
    replays = False

    def __post_init__(self) -> None:
        super().__post_init__()
        levels = checks.numbers("levels", self.levels)
        if np.ndim(levels) != 1:
            raise ValueError(f"`levels` must be a list of numbers, not {self.levels!r}.")
        set_fields(self, levels=levels)

    def check(self, problem: Problem) -> None:
        if self.guide is None:
            event, threshold = problem.in_levels
            checks.ladder(self.levels, orient(event), threshold)
        else:
            checks.ladder(self.levels, 1, None)

    def bind(self, space: Space, sign: int) -> Self:
        return evolve(super().bind(space, sign), levels=sign * self.levels)

    def init(self, space: Space, stream: Stream, log_p_stop: Array) -> State:
        return initialise(
            space, stream, self.n, len(self.levels) + 1, knot_count(_KEEP), log_p_stop
        )

    def climb(self, space: Space, state: State) -> tuple[State, Array]:
        """Run the pending generation up to the next level, and return that level.

        A step that jumps several levels needs no care: its children are born above the next
        level, so they survive it at once, and are split again.
        """
        ladder = jnp.append(jnp.asarray(self.levels, real()), space.goal)
        level = jnp.minimum(jax.lax.cummax(ladder), space.goal)[state.history.stages]
        return mutate(space, state, ceiling=level), level


class FixedEffort(FixedLevels):
    """The Feynman-Kac particle system (Cerou and Guyader, section 6.3).

    At each level, `n` new particles start from those that reached it. The estimate is the product
    of the shares that get through.

    Args:
        n: Particles at each level.
        levels: The intermediate thresholds, in units of the score, or of `guide` if there is one.
        guide: `guide(t, x)` orders paths in place of the score. It never changes the event.
        kernel: How inputs are moved; see `js.kernels`.
        lanes: How many particles advance together. It affects speed alone.

    Examples:
        >>> import jax, jaxsplit as js
        >>> model = js.models.drifted_brownian(threshold=6.0)
        >>> method = js.FixedEffort(2000, levels=[2, 3, 4, 5])
        >>> result = js.estimate(jax.random.key(0), model.problem, method)
        >>> low, high = result.interval(0.999)
        >>> bool(low < model.p < high)
        True
    """

    _: KW_ONLY
    guide: Function | None = None
    kernel: Kernel | Rejection | None = None
    lanes: int | None = static(default=None)

    def step(self, space: Space, state: State) -> State:
        state, level = self.climb(space, state)
        state, survivors = select(space, state, level, level, _KEEP, self.n)
        return resample_all(state, survivors, level)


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
        guide: `guide(t, x)` orders paths in place of the score. It never changes the event.
        kernel: How inputs are moved; see `js.kernels`.
        capacity: A generation larger than this is a fault. The default is 20 n + 1000.
        lanes: How many particles advance together. It affects speed alone.

    Examples:
        >>> import jax, jaxsplit as js
        >>> model = js.models.drifted_brownian(threshold=6.0)
        >>> method = js.Branching(2000, levels=[2, 3, 4, 5], splits=7.4)
        >>> low, high = js.estimate(jax.random.key(0), model.problem, method).interval(0.999)
        >>> bool(low < model.p < high)
        True
    """

    splits: ArrayLike
    _: KW_ONLY
    guide: Function | None = None
    kernel: Kernel | Rejection | None = None
    capacity: int | None = static(default=None)
    lanes: int | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, splits=checks.splits(self.splits, len(self.levels)))
        if self.capacity is not None:
            set_fields(self, capacity=checks.integer("capacity", self.capacity, self.n))

    @property
    def slots(self) -> int:
        return self.capacity or 20 * self.n + 1000

    def init(self, space: Space, stream: Stream, log_p_stop: Array) -> State:
        state = super().init(space, stream, log_p_stop)
        particles, ancestor = take((state.particles, state.ancestor), indices(self.slots))
        offspring = first_generation(self.slots, state.offspring.total)
        return state._replace(particles=particles, ancestor=ancestor, offspring=offspring)

    def step(self, space: Space, state: State) -> State:
        split = jnp.append(jnp.asarray(self.splits, real()), 1.0)[state.history.stages]
        state, level = self.climb(space, state)
        usual = 2 * self.n + 500
        if self.slots < 2 * usual or platforms.settings().fused_operations:
            return self._branch(space, state, level, split)

        # The population seldom nears its capacity, so this looks at the first slots alone.
        def in_first_slots(state: State) -> State:
            part = jax.tree.map(lambda x: x[:usual], (state.particles, state.ancestor))
            new = self._branch(
                space, state._replace(particles=part[0], ancestor=part[1]), level, split
            )
            old = state.offspring
            parents = old.parents.at[:usual].set(new.offspring.parents)
            ancestor = state.ancestor.at[:usual].set(new.ancestor)
            offspring = old._replace(
                parents=parents,
                targets=jnp.full(self.slots, level),
                total=new.size * new.history.running,
            )
            return new._replace(particles=state.particles, ancestor=ancestor, offspring=offspring)

        most = count(state.occupied & (state.particles.level >= level)) * jnp.ceil(split)
        fits = (state.size <= usual) & (most <= usual)
        return lax.cond(
            fits, in_first_slots, lambda state: self._branch(space, state, level, split), state
        )

    def _branch(self, space: Space, state: State, level: Array, split: Array) -> State:
        state, survivors = select(space, state, level, level, _KEEP, self.n)
        slots = indices(survivors.size)
        extra = uniform(derive(state.draw(Purpose.SELECTION), slots)) <= split % 1
        children = jnp.where(survivors, jnp.floor(split) + extra, 0)
        history = stop(state.history, ~(children.sum() <= self.slots), Status.CAPACITY)
        children = jnp.where(history.running, children, 0).astype(jnp.int32)
        size = children.sum(dtype=jnp.int32)
        history = stop(history, size == 0, Status.EXTINCT)
        # The weight is 1 / (n R_1 ... R_k) a particle, however the rounding fell.
        rounding = jnp.where(history.running, jnp.log(size / (split * count(survivors))), 0)
        parents = repeat(children, slots.size)
        return state._replace(
            history=history._replace(log_weight=history.log_weight.plus(rounding)),
            ancestor=jnp.where(history.running, state.ancestor[parents], state.ancestor),
            size=jnp.where(history.running, size, state.size),
            offspring=Offspring(slots, parents, jnp.full(slots.size, level), size),
        )

    def mutated_size(self, before: State, after: State) -> Array:
        return before.size  # The step has already resized for the next generation.

    def capacity_message(self, where: str) -> str:
        return (
            f"The population outgrew `capacity={self.slots}` at {where}. Lower `splits` "
            "(see `js.placement.optimize`), or raise `capacity`."
        )
