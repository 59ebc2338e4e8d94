"""The few directions of a wide state that foretell its score.

A hundred paths cannot set a weight for each of a hundred numbers. But the chance of the event rests
mostly on the score that is to be expected later, and near the paths that is a linear function of
the state: exp(J' t) g after a time t, for the Jacobian J of the drift and the slope g of the score.
A few such functions span nearly all the others, as in Moore, "Principal component analysis in
linear systems". They come from the rates themselves, so they hold none of the paths' noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...backend.compiling import hot
from ...base.arrays import count, indices, product, size, take
from ...base.records import stored
from ...base.types import Tree, real
from ...parallel.factors import solve_symmetric
from ...processes.dynamics import offered
from ...processes.jumps.clocked import ClockedDynamics
from ...processes.passage import Passage
from ..tangents import height_rises
from .features import numbers_of

_NARROW = 12
"""On a state of no more numbers than this, the paths alone show a network which of them matter."""
_WIDEST = 1000
"""Adjoint directions take time as the cube of the size, and beyond this they would outlast the
rollouts."""
_CHANNELS = 16
_DIRECTIONS = 16
"""The most slopes of the score that are kept, and the most directions that stand for all their
adjoint directions. A network on this many numbers fits little noise."""
_MOST_STATES = 64
_FEWEST_STATES = 8
_MOST_RATES = 2**25
"""The rates are probed at as many states, between those two limits, as this many rates allow."""
_RIDGE = 1e-6
"""It stands in for the directions that a conservation law leaves open."""
_EVEN_LAGS = 32
_HALVINGS = 27
LAGS = np.r_[0, 0.5 ** np.arange(_HALVINGS, 0, -1), 1 : _EVEN_LAGS + 1] / _EVEN_LAGS
"""As shares of a path's duration. The shortest must be short for the fastest reaction."""
_DISTINCT = 0.02
"""A direction is left out if those before it explain all but this share of it."""


@stored("Forecasts", "slopes strides duration")
class Adjoints(NamedTuple):
    slopes: Array
    """Of the height that is expected after each lag, shaped (channels, lags, numbers). A channel is
    a slope that the score has had, as a maximum has one for each part. Spare ones are zero."""
    strides: Array
    """The largest increment of each number."""
    duration: Array

    @staticmethod
    def none(numbers: int) -> "Adjoints":
        slopes = jnp.zeros((_CHANNELS, len(LAGS), numbers), real())
        return Adjoints(slopes, strides=jnp.ones(numbers, real()), duration=jnp.ones((), real()))

    @property
    def channels(self) -> Array:
        return count(jnp.any(self.slopes[:, 0] != 0, axis=1))

    def at(self, channels: Array, lags: Array) -> Array:
        """The slopes for a row of channels, each at the nearest to its lag."""
        borders = jnp.asarray((LAGS[1:] + LAGS[:-1]) / 2, real()) * self.duration
        return self.slopes[channels, count(borders < lags[:, None], 1)]

    def tilts(self, channels: Array, lags: Array, gains: Array) -> Array:
        """The slopes of log E exp(gain height) after those lags. They are exact for molecules that
        move independently, where such a slope is the chance that one will count by then."""
        worth = jnp.max(jnp.abs(self.slopes[:, 0]) * self.strides, axis=1)[channels, None]
        slopes = self.at(channels, lags)
        chances = slopes * self.strides / worth
        curved = jnp.log1p(jnp.expm1(gains[:, None] * worth) * chances) / self.strides
        return jnp.where((chances > 0) & jnp.isfinite(curved), curved, gains[:, None] * slopes)

    def balanced(self, passage: Passage, states: Tree, weights: Array) -> Array:
        """The `weights` of paths that rose through these states, changed so that each channel's
        share goes as the root of what it was. A channel that is taught by few paths is steered
        badly, and then has fewer still."""
        if passage.has_linear_score:  # It has one channel.
            return weights
        rises = hot(lambda: _rises_at(passage, states, self.strides))
        channels = self.slopes[:, 0] * self.strides
        cosines = product(rises, channels.T) / jnp.linalg.norm(channels, axis=1)
        nearest = jnp.argmax(jnp.nan_to_num(cosines), axis=1)
        members = jax.nn.one_hot(nearest, _CHANNELS, dtype=real())
        shares = product(members, product(weights, members))
        raised = jnp.where(weights > 0, weights * lax.rsqrt(shares), 0)
        return raised / raised.sum()


def _rises_at(passage: Passage, states: Tree, strides: Array) -> Array:
    """`height_rises` at each state. One state takes memory as the square of its size."""
    xs = passage.dynamics.observe(states)
    return lax.map(lambda x: height_rises(passage, x, strides), xs, batch_size=_FEWEST_STATES)


class _Linearised(NamedTuple):
    """Means over the states at which each reaction could fire. Every field has a row for each."""

    increments: Array
    """For one that could fire nowhere, the mean over all states: another may yet enable it."""
    responses: Array
    """How it changes the rate of each reaction."""
    enabled: Array


def _linearised(passage: Passage, states: Tree) -> _Linearised:
    jumps = offered(passage.dynamics, ClockedDynamics)

    def probe(state: Any) -> Tree:
        near = jumps.neighbours(state)
        increments = jax.vmap(numbers_of)(near.states) - numbers_of(passage.dynamics.observe(state))
        enabled = (near.rates > 0)[:, None]
        found = _Linearised(enabled * increments, near.rates_after - near.rates, enabled)
        return jax.tree.map(lambda x: jnp.where(jnp.isfinite(x), x, 0), (found, increments))

    def add(sums: Tree, state: Tree) -> tuple[Tree, None]:
        return jax.tree.map(jnp.add, sums, probe(state)), None

    shapes = jax.eval_shape(probe, take(states, jnp.int32(0)))
    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, real()), shapes)
    (increments, responses, enabled), anywhere = lax.scan(add, nothing, states)[0]
    probed = len(jax.tree.leaves(states)[0])
    return _Linearised(
        increments=jnp.where(enabled > 0, increments / enabled, anywhere / probed),
        responses=responses / jnp.maximum(enabled, 1),
        enabled=enabled > 0,
    )


def _adjoint(increments: Array, responses: Array, enabled: Array) -> Array:
    """The transposed Jacobian of the drift, by least squares from its change along each jump."""
    moves = enabled * increments
    gram = product(moves.T, moves) + _RIDGE * jnp.eye(moves.shape[1], dtype=real())
    return solve_symmetric(gram, product(moves.T, product(responses, increments)))


def _changes_ahead(adjoint: Array, slopes: Array, duration: Array) -> Array:
    """(exp(adjoint lag) - 1) slope, shaped (slopes, lags, numbers).

    `jax.scipy.linalg.expm` gives one lag, and adds the 1 that would swamp the short ones."""

    def double(change: Array, _: None) -> tuple[Array, Array]:
        return 2 * change + product(change, change), product(slopes, change)

    shortest = adjoint.T * (duration * float(LAGS[1]))
    one_part, short = lax.scan(double, shortest, length=_HALVINGS)

    def extend(changes: Array, _: None) -> tuple[Array, Array]:
        changes += product(slopes + changes, one_part)
        return changes, changes

    none = jnp.zeros_like(slopes)
    long = lax.scan(extend, none, length=_EVEN_LAGS)[1]
    return jnp.concatenate([none[None], short, long]).swapaxes(0, 1)


def _most_distinct(candidates: Array, increments: Array, most: int) -> Array:
    """The rows that best span all, by Gram and Schmidt's method with pivots; then rows of zeros.

    Rows are compared by what the reactions do to them, which no conservation law can blur."""
    largest = jnp.max(jnp.abs(candidates), axis=1, keepdims=True)
    effects = product(candidates / largest, increments.T)
    sizes = jnp.linalg.norm(effects, axis=1, keepdims=True)
    # Ties go to the row with the fewest numbers: one part of a maximum, and not two that are level.
    favour = 1 + _DISTINCT / jnp.maximum(count(candidates != 0, 1), 1)

    def pick(left: Array, _: None) -> tuple[Array, Array]:
        lengths = jnp.linalg.norm(left, axis=1)
        best = jnp.argmax(lengths * favour)
        is_distinct = lengths[best] > _DISTINCT
        axis = jnp.where(is_distinct, left[best] / lengths[best], 0)
        left -= jnp.outer(product(left, axis), axis)
        return left, jnp.where(is_distinct, candidates[best], 0)

    return lax.scan(pick, jnp.where(sizes > 0, effects / sizes, 0), length=most)[1]


def has_adjoints(passage: Passage) -> bool:
    """Whether adjoint directions suit the state, and the score can be probed. A loop in it might
    not return from a state that no path reaches."""
    if not _NARROW < size(passage.start.output) <= _WIDEST:
        return False
    program = passage.score.program
    has_complex = any(x.dtype.kind == "c" for x in jax.tree.leaves(passage.start.output))
    return not (program.uses("while") or program.calls_host or has_complex)


def renewed(
    old: Adjoints, passage: Passage, states: Tree, duration: Array
) -> tuple[Adjoints, Array]:
    """The adjoint directions for paths of this `duration` through these `states`, of which the
    first few are a fair sample; and some directions that span them. The `old` channels are not
    forgotten."""
    jumps = offered(passage.dynamics, ClockedDynamics)
    reactions = jax.eval_shape(jumps.steady_rates, passage.example).size
    probed = max(_FEWEST_STATES, min(_MOST_STATES, _MOST_RATES // reactions**2))
    states = take(states, indices(probed))
    increments, responses, enabled = _linearised(passage, states)

    # Each number is measured in its largest increment, which is also how far it is moved to find
    # the slope of the score.
    largest = jnp.max(jnp.abs(increments), axis=0)
    strides = jnp.where(largest > 0, largest, 1)
    increments /= strides
    seen = _rises_at(passage, states, largest)
    known = old.slopes[:, 0] * strides
    channels = _most_distinct(jnp.concatenate([known, seen]), increments, _CHANNELS)

    changes = _changes_ahead(_adjoint(increments, responses, enabled), channels, duration)
    ahead = channels[:, None] + changes
    # An adjoint direction that has faded is all rounding. One that has overflowed is of no use
    # either.
    lengths, changed = (jnp.linalg.norm(x, axis=2, keepdims=True) for x in (ahead, changes))
    ahead = jnp.where(lengths > _DISTINCT * changed, ahead, 0)
    # What moves a score only a little may still be what it waits for, so the changes count too.
    candidates = jnp.concatenate([ahead, changes]).reshape(-1, strides.size)
    directions = _most_distinct(candidates, increments, _DIRECTIONS)
    return Adjoints(ahead / strides, largest, duration), directions / strides
