"""The likelihood ratio of a jump whose rates have been tilted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..abilities import StateFunction, Tangent

LEAST_TILT = 0.05
"""No rate is steered below this share of itself, in case the guide is wrong."""
LOG_LARGEST_TILT = 60
"""A larger factor would take a rate beyond float32."""
_MOST_HASTE = 2
"""If waits are cut shorter than by this factor, their weights have infinite variance."""
_MOST_JUMPS_DUE = 64
"""So many more jumps may be hurried into the time that is left."""


def tilt_for(change: Array) -> Array:
    """The factor on the rate of a reaction that changes the guide by so much."""
    return jnp.exp(jnp.clip(jnp.nan_to_num(change), np.log(LEAST_TILT), LOG_LARGEST_TILT))


def lifetime(guide: StateFunction) -> Array | None:
    """The longest wait for which the tilts of this guide may stay as they are, if there is one."""
    return guide.lasts if isinstance(guide, Tangent) else None


def log_ratio(firing: Array, extra_rate: Array, wait: Array | float) -> Array:
    """The log chance of a step under the true rates, minus that under the tilted ones. The reaction
    that fired adds `firing`, and during the `wait` the total rate was higher by `extra_rate`."""
    return firing + extra_rate * wait


def restraint(total: Array, raised: Array, time_left: Array | None) -> Array:
    """A factor on all the tilted rates, whose sum is `raised` where the true one is `total`.

    The ideal guide hurries a path only to meet a deadline. Where another is too gloomy, it would
    rush a path out of the state with next to no weight, and the ways through it would be lost.
    With no `time_left` the waits cannot matter, and are left as they are."""
    if time_left is None:
        return jnp.where(raised > 0, total / raised, 1)
    most = _MOST_HASTE * total + _MOST_JUMPS_DUE / time_left
    is_rushed = raised > most
    return jnp.where(is_rushed, most, 1) / jnp.where(is_rushed, raised, 1)


class Wait(NamedTuple):
    length: Array
    time_left: Array
    """From its beginning to the next deadline."""


def log_ratio_of(rates: Array, log_tilts: Array, fired: Array, wait: Wait | None) -> Array:
    """The log ratio from every reaction's tilt and a mask of the one that `fired`. With no `wait`
    only the order of the jumps counts, so the tilted rates have the true ones' total."""
    log_tilt = jnp.sum(jnp.where(fired, log_tilts, 0))
    if wait is None:
        return jax.nn.logsumexp(log_tilts + jnp.log(rates / rates.sum())) - log_tilt
    total = rates.sum()
    extra = jnp.sum(rates * jnp.expm1(log_tilts))
    scale = restraint(total, total + extra, wait.time_left)
    firing = -log_tilt - jnp.where(fired.any(), jnp.log(scale), 0)
    return log_ratio(firing, scale * extra + (scale - 1) * total, wait.length)
