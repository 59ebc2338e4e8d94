"""From a grove to a forest: the chance of the event from each node, and its mass.

The runs start where successful paths pass their levels. They are unbiased whatever the guide, and
the correction makes the guess agree with them near every level.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..base.types import Tree
from ..processes.passage import PathPoint
from .climbing import Climber, Ranks
from .forests import GROUPS, Forest
from .growing import Grove, Grower, Keeping, rows, systematic

_SPACING = 2.5
"""The correction has a knot at each rise by this much in either rank."""
_LIKELY_CORRECTION = 0.3
"""A priori, the deviation of the correction from one knot to the next, in logarithm."""
_NEWTON_STEPS = 30
_SLICE = 0.25
"""The runs are spread evenly over slices of the depth that are so thick."""
_LEAST_RISE = 0.002
"""A start, or a record beyond the known depths, counts as a rise by this much."""
_MISFIT_SHARE = 0.3
"""About this share of the spread of f about its guess goes with any one change of shape."""
_PLAIN_ENDS = 1024
"""This many ends of each group's plain paths place the bins of the curves."""
_SUCCESSFUL_ENDS = 16
"""This many of each group's successful paths can be drawn in a figure."""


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


class Successes(NamedTuple):
    forest: Forest
    at_start: np.ndarray
    share: np.ndarray
    """These two are as in `Forests`."""


def _grouped(
    grove: Grove,
    kept: np.ndarray,
    masses: np.ndarray,
    ends: Callable[[np.ndarray], np.ndarray],
    observe: Callable[[Tree], Tree],
) -> Forest:
    """The `kept` nodes. `ends` gives some nodes of a group, from a mask of its segments."""
    nodes = grove.nodes
    group = grove.root.ravel()[nodes.segment] % GROUPS
    members = [np.flatnonzero(kept & (group == each)) for each in range(GROUPS)]
    # Sizes are rounded up to few values, so that pilots share their compiled programs.
    size = int(2 ** (np.ceil(4 * np.log2(max(map(len, members)) + 1)) / 4)) + 1
    place = np.full(kept.size, size - 1, np.int32)
    table = np.full((GROUPS, size), np.argmax(kept))
    is_spare = np.ones(table.shape, bool)
    for each, own in enumerate(members):
        place[own] = np.arange(own.size)
        table[each, : own.size] = own
        is_spare[each, : own.size] = False
    return Forest(
        parent=np.where(is_spare, size - 1, place[nodes.parent[table]]).astype(np.int32),
        time=nodes.time[table],
        states=None if nodes.states is None else rows(observe(nodes.states), table),
        peak=nodes.peak[table],
        masses=np.where(is_spare[..., None], 0, GROUPS * masses[table]),
        ends=np.stack([place[ends(grove.root % GROUPS == each)] for each in range(GROUPS)]),
    )


def _ends(
    generator: np.random.Generator, nodes: np.ndarray, weights: np.ndarray, total: int
) -> np.ndarray:
    return nodes.ravel()[systematic(generator, weights.ravel(), total)]


class Weigher(NamedTuple):
    generator: np.random.Generator
    goal: float
    log_p: float
    """Masses are in units of the root of this p."""
    observe: Callable[[Tree], Tree]

    def plain(self, grove: Grove) -> Forest:
        nodes = grove.nodes
        total = nodes.parent.size
        weights = np.exp(grove.log_weight - self.log_p / 2)
        steps = (nodes.step - nodes.step[nodes.parent]) * weights.ravel()[nodes.segment]
        failing = np.bincount(grove.last_node[grove.failed], weights[grove.failed], total)
        masses = np.column_stack([failing, np.bincount(nodes.parent, steps, total)])
        # A path that hits ends, for this purpose, at its last node short of the event.
        last = np.where(grove.hit, nodes.parent[grove.last_node], grove.last_node)

        def ends(own: np.ndarray) -> np.ndarray:
            ended = own & (grove.failed | grove.hit)
            return _ends(self.generator, last, 1.0 * ended, _PLAIN_ENDS)

        return _grouped(grove, nodes.peak < self.goal, masses, ends, self.observe)

    def successful(self, grove: Grove, chances: Chances) -> Successes:
        nodes = grove.nodes
        paths = grove.root.shape[1]
        shares = grove.delivered.ravel()[nodes.segment] / np.exp(self.log_p)
        is_short = nodes.peak < self.goal
        chance = np.where(is_short, chances(nodes.ranks), 1) / np.exp(self.log_p / 2)
        rises = np.bincount(nodes.parent, shares * (chance - chance[nodes.parent]), shares.size)

        def ends(own: np.ndarray) -> np.ndarray:
            weights = grove.delivered * (grove.hit & own)
            return _ends(self.generator, nodes.parent[grove.last_node], weights, _SUCCESSFUL_ENDS)

        def by_group(values: np.ndarray) -> np.ndarray:
            return GROUPS * np.bincount(np.arange(paths) % GROUPS, values[:paths], GROUPS)

        forest = _grouped(grove, is_short & (shares > 0), rises[:, None], ends, self.observe)
        return Successes(forest, at_start=by_group(shares * chance), share=by_group(shares))


def in_precision(tree: Tree, dtype: np.dtype) -> Tree:
    """The tree on the host, with its float64 arrays in this type."""

    def cast(x: np.ndarray) -> np.ndarray:
        return x.astype(dtype) if x.dtype == np.float64 else x

    with np.errstate(over="ignore"):
        return jax.tree.map(lambda x: cast(np.asarray(x)), tree)
