"""Discrete laws. Their values are int32."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats
from jax.scipy.special import ndtri

from ..base import checks, special
from ..base.records import set_fields, static
from ..base.types import Floats, Real, Shape
from .continuous import shape_parameter
from .law import Marginal, as_shape


class Bernoulli(Marginal):
    """1 with probability `p`, otherwise 0.

    Args:
        p: The probability of a 1.
        shape: The shape of an array of independent variables. By default that of the parameters.

    Examples:
        >>> import jax, jaxsplit as js
        >>> js.inputs.Bernoulli([0.0, 1.0]).sample(jax.random.key(0), 1).tolist()
        [[0, 1]]
    """

    p: Real = 0.5
    shape: Shape = static(default=())
    discrete = True
    tilting = ("p",)
    _checks: ClassVar = {"p": checks.probabilities}

    def transform(self, z: Array) -> Array:
        return (z > -ndtri(self.p)).astype(jnp.int32)

    def log_likelihood(self, x: Array) -> Array:
        return jnp.log(jnp.where(x == 1, self.p, 1 - self.p)).sum()


class Categorical(Marginal):
    """The index i with probability `probs[i]`.

    Args:
        probs: One list of probabilities that sum to 1.
        shape: The shape of an array of independent indices.

    Examples:
        >>> import jax, jaxsplit as js
        >>> law = js.inputs.Categorical([0.25, 0.5, 0.25])
        >>> round(float(law.sample(jax.random.key(0), 10_000).mean()))
        1
    """

    probs: Floats
    shape: Shape = static(default=())
    discrete = True
    tilting = ("probs",)

    def __post_init__(self) -> None:
        probs = checks.probabilities("probs", self.probs)
        if np.ndim(probs) != 1 or (not checks.is_traced(probs) and abs(probs.sum() - 1) > 1e-5):
            raise ValueError(f"`probs` must be one list of numbers that sum to 1, not {probs}.")
        set_fields(self, probs=probs, shape=as_shape(self.shape))

    def transform(self, z: Array) -> Array:
        probs = jnp.asarray(self.probs) / jnp.sum(self.probs)
        before = jnp.cumsum(probs)[:-1]
        after = jnp.cumsum(probs[::-1])[::-1][1:]
        cuts = jnp.where(before < after, ndtri(before), -ndtri(after))
        return jnp.searchsorted(cuts, z).astype(jnp.int32)

    def log_likelihood(self, x: Array) -> Array:
        return jnp.log(jnp.asarray(self.probs)[x] / jnp.sum(self.probs)).sum()


class Poisson(Marginal):
    """Poisson with mean `rate`.

    Args:
        rate: The mean, at most 1e4 in float32 and 1e6 in float64.
        shape: The shape of an array of independent variables. By default that of the parameters.

    Examples:
        >>> import jax, jaxsplit as js
        >>> law = js.inputs.Poisson(7.0)
        >>> round(float(law.sample(jax.random.key(0), 10_000).mean()))
        7
    """

    rate: Real
    shape: Shape = static(default=())
    discrete = True
    tilting = ("rate",)
    _checks: ClassVar = {"rate": shape_parameter}

    def transform(self, z: Array) -> Array:
        return special.poisson_quantile(z, self.rate)

    def log_likelihood(self, x: Array) -> Array:
        return stats.poisson.logpmf(x, self.rate).sum()
