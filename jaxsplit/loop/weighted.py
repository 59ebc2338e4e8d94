"""What the methods with weighted hits share."""

import jax.numpy as jnp
from jax import Array

from ..core.status import Status
from ..core.types import Tree, real
from ..engine.arrays import count, indices, take
from ..engine.noise import Stream
from ..engine.selection import positions
from ..engine.weights import weighted_mean_of
from ..particles.protocol import Particles, Report, Space, first_generation
from .history import LevelHistory, empty_history
from .outcome import Run
from .state import State


def bare_state(
    stream: Stream, report: Report, n: int, knots: int, log_p_stop: Array, extra: Tree
) -> State:
    """The state of a method that keeps its particles in `extra`."""
    none = jnp.int32(0)
    history = empty_history(report, n, 1, knots, log_p_stop)
    particles = Particles(jnp.zeros(1, real()), ())
    return State(
        stream, none, history, particles, indices(1), none, first_generation(1, 0), (), extra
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
    samples, durations = space.outcome(draws)
    boundary = jnp.where(jnp.isfinite(space.goal), space.goal, draws.level.min())
    rounding = space.rounding(draws, picked, rows < hits, boundary)
    status = jnp.where((history.status == Status.OK) & (hits == 0), Status.EXTINCT, history.status)
    log_p = jnp.where(hits > 0, mean.log_mean + log_unit, -jnp.inf)
    return Run(
        log_p=jnp.where(status >= Status.NAN, jnp.nan, log_p),
        status=status.astype(jnp.int32),
        variance=mean.variance,
        ideal=mean.variance,
        families=mean.effective,
        log_reached=jnp.zeros((), real()),  # With no hit, tilted draws bound nothing.
        trials=jnp.int32(0),
        cost=jnp.stack(history.report.cost),
        lane_steps=history.report.lane_steps,
        goal=space.goal,
        stages=jnp.int32(1),
        levels=history.levels,
        acceptance=history.acceptance,
        curve=history.curve,
        hits=hits,
        samples=samples,
        durations=durations,
        ancestors=picked,
        faulty_state=space.faulty_state(history.report),
        rounding=rounding.share,
        coarse_draw=rounding.coarse_draw,
        fault_site=history.report.site,
        weights=jnp.where(rows < hits, weights[picked] / weights.sum(), 0),
        heavy_tails=mean.heavy_tails,
    )
