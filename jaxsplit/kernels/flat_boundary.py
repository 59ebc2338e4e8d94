"""Exact redraws along the direction in which the score rises.

Near a flat boundary, the inputs above a level are nearly those with u . z >= start, for one unit
vector u. That coordinate can be drawn afresh from the normal tail, where small steps would take
ten moves to forget it. The move is reversible for any u and start, so a poor fit costs only
acceptance, and it is used only where the last population shows the fit to be good.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.arrays import count, in_memory
from ..base.types import real
from ..parallel.factors import solve_symmetric

MOST_INPUTS = 128
"""Beyond this, the fit costs more than it saves."""
_JUDGED = 2048
"""A fit is judged on this many particles."""
_LEAST_OVERLAP = 0.6
"""It is good if the share of the living beyond the plane, times the share of those beyond it
that live, is at least this; and if `_FEWEST_AGREEING` particles show it."""
_FEWEST_AGREEING = 20
_NEAREST_START = 0.5
"""Nearer the origin, Rayleigh's tail is a poor proposal for the normal one."""


class FlatBoundary(NamedTuple):
    direction: Array
    start: Array
    good: Array


def _along(direction: Array, states: Array) -> Array:
    return jnp.sum(states * direction, 1)


def fit(states: Array, levels: Array, alive: Array) -> FlatBoundary:
    """The direction by least squares on some particles, and its merit on more of them."""
    total, size = states.shape
    rows = np.linspace(0, total - 1, min(total, 128 + 3 * size)).astype(np.int32)
    x, y = (part - part.mean(0) for part in (states[rows], levels[rows]))
    gram = jnp.matmul(x.T, x, precision="highest") + 1e-4 * jnp.eye(size, dtype=real())
    slope = solve_symmetric(gram, jnp.sum(x * (y / jnp.abs(y).max())[:, None], 0))
    direction = slope / jnp.sqrt(jnp.sum(slope**2))

    # The last rows are the ends of the chains. An exponential law starts one deviation below its
    # mean.
    t = _along(direction, states[-_JUDGED:])
    alive = alive[-_JUDGED:]
    start = jnp.mean(t, where=alive) - jnp.std(t, where=alive)
    both = count(alive & (t >= start)).astype(real())
    good = (
        (both**2 > _LEAST_OVERLAP * count(alive) * count(t >= start))
        & (both >= _FEWEST_AGREEING)
        & (start > _NEAREST_START)
    )
    return FlatBoundary(jnp.where(good, direction, 0), jnp.where(good, start, 0), good)


def redraw(
    boundary: FlatBoundary, states: Array, proposals: Array, uniforms: Array
) -> tuple[Array, Array]:
    """Replace the coordinate of each pCN proposal across the boundary. None crosses `start`.

    The normal quantile is slow on a CPU, and its argument would underflow. So the draw is from
    Rayleigh's tail, t times the normal one, with a Metropolis test that nearly always passes.
    Also returns whether each proposal is a move: with one input, a failed test leaves none.
    """
    before = _along(boundary.direction, states)
    after = _along(boundary.direction, proposals)
    drawn = jnp.sqrt(boundary.start**2 - 2 * jnp.log(uniforms[0]))
    drawn = jnp.where(uniforms[1] * drawn <= before, drawn, before)
    new = jnp.where(
        before >= boundary.start, drawn, jnp.where(after < boundary.start, after, before)
    )
    moves = ~boundary.good | (new != before) if states.shape[1] == 1 else jnp.array(True)
    return proposals + in_memory(lambda: new - after)[:, None] * boundary.direction, moves
