"""The guide for a state of one number, or a black box: a table over the score and the time left.

For a diffusion or a chain with no horizon it is the pilot's tail curve: reaching a level and going
on from it multiply to p. Against a horizon, and for any jump process, it comes from `score_chain`,
and the tail curve only corrects that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.arrays import count, indices, size, some
from ..base.noise import Stream, members
from ..base.schema import stored
from ..base.types import Tree, real
from ..processes.dynamics import steering_obstacle
from ..processes.passage import OVERSHOOT, Passage
from ..processes.problems import orient
from . import score_chain
from .pilot import Pilot

_HINGES = 16


@stored("GuideTable", "knots values by_peak")
class GuideTable(NamedTuple):
    knots: Array
    values: Array
    """With no horizon, the change of slope at each knot. Otherwise the knots are even, and these
    are rows of log(1 - log chance), nearly linear as the time left doubles from row to row."""
    by_peak: Array
    """Whether to judge a path by its highest score so far. An oscillator's score falls on every
    swing, and roulette would then kill the very paths that are about to succeed."""

    def __call__(self, height: Array, peak: Array, share_left: Array | float) -> Array:
        height = jnp.where(self.by_peak & (peak > height), peak, height)
        if self.values.ndim == 1:  # A sum vectorises on a CPU, and a look-up does not.
            rises = (height - self.knots[k] for k in range(_HINGES))
            return sum(
                (self.values[k] * jnp.where(x > 0, x, 0) for k, x in enumerate(rises)),
                jnp.zeros((), real()),
            )
        rows, nodes = self.values.shape
        column, across = _cell((height - self.knots[0]) / (self.knots[1] - self.knots[0]), nodes)
        row, down = _cell(rows - 1 + jnp.log2(jnp.maximum(share_left, 1e-30)), rows)
        flat = self.values.ravel()

        def along(row: Array) -> Array:
            left, right = (
                flat.at[row * nodes + column + i].get(mode="promise_in_bounds") for i in (0, 1)
            )
            return left + across * (right - left)

        return 1 - jnp.exp(along(row) * (1 - down) + along(row + 1) * down)

    def on_path(self, passage: Passage, time: Array, state: Tree, peak: Array) -> Array:
        """The guide for a path that is at the dynamics' `state`."""
        height = passage.secured_height(state)
        if passage.is_jump_process:  # A jump may overshoot by far.
            height = jnp.minimum(height, passage.goal)
        return self(height, peak, 1.0 if passage.horizon is None else 1 - time / passage.horizon)


def _cell(place: Array, nodes: int) -> tuple[Array, Array]:
    place = jnp.where(place > 0, jnp.where(place < nodes - 1, place, nodes - 1), 0)
    index = jnp.minimum(place.astype(jnp.int32), nodes - 2)
    return index, place - index


def needs_model(passage: Passage) -> bool:
    """A jump process's pilot has its rates raised, so its tail curve is not the true one."""
    return passage.horizon is not None or passage.is_jump_process


def _tail_curve(passage: Passage, pilot: Pilot, nodes: Array, stride: Array) -> Array:
    """Minus the log probability of reaching each node, carried on beyond both ends."""
    last = pilot.knots - 1
    rows = jnp.minimum(indices(pilot.heights.size), last)
    heights = pilot.heights[rows]
    depths = pilot.depths[rows]
    heights += OVERSHOOT * stride * (rows > 0)  # A path that reaches a level lands past it.
    # Slopes are taken over several stages, since one may be very short.
    early = jnp.minimum(count(depths < 1), last)
    first, final = (
        jnp.nan_to_num((depths[b] - depths[a]) / (heights[b] - heights[a]), posinf=0)
        for a, b in ((0, early), (jnp.maximum(last - 2, 0), last))
    )
    curve = jnp.interp(nodes, heights, depths) + final * jnp.maximum(nodes - heights[-1], 0)
    below = first * jnp.minimum(nodes - pilot.start, 0)
    if passage.floor is not None:  # Near the floor, the chance is in proportion to the distance.
        distance = jnp.maximum(pilot.start - orient(passage.event) * passage.floor, 1e-30)
        distance += jnp.maximum(distance / 10, stride)
        closer = jnp.log(jnp.clip(1 + (nodes - pilot.start) / distance, 0.05, 1))
        below = jnp.minimum(
            below
            + jnp.minimum(closer - (nodes - pilot.start) / distance, 0) * (nodes < pilot.start),
            0,
        )
    return curve + below


def fit_guide(
    passage: Passage, pilot: Pilot, stream: Stream, live: Array
) -> tuple[GuideTable, Array]:
    """The guide, and the steps that it took to fit."""
    stride, smooth = _stride(passage, pilot, stream)
    if not needs_model(passage):
        knots = _hinge_knots(pilot.low, passage.goal, 1.5 * stride)
        return _hinges(knots, _tail_curve(passage, pilot, knots, stride), smooth), jnp.int32(0)
    low, spacing, log_chance, cost = score_chain.solve(passage, pilot, stream, live)
    nodes = low + spacing * indices(log_chance.shape[1])
    log_chance, by_peak = _correct_chain(passage, pilot, nodes, log_chance, stride, smooth)
    if passage.horizon is not None:
        values = jnp.log1p(-jnp.clip(jnp.nan_to_num(log_chance), -1000, 0))
        return GuideTable(nodes, values, by_peak), cost
    knots = _hinge_knots(low, passage.goal, spacing)
    return _hinges(knots, jnp.interp(knots, nodes, log_chance[0]), smooth), cost


def _stride(passage: Passage, pilot: Pilot, stream: Stream) -> tuple[Array, Array]:
    """The spread of one step of the score, and whether noise moves the score only indirectly.

    Steering by a slope that holds over less than that spread would spoil the weights.
    """
    dynamics = passage.dynamics
    if not passage.is_diffusion or steering_obstacle(dynamics, passage.score) is not None:
        return jnp.zeros((), real()), jnp.array(False)
    spreads = jax.vmap(lambda at: passage.spread(at.step, at.state))
    smooth = ~some(spreads(pilot.particles.body.end) > 0)
    starts = jax.vmap(passage.origin)(members(stream, indices(16)))
    return jnp.nan_to_num(spreads(starts), posinf=0).mean(), smooth


def _correct_chain(
    passage: Passage, pilot: Pilot, nodes: Array, log_chance: Array, stride: Array, smooth: Array
) -> tuple[Array, Array]:
    """The chain's log chances, brought near what the pilot measured, and `GuideTable.by_peak`."""
    curve = _tail_curve(passage, pilot, jnp.minimum(nodes, passage.goal), stride)
    if passage.floor is not None:
        close = nodes < orient(passage.event) * passage.floor + 1.5 * stride
        least = jnp.max(jnp.where(close, log_chance, -jnp.inf), axis=1, keepdims=True)
        log_chance = jnp.where(close, least, log_chance)
    # The score alone may be far from a Markov process, and the chain then far from the pilot.
    modelled = -jnp.interp(pilot.start[None], nodes, log_chance[-1])[0]
    measured = curve[-1]
    exact = size(passage.start.output) == 1 and (passage.is_diffusion or passage.is_jump_process)
    slack = jnp.inf if exact else 1 + 0.15 * measured
    lacking = jnp.where(measured - modelled > slack, 1 - modelled / measured, 0)
    excess = (modelled - measured > slack) & (not passage.is_jump_process)
    shrunk = log_chance * jnp.where(excess, measured / modelled, 1)
    # A score that only drifts is no chain at all.
    corrected = jnp.where(smooth, curve - measured, shrunk + lacking * (curve - measured))
    return corrected, smooth | (lacking > 0)


def _hinges(knots: Array, values: Array, by_peak: Array) -> GuideTable:
    # Whatever the pilot met with, the guide is finite: a poor one costs variance alone.
    slopes = jnp.nan_to_num(jnp.diff(values) / jnp.diff(knots), posinf=0, neginf=0)
    return GuideTable(jnp.nan_to_num(knots[:-1]), jnp.diff(slopes, prepend=0), by_peak)


def _hinge_knots(low: Array, goal: Array, least_gap: Array | float) -> Array:
    """Closer at the low end, where the floor bends the guide; and on the lattice, if any."""
    places = np.linspace(0, 1, _HINGES + 1)
    rises = jnp.asarray(0.15 * places + 0.85 * places**2, real()) * (goal - low)
    cells = jnp.maximum(jnp.round(rises / least_gap), indices(_HINGES + 1))
    return low + jnp.where(least_gap > 0, cells * least_gap, rises)
