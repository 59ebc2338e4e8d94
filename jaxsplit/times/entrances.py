"""Cycle after cycle on independent paths: their lengths, and the law in which they start."""

from typing import NamedTuple

import jax
import numpy as np

from ..base.arrays import size
from ..processes.passage import Passage
from .cycles import InCycle, cycle_starts
from .long_paths import LongPaths, rows_of
from .memory import remembered
from .settling import FEWEST_PATHS

_FEWEST = 32
_MOST = 1024
"""Cycles on each path. The first half of them are left for it to forget its start."""
_FORGETS_NOT = (
    "The process does not forget its start: `{}` still drifts, or keeps its value, from cycle to "
    "cycle. Unless the dynamics ignore it, there is no one {}."
)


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
            leg = paths.run(passage, states)
            paths.require_moving(leg.states.inner, leg.hit)
            elapsed[states.lane] += leg.durations
            if cycle >= last // 2:
                length[states.lane] += leg.durations
                cycles[states.lane] += 1
                hits += int(leg.hit.sum())
                if (cycle - last // 2) % (last // 2 // kept) == 0 and len(pool) < kept:
                    pool.append(states)
            states = cycle_starts(*rows_of((leg.states.inner, states.lane), ~leg.hit))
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
