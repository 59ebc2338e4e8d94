"""Steering a large network by the guide's tangent, which one evaluation of the guide gives.

The guide's own value after every reaction would cost reactions times species times units.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from ..base.arrays import size
from ..base.types import Tree, real
from ..processes.abilities import StateFunction, Tangent
from ..processes.passage import Passage

_SHARE_OF_TIME_LEFT = 1 / 8
_SHORTEST = 1 / 256
"""Tilts hold for that share of the time left, since a guide changes fastest near the end, and
for at least this share of the whole. So a path pauses at most 35 times on its way to a deadline."""
_ROOM_FOR_PAUSES = 1000
"""Under a `max_steps` that is lower than this, pauses could be what makes a path run out."""


@dataclass(frozen=True)
class SmoothGuide:
    """A guide that has a slope in the numbers of the state, although they may be integers."""

    passage: Passage
    of_features: Callable[[Array, Tree, Array], Array]
    """A function of the time, the user's state and its height."""

    def __call__(self, time: Array, state: Tree) -> Array:
        x = self.passage.dynamics.observe(state)
        return self.of_features(time, x, self.passage.secured_height(state))

    def tangent(self, time: Array, state: Tree, penalty: StateFunction) -> Tangent:
        """The guide near `state`, less a `penalty` at the states that follow it."""
        passage = self.passage
        observe = passage.dynamics.observe
        here = _as_floats(observe(state))
        height = passage.secured_height(state)
        differentiated = jax.value_and_grad(self.of_features, (1, 2))
        value, (slope, by_height) = differentiated(time, here, height)

        def of_height(y: Tree) -> Array:
            return by_height * (passage.secured_height(y) - height) - penalty(y)

        def near(y: Tree) -> Array:
            if y is state:
                return value
            terms = jax.tree.map(
                lambda s, new, old: jnp.sum(s * (new - old)), slope, _as_floats(observe(y)), here
            )
            return value + jnp.real(sum(jax.tree.leaves(terms))) + of_height(y)

        lasts = lifetime_of_tilts(passage, time)
        if not passage.has_linear_score:
            return Tangent(near, slope, rest=of_height, lasts=lasts)
        # A linear score need not be worked out at each successor: its slope is the same everywhere.
        origin = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), observe(state))
        rises = ravel_pytree(here)[1](height_rises(passage, origin, jnp.ones(size(origin))))
        whole = jax.tree.map(lambda s, rise: s + by_height * rise, slope, rises)
        return Tangent(near, whole, rest=lambda y: -penalty(y), lasts=lasts)


def is_large_network(passage: Passage) -> bool:
    """Whether it is a jump process of so many reactions that a tangent should steer it."""
    is_wide = passage.is_jump_process and passage.dynamics.stepper().is_wide
    return is_wide and not passage.has_numbered_states


def _as_floats(x: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf.astype(jnp.result_type(leaf, real())), x)


def height_rises(passage: Passage, x: Tree, strides: Array) -> Array:
    """How the height changes if each number of the user's state alone rises by its stride."""
    numbers, unravel = ravel_pytree(_as_floats(x))

    def height_with(change: Array) -> Array:
        moved = unravel(numbers + change.astype(numbers.dtype))
        return passage.height_of(jax.tree.map(lambda new, old: new.astype(old.dtype), moved, x))

    rises = jax.vmap(height_with)(jnp.diag(strides)) - passage.height_of(x)
    return jnp.where(jnp.isfinite(rises), rises, 0).astype(numbers.dtype)


def lifetime_of_tilts(passage: Passage, time: Array) -> Array | None:
    """For how long tilts that are set at this time suit the guide. A longer wait is cut into steps.

    Tilts that stayed as they were would best suit a guide that falls steadily with the time, and a
    fit would settle on such a one. The paths that come late would then be lost."""
    if passage.horizon is None or passage.max_steps < _ROOM_FOR_PAUSES:
        return None
    deadline: Any = passage.horizon
    if passage.after is not None:
        deadline = jnp.where(time < passage.after, passage.after, deadline)
    return jnp.maximum(_SHARE_OF_TIME_LEFT * (deadline - time), _SHORTEST * deadline).astype(real())
