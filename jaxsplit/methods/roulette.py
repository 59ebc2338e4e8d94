"""Russian roulette in AMS: most paths that fall far below the level are not followed further.

A path is far below once it is back where the run stood `DEPTH` units of log probability ago. It
goes on with probability `SPARED`, and whatever it reaches from then on counts 1 / `SPARED` times,
so the estimate stays unbiased. Children are shared out by weight, which evens the weights again.
"""

import jax.numpy as jnp
from jax import Array

from ..engine.arrays import choose, count, indices, real, take
from ..engine.resampling import by_weight
from ..particles.paths import SPARED
from .method import Stage

DEPTH = 3.0


def begin(stage: Stage) -> Stage:
    """Give each particle a weight, of mean 1, and the paths a level to play roulette at."""
    ones = jnp.ones(stage.family.size, real())
    particles = stage.particles._replace(body=stage.particles.body._replace(spared=ones * jnp.inf))
    return stage._replace(particles=particles, tuning=jnp.array(-jnp.inf, real()), own=ones)


def share_out(stage: Stage, survivors: Array, target: Array) -> Stage:
    """Choose the parents of `stage.order` by weight, and correct the ledger for the weights."""
    ledger, order, body, n = stage.ledger, stage.order, stage.particles.body, survivors.size
    # `spared` is the best level before the roulette: survival past it is owed to being spared.
    owed = body.spared < jnp.where(ledger.running, target, jnp.inf)
    weights = jnp.where(survivors, jnp.where(owed, stage.own / SPARED, stage.own), 0)
    particles = stage.particles._replace(
        body=body._replace(spared=jnp.where(owed, jnp.inf, body.spared))
    )
    parents = by_weight(stage.draw(1), weights, jnp.where(ledger.running, order.total, n))
    weights /= 1 + order.total * weights / jnp.maximum(weights.sum(), 1e-30)
    weights = order.place(weights, weights[parents])
    gain = jnp.where(jnp.any(survivors), jnp.log(weights.sum() / count(survivors)), 0)
    ledger = ledger._replace(log_weight=ledger.log_weight.plus(gain))

    heights = jnp.where(indices(ledger.levels.size) < ledger.stages, ledger.curve.log_at[:, 0], 0)
    far = (heights >= ledger.log_weight.value + DEPTH) & (heights < 0)
    floor = jnp.max(jnp.where(far, ledger.curve.level[:, 0], -jnp.inf))
    # At the end the hits are resampled, so that whatever reads them can take them as equals.
    particles, family = choose(
        ledger.running, (particles, stage.family), take((particles, stage.family), parents)
    )
    return stage._replace(
        ledger=ledger,
        particles=particles,
        family=family,
        order=order._replace(parents=parents),
        tuning=floor,
        own=weights / jnp.maximum(weights.mean(), 1e-30),
    )
