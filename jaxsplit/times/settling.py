"""Where the score spends its time, which is where a cycle's boundary should lie."""

from typing import NamedTuple

import numpy as np

from ..base.types import Tree, real
from .cycles import StateBox
from .long_paths import LongPaths, NoMeanTime, rows_of
from .memory import rank_correlation, remembered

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
        leg = paths.run_for(states, length - early)
        if before is None:
            paths.require_homogeneous(leg.states)
        states, heights = rows_of((leg.states, leg.heights), ~leg.hit)
        if heights.size < FEWEST_PATHS:
            return None
        varies = floor is not None or np.ptp(heights) > 0
        if before is not None and varies:
            before = before[~leg.hit]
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
