"""When paths have forgotten their start, and where they then spend their time."""

from typing import NamedTuple

import jax
import numpy as np

from ..base.formatting import describe
from ..base.records import evolve
from ..base.types import Tree
from ..processes.jumps.thinning import is_periodic
from ..processes.passage import Passage
from .boxes import StateBox
from .cycles import Ending, cycle_starts, in_cycles
from .long_paths import (
    LARGEST_SAMPLE,
    LongPaths,
    NoReturn,
    Segment,
    joined,
    repeated,
    row_count,
    rows_of,
)

_WATCHED = 64
"""How many numbers of each array in a large state are watched."""
_DEVIATIONS = 4.5
"""Chance alone goes so far once in 150,000 times, which allows for many watched numbers."""
_LEAST_CORRELATION = 0.15
"""A weaker memory does no harm, however sure it is."""
_PATHS = LARGEST_SAMPLE // 2
FEWEST_PATHS = 12
"""Left short of the threshold, from which to learn about cycles."""
_FIRST_LENGTH = 16
_STRAYS = 0.1
"""This share of the paths may have gone off to other modes, and stayed there."""
_SPLIT = 256
"""Paths that have not settled after this many steps may have split among several modes."""
_SLOWEST = 512
"""A number of the state that takes this many times as long as the score to settle never does."""


class Settled(NamedTuple):
    states: Tree
    heights: np.ndarray
    """A sample of the law that the steps of the paths have come to."""
    steps: int
    step_time: float
    """How many steps they take to forget a state, and the mean length of one."""
    memory: str | None = None
    """A number of the state that does not forget, if there is one."""


def _rank_correlations(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Spearman's for each column, or zero if either sample is constant."""
    from scipy.stats import rankdata  # Here, since it takes a while.

    x, y = rankdata([a, b], axis=1) - (len(a) + 1) / 2
    return np.asarray((x * y).sum(0) / np.maximum(np.sqrt((x * x).sum(0) * (y * y).sum(0)), 1e-9))


def _watched(passage: Passage, states: Tree) -> dict[str, np.ndarray]:
    columns = {}
    for path, leaf in jax.tree.leaves_with_path(passage.dynamics.observe(states)):
        flat = np.real(leaf).reshape(len(leaf), -1).astype(float)
        width = flat.shape[1]
        for index in np.unique(np.linspace(0, width - 1, min(width, _WATCHED)).astype(int)):
            place = f"[{index}]" if leaf.ndim > 1 else ""
            columns[f"x{jax.tree_util.keystr(path)}{place}"] = np.nan_to_num(flat[:, index])
    return columns


def remembered(passage: Passage, earlier: Tree, later: Tree, strays: float = 0) -> str | None:
    """The name of a number of the state that, on the same paths, has drifted or kept its rank. One
    that has the same value on all but a share of `strays` does not count."""
    watched = [_watched(passage, states) for states in (earlier, later)]
    old, new = (np.column_stack(list(columns.values())) for columns in watched)
    signs = np.sign(new - old)
    drift = np.abs(signs.sum(0)) / np.maximum(np.abs(signs).sum(0), 1) ** 0.5
    by_chance = _DEVIATIONS * len(new) ** -0.5
    kept_rank = _rank_correlations(old, new) > max(_LEAST_CORRELATION, by_chance)
    varies = np.mean(new != np.median(old, axis=0), axis=0) > strays
    found = np.flatnonzero(varies & ((drift > _DEVIATIONS) | kept_rank))
    return list(watched[0])[found[0]] if found.size else None


def _has_settled(before: np.ndarray, heights: np.ndarray) -> bool:
    """Whether the score has kept its law, by Kolmogorov's distance, and forgotten its values."""
    both = np.concatenate([before, heights])
    laws = [np.searchsorted(np.sort(x), both, "right") / x.size for x in (before, heights)]
    noise = heights.size**-0.5
    has_forgotten = _rank_correlations(before, heights) < max(0.2, 2 * noise)
    return bool(np.abs(laws[0] - laws[1]).max() < 2 * noise and has_forgotten)


def for_steps(passage: Passage, steps: int) -> Passage:
    """The passage whose paths end at this step."""
    return evolve(passage, last_step=np.int32(steps))


def _run_for(paths: LongPaths, states: Tree, length: int) -> Segment:
    """Paths stop at different steps, since a queue's length has the parity of its step. With a
    periodic schedule they go on to the end of a period."""
    whole = paths.whole
    early = np.random.default_rng(length).integers(max(length // 4, 1), size=row_count(states))
    segment = paths.run(for_steps(whole, length - early.min()), states, early - early.min())
    if not is_periodic(whole.dynamics):
        return segment
    periods = in_cycles(whole, Ending.within(StateBox.of_all(whole.start.output)))
    rest = paths.run(periods, cycle_starts(segment.states, early))
    return rest._replace(states=rest.states.inner, durations=segment.durations + rest.durations)


def settle(paths: LongPaths, states: Tree, in_one_mode: bool) -> Settled | int:
    """Run paths from `states` for ever longer, until the law of the score stops changing and its
    values are forgotten. If nearly all end first, return the number of steps that took.

    Args:
        in_one_mode: Wait for the whole state too, but not for paths to mix between modes.
    """
    whole = paths.whole
    total = min(_PATHS, paths.lanes)
    earlier = repeated(states, total)
    before = None
    length = _FIRST_LENGTH
    first_cost = paths.cost
    score_settled_at = np.inf
    while True:
        length = min(length, whole.max_steps)
        cost = paths.cost
        segment = _run_for(paths, earlier, length)
        steps = max(paths.cost - cost, 1)
        goes_on = ~(segment.hit | whole.dynamics.has_halted(segment.states))
        states, heights, earlier = rows_of((segment.states, segment.heights, earlier), goes_on)
        if heights.size < FEWEST_PATHS:
            return length
        is_flat = np.ptp(heights) == 0 and not is_periodic(whole.dynamics)
        if before is not None:
            before = before[goes_on]
            # A flat score gives only plain paths a chance, so they get as many steps as one may.
            has_waited = heights.size == total and paths.cost - first_cost >= whole.max_steps
            if _has_settled(before, heights) and (has_waited or not is_flat):
                score_settled_at = min(score_settled_at, length)
                memory = remembered(whole, earlier, states, _STRAYS) if in_one_mode else None
                if memory is None or length >= min(_SLOWEST * score_settled_at, whole.max_steps):
                    sample = joined((earlier, before), (states, heights))
                    step_time = segment.durations.sum() / steps
                    return Settled(*sample, max(length, steps // total), step_time, memory)
        if length == whole.max_steps:
            raise NoReturn(
                "The process does not return, or does not forget its start: after "
                f"`max_steps={length}` steps its score had not settled to a steady spread, and a "
                f"path was at {describe(whole.dynamics.observe(rows_of(states, np.int64(0))))}. If "
                "it is only slow, raise `max_steps`."
            )
        if in_one_mode and before is not None and length >= _SPLIT and not is_flat:
            earlier, before = repeated(rows_of(states, np.arange(1)), total), None
        else:
            earlier, before = states, heights
        length = length if before is None else 2 * length
