"""Whether a threshold earns its cost, and where a new one would (section 5)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..base import checks
from ..base.types import Floats, Real
from .stages import Stages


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
