"""Whether some paths still remember where they were."""

import jax
import numpy as np

from ..base.types import Tree
from ..processes.passage import Passage

_WATCHED = 64
"""How many numbers of each array in a large state are watched."""
_DEVIATIONS = 4.5
"""Chance alone goes so far once in 150,000 times, which allows for many watched numbers."""
_LEAST_CORRELATION = 0.15
"""A weaker memory does no harm, however sure it is."""


def rank_correlation(a: np.ndarray, b: np.ndarray) -> float:
    """Spearman's, or zero if either sample is constant."""
    from scipy import stats  # Here, since it takes a while.

    return float(stats.spearmanr(a, b).statistic) if np.ptp(a) > 0 and np.ptp(b) > 0 else 0.0


def _watched(passage: Passage, states: Tree) -> dict[str, np.ndarray]:
    columns = {}
    for path, leaf in jax.tree.leaves_with_path(passage.dynamics.observe(states)):
        flat = np.real(leaf).reshape(len(leaf), -1).astype(float)
        width = flat.shape[1]
        for index in np.unique(np.linspace(0, width - 1, min(width, _WATCHED)).astype(int)):
            place = f"[{index}]" if leaf.ndim > 1 else ""
            columns[f"x{jax.tree_util.keystr(path)}{place}"] = np.nan_to_num(flat[:, index])
    return columns


def remembered(passage: Passage, earlier: Tree, later: Tree) -> str | None:
    """The name of a number of the state that, on the same paths, has drifted or kept its rank."""
    old = _watched(passage, earlier)
    for name, new in _watched(passage, later).items():
        signs = np.sign(new - old[name])
        drift = abs(signs.sum()) / max(np.abs(signs).sum(), 1) ** 0.5
        by_chance = _DEVIATIONS * new.size**-0.5
        kept_rank = rank_correlation(old[name], new) > max(_LEAST_CORRELATION, by_chance)
        if drift > _DEVIATIONS or kept_rank:
            return name
    return None
