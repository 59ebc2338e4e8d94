"""A learned law for a start that is uncertain, so that the draw can drive the event too."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..core.schema import stored
from ..core.types import real
from ..engine.noise import Stream
from ..particles.passage import Passage, PathPoint

_WIDEST = 4.0
_DEVIATIONS = 2.0
"""A change of the law is believed only as far as it passes its noise by so many deviations."""


@stored("StartTilt", "mean scale")
class StartTilt(NamedTuple):
    """Independent normals in place of the start's standard ones. None is narrower than those, since
    the weights would then have no bound."""

    mean: Array
    scale: Array

    @staticmethod
    def none(passage: Passage) -> "StartTilt | None":
        """The start's own law; or None, if it has none in normal space."""
        if not passage.latent_size:
            return None
        return StartTilt(
            jnp.zeros(passage.latent_size, real()), jnp.ones(passage.latent_size, real())
        )

    @staticmethod
    def fitted(latent: Array, weights: Array) -> "StartTilt":
        """The law with the moments of these weighted draws: the cross-entropy method's choice."""
        noise = _DEVIATIONS * jnp.sqrt(jnp.sum(weights**2))
        mean = jnp.sum(weights[:, None] * latent, axis=0)
        mean *= jnp.maximum(1 - noise**2 / jnp.maximum(mean**2, noise**2), 0)
        spread = jnp.sqrt(jnp.sum(weights[:, None] * (latent - mean) ** 2, axis=0))
        return StartTilt(mean, jnp.where(spread > 1 + noise, jnp.minimum(spread, _WIDEST), 1))


class Starts(NamedTuple):
    """Every field has a row for each path."""

    points: PathPoint
    log_weight: Array
    latent: Array | None


def draw_starts(passage: Passage, tilt: StartTilt | None, streams: Stream) -> Starts:
    if tilt is None:
        return Starts(jax.vmap(passage.origin)(streams), jnp.zeros(streams.low.shape, real()), None)
    normals = jax.vmap(passage.latent)(streams)
    latent = tilt.mean + tilt.scale * normals
    log_weight = jnp.sum((normals**2 - latent**2) / 2 + jnp.log(tilt.scale), axis=1)
    return Starts(jax.vmap(passage.origin_at)(latent), log_weight, latent)
