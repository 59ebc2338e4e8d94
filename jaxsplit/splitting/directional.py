"""Subset simulation that no failure mode can hide from, whatever its units.

An input is ranked by its score, or by how far it has come along its own ray from the origin of
normal space to a failure, whichever is the higher. The second asks only which inputs fail, as
directional simulation does (Bjerager, "Probability integration by directional simulation"). It
never reaches the threshold, so the event is the same.
"""

from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.records import derived, evolve
from ..base.types import Floats, Real, Tree, real
from ..processes.problems import Problem
from .points import Points
from .space import Space
from .subset import SubsetSimulation

_BISECTIONS = 5
"""Each takes a call. At 1e-9, the last of the steps that they tell apart is a factor of three."""
FRACTIONS = np.arange(2**_BISECTIONS) / 2**_BISECTIONS
"""How far an input may have come."""


class RayPoints(Points):
    """Points that are ranked along their rays too."""

    marks: Floats
    """For each of the `FRACTIONS`, the level that is worth as much."""
    reach: Real
    """No input goes more standard deviations out than this."""

    calls_a_level = 1 + _BISECTIONS

    def levels(self, states: Tree, active: Array, first: bool = False) -> Array:
        def bisect(halvings: Array, low: Array) -> Array:
            middle = low + (FRACTIONS.size // 2 >> halvings)
            far = states * (FRACTIONS.size / middle.astype(real()))[:, None]
            inputs = jax.vmap(self.target.law.decode)(jnp.clip(far, -self.reach, self.reach))
            return jnp.where(self.target.levels(inputs, active) >= self.goal, middle, low)

        start = jnp.zeros(active.shape, jnp.int32)
        come = lax.fori_loop(jnp.int32(0), jnp.int32(_BISECTIONS), bisect, start)
        return jnp.maximum(super().levels(states, active, first), jnp.asarray(self.marks)[come])


class DirectionalSubsetSimulation(SubsetSimulation):
    """The default's method for a score in which scouts have found a hidden mode."""

    rays: tuple[Floats, Real] | None = derived(default=None)
    """The `marks` and the `reach` of its points."""

    def make_space(self, problem: Problem) -> Space:
        assert self.rays is not None
        points = cast(Points, super().make_space(problem))
        return RayPoints(points.target, points.kernel, points.lanes, *self.rays)

    def bind(self, space: Space, sign: int) -> Self:
        return evolve(super().bind(space, sign), rays=None)
