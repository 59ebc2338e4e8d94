"""The state of an unfinished call of `estimate`, on disk."""

import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import archive, identity
from .._version import __version__
from ..archive import FileError
from ..engine.arrays import real
from ..methods.job import Job
from ..methods.method import Method, Stage
from ..problems import Problem
from ..summary import Run

_KIND = "checkpoint"
_PAUSE = 0.5
"""Seconds between writes, at least. A slow disk makes it longer, to keep their share at 2%."""


def _named(prefix: str, tree: Any) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {f"{prefix}/{jax.tree_util.keystr(path)}": leaf for path, leaf in leaves}


class Checkpoint:
    """The finished replicas, and the loop states of those under way."""

    def __init__(self, path: Path, words: Any, problem: Problem, method: Method, job: Job) -> None:
        self.path, self.words, self.job = path, words, job
        self.call = {
            "key": np.asarray(words).tolist(),
            "precision": real().name,
            "problem": identity.of_numbers(problem),
            "method": identity.of_numbers(method),
        }
        self.code = {
            "releases": f"jaxsplit {__version__} and JAX {jax.__version__}",
            "functions": identity.of_code(job.space),
            "blackbox": job.blackbox and identity.of_blackbox(job.blackbox),
        }
        self.witness: Any = None
        self.next_write = 0.0

    def _refuse(self, what: str) -> FileError:
        return FileError(
            f"The checkpoint {self.path} comes from a run with another {what}. Repeat that call "
            "exactly to resume it, or choose another path."
        )

    def _restore(self, prefix: str, shapes: Any, arrays: dict[str, np.ndarray]) -> Any:
        wanted = _named(prefix, shapes)
        for name, shape in wanted.items():
            if name not in arrays or (arrays[name].shape, arrays[name].dtype) != (
                shape.shape,
                shape.dtype,
            ):
                raise self._refuse("state, or the file is damaged")
        return jax.tree.unflatten(jax.tree.structure(shapes), [arrays[name] for name in wanted])

    def load(self) -> tuple[list[Run], dict[int, Stage]]:
        """What an earlier call left, if it was this same call."""
        if not self.path.exists():
            return [], {}
        header, arrays = archive.read(self.path, _KIND)
        for what, value in self.call.items():
            if header["call"][what] != value:
                raise self._refuse(what)
        if header["code"]["releases"] != self.code["releases"]:
            warnings.warn(
                f"{self.path} was written under {header['code']['releases']}. Its numbers match "
                "this call, but its functions cannot be compared: be sure that they are the same.",
                stacklevel=4,
            )
        elif header["code"]["functions"] != self.code["functions"]:
            raise self._refuse("problem, guide or kernel")
        if (box := self.job.blackbox) and header["witness"] is not None:
            example = self.job.example()
            point = [arrays[name] for name in _named("witness", example)]
            self.witness = jax.tree.unflatten(jax.tree.structure(example), point), header["witness"]
            if header["code"]["blackbox"] != self.code["blackbox"] and not box.repeats(
                *self.witness
            ):
                raise self._refuse("black-box score")
        stage = jax.eval_shape(self.job.begin, self.words, np.int32(0))
        run = jax.eval_shape(self.job.finish, stage)
        done = [self._restore(f"run/{i}", run, arrays) for i in range(header["done"])]
        return done, {i: self._restore(f"stage/{i}", stage, arrays) for i in header["flying"]}

    @property
    def due(self) -> bool:
        return time.monotonic() >= self.next_write

    def save(self, done: list[Run], flying: dict[int, Stage]) -> None:
        started = time.monotonic()
        arrays: dict[str, Any] = {}
        for prefix, trees in (("run", enumerate(done)), ("stage", flying.items())):
            for index, tree in trees:
                arrays |= _named(f"{prefix}/{index}", tree)
        self.witness = self.witness or (self.job.blackbox and self.job.blackbox.latest)
        if self.witness:
            arrays |= _named("witness", self.witness[0])
        header = {
            "call": self.call,
            "code": self.code,
            "done": len(done),
            "flying": list(flying),
            "witness": self.witness[1] if self.witness else None,
        }
        if jax.process_index() == 0:
            archive.write(self.path, _KIND, header, arrays)
        self.next_write = time.monotonic() + max(_PAUSE, 50 * (time.monotonic() - started))
