"""The states at which cycles usually start, and to which their starts can be confined.

A rare start, such as a long queue upstream, may carry much of the chance of the event. Plain paths
meet too few of those, or none, and the answer is then wrong by more than its error. If a cycle ends
only at a usual state, such a start lies within a cycle, and the method seeks it out. With one usual
state the cycles are independent (Crane and Iglehart, "Simulating stable stochastic systems III:
regenerative processes and discrete-event simulations").
"""

import bisect

import jax
import numpy as np

from ..base.arrays import as_matrix
from ..base.types import Tree
from ..processes.passage import Passage
from .cycles import StateBox
from .entrances import Entrances
from .long_paths import rows_of

_COMMON_SHARE = 0.2
"""One state serves if this share of the entrances are to it. Cycles get longer by its inverse."""
_CENTRAL_SHARE = 0.5
"""A box of this share leaves out the tails of each number, and only doubles a cycle's length."""
_CANDIDATES = 1000
"""So many entrances show which state is the commonest."""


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


def usual_states(cycles: Passage, found: Entrances) -> StateBox | None:
    """The commonest start, or else the central ones. None if it would not help to keep to them."""
    starts = cycles.dynamics.observe(rows_of(found.states, np.arange(found.size)))
    # A process that remembers its start may never come back.
    if found.memory or _is_on_a_line(starts):
        return None
    usual = _commonest_state(starts)
    if _share_within(usual, starts) < _COMMON_SHARE:
        usual = _central_box(starts, found.size)
    return usual if _COMMON_SHARE <= _share_within(usual, starts) < 1 else None
