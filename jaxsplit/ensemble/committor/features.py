"""From a state in any units to numbers of order one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...base.records import stored
from ...base.types import Tree, real

SCORE_RANGE = 3.0
"""The score's feature covers this much from the start to the threshold. A state's covers two."""
_LEAST_TIME_LEFT = 0.01
"""As a share of the horizon. The logarithm of the time left resolves no less."""
_ROUNDING = 1e-5
"""A time within this share of the end of a period lies at the start of the next."""
_FARTHEST = 100.0
"""Features are clipped to this, so that an infinity in a state does no harm."""


def numbers_of(x: Tree) -> Array:
    """All the numbers of one state, as a vector of floats."""
    parts = []
    for leaf in jax.tree.leaves(x):
        parts += [jnp.real(leaf), jnp.imag(leaf)] if jnp.iscomplexobj(leaf) else [leaf]
    return jnp.concatenate([jnp.ravel(part).astype(real()) for part in parts])


def bounded(feature: Array) -> Array:
    """A feature within the range that the network is given."""
    # The slope of a clip has divisions in it, for its ties, and that of a selection has none.
    edge = jnp.where(jnp.isnan(feature), 0, jnp.where(feature > 0, _FARTHEST, -_FARTHEST))
    return jnp.where(jnp.abs(feature) < _FARTHEST, feature, edge)


@stored("Frame", "centre unit level span horizon duration", added="period")
class Frame(NamedTuple):
    """The origin and the units in which a guide sees a path."""

    centre: Array
    unit: Array
    """These two have an entry for each number of the state."""
    level: Array
    """The height that the guide aims at."""
    span: Array
    """The height of the threshold above the start."""
    horizon: Array | None
    duration: Array | None
    """A typical time, for a guide that sees the time although there is no horizon."""
    period: Array | None = None
    """In place of that, the time after which a schedule repeats."""

    def state_features(self, x: Tree) -> Array:
        return bounded((numbers_of(x) - self.centre) / self.unit)

    def place(self, x: Tree, height: Array) -> tuple[Array, Array]:
        """The features of a state's numbers, and that of its height."""
        return self.state_features(x), bounded(SCORE_RANGE * (height - self.level) / self.span)

    def clock(self, time: Array) -> tuple[Array, ...]:
        """The features of a time. There are none if the guide does not see it."""
        if self.horizon is not None:
            left = jnp.maximum(1 - time / self.horizon, 0).astype(real())
        elif self.period is not None:
            left = (1 - (time / self.period + _ROUNDING) % 1).astype(real())
        elif self.duration is not None:
            left = (self.duration / (self.duration + time)).astype(real())
        else:
            return ()
        return 2 * left - 1, jnp.log(left + _LEAST_TIME_LEFT) / 2 + 0.5

    def covering(self, states: Tree) -> "Frame":
        """The frame in which each number of a row of states has mean 0, and spans 2.

        A number that seldom moves is then nearly always zero. Otherwise a fit would use it as a
        constant, and steer hard against a reaction that no path happened to fire."""
        numbers = jax.vmap(numbers_of)(states)
        finite = jnp.isfinite(numbers)
        low = jnp.min(numbers, axis=0, where=finite, initial=jnp.inf)
        high = jnp.max(numbers, axis=0, where=finite, initial=-jnp.inf)
        return self._replace(
            centre=jnp.where(high >= low, jnp.mean(numbers, axis=0, where=finite), self.centre),
            unit=jnp.where(high > low, (high - low) / 2, self.unit),
        )
