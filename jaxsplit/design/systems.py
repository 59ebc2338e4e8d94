"""The design points of a system, from those of its components."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..host.session import Session
from ..kernels.target import Target
from .search import MOST_POINTS, Search, decode_rows

_STEP = 1e-3
"""The step of the central differences, in standard deviations."""
_MOST_STARTS = 6
_ON_BOUNDARY = 1e-3
_SAME_POINT = 0.05
_NEARBY = 1.5
"""Distances in standard deviations: from a boundary, between two finds of one point, and between
two starts that would lead to the same."""


class Margins:
    """The standardised margin of each component, on normal space. Use it in float64."""

    def __init__(self, target: Target, step: float | None) -> None:
        self.target = target
        self.step = step or _STEP
        self.calls = 0

    def rows(self, points: np.ndarray) -> np.ndarray:
        self.calls += len(points)
        if self.target.blackbox is None:
            return np.asarray(_standardised(self.target, points))
        return np.asarray(Session().run(_standardised, self.target, points))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        return self.rows(z[None])[0]

    def jacobian(self, z: np.ndarray) -> np.ndarray:
        moves = self.step * np.eye(z.size)
        ahead, behind = np.split(self.rows(np.vstack([z + moves, z - moves])), 2)
        return (ahead - behind).T / (2 * self.step)


@jax.jit
def _standardised(target: Target, points: Array) -> Array:
    assert target.system is not None
    margins = target.margins(decode_rows(target.law, points), jnp.ones(len(points), bool))
    return jax.vmap(target.system.standardised)(margins)


def _descend(margins: Margins, which: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, bool]:
    """The nearest point at which all the components `which` fail, and whether it converged."""
    from scipy.optimize import minimize

    found = minimize(
        lambda z: (z @ z / 2, z),
        start,
        jac=True,
        method="SLSQP",
        constraints={
            "type": "ineq",
            "fun": lambda z: margins(z)[which],
            "jac": lambda z: margins.jacobian(z)[which],
        },
        options={"maxiter": 100, "ftol": 1e-8},
    )
    converged = bool(found.success) and abs(margins(found.x)[which].min()) < _ON_BOUNDARY
    return (found.x if converged else start), converged


def search_system(margins: Margins, starts: np.ndarray) -> Search:
    """In series, the design points of each component that fails at some of `starts`. In parallel,
    the nearest points at which all fail."""
    assert margins.target.system is not None
    starts = starts[np.argsort(np.linalg.norm(starts, axis=1))]
    points: list[np.ndarray] = []
    settled = True
    repeats = 0
    while len(starts) and repeats < _MOST_STARTS and len(points) < MOST_POINTS:
        levels = margins(starts[0])
        in_series = margins.target.system.in_series
        which = levels == levels.max() if in_series else np.ones(levels.size, bool)
        z, converged = _descend(margins, which, starts[0])
        settled &= converged
        beyond_plane = starts @ z >= z @ z - _SAME_POINT * np.linalg.norm(z)
        starts = starts[~beyond_plane & (np.linalg.norm(starts - starts[0], axis=1) > _NEARBY)]
        if any(np.linalg.norm(z - known) < _SAME_POINT for known in points):
            repeats += 1
        else:
            points.append(z)
    nearest_first = np.array(sorted(points, key=lambda z: float(z @ z)))
    return Search(points=nearest_first, settled=settled and len(points) < MOST_POINTS)


def corner_chance(margins: Margins, z: np.ndarray) -> float:
    """The chance of lying beyond the tangent planes of all the components at a design point."""
    from scipy.stats import multivariate_normal

    slopes = margins.jacobian(z)
    lengths = np.linalg.norm(slopes, axis=1)
    normals = slopes[lengths > 0] / lengths[lengths > 0, None]
    distances = normals @ z - margins(z)[lengths > 0] / lengths[lengths > 0]
    scale = math.exp(-(z @ z) / 2)
    chance = multivariate_normal.cdf(
        -distances, cov=normals @ normals.T, allow_singular=True, abseps=1e-5 * scale
    )
    return float(chance)
