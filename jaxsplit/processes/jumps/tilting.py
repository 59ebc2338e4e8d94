"""The likelihood ratio of a jump whose rates have been tilted."""

import jax
import jax.numpy as jnp
from jax import Array

from ..abilities import StateFunction, Tangent

LEAST_TILT = 0.05
"""No rate is steered below this share of itself, in case the guide is wrong."""
LOG_LARGEST_TILT = 60
"""A larger factor would take a rate beyond float32."""


def lifetime(guide: StateFunction) -> Array | None:
    """The longest wait for which the tilts of this guide may stay as they are, if there is one."""
    return guide.lasts if isinstance(guide, Tangent) else None


def log_ratio(firing: Array, extra_rate: Array, wait: Array | float) -> Array:
    """The log chance of a step under the true rates, minus that under the tilted ones. The reaction
    that fired adds `firing`, and during the `wait` the total rate was higher by `extra_rate`."""
    return firing + extra_rate * wait


def log_ratio_of(rates: Array, log_tilts: Array, fired: Array, wait: Array | None) -> Array:
    """The same, from every reaction's tilt and a mask of the one that `fired`. With no `wait`
    only the order of the jumps counts, so the tilted rates have the true ones' total."""
    log_tilt = jnp.sum(jnp.where(fired, log_tilts, 0))
    if wait is not None:
        return log_ratio(-log_tilt, jnp.sum(rates * jnp.expm1(log_tilts)), wait)
    return jax.nn.logsumexp(log_tilts + jnp.log(rates / rates.sum())) - log_tilt
