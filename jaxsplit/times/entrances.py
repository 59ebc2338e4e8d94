"""Cycle after cycle on independent paths: their lengths, their entrances, and the regeneration set.

A rare start, such as a long queue upstream, may carry much of the chance of the event. Plain paths
meet too few of those, or none, and the answer is then wrong by more than its error. If a cycle ends
only at a usual state, such a start lies within a cycle, and the method seeks it out. With one usual
state the cycles are independent (Crane and Iglehart, "Simulating stable stochastic systems III:
regenerative processes and discrete-event simulations").
"""

import bisect
from typing import NamedTuple

import jax
import numpy as np

from ..base.arrays import as_matrix, size
from ..base.types import Tree
from ..processes.passage import Passage
from .cycles import InCycle, StateBox, cycle_starts
from .long_paths import LongPaths, rows_of
from .settling import FEWEST_PATHS, remembered

_FEWEST = 32
_MOST = 1024
"""Cycles on each path. The first half of them are left for it to forget its start."""
_FORGETS_NOT = (
    "The process does not forget its start: `{}` still drifts, or keeps its value, from cycle to "
    "cycle. Unless the dynamics ignore it, there is no one {}."
)
_COMMON_SHARE = 0.2
"""One state serves if this share of the entrances are to it. Cycles get longer by its inverse."""
_CENTRAL_SHARE = 0.5
"""A box of this share leaves out the tails of each number, and only doubles a cycle's length."""
_CANDIDATES = 1000
"""This many entrances show which state is the commonest."""


class Entrances(NamedTuple):
    """What each path did. Sums are over the later half of its cycles."""

    elapsed: np.ndarray
    """Up to its last cycle, or its hit."""
    survives: np.ndarray
    length: np.ndarray
    cycles: np.ndarray
    hits: int
    states: InCycle
    """Starts of later cycles; the first `size` are distinct."""
    size: int
    memory: str | None
    """The part of the state that remembers the start, if any does."""
    doubt: str | None = None
    """Any other reason for which these starts may not stand for all."""

    def doubts(self, quantity: str) -> list[str]:
        """The warnings that these cycles bring to an estimate of the `quantity`."""
        notes = [_FORGETS_NOT.format(self.memory, quantity)] if self.memory else []
        if self.doubt:
            notes.append(self.doubt)
        return notes


def kept_cycles(paths: LongPaths) -> int:
    """How many starts of each path are kept: up to eight, as far as they fit in 64 MB or so."""
    return int(np.clip(2**24 // (paths.lanes * size(paths.whole.start.output)), 1, 8))


def run_cycles(paths: LongPaths, passage: Passage) -> Entrances | None:
    """Double the number of cycles until the start is forgotten. None if hits are common."""
    lanes = paths.lanes
    states = cycle_starts(paths.starts(), np.arange(lanes))
    elapsed = np.zeros(lanes)
    done = 0
    last = _FEWEST
    kept = kept_cycles(paths)
    while True:
        length = np.zeros(lanes)
        cycles = np.zeros(lanes)
        hits = 0
        pool: list[InCycle] = []
        for cycle in range(done, last):
            segment = paths.run(passage, states)
            paths.require_moving(segment.states.inner, segment.hit)
            elapsed[states.lane] += segment.durations
            if cycle >= last // 2:
                length[states.lane] += segment.durations
                cycles[states.lane] += 1
                hits += int(segment.hit.sum())
                if (cycle - last // 2) % (last // 2 // kept) == 0 and len(pool) < kept:
                    pool.append(states)
            states = cycle_starts(*rows_of((segment.states.inner, states.lane), ~segment.hit))
            if cycle == 0:  # From a start near the threshold, many may hit before they settle.
                settled = states.lane.size
            if states.lane.size < max(settled / 2, FEWEST_PATHS):
                return None
        memory = remembered(passage, rows_of(pool[0], np.isin(pool[0].lane, states.lane)), states)
        if memory is None or last == _MOST:
            break
        done = last
        last = 2 * last
    starts = jax.tree.map(lambda *x: np.concatenate(x), *pool)
    padded = rows_of(starts, np.arange(kept * lanes) % starts.lane.size)
    survives = np.isin(np.arange(lanes), states.lane)
    return Entrances(
        elapsed=elapsed,
        survives=survives,
        length=length,
        cycles=cycles,
        hits=hits,
        states=padded,
        size=starts.lane.size,
        memory=memory,
    )


def _is_on_a_line(states: Tree) -> bool:
    """One real number hides nothing from a score. An integer may be the index of any state."""
    numbers = as_matrix(states)
    return numbers.shape[1] == 1 and numbers.dtype.kind not in "iu"


def _share_within(box: StateBox, states: Tree) -> float:
    return float(as_matrix(box.bounds_hold(states)).all(axis=1).mean())


def _commonest_state(starts: Tree) -> StateBox:
    candidates = as_matrix(starts)[:_CANDIDATES]
    _, first, counts = np.unique(candidates, axis=0, return_index=True, return_counts=True)
    state = rows_of(starts, first[counts.argmax()])
    return StateBox(state, state)


def _central_box(starts: Tree, size: int) -> StateBox:
    """The narrowest box between the same quantiles of every number that holds enough starts."""
    ranked = jax.tree.map(lambda x: np.sort(x, axis=0), starts)

    def without_outermost(count: int) -> StateBox:
        return StateBox(rows_of(ranked, np.int64(count)), rows_of(ranked, np.int64(-1 - count)))

    def is_too_narrow(count: int) -> bool:
        return _share_within(without_outermost(count), starts) < _CENTRAL_SHARE

    too_many = bisect.bisect_left(range(size // 2), True, lo=1, key=is_too_narrow)
    return without_outermost(too_many - 1)


def regeneration_set(cycles: Passage, found: Entrances) -> StateBox | None:
    """The commonest start, or else the central ones. None if it would not help to keep to them."""
    starts = cycles.dynamics.observe(rows_of(found.states, np.arange(found.size)))
    # A process that remembers its start may never come back.
    if found.memory or _is_on_a_line(starts):
        return None
    usual = _commonest_state(starts)
    if _share_within(usual, starts) < _COMMON_SHARE:
        usual = _central_box(starts, found.size)
    return usual if _COMMON_SHARE <= _share_within(usual, starts) < 1 else None
