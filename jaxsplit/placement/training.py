"""Training a guide from the host, a round at a time."""

import functools
from concurrent.futures import wait

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.status import SimulationError, Status
from ..core.types import Function
from ..engine import platforms
from ..engine.noise import Stream, derive
from ..host.session import Session
from ..learning.learned import Training
from ..learning.training import UPDATES, Learner
from ..particles.protocol import Report
from ..run.compiled import compile_in_background
from ..run.faults import explain_path


def _round(
    learner: Learner, stream: Stream, now: Training, updates: Array
) -> tuple[Training, Report]:
    return learner.one_round(derive(stream, now.schedule.round + 1), now, jnp.array(True), updates)


@functools.cache
def _round_program(settings: platforms.Settings) -> jax.stages.Wrapped:
    return jax.jit(_round, compiler_options=platforms.compiler_options())


_begin = jax.jit(Learner.begin, static_argnums=2)


def train(
    learner: Learner, stream: Stream, timed: bool | None, rounds: int, steps: int
) -> Training:
    """The usual rounds, and then `rounds` longer ones."""
    jitted = _round_program(platforms.settings())
    program: Function = jitted
    if learner.passage.blackbox is not None:
        program = functools.partial(Session().run, program)

    def one_round(now: Training, updates: int) -> Training:
        after, report = program(learner, stream, now, np.int32(updates))
        if not report.ok:
            status, state, site = jax.device_get((report.status, report.faulty_state, report.site))
            raise SimulationError(
                explain_path(learner.passage, status, state, site), Status(status)
            )
        return after

    now = _begin(learner, derive(stream, 0), timed)
    if learner.passage.blackbox is None:
        wait(filter(None, [compile_in_background(jitted, learner, stream, now, np.int32(steps))]))
    while not now.schedule.done:
        now = one_round(now, min(steps, UPDATES))
    for _ in range(rounds):
        now = one_round(now._replace(schedule=now.schedule._replace(pushed=np.False_)), steps)
    return now
