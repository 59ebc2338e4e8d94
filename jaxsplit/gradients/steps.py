"""Whether a parameter moves steps of a score, which its derivative at each point does not show.

Each parameter is moved a little both ways. What the score then gains should be the integral of its
slope. Any more, or less, has come in steps.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.traced import Traced
from ..base.arrays import indices
from ..base.types import Real, Tree, real

_DISCONTINUOUS = (
    *("eq", "ne", "lt", "le", "gt", "ge", "lt_to", "le_to", "floor", "ceil", "round", "sign"),
    *("rem", "argmax", "argmin", "sort", "top_k", "atan2"),
)
POINTS = 512
"""This many hits are tried."""
_MOST_DIRECTIONS = 16
"""Parameters beyond this many are moved together with others."""
_PIECES = 8
_FARTHEST = 0.1
"""A parameter moves by at most this share of itself; or if it is zero, by this much."""
_TOLERATED = 0.03
"""Steps may make up this share of the change, which is less than a gradient's usual error."""
_NEGLIGIBLE = 2e-3
"""Steps whose mean is this share of the hits' spread change p by about as little, and may well be
those of rounding."""


def may_have_steps(functions: list[Traced]) -> bool:
    programs = [function.as_written[0] for function in functions]
    return any(x.makes_integers or any(map(x.uses, _DISCONTINUOUS)) for x in programs)


def moves_steps(
    score: Callable[[Array, Tree], Real], parameters: Array, points: Tree, spread: Array
) -> Array:
    """For `score(parameters, point)`, which lies within about `spread` at these points."""
    groups = min(parameters.size, _MOST_DIRECTIONS)
    signs = np.sign(np.cos(np.arange(parameters.size) ** 2.0))
    farthest = _FARTHEST * jnp.where(parameters == 0, 1, jnp.abs(parameters)) * signs.astype(real())

    def along(direction: Array, place: Array) -> tuple[Array, Array]:
        # In reverse mode, which is all that a `custom_vjp` in the score allows.
        slope = jax.value_and_grad(lambda t, x: score(parameters + t * direction, x))
        return jax.vmap(slope, (None, 0))(place, points)

    def has_steps(group: Array) -> Array:
        direction = jnp.where(indices(parameters.size) % groups == group, farthest, 0)
        slope = jnp.nanmean(jnp.abs(along(direction, jnp.zeros((), real()))[1]))
        direction *= jnp.where(slope > spread, spread / slope, 1)
        places = jnp.linspace(-1, 1, _PIECES + 1, dtype=real())
        values, slopes = lax.map(lambda place: along(direction, place), places)
        changes = jnp.diff(values, axis=0)
        # A piece is 2 / _PIECES long, and a smooth change lies between those at its ends' slopes.
        surplus = jnp.abs(changes - (slopes[1:] + slopes[:-1]) / _PIECES)
        allowed = jnp.abs(jnp.diff(slopes, axis=0)) / _PIECES
        usable = jnp.isfinite(surplus + allowed)
        in_steps = jnp.sum(jnp.maximum(surplus - allowed, 0), where=usable)
        tolerated = _TOLERATED * jnp.sum(jnp.abs(changes), where=usable)
        return in_steps > tolerated + _NEGLIGIBLE * spread * POINTS

    return lax.map(has_steps, indices(groups)).any()
