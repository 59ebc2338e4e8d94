"""The points of the failure boundary that are locally nearest the origin of normal space."""

import jax
import numpy as np
from jax import Array

from ..core.tracing import traced_in
from ..kernels.target import Target, trace_target
from ..problems.kinds import Exceedance, orient

_MOST_STARTS = 40
_STEP = 1e-4
"""Of a finite difference, in standard deviations."""


class Margin:
    """How far a point of normal space is into the event. Make it and use it in float64."""

    def __init__(self, problem: Exceedance) -> None:
        self.target, self.calls = trace_target(problem), 0
        self.sign, self.threshold = orient(problem.event), problem.threshold
        if self.target.blackbox is not None:
            self.target.blackbox.reset()
        opaque = any(
            f.program.calls_host or f.program.uses("while") for f in traced_in(self.target)
        )
        self.differences = opaque or self.target.law.on_host or self.target.blackbox is not None
        self.coarse = any(f.program.mentions("float32") for f in traced_in(self.target))
        self.latest: tuple[bytes, float] = (b"", 0.0)

    def rows(self, points: np.ndarray) -> np.ndarray:
        self.calls += len(points)
        if (box := self.target.blackbox) is None:
            scores = np.asarray(_scores(self.target, points), float)
        else:
            scores = box.score_rows(jax.device_get(decode_rows(self.target.law, points)))
        return self.sign * (scores - self.threshold)

    def __call__(self, z: np.ndarray) -> float:
        if z.tobytes() != self.latest[0]:
            self.latest = z.tobytes(), float(self.rows(z[None])[0])
        return self.latest[1]

    def gradient(self, z: np.ndarray) -> np.ndarray:
        if self.differences:
            step = 30 * _STEP if self.coarse else _STEP
            return (self.rows(z + step * np.eye(z.size)) - self(z)) / step
        self.calls += 1
        return self.sign * np.asarray(_gradient(self.target, z))


def _score(target: Target, z: Array) -> Array:
    return target.score(target.law.decode(z)).astype(float)


_scores = jax.jit(jax.vmap(_score, (None, 0)))
_gradient = jax.jit(jax.grad(_score, 1))
decode_rows = jax.jit(lambda law, rows: jax.vmap(law.decode)(rows))


def _descend(margin: Margin, side: int, start: np.ndarray) -> tuple[np.ndarray, bool]:
    """The nearest point to the origin from `start`, and whether the search converged."""
    from scipy.optimize import minimize

    scale = side * np.linalg.norm(margin.gradient(start))
    if 0 < abs(scale) < np.inf:
        reach = np.linalg.norm(start) + 1
        found = minimize(
            lambda z: (z @ z / 2, z),
            start,
            jac=True,
            method="SLSQP",
            bounds=[(-reach, reach)] * start.size,
            constraints={
                "type": "ineq",
                "fun": lambda z: margin(z) / scale,
                "jac": lambda z: margin.gradient(z) / scale,
            },
            options={
                "maxiter": 100,
                "ftol": 1e-6 if margin.differences or margin.coarse else 1e-10,
            },
        )
        if abs(margin(found.x) / scale) < 1e-3 and found.x @ found.x <= start @ start + 1e-6:
            return found.x, bool(found.success) or found.status == 8
    # The score jumps or is flat here. The boundary on the way to the origin is the best there is.
    inner, outer = 0.0, 1.0
    for _ in range(20):
        middle = (inner + outer) / 2
        inner, outer = (inner, middle) if side * margin(middle * start) > 0 else (middle, outer)
    return outer * start, False


def search(margin: Margin, side: int, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Design points, nearest first, from `starts` where `side * margin` is positive.

    Also returns which converged, and whether every start was accounted for.
    """
    starts = starts[np.argsort(np.linalg.norm(starts, axis=1))]
    points: list[np.ndarray] = []
    converged: list[bool] = []
    repeats = 0
    while len(starts) and len(points) < _MOST_STARTS and repeats < 6:
        point, good = _descend(margin, side, starts[0])
        # A start is accounted for if it lies beyond a point's tangent plane, or beside this start.
        beyond = starts @ point >= point @ point - 0.3 * np.linalg.norm(point)
        starts = starts[~beyond & (np.linalg.norm(starts - starts[0], axis=1) > 1)]
        if any(np.linalg.norm(point - known) < (0.05 if good else 1) for known in points):
            repeats += 1
        else:
            points, converged = [*points, point], [*converged, good]
    distances = np.linalg.norm(points, axis=1)
    order = np.argsort(distances)[: np.sum(distances < distances.min() + 2)]
    return np.array(points)[order], np.array(converged)[order], len(points) < _MOST_STARTS
