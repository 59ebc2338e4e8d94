"""Where the cycles of a mode end, and a sample of the states in which they start.

A rare start, such as a long queue upstream, may carry much of the chance of the event. Plain paths
meet too few of those, or none, and the answer is then wrong by more than its error. If a cycle ends
only at a usual state, such a start lies within a cycle, and the method seeks it out. With one usual
state the cycles are independent (Crane and Iglehart, "Simulating stable stochastic systems III:
regenerative processes and discrete-event simulations").
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import as_matrix
from ..base.types import Tree, real
from ..processes.jumps.thinning import is_periodic
from ..processes.passage import Passage
from .boxes import COMMON_SHARE, Cores, StateBox, usual_states
from .cycles import Ending, InCycle, cycle_starts, in_cycles
from .long_paths import LongPaths, heights_of, joined, repeated, row_count, rows_of
from .modes import Basin
from .settling import FEWEST_PATHS, remembered

_FEWEST = 10
_FEWEST_OF_A_SIMULATOR = 32
_MOST = 1024
"""Cycles on each path, of which the last ones give the entrances. A simulator gets more, since only
its score is known to have settled."""
_BASIN = 0.4
_BEYOND_MARK = 0.25
"""The shares of its steps that the process should spend in the basin, and past the mark."""


class Entrances(NamedTuple):
    ending: Ending
    states: InCycle
    """A pool of starts of cycles, of which the first `size` are distinct."""
    size: int
    memory: str | None = None
    """The part of the state that remembers the start, if any does."""

    @staticmethod
    def at(paths: LongPaths, ending: Ending, states: Tree) -> "Entrances":
        """From states that are independent, or all the same."""
        count = row_count(states)
        lanes = np.arange(paths.pool_size) % (count if count > 1 else paths.lanes) % paths.lanes
        return Entrances(ending, cycle_starts(repeated(states, lanes.size), lanes), lanes.size)


def _nearest(shares: np.ndarray, wanted: float) -> int:
    """By odds, so that a share near 0 or 1, which would make cycles very long, is far."""
    return int(np.argmin(np.abs(np.log(shares / (1 + 1e-9 - shares) * (1 - wanted) / wanted))))


def _levels(heights: np.ndarray, floor: float | None, goal: float) -> tuple[float, float]:
    """The boundary of the basin, and the mark."""
    values, counts = np.unique(heights, return_counts=True)
    at_most = np.cumsum(counts) / heights.size
    if floor is None:
        floor = values[_nearest(at_most[:-1], _BASIN)]
    if not np.any(higher := values > floor):
        # A processor may take the very next float after zero for zero.
        step = max(np.abs(np.spacing(real().type(floor))), np.finfo(real()).tiny)
        return floor, min(floor + step, goal)
    beyond = (1 - at_most + counts / heights.size)[higher]
    return floor, values[higher][_nearest(beyond, _BEYOND_MARK)]


def _are_alike(xs: Tree) -> bool:
    numbers = as_matrix(xs)
    return bool(np.all(numbers == numbers[0]))


def _run_cycles(
    paths: LongPaths, whole: Passage, ending: Ending, others: Cores | None, sample: Tree
) -> Entrances | None:
    """Double the number of cycles until the start is forgotten. None if most paths end first."""
    passage = in_cycles(whole, ending, others)
    drawn = paths.generator().integers(row_count(sample), size=paths.lanes)
    states = cycle_starts(rows_of(sample, drawn), np.arange(paths.lanes))
    done = 0
    last = _FEWEST if whole.blackbox is None else _FEWEST_OF_A_SIMULATOR
    kept = paths.pool_size // paths.lanes
    while True:
        pool: list[InCycle] = []
        stride = max(last // 2 // kept, 1)
        for cycle in range(done, last):
            if cycle in range(last - kept * stride, last, stride):
                pool.append(states)
            segment = paths.run(passage, states)
            is_back = segment.states.is_back & ~segment.hit
            states = cycle_starts(*rows_of((segment.states.inner, states.lane), is_back))
            if cycle == 0:  # From a state near the threshold, many may hit at once.
                settled = states.lane.size
            if states.lane.size < max(settled / 2, FEWEST_PATHS):
                return None
            if whole.blackbox is None and _are_alike(passage.dynamics.observe(states)):
                return Entrances.at(paths, ending, rows_of(states.inner, np.arange(1)))
        memory = remembered(passage, rows_of(pool[0], np.isin(pool[0].lane, states.lane)), states)
        if memory is None or last >= _MOST:
            starts = joined(*pool)
            return Entrances(ending, repeated(starts, paths.pool_size), starts.lane.size, memory)
        done = last
        last = 2 * last


def _is_on_a_line(xs: Tree) -> bool:
    """One real number hides nothing from a score. An integer may be the index of any state."""
    numbers = as_matrix(xs)
    return numbers.shape[1] == 1 and numbers.dtype.kind not in "iu"


def entrances_of(
    paths: LongPaths,
    whole: Passage,
    basin: Basin,
    others: Cores | None,
    floor: float | None,
    joins: bool = True,
) -> Entrances | None:
    """Those of a mode, by the score of `whole`. None if paths leave it within a few cycles.

    Args:
        joins: Whether a cycle ends only at a usual state. If not, any in the basin will do.
    """
    sample = basin.settled.states
    is_free = floor is None and joins and whole.blackbox is None and not basin.settled.memory
    if is_periodic(whole.dynamics) or (is_free and basin.core.is_one_state):
        within = np.flatnonzero(basin.core.holds_rows(whole.dynamics.observe(sample)))
        if basin.core.is_one_state:
            return Entrances.at(paths, Ending.within(basin.core), rows_of(sample, within[:1]))
        return _run_cycles(paths, whole, Ending.within(basin.core), others, rows_of(sample, within))
    heights = heights_of(whole, sample)
    if floor is None and np.ptp(heights) == 0:
        return _run_cycles(paths, whole, Ending.within(basin.core), others, sample)
    anywhere = StateBox.of_all(whole.start.output)
    ending = Ending(*_levels(heights, floor, float(whole.goal)), anywhere)
    found = _run_cycles(paths, whole, ending, others, sample)
    if found is None or found.memory or not joins:  # With a memory it may never come back.
        return found
    starts = whole.dynamics.observe(rows_of(found.states.inner, np.arange(found.size)))
    if _is_on_a_line(starts):
        return found
    ending = ending._replace(usual=usual_states(starts))
    share = ending.usual.holds_rows(starts).mean()
    if share < COMMON_SHARE:
        return found
    # Joined cycles are run anew, since they forget their start sooner than plain ones do.
    return (
        found._replace(ending=ending)
        if share == 1
        else _run_cycles(paths, whole, ending, others, sample)
    )
