"""Importance sampling from a proposal that a splitting pilot finds."""

import functools
import math
from dataclasses import KW_ONLY
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from ...core import checks
from ...core.records import set_fields, static
from ...core.schema import stored
from ...core.status import Status
from ...core.tracing import see_derivative_rules, traced_in
from ...core.types import Function, real
from ...engine import platforms, purposes
from ...engine.arrays import Counter, choose, count, indices, put, some, take, zeros
from ...engine.native import native
from ...engine.noise import Stream, derive, members
from ...inputs.structure import Joint
from ...kernels.target import Target
from ...loop.history import add_report, stop
from ...loop.method import Method
from ...loop.outcome import Run
from ...loop.state import Purpose, State
from ...loop.weighted import bare_state, summarise_weights
from ...particles.protocol import Particles, Report, Space
from ...particles.scouts import Hits
from ...problems.kinds import Exceedance, Problem
from ..subset import SubsetSimulation
from .fitting import Failures, directions, mixture, regression_slope
from .proposal import COMPONENTS, DIRECTIONS, Proposal, defended
from .tail_curve import spaced_levels, tail_sums, weighted_curve

_EXPLORING = (0.5, 0.25, 0.1, 0.08)
"""The share of broad draws in each round of adaptation, and then in the final draws."""
_ROUNDS = len(_EXPLORING) - 1
_GRADIENTS = 48
"""The score is differentiated at so many failures, to find the directions that matter."""
_DISAGREEMENT = 3.5
"""In standard errors. Chance alone sets a pilot and its draws so far apart once in 2,000 runs."""
_PILOT_BIAS = 0.1
"""A pilot of a thousand is off by up to this in log p, which its own error bar leaves out."""
_MANY_DRAWS = 200
"""So many effective draws have measured a mode that the pilot missed."""
_PILOT_WORTH = 5
"""The pilot's failures are relatives, and together count for so many independent ones."""
_SHORT_OF_QUANTILE = 1.5
"""A proposal aims at the level with so many times a quantile's probability, to see both sides."""
_LEAST_BATCH = 256
_WORK_A_DRAW = 64
"""Besides its inputs, a draw holds about so many numbers while its weight is worked out."""
_NUMBERS_A_STEP = 2**22
"""The final draws pause after so many numbers, which take some tenths of a second."""


@stored("ImportanceFit", "proposal level log_pilot pilot_variance")
class Fit(NamedTuple):
    proposal: Proposal
    level: Array
    """The level that it aims at: the goal, or for a quantile the best guess of it."""
    log_pilot: Array
    pilot_variance: Array


@stored("ImportanceState", "pilot rounds tried proposals slopes fit log_weights")
class ImportanceState(NamedTuple):
    pilot: State
    rounds: Array
    """How many proposals have been fitted."""
    tried: Particles
    """The draws of the rounds of adaptation."""
    proposals: Proposal
    slopes: Array
    fit: Fit
    log_weights: Array


class _Draws(NamedTuple):
    """The final draws so far."""

    particles: Particles
    log_weights: Array
    size: Array
    report: Report


class ImportanceSampling(Method[ImportanceState]):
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

    @property
    def shares_fit(self) -> bool:
        return True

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
        return state._replace(extra=state.extra._replace(rounds=jnp.int32(_ROUNDS + 1), fit=fit))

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
            tried=blank(_ROUNDS * self.pilot),
            proposals=jax.tree.map(lambda x: jnp.stack([x] * _ROUNDS), standard),
            slopes=jnp.zeros((_GRADIENTS, size), real()),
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
        sampling = ~climbing & (extra.rounds > _ROUNDS)
        # A branch would copy the final draws at every step, so they stay outside it.
        none = jnp.zeros(0)
        bare = state._replace(
            particles=Particles(none, none), ancestor=none, extra=extra._replace(log_weights=none)
        )
        phases: list[Function] = [
            functools.partial(self._climb, space, running & climbing),
            functools.partial(self._adapt, space, running & ~climbing & ~sampling),
            lambda bare: bare,
        ]
        bare = lax.switch((~climbing).astype(jnp.int32) + sampling, phases, bare)
        state = state._replace(
            history=bare.history, extra=bare.extra._replace(log_weights=extra.log_weights)
        )
        return self._sample(space, sampling, state)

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

    def _adapt(
        self, space: Space[Target], live: Array, state: State[ImportanceState]
    ) -> State[ImportanceState]:
        """Fit a proposal to the failures so far; and unless it is the last, try it."""
        extra = state.extra
        rounds = state.extra.rounds
        failures, level = self._failures(space, state)
        slopes = extra.slopes
        history = state.history
        if space.problem.law.size > DIRECTIONS:
            slopes, calls = lax.cond(
                rounds == 0,
                lambda: _slopes(space.problem, extra.pilot, failures),
                lambda: (slopes, jnp.int32(0)),
            )
            history = add_report(
                history, Report.empty(history.report.faulty_state)._replace(cost=Counter.of(calls))
            )
        basis = directions(failures, slopes)
        proposal = defended(basis, *mixture(failures, basis), jnp.array(_EXPLORING, real())[rounds])
        # A fit that rounding has spoiled must not reach the score.
        finite = jnp.stack([~jnp.isnan(x).any() for x in proposal]).all()
        proposal = choose(
            finite,
            proposal,
            extra.fit.proposal._replace(
                log_shares=jax.nn.log_softmax(extra.fit.proposal.log_shares)
            ),
        )

        active = jnp.full(self.pilot, live & (rounds < _ROUNDS))
        drawn, report = space.score(
            proposal.draw(members(state.draw(Purpose.MOVES), indices(self.pilot))), active
        )
        pilot = extra.pilot.history
        extra = extra._replace(
            rounds=rounds + 1,
            tried=put(extra.tried, rounds * self.pilot + indices(self.pilot), drawn, active),
            proposals=jax.tree.map(
                lambda x, new: x.at[rounds].set(new, mode="drop"), extra.proposals, proposal
            ),
            slopes=slopes,
            fit=Fit(
                proposal,
                level,
                jnp.where(pilot.status == Status.OK, pilot.log_weight.value, jnp.nan),
                pilot.variance,
            ),
        )
        return state._replace(history=add_report(history, report), extra=extra)

    def _failures(
        self, space: Space[Target], state: State[ImportanceState]
    ) -> tuple[Failures, Array]:
        """The pilot's failures and those of the rounds so far, and the level that they reach."""
        extra = state.extra
        (levels, points) = state.extra.tried
        # Each draw is weighed against all the proposals so far, which steadies the early ones.
        ratios = jax.vmap(lambda proposal: proposal.log_ratio(points))(extra.proposals)
        log_weights = -logsumexp(
            jnp.where(indices(_ROUNDS)[:, None] < extra.rounds, ratios, -jnp.inf), axis=0
        )
        drawn = indices(levels.size) < extra.rounds * self.pilot
        first = extra.pilot.particles
        reached = jnp.minimum(
            extra.pilot.history.levels[extra.pilot.history.stages - 1], first.level.max()
        )

        stop_at = state.history.log_p_stop + math.log(self.pilot)
        knots = spaced_levels(levels, drawn)
        tails = tail_sums(
            knots, levels, jnp.where(drawn, jnp.exp(jnp.minimum(log_weights - stop_at, 60)), 0)
        )
        quantile = jnp.where(
            extra.rounds > 0,
            jnp.max(jnp.where(tails >= _SHORT_OF_QUANTILE, knots, knots[0])),
            reached,
        )
        level = jnp.where(jnp.isfinite(space.goal), space.goal, quantile)

        hit = drawn & (levels >= level)
        early = first.level >= jnp.minimum(level, reached)
        weights = jnp.where(hit, jax.nn.softmax(log_weights, where=hit), 0)
        effective = jnp.where(some(hit), 1 / jnp.sum(weights**2), 0)
        share = _PILOT_WORTH / (_PILOT_WORTH + effective)
        worth = jnp.clip(count(early) / 5, 1, self.pilot / 30)
        own = early * share / count(early)
        weights *= 1 - share
        parts = (points, first.body), (weights, own), (weights**2, own * share / worth)
        return Failures(*map(jnp.concatenate, parts)), level

    def _sample(
        self, space: Space[Target], live: Array, state: State[ImportanceState]
    ) -> State[ImportanceState]:
        """Some batches of the final draws, each small enough to stay in cache."""
        numbers = space.problem.law.size + _WORK_A_DRAW
        largest = max(_LEAST_BATCH, platforms.settings().block_numbers // numbers)
        in_a_step = max(largest, _NUMBERS_A_STEP // numbers)
        if space.problem.blackbox:  # It pauses after each batch, so that a failure loses few calls.
            largest = in_a_step = max(self.pilot, _LEAST_BATCH)
        batches = math.ceil(self.n / largest)
        width = math.ceil(self.n / batches)
        proposal = state.extra.fit.proposal
        stream = derive(state.stream, 0, purposes.FINAL)

        def going(draws: _Draws) -> Array:
            wanted = (draws.size < self.n) & (draws.size - state.size + width <= in_a_step)
            return live & state.history.running & draws.report.ok & wanted

        def batch(draws: _Draws) -> _Draws:
            rows = draws.size + indices(width)
            active = going(draws) & (rows < self.n)
            points = proposal.draw(members(stream, rows))
            drawn, report = space.score(points, active)
            new = (drawn, -proposal.log_ratio(points))
            kept = native(lambda: put((draws.particles, draws.log_weights), rows, new, active))
            return _Draws(*kept, draws.size + count(active), draws.report.plus(report))

        report = Report.empty(state.history.report.faulty_state)
        start = _Draws(state.particles, state.extra.log_weights, state.size, report)
        draws = lax.while_loop(going, batch, start)
        return state._replace(
            history=stop(add_report(state.history, draws.report), draws.size == self.n, Status.OK),
            particles=draws.particles,
            size=draws.size,
            extra=state.extra._replace(log_weights=draws.log_weights),
        )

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
        return run._replace(
            curve=curve, heavy_tails=disagrees | jnp.asarray(run.heavy_tails), fit=fit
        )

    def final_hits(self, space: Space[Target], state: State[ImportanceState]) -> Hits:
        levels = state.particles.level
        level = state.extra.fit.level
        weights = jnp.where(levels >= level, self.particle_weights(state), 0)
        # A replica that shares the first one's fit has no pilot, and nothing new to miss.
        has_pilot = state.extra.pilot.history.stages > 0
        plain_draws = jnp.where(has_pilot, self.pilot, jnp.inf)
        return Hits(state.particles, weights, level, plain_draws)

    def share_done(self, space: Space[Target], state: State[ImportanceState]) -> Array:
        cost = state.history.report.cost.low
        return cost / (cost + self.n - state.size)


def _disagrees_with_pilot(run: Run, fit: Fit) -> Array:
    """Below the pilot, the draws may have lost a mode. Above it, they have found what it missed,
    which they can be trusted to have measured only if many of them share the weight."""
    error = jnp.sqrt(fit.pilot_variance + run.variance) + _PILOT_BIAS
    gap = (fit.log_pilot - run.log_p) / error
    return (gap > _DISAGREEMENT) | ((gap < -_DISAGREEMENT) & (run.families < _MANY_DRAWS))


def _slopes(target: Target, pilot: State, failures: Failures) -> tuple[Array, Array]:
    """Directions in which the score rises at the failures, and the calls that they took."""
    size = target.law.size
    score = target.traced_score
    functions = traced_in(target)
    if (
        score is not None
        and score.output.dtype.kind == "f"
        and not target.law.on_host
        and not any(f.program.calls_host or f.program.uses("while") for f in functions)
    ):
        chosen = count(
            jnp.cumsum(failures.weights) < (indices(_GRADIENTS)[:, None] + 0.5) / _GRADIENTS, 1
        )
        slopes = jax.vmap(jax.grad(lambda z: score(target.law.decode(z)).astype(real())))(
            take(failures.points, chosen)
        )
        slopes /= jnp.abs(slopes).max(1, keepdims=True)
        slopes /= jnp.linalg.norm(slopes, axis=1, keepdims=True)
        return jnp.nan_to_num(slopes), jnp.int32(_GRADIENTS)
    slope = regression_slope(pilot.particles.body, pilot.particles.level)
    return jnp.zeros((_GRADIENTS, size), real()).at[0].set(jnp.nan_to_num(slope)), jnp.int32(0)
