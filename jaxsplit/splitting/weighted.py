"""What the methods with weighted hits share."""

import jax.numpy as jnp
from jax import Array

from ..base.arrays import count, indices, take
from ..base.noise import Stream
from ..base.status import Status
from ..base.types import real
from ..parallel.selection import positions
from ..parallel.weights import weighted_mean_of
from .history import LevelHistory, empty_history
from .outcome import Run
from .space import Particles, Report, Space, first_generation
from .stages import run_of
from .state import Extra, State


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
