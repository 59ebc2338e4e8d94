"""From a grove to a forest: the mass of each node, and the nodes in groups."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..base.types import Tree
from .chances import Chances
from .forests import GROUPS, Forest
from .growing import Grove, rows, systematic

_PLAIN_ENDS = 1024
"""So many ends of each group's plain paths place the bins of the curves."""
_SUCCESSFUL_ENDS = 16
"""So many of each group's successful paths can be drawn in a figure."""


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
