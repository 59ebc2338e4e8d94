"""Calls to the score: made once, saved as they complete, and tested against the constant."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ..backend.tracing import like
from ..base.formatting import describe
from ..base.status import SimulationError
from ..base.types import Function, float64
from ..files import identity
from ..files.calls import FEW_CHECK_INPUTS, CallLog, Solver, require_same_solver
from ..host.box import Blackbox
from ..host.function import CHECK_INPUTS
from ..host.scores import HostScore
from ..kernels.target import trace_score
from .domain import Domain

_WIDTH = 128
"""A JAX score is compiled for batches of this size."""
_EXHAUSTIVE = 4096
"""This many points are each compared with all before them; later ones with their neighbours."""


class Caller:
    """Scores rows of coordinates, in float64 where the score allows it."""

    def __init__(self, score: Function, domain: Domain, path: Path | None) -> None:
        self.domain = domain
        self.box = score if isinstance(score, Blackbox) else None
        self.precision = float(np.finfo(float).eps)
        digest: str | None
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
        self.log = None if path is None else CallLog(path, header)
        self.reused = 0
        if self.log and self.log.calls:
            self._recognise(self.log)

    def _recognise(self, log: CallLog) -> None:
        points, stored = log.calls.table()

        def score_again(rows: np.ndarray) -> np.ndarray:
            return np.array([score for _, score in sorted(self._evaluate(points[rows]))])

        same_code = self.box is not None and log.same_digest
        check_inputs = CHECK_INPUTS if self.box is None else FEW_CHECK_INPUTS
        solver = Solver(score_again, same_code, check_inputs, precision=self.precision)
        require_same_solver(log.path, stored, solver)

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
        known = map(self.log.calls.answer_at, points) if self.log else [None] * len(points)
        scores = np.array(list(known), float)  # An input with no answer gets NaN.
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
