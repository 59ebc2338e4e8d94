"""Cycles that all start at one state, where the process often comes back to one.

A rare start, such as a long queue upstream, may carry much of the chance of the event. Plain cycles
hold too few of those, and the error is then skewed. If a cycle ends only at the usual state, such a
start lies within a cycle, and the method seeks it out (Crane and Iglehart, "Simulating stable
stochastic systems III: regenerative processes and discrete-event simulations").
"""

import jax
import numpy as np

from ..core.records import evolve
from ..particles.passage import Passage
from .cycles import Cycles, RegenerativeCycles
from .entrances import Entrances
from .long_paths import rows_of

_LEAST_SHARE = 0.2
"""A state serves if this share of the entrances are to it. Cycles get longer by its inverse."""
_CANDIDATES = 1000
"""So many entrances show which state is the commonest."""


def _only_from(found: Entrances, at_home: np.ndarray) -> Entrances:
    """The same paths, with each cycle that starts elsewhere joined to the one before."""
    lanes = found.cycles.size
    lane = found.states.lane[: found.size]
    kept = np.bincount(lane, minlength=lanes)
    share_at_home = np.bincount(lane, at_home, lanes) / np.maximum(kept, 1)
    rows = np.flatnonzero(at_home)
    return found._replace(
        cycles=found.cycles * share_at_home,
        states=rows_of(found.states, np.resize(rows, found.states.lane.size)),
        size=rows.size,
    )


def regenerative(cycles: Passage, found: Entrances) -> tuple[Passage, Entrances]:
    """These cycles and their entrances, narrowed to the commonest state if that helps."""
    dynamics = cycles.dynamics
    assert isinstance(dynamics, Cycles)
    observed = dynamics.observe(rows_of(found.states, np.arange(found.size)))
    numbers = np.hstack([np.reshape(x, (found.size, -1)) for x in jax.tree.leaves(observed)])
    # A process that remembers its start may never come home. One number hides nothing from a score.
    if found.memory or numbers.shape[1] == 1:
        return cycles, found
    _, first, counts = np.unique(
        numbers[:_CANDIDATES], axis=0, return_index=True, return_counts=True
    )
    commonest = first[counts.argmax()]
    at_home = np.all(numbers == numbers[commonest], axis=1)
    if not _LEAST_SHARE <= at_home.mean() < 1:
        return cycles, found
    narrowed = RegenerativeCycles(
        dynamics.axis,
        dynamics.inner,
        dynamics.whole,
        dynamics.boundary,
        dynamics.mark,
        home=rows_of(observed, commonest),
    )
    return evolve(cycles, dynamics=narrowed), _only_from(found, at_home)
