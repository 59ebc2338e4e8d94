"""The tail curve of weighted draws."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ...base.arrays import count, indices
from ...base.types import real
from ...parallel.selection import positions, ranked, successor
from ..outcome import Curve

KNOTS = 48
_FEWEST_EFFECTIVE = 50


def spaced_levels(levels: Array, used: Array) -> Array:
    """`KNOTS` of the used levels, evenly spaced by rank among the first few hundred."""
    first = levels[positions(used, 256)]
    total = jnp.clip(count(used), 1, 256)
    return ranked(jnp.where(indices(256) < total, first, jnp.inf), indices(KNOTS) * total // KNOTS)


def tail_sums(knots: Array, levels: Array, weights: Array) -> Array:
    return jnp.matmul((levels >= knots[:, None]).astype(real()), weights, precision="highest")


def weighted_curve(levels: Array, weights: Array, log_unit: Array, goal: Array) -> Curve:
    """Up to the goal, from the lowest level at which enough draws still share the weight."""
    knots = jnp.minimum(spaced_levels(levels, levels < goal), goal)
    knots = knots.at[-1].set(jnp.where(jnp.isfinite(goal), goal, knots[-1]))
    at, squares = tail_sums(knots, levels, jnp.stack([weights, weights**2], 1)).T
    above = tail_sums(successor(knots), levels, weights)
    effective = at**2 / squares
    poor = ~(effective >= jnp.minimum(_FEWEST_EFFECTIVE, jnp.nanmax(effective) / 2))
    best = jnp.argmax(jnp.nan_to_num(effective))
    first = jnp.max(jnp.where(poor & (indices(KNOTS) < best), indices(KNOTS) + 1, 0))
    scale = log_unit - math.log(weights.size)
    variance = jnp.nan_to_num(jnp.maximum(1 / effective - 1 / weights.size, 0))
    curve = Curve(knots, jnp.log(at) + scale, jnp.log(above) + scale, variance)
    return jax.tree.map(lambda x: x[jnp.maximum(indices(KNOTS), first)][None], curve)
