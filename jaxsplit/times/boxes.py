"""Sets of states that are cheap to test for: the core of a mode, or where its cycles end."""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.arrays import as_matrix
from ..base.types import Flags, Tree
from .long_paths import rows_of

COMMON_SHARE = 0.2
"""One state serves if it has this share of a sample. Cycles get longer by its inverse."""
_CENTRAL_SHARE = 0.5
"""A box of this share leaves out the tails of each number, and only doubles a cycle's length."""
_CANDIDATES = 1000
"""This many states show which is the commonest."""
MOST_MODES = 8
"""Each takes a run of the method, and each step tests for them all."""


class StateBox(NamedTuple):
    """The least and the greatest value of each number of a state, as the user sees it."""

    low: Tree
    high: Tree

    @staticmethod
    def of_all(example: Tree) -> "StateBox":
        """The box that holds every state with these shapes."""

        def ends(x: jax.ShapeDtypeStruct) -> np.ndarray:
            kind = np.dtype(x.dtype).kind
            limits = jnp.iinfo(x.dtype) if kind in "iu" else None
            both = (limits.min, limits.max) if limits else (kind != "b" and -np.inf, np.inf)
            return np.stack([np.full(x.shape, end, x.dtype) for end in both])

        both = jax.tree.map(ends, example)
        return StateBox(rows_of(both, np.int64(0)), rows_of(both, np.int64(1)))

    def _bounds_hold(self, x: Tree) -> Tree:
        return jax.tree.map(lambda x, low, high: (low <= x) & (x <= high), x, *self)

    def holds(self, x: Tree) -> Array:
        return jnp.stack([jnp.all(leaf) for leaf in jax.tree.leaves(self._bounds_hold(x))]).all()

    def holds_rows(self, xs: Tree) -> np.ndarray:
        """On the host, whether it holds each of some states."""
        return np.asarray(as_matrix(self._bounds_hold(xs)).all(axis=1))

    @property
    def is_one_state(self) -> bool:
        return bool(jax.tree.all(jax.tree.map(np.array_equal, *self)))


class Cores(NamedTuple):
    """Up to `MOST_MODES` boxes in arrays of one shape, so that any number share a program."""

    boxes: StateBox
    used: Flags

    @staticmethod
    def of(boxes: Sequence[StateBox], example: Tree, but: int | None = None) -> "Cores":
        padded = [*boxes, *[StateBox.of_all(example)] * (MOST_MODES - len(boxes))]
        places = np.arange(MOST_MODES)
        stacked = jax.tree.map(lambda *x: np.stack(x), *padded)
        return Cores(stacked, (places < len(boxes)) & (places != but))

    def hold(self, x: Tree) -> Array:
        """Whether each holds the state."""
        return jnp.logical_and(self.used, jax.vmap(StateBox.holds, (0, None))(self.boxes, x))

    def places(self, xs: Tree) -> np.ndarray:
        """On the host, the number of a box that holds each of some states; or -1."""
        found = np.full(len(jax.tree.leaves(xs)[0]), -1)
        for place in np.flatnonzero(self.used):
            found[rows_of(self.boxes, place).holds_rows(xs)] = place
        return found


def _commonest_state(xs: Tree) -> StateBox:
    candidates = as_matrix(xs)[:_CANDIDATES]
    _, first, counts = np.unique(candidates, axis=0, return_index=True, return_counts=True)
    state = rows_of(xs, first[counts.argmax()])
    return StateBox(state, state)


def _central_box(xs: Tree) -> StateBox:
    """The narrowest box between the same quantiles of every number that holds enough states."""
    ranked = jax.tree.map(lambda x: np.sort(x, axis=0), xs)

    def without_outermost(count: int) -> StateBox:
        return StateBox(rows_of(ranked, np.int64(count)), rows_of(ranked, np.int64(-1 - count)))

    def is_too_narrow(count: int) -> bool:
        return bool(without_outermost(count).holds_rows(xs).mean() < _CENTRAL_SHARE)

    half = len(jax.tree.leaves(xs)[0]) // 2
    left_out = bisect.bisect_left(range(half), True, lo=1, key=is_too_narrow) - 1
    box = without_outermost(left_out)
    return box if left_out else _widened(box)


def _widened(box: StateBox) -> StateBox:
    """A new state of very many real numbers would set a record in some, and so lie outside."""

    def beyond(end: np.ndarray, other: np.ndarray) -> np.ndarray:
        is_real = end.dtype.kind == "f" and np.isfinite([end, other]).all()
        return end + (end - other) / 4 if is_real else end

    return StateBox(jax.tree.map(beyond, *box), jax.tree.map(beyond, *box[::-1]))


def usual_states(xs: Tree) -> StateBox:
    """The commonest state of a sample, or else its central ones."""
    commonest = _commonest_state(xs)
    return commonest if commonest.holds_rows(xs).mean() >= COMMON_SHARE else _central_box(xs)
