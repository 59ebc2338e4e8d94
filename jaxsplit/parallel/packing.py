"""A table's one-word columns side by side, so that one gather or scatter moves them all.

On a CPU each of those is a scalar loop, whose cost hardly depends on the width of a row.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..base.types import T, Tree


class Packed(NamedTuple):
    words: Array
    rest: list[Array | None]


def _word(column: Array) -> Array | None:
    if column.ndim > 1 or column.dtype not in (bool, jnp.int32, jnp.uint32, jnp.float32):
        return None
    if column.dtype == bool:
        return column.astype(jnp.int32)
    return lax.bitcast_convert_type(column, jnp.int32)


def pack(table: Tree) -> Packed:
    """`table` is a pytree of arrays with equal numbers of rows, and at least one such column."""
    leaves = jax.tree.leaves(table)
    words = list(map(_word, leaves))
    rest = [x if word is None else None for x, word in zip(leaves, words, strict=True)]
    return Packed(jnp.stack([word for word in words if word is not None], 1), rest)


def unpack(packed: Packed, like: T) -> T:
    """The table again, with the structure and dtypes of `like`."""
    columns = (packed.words[:, i] for i in range(packed.words.shape[1]))

    def restore(x: Array, kept: Array | None) -> Array:
        if kept is not None:
            return kept
        column = next(columns)
        return column > 0 if x.dtype == bool else lax.bitcast_convert_type(column, x.dtype)

    structure: Any
    leaves, structure = jax.tree.flatten(like)
    return jax.tree.unflatten(structure, list(map(restore, leaves, packed.rest)))


class Stacked(NamedTuple):
    columns: dict[str, Array]
    """For each dtype, the columns of single numbers one above the other."""
    rest: list[Array]


def stack_columns(table: Tree) -> Stacked:
    """As `pack`, for a table whose rows are all written at once: each column stays a vector."""
    leaves = jax.tree.leaves(table)
    columns: dict[str, list[Array]] = {}
    for leaf in (x for x in leaves if x.ndim == 1):
        columns.setdefault(leaf.dtype.name, []).append(leaf)
    return Stacked({k: jnp.stack(x) for k, x in columns.items()}, [x for x in leaves if x.ndim > 1])


def unstack_columns(stacked: Stacked, like: T) -> T:
    """The table again, with the structure of `like`."""
    columns = {name: iter(x) for name, x in stacked.columns.items()}
    rest = iter(stacked.rest)
    return jax.tree.map(lambda x: next(columns[x.dtype.name] if x.ndim == 1 else rest), like)
