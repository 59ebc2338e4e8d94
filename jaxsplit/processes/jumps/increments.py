"""The increments of a jump process, from the ways in which people write them."""

import functools
from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base import checks
from ...base.arrays import in_memory, indices, product, take
from ...base.types import Tree

_MOST_ENTRIES = 16
"""A comparison costs a sixteenth of a look-up, since a vector unit makes that many at once."""
_PRODUCTS_A_LOOK_UP = 128
"""In a product of matrices, this many terms cost as much as one look-up and its gradient."""


def _is_flat_sequence(x: Tree) -> bool:
    return isinstance(x, list | tuple) and all(getattr(part, "shape", None) == () for part in x)


def _check_names(names: Iterable[Hashable], x: dict[Hashable, Tree]) -> None:
    if unknown := [name for name in names if name not in x]:
        raise ValueError(f"`jumps` names {unknown[0]!r}, and `start` has only {list(x)}.")


def _row(jump: Any, x: Tree) -> list[Array]:
    """One reaction's increment, for each leaf of `x`."""
    if isinstance(x, dict):
        if not isinstance(jump, dict):
            # JAX sorts a dict's keys, so a plain row would silently go to the wrong species.
            raise TypeError(
                "The state is a dict, so each of `jumps` must name what it changes, such as "
                f"{{{next(iter(x))!r}: 1}}. Got {jump!r}."
            )
        _check_names(jump, x)
        jump = {name: jump.get(name, jax.tree.map(jnp.zeros_like, x[name])) for name in x}
    elif _is_flat_sequence(x) and np.ndim(jump) == 1:
        return [jnp.asarray(part) for part in jump]
    return [jnp.asarray(part) for part in jax.tree.structure(x).flatten_up_to(jump)]  # type: ignore[attr-defined]


def _columns(jumps: Any, x: Tree, reactions: int) -> list[Array]:
    if isinstance(jumps, dict) and isinstance(x, dict):
        _check_names(jumps, x)
        return [
            jnp.asarray(jumps[name])
            if name in jumps
            else jnp.zeros((reactions, *x[name].shape), x[name].dtype)
            for name in sorted(x)
        ]
    if hasattr(jumps, "shape") and hasattr(x, "shape"):
        return [jnp.asarray(jumps)]
    return [jnp.stack(column) for column in zip(*(_row(jump, x) for jump in jumps), strict=True)]


def _pick(rows: Array, index: Array) -> Array:
    if len(rows) > 8:
        return jnp.take(rows, index, axis=0, mode="clip")
    picked = rows[0]  # Selections vectorise on a CPU, and a look-up does not.
    for row in range(1, len(rows)):
        picked = jnp.where(index == row, rows[row], picked)
    return picked


def add_increment(jumps: Tree, reactions: int, index: Array, x: Tree) -> Tree:
    """`x`, after the jump of reaction `index`."""
    leaves, structure = jax.tree.flatten(x)
    wanted = [(reactions, *leaf.shape) for leaf in leaves]
    try:
        columns = _columns(jumps, x, reactions)
    except (TypeError, ValueError) as error:
        if "`jumps`" in str(error):
            raise
        columns = []
    if len(leaves) == 1 and leaves[0].size == 1 and [c.size for c in columns] == [reactions]:
        columns = [columns[0].reshape(wanted[0])]
    if [column.shape for column in columns] != wanted:
        got = [column.shape for column in columns]
        turned = " It seems transposed." if [shape[::-1] for shape in got] == wanted else ""
        raise ValueError(
            f"`rates` gives {reactions} rates, so `jumps` must be {reactions} increments, one a "
            f"row, each shaped like the state: {jax.tree.map(np.shape, x)}. Got "
            f"{got or 'another structure'}.{turned}"
        )
    moved = [a + _pick(b, index) for a, b in zip(leaves, columns, strict=True)]
    return jax.tree.unflatten(structure, moved)


class SparseTable(NamedTuple):
    """A table of increments for one vector, by the few entries of each row that are not zero."""

    places: np.ndarray
    """(entries, reactions). A reaction with fewer entries is filled up with steps of zero."""
    steps: np.ndarray

    @staticmethod
    def of(jumps: Any, state: Any) -> "SparseTable | None":
        """None, if the state is no vector or adding whole rows would be as quick."""
        if len(getattr(state, "shape", ())) != 1 or np.shape(jumps)[1:] != state.shape:
            return None
        table = np.asarray(jumps)
        entries = max(np.count_nonzero(table, axis=1).max(), 1)
        if entries > _MOST_ENTRIES:
            return None
        places = np.argsort(table == 0, axis=1, kind="stable")[:, :entries]
        return SparseTable(places.T.astype(np.int32), np.take_along_axis(table, places, 1).T)

    def add(self, index: Array, x: Array) -> Array:
        """As `add_increment`. Comparisons fill a vector unit, and a row for each lane does not."""
        rows = [list(self.places), list(self.steps.astype(x.dtype))]
        places, steps = in_memory(lambda: take(rows, index))
        increment = jnp.zeros_like(x)
        for place, step in zip(places, steps, strict=True):
            increment = jnp.where(indices(x.size) == place, step, increment)
        return x + increment

    def rises(self, slope: Array) -> Array:
        """What each reaction adds to the linear function that has this slope."""
        if slope.size <= _PRODUCTS_A_LOOK_UP * len(self.places):
            numbers = indices(slope.size)
            table = jnp.sum(self.steps[..., None] * (self.places[..., None] == numbers), axis=0)
            return product(table.astype(slope.dtype), slope)
        terms = (take(slope, at) * by.astype(slope.dtype) for at, by in zip(*self, strict=True))
        return functools.reduce(jnp.add, terms)


SparseTables = SparseTable | dict[Hashable, SparseTable]


def sparse_tables(jumps: Any, state: Tree) -> SparseTables | None:
    """`jumps` in that form, if it is a known table for a vector, or a dict of such."""
    if callable(jumps) or checks.is_traced(jumps):
        return None
    if not (isinstance(jumps, dict) and isinstance(state, dict)):
        return SparseTable.of(jumps, state)
    tables = {name: SparseTable.of(table, state[name]) for name, table in jumps.items()}
    return tables if all(tables.values()) else None  # type: ignore[return-value]


def add_sparse(tables: SparseTables, index: Array, x: Any) -> Tree:
    if isinstance(tables, SparseTable):
        return tables.add(index, x)
    return x | {name: table.add(index, x[name]) for name, table in tables.items()}


def rises(tables: SparseTables, slope: Any) -> Array:
    """What each reaction adds to the linear function whose `slope` is shaped like the state."""
    if isinstance(tables, SparseTable):
        return tables.rises(slope)
    return functools.reduce(jnp.add, (table.rises(slope[name]) for name, table in tables.items()))
