"""The state of an unfinished call of `estimate`, on disk."""

import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ..core.records import evolve
from ..core.schema import LAYOUTS
from ..core.tracing import traced_in
from ..core.types import Floats, Tree, real
from ..loop.job import Job
from ..loop.method import Method
from ..loop.outcome import Run
from ..loop.state import State
from ..particles.paths import Paths
from ..problems.blackboxes import Blackbox
from ..problems.kinds import Problem
from . import archive, identity, witnesses
from .archive import FileError

_KIND = "checkpoint"
_PAUSE = 0.5
"""Seconds between writes, at least. A slow disk makes it longer, to keep their share at 2%."""


def _members(name: str, tree: Tree, added: bool = False) -> Iterator[tuple[str, Tree, bool]]:
    """Each leaf with its name in a file, and whether older files lack it."""
    if layout := LAYOUTS.get(type(tree)):
        for attribute, field in layout.fields.items():
            yield from _members(
                f"{name}.{field}", getattr(tree, attribute), added or field in layout.added
            )
    elif jax.tree_util.all_leaves([tree]):
        yield name, tree, added
    else:  # The user's own structure.
        for path, part in jax.tree.leaves_with_path(tree, is_leaf=lambda x: x is not tree):
            yield from _members(name + jax.tree_util.keystr(path), part, added)


def _named(prefix: str, tree: Tree) -> dict[str, Tree]:
    return {name: leaf for name, leaf, _ in _members(f"{prefix}/", tree)}


class StoredPrecision(NamedTuple):
    exists: bool
    wasted: int | None
    """If the run went over to float64 by itself, the calls that it had made before."""


class Checkpoint:
    """The finished replicas, and the loop states of those under way."""

    def __init__(
        self,
        path: Path,
        key_data: Floats,
        problem: Problem,
        method: Method,
        job: Job,
        wasted: int | None = None,
        afresh: bool = False,
    ) -> None:
        self.path, self.key_data, self.problem, self.method = path, key_data, problem, method
        self.stored = archive.read(path, _KIND) if path.exists() and not afresh else None
        self.wasted, self.next_write = wasted, 0.0
        space = job.space.base
        self.bridge = isinstance(space, Paths) and space.passage.bridge
        if isinstance(space, Paths) and self.stored and not self.stored[0].get("bridge"):
            # A run that began with the boundary shift goes on with it.
            job = job.within(evolve(space, passage=evolve(space.passage, bridge=False)))
            self.bridge = False
        self.job = job
        self.code = {
            "jax": jax.__version__,
            "functions": identity.of_code(job.space),
            "blackbox": job.blackbox and identity.of_blackbox(job.blackbox),
        }
        self.call = self._call(identity.SCHEME)
        self.witness: tuple[Any, np.ndarray] | None = None
        self.responses: dict[bool, dict[str, Any]] = {}

    @staticmethod
    def precision_of(path: Path | None) -> StoredPrecision:
        if path is None or not path.exists():
            return StoredPrecision(False, None)
        return StoredPrecision(True, archive.read(path, _KIND)[0].get("wasted"))

    def _call(self, scheme: int) -> dict[str, Any]:
        return {
            "key": np.asarray(self.key_data).tolist(),
            "precision": real().name,
            "probability": float(self.job.log_p_stop) if self.job.log_p_stop > -np.inf else None,
            "problem": identity.of_numbers(self.problem, scheme),
            "method": identity.of_numbers(self.method, scheme),
        }

    def _refuse(self, what: str) -> FileError:
        return FileError(
            f"The checkpoint {self.path} comes from a run with another {what}. Repeat that call "
            "exactly to resume it, or choose another path."
        )

    def _restore(self, prefix: str, shapes: Tree, arrays: dict[str, np.ndarray]) -> Any:
        def restore(name: str, shape: Any, added: bool) -> np.ndarray:
            array = arrays.get(name)
            if array is None and added:
                return np.zeros(shape.shape, shape.dtype)
            if array is not None and array.dtype.kind == "V":  # NumPy's files know no bfloat16.
                array = array.view(shape.dtype) if array.itemsize == shape.dtype.itemsize else None
            if array is None or (array.shape, array.dtype) != (shape.shape, shape.dtype):
                raise self._refuse("state, or the file is damaged")
            return array

        leaves = [restore(*member) for member in _members(f"{prefix}/", shapes)]
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    def load(self, first_states: Iterable[State]) -> tuple[list[Run], dict[int, State]]:
        """What an earlier call left, if it was this same call.

        `first_states` runs this call's first replica, if that is needed to recognise it.
        """
        if self.stored is None:
            return [], {}
        (header, arrays), self.stored = self.stored, None
        scheme = header.get("scheme", 1)
        for what, value in self._call(min(scheme, 2)).items():
            if header["call"].get(what) != value:
                raise self._refuse(what)
        comparable = scheme == identity.SCHEME and header["code"]["jax"] == jax.__version__
        if comparable and header["code"]["functions"] != self.code["functions"]:
            raise self._refuse("problem, guide or kernel")
        state = jax.eval_shape(self.job.init, self.key_data, np.int32(0))
        run = jax.eval_shape(self.job.finish, state)
        done = [self._restore(f"run/{i}", run, arrays) for i in range(header["done"])]
        unfinished = {i: self._restore(f"stage/{i}", state, arrays) for i in header["flying"]}
        for name, fresh in self._responses(done).items():
            if name in arrays and not witnesses.agree(arrays[name], fresh, np.finfo(real()).eps):
                raise self._refuse("problem: its host code gives other values")
        if self.job.blackbox is not None:
            self._recognise(self.job.blackbox, header, arrays)
        elif not comparable:
            first = done[0] if done else unfinished[0]
            hits = all(witnesses.still_hit(self.job, run) for run in done[:1])
            if not (hits and witnesses.starts_alike(self.job, first_states, first)):
                raise self._refuse("problem, guide or kernel")
        return done, unfinished

    def _recognise(self, box: Blackbox, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        if header["witness"] is None:
            return
        example, scores = (
            box.point_like(self.job.space.problem.example),
            np.array(header["witness"], float, ndmin=1),
        )
        rows = [
            arrays[name].reshape(scores.size, *shape.shape)
            for name, shape in _named("witness", example).items()
        ]
        self.witness = jax.tree.unflatten(jax.tree.structure(example), rows), scores
        # The first scheme's digest cannot be made again. Its noisy boxes get the benefit of doubt.
        same = header["code"]["blackbox"] == self.code["blackbox"] or "scheme" not in header
        if not witnesses.box_repeats(box, *self.witness, same):
            raise self._refuse("black-box score or step")

    def _responses(self, done: list[Run]) -> dict[str, Any]:
        """If the problem calls the host from traced code, what it gives on some fixed draws."""
        if not any(function.program.calls_host for function in traced_in(self.job.space)):
            return {}
        if (hit := bool(done and done[0].hits)) not in self.responses:
            hits = jax.tree.map(lambda x: x[: witnesses.ROWS], done[0].samples) if hit else None
            self.responses[hit] = _named("responses", witnesses.responses(self.job, hits))
        return self.responses[hit]

    @property
    def due(self) -> bool:
        return time.monotonic() >= self.next_write

    def save(self, done: list[Run], unfinished: dict[int, State]) -> None:
        started = time.monotonic()
        arrays: dict[str, Any] = {}
        for prefix, trees in (("run", enumerate(done)), ("stage", unfinished.items())):
            for index, tree in trees:
                arrays |= _named(f"{prefix}/{index}", tree)
        self.witness = (self.job.blackbox and self.job.blackbox.witnesses()) or self.witness
        if self.witness:
            arrays |= _named("witness", self.witness[0])
        arrays |= self._responses(done)
        header = {
            "scheme": identity.SCHEME,
            "call": self.call,
            "code": self.code,
            "bridge": self.bridge,
            "wasted": self.wasted,
            "done": len(done),
            "flying": list(unfinished),
            "witness": self.witness[1].tolist() if self.witness else None,
        }
        if jax.process_index() == 0:
            archive.write(self.path, _KIND, header, arrays)
        self.next_write = time.monotonic() + max(_PAUSE, 50 * (time.monotonic() - started))
