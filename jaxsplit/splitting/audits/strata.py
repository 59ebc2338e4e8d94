"""Resampling scouts of unlike rarity apart, so that the rarest and strongest crowd out no others,
and are not themselves lost among the heavier ones."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ...base.arrays import indices
from ...base.noise import Stream, uniform
from ...base.types import Floats
from ...parallel.selection import count_below

STAGES = 16
"""Scouts climb this many levels."""
_STRATA = 12
_STRATUM = 2.5
"""They are divided among this many strata, each so wide in log probability."""
_SPENT = 0.01
"""A stratum is given up once its whole weight has fallen to this share of p."""


def resampled(
    stream: Stream, log_weight: Array, rarity: Array, log_p: Floats
) -> tuple[Array, Array]:
    """The rows and the log weights of as many scouts again, divided evenly among the strata of
    their `rarity`, and within each by weight."""
    total = rarity.size
    own = jnp.clip(jnp.ceil(rarity / _STRATUM), 0, _STRATA - 1).astype(jnp.int32)
    by_stratum = jnp.where(own == indices(_STRATA)[:, None], log_weight, -jnp.inf)
    log_totals = jax.nn.logsumexp(by_stratum, axis=1)[own]
    alive = (log_weight > -jnp.inf) & (log_totals > log_p + math.log(_SPENT))
    reach = jnp.cumsum(jnp.where(alive, jnp.exp(log_weight - log_totals), 0))
    places = (indices(total) + uniform(stream)) / total * reach[-1]
    rows = jnp.minimum(count_below(reach, places), total - 1)
    return rows, jnp.where(alive, log_totals + jnp.log(reach[-1] / total), -jnp.inf)[rows]
