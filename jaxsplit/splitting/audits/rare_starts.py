"""Scouts for a rare part of a start's law, which a run never drew and which drives the event.

They start in the tails of the law, with the weights that make that exact, and climb by splitting.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...base.arrays import indices, take
from ...base.noise import Stream, derive, members
from ...base.types import Floats, real
from ...processes.passage import Passage, PathPoint
from ..blocks import run_plainly
from .scouts import NEGLIGIBLE_SHARE
from .strata import STAGES, resampled

_RARE = 3e-3
"""A start with a larger weight is common enough for any run to have drawn it."""
_UNSEEN = 5.0
"""A tail was missed if scouts find this many times more in it than the run did."""
_DRIVES = 10.0
"""It must also hold this many times its own chance of the event, or it drives nothing."""


class _Scouts(NamedTuple):
    points: PathPoint
    log_weight: Array
    root: Array
    """The start from which each descends."""


class Found(NamedTuple):
    missed: Array
    """As a multiple of p."""
    steps: Array


def search(
    passage: Passage,
    stream: Stream,
    levels: Array,
    seen: Array,
    log_p: Floats,
    total: int,
    most_steps: Array,
) -> Found:
    """Send `total` scouts up the `levels`, with `most_steps` for each. `seen` is the share of the
    run's own estimate that lies in each tail."""
    tails = passage.tails
    assert tails is not None

    def start(stream: Stream) -> tuple[Array, Array]:
        shares = tails.scouting(stream, NEGLIGIBLE_SHARE * jnp.exp(log_p))
        latent = tails.draw(stream, shares, passage.latent(stream))
        densities = 1 - shares.sum(axis=1) + tails.densities(shares, latent).sum(axis=1)
        return latent, -jnp.log(densities).sum()

    latent, log_weight = jax.vmap(start)(members(derive(stream, 0), indices(total)))
    rarity = math.log(_RARE) - log_weight
    log_weight = jnp.where((rarity > 0) & (most_steps > 0), log_weight - math.log(total), -jnp.inf)

    def stage(number: Array, carry: tuple[_Scouts, Array]) -> tuple[_Scouts, Array]:
        before, choice = carry[0], derive(stream, 1, number)
        rows, log_weight = resampled(choice, before.log_weight, rarity[before.root], log_p)
        scouts = take(before, rows)._replace(log_weight=log_weight)
        streams = members(derive(stream, 2, number), indices(total))
        going = scouts.log_weight > -jnp.inf
        level = levels[number]
        points, steps = run_plainly(passage, scouts.points, streams, level, going, most_steps)
        log_weight = jnp.where(points.level >= level, scouts.log_weight, -jnp.inf)
        return _Scouts(points, log_weight, scouts.root), carry[1] + steps

    first = _Scouts(jax.vmap(passage.origin_at)(latent), log_weight, indices(total))
    hits, steps = lax.fori_loop(jnp.int32(0), jnp.int32(STAGES), stage, (first, jnp.int32(0)))
    shares = jnp.where(hits.log_weight > -jnp.inf, jnp.exp(hits.log_weight - log_p), 0)
    holding = jax.vmap(tails.holding)(latent[hits.root])
    found = jnp.sum(jnp.where(holding, shares[:, None, None], 0), axis=0)
    missed = (found > _UNSEEN * seen) & (found > _DRIVES * tails.masses)
    return Found(
        jnp.sum(shares, where=jnp.any(holding & missed, axis=(1, 2))).astype(real()), steps
    )
