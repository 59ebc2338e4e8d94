"""The score as a Markov chain of its own, whose chance of the event can be worked out at any time.

The pilot's states say how the score moves at each height. Moves within a cell enter by their
mean and variance, with the rates of Scharfetter and Gummel, which keep a steep tail right. Jumps
that the grid resolves enter as they are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from ..base.arrays import indices, some
from ..base.noise import Stream, members
from ..base.records import evolve
from ..parallel.scattering import sum_by
from ..processes.abilities import Tabulation
from ..processes.dynamics import offered
from ..processes.passage import Passage
from ..processes.problems import orient
from .pilot import Pilot

_NODES = 64
_DOUBLINGS = 24
"""The chain's first step is the horizon over two to this power."""
_DEEPEST = 4
"""The nodes reach at most so many times as far below the start as the goal lies above it."""
_FEWEST_BELOW = 10
"""A score's own lattice serves as the grid if it leaves so many nodes for below the start."""
_ON_NODE = 1e-3
"""A height within this share of a cell of a node lies on it."""
_LARGEST_PECLET = 20
"""Drift over diffusion, across a cell. The variance is raised to keep rates within float32."""


class _Moves(NamedTuple):
    """How the score moves from the pilot's states. Tables are shaped (successors, states)."""

    heights: Array
    change: Array
    rates: Array
    ending: Array
    """For each state, the rate at which `stop` ends a path."""
    cost: Array


def _moves(passage: Passage, pilot: Pilot, stream: Stream, live: Array) -> _Moves:
    points = pilot.states
    filled = pilot.filled
    after, rates, cost = offered(passage.dynamics, Tabulation).transitions(
        points.step, points.state, members(stream, indices(filled.size)), filled & live
    )
    heights = jax.vmap(passage.height)(points.state)
    change = jax.vmap(jax.vmap(passage.height))(after) - heights
    rates = jnp.where(filled & jnp.isfinite(change) & (rates > 0), rates, 0)
    change = jnp.where(rates > 0, change, 0)
    stopped = jax.vmap(jax.vmap(evolve(passage, floor=None).is_absorbed))(after)
    if passage.horizon is None:  # The pilot's states are on their way up, and may see no `stop`.
        stopped |= (change < 0) & (heights + change <= pilot.sink) & jnp.isfinite(pilot.sink)
    stopped &= heights + change < passage.goal
    ending = jnp.sum(rates * stopped, 0)
    return _Moves(heights=heights, change=change, rates=rates * ~stopped, ending=ending, cost=cost)


def _grid(passage: Passage, pilot: Pilot, change: Array) -> tuple[Array, Array, Array]:
    """The first node, the spacing, and which of the changes are long enough to cross a cell."""
    low = pilot.low
    if passage.horizon is None:  # The nodes begin where paths end, if that is not far.
        lowest = pilot.start - _DEEPEST * (passage.goal - pilot.start)
        low = jnp.where(jnp.isfinite(pilot.sink), jnp.clip(pilot.sink, lowest, pilot.start), low)
    spacing = (passage.goal - low) / (_NODES - 1)
    if not passage.is_jump_process:
        return low, spacing, jnp.zeros(change.shape, bool)
    unit = jnp.min(jnp.where(change != 0, jnp.abs(change), jnp.inf))
    above = jnp.ceil((passage.goal - pilot.start) / unit - _ON_NODE)
    fits = jnp.isfinite(unit) & (above <= _NODES - _FEWEST_BELOW)
    below = jnp.minimum(jnp.ceil((pilot.start - low) / unit - _ON_NODE), _NODES - 1 - above)
    spacing = jnp.where(fits, unit, spacing)
    low = jnp.where(fits, pilot.start - unit * below, low)
    return low, spacing, jnp.abs(change) >= 0.99 * spacing  # The rest allows for rounding.


def _average(near: Array, values: Array) -> Array:
    """At each node, the mean of `values` over the states near it."""
    # Fused with the softmax and with what follows, this fails to compile for a GPU.
    weights = lax.optimization_barrier(near)
    return lax.optimization_barrier(jnp.matmul(weights, values, precision="highest"))


def _bernoulli_function(x: Array) -> Array:
    return jnp.where(jnp.abs(x) < 1e-3, 1, x / jnp.expm1(x))


def _neighbour_rates(drift: Array, variance: Array) -> Array:
    """The rates between neighbouring nodes that have this drift and variance, in cells."""
    half = jnp.maximum(variance / 2, jnp.abs(drift) / _LARGEST_PECLET + 1e-30)
    up, down = (half * _bernoulli_function(sign * drift / half) for sign in (-1, 1))
    moving = jnp.abs(drift) + half > 2e-30
    offset = indices(_NODES) - indices(_NODES)[:, None]
    return moving[:, None] * (up[:, None] * (offset == 1) + down[:, None] * (offset == -1))


def _jump_rates(near: Array, cells: Array, rates: Array) -> Array:
    """The rates between nodes, for jumps that cross so many `cells`."""
    states = cells.shape[1]
    lengths = 2 * _NODES + 1
    column = jnp.clip(jnp.round(cells), -_NODES, _NODES).astype(jnp.int32) + _NODES
    by_length = sum_by(
        (indices(states) * lengths + column).ravel(), rates.ravel(), states * lengths
    )
    by_node = _average(near, by_length.reshape(states, lengths))
    arrival = jnp.clip(indices(_NODES)[:, None] + indices(lengths) - _NODES, 0, _NODES - 1)
    places = indices(_NODES)[:, None] * _NODES + arrival
    return sum_by(places.ravel(), by_node.ravel(), _NODES**2).reshape(_NODES, _NODES)


def _rates(
    passage: Passage, pilot: Pilot, stream: Stream, live: Array
) -> tuple[Array, Array, Array, Array]:
    """The nodes, the rates between them, the rate at which `stop` ends a path at each, the cost."""
    jumps = passage.is_jump_process
    moves = _moves(passage, pilot, stream, live)
    low, spacing, resolved = _grid(passage, pilot, moves.change)
    nodes = low + spacing * indices(_NODES)

    # A node averages the states within a cell or so of it; on a lattice, those that lie on it.
    distance = jnp.where(pilot.filled, ((nodes[:, None] - moves.heights) / spacing) ** 2, 1e30)
    width = jnp.where(some(resolved), 0.05, 2.0)
    near = jax.nn.softmax(-(distance - distance.min(1, keepdims=True)) / width, axis=1)

    small = jnp.where(resolved, 0, moves.change / spacing)
    drift = jnp.sum(moves.rates * small, 0)
    variance = jnp.sum(moves.rates * small**2, 0)
    if not jumps:
        variance -= drift**2 / jnp.maximum(moves.rates.sum(0), 1e-30)
    matrix = _neighbour_rates(_average(near, drift), _average(near, variance))
    if jumps:
        matrix += _jump_rates(near, moves.change / spacing, moves.rates * resolved)
    elsewhere = indices(_NODES) != indices(_NODES)[:, None]
    return nodes, matrix * elsewhere, _average(near, moves.ending), moves.cost


def solve(
    passage: Passage, pilot: Pilot, stream: Stream, live: Array
) -> tuple[Array, Array, Array, Array]:
    """The first node and the spacing; the log chance of the event from each node, in rows whose
    time doubles up to the horizon; and the steps that it took."""
    nodes, matrix, ending, cost = _rates(passage, pilot, stream, live)
    spacing = nodes[1] - nodes[0]
    hit = nodes >= passage.goal - _ON_NODE * spacing
    lost = jnp.zeros(_NODES, bool)
    if passage.floor is not None:
        lost = nodes <= orient(passage.event) * passage.floor + _ON_NODE * spacing
    if passage.horizon is None:  # With no way to fail, every node would be sure to succeed.
        lost |= (indices(_NODES) == 0) & (pilot.sink < pilot.start)
    matrix = jnp.pad(jnp.column_stack([matrix, ending]) * ~(hit | lost)[:, None], ((0, 1), (0, 0)))
    leaving = jnp.maximum(matrix.sum(1, keepdims=True), 1e-30)
    # With no horizon only the order of the jumps counts, so each node may keep its own time.
    tick = jnp.inf if passage.horizon is None else passage.horizon / 2.0**_DOUBLINGS
    chances = matrix * jnp.minimum(tick, 0.5 / leaving)
    log_step = jnp.log(chances + jnp.diag(1 - chances.sum(1)))

    def double(log_step: Array, _: None) -> tuple[Array, Array]:
        log_step = logsumexp(log_step[:, :, None] + log_step, axis=1)
        log_step -= logsumexp(log_step, axis=1, keepdims=True)  # Rounding would grow twofold.
        return log_step, logsumexp(jnp.where(hit, log_step[:-1, :-1], -jnp.inf), axis=1)

    log_chance = lax.scan(double, log_step, length=_DOUBLINGS)[1]
    log_chance = log_chance[-1:] if passage.horizon is None else log_chance
    # A node with no way up is taken to be somewhat worse than the worst that has one.
    least = jnp.min(jnp.where(log_chance > -jnp.inf, log_chance, 0), axis=1, keepdims=True)
    return nodes[0], spacing, jnp.maximum(log_chance, least - 2), cost
