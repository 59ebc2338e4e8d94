"""The checks that a run gets besides its method, for faults that leave no sign in the run itself.

Each adds what it spent to the run's cost. Calls of a score or a simulator are held to `_BUDGET` of
that, but for the scouts on paths.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ...base import purposes
from ...base.arrays import choose, count, indices, take
from ...base.noise import Stream, derive, members
from ...base.records import evolve
from ...base.status import Status
from ...base.types import real
from ...host.function import with_host_functions
from ...kernels.systems import PILOT_DRAWS, fit_knots, pilot_points
from ...kernels.target import Target
from ...parallel.selection import count_below
from ...processes.dynamics import offered
from ...processes.jumps.bounds import TimedRates
from ...processes.jumps.thinning import GeneralGillespie, draws_sizes, timed_rates
from ...processes.passage import Passage
from ..method import Method, Steers
from ..outcome import Run
from ..points import Points
from ..space import Space
from ..state import State
from . import margins, rare_jumps, rare_starts, repetition, scouts
from .strata import STAGES

_SHARE_CALLS = 1024
_SHARE_CALLS_OF_A_BOX = 128
"""The components are scored again at this many hits. A share is then good to 2%, or to 4%."""
_BUDGET = 0.1
_STATES = 16
"""Rates are searched for pulses at this many starts, and as many hits."""
_FEWEST_SCOUTS = 128
_MOST_SCOUTS = 1024
_STEPS_A_STAGE = 64
"""A run from an uncertain start has a scout for every fourth path, within these limits. In a stage
each may take its share of the run's own cost, and at least this many steps."""
_ENOUGH_DRAWS = 10
"""A run that drew this many starts from a tail has seen it."""
_LAST_UNIFORM = 2.0**-23
_DWARFS_TAIL = 1000 * _LAST_UNIFORM
"""An event so likely owes little to what lies beyond the last uniform."""


def _pilot_calls(target: Target, goes_far: bool) -> int:
    return PILOT_DRAWS * (2 if goes_far and target.law.gaussian else 1)


def measure_margins(target: Target, goes_far: bool) -> Array:
    """A system's knots. With `goes_far`, half of the pilot lies far out."""
    law = target.law
    calls = _pilot_calls(target, goes_far)
    if law.gaussian:
        points = jnp.asarray(pilot_points(law.size)[:calls])
    else:
        points = law.draw(members(Stream(jnp.uint32(0), jnp.uint32(0)), indices(PILOT_DRAWS)), 0)
    # A failure here is only left out. If it is the score's fault, the run itself will meet it.
    forgiving = with_host_functions(target, forgiving=True)
    margins = forgiving.margins(jax.vmap(law.decode)(points), jnp.ones(len(points), bool))
    wide = margins[PILOT_DRAWS:] if calls > PILOT_DRAWS else None
    return fit_knots(margins[:PILOT_DRAWS], wide)


def with_knots(space: Space, knots: Array) -> Space:
    score = space.problem.score
    score = evolve(score, system=evolve(score.system, knots=knots))
    return space.with_problem(evolve(space.problem, score=score))


def with_contributions(run: Run, target: Target, went_far: bool) -> Run:
    """`run`, with each component's share of the hits, and with all the system's calls counted."""
    assert target.system is not None
    rows = indices(run.ancestors.size)
    weights = (rows < run.hits).astype(real()) if run.weights is None else run.weights
    calls = min(rows.size, _SHARE_CALLS_OF_A_BOX if target.blackbox else _SHARE_CALLS)
    reach = jnp.cumsum(weights)
    picked = count_below(reach, (indices(calls).astype(real()) + 0.5) / calls * reach[-1])
    active = jnp.full(calls, run.hits > 0)
    margins = target.margins(take(run.samples, picked), active)
    levels = jax.vmap(target.system.standardised)(margins)
    if target.system.in_series:
        counted = levels >= target.goal
    else:
        counted = levels == levels.min(axis=1, keepdims=True)
    shares = jnp.where(run.hits > 0, counted.mean(axis=0, dtype=real()), jnp.nan)
    run = run._replace(contributions=target.system.layout.unflatten(shares))
    return run.with_cost(count(active) + _pilot_calls(target, went_far))


def needs_scouts_for_jumps(method: Method, problem: Target | Passage) -> bool:
    has_jumps = isinstance(problem, Passage) and problem.is_jump_process
    return has_jumps and not (isinstance(method, Steers) and method.steer)


def audited(run: Run, method: Method, space: Space, state: State, with_scouts: bool) -> Run:
    """`run`, with the findings of whichever check applies to its problem."""
    stream = derive(state.stream, 0, purposes.AUDIT)
    budget = _BUDGET * run.spent.to_float()
    problem = space.problem
    if isinstance(problem, Passage) and problem.blackbox is not None:
        run = _with_repetition(run, problem, stream, jnp.where(run.status < Status.NAN, budget, 0))
    if isinstance(problem, Passage) and draws_sizes(problem.dynamics) and real() == jnp.float32:
        lacks = _lacks_large_jumps(run, problem, stream)
        run = run.with_findings(coarse_draw=lacks | run.finding("coarse_draw"))
    if isinstance(problem, Passage) and (rates := timed_rates(problem.dynamics)) is not None:
        run = _with_pulses(run, problem, rates, stream)
    if not (with_scouts and method.climbs_score) or space.exact:
        return run
    if isinstance(problem, Passage):
        ranked = evolve(problem, guide=None) if method.weighted else problem
        levels = _levels_for_scouts(run, method, ranked, stream)
        if needs_scouts_for_jumps(method, problem):
            run = _with_rare_jumps(run, ranked, levels, stream)
        if problem.latent_size and run.fit is None:  # A run that learns has sent its own scouts.
            run = _with_rare_starts(run, method, space, state, levels, stream)
        return _with_margins(run, problem, stream)
    if isinstance(space, Points) and space.target.law.gaussian:  # Scouts widen a normal law.
        return _with_scouts(run, space, state, method.final_hits(space, state), stream, budget)
    return run


def _lacks_large_jumps(run: Run, passage: Passage, stream: Stream) -> Array:
    """Whether a law of jumps is cut off, where float32's uniforms end, at a size that matters."""
    start = passage.dynamics.observe(passage.origin(stream).state)
    jumps = offered(passage.dynamics, GeneralGillespie)
    last, earlier = (
        jax.vmap(passage.height_of)(jumps.tail_jumps(start, stream, chance))
        for chance in (_LAST_UNIFORM, 8 * _LAST_UNIFORM)
    )
    half_way = (passage.height_of(start) + passage.target) / 2
    return jnp.any((last > earlier) & (last > half_way)) & (run.log_p < math.log(_DWARFS_TAIL))


def _with_pulses(run: Run, passage: Passage, rates: TimedRates, stream: Stream) -> Run:
    """Look for one at some starts and at the hits, up to the horizon or to the latest hit."""
    origins = jax.vmap(passage.origin)(members(stream, indices(_STATES)))
    starts = passage.dynamics.observe(origins.state)
    if not rates.has_switches(take(starts, jnp.int32(0))):
        return run
    hits = take(run.samples, indices(_STATES) % jnp.maximum(run.hits, 1))
    hits = choose(jnp.asarray(run.hits > 0), hits, starts)
    states = jax.tree.map(lambda *x: jnp.concatenate(x), starts, hits)
    assert run.durations is not None
    span = jnp.max(run.durations) + rates.dt if passage.horizon is None else passage.horizon
    time, height = rates.missed_pulse(stream, states, span)
    return run.with_findings(pulse_time=time, pulse=height)


def _levels_for_scouts(run: Run, method: Method, passage: Passage, stream: Stream) -> Array:
    """Some of the run's own; or with weights, even ones up to the goal."""
    shares = (1 + indices(STAGES)) / STAGES
    if method.weighted:
        start = jnp.minimum(passage.origin(stream).level, passage.goal)
        return (passage.goal - (1 - shares) * (passage.goal - start)).astype(real())
    return take(jnp.asarray(run.climbed.levels), (shares * (run.climbed.stages - 1)).astype(int))


def _with_rare_jumps(run: Run, passage: Passage, levels: Array, stream: Stream) -> Run:
    stages = STAGES if run.climb is None else run.climb.stages
    steps_a_stage = jnp.where(run.status == Status.OK, run.spent.to_float() / stages, 0)
    found = rare_jumps.search(passage, stream, levels, run.log_p, steps_a_stage.astype(real()))
    missed = jnp.exp(jnp.minimum(found.log_missed[-1] - run.log_p, scouts.LOG_HUGE))
    run = run.with_cost(found.steps).with_findings(missed_jump=jnp.nan_to_num(missed))
    if (curve := run.curve) is None:
        return run
    # They may matter lower down too, where only the tail curve's band can say so.
    log_missed = take(found.log_missed, count(levels < curve.level[..., None], 2))
    gap = jnp.nan_to_num(jax.nn.softplus(log_missed - curve.log_at), posinf=0)
    return run._replace(curve=curve._replace(variance=curve.variance + gap**2))


def _with_rare_starts(
    run: Run, method: Method, space: Space, state: State, levels: Array, stream: Stream
) -> Run:
    passage = with_host_functions(space.problem, forgiving=True)
    if method.weighted:  # It knows of a tail only what it has drawn there.
        passage = evolve(passage, guide=None)
        seen = jnp.where(passage.tails.masses * method.n > _ENOUGH_DRAWS, jnp.inf, 0)
    else:
        hits = method.final_hits(space, state)
        holding = jax.vmap(passage.tails.holding)(hits.particles.body.latent)
        seen = jnp.sum(hits.weights[:, None, None] * holding, axis=0) / hits.weights.sum()
    total = min(max(method.n // 4, _FEWEST_SCOUTS), _MOST_SCOUTS)
    countable = 2**30 / (total * STAGES)
    # A start from far out may be far slower than any that the run has seen.
    most_steps = jnp.clip(run.spent.to_float() / total, _STEPS_A_STAGE, countable)
    most_steps = jnp.where(run.status == Status.OK, most_steps, 0).astype(jnp.int32)
    found = rare_starts.search(passage, stream, levels, seen, run.log_p, total, most_steps)
    return run.with_cost(found.steps).with_findings(missed_start=found.missed)


def _with_margins(run: Run, passage: Passage, stream: Stream) -> Run:
    if passage.guide is not None:  # The run has followed the user's guide, and not the score.
        return run
    hidden = margins.hides_a_margin(passage, stream, run.samples, jnp.asarray(run.hits), run.log_p)
    return run.with_findings(hidden_margin=hidden & (run.hits > 0))


def _with_scouts(
    run: Run, space: Points, state: State, hits: scouts.Hits, stream: Stream, budget: Array
) -> Run:
    budget = jnp.where(run.status == Status.OK, budget, 0)
    # A quantile's run goes past the probability that matters.
    log_p_asked = jnp.maximum(run.log_p, state.history.log_p_stop)
    found = scouts.search(space, stream, hits, run.log_p, log_p_asked, budget)
    return run.with_cost(found.calls).with_findings(
        missed=found.missed, unfamiliar=found.unfamiliar, scattered=found.scattered
    )


def _with_repetition(run: Run, passage: Passage, stream: Stream, budget: Array) -> Run:
    found = repetition.repeat_steps(passage, stream, budget)
    rounding = jnp.where(found.too_fine, 1, run.finding("rounding"))
    return run.with_cost(found.calls).with_findings(hidden_memory=found.differs, rounding=rounding)
