"""Pushing paths in directions of their own, to find the ways to the event that a guide has lost.

A guide that is trained on its own paths never learns of a channel that starts off elsewhere. So in
a search each path is pushed along a random direction of the features. The push ends when the path
has become about as unlikely as the event, since no rarer detour can matter. Then the path follows
the guide, more or less. Its weight is exact, so what it finds can be compared with what is known.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..engine.arrays import indices
from ..engine.noise import Stream, below, derive, members, normals, uniform
from .features import Frame

_WEAKEST = 3.0
_STRONGEST = 30.0
"""The slope of a push, for each unit of a feature. The weakest moves a Gaussian state by two of its
deviations, and the strongest makes any rare jump likely."""
_ALONG_SCORE = 0.1
_ALONG_ONE_FEATURE = 0.5
"""The shares of the pushes that go straight up the score, and along one feature, as when a single
component fails. The rest go in any direction."""
_GUIDED = 0.3
"""This share of the paths follows the guide during the push too."""
_SCOUTS = 0.4
"""If the start has a law, this share of the paths are scouts."""
_LEAST_DETOUR = 3.0
"""In log probability. Paths are pushed so much further, so that a common event has searches too."""
_NORMALS, _KIND, _AXIS, _STRENGTH, _LENGTH, _BEFORE, _AFTER = range(7)
"""The purposes of a path's random numbers."""


class Pushes(NamedTuple):
    """Every field has a row for each path."""

    slope: Array
    """It is shaped (paths, features)."""
    until: Array
    """The log weight at which the push ends."""
    guide_during: Array
    guide_after: Array
    """The factors on the guide, during the push and after it."""
    scouts: Array
    """The paths that are not pushed, but start in the tails of the start's law."""


def draw_pushes(
    stream: Stream, frame: Frame, paths: int, log_p: Array, pushed: Array, scouting: Array
) -> Pushes:
    """Pushes for an event of this log probability. Unless `pushed`, paths just follow the guide."""
    streams = members(stream, indices(paths))

    def chance(purpose: int) -> Array:
        return uniform(derive(streams, purpose))

    feature = indices(frame.centre.size + 1)
    axis = below(derive(streams, _AXIS), jnp.int32(feature.size))
    kind = chance(_KIND)[:, None]
    direction = normals(streams, _NORMALS, feature.size)
    direction *= (kind < 1 - _ALONG_ONE_FEATURE) | (feature == axis[:, None])
    direction = jnp.where(kind < _ALONG_SCORE, feature == feature[-1], direction)
    strength = _WEAKEST * (_STRONGEST / _WEAKEST) ** chance(_STRENGTH)
    scouts = scouting & (indices(paths) < _SCOUTS * paths)
    # From a rare start the event may need no steering, or all of it.
    of_scouts = jnp.clip(2 * chance(_AFTER) - 0.5, 0, 1)
    return Pushes(
        slope=direction * (~scouts * strength / jnp.linalg.norm(direction, axis=1))[:, None],
        until=jnp.where(pushed, (log_p - _LEAST_DETOUR) * (0.5 + chance(_LENGTH)), jnp.inf),
        guide_during=jnp.where(scouts, of_scouts, chance(_BEFORE) < _GUIDED),
        guide_after=jnp.where(scouts, of_scouts, jnp.where(pushed, chance(_AFTER), 1)),
        scouts=scouts,
    )
