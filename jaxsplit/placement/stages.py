"""The variance and cost of a branching run, and whether a threshold earns its share of that.

Everything is in expected particles a stage, r_k gamma_k(1), which stay near n where r_k and
gamma_k(1) would leave the range of a float.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from ..base import checks
from ..base.types import Floats, Real, real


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


class Advice(NamedTuple):
    """For each intermediate threshold, the effect of deleting it alone, at equal cost.

    Args:
        keep: Whether each threshold earns its cost.
        variance_ratio: The variance without it, over the variance with it.

    Examples:
        >>> import jaxsplit as js
        >>> js.placement.Operators([[0.01], [0.01]]).advise(100.0).keep.tolist()
        [True]
    """

    keep: Floats
    variance_ratio: Floats
    """The variance without it, over the variance with it."""


def advise(stages: Stages, splits: Array, merged_cost: Array) -> Advice:
    """Compare the variances of Proposition 5.1, with the particles shared out by equation 14.

    `merged_cost[k]` is that of a particle from threshold k to k + 2. The paper's list of cases is
    not used, because it contradicts itself on the sign of its polynomial.
    """
    particles = stages.particles(1.0, splits)
    spread = stages.spread
    terms = spread / particles
    costs = stages.cost * particles
    merged = spread[:-1] + spread[1:] * jnp.exp(-jnp.diff(stages.log_reach[:-1]))
    without = merged * merged_cost / (costs[:-1] + costs[1:])
    ratio = 1 + (without - terms[:-1] - terms[1:]) / terms.sum()
    return Advice(ratio > 1, ratio)


class NewThreshold(NamedTuple):
    useful: Floats
    reach: Floats
    """The chance of reaching it from the threshold below; NaN if it is not useful."""
    split: Floats


def new_threshold(beta: Real) -> NewThreshold:
    """The best new threshold in a stage that is passed with probability `beta` (Proposition 5.2).

    It assumes ideal shapes and unit cost. One is useful only if `beta` is below 1/9.

    Args:
        beta: The probability of passing the stage.

    Returns:
        Whether one is `useful`, and if so its chance `reach` and its `split`.

    Examples:
        >>> import jaxsplit as js
        >>> best = js.placement.new_threshold(0.0)
        >>> float(best.reach), round(float(best.split), 3)
        (0.5, 4.828)
    """
    beta = jnp.asarray(checks.probabilities("beta", beta))
    useful = beta < 1 / 9
    b = jnp.minimum(beta, 1 / 9)
    split = 2 * (1 - 5 * b) / (1 - 9 * b**2) * (1 + jnp.sqrt(2 * (1 - b) / (1 - 5 * b)))
    return NewThreshold(useful, *(jnp.where(useful, x, jnp.nan) for x in ((1 - 3 * b) / 2, split)))
