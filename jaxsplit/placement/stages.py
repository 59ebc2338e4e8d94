"""The variance and cost of a branching run, from three figures for each threshold.

Everything is in expected particles a stage, r_k gamma_k(1), which stay near n where r_k and
gamma_k(1) would leave the range of a float.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from ..base import checks
from ..base.types import Real, real


def as_splits(splits: ArrayLike, levels: int) -> Array:
    """Check the splits, and give each of `levels` levels its own."""
    return jnp.asarray(checks.splits(splits, levels), real())


class Stages(NamedTuple):
    """Thresholds 0 (the start) to M + 1 (the event)."""

    log_reach: Array
    """log gamma_k(1)."""
    shape: Array
    """Var(f_k) / E(f_k)**2 under mu_k; 0 at both ends."""
    cost: Array
    """The cost of a particle from each of M + 1 thresholds until it dies or reaches the next."""

    def particles(self, n: Real, splits: Array) -> Array:
        """How many are expected to start from each threshold."""
        n = checks.scalar("n", n, checks.positives)
        growth = jnp.log(splits) + jnp.diff(self.log_reach[:-1])
        return n * jnp.exp(jnp.cumsum(jnp.append(0.0, growth)))

    @property
    def spread(self) -> Array:
        """The relative variance that one particle of each stage brings (equation 25)."""
        return (1 + self.shape[1:]) * jnp.exp(-jnp.diff(self.log_reach)) - (1 + self.shape[:-1])

    def _variances(self, n: Real, splits: Array, rounding: Any) -> Array:
        """What each stage adds, with the drawing of the copies that start it."""
        # A split of 2.3 is 3 with probability 0.3, and otherwise 2.
        part = splits - jnp.floor(splits)
        chance = jnp.where(part > 0, part * (1 - part), 0) / splits * (1 + self.shape[1:-1])
        return (self.spread + rounding * jnp.append(0.0, chance)) / self.particles(n, splits)

    def rel_variance(self, n: Real, splits: Array, rounding: Any) -> Array:
        return jnp.sum(self._variances(n, splits, rounding))

    def variance_shares(self, splits: Array) -> Array:
        variances = self._variances(1.0, splits, True)
        return variances / variances.sum()

    def total_cost(self, n: Real, splits: Array) -> Array:
        return jnp.sum(self.particles(n, splits) * self.cost)
