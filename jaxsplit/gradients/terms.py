"""What the estimators of a gradient share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.derivatives import GROUPS
from ..core.types import real


class Gradient(NamedTuple):
    """The gradient of log p, over the flattened parameters."""

    value: Array
    influence: Array
    """Independent contributions to its error, one a row."""
    exists: Array


def ratio(sums: Array, ancestor: Array, hit: Array) -> tuple[Array, Array]:
    """The sum of each group's terms over the number of hits, and each group's influence on it."""
    hits = jax.ops.segment_sum(hit.astype(real()), ancestor % GROUPS, GROUPS)
    value = sums.sum(0) / hits.sum()
    return value, (sums - hits[:, None] * value) / hits.sum()


def group_sums(terms: Array, ancestor: Array, used: Array) -> Any:
    return jax.ops.segment_sum(jnp.where(used[:, None], terms, 0), ancestor % GROUPS, GROUPS)
