"""The points of the failure boundary that are locally nearest the origin of normal space."""

from typing import NamedTuple

import numpy as np

from .margin import Margin

MOST_POINTS = 40
_MOST_REPEATS = 6
"""The search ends once so many starts have led back to points that it knows."""
_ON_BOUNDARY = 1e-3
"""A point lies on the boundary if it is within so many standard deviations of it."""
_SAME_POINT = 0.05
"""Two converged points are one if they lie within so many standard deviations."""
_NEARBY = 1.0
"""The same, for starts and for points that did not converge."""
_BEHIND_PLANE = 0.3
"""A start belongs to a point if it is at most so far short of that point's tangent plane."""
_FURTHEST = 2.0
"""A point so much further out than the nearest is under a hundredth as likely, and is dropped."""
_MOST_NOISE = 0.05
"""A gradient that noise turns by more radians than this cannot place a design point."""
_HALVINGS = 20


class Point(NamedTuple):
    z: np.ndarray
    converged: bool


class Search(NamedTuple):
    points: np.ndarray
    """The nearest comes first."""
    settled: bool
    """Whether every point converged, and every start was accounted for."""


def _blur(margin: Margin, z: np.ndarray) -> float:
    """How far from the true design point one found near `z` may lie."""
    from_noise = 3 * margin.gradient_error * np.linalg.norm(z) + np.sqrt(_tolerance(margin))
    return max(_SAME_POINT, float(from_noise))


def _tolerance(margin: Margin) -> float:
    """The least change of half the squared distance that the search can still make out."""
    return max(1e-6 if margin.differences or margin.coarse else 1e-10, 10 * margin.noise)


def _is_stationary(margin: Margin, z: np.ndarray) -> bool:
    """Whether the boundary at `z` faces the origin, as it does at a design point."""
    normal = margin.gradient(z)
    normal = normal / max(np.linalg.norm(normal), np.finfo(float).tiny)
    return bool(np.linalg.norm(z - (z @ normal) * normal) < _blur(margin, z) / 2)


def _descend(margin: Margin, side: int, start: np.ndarray) -> Point:
    """The nearest point to the origin from `start`."""
    from scipy.optimize import minimize

    scale = side * np.linalg.norm(margin.gradient(start))
    if not 0 < abs(scale) < np.inf:
        return _boundary_towards_origin(margin, side, start)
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
        options={"maxiter": 100, "ftol": _tolerance(margin)},
    )
    on_boundary = abs(margin(found.x) / scale) < max(_ON_BOUNDARY, _tolerance(margin))
    if not (on_boundary and found.x @ found.x <= start @ start + _tolerance(margin)):
        return _boundary_towards_origin(margin, side, start)
    # SLSQP gives up both at a solution that noise blurs, and far from any.
    past_boundary = margin(found.x) / scale
    converged = bool(found.success) or _is_stationary(margin, found.x)
    # The search may stop a whole tolerance off the boundary, and one Newton step mends that.
    distance = max(float(np.linalg.norm(found.x)), _SAME_POINT)
    return Point(found.x * (1 - past_boundary / distance), converged)


def _boundary_towards_origin(margin: Margin, side: int, start: np.ndarray) -> Point:
    """Where the score jumps or is flat, this is the best there is."""
    inner = 0.0
    outer = 1.0
    for _ in range(_HALVINGS):
        middle = (inner + outer) / 2
        if side * margin(middle * start) > 0:
            outer = middle
        else:
            inner = middle
    return Point(outer * start, converged=False)


def search(margin: Margin, side: int, starts: np.ndarray) -> Search:
    """The design points that lie nearest to `starts`, at which `side * margin` is positive."""
    starts = starts[np.argsort(np.linalg.norm(starts, axis=1))]
    points: list[Point] = []
    repeats = 0
    while len(starts) and len(points) < MOST_POINTS and repeats < _MOST_REPEATS:
        margin.measure_noise(starts[0])
        point = _descend(margin, side, starts[0])
        if margin.gradient_error >= _MOST_NOISE:  # Every other start would end somewhere new.
            points.append(point._replace(converged=False))
            break
        z = point.z
        beyond_plane = starts @ z >= z @ z - _BEHIND_PLANE * np.linalg.norm(z)
        beside_start = np.linalg.norm(starts - starts[0], axis=1) <= _NEARBY
        starts = starts[~beyond_plane & ~beside_start]
        same = _blur(margin, z) if point.converged else _NEARBY
        if any(np.linalg.norm(z - known.z) < same for known in points):
            repeats += 1
        else:
            points.append(point)
    complete = len(points) < MOST_POINTS
    points.sort(key=lambda point: float(np.linalg.norm(point.z)))
    limit = np.linalg.norm(points[0].z) + _FURTHEST
    points = [point for point in points if np.linalg.norm(point.z) < limit]
    return Search(
        points=np.array([point.z for point in points]),
        settled=complete and all(point.converged for point in points),
    )
