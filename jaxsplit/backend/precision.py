"""Whether floats are fine enough for the event, and numbers that change when they are cast."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base import checks
from ..base.arrays import count
from ..base.types import T, Tree, float64, real
from .traced import Traced


class Rounding(NamedTuple):
    """What a run saw of its own precision."""

    share: Array
    """About the share of p that rounding decides."""
    coarse_draw: Array
    """Whether a step compares a uniform draw with a chance too small for it."""


class Tie(NamedTuple):
    """The particles at the lowest level that reaches some boundary."""

    level: Array
    share: Array
    """Their share of those that reach it. It is zero unless unrelated particles are among them."""
    rows: Array
    """Two of them, from different families."""
    on_grid: Array
    """Whether the boundary, this level and another are all neighbouring floats."""


def tie_at(boundary: Array, levels: Array, ancestor: Array, used: Array, dtype: np.dtype) -> Tie:
    """The tie at `boundary`; or if no particle got there, the one at the highest level."""
    levels = jnp.where(used, levels, jnp.nan)
    highest = jnp.max(jnp.where(jnp.isnan(levels), -jnp.inf, levels))
    level = jnp.min(jnp.where(levels >= boundary, levels, highest))
    tied = levels == level
    rows = jnp.stack([jnp.argmax(jnp.where(tied, key, -(2**31))) for key in (ancestor, -ancestor)])
    share = count(tied) / jnp.maximum(count(levels >= level), 1)
    if jnp.issubdtype(dtype, jnp.floating):
        near = 4 * max(jnp.finfo(dtype).eps, jnp.finfo(real()).eps) * jnp.abs(level)
        crowded = count((jnp.abs(levels - level) <= near) & ~tied) > 0
    else:  # An integer is exact until it outgrows the mantissa.
        near = 4 * jnp.finfo(real()).eps * jnp.abs(level)
        crowded = jnp.abs(level) >= 2 / jnp.finfo(real()).eps
    on_grid = crowded & (jnp.abs(boundary - level) <= near)
    unrelated = ancestor[rows[0]] != ancestor[rows[1]]
    return Tie(level, jnp.where(unrelated & (count(tied) > 2), share, 0), rows, on_grid)


def varies(function: Traced, x: Tree, direction: Tree) -> Array:
    """Whether `function` has a slope at `x`. A true tie has none, so one that has is rounding."""
    if not function.program.has_forward_derivative:
        return jnp.array(False)
    direction = jax.tree.map(
        lambda x, d: (
            d.astype(x.dtype) if x.dtype.kind == "f" else np.zeros(x.shape, jax.dtypes.float0)
        ),
        x,
        direction,
    )
    try:
        slope = jax.jvp(lambda x: function(x).astype(real()), (x,), (direction,))[1]
    except NotImplementedError:  # Nor have a few of JAX's own operations.
        return jnp.array(False)
    return jnp.abs(slope) > 0


def uneven(like: Array) -> Array:
    """Factors with no pattern that a user's function could cancel."""
    return jnp.asarray(1 + np.cos(np.arange(1.0, like.size + 1)).reshape(like.shape) / 2, real())


def beside_integers(value: T) -> T | float:
    """A threshold or floor that casting would round onto an integer, kept on its own side.

    Integers are where lattice scores have their atoms.
    """
    if not isinstance(value, float) or not 1e-30 < abs(value) < 2**24:
        return value
    cast = real().type(value)
    if float(cast).is_integer() and abs(float(cast) - value) > 1e-12 * abs(value):
        beside = np.nextafter(cast, real().type(np.inf if value > float(cast) else -np.inf))
        return value if float(beside).is_integer() else float(beside)
    return value


def lost_number(**named: Tree) -> str | None:
    """The first number that overflows or underflows when it is cast, with its name.

    An array underflows only if all of it does: a covariance may well hold a few tiny entries.
    """
    if real() == np.float64:
        return None
    limits = np.finfo(np.float32)
    for name, tree in named.items():
        for leaf in jax.tree.leaves(tree):
            wide = isinstance(leaf, float) or (isinstance(leaf, np.ndarray) and leaf.dtype == float)
            if wide and not checks.is_traced(leaf):
                size = (
                    abs(leaf)
                    if isinstance(leaf, float)
                    else np.abs(leaf[np.isfinite(leaf)]).max(initial=0)
                )
                if 0 < size < float(limits.tiny) or float(limits.max) < size < np.inf:
                    return f"{size:.3g} in `{name}`"
    return None


class Float32Error(ValueError):
    """A model cannot be traced in float32."""

    def __init__(self, what: str) -> None:
        super().__init__(
            f"float32 cannot hold {what}. A plain call of `estimate` or `simulate` goes over to "
            'float64 by itself. Here, call `jax.config.update("jax_enable_x64", True)` first.'
        )


def in_enough_precision(work: Callable[[], T]) -> T:
    """Do it; and again in float64, if its model asks for that. JAX cannot within a trace."""
    try:
        return work()
    except Float32Error:
        if checks.under_trace():
            raise
    with float64():
        return work()


def remedy(dtype: np.dtype) -> str:
    """What to do about rounding in a run of this precision."""
    rescale = "centre and rescale the model, so that what decides the event is of order 1"
    if dtype == np.float64:
        return f"`jax_enable_x64` is on already, so {rescale}."
    return f'Call `jax.config.update("jax_enable_x64", True)` first, or {rescale}.'
