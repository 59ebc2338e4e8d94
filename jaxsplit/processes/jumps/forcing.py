"""Forcing: a least chance for every enabled jump, however rare it is and whatever a guide says.

A guide learns what a jump is worth only from paths that take it, and a run counts only what its
paths reach. So the jumps that have next to no chance share a small one among them. The likelihood
ratio undoes that, and such a path carries the jump's exact flux to its successor. This is balanced
failure biasing (Shahabuddin, "Importance sampling for the simulation of highly reliable Markovian
systems"), as a defensive mixture. It reads only the rates of the present state, so it serves a
model of any size.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ...base.arrays import count, size
from ...base.types import Real, real
from .reactions import Rates, is_wide, total_rate

_FIRST_CHANCE = 0.01
"""A tenth of the paths or so are then forced, and add as much to the variance of a weight."""
_EARLY_STEPS = 4
"""The chance is even over about this many steps, and then falls as one over the step's number. So
it adds up to much the same on a path of ten steps and on one of thousands."""
_LARGEST_TILT = 1e26
"""A larger factor would take a rate beyond float32."""


def usual_chance(step: Array) -> Array:
    """That of a forced jump in the step after `step` others."""
    return _FIRST_CHANCE * _EARLY_STEPS / (step + _EARLY_STEPS).astype(real())


def forced(rates: Rates, tilts: Rates, chance: Real, time_left: Array | None) -> Rates:
    """The `tilts`, raised for the enabled jumps that they starve, which share this `chance`."""
    tilted = jax.tree.map(jnp.multiply, rates, tilts)
    pace = total_rate(tilted)
    if time_left is not None:  # A path that would idle until its deadline is forced too.
        pace += jnp.where(time_left > 0, 1 / time_left, 0)
    # Each of many reactions has a small chance, and together they would crowd out the rare ones.
    reactions = size(rates)
    bar = chance * pace / (reactions if is_wide(reactions) else 1)
    is_starved = jax.tree.map(lambda rate: (rate > 0) & (rate < bar), tilted)
    if isinstance(is_starved, list):
        starved = total_rate([x.astype(real()) for x in is_starved])
    else:
        starved = count(is_starved)
    least = chance * pace / jnp.maximum(starved, 1)

    def raised(rate: Array, tilt: Array) -> Array:
        is_raised = (rate > 0) & (rate * tilt < jnp.minimum(least, bar))
        return jnp.where(is_raised, jnp.minimum(least / rate, _LARGEST_TILT), tilt)

    return jax.tree.map(raised, rates, tilts)
