"""The mean of independent weights, and whether their variance can be trusted."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..base.arrays import count, indices
from ..base.types import real

FEWEST_EFFECTIVE = 25
"""Fewer effective draws than this are too few for any interval."""
_NO_VARIANCE = 0.5
"""Past this Pareto index, weights have no variance."""
_FEW_IN_VARIANCE = 12
"""A variance that rests on fewer effective draws than this is itself uncertain by a third."""
_AMPLE = 1000
"""With this many effective draws, even a variance that is several times too low does little
harm."""


class WeightedMean(NamedTuple):
    log_mean: Array
    variance: Array
    """Relative, of the mean."""
    effective: Array
    """The effective sample size."""
    heavy_tails: Array
    variance_noise: Array
    """The relative variance of `variance` itself, from the weights' fourth moment."""


def weighted_mean_of(weights: Array) -> WeightedMean:
    """Summarise weights that are not negative, of which most may be zero.

    The tail is too heavy if its Pareto index is past 1/2, where the variance ceases to exist
    (Vehtari et al., "Pareto smoothed importance sampling"), and a few draws make up that variance.
    The index is Hill's.
    """
    n = weights.size
    top = jnp.maximum(weights.max(), jnp.finfo(real()).tiny)
    weights = weights / top
    total, squares, fourths = (jnp.sum(weights**power) for power in (1, 2, 4))
    effective = jnp.where(total > 0, total**2 / squares, 1)
    scatter = jnp.sum((weights - total / n) ** 2) * n / max(n - 1, 1)
    # A run in which every weight is the same may still have missed one draw in n.
    variance = jnp.where(total > 0, scatter / total**2 + 1 / n**2, 0)

    most = min(n, int(3 * math.sqrt(n)) + 2)
    largest = lax.top_k(weights, most)[0]
    used = jnp.clip(jnp.minimum(count(weights > 0) // 5, effective.astype(jnp.int32)), 1, most - 1)
    index = jnp.sum(jnp.where(indices(most) < used, jnp.log(largest / largest[used]), 0)) / used
    heavy = (effective < min(FEWEST_EFFECTIVE, n / 2)) | (
        (index > _NO_VARIANCE) & (squares**2 / fourths < _FEW_IN_VARIANCE) & (effective < _AMPLE)
    )
    deviations = (weights - total / n) ** 2
    return WeightedMean(
        log_mean=jnp.log(total / n) + jnp.log(top),
        variance=variance,
        effective=effective,
        heavy_tails=heavy,
        variance_noise=jnp.where(scatter > 0, jnp.sum((deviations / deviations.sum()) ** 2), 0),
    )
