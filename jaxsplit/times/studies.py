"""One call of `passage_time` or `long_run`: its checks, its checkpoint and its runs."""

import contextlib
from collections.abc import Iterator
from typing import cast

import jax
import numpy as np

from ..backend.lifting import lifted
from ..backend.precision import in_enough_precision
from ..base import platforms
from ..base.noise import derive, root
from ..base.records import evolve
from ..base.status import SimulationError, Status
from ..base.types import FilePath, float64, real
from ..ensemble import WeightedEnsemble
from ..files.checkpoint import Checkpoint, Question
from ..files.places import Place
from ..host.function import with_host_functions
from ..host.session import Session
from ..processes.passage import Passage
from ..processes.problems import FirstPassage, Problem
from ..results import minimum
from ..results.result import Result, replicas_of
from ..run.arguments import DEFAULT_N, choose_method, refuse_tracers
from ..run.devices import Devices
from ..run.driver import Plan
from ..run.estimating import drive, pooled_result
from ..splitting.job import Job, make_job, run_replicas
from ..splitting.method import Method
from ..splitting.outcome import Run
from .cycles import Ending, FromEntrances
from .entrances import Entrances
from .long_paths import LongPaths, NoReturn
from .modes import START, Modes
from .nodes import Node
from .settling import for_steps
from .tallies import KeepingHits, Tally, endless, tallied

_FEWER = 4
"""If a mode with long cycles is one of several, its paths are fewer by this factor, down to the
usual `n` of an estimate."""
_ONCE = Plan(1)
_NEXT_RUN = 0x9E3779B9
"""Any odd word will do that sets the keys of the runs apart."""


def plain_passage(job: Job) -> Passage:
    """The job's passage, for paths that have no guide and are not replayed."""
    passage = evolve(lifted(job).space.problem, guide=None, from_latent=None)
    return with_host_functions(passage, replays=False)


def _with_n(job: Job, n: int) -> Job:
    if n == job.method.n:
        return job
    assert isinstance(job.method, WeightedEnsemble)
    return evolve(job, method=job.method.with_roots(n), request=job.request._replace(n=n))


class Study:
    """One call. If its cycles go on through the event, it is of the long run."""

    def __init__(
        self,
        question: Question,
        job: Job,
        progress: bool | None,
        checkpoint: FilePath | None,
        goes_on: bool,
    ) -> None:
        self.problem = cast(FirstPassage, question.problem)
        self.key_data = np.asarray(question.key_data)
        self.progress = progress
        self.goes_on = goes_on
        session = Session()
        stored = None
        if (place := Place.of(checkpoint)) is not None:
            stored = Checkpoint(place, question, job, session)
            job = stored.job
            if not stored.header.get("finds_modes", True) and job.blackbox is None:
                stored.redo("looked for no slow modes", and_segments=True)
            elif not stored.header.get("joins_cycles", True):
                stored.redo("could miss the rare starts of a cycle")
        self.job = job
        self.event = plain_passage(job)
        self.paths = LongPaths(
            whole=endless(self.event) if goes_on else self.event,
            stream=jax.device_get(derive(root(jax.numpy.asarray(self.key_data)), 0, 1)),
            lanes=int(np.clip(job.method.n // 10, 64, 4096)),
            session=session,
            checkpoint=stored,
        )
        self.modes = Modes(self.paths, float(self.event.target))
        floor = cast(float | None, self.problem.floor)
        self.floor = None if floor is None else job.request.sign * floor
        """As a height."""
        self.runs = 0

    def warning(self, notes: list[str]) -> str | None:
        """The notes, with the doubt about the model's file too, if there is one."""
        text = " ".join(notes)
        doubt = self.job.request.doubt
        return (text if doubt is None or doubt in text else f"{doubt} {text}".strip()) or None

    @staticmethod
    def _job_on(job: Job, node: Node) -> Job:
        """The method keeps the guide, and a simulator's way of being called, that `job` has."""
        cycles = evolve(node.cycles, guide=job.space.problem.guide)
        if job.blackbox is not None:
            cycles = with_host_functions(cycles, replays=job.blackbox.replays)
        kind = KeepingHits if node.goes_on else FromEntrances
        return evolve(job, space=job.space.with_problem(kind.of(cycles, *node.entrances[1:3])))

    def run_method(self, job: Job, node: Node, plan: Plan = _ONCE) -> Result:
        """The method's estimate of the chance that a cycle reaches the threshold."""
        paths = self.paths
        job = self._job_on(_with_n(job, node.n), node)
        key_data = self.key_data ^ np.array([self.runs * _NEXT_RUN % 2**32, 0], np.uint32)
        self.runs += 1
        plan = plan._replace(log_p_min=job.log_p_min)

        def work() -> Run:
            paths.unsaved = False  # Until the run ends, the driver keeps the checkpoint.
            result = drive(job, key_data, plan, self.progress, paths.session, paths.checkpoint)
            paths.session.after_call = paths.save_if_due
            paths.unsaved = True
            runs = replicas_of(result).runs  # The budget is none of the user's.
            return runs._replace(status=runs.status * (runs.status != Status.BUDGET_SPENT))

        def shapes() -> Run:
            return jax.eval_shape(
                lambda: minimum.judged(jax.numpy, run_replicas(job, key_data, 1), job.log_p_min)
            )

        try:
            runs = paths.recalled(shapes, work, is_sound=lambda _: True)
        except SimulationError as error:
            if error.status != Status.STEP_LIMIT:
                raise
            raise NoReturn(
                "The process does not always return: a cycle took "
                f"`max_steps={self.event.max_steps}` steps. If it is only slow, raise `max_steps`."
            ) from error
        result = pooled_result(runs, job.request)
        paths.cost += int(result.cost)
        return result

    def node(self, number: int, entrances: Entrances) -> Node:
        others = self.modes.others(number)
        n = self.job.method.n
        is_slow = others is not None and number != START and self.modes.basins[number - 1].is_slow
        if is_slow and isinstance(self.job.method, WeightedEnsemble):
            n = max(n // _FEWER, min(n, DEFAULT_N))
        return Node(self.modes, number, self.event, entrances, others, self.goes_on, n, number)

    def compile_ahead(self) -> None:
        """The stages need each other's numbers, but their programs can compile side by side."""
        if self.job.blackbox is not None or platforms.cores() == 1:
            return
        paths = self.paths
        paths.compile_segment_ahead(for_steps(paths.whole, 0), paths.blank_states(paths.lanes))
        ending = Ending.never(self.event.start.output)
        node = self.node(1, Entrances.at(paths, ending, paths.blank_states(1)))
        Devices(self._job_on(self.job, node), self.key_data, 1, paths.session)
        paths.compile_segment_ahead(
            tallied(node.cycles, self.event), Tally.begun(node.entrances.states)
        )


def _without_end(name: str, problem: Problem) -> FirstPassage:
    if not isinstance(problem, FirstPassage):
        raise TypeError(
            "An `Exceedance` has no time. `problem` must be a `js.FirstPassage`; for random "
            "inputs, use `js.estimate`."
        )
    for option in ("horizon", "stop"):
        if getattr(problem, option) is not None:
            raise ValueError(
                f"With `{option}` paths end, and `{name}` is of a process that goes on for ever. "
                "Leave it out, or ask `js.estimate` for the probability."
            )
    if problem.has_end_time:
        raise ValueError(
            f"`{name}` counts every crossing, so it takes no `after`. Leave that out, or ask "
            "`js.estimate` for the probability."
        )
    return problem


@contextlib.contextmanager
def study_of(
    name: str,
    key_data: jax.Array,
    problem: Problem,
    method: Method,
    progress: bool | None,
    checkpoint: FilePath | None,
) -> Iterator[Study]:
    """Check the call of the function `name`, and work on it in the precision that it needs."""
    problem = _without_end(name, problem)
    method = choose_method(problem, method)
    unbounded = evolve(problem, floor=None)
    job, dtype = in_enough_precision(lambda: (make_job(unbounded, method), real()))
    refuse_tracers(name, key_data, job, problem.floor)
    needs_float64 = job.blackbox is not None or job.draws_sizes or dtype != real()
    with float64() if needs_float64 else contextlib.nullcontext():
        if needs_float64:
            job = make_job(unbounded, method)
        question = Question(key_data, problem, method, name)
        study = Study(question, job, progress, checkpoint, goes_on=name == "long_run")
        study.paths.session.after_call = study.paths.save_if_due
        try:
            yield study
        finally:
            study.paths.save()
