"""The chance f of the event from a state: a guide's guess, corrected by fresh runs.

The runs start where successful paths pass their levels. They are unbiased whatever the guide, and
the correction makes the guess agree with them near every level.
"""

from typing import NamedTuple

import numpy as np

from ..processes.passage import PathPoint
from .climbing import Climber, Ranks
from .growing import Grove, Grower, Keeping, rows, systematic

_SPACING = 2.5
"""The correction has a knot at each rise by so much in either rank."""
_LIKELY_CORRECTION = 0.3
"""A priori, the deviation of the correction from one knot to the next, in logarithm."""
_NEWTON_STEPS = 30
_SLICE = 0.25
"""The runs are spread evenly over slices of the depth that are so thick."""
_LEAST_RISE = 0.002
"""A start, or a record beyond the known depths, counts as a rise by so much."""
_MISFIT_SHARE = 0.3
"""About this share of the spread of f about its guess goes with any one change of shape."""


class Chances(NamedTuple):
    log_p: float
    knots: np.ndarray
    corrections: np.ndarray
    """To log f, at the knots of each rank."""
    error: float
    """The relative error of the mean of f at one of the pilot's own levels."""
    error_of_shapes: float
    """What other shapes add to that."""

    def __call__(self, ranks: Ranks) -> np.ndarray:
        pairs = zip(ranks, self.corrections, strict=True)
        correction = sum(np.interp(rank, self.knots, values) for rank, values in pairs)
        return np.exp(np.minimum(correction + ranks.promise + self.log_p, 0))


def _entrances(generator: np.random.Generator, grove: Grove, goal: float, total: int) -> np.ndarray:
    """Nodes at which successful paths pass a level, drawn by their share of its second moment."""
    nodes = grove.nodes
    depth = nodes.ranks.depth.astype(float)
    is_record = (nodes.peak > nodes.peak[nodes.parent]) | (nodes.parent == np.arange(depth.size))
    # The depth of a parent's peak is that of the record which set it.
    peaks, first = np.unique(nodes.peak[is_record], return_index=True)
    before = np.interp(nodes.peak[nodes.parent], peaks, depth[is_record][first])
    rise = np.maximum(depth - before, _LEAST_RISE) * (is_record & (nodes.peak < goal))
    chance = np.exp(nodes.ranks.promise.astype(float))
    weights = grove.delivered.ravel()[nodes.segment] * chance * rise
    slices = (depth / _SLICE).astype(int)
    totals = np.bincount(slices, weights)[slices]
    return systematic(generator, weights / np.where(totals > 0, totals, 1), total)


def _hats(knots: np.ndarray, ranks: Ranks) -> np.ndarray:
    columns = (np.interp(rank, knots, hat) for rank in ranks for hat in np.eye(knots.size))
    return np.column_stack(list(columns))


def _poisson_regression(features: np.ndarray, ratios: np.ndarray, knots: int) -> np.ndarray:
    """Coefficients c such that exp(features @ c) has the sums of `ratios` under each feature, but
    for a penalty on their differences."""
    differences = np.kron(np.eye(2), np.diff(np.eye(knots), axis=0))
    penalty = differences.T @ differences * ratios.var() / ratios.mean() / _LIKELY_CORRECTION**2
    coefficients = np.full(2 * knots, np.log(ratios.mean()) / 2)
    for _ in range(_NEWTON_STEPS):
        means = np.exp(features @ coefficients)
        slope = features.T @ (ratios - means) - penalty @ coefficients
        curvature = features.T @ (means[:, None] * features) + penalty
        coefficients += np.clip(np.linalg.lstsq(curvature, slope, rcond=1e-10)[0], -1, 1)
    return coefficients.reshape(2, knots)


def corrected(grower: Grower, climber: Climber, grove: Grove, n: int) -> Chances:
    """From about `n` runs, in pairs, that start on the successful paths of a grove with states."""
    nodes = grove.nodes
    goal = float(climber.passage.goal)
    log_p = float(climber.log_p)
    pairs = n // 2
    at = rows(nodes, np.tile(_entrances(grower.generator, grove, goal, pairs), 2))
    points = PathPoint(at.states, at.step, at.peak, ended=np.zeros(2 * pairs, bool))  # type: ignore[arg-type]
    ratios = grower.grow(climber, points, -np.add(at.ranks.promise, log_p), Keeping()).delivered[0]
    knots = np.linspace(0, -log_p, max(round(-log_p / _SPACING), 2) + 1)
    if not ratios.any():
        return Chances(log_p, knots, np.zeros((2, knots.size)), 1.0, 1.0)
    features = _hats(knots, at.ranks)
    corrections = _poisson_regression(features, ratios, knots.size)
    left = ratios / np.exp(features @ corrections.ravel())
    # The two runs of a pair share only what the guess still gets wrong.
    products = (left[:pairs] - 1) * (left[pairs:] - 1)
    misfit = max(products.mean() - 2 * products.std() / pairs**0.5, 0)
    error = left.std() * (knots.size / 2 / left.size) ** 0.5
    return Chances(log_p, knots, corrections, error, _MISFIT_SHARE * misfit**0.5)
