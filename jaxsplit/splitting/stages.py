"""The steps of sequential Monte Carlo, and the summary of a run with or without weights."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.precision import Rounding
from ..base.arrays import count, indices, take
from ..base.noise import Stream, derive
from ..base.status import Status
from ..base.types import real
from ..parallel.resampling import coalescence, resample, resampling_coalescence
from ..parallel.selection import positions, ranked
from ..parallel.weights import weighted_mean_of
from .outcome import Climb, Run
from .space import Offspring, Particles, Report, Space, first_generation
from .state import (
    SMALLEST_LOG_P,
    Extra,
    LevelHistory,
    Purpose,
    Selection,
    State,
    add_report,
    count_knots,
    empty_history,
    knot_ranks,
    make_knots,
    record_level,
    survival,
)

_KNOT_SAMPLE = 256


def level_capacity(max_levels: int | None, keep: float) -> int:
    """How many stages the history holds."""
    return 1 + (max_levels or math.ceil(SMALLEST_LOG_P / math.log(keep)))


def initialise(
    space: Space, stream: Stream, n: int, stages: int, knots: int, log_p_stop: Array
) -> State:
    """The first generation: `n` independent particles, each the ancestor of a family."""
    (particles, tuning, report), offspring = space.init(derive(stream, 0), n)
    history = empty_history(report, n, stages, knots, log_p_stop)
    return State(
        stream=stream,
        iteration=jnp.int32(1),
        history=history,
        particles=particles,
        ancestor=indices(n),
        size=jnp.int32(n),
        offspring=offspring,
        tuning=tuning,
        extra=None,
    )


def mutate(
    space: Space, state: State, source: Particles | None = None, ceiling: Array | None = None
) -> State:
    """Make the particles that the last step resampled."""
    offspring = state.offspring._replace(
        total=jnp.where(state.history.running, state.offspring.total, 0)
    )
    source = state.particles if source is None else source
    particles, tuning, report = space.mutate(
        state.draw(Purpose.MOVES), state.tuning, source, state.particles, offspring, ceiling
    )
    history = add_report(state.history, report)
    return state._replace(
        iteration=state.iteration + 1, particles=particles, tuning=tuning, history=history
    )


def knot_count(keep: float) -> int:
    """How many knots `select` gives the tail curve."""
    return knot_ranks(_KNOT_SAMPLE, keep).size + 2


def select(
    space: Space, state: State, level: Array, target: Array, keep: float, ancestors: int
) -> tuple[State, Array]:
    """Keep the particles with `level >= target`, and enter their share in the history.

    `level` is the figure to report: `target`, or the number just below it. The run is over once
    the target is the goal. To end it sooner, because the survivors happen to be in the event,
    would look beyond the level, and bias a small population upwards.
    """
    level = jnp.minimum(level, space.goal)
    target = jnp.minimum(target, space.goal)
    levels = state.particles.level
    occupied = state.occupied
    survivors = occupied & (levels >= target)
    spaced = (np.arange(_KNOT_SAMPLE) / _KNOT_SAMPLE * state.size.astype(real())).astype(jnp.int32)
    inner = ranked(levels[spaced], knot_ranks(_KNOT_SAMPLE, keep))
    least = jnp.min(jnp.where(occupied, levels, jnp.inf))
    knots = jnp.minimum(jnp.concatenate([least[None], inner, level[None]]), level)
    outcome = Selection(
        level,
        *survival(count(survivors), state.size),
        coalescence(state.ancestor, survivors, ancestors),
        make_knots(knots, *count_knots(knots, levels, occupied), state.size),
        final=target >= space.goal,
    )
    return state._replace(history=record_level(state.history, outcome, space.exact)), survivors


def add_neutral_coalescence(state: State, neutral_coalescence: Array) -> State:
    return state._replace(
        history=state.history._replace(
            neutral_coalescence=state.history.neutral_coalescence + neutral_coalescence
        )
    )


def summarise(space: Space, state: State, n: int, rows: int | None = None) -> Run:
    """The figures and the samples of a finished run."""
    history = state.history
    rows = rows or n
    hit = state.occupied & (state.particles.level >= space.goal) & (history.status == Status.OK)
    hits = count(hit)
    # Past `rows` hits, evenly spaced ones stand for all.
    spaced = (indices(rows) * (hits.astype(real()) / rows)).astype(jnp.int32)
    picked = positions(hit)[jnp.where(hits > rows, spaced, indices(rows) % jnp.maximum(hits, 1))]
    log_p = jnp.where(history.status == Status.EXTINCT, -jnp.inf, history.log_weight.value)
    # A run with no threshold, or one that died out, is judged at the last level that it set.
    arrived = (history.status == Status.OK) & jnp.isfinite(space.goal)
    boundary = jnp.where(arrived, space.goal, history.levels[jnp.maximum(history.stages - 1, 0)])
    rounding = space.rounding(state.particles, state.ancestor, state.occupied, boundary)
    run = run_of(space, history, log_p, take(state.particles, picked), rounding)
    trials = jnp.where(history.stages == 1, jnp.int32(n), 0)
    reached = history.log_weight.value
    return run._replace(
        climb=Climb(reached, trials, history.stages, history.levels, history.acceptance),
        curve=history.curve,
        hits=jnp.minimum(hits, rows),
        ancestors=picked if space.exact else state.ancestor[picked],
    )


def run_of(
    space: Space, history: LevelHistory, log_p: Array, hits: Particles, rounding: Rounding
) -> Run:
    """A history's figures as a `Run`, in which each row of `hits` is an independent sample."""
    samples, durations = space.outcome(hits)
    return Run(
        log_p=jnp.where(history.status >= Status.NAN, jnp.nan, log_p),
        status=history.status,
        variance=history.variance,
        ideal=history.ideal,
        families=history.families,
        cost=jnp.stack(history.report.cost),
        lane_steps=history.report.lane_steps,
        goal=space.goal,
        hits=jnp.int32(hits.level.size),
        samples=samples,
        durations=durations,
        ancestors=indices(hits.level.size),
        faulty_state=space.faulty_state(history.report),
        findings={"rounding": rounding.share, "coarse_draw": rounding.coarse_draw},
        fault_site=history.report.site,
        variance_noise=jnp.zeros((), real()),
    )


def resample_all(state: State, survivors: Array, target: Array) -> State:
    """Resample a whole new generation, shared evenly among the survivors."""
    n = survivors.size
    running = state.history.running
    parents = resample(state.draw(Purpose.SELECTION), survivors, n)
    offspring = Offspring(
        indices(n), parents, jnp.full(n, target), jnp.where(running, jnp.int32(n), 0)
    )
    state = add_neutral_coalescence(state, resampling_coalescence(count(survivors), n))
    return state._replace(
        offspring=offspring, ancestor=jnp.where(running, state.ancestor[parents], state.ancestor)
    )


def bare_state(
    stream: Stream, report: Report, n: int, knots: int, log_p_stop: Array, extra: Extra
) -> State[Extra]:
    """The state of a method that keeps its particles in `extra`."""
    none = jnp.int32(0)
    history = empty_history(report, n, 1, knots, log_p_stop)
    particles = Particles(jnp.zeros(1, real()), ())
    return State(
        stream=stream,
        iteration=none,
        history=history,
        particles=particles,
        ancestor=indices(1),
        size=none,
        offspring=first_generation(1, 0),
        tuning=(),
        extra=extra,
    )


def summarise_weights(
    space: Space, history: LevelHistory, draws: Particles, weights: Array, log_unit: Array
) -> Run:
    """The figures of a run whose independent `draws` carry `weights` times exp(`log_unit`)."""
    mean = weighted_mean_of(weights)
    hit = weights > 0
    hits = count(hit)
    rows = indices(weights.size)
    picked = positions(hit)[rows % jnp.maximum(hits, 1)]
    draws = take(draws, picked)
    boundary = jnp.where(jnp.isfinite(space.goal), space.goal, draws.level.min())
    rounding = space.rounding(draws, picked, rows < hits, boundary)
    log_p = jnp.where(hits > 0, mean.log_mean + log_unit, -jnp.inf)
    status = jnp.where((history.status == Status.OK) & (hits == 0), Status.EXTINCT, history.status)
    run = run_of(space, history, log_p, draws, rounding)
    return run.with_findings(heavy_tails=mean.heavy_tails)._replace(
        status=status.astype(jnp.int32),
        variance=mean.variance,
        ideal=mean.variance,
        families=mean.effective,
        hits=hits,
        ancestors=picked,
        weights=jnp.where(rows < hits, weights[picked] / weights.sum(), 0),
        variance_noise=mean.variance_noise,
    )
