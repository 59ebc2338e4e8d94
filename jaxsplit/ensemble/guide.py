"""The automatic guide: the log chance of the event, as a table over the score and the time left.

With no horizon it is the pilot's tail curve: reaching a level and going on from it multiply to
p. Otherwise it comes from `score_chain`, and the tail curve only corrects that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..core.schema import stored
from ..engine.arrays import count, indices, size
from ..engine.noise import Stream
from ..particles.passage import Passage
from ..problems.kinds import orient
from . import score_chain
from .pilot import Pilot

_NODES = 256


@stored("GuideTable", "low spacing values")
class GuideTable(NamedTuple):
    low: Array
    spacing: Array
    values: Array
    """log(1 - log chance), nearly linear between nodes. The time left doubles by the row."""

    def __call__(self, height: Array, share_left: Array | float) -> Array:
        rows, nodes = self.values.shape
        column, across = _cell((height - self.low) / self.spacing, nodes)
        flat = self.values.ravel()

        def along(row: Array | int) -> Array:
            left, right = (
                flat.at[row * nodes + column + i].get(mode="promise_in_bounds") for i in (0, 1)
            )
            return left + across * (right - left)

        if rows == 1:
            return -jnp.expm1(along(0))
        row, down = _cell(rows - 1 + jnp.log2(jnp.maximum(share_left, 1e-30)), rows)
        return -jnp.expm1(along(row) * (1 - down) + along(row + 1) * down)


def _cell(place: Array, nodes: int) -> tuple[Array, Array]:
    place = jnp.where(place > 0, jnp.where(place < nodes - 1, place, nodes - 1), 0)
    index = jnp.minimum(place.astype(jnp.int32), nodes - 2)
    return index, place - index


def needs_model(passage: Passage) -> bool:
    """A jump process's pilot has its rates raised, so its tail curve is not the true one."""
    return passage.horizon is not None or passage.dynamics.jumps_in_continuous_time


def _interpolate(x: Array, knots: Array, values: Array) -> Array:
    left = jnp.clip(count(knots <= x[:, None], 1) - 1, 0, knots.size - 2)
    width = knots[left + 1] - knots[left]
    share = jnp.clip(jnp.where(width > 0, (x - knots[left]) / width, 0), 0, 1)
    return values[left] + share * (values[left + 1] - values[left])


def _tail_curve(passage: Passage, pilot: Pilot, nodes: Array, smooth: bool) -> Array:
    """Minus the log probability of reaching each node, carried on beyond both ends."""
    last = pilot.knots - 1
    rows = jnp.minimum(indices(pilot.heights.size), last)
    heights, depths = pilot.heights[rows], pilot.depths[rows]
    # Slopes are taken over two stages, since a last stage may be very short.
    first, final = (
        jnp.nan_to_num((depths[b] - depths[a]) / (heights[b] - heights[a]), posinf=0)
        for a, b in ((0, 1), (jnp.maximum(last - 2, 0), last))
    )
    curve = _interpolate(nodes, heights, depths) + final * jnp.maximum(nodes - heights[-1], 0)
    below = first * jnp.minimum(nodes - pilot.start, 0)
    if passage.floor is not None:  # Near the floor, the chance is in proportion to the distance.
        distance = 1.1 * jnp.maximum(pilot.start - orient(passage.event) * passage.floor, 1e-30)
        closer = jnp.log(jnp.clip(1 + (nodes - pilot.start) / distance, 0.05, 1))
        below = jnp.minimum(
            below
            + jnp.minimum(closer - (nodes - pilot.start) / distance, 0) * (nodes < pilot.start),
            0,
        )
    curve += below
    if not smooth:
        return curve
    # Steering follows the slope, so its noise is averaged out, over more nodes further up.
    width = jnp.clip((nodes - pilot.low) / (nodes[1] - nodes[0]) / 6, 0.5, 12)[1:, None]
    window = jnp.exp(
        -(((indices(nodes.size - 1) - indices(nodes.size - 1)[:, None]) / width) ** 2) / 2
    )
    slopes = (window * jnp.diff(curve)).sum(1) / window.sum(1)
    return curve[0] + jnp.cumsum(jnp.append(0.0, slopes))


def fit_guide(
    passage: Passage, pilot: Pilot, stream: Stream, live: Array, steers: bool
) -> tuple[GuideTable, Array]:
    """The guide, and the steps that it took to fit."""
    if needs_model(passage):
        low, spacing, log_chance, cost = score_chain.solve(passage, pilot, stream, live)
        nodes = low + spacing * indices(log_chance.shape[1])
        curve = _tail_curve(passage, pilot, jnp.minimum(nodes, passage.goal), smooth=False)
        # The score alone may be far from a Markov process, and the chain then far from the pilot.
        modelled = -_interpolate(pilot.start[None], nodes, log_chance[-1])[0]
        measured, dynamics = curve[-1], passage.dynamics
        exact = size(passage.start.output) == 1 and dynamics.steerable
        slack = jnp.inf if exact else 1 + 0.15 * measured
        lacking = jnp.where(measured - modelled > slack, 1 - modelled / measured, 0)
        excess = (modelled - measured > slack) & (not dynamics.jumps_in_continuous_time)
        log_chance = log_chance * jnp.where(excess, measured / modelled, 1) + lacking * (
            curve - measured
        )
    else:
        low, spacing, cost = pilot.low, (passage.goal - pilot.low) / (_NODES - 1), jnp.int32(0)
        curve = _tail_curve(passage, pilot, low + spacing * indices(_NODES), smooth=steers)
        log_chance = (curve - curve[-1])[None]
    # Whatever the pilot met with, the guide is finite: a poor one costs variance alone.
    values = jnp.log1p(-jnp.clip(jnp.nan_to_num(log_chance), -1000, 0))
    return GuideTable(
        jnp.nan_to_num(low), jnp.where(spacing > 0, jnp.nan_to_num(spacing), 1), values
    ), cost
