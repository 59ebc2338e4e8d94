"""The state of an unfinished call, on disk."""

import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..backend.traced import traced_in
from ..base import platforms
from ..base.arrays import zeros
from ..base.records import LAYOUTS, evolve
from ..base.types import Floats, T, Tree, real
from ..ensemble import WeightedEnsemble
from ..host.function import CHECK_INPUTS, HostFunction
from ..host.session import Session
from ..processes.problems import Problem
from ..splitting.job import Job
from ..splitting.method import Method
from ..splitting.outcome import Run
from ..splitting.state import State
from . import identity, migrations, probes
from .archive import FileError
from .calls import Calls, Solver, require_same_solver
from .places import Place

_PAUSE = 0.5
"""Seconds between writes, at least."""
_WRITING_SHARE = 0.02
"""A slow disk makes the pauses longer, to keep writing at this share of the time."""
_OTHER_CODE = "problem, guide or kernel"

Arrays = dict[str, np.ndarray]


def _members(name: str, tree: Tree, added: bool = False) -> Iterator[tuple[str, Any, bool]]:
    """Each leaf with its name in a file, and whether older files lack it."""
    if layout := LAYOUTS.get(type(tree)):
        for attribute, field in layout.fields.items():
            yield from _members(
                f"{name}.{field}", getattr(tree, attribute), added or field in layout.added
            )
    elif jax.tree_util.all_leaves([tree]):
        yield name, tree, added
    else:  # It is the user's own structure.
        for path, part in jax.tree.leaves_with_path(tree, is_leaf=lambda x: x is not tree):
            yield from _members(name + jax.tree_util.keystr(path), part, added)


def _named(prefix: str, tree: Tree) -> Arrays:
    return {name: leaf for name, leaf, _ in _members(f"{prefix}/", tree)}


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {name: array for name, array in arrays.items() if name.startswith(f"{prefix}/")}


def _layout(job: Job) -> dict[str, Any]:
    """What shapes an ensemble's state, besides the call. Another kind of device would change it."""
    if not isinstance(method := job.method, WeightedEnsemble):
        return {}
    return {"learns": method.learns, "teams": method.parts, "slots": method.slots}


def _laid_out(job: Job, header: dict[str, Any]) -> Job:
    if not isinstance(job.method, WeightedEnsemble):
        return job
    learns = job.method.learns and header["learns"]
    method = evolve(job.method, learns=learns, team_count=header["teams"])
    slots = header["slots"] or method.slots_under(platforms.CPU)
    return evolve(job, method=evolve(method, slots=slots))


class Question(NamedTuple):
    """The arguments that a call must repeat if it is to resume a checkpoint."""

    key_data: Floats
    problem: Problem
    method: Method
    function: str | None = None
    """The name of the function that was called, unless it is `estimate` or `quantile`."""


class StoredPrecision(NamedTuple):
    exists: bool
    wasted: int | None
    """If the run went over to float64 by itself, the calls that it had made before."""


class Checkpoint:
    """The finished replicas, the loop states of those under way, and a black box's latest calls.

    Making one reads the file, if there is one, and refuses it if another call wrote it.

    Args:
        wasted: The calls that the run had made when it went over to float64 by itself.
        afresh: Set aside what the file holds.
    """

    def __init__(
        self,
        place: Place,
        question: Question,
        job: Job,
        session: Session,
        wasted: int | None = None,
        afresh: bool = False,
    ) -> None:
        self.place = place
        self.path = place.path
        self.question = question
        self.session = session
        self.wasted = wasted
        self.next_write = 0.0
        self.header: dict[str, Any] = {}
        self.arrays: Arrays = {}
        """These two are what the file held."""
        if place.exists() and not afresh:
            self.header, self.arrays = migrations.of_checkpoint(*place.read())
        self.job = _laid_out(job, self.header) if self.header else job
        self.call = self._call(identity.LATEST)
        self.code: dict[str, Any] = {
            "jax": jax.__version__,
            "functions": identity.of_code(self.job.space),
            "blackbox": job.blackbox and identity.of_blackbox(job.blackbox.box),
        }
        self.checked: tuple[Tree, np.ndarray] | None = None
        self.probes: Arrays = {}
        self.probed_hits = False
        self.visited: Tree = None
        """Some states at which to probe the problem's functions, if the caller has any."""
        self.segments: Arrays = _under("leg", self.arrays)
        self.calls = Calls()
        if self.header:
            self._recognise()
            stored = _under("journal", self.arrays)
            self.calls.load_batches(
                {name.removeprefix("journal/"): x for name, x in stored.items()}
            )
        session.keeper = self.calls

    @staticmethod
    def precision_of(place: Place | None) -> StoredPrecision:
        if place is None or not place.exists():
            return StoredPrecision(exists=False, wasted=None)
        return StoredPrecision(exists=True, wasted=place.read()[0].get("wasted"))

    @staticmethod
    def is_by(place: Place, method: Method) -> bool:
        """Whether the checkpoint at `place` is of a run by this method."""
        header = migrations.of_checkpoint(*place.read())[0]
        digest = identity.of_numbers(method, migrations.scheme_of(header))
        return bool(header.get("call", {}).get("method") == digest)

    def _call(self, scheme: identity.Scheme) -> dict[str, Any]:
        log_p_stop = float(self.job.log_p_stop)
        log_p_min = self.job.log_p_min
        return {
            "function": self.question.function,
            "key": np.asarray(self.question.key_data).tolist(),
            "precision": real().name,
            "probability": log_p_stop if log_p_stop > -np.inf else None,
            "p_min": None if log_p_min is None else f"{math.exp(log_p_min):.5g}",
            "problem": identity.of_numbers(self.question.problem, scheme),
            "method": identity.of_numbers(self.question.method, scheme),
        }

    def _refuse(self, what: str) -> FileError:
        return FileError(
            f"The checkpoint {self.path} comes from a run with another {what}. Repeat that call "
            "exactly to resume it, or choose another path."
        )

    @property
    def _same_code(self) -> bool:
        digest = self.code["functions"]
        return digest is not None and digest == self.header["code"]["functions"]

    def _recognise(self) -> None:
        """Refuse the file unless its call, its digest and its stored values are this call's."""
        for what, value in self._call(migrations.scheme_of(self.header)).items():
            if self.header["call"].get(what) != value:
                raise self._refuse(what)
        # Another release of JAX may trace the same function into other operations.
        comparable = self.header["code"].get("jax") == jax.__version__
        comparable &= self.code["functions"] is not None
        comparable &= migrations.has_todays_digest(self.header, self.question.problem)
        if comparable and not self._same_code:
            raise self._refuse(_OTHER_CODE)
        if self.job.request.paths and self.job.space.problem.bridge and not self.header["bridge"]:
            self.redo("misjudged the crossings between steps near a horizon")
            return
        if self.job.blackbox is not None:
            self._recognise_box(self.job.blackbox)
        self.probes = _under("probe", self.arrays) | _under("probed", self.arrays)
        if self.probes and (self._calls_host or not self._same_code):
            example = jax.eval_shape(lambda: zeros(probes.probe_like(self.job), 1))
            points = self._restore("probe", example, self.probes, any_rows=True)
            self._require_same("probed", probes.responses(self.job, points, timed=True))

    @property
    def _calls_host(self) -> bool:
        return any(function.program.calls_host for function in traced_in(self.job.space))

    def _require_same(self, prefix: str, responses: Tree) -> None:
        for name, fresh in _named(prefix, responses).items():
            stored = self.arrays.get(name)
            if stored is None or not probes.agree(stored, fresh, np.finfo(real()).eps):
                raise self._refuse(f"{_OTHER_CODE}: its functions give other values")

    def _recognise_box(self, function: HostFunction) -> None:
        if self.header["witness"] is None:
            return
        example = function.point_like(self.job.space.problem.example)
        summaries = np.array(self.header["witness"], float, ndmin=1)
        rows = [
            self.arrays[name].reshape(summaries.size, *shape.shape)
            for name, shape in _named("witness", example).items()
        ]
        self.checked = jax.tree.unflatten(jax.tree.structure(example), rows), summaries
        # The digests of the first formats say nothing of today's.
        same = (
            self.header["version"] <= 2 or self.header["code"]["blackbox"] == self.code["blackbox"]
        )
        points = self.checked[0]

        def score_again(rows: np.ndarray) -> np.ndarray:
            if function.rows_are_independent:
                return function.summaries_at(jax.tree.map(lambda x: x[rows], points))
            return function.summaries_at(points)[rows]

        solver = Solver(score_again, same, CHECK_INPUTS, function.box.own_noise)
        require_same_solver(self.path, summaries, solver)

    def _restore(self, prefix: str, shapes: T, arrays: Arrays, any_rows: bool = False) -> T:
        arrays = migrations.with_chernoff_rows(arrays, _named(prefix, shapes))

        def restore(name: str, shape: jax.ShapeDtypeStruct, added: bool) -> np.ndarray:
            array = arrays.get(name)
            if array is None and added:
                return np.zeros(shape.shape, shape.dtype)
            if array is not None and array.dtype.kind == "V":  # NumPy's files know no bfloat16.
                array = array.view(shape.dtype) if array.itemsize == shape.dtype.itemsize else None
            # A file may hold a state in narrower types.
            fits = array is not None and np.can_cast(array.dtype, shape.dtype)
            if array is None or not fits or array.shape[any_rows:] != shape.shape[any_rows:]:
                raise self._refuse("state, or the file is damaged")
            return array.astype(shape.dtype, copy=False)

        leaves = [restore(*member) for member in _members(f"{prefix}/", shapes)]
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    def redo(self, reason: str, and_segments: bool = False) -> None:
        """Set aside the replicas that the file held, and say why."""
        if self.header.get("done") or self.header.get("flying") or (and_segments and self.segments):
            warnings.warn(
                f"The run in {self.path} is done again. An earlier release began it, and {reason}.",
                stacklevel=1,
            )
            self.header |= {"done": 0, "flying": []}
        if and_segments:
            self.segments = {}

    def replicas(
        self, job: Job, rerun: Callable[[], Iterable[tuple[State, State]]]
    ) -> tuple[list[Run], dict[int, State]]:
        """The finished and the unfinished replicas of `job` that the file held.

        `rerun` steps through the first replica, if nothing else tells the file's problem.
        """
        if not (self.header.get("done") or self.header.get("flying")):
            return [], {}
        state = jax.eval_shape(job.init, self.question.key_data, np.int32(0))
        run = jax.eval_shape(job.finish, state)
        done = [self._restore(f"run/{i}", run, self.arrays) for i in range(self.header["done"])]
        flying = {i: self._restore(f"stage/{i}", state, self.arrays) for i in self.header["flying"]}
        if _under("responses", self.arrays):  # A file with no probes may have these.
            hits = probes.first_hits(done[0]) if done and done[0].hits else None
            self._require_same("responses", probes.responses(job, hits, timed=False))
        elif not (self.probes or self._same_code or job.blackbox or self.question.function):
            first = done[0] if done else flying[0]
            if job.method.weighted or not (done or flying[0].history.stages):
                self.redo("kept nothing by which to tell its problem")
                return [], {}
            if not probes.begins_alike(job, rerun(), first):
                raise self._refuse(_OTHER_CODE)
        self.header = {}
        self.arrays = {}
        return done, flying

    def segment(self, number: int, shapes: Callable[[], T]) -> T | None:
        """A piece of the work of `passage_time` or `long_run`, if it has been done before."""
        arrays = _under(f"leg/{number}", self.segments)
        return self._restore(f"leg/{number}", shapes(), arrays, any_rows=True) if arrays else None

    def keep_segment(self, number: int, segment: Tree) -> None:
        self.segments |= _named(f"leg/{number}", segment)

    @property
    def due(self) -> bool:
        return time.monotonic() >= self.next_write

    def _probe(self, done: list[Run], unfinished: dict[int, State]) -> None:
        """Note what the problem's functions give: once at the start, and once at the first hits."""
        has_hits = bool(done and done[0].hits) and self.question.function is None
        if self.probes and (self.probed_hits or not has_hits):
            return
        visited = [self.visited] if self.visited is not None else []
        if self.question.function is None:
            visited += probes.visited(self.job, done[0] if has_hits else None, unfinished.values())
        points = probes.probe_points(self.job, visited)
        responses = jax.device_get(probes.responses(self.job, points, timed=True))
        self.probes = _named("probe", points) | _named("probed", responses)
        self.probed_hits = has_hits

    def save(self, done: list[Run], unfinished: dict[int, State]) -> None:
        arrays = self.segments | {
            f"journal/{k}": x for k, x in self.calls.batches_as_arrays().items()
        }
        for index, run in enumerate(done):
            arrays |= _named(f"run/{index}", run)
        for index, state in unfinished.items():
            arrays |= _named(f"stage/{index}", state)
        self.checked = self.session.check_inputs() or self.checked
        if not (done or unfinished or self.segments or self.checked):
            return
        if self.checked:
            arrays |= _named("witness", self.checked[0])
        self._probe(done, unfinished)
        header = {
            "scheme": identity.SCHEME,
            "call": self.call,
            "code": self.code,
            **_layout(self.job),
            "wasted": self.wasted,
            "done": len(done),
            "flying": list(unfinished),
            "witness": self.checked[1].tolist() if self.checked else None,
        }
        started = time.monotonic()
        if jax.process_index() == 0:
            self.place.write(header, arrays | self.probes)
        spent = time.monotonic() - started
        self.next_write = time.monotonic() + max(_PAUSE, spent / _WRITING_SHARE)
