"""Whether a threshold earns its cost, and where a new one would (section 5)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core import checks
from ..core.types import Floats, Real
from .stages import Stages


class Advice(NamedTuple):
    """For each intermediate threshold, the effect of deleting it alone, at equal cost."""

    keep: Floats
    variance_ratio: Floats
    """The variance without it, over the variance with it."""


def advise(stages: Stages, splits: Array, merged_cost: Array) -> Advice:
    """Compare the variances of Proposition 5.1, with the particles shared out by equation 14.

    `merged_cost[k]` is that of a particle from threshold k to k + 2. The paper's list of cases is
    not used, because it contradicts itself on the sign of its polynomial.
    """
    particles, spread = stages.particles(1.0, splits), stages.spread
    terms, costs = spread / particles, stages.cost * particles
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

    >>> import jaxsplit as js
    >>> best = js.placement.new_threshold(0.0)
    >>> float(best.reach), round(float(best.split), 3)
    (0.5, 4.828)
    """
    beta = jnp.asarray(checks.probabilities("beta", beta))
    useful, b = beta < 1 / 9, jnp.minimum(beta, 1 / 9)
    split = 2 * (1 - 5 * b) / (1 - 9 * b**2) * (1 + jnp.sqrt(2 * (1 - b) / (1 - 5 * b)))
    return NewThreshold(useful, *(jnp.where(useful, x, jnp.nan) for x in ((1 - 3 * b) / 2, split)))
