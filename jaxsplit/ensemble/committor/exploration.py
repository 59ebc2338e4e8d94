"""Tilting paths in directions of their own, to find the ways to the event that a guide has lost.

A guide that is trained on its own paths never learns of a channel that starts off elsewhere. So in
a search each path is tilted along a random direction of the features. The exploration tilt ends
when the path has become about as unlikely as the event, since no rarer detour can matter. Then the
path follows the guide, more or less. Its weight is exact, so what it finds can be compared with
what is known.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...base.arrays import in_memory, indices
from ...base.noise import Stream, derive, members, normals, uniform
from ...base.types import Real
from ...processes.passage import Passage
from .adjoints import Adjoints
from .features import Frame
from .schedule import Schedule

_WEAKEST = 3.0
_STRONGEST = 30.0
"""The slope of an exploration tilt, for each unit of a feature. The weakest moves a Gaussian state
by two of its deviations, and the strongest makes any rare jump likely."""
_ALONG_SCORE = 0.1
_ALONG_ONE_FEATURE = 0.5
"""The shares of the exploration tilts that go straight up the score, and along one feature, as when
a single component fails. The rest go in any direction."""
_GUIDED = 0.3
"""This share of the paths follows the guide during the exploration tilt too."""
_SCOUTS = 0.4
"""If the start has a law, this share of the paths are scouts."""
_LEAST_DETOUR = 3.0
"""In log probability. Paths are tilted this much further, so that a common event has searches
too."""
_UNTILTED = 0.7
"""This share of the detours has no exploration tilt, and is left to its forced jumps."""
_LEAST_FORCING = 0.02
_MOST_FORCING = 0.7
"""In each step of a detour. The least finds one rare jump, and the most a run of them."""
_ADJOINT_SHARE = 0.6
"""If there are adjoint directions, this share of the exploration tilts follows one all the way,
with no guide."""
_LEAST_GAIN = 0.7
_MOST_GAIN = 3.0
"""As multiples of -log p over the rise to the level. The best is 1 for an exponential tail, and
2 for a Gaussian one."""
_LEAST_RISE = 1 / 8
"""A level that is still at the start counts as this share of the way, so that gains are finite."""


class AdjointTilts(NamedTuple):
    """Exploration tilts up an adjoint direction of the height. Every field but the first has a row
    for each path."""

    adjoints: Adjoints
    is_adjoint: Array
    channel: Array
    deadline: Array
    """The time whose height is predicted."""
    gain: Array
    """The slope of the exploration tilt, for each unit of that height."""


class Exploration(NamedTuple):
    """Every field has a row for each path."""

    slope: Array
    """It is shaped (paths, features)."""
    until: Array
    """The log weight at which the exploration tilt ends."""
    guide_during: Array
    guide_after: Array
    """The factors on the guide, during the exploration tilt and after it."""
    scouts: Array
    """The paths that are not tilted, but start in the tails of the start's law."""
    since: Real = 0
    """A path follows the guide for this many steps first."""
    forcing: Real = 0
    """From then on, the least chance of a forced jump in each step."""
    adjoint_tilts: AdjointTilts | None = None

    def at(self, frame: Frame, times: Array) -> "Exploration":
        """The exploration tilts of paths that have come to these times."""
        assert self.adjoint_tilts is not None
        adjoints, is_adjoint, channel, deadline, gain = self.adjoint_tilts
        slope = adjoints.tilts(channel, deadline - times, gain) * frame.unit
        slope = jnp.pad(slope, ((0, 0), (0, 1)))
        return self._replace(slope=jnp.where(is_adjoint[:, None], slope, self.slope))


def _chances(streams: Stream, each: int) -> Array:
    """A row of uniforms for `each` of a path's choices. A first counter of 0 is for its normals."""
    return in_memory(lambda: uniform(derive(streams, 1, indices(each)[:, None])))


def _one_of(chance: Array, choices: Array | int) -> Array:
    return jnp.ceil(chance * choices).astype(jnp.int32) - 1


def draw_exploration(
    stream: Stream, frame: Frame, paths: int, log_p: Array, exploring: Array, scouting: Array
) -> Exploration:
    """Exploration tilts for an event of this log probability. Unless `exploring`, paths just follow
    the guide."""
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
    return Exploration(
        slope=direction * (~scouts * strength / jnp.linalg.norm(direction, axis=1))[:, None],
        until=jnp.where(exploring, (log_p - _LEAST_DETOUR) * (0.5 + length), jnp.inf),
        guide_during=jnp.where(scouts, of_scouts, before < _GUIDED),
        guide_after=jnp.where(scouts, of_scouts, jnp.where(exploring, after, 1)),
        scouts=scouts,
    )


def with_forced_jumps(
    exploration: Exploration, stream: Stream, schedule: Schedule, usual_steps: Array
) -> Exploration:
    """The exploration of a jump process, whose paths to the event take `usual_steps`.

    Rare jumps are forced once the guide aims at the threshold. On the climb, the paths that one of
    them took straight there would end it before the guide had learned the usual way.

    In a search, or on a climb that keeps stalling, half of the paths follow the guide for a while,
    and then make a detour on which many jumps are forced. They follow only a share of the guide,
    which knows nothing of where they are, and might rush them on.
    """
    paths = indices(exploration.until.size)
    start, strength, kind = _chances(members(stream, paths), 3)
    is_detour = schedule.scouting & (paths % 2 == 1) & ~exploration.scouts
    is_untilted = is_detour & (kind < _UNTILTED)
    share = jnp.where(is_detour, jnp.sqrt(exploration.guide_after), exploration.guide_after)
    forcing = _LEAST_FORCING * (_MOST_FORCING / _LEAST_FORCING) ** strength
    return exploration._replace(
        slope=exploration.slope * ~is_untilted[:, None],
        since=is_detour * usual_steps * start**2,
        guide_during=jnp.where(is_untilted, share, exploration.guide_during),
        guide_after=share,
        forcing=jnp.where(is_detour, forcing, 0),
    )


def steepness_of(passage: Passage, frame: Frame, log_p: Array) -> Array:
    """How fast the log probability falls on the way to the level, for each unit of the height."""
    risen = jnp.clip(1 - (passage.goal - frame.level) / frame.span, _LEAST_RISE, 1)
    return jnp.maximum(-log_p, _LEAST_DETOUR) / (risen * frame.span)


def with_adjoint_tilts(
    exploration: Exploration,
    stream: Stream,
    passage: Passage,
    adjoints: Adjoints,
    frame: Frame,
    log_p: Array,
) -> Exploration:
    """Some of the exploration tilts, turned up adjoint directions. In a wide state a random
    direction leads nowhere."""
    steepness = steepness_of(passage, frame, log_p)
    streams = members(stream, indices(exploration.until.size))
    kind, channel, deadline, gain = _chances(streams, 4)
    is_tilted = (exploration.until < jnp.inf) & ~exploration.scouts
    is_adjoint = is_tilted & (adjoints.channels > 0) & (kind < _ADJOINT_SHARE)
    first = 0 if passage.after is None else passage.after
    last = jnp.maximum(first, adjoints.duration) if passage.horizon is None else passage.horizon
    adjoint_tilts = AdjointTilts(
        adjoints=adjoints,
        is_adjoint=is_adjoint,
        channel=_one_of(channel, jnp.maximum(adjoints.channels, 1)),
        deadline=deadline * (last - first) + first,
        gain=steepness * _LEAST_GAIN * (_MOST_GAIN / _LEAST_GAIN) ** gain,
    )
    return exploration._replace(
        since=jnp.where(is_adjoint, 0, exploration.since),
        forcing=jnp.where(is_adjoint, 0, exploration.forcing),
        until=jnp.where(is_adjoint, -jnp.inf, exploration.until),
        guide_during=jnp.where(is_adjoint, 0, exploration.guide_during),
        adjoint_tilts=adjoint_tilts,
    )
