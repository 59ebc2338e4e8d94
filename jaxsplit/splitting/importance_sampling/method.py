"""Importance sampling from a proposal that a splitting pilot finds."""

import functools
import math
from dataclasses import KW_ONLY
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...backend.native import native
from ...backend.traced import see_derivative_rules
from ...base import checks, platforms, purposes
from ...base.arrays import count, indices, put, zeros
from ...base.noise import Stream, derive, members
from ...base.records import set_fields, static
from ...base.status import Status
from ...base.types import Function, real
from ...inputs.structure import Joint
from ...kernels.target import Target
from ...processes.problems import Exceedance, Problem
from ..audits.scouts import Hits
from ..method import Bounds, Method, SharesFit
from ..minimum import lowered_by_pilot
from ..outcome import Run
from ..space import Particles, Report, Space
from ..stages import bare_state, summarise_weights
from ..state import State, add_report, stop
from ..subset import SubsetSimulation
from .adaptation import GRADIENTS, ROUNDS, Fit, ImportanceState, adapt, weighted_curve
from .proposal import COMPONENTS, DIRECTIONS, Proposal

_LEAST_BATCH = 256
_WORK_A_DRAW = 64
"""Besides its inputs, a draw holds about this many numbers while its weight is worked out."""
_NUMBERS_A_STEP = 2**22
"""The final draws pause after this many numbers, which take some tenths of a second."""
_DISAGREEMENT = 3.5
"""In standard errors. Chance alone sets a pilot and its draws so far apart once in 2,000 runs."""
_PILOT_BIAS = 0.1
"""A pilot of a thousand is off by up to this in log p, which its own error bar leaves out."""
_MANY_DRAWS = 200
"""This many effective draws have measured a mode that the pilot missed."""


class _Draws(NamedTuple):
    """The final draws so far."""

    particles: Particles
    log_weights: Array
    size: Array
    report: Report


def draw_batches(
    space: Space[Target], live: Array, state: State[ImportanceState]
) -> State[ImportanceState]:
    """Some batches of the final draws, each small enough to stay in cache."""
    n = state.extra.log_weights.size
    numbers = space.problem.law.size + _WORK_A_DRAW
    largest = max(_LEAST_BATCH, platforms.settings().block_numbers // numbers)
    in_a_step = max(largest, _NUMBERS_A_STEP // numbers)
    if space.problem.blackbox:  # It pauses after each batch, so that a failure loses few calls.
        largest = in_a_step = max(state.extra.round_size, _LEAST_BATCH)
    batches = math.ceil(n / largest)
    width = math.ceil(n / batches)
    proposal = state.extra.fit.proposal
    stream = derive(state.stream, 0, purposes.FINAL)

    def going(draws: _Draws) -> Array:
        wanted = (draws.size < n) & (draws.size - state.size + width <= in_a_step)
        return live & state.history.running & draws.report.ok & wanted

    def batch(draws: _Draws) -> _Draws:
        rows = draws.size + indices(width)
        active = going(draws) & (rows < n)
        points = proposal.draw(members(stream, rows))
        drawn, report = space.score(points, active)
        new = (drawn, -proposal.log_ratio(points))
        kept = native(lambda: put((draws.particles, draws.log_weights), rows, new, active))
        return _Draws(*kept, draws.size + count(active), draws.report.plus(report))

    report = Report.empty(state.history.report.faulty_state)
    start = _Draws(state.particles, state.extra.log_weights, state.size, report)
    draws = lax.while_loop(going, batch, start)
    return state._replace(
        history=stop(add_report(state.history, draws.report), draws.size == n, Status.OK),
        particles=draws.particles,
        size=draws.size,
        extra=state.extra._replace(log_weights=draws.log_weights),
    )


class ImportanceSampling(Method[ImportanceState], SharesFit, Bounds):
    """Independent draws from a mixture that is fitted to the failures, for the fewest score calls.

    Subset simulation finds the failures. A Gaussian mixture is fitted to them in standard normal
    space, in the few directions that matter, and refitted after each of three rounds of `pilot`
    draws, some of which look for modes that were missed. The estimate is the mean weight of `n`
    final draws. They are independent of the fit, so it is unbiased.

    Args:
        n: The number of final draws.
        pilot: Score calls for each level of the pilot, and for each round.

    Examples:
        >>> import jax, jaxsplit as js
        >>> model = js.models.rp111()
        >>> result = js.estimate(jax.random.key(0), model.problem, js.ImportanceSampling(20_000))
        >>> low, high = result.interval(0.999)
        >>> bool(low < model.p < high), bool(result.rel_error < 0.02)
        (True, True)
    """

    _: KW_ONLY
    pilot: int = static(default=1000)
    problems = (Exceedance,)
    weighted = True
    least_n = 10

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, pilot=checks.integer("pilot", self.pilot, 50))

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if isinstance(problem, Exceedance) and not Joint(problem.inputs).gaussian:
            raise ValueError(
                "`ImportanceSampling` works in standard normal space, and a `js.inputs.Density` "
                "has no map to it. Use `js.SubsetSimulation`, or write the law as a `Transformed`."
            )

    def make_space(self, problem: Problem) -> Space:
        return see_derivative_rules(super().make_space(problem))

    @property
    def _subset(self) -> SubsetSimulation:
        return SubsetSimulation(self.pilot)

    def init(
        self, space: Space[Target], stream: Stream, log_p_stop: Array
    ) -> State[ImportanceState]:
        # A quantile's pilot should end near the quantile, and not safely past it.
        return self._start(
            space, stream, log_p_stop, self._subset.init(space, derive(stream, 0), log_p_stop + 1)
        )

    def init_from(
        self, space: Space[Target], stream: Stream, log_p_stop: Array, fit: Fit
    ) -> State[ImportanceState]:
        pilot = zeros(jax.eval_shape(lambda: self._subset.init(space, stream, log_p_stop)))
        pilot = pilot._replace(
            history=pilot.history._replace(report=Report.empty(pilot.history.report.faulty_state))
        )
        state = self._start(space, stream, log_p_stop, pilot)
        return state._replace(extra=state.extra._replace(rounds=jnp.int32(ROUNDS + 1), fit=fit))

    def fit_of(self, state: State[ImportanceState]) -> Fit:
        return state.extra.fit

    def _start(
        self, space: Space[Target], stream: Stream, log_p_stop: Array, pilot: State
    ) -> State[ImportanceState]:
        size = space.problem.law.size
        zero = jnp.zeros((), real())
        rank = min(size, DIRECTIONS)
        parts = 2 * COMPONENTS + 1
        unit = jnp.tile(jnp.eye(rank, dtype=real()), (parts, 1, 1))
        standard = Proposal(
            jnp.zeros((size, rank), real()), unit[:, 0] * 0, unit, unit, jnp.zeros(parts, real())
        )

        def blank(rows: int) -> Particles:
            return Particles(jnp.full(rows, -jnp.inf, real()), jnp.zeros((rows, size), real()))

        extra = ImportanceState(
            pilot=pilot,
            rounds=jnp.int32(0),
            tried=blank(ROUNDS * self.pilot),
            proposals=jax.tree.map(lambda x: jnp.stack([x] * ROUNDS), standard),
            slopes=jnp.zeros((GRADIENTS, size), real()),
            fit=Fit(proposal=standard, level=zero, log_pilot=zero, pilot_variance=zero),
            log_weights=jnp.zeros(self.n, real()),
        )
        state = bare_state(stream, pilot.history.report, self.n, 1, log_p_stop, extra)
        return state._replace(particles=blank(self.n), ancestor=indices(self.n))

    def step(self, space: Space[Target], state: State[ImportanceState]) -> State[ImportanceState]:
        state = state._replace(iteration=state.iteration + 1)
        extra = state.extra
        running = state.history.running
        climbing = extra.pilot.history.running
        sampling = ~climbing & (extra.rounds > ROUNDS)
        # A branch would copy the final draws at every step, so they stay outside it.
        none = jnp.zeros(0)
        bare = state._replace(
            particles=Particles(none, none), ancestor=none, extra=extra._replace(log_weights=none)
        )
        phases: list[Function] = [
            functools.partial(self._climb, space, running & climbing),
            functools.partial(adapt, space, running & ~climbing & ~sampling),
            lambda bare: bare,
        ]
        bare = lax.switch((~climbing).astype(jnp.int32) + sampling, phases, bare)
        state = state._replace(
            history=bare.history, extra=bare.extra._replace(log_weights=extra.log_weights)
        )
        return draw_batches(space, sampling, state)

    def _climb(
        self, space: Space[Target], live: Array, state: State[ImportanceState]
    ) -> State[ImportanceState]:
        """One level of the pilot."""
        pilot = state.extra.pilot
        pilot = self._subset.step(
            space, pilot._replace(history=stop(pilot.history, ~live, Status.OK))
        )
        status = pilot.history.status
        history = stop(
            state.history._replace(report=pilot.history.report), status >= Status.NAN, status
        )
        return state._replace(history=history, extra=state.extra._replace(pilot=pilot))

    def watched(
        self, space: Space[Target], state: State[ImportanceState], log_p_min: Array
    ) -> State[ImportanceState]:
        pilot = state.extra.pilot.history
        level = pilot.levels[jnp.maximum(pilot.stages - 1, 0)]
        log_p = jnp.where(pilot.running, pilot.log_weight.value, 0)
        return lowered_by_pilot(space, state, level, log_p, log_p_min)[0]

    def particle_weights(self, state: State[ImportanceState]) -> Array:
        return self._weights(state)[0]

    def _weights(self, state: State[ImportanceState]) -> tuple[Array, Array]:
        """The draws' weights, in units of the heaviest hit's; and the log of that."""
        hit = state.particles.level >= state.extra.fit.level
        log_unit = jnp.max(jnp.where(hit, state.extra.log_weights, -1e4))
        return jnp.exp(jnp.minimum(state.extra.log_weights - log_unit, 30)), log_unit

    def finish(self, space: Space[Target], state: State[ImportanceState]) -> Run:
        (weights, log_unit) = self._weights(state)
        fit = state.extra.fit
        levels = state.particles.level
        run = summarise_weights(
            space,
            state.history,
            state.particles,
            jnp.where(levels >= fit.level, weights, 0),
            log_unit,
        )
        disagrees = jnp.isfinite(space.goal) & _disagrees_with_pilot(run, fit)
        curve = weighted_curve(levels, weights, log_unit, space.goal)
        run = run.with_findings(heavy_tails=disagrees | run.finding("heavy_tails"))
        return run._replace(curve=curve, fit=fit)

    def final_hits(self, space: Space[Target], state: State[ImportanceState]) -> Hits:
        levels = state.particles.level
        level = state.extra.fit.level
        weights = jnp.where(levels >= level, self.particle_weights(state), 0)
        # A replica that shares the first one's fit has no pilot, and nothing new to miss.
        has_pilot = state.extra.pilot.history.stages > 0
        plain_draws = jnp.where(has_pilot, self.pilot, jnp.inf)
        return Hits(state.particles, weights, level, plain_draws)

    def share_done(self, space: Space[Target], state: State[ImportanceState]) -> Array:
        cost = state.history.report.cost.to_float()
        return cost / (cost + self.n - state.size)


def _disagrees_with_pilot(run: Run, fit: Fit) -> Array:
    """Below the pilot, the draws may have lost a mode. Above it, they have found what it missed,
    which they can be trusted to have measured only if many of them share the weight."""
    error = jnp.sqrt(fit.pilot_variance + run.variance) + _PILOT_BIAS
    gap = (fit.log_pilot - run.log_p) / error
    return (gap > _DISAGREEMENT) | ((gap < -_DISAGREEMENT) & (run.families < _MANY_DRAWS))
