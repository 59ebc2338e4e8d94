"""The chance of the event at the deadline, as the adjoint directions of the score give it.

Along a chain of stages, a molecule counts only if it can still arrive in time. So the guide's slope
has a front that moves with the time, which a small network draws badly. The likeliest path has just
that front in its momentum (Grafke and Vanden-Eijnden, "Numerical computation of rare events via
large deviation theory"). For linearised rates the momentum comes from the adjoint directions, with
no iteration and no trouble from stiffness. It gives Chernoff's bound on the chance, which the
network takes as one more input. So where the rates are far from linear, a fit is free to leave it
out.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.arrays import choose, indices, product
from ...base.records import stored
from ...base.types import Tree, real
from ...processes.dynamics import offered
from ...processes.jumps.clocked import ClockedDynamics
from ...processes.passage import Passage
from .adjoints import LAGS, Adjoints
from .exploration import steepness_of
from .features import SCORE_RANGE, Frame, bounded, numbers_of

_MOST_CHANNELS = 4
"""Each adds to the cost of every step. A score with more has no Chernoff feature, lest it favour
some."""
_KNOTS = np.flatnonzero((LAGS == 0) | (LAGS >= 1 / 256))
"""The lags between which it is interpolated. Few jumps are made with less time left than that."""
_GAINS = np.geomspace(0.5, 4, 13)
"""Those that are tried, as multiples of -log p over the rise to the level."""
_PROBES = 1024
"""This many states show where each channel touches the score, and how the Chernoff feature
varies."""
_LARGEST_SPREAD = 3.0
"""A Chernoff feature that varies more than this much over the samples is scaled down to it."""
_SHORT_PATH = 400
"""Noise in a guide adds to a path's weight at every step. On longer paths than this, the state's
own weights soon cost more than they add to a Chernoff feature."""
_ABSENT = -1e4
"""The log chance by a spare channel."""


@stored("Outlook", "slopes offsets per_time scale")
class Chernoff(NamedTuple):
    """A log chance by each channel that is linear in the state, at each knot of the time left."""

    slopes: Array
    """They are shaped (numbers, knots, channels)."""
    offsets: Array
    """They are shaped (knots, channels)."""
    per_time: Array
    """One over the time left at the last knot."""
    scale: Array
    """The factor that makes it a feature of order one. It is zero if there is no Chernoff
    feature."""

    @staticmethod
    def none(passage: Passage, numbers: int) -> "Chernoff":
        shape = (len(_KNOTS), 1 if passage.has_linear_score else _MOST_CHANNELS)
        return Chernoff(
            slopes=jnp.zeros((numbers, *shape), real()),
            offsets=jnp.zeros(shape, real()),
            per_time=jnp.zeros((), real()),
            scale=jnp.zeros((), real()),
        )

    def feature(self, frame: Frame, time: Array, x: Tree) -> Array:
        """The input that it gives the network, at the user's state `x`."""
        assert frame.horizon is not None
        shares = _shares_of_knots((frame.horizon - time) * self.per_time)
        at_knots = product(numbers_of(x), self.slopes.reshape(len(self.slopes), -1))
        by_channel = product(shares, at_knots.reshape(self.offsets.shape) + self.offsets)
        log_chance = by_channel[0] if by_channel.size == 1 else jax.nn.logsumexp(by_channel)
        return bounded(self.scale * log_chance)

    def pace_of_state(self, steps: Array) -> Array:
        """The share of the usual rate at which to fit the state's own weights beside it, for paths
        of this many steps."""
        return jnp.where(self.scale > 0, (_SHORT_PATH / jnp.maximum(steps, _SHORT_PATH)) ** 2, 1)


def has_chernoff_feature(passage: Passage) -> bool:
    """With no `after` the event may come long before the horizon. A Chernoff feature then makes
    each step dearer, and can make the weights less even."""
    return passage.after is not None


def _shares_of_knots(lag: Array) -> Array:
    """The weights of linear interpolation."""
    knots = LAGS[_KNOTS]
    gaps = np.diff(knots, prepend=-1, append=2)
    beyond = jnp.clip(lag, 0, 1).astype(real()) - jnp.asarray(knots, real())
    rising, falling = (beyond * jnp.asarray(1 / x, real()) for x in (gaps[:-1], -gaps[1:]))
    return jnp.maximum(1 + jnp.minimum(rising, falling), 0)


class _Start(NamedTuple):
    """The state about which the rates are taken to be linear."""

    numbers: Array
    rates: Array
    increments: Array

    @staticmethod
    def at(passage: Passage, state: Any) -> "_Start":
        near = offered(passage.dynamics, ClockedDynamics).neighbours(state)
        numbers = numbers_of(passage.dynamics.observe(state))
        increments = jax.vmap(numbers_of)(near.states) - numbers
        return _Start(numbers, near.rates, jnp.where(near.rates[:, None] > 0, increments, 0))


def _cumulants(
    adjoints: Adjoints, start: _Start, channel: Array, gain: Array
) -> tuple[Array, Array]:
    """log E exp(gain (rise of the height)) after each lag from the start, and its slopes."""
    lags = jnp.asarray(LAGS, real()) * adjoints.duration
    momenta = adjoints.tilts(jnp.full(len(LAGS), channel), lags, jnp.full(len(LAGS), gain))
    hamiltonian = product(jnp.expm1(product(momenta, start.increments.T)), start.rates)
    pieces = jnp.diff(lags) * (hamiltonian[1:] + hamiltonian[:-1]) / 2
    return jnp.pad(jnp.cumsum(pieces), (1, 0)), momenta


def chernoff_feature(
    passage: Passage, adjoints: Adjoints, frame: Frame, log_p: Array, start: Tree, states: Tree
) -> Chernoff:
    """The Chernoff feature for the level of `frame`, which paths from `start` reach with about that
    probability. Of the `states` on their way, the first few are a fair sample."""
    origin = _Start.at(passage, start)
    none = Chernoff.none(passage, origin.numbers.size)
    channels = indices(none.offsets.shape[1])
    states = jax.tree.map(lambda x: x[:_PROBES], states)
    xs = passage.dynamics.observe(states)
    # A part of a maximum lies nowhere above the whole, and touches it somewhere.
    rises = product(jax.vmap(numbers_of)(xs) - origin.numbers, adjoints.slopes[channels, 0].T)
    heights = jnp.min(jax.vmap(passage.height)(states)[:, None] - rises, axis=0)

    def bounds(gain: Array) -> tuple[Array, Array]:
        logs, momenta = jax.vmap(lambda c: _cumulants(adjoints, origin, c, gain))(channels)
        logs += gain * (heights - frame.level)[:, None]
        return jnp.where(channels[:, None] < adjoints.channels, logs, _ABSENT), momenta

    gains = steepness_of(passage, frame, log_p) * jnp.asarray(_GAINS, real())
    at_start = jax.nn.logsumexp(jax.vmap(bounds)(gains)[0][..., -1], axis=1)
    gain = gains[jnp.argmin(jnp.nan_to_num(at_start, nan=jnp.inf))]
    logs, momenta = (x[:, _KNOTS] for x in bounds(gain))
    chernoff = Chernoff(
        slopes=momenta.T,
        offsets=(logs - product(momenta, origin.numbers)).T,
        per_time=1 / adjoints.duration,
        scale=SCORE_RANGE / (gain * frame.span),
    )

    times = jax.vmap(lambda x: passage.dynamics.time(jnp.int32(0), x))(states)
    features = jax.vmap(chernoff.feature, (None, 0, 0))(frame, times, xs)
    spread = jnp.sqrt(jnp.mean(features**2))
    chernoff = chernoff._replace(scale=chernoff.scale * jnp.minimum(_LARGEST_SPREAD / spread, 1))
    is_finite = jnp.all(jnp.array([jnp.isfinite(x).all() for x in chernoff]))
    is_usable = is_finite & (adjoints.channels > 0) & (adjoints.channels <= channels.size)
    return choose(is_usable, chernoff, none)
