"""The guide for a scalar state, or a black box: a table over the score and the time left.

The pilot's states say how the score moves at each height. Moves within a cell enter by their
mean and variance, with the rates of Scharfetter and Gummel, which keep a steep tail right. Jumps
that the grid resolves enter as they are.

For a diffusion or a chain with no horizon it is the pilot's tail curve: reaching a level and going
on from it multiply to p. Against a horizon, and for any jump process, it comes from `score_chain`,
and the tail curve only corrects that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from ..base.arrays import count, indices, size, some
from ..base.noise import Stream, members
from ..base.records import evolve, stored
from ..base.types import Tree, real
from ..parallel.scattering import sum_by
from ..processes.abilities import Tabulation
from ..processes.dynamics import offered, steering_obstacle
from ..processes.passage import OVERSHOOT, Passage
from ..processes.problems import orient
from .pilot import Pilot

_NODES = 64
_LOG2_REFRESH = 24
"""The chain's first step is the horizon over two to this power."""
_DEEPEST = 4
"""The nodes reach at most this many times as far below the start as the goal lies above it."""
_FEWEST_BELOW = 10
"""A score's own lattice serves as the grid if it leaves this many nodes for below the start."""
_ON_NODE = 1e-3
"""A height within this share of a cell of a node lies on it."""
_LARGEST_PECLET = 20
"""Drift over diffusion, across a cell. The variance is raised to keep rates within float32."""
_HINGES = 16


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
    """The rates between nodes, for jumps that cross this many `cells`."""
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
    tick = jnp.inf if passage.horizon is None else passage.horizon / 2.0**_LOG2_REFRESH
    chances = matrix * jnp.minimum(tick, 0.5 / leaving)
    log_step = jnp.log(chances + jnp.diag(1 - chances.sum(1)))

    def double(log_step: Array, _: None) -> tuple[Array, Array]:
        log_step = logsumexp(log_step[:, :, None] + log_step, axis=1)
        log_step -= logsumexp(log_step, axis=1, keepdims=True)  # Rounding would grow twofold.
        return log_step, logsumexp(jnp.where(hit, log_step[:-1, :-1], -jnp.inf), axis=1)

    log_chance = lax.scan(double, log_step, length=_LOG2_REFRESH)[1]
    log_chance = log_chance[-1:] if passage.horizon is None else log_chance
    # A node with no way up is taken to be somewhat worse than the worst that has one.
    least = jnp.min(jnp.where(log_chance > -jnp.inf, log_chance, 0), axis=1, keepdims=True)
    return nodes[0], spacing, jnp.maximum(log_chance, least - 2), cost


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
    low, spacing, log_chance, cost = solve(passage, pilot, stream, live)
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
