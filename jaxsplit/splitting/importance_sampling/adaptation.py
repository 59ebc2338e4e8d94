"""Fitting the proposal to the pilot's failures, and to those of its own draws."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from ...backend.traced import traced_in
from ...base.arrays import Counter, choose, count, indices, put, some, take
from ...base.noise import members
from ...base.records import stored
from ...base.status import Status
from ...base.types import real
from ...kernels.target import Target
from ...parallel.selection import positions, ranked, successor
from ..outcome import Curve
from ..space import Particles, Report, Space
from ..state import Purpose, State, add_report
from .proposal import (
    DIRECTIONS,
    Failures,
    Proposal,
    defended,
    directions,
    mixture,
    regression_slope,
)

KNOTS = 48
_FEWEST_EFFECTIVE = 50
_EXPLORING = (0.5, 0.25, 0.1, 0.08)
"""The share of broad draws in each round of adaptation, and then in the final draws."""
ROUNDS = len(_EXPLORING) - 1
GRADIENTS = 48
"""The score is differentiated at this many failures, to find the directions that matter."""
_PILOT_WORTH = 5
"""The pilot's failures are relatives, and together count for this many independent ones."""
_SHORT_OF_QUANTILE = 1.5
"""A proposal aims at the level with this many times a quantile's probability, to see both sides."""


def spaced_levels(levels: Array, used: Array) -> Array:
    """`KNOTS` of the used levels, evenly spaced by rank among the first few hundred."""
    first = levels[positions(used, 256)]
    total = jnp.clip(count(used), 1, 256)
    return ranked(jnp.where(indices(256) < total, first, jnp.inf), indices(KNOTS) * total // KNOTS)


def tail_sums(knots: Array, levels: Array, weights: Array) -> Array:
    return jnp.matmul((levels >= knots[:, None]).astype(real()), weights, precision="highest")


def weighted_curve(levels: Array, weights: Array, log_unit: Array, goal: Array) -> Curve:
    """Up to the goal, from the lowest level at which enough draws still share the weight."""
    knots = jnp.minimum(spaced_levels(levels, levels < goal), goal)
    knots = knots.at[-1].set(jnp.where(jnp.isfinite(goal), goal, knots[-1]))
    at, squares = tail_sums(knots, levels, jnp.stack([weights, weights**2], 1)).T
    above = tail_sums(successor(knots), levels, weights)
    effective = at**2 / squares
    poor = ~(effective >= jnp.minimum(_FEWEST_EFFECTIVE, jnp.nanmax(effective) / 2))
    best = jnp.argmax(jnp.nan_to_num(effective))
    first = jnp.max(jnp.where(poor & (indices(KNOTS) < best), indices(KNOTS) + 1, 0))
    scale = log_unit - math.log(weights.size)
    variance = jnp.nan_to_num(jnp.maximum(1 / effective - 1 / weights.size, 0))
    curve = Curve(knots, jnp.log(at) + scale, jnp.log(above) + scale, variance)
    return jax.tree.map(lambda x: x[jnp.maximum(indices(KNOTS), first)][None], curve)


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

    @property
    def round_size(self) -> int:
        return self.tried.level.size // ROUNDS


def adapt(
    space: Space[Target], live: Array, state: State[ImportanceState]
) -> State[ImportanceState]:
    """Fit a proposal to the failures so far; and unless it is the last, try it."""
    extra = state.extra
    rounds = state.extra.rounds
    failures, level = _failures(space, state)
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
        extra.fit.proposal._replace(log_shares=jax.nn.log_softmax(extra.fit.proposal.log_shares)),
    )

    active = jnp.full(extra.round_size, live & (rounds < ROUNDS))
    drawn, report = space.score(
        proposal.draw(members(state.draw(Purpose.MOVES), indices(extra.round_size))), active
    )
    pilot = extra.pilot.history
    extra = extra._replace(
        rounds=rounds + 1,
        tried=put(
            extra.tried, rounds * extra.round_size + indices(extra.round_size), drawn, active
        ),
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


def _failures(space: Space[Target], state: State[ImportanceState]) -> tuple[Failures, Array]:
    """The pilot's failures and those of the rounds so far, and the level that they reach."""
    extra = state.extra
    (levels, points) = state.extra.tried
    # Each draw is weighed against all the proposals so far, which steadies the early ones.
    ratios = jax.vmap(lambda proposal: proposal.log_ratio(points))(extra.proposals)
    log_weights = -logsumexp(
        jnp.where(indices(ROUNDS)[:, None] < extra.rounds, ratios, -jnp.inf), axis=0
    )
    drawn = indices(levels.size) < extra.rounds * extra.round_size
    first = extra.pilot.particles
    reached = jnp.minimum(
        extra.pilot.history.levels[extra.pilot.history.stages - 1], first.level.max()
    )

    stop_at = state.history.log_p_stop + math.log(extra.round_size)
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
    worth = jnp.clip(count(early) / 5, 1, extra.round_size / 30)
    own = early * share / count(early)
    weights *= 1 - share
    parts = (points, first.body), (weights, own), (weights**2, own * share / worth)
    return Failures(*map(jnp.concatenate, parts)), level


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
            jnp.cumsum(failures.weights) < (indices(GRADIENTS)[:, None] + 0.5) / GRADIENTS, 1
        )
        slopes = jax.vmap(jax.grad(lambda z: score(target.law.decode(z)).astype(real())))(
            take(failures.points, chosen)
        )
        slopes /= jnp.abs(slopes).max(1, keepdims=True)
        slopes /= jnp.linalg.norm(slopes, axis=1, keepdims=True)
        return jnp.nan_to_num(slopes), jnp.int32(GRADIENTS)
    slope = regression_slope(pilot.particles.body, pilot.particles.level)
    return jnp.zeros((GRADIENTS, size), real()).at[0].set(jnp.nan_to_num(slope)), jnp.int32(0)
