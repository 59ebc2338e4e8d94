"""What the estimators of a gradient share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ..core.types import Tree, real
from ..engine.arrays import count

GROUPS = 128
"""Families are dealt into this many independent groups, whose scatter gives the standard error."""


class Gradient(NamedTuple):
    """The gradient of log p, over the flattened parameters."""

    value: Array
    influence: Array
    """Independent contributions to its error, one a row."""
    exists: Array


def parameters(
    tree: Tree, flags: list[bool] | tuple[bool, ...]
) -> tuple[Array, Callable[..., Tree]]:
    """The flagged leaves as one vector, and the function that puts such a vector back."""
    leaves, structure = jax.tree.flatten(tree)
    chosen = [jnp.asarray(leaf, real()) for leaf, flag in zip(leaves, flags, strict=True) if flag]
    vector, unravel = ravel_pytree(chosen)

    def rebuild(vector: Array) -> Tree:
        new = iter(unravel(vector))
        return jax.tree.unflatten(
            structure,
            [
                next(new).astype(jnp.result_type(leaf)) if flag else leaf
                for leaf, flag in zip(leaves, flags, strict=True)
            ],
        )

    return vector.astype(real()), rebuild


def ratio(sums: Array, ancestor: Array, hit: Array) -> tuple[Array, Array]:
    """The sum of each group's terms over the number of hits, and each group's influence on it."""
    hits = jax.ops.segment_sum(hit.astype(real()), ancestor % GROUPS, GROUPS)
    value = sums.sum(0) / count(hit)
    return value, (sums - hits[:, None] * value) / count(hit)


def group_sums(terms: Array, ancestor: Array, used: Array) -> Any:
    return jax.ops.segment_sum(jnp.where(used[:, None], terms, 0), ancestor % GROUPS, GROUPS)
