"""A learned law for a start that is uncertain, so that the draw can drive the event too.

Wider or shifted normals serve a start that acts by degrees. A rare part of its law, such as one
bad unit in a million, shows no slope to follow. So scouts draw from the tails of each normal, and
a tail in which they find a way to the event gets a share of the draws from then on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..base import purposes
from ..base.noise import Stream, derive
from ..base.records import stored
from ..base.types import real
from ..inputs.tails import Tails
from ..processes.passage import Passage, PathPoint

_WIDEST = 4.0
_DEVIATIONS = 2.0
"""A change of the law is believed only as far as it passes its noise by this many deviations."""
_TELLING = 5.0
"""A tail gets a share if it holds this many times more of what a search found than of the draws."""
_NEW = 0.5
"""A fit moves the shares so far. The rest stays, since the guide may not yet serve a new tail."""
_INWARDS = 0.2
"""This part of a tail's share goes to the next one inwards, which a few scouts may have missed."""
_MOST_IN_TAILS = 0.8
"""Of each normal's draws. The rest keep its usual values in sight."""


@stored("StartTilt", "mean scale", added="shares")
class StartTilt(NamedTuple):
    """Independent normals in place of the start's standard ones, mixed with their `Tails`. None is
    narrower than those, since the weights would then have no bound."""

    mean: Array
    scale: Array
    shares: Array | None = None

    @staticmethod
    def none(passage: Passage) -> "StartTilt | None":
        """The start's own law; or None, if it has none in normal space."""
        if not passage.latent_size:
            return None
        assert passage.tails is not None
        mean = jnp.zeros(passage.latent_size, real())
        return StartTilt(mean, jnp.ones_like(mean), jnp.zeros_like(passage.tails.depths))

    def _log_densities(self, tails: Tails, latent: Array) -> tuple[Array, Array]:
        """Over that of a standard normal: each normal's whole, and what each tail adds to it."""
        assert self.shares is not None
        of_tails = tails.densities(self.shares, latent)
        usual = (latent**2 - ((latent - self.mean) / self.scale) ** 2) / 2 - jnp.log(self.scale)
        usual += jnp.log1p(-self.shares.sum(axis=1))
        return jnp.logaddexp(usual, jnp.log(of_tails.sum(axis=1))), jnp.log(of_tails)

    def log_weight(self, tails: Tails, latent: Array) -> Array:
        return -self._log_densities(tails, latent)[0].sum()

    def fitted(self, tails: Tails, latent: Array, weights: Array) -> "StartTilt":
        """The law with the moments of these weighted draws: the cross-entropy method's choice."""
        assert self.shares is not None
        whole, parts = jax.vmap(lambda z: self._log_densities(tails, z))(latent)
        from_tails = weights[:, None, None] * jnp.exp(parts - whole[..., None])
        shares = (1 - _NEW) * self.shares + _NEW * tails.inwards(from_tails.sum(axis=0), _INWARDS)

        usual = jnp.maximum(weights[:, None] - from_tails.sum(axis=2), 0)
        usual /= jnp.maximum(usual.sum(axis=0), jnp.finfo(real()).tiny)
        noise = _DEVIATIONS * jnp.sqrt(jnp.sum(usual**2, axis=0))
        mean = jnp.sum(usual * latent, axis=0)
        mean *= jnp.where(jnp.abs(mean) > noise, 1 - (noise / mean) ** 2, 0)
        spread = jnp.sqrt(jnp.sum(usual * (latent - mean) ** 2, axis=0))
        scale = jnp.where(spread > 1 + noise, jnp.minimum(spread, _WIDEST), 1)
        return StartTilt(mean, scale, _limited(shares))

    def with_tails_of(self, tails: Tails, latent: Array, weights: Array) -> "StartTilt":
        """This law, with a share for each tail in which a search has found these weighted draws."""
        assert self.shares is not None
        found = jnp.sum(weights[:, None, None] * jax.vmap(tails.deepest)(latent), axis=0)
        telling = found > _TELLING * tails.masses_under(self.mean, self.scale)
        added = _NEW * tails.inwards(jnp.where(telling, found, 0), _INWARDS)
        return self._replace(shares=_limited(jnp.maximum(self.shares, added)))


def _limited(shares: Array) -> Array:
    return shares / jnp.maximum(shares.sum(axis=1, keepdims=True) / _MOST_IN_TAILS, 1)


class Starts(NamedTuple):
    """Every field has a row for each path."""

    points: PathPoint
    log_weight: Array
    latent: Array | None


def _own(stream: Stream) -> Stream:
    return derive(stream, 0, purposes.TAILS)


def draw_starts(passage: Passage, tilt: StartTilt | None, streams: Stream) -> Starts:
    if tilt is None:
        return Starts(jax.vmap(passage.origin)(streams), jnp.zeros(streams.low.shape, real()), None)
    tails = passage.tails
    shares = tilt.shares
    assert tails is not None and shares is not None
    normals = jax.vmap(passage.latent)(streams)
    usual = tilt.mean + tilt.scale * normals

    def with_tails() -> tuple[Array, Array]:
        latent = jax.vmap(tails.draw, (0, None, 0))(_own(streams), shares, usual)
        return latent, jax.vmap(lambda z: tilt.log_weight(tails, z))(latent)

    def without() -> tuple[Array, Array]:
        return usual, jnp.sum((normals**2 - usual**2) / 2 + jnp.log(tilt.scale), axis=1)

    latent, log_weight = lax.cond(jnp.any(shares > 0), with_tails, without)
    return Starts(jax.vmap(passage.origin_at)(latent), log_weight, latent)


def draw_with_scouts(
    passage: Passage, tilt: StartTilt, streams: Stream, scouts: Array, least_mass: Array
) -> tuple[Starts, Array]:
    """Starts, of which the `scouts` come from any tails that are no rarer than `least_mass`; and
    the log weight that each would have had under `tilt`."""
    tails = passage.tails
    learned = tilt.shares
    assert tails is not None and learned is not None

    def draw(stream: Stream, is_scout: Array) -> tuple[Array, Array, Array]:
        shares = jnp.where(is_scout, tails.scouting(_own(stream), least_mass), learned)
        latent = tails.draw(_own(stream), shares, tilt.mean + tilt.scale * passage.latent(stream))
        own = tilt._replace(shares=shares)
        return latent, own.log_weight(tails, latent), tilt.log_weight(tails, latent)

    latent, log_weight, under_tilt = jax.vmap(draw)(streams, scouts)
    return Starts(jax.vmap(passage.origin_at)(latent), log_weight, latent), under_tilt
