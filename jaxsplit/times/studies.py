"""What `passage_time` and `long_run` share: plain paths, and a method's run on cycles."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import jax
import numpy as np

from ..backend.lifting import lifted
from ..backend.precision import in_enough_precision
from ..base import platforms
from ..base.noise import derive, root
from ..base.records import evolve
from ..base.status import SimulationError, Status
from ..base.types import FilePath, T, float64, real
from ..files.checkpoint import Checkpoint, Question
from ..files.places import Place
from ..host.function import with_host_functions
from ..host.session import Session
from ..processes.passage import Passage
from ..processes.problems import FirstPassage, Problem
from ..results.result import Result
from ..run.arguments import choose_method, refuse_tracers
from ..run.devices import Devices
from ..run.driver import Plan
from ..run.estimating import drive
from ..splitting.job import Job, make_job
from ..splitting.method import Method
from .cycles import FromEntrances, InCycle, cycle_starts, in_cycles
from .entrances import Entrances, kept_cycles, regeneration_set, run_cycles
from .long_paths import LongPaths, NoReturn, rows_of
from .settling import Settled, settle

LEAST_UNSEEN = 0.02
"""What the plain cycles leave out of a cycle's mean length matters if it is more than the standard
error, and more than this share."""
_NEVER_USUAL_AGAIN = (
    "A path did not come back to the usual states in `max_steps={}` steps, so rare starts of a "
    "cycle may be missed. If the process is only slow, raise `max_steps`; if its state holds a "
    "counter, leave that out. If some change lasts for ever, there is no one answer."
)


class Study(NamedTuple):
    job: Job
    paths: LongPaths
    key_data: jax.Array
    floor: float | None
    """As a height."""
    progress: bool | None

    def in_users_units(self, height: float) -> float:
        return self.job.request.sign * float(height) + 0.0  # Adding zero turns -0.0 into 0.0.

    def with_doubt(self, warning: str | None) -> str | None:
        """A warning that holds the doubt about the model's file too, if there is one."""
        doubt = self.job.request.doubt
        if doubt is None or doubt in (warning or ""):
            return warning
        return f"{doubt} {warning or ''}".strip()

    def _job_of(
        self, kind: type[FromEntrances], cycles: Passage, starts: InCycle, size: int
    ) -> Job:
        """The method keeps the guide, and a simulator's way of being called, that `job` has."""
        job = self.job
        cycles = evolve(cycles, guide=job.space.problem.guide)
        if job.blackbox is not None:
            cycles = with_host_functions(cycles, replays=job.blackbox.replays)
        return evolve(job, space=job.space.with_problem(kind.of(cycles, starts, size)))

    def _compile_ahead(self, kind: type[FromEntrances]) -> None:
        """The stages need each other's numbers, but their programs can compile side by side."""
        paths = self.paths
        states = paths.blank_states()
        starts = cycle_starts(states, np.arange(paths.lanes))
        cycles = in_cycles(paths.whole, 0.0, 0.0)
        paths.compile_ahead(paths.for_steps(0), states)
        paths.compile_ahead(cycles, starts)
        entrances = rows_of(starts, np.zeros(kept_cycles(paths) * paths.lanes, int))
        Devices(self._job_of(kind, cycles, entrances, 0), self.key_data, 1, paths.session)

    @contextlib.contextmanager
    def plain_work(self) -> Iterator[None]:
        """Keep the plain paths in the checkpoint."""
        self.paths.session.after_call = self.paths.save_if_due
        try:
            yield
        finally:
            self.paths.save()

    def _entrances(self, settled: Settled) -> Entrances | None:
        with self.plain_work():
            return run_cycles(self.paths, in_cycles(self.paths.whole, *settled))

    def on_cycles(
        self, kind: type[FromEntrances], measure: Callable[[Settled, Entrances], T]
    ) -> T | None:
        """What `measure` makes of the best cycles at hand. None if most plain paths soon hit."""
        paths = self.paths
        if self.job.blackbox is None and platforms.cores() > 1:
            self._compile_ahead(kind)
        with self.plain_work():
            settled = settle(paths, self.floor)
        if settled is None or (found := self._entrances(settled)) is None:
            return None
        if (usual := regeneration_set(in_cycles(paths.whole, *settled), found)) is None:
            return measure(settled, found)
        if paths.checkpoint is not None and not paths.checkpoint.header.get("joins_cycles", True):
            paths.checkpoint.redo("could miss the rare starts of a cycle")
        joined = settled._replace(usual=usual)
        try:
            # Joined cycles are run anew, since they forget their start sooner than plain ones do.
            from_usual = self._entrances(joined)
            return None if from_usual is None else measure(joined, from_usual)
        except NoReturn:
            paths.checkpoint = None  # The file keeps the run on joined cycles.
        doubt = _NEVER_USUAL_AGAIN.format(paths.whole.max_steps)
        return measure(settled, found._replace(doubt=doubt))

    def chance_of(self, kind: type[FromEntrances], cycles: Passage, found: Entrances) -> Result:
        """The method's estimate of the chance that a cycle reaches the threshold."""
        paths = self.paths
        job = self._job_of(kind, cycles, found.states, found.size)
        try:
            success = drive(
                job, self.key_data, Plan(1), self.progress, paths.session, paths.checkpoint
            )
        except SimulationError as error:
            if error.status != Status.STEP_LIMIT:
                raise
            raise NoReturn(
                f"The process does not always return: a cycle took `max_steps={cycles.max_steps}` "
                "steps. If it is only slow, raise `max_steps`; if a second basin lies short of the "
                "threshold, put the threshold at its edge."
            ) from error
        paths.cost += int(success.cost)
        return success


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
    endless = evolve(problem, floor=None)
    job, dtype = in_enough_precision(lambda: (make_job(endless, method), real()))
    refuse_tracers(name, key_data, job, problem.floor)
    needs_float64 = job.blackbox is not None or job.draws_sizes or dtype != real()
    with float64() if needs_float64 else contextlib.nullcontext():
        if needs_float64:
            job = make_job(endless, method)
        session = Session()
        stored = None
        if (place := Place.of(checkpoint)) is not None:
            stored = Checkpoint(place, Question(key_data, problem, method, name), job, session)
            job = stored.job
        whole = evolve(lifted(job).space.problem, guide=None)
        paths = LongPaths(
            whole=with_host_functions(whole, replays=False),
            stream=derive(root(jax.numpy.asarray(key_data)), 0, 1),
            lanes=int(np.clip(job.method.n // 10, 64, 4096)),
            session=session,
            checkpoint=stored,
        )
        floor = None if problem.floor is None else job.request.sign * cast(float, problem.floor)
        yield Study(job, paths, key_data, floor, progress)
