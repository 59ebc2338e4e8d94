"""Choosing parents, and what the choice does to families."""

import jax.numpy as jnp
from jax import Array

from ..base.arrays import count, indices
from ..base.noise import Stream, below
from ..base.types import real
from .selection import positions


def resample(bits: Stream, alive: Array, length: int) -> Array:
    """Parents for `length` children: the survivors in turn, from a random one of them.

    Every survivor expects the same number of children, and gets that number rounded up or down.
    """
    survivors = jnp.maximum(count(alive), 1)
    return positions(alive)[(below(bits, survivors) + indices(length)) % survivors]


def resampling_coalescence(survivors: Array, total: Array | int) -> Array:
    """The coalescence that `resample` adds, when `survivors` come to `total` particles.

    One survivor's extra child is one that another lacks. This is minus the logarithm of
    E[children of a x children of b] / E[children]**2, for two survivors a and b.
    """
    s = jnp.maximum(survivors, 1)
    share = (total % s).astype(real()) / s
    covariance = share * (1 - share) / jnp.maximum(s - 1, 1) * (s.astype(real()) / total) ** 2
    return -jnp.log1p(-jnp.minimum(covariance, 0.5))


def coalescence(ancestor: Array, alive: Array, ancestors: int) -> Array:
    """The chance that two draws from the living share an ancestor: the sum of squared shares."""
    sizes = jnp.zeros(ancestors, jnp.int32).at[ancestor].add(alive.astype(jnp.int32), mode="drop")
    return jnp.sum((sizes.astype(real()) / jnp.maximum(count(alive), 1)) ** 2)


def repeat(children: Array, length: int) -> Array:
    """Each index, as many times as it has children."""
    return jnp.repeat(indices(children.size), children, total_repeat_length=length)
