"""When paths have forgotten their start, and where the score then spends its time."""

from typing import NamedTuple

import jax
import numpy as np

from ..base.types import Tree, real
from ..processes.passage import Passage
from .cycles import StateBox
from .long_paths import LongPaths, NoMeanTime, rows_of

_WATCHED = 64
"""How many numbers of each array in a large state are watched."""
_DEVIATIONS = 4.5
"""Chance alone goes so far once in 150,000 times, which allows for many watched numbers."""
_LEAST_CORRELATION = 0.15
"""A weaker memory does no harm, however sure it is."""
_PATHS = 256
FEWEST_PATHS = 12
"""Left short of the threshold, from which to learn about cycles."""
_BASIN = 0.4
_BEYOND_MARK = 0.25
"""The shares of its steps that the process should spend in the basin, and past the mark."""
_FLAT_SCORE = (
    "The score does not vary where the process spends its time, so it marks no cycles. Give a "
    "score that says how near the threshold is, and not only whether it is reached; or a `floor`."
)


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


class Settled(NamedTuple):
    boundary: float
    mark: float
    usual: StateBox | None = None
    """The states at which a cycle may end, if not all in the basin."""


def _distance(a: np.ndarray, b: np.ndarray) -> float:
    """Kolmogorov's distance between two samples."""
    from scipy import stats  # Here, since it takes a while.

    return float(stats.ks_2samp(a, b, method="asymp").statistic)


def _nearest(shares: np.ndarray, wanted: float) -> int:
    """By odds, so that a share near 0 or 1, which would make cycles very long, is far."""
    return int(np.argmin(np.abs(np.log(shares / (1 + 1e-9 - shares) * (1 - wanted) / wanted))))


def _levels(heights: np.ndarray, floor: float | None, goal: float) -> Settled:
    values, counts = np.unique(heights, return_counts=True)
    at_most = np.cumsum(counts) / heights.size
    if floor is None:
        floor = values[_nearest(at_most[:-1], _BASIN)]
    if not np.any(higher := values > floor):
        # A processor may take the very next float after zero for zero.
        step = max(np.abs(np.spacing(real().type(floor))), np.finfo(real()).tiny)
        return Settled(floor, min(floor + step, goal))
    beyond = (1 - at_most + counts / heights.size)[higher]
    return Settled(floor, values[higher][_nearest(beyond, _BEYOND_MARK)])


def settle(paths: LongPaths, floor: float | None) -> Settled | None:
    """Run paths for ever longer, until the law of the score stops changing and its values are
    forgotten. None if nearly all reach the threshold first."""
    total = min(_PATHS, paths.lanes)
    goal = float(paths.whole.goal)
    states: Tree = rows_of(paths.starts(), np.arange(total))
    before = None
    length = 16
    earlier = states
    while True:
        length = min(length, paths.whole.max_steps)
        # Paths stop at different steps, since a queue's length has the parity of its step.
        count = total if before is None else len(before)
        early = np.random.default_rng(length).integers(max(length // 4, 1), size=count)
        segment = paths.run_for(states, length - early)
        if before is None:
            paths.require_homogeneous(segment.states)
        states, heights = rows_of((segment.states, segment.heights), ~segment.hit)
        if heights.size < FEWEST_PATHS:
            return None
        varies = floor is not None or np.ptp(heights) > 0
        if before is not None and varies:
            before = before[~segment.hit]
            noise = heights.size**-0.5
            if _distance(before, heights) < 2 * noise and rank_correlation(before, heights) < max(
                0.2, 2 * noise
            ):
                both = np.concatenate([before, heights])
                return _levels(both, floor, goal)
        # If the score marks no cycles, only plain paths could serve, and none has hit in as many
        # steps as one may take. Nor will they do better later, once they have forgotten the start.
        hopeless = not varies and heights.size == total and paths.cost >= paths.whole.max_steps
        if hopeless and remembered(paths.whole, earlier, states) is None:
            raise NoMeanTime(_FLAT_SCORE)
        earlier = states
        if length == paths.whole.max_steps:
            raise NoMeanTime(
                "The process does not return, or does not forget its start: after "
                f"`max_steps={length}` steps its score had not settled to a steady spread. If it "
                "is only slow, raise `max_steps`."
                if varies
                else _FLAT_SCORE
            )
        before = heights
        length = 2 * length
