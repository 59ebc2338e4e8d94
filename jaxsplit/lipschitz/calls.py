"""Calls to the score: made once, saved as they complete, and tested against the constant."""

import json
import os
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..core.formatting import describe
from ..core.status import SimulationError
from ..core.tracing import like
from ..core.types import Function, float64
from ..files import archive, identity
from ..files.archive import FileError
from ..host.box import Blackbox
from ..host.scores import HostScore
from ..kernels.target import trace_score
from .domain import Domain

_KIND = "log of calls"
_WIDTH = 128
"""A JAX score is compiled for batches of this size."""
_EXHAUSTIVE = 4096
"""So many points are each compared with all before them; later ones with their neighbours."""


class Log:
    """One line of JSON a call, behind its CRC. Appending never endangers an earlier line."""

    def __init__(self, path: Path, header: dict[str, Any]) -> None:
        self.path = path
        self.scores = dict[tuple[float, ...], float]()
        self.header = {"format": "jaxsplit", "version": 1, "kind": _KIND, **header}
        self.end = 0
        self.same_digest = True
        if path.exists() and path.stat().st_size:
            self._load()
        else:
            self._append(self.header)

    def _load(self) -> None:
        records = []
        with open(self.path, "rb") as file:
            while line := file.readline(2**20):
                check, _, text = line.rstrip(b"\r\n").partition(b" ")
                if check == b"%08x" % zlib.crc32(text) and line.endswith(b"\n"):
                    records.append(json.loads(text))
                    self.end += len(line)
                # A crash may leave the last line unfinished. That call alone is made again.
                elif line.endswith(b"\n") or not records or file.peek(1):
                    raise FileError(
                        f"{self.path} is damaged at line {len(records) + 1}, or is no log of "
                        "calls. It is left as it was. Delete that line, or choose another path."
                    )
        archive.check_header(self.path, records[0], _KIND)
        same = {key: records[0].get(key) == value for key, value in self.header.items()}
        comparable = same["releases"] and same["scheme"] and not self.header["blackbox"]
        if not same["inputs"] or not same["blackbox"] or (comparable and not same["score"]):
            raise FileError(f"{self.path} holds the calls of another score. Choose another path.")
        self.same_digest = same["score"]
        self.scores = {tuple(point): score for point, score in records[1:]}

    def _append(self, record: object) -> None:
        text = json.dumps(record).encode()
        line = b"%08x %s\n" % (zlib.crc32(text), text)
        try:
            with open(self.path, "ab") as file:
                file.truncate(self.end)
                file.write(line)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise archive.write_failure(self.path, error) from error
        self.end += len(line)

    def add(self, point: np.ndarray, score: float) -> None:
        self._append([point.tolist(), score])


class Caller:
    """Scores rows of coordinates, in float64 where the score allows it."""

    def __init__(self, score: Function, domain: Domain, path: Path | None) -> None:
        self.domain = domain
        self.box = score if isinstance(score, Blackbox) else None
        self.precision = float(np.finfo(float).eps)
        if self.box is not None:
            digest = identity.of_blackbox(self.box)
        else:
            with float64():
                wide = like(jax.tree.map(lambda x: x[0], domain.unflatten(domain.low[None])))
                self.traced = trace_score(score, wide)
            if self.traced.program.mentions("float32"):
                self.precision = float(np.finfo(np.float32).eps)
            digest = identity.of_code(self.traced)
        header = {
            "inputs": domain.size,
            "blackbox": self.box is not None,
            "score": digest,
            "scheme": identity.SCHEME,
            "releases": f"JAX {jax.__version__}",
        }
        self.log = None if path is None else Log(path, header)
        self.reused = 0
        if self.log and self.log.scores:
            self._recognise(self.log)

    def _recognise(self, log: Log) -> None:
        """Score some stored points again, since no digest sees all that host code depends on."""
        count = 16 if self.box is None else 1 if log.same_digest else 3
        points = np.array(list(log.scores))
        stored = np.array(list(log.scores.values()))
        rows = np.unique(np.linspace(len(points) - 1, 0, count).astype(int))
        for row, score in self._evaluate(points[rows]):
            if (
                not abs(score - stored[rows[row]])
                <= identity.tolerance(stored, self.precision)[rows[row]]
            ):
                raise FileError(
                    f"{log.path} holds the calls of another score: it has {stored[rows[row]]:.9g} "
                    f"where this one gives {score:.9g}. Choose another path."
                )

    def batch(self, calls: int) -> int:
        """How many cubes to score together, after `calls` calls."""
        if self.box is None or self.box.vectorized:
            return min(1 + calls // 16, 4096)
        return 1 if self.box.executor is None else getattr(self.box.executor, "_max_workers", 8)

    def _evaluate(self, points: np.ndarray) -> Iterator[tuple[int, float]]:
        if self.box is not None:
            yield from HostScore(self.box).each_score(self.domain.unflatten(points))
            return
        for start in range(0, len(points), _WIDTH):
            part = points[start : start + _WIDTH]
            with float64():
                padded = self.domain.unflatten(np.resize(part, (_WIDTH, part.shape[1])))
                scores = np.asarray(_score_rows(self.traced, padded), float)
            yield from enumerate(scores[: len(part)].tolist(), start)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        known = self.log.scores if self.log else {}
        scores = np.array([known.get(tuple(point), np.nan) for point in points.tolist()])
        rows = np.flatnonzero(np.isnan(scores))
        self.reused += len(points) - len(rows)
        for row, score in self._evaluate(points[rows]) if rows.size else ():
            scores[rows[row]] = score
            if self.log and np.isfinite(score):
                self.log.add(points[rows[row]], score)
        if not np.all(np.isfinite(scores)):
            row = int(np.argmin(np.isfinite(scores)))
            raise SimulationError(
                f"`score` returned {scores[row]} for the input {_show(self.domain, points[row])}. "
                "A Lipschitz score is finite all over the box."
            )
        return scores


_score_rows = jax.jit(lambda score, rows: jax.vmap(score)(rows))


def _show(domain: Domain, point: np.ndarray) -> str:
    return describe(jax.tree.map(lambda x: x[0], domain.unflatten(point[None])))


class Constant:
    """The most that the score can change: L max |dx|, or the sum of L_i |dx_i|."""

    def __init__(self, domain: Domain, lipschitz: Any) -> None:
        self.domain = domain
        self.weights = domain.flatten("lipschitz", lipschitz)
        self.norm = (
            np.inf if jax.tree_util.all_leaves([lipschitz]) and not np.ndim(lipschitz) else 1
        )
        if not (np.all(np.isfinite(self.weights) & (self.weights >= 0)) and self.weights.any()):
            raise ValueError(f"`lipschitz` must be positive and finite, not {lipschitz}.")

    def reach(self, gaps: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.weights * gaps, self.norm, axis=-1)

    def _compare(
        self, points: np.ndarray, scores: np.ndarray, a: np.ndarray | int, b: np.ndarray
    ) -> None:
        allowed = self.reach(points[a] - points[b])
        change = np.abs(scores[a] - scores[b])
        # The allowance is for a score that is worked out in float32.
        excess = change - allowed - 5e-7 * (np.abs(scores[a]) + self.reach(points[a]) + allowed)
        if excess.max() > 0:
            worst = np.unravel_index(np.argmax(excess), excess.shape)
            i, j = (np.broadcast_to(x, excess.shape)[worst] for x in (a, b))
            raise ValueError(
                f"`lipschitz` is too small: the score is {scores[i]:.9g} at "
                f"{_show(self.domain, points[i])} and {scores[j]:.9g} at "
                f"{_show(self.domain, points[j])}. That is a change of {change[worst]:.6g}, and "
                f"the constant allows {allowed[worst]:.6g}. Raise it."
            )

    def test_new(self, points: np.ndarray, scores: np.ndarray, first: int) -> None:
        """Test the points from `first` on against those before them."""
        for row in range(max(first, 1), min(len(points), _EXHAUSTIVE)):
            self._compare(points, scores, row, np.arange(row))

    def test_neighbours(self, points: np.ndarray, scores: np.ndarray) -> None:
        """Test the points that `test_new` has left out."""
        if len(points) > _EXHAUSTIVE:
            from scipy.spatial import KDTree

            scaled = points * self.weights
            near = KDTree(scaled).query(scaled[_EXHAUSTIVE:], 8, p=self.norm)[1]
            self._compare(points, scores, np.arange(_EXHAUSTIVE, len(points))[:, None], near)
