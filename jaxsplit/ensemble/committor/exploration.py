"""Pushing paths in directions of their own, to find the ways to the event that a guide has lost.

A guide that is trained on its own paths never learns of a channel that starts off elsewhere. So in
a search each path is pushed along a random direction of the features. The push ends when the path
has become about as unlikely as the event, since no rarer detour can matter. Then the path follows
the guide, more or less. Its weight is exact, so what it finds can be compared with what is known.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...base.arrays import in_memory, indices
from ...base.noise import Stream, derive, members, normals, uniform
from ...processes.passage import Passage
from .adjoints import Forecasts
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
_AIMED_SHARE = 0.6
"""If there are forecasts, this share of the pushes follows one all the way, with no guide."""
_LEAST_GAIN = 0.7
_MOST_GAIN = 3.0
"""As multiples of -log p over the rise to the level. The best is 1 for an exponential tail, and
2 for a Gaussian one."""
_LEAST_RISE = 1 / 8
"""A level that is still at the start counts as this share of the way, so that gains are finite."""


class Aims(NamedTuple):
    """Pushes up a forecast of the height. Every field but the first has a row for each path."""

    forecasts: Forecasts
    aimed: Array
    channel: Array
    deadline: Array
    """The time whose height is forecast."""
    gain: Array
    """The slope of the push, for each unit of that height."""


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
    aims: Aims | None = None

    def at(self, frame: Frame, times: Array) -> "Pushes":
        """The pushes of paths that have come to these times."""
        assert self.aims is not None
        forecasts, aimed, channel, deadline, gain = self.aims
        slope = forecasts.tilts(channel, deadline - times, gain) * frame.unit
        slope = jnp.pad(slope, ((0, 0), (0, 1)))
        return self._replace(slope=jnp.where(aimed[:, None], slope, self.slope))


def _chances(streams: Stream, each: int) -> Array:
    """A row of uniforms for `each` of a path's choices. A first counter of 0 is for its normals."""
    return in_memory(lambda: uniform(derive(streams, 1, indices(each)[:, None])))


def _one_of(chance: Array, choices: Array | int) -> Array:
    return jnp.ceil(chance * choices).astype(jnp.int32) - 1


def draw_pushes(
    stream: Stream, frame: Frame, paths: int, log_p: Array, pushed: Array, scouting: Array
) -> Pushes:
    """Pushes for an event of this log probability. Unless `pushed`, paths just follow the guide."""
    streams = members(stream, indices(paths))
    kind, axis, strength, length, before, after = _chances(streams, 6)
    feature = indices(frame.centre.size + 1)
    axis = _one_of(axis, feature.size)
    kind = kind[:, None]
    direction = normals(streams, 0, feature.size)
    direction *= (kind < 1 - _ALONG_ONE_FEATURE) | (feature == axis[:, None])
    direction = jnp.where(kind < _ALONG_SCORE, feature == feature[-1], direction)
    strength = _WEAKEST * (_STRONGEST / _WEAKEST) ** strength
    scouts = scouting & (indices(paths) < _SCOUTS * paths)
    # From a rare start the event may need no steering, or all of it.
    of_scouts = jnp.clip(2 * after - 0.5, 0, 1)
    return Pushes(
        slope=direction * (~scouts * strength / jnp.linalg.norm(direction, axis=1))[:, None],
        until=jnp.where(pushed, (log_p - _LEAST_DETOUR) * (0.5 + length), jnp.inf),
        guide_during=jnp.where(scouts, of_scouts, before < _GUIDED),
        guide_after=jnp.where(scouts, of_scouts, jnp.where(pushed, after, 1)),
        scouts=scouts,
    )


def steepness_of(passage: Passage, frame: Frame, log_p: Array) -> Array:
    """How fast the log probability falls on the way to the level, for each unit of the height."""
    risen = jnp.clip(1 - (passage.goal - frame.level) / frame.span, _LEAST_RISE, 1)
    return jnp.maximum(-log_p, _LEAST_DETOUR) / (risen * frame.span)


def with_aims(
    pushes: Pushes,
    stream: Stream,
    passage: Passage,
    forecasts: Forecasts,
    frame: Frame,
    log_p: Array,
) -> Pushes:
    """Some of the pushes, turned up forecasts. In a wide state a random direction leads nowhere."""
    steepness = steepness_of(passage, frame, log_p)
    streams = members(stream, indices(pushes.until.size))
    kind, channel, deadline, gain = _chances(streams, 4)
    is_pushed = (pushes.until < jnp.inf) & ~pushes.scouts
    aimed = is_pushed & (forecasts.channels > 0) & (kind < _AIMED_SHARE)
    first = 0 if passage.after is None else passage.after
    last = jnp.maximum(first, forecasts.duration) if passage.horizon is None else passage.horizon
    aims = Aims(
        forecasts=forecasts,
        aimed=aimed,
        channel=_one_of(channel, jnp.maximum(forecasts.channels, 1)),
        deadline=deadline * (last - first) + first,
        gain=steepness * _LEAST_GAIN * (_MOST_GAIN / _LEAST_GAIN) ** gain,
    )
    return pushes._replace(
        until=jnp.where(aimed, -jnp.inf, pushes.until),
        guide_during=jnp.where(aimed, 0, pushes.guide_during),
        aims=aims,
    )
