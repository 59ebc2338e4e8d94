"""What the estimators of a gradient share."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..base.derivatives import GROUPS
from ..base.types import real
from ..parallel.scattering import sum_by


class Gradient(NamedTuple):
    """The gradient of log p, over the flattened parameters."""

    value: Array
    influence: Array
    """Independent contributions to its error, one a row."""
    exists: Array


def ratio(sums: Array, ancestor: Array, hit: Array) -> tuple[Array, Array]:
    """The sum of each group's terms over the number of hits, and each group's influence on it."""
    hits = sum_by(ancestor % GROUPS, hit.astype(real()), GROUPS)
    value = sums.sum(0) / hits.sum()
    return value, (sums - hits[:, None] * value) / hits.sum()


def group_sums(terms: Array, ancestor: Array, used: Array) -> Array:
    return sum_by(ancestor % GROUPS, jnp.where(used[:, None], terms, 0), GROUPS)
