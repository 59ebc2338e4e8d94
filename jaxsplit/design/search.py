"""The points of the failure boundary that are locally nearest the origin of normal space."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..backend.traced import Traced, traced_in
from ..kernels.target import Target, trace_target
from ..processes.problems import Exceedance, orient

_STEP = 1e-4
"""The step of a forward difference on a score with no noise, in standard deviations."""
_LARGEST_STEP = 0.3
"""The longest step of a central difference. More would smooth the boundary away."""
_NOISE_POINTS = 12
_NOISE_DEGREE = 4
"""Noise is what a polynomial of this degree leaves of the score at this many points on a line."""
_NOISE_SPANS = (1e-2, 1e-1, 1.0)
"""Lengths of that line. A longer one is tried while the printed values are mostly the same."""
_QUIET = 1e-9
"""Noise below this, in standard deviations, spoils a forward difference by under 1e-5."""
MOST_POINTS = 40
_MOST_REPEATS = 6
"""The search ends once this many starts have led back to points that it knows."""
_ON_BOUNDARY = 1e-3
"""A point lies on the boundary if it is within this many standard deviations of it."""
_SAME_POINT = 0.05
"""Two converged points are one if they lie within this many standard deviations."""
_NEARBY = 1.0
"""The same, for starts and for points that did not converge."""
_BEHIND_PLANE = 0.3
"""A start belongs to a point if it is at most so far short of that point's tangent plane."""
_FURTHEST = 2.0
"""A point so much further out than the nearest is under a hundredth as likely, and is dropped."""
_MOST_NOISE = 0.05
"""A gradient that noise turns by more radians than this cannot place a design point."""
_HALVINGS = 20


class Margin:
    """How far a point of normal space is into the event. Make it and use it in float64.

    Args:
        step: Of central differences, in standard deviations. By default JAX gives the gradient
            where it can, and otherwise the step follows the score's noise.
    """

    def __init__(self, problem: Exceedance, step: float | None) -> None:
        self.target = trace_target(problem)
        self.sign = orient(problem.event)
        self.threshold: float = problem.threshold
        self.calls = 0
        programs = [function.program for function in traced_in(self.target)]
        opaque = any(program.calls_host or program.uses("while") for program in programs)
        on_host = self.target.law.on_host or self.target.blackbox is not None
        self.differences = opaque or on_host or step is not None
        self.coarse = any(program.mentions("float32") for program in programs)
        self.step = step
        self.noise = 0.0
        """The score's, as the distance in normal space over which the score changes by as much."""
        self._latest: tuple[bytes, float] = (b"", 0.0)

    def rows(self, points: np.ndarray) -> np.ndarray:
        self.calls += len(points)
        if (box := self.target.blackbox) is None:
            scores = np.asarray(_scores(self.target, points), float)
        else:
            scores = box.summaries_at(jax.device_get(decode_rows(self.target.law, points)))
        return self.sign * (scores - self.threshold)

    def __call__(self, z: np.ndarray) -> float:
        if z.tobytes() != self._latest[0]:
            self._latest = z.tobytes(), float(self.rows(z[None])[0])
        return self._latest[1]

    def measure_noise(self, z: np.ndarray) -> None:
        """Find the noise on a short line from `z` towards the origin, as of printed digits (after
        More and Wild, "Estimating computational noise")."""
        if not self.differences:
            return
        # Even spacing could fall in step with the rounding, and hide it.
        places = np.sqrt(np.arange(_NOISE_POINTS) / (_NOISE_POINTS - 1))
        inwards = -z / max(np.linalg.norm(z), _STEP)
        for span in _NOISE_SPANS:
            values = self.rows(z + span * places[:, None] * inwards)
            if not np.isfinite(values).all():
                return
            if np.unique(values).size > _NOISE_POINTS // 2:
                fit = np.polynomial.Polynomial.fit(places, values, _NOISE_DEGREE)
                spare = _NOISE_POINTS - _NOISE_DEGREE - 1
                scatter = math.sqrt(np.sum((values - fit(places)) ** 2) / spare)
                self.noise = scatter * span / np.ptp(values)
                return

    @property
    def central_step(self) -> float | None:
        """The step at which noise and curvature spoil a central difference about alike; None if a
        forward difference, at half the calls, will do."""
        if self.step is None and self.noise > _QUIET:
            return min(2 * self.noise ** (1 / 3), _LARGEST_STEP)
        return self.step

    @property
    def gradient_error(self) -> float:
        """About how far noise turns the gradient, in radians."""
        step = self.central_step
        return 0.0 if step is None else self.noise / step * math.sqrt(self.target.law.size)

    def gradient(self, z: np.ndarray) -> np.ndarray:
        if not self.differences:
            self.calls += 1
            return self.sign * np.asarray(_gradient(self.target, z))
        axes = np.eye(z.size)
        if (step := self.central_step) is None:
            return (self.rows(z + _STEP * axes) - self(z)) / _STEP
        ahead, behind = np.split(self.rows(np.vstack([z + step * axes, z - step * axes])), 2)
        return (ahead - behind) / (2 * step)


def _score(target: Target, z: Array) -> Array:
    assert isinstance(target.score, Traced)
    return target.score(target.law.decode(z)).astype(float)


_scores = jax.jit(jax.vmap(_score, (None, 0)))
_gradient = jax.jit(jax.grad(_score, 1))
decode_rows = jax.jit(lambda law, rows: jax.vmap(law.decode)(rows))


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
