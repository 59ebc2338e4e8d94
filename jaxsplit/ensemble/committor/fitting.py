"""Fitting a guide to samples, by three losses.

1. Cross-entropy: the elite's steps should be likely under steering by the guide (Rubinstein and
   Kroese, "The cross-entropy method"). This finds the way to the event.
2. The backward equation: exp(guide) should be a martingale. A constant would do for that alone. But
   it has almost no noise, so it sharpens the first, and it sets the dependence on time.
3. Regression on the weight that the rest of each path gathered. It is noisy, but it holds distant
   parts of the guide at the right heights. It counts for little, unless the second is lacking.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ...backend.compiling import hot
from ...base.arrays import in_memory
from ...base.noise import Stream, below, derive
from ...base.types import Real, T, Tree
from ..proposals import StateGuide, Tilting
from .samples import Samples

_BATCH = 512
_BACKWARD_WEIGHT = 0.3
"""With none, the variance is four or five times as large. With 1, stiff steps are fitted worse."""
_SMALL_STATE = 6
"""Beyond this dimension that weight grows with the state, up to 1, as cross-entropy's noise
does."""
_WARM_UP = 10
"""Adam's first steps move every weight by the whole rate, so the rate rises over this many."""
_LARGEST_GRADIENT = 10.0
_FLAT = 0.1
"""A first gradient that is shorter than this shows a saddle. With noise on the score it is 1 or
more, and with the little that a semi-implicit scheme gives a position, a few hundredths."""


class Optimisation(NamedTuple):
    updates: Array
    learning_rate: Real
    weight_decay: float


class Gradients(NamedTuple):
    """How many updates of a fit had a gradient that could move nothing."""

    zero: Array
    not_finite: Array


def _robust(error: Array) -> Array:
    """It grows as the square of a small error, and as the size of a large one."""
    return jnp.sqrt(1 + error**2)


def loss(tilting: Tilting, guide: StateGuide, numbers: int, batch: Samples) -> Array:
    """The three losses for a whole path, estimated from single steps, in a state of `numbers`."""
    log_ratio, residual, value = tilting.appraise_all(guide, batch.step)
    cross_entropy = batch.length * log_ratio
    backward = _robust(batch.length * residual)
    gaps = value - batch.log_chance
    regression = _robust(gaps - gaps.mean())
    backward_weight = min(_BACKWARD_WEIGHT * max(numbers / _SMALL_STATE, 1), 1)
    along_paths = jnp.mean(batch.weight * (cross_entropy + backward_weight * backward))
    return along_paths + tilting.regression_weight * regression.mean()


def fit(
    stream: Stream,
    loss_of: Callable[[T, Samples], Array],
    shrunk: Callable[[T, Array], T],
    weights: T,
    off_saddle: T | None,
    samples: Samples,
    settings: Optimisation,
) -> tuple[T, Gradients]:
    """Adam on batches of the samples, at a rate that falls to zero as a cosine. If the loss is flat
    at `weights`, it starts from `off_saddle`, if there is that."""
    import optax  # It is imported here, since most runs learn nothing and it takes a while.

    def rate(update: Array) -> Array:
        falling = (1 + jnp.cos(jnp.pi * update / settings.updates)) / 2
        return settings.learning_rate * falling * jnp.minimum((update + 1) / _WARM_UP, 1)

    optimiser = optax.chain(
        optax.clip_by_global_norm(_LARGEST_GRADIENT),
        optax.adamw(rate, weight_decay=settings.weight_decay),
    )

    # The samples' own noise is the same in every batch. It moves weights at this share of the rate.
    drift = jnp.sqrt(_BATCH / (_BATCH + samples.distinct.mean()))

    # As one vector, the weights take a few kernels to update, in place of a few for each array.
    places = jnp.int32(samples.weight.size - _BATCH + 1)
    start, unravel = ravel_pytree(weights)

    def update(
        number: Array, carry: tuple[Array, Tree, Gradients]
    ) -> tuple[Array, Tree, Gradients]:
        vector, state, seen = carry
        first = in_memory(lambda: below(derive(stream, number), places))
        batch = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, first, _BATCH), samples)
        gradient = ravel_pytree(jax.grad(loss_of)(unravel(vector), batch))[0]
        length = jnp.linalg.norm(gradient)
        seen = Gradients(seen.zero + (length == 0), seen.not_finite + ~jnp.isfinite(length))
        gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
        change, state = optimiser.update(gradient, state, vector)
        vector = optax.apply_updates(vector, change)
        if off_saddle is not None:
            vector = jnp.where((number == 0) & (length < _FLAT), escape, vector)
        return ravel_pytree(shrunk(unravel(vector), rate(number) * drift))[0], state, seen

    escape = ravel_pytree(off_saddle)[0]
    first = (start, optimiser.init(start), Gradients(jnp.int32(0), jnp.int32(0)))
    vector, _, seen = hot(lambda: lax.fori_loop(jnp.int32(0), settings.updates, update, first))
    return unravel(vector), seen
