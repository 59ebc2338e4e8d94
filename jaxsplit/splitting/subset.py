"""Waste-free subset simulation."""

from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax import Array, lax

from ..base.arrays import count
from ..base.noise import Stream
from ..base.records import set_fields, static
from ..kernels.kernel import Kernel, Rejection
from ..parallel.resampling import resample, resampling_coalescence
from ..parallel.selection import kth_smallest, successor
from ..processes.problems import Exceedance
from .method import Method, check_keep
from .space import Space
from .stages import add_neutral_coalescence, initialise, knot_count, level_capacity, select
from .state import Purpose, State, add_report

_PLENTY = 50
"""Ending early with k hits biases p by at most 1 / (e k)."""
_BELOW_PLATEAU = 10
"""A level at a plateau repays its calls if one input in this many lies below it."""


class SubsetSimulation(Method[None]):
    """Subset simulation (Au and Beck, "Estimation of small failure probabilities in high
    dimensions by subset simulation"), the default for `Exceedance` problems.

    Each stage keeps the best `keep * n` inputs, and runs a Markov chain above their level from
    each, keeping every state (Dau and Chopin, "Waste-free sequential Monte Carlo"). The estimate
    is the product of the shares really kept, so ties need no care.

    Args:
        n: Score calls a level.
        keep: The share of inputs that seeds the next level.
        kernel: How inputs are moved; see `js.kernels`. Its `steps` thins the chains.
        max_levels: More levels than this is a fault. The default reaches p = 1e-100.

    Examples:
        >>> import jax, jaxsplit as js
        >>> model = js.models.four_branch()
        >>> js.estimate(jax.random.key(0), model.problem, js.SubsetSimulation(10_000)).cost
        30000
    """

    keep: float = static(default=0.1)
    _: KW_ONLY
    kernel: Kernel | Rejection | None = None
    max_levels: int | None = static(default=None)

    problems = (Exceedance,)

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, keep=check_keep(self.keep, self.n))

    def init(self, space: Space, stream: Stream, log_p_stop: Array) -> State:
        stages = level_capacity(self.max_levels, round(self.keep * self.n) / self.n)
        return initialise(space, stream, self.n, stages, knot_count(self.keep), log_p_stop)

    def step(self, space: Space, state: State) -> State:
        levels = state.particles.level
        chains = round(self.keep * self.n)
        level = kth_smallest(levels, self.n - chains)
        # Where few inputs clear a plateau, first gather them all on it.
        gather = (2 * count(levels > level) < chains) & (
            count(levels < level) > self.n // _BELOW_PLATEAU
        )
        target = jnp.where(gather, level, successor(level))
        # Where many clear it and all are in the event, another level would only spend calls.
        hits = count(levels >= space.goal)
        arrived = (hits >= _PLENTY) & (hits == count(levels >= target))
        level, target = (jnp.where(arrived, space.goal, x) for x in (level, target))
        state, survivors = select(space, state, level, target, self.keep, self.n)

        def next_level(state: State) -> State:
            seeds = resample(state.draw(Purpose.SELECTION), survivors, chains)
            particles, tuning, report = space.chains(
                state.draw(Purpose.MOVES),
                state.tuning,
                state.particles,
                seeds,
                target,
                state.history.running,
            )
            state = state._replace(
                iteration=state.iteration + 1,
                particles=particles,
                ancestor=jnp.resize(state.ancestor[seeds], (self.n,)),
                tuning=tuning,
                history=add_report(state.history, report),
            )
            return add_neutral_coalescence(state, resampling_coalescence(count(survivors), chains))

        return lax.cond(state.history.running, next_level, lambda state: state, state)
