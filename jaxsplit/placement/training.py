"""Training a guide from the host, a round at a time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.compiled import KEPT_FORMS, Compiled, Signature, form_of
from ..backend.staged import Staged
from ..base.noise import Stream, derive
from ..base.status import SimulationError, Status
from ..base.types import Tree
from ..ensemble.committor.learned import Training
from ..ensemble.committor.learner import UPDATES, Learner
from ..host.session import Session
from ..run.faults import explain_path
from ..splitting.paths import Paths
from ..splitting.space import Report


def _round(
    learner: Learner, stream: Stream, now: Training, updates: Array
) -> tuple[Training, Report]:
    return learner.one_round(derive(stream, now.schedule.round + 1), now, jnp.array(True), updates)


def _begin(timed: bool | None, learner: Learner, stream: Stream) -> Training:
    return learner.begin(derive(stream, 0), timed)


@functools.lru_cache(KEPT_FORMS)
def _programs(form: Signature, timed: bool | None) -> tuple[Compiled, Staged]:
    begin = functools.wraps(_begin)(functools.partial(_begin, timed))
    return Compiled(begin, form, cold=True), Staged(_round, form)


def train(
    learner: Learner, stream: Stream, timed: bool | None, rounds: int, steps: int
) -> Training:
    """The usual rounds, and then `rounds` longer ones."""
    simple_loops = Paths(learner.passage, None).simple_loops

    def call(which: int, learner: Learner, *args: Tree) -> Any:
        form, leaves = form_of(learner, simple_loops, native=False)
        return _programs(form, timed)[which](leaves, *args)

    def one_round(now: Training, updates: int) -> Training:
        program = functools.partial(call, 1)
        if learner.passage.blackbox is not None:
            program = functools.partial(Session().run, program)
        after, report = program(learner, stream, now, np.int32(updates))
        if not report.ok:
            status, state, site = jax.device_get((report.status, report.faulty_state, report.site))
            raise SimulationError(
                explain_path(learner.passage, status, state, site), Status(status)
            )
        return after

    now = call(0, learner, stream)
    while not now.schedule.done:
        now = one_round(now, min(steps, UPDATES))
    for _ in range(rounds):
        now = one_round(now._replace(schedule=now.schedule._replace(pushed=np.False_)), steps)
    return now
