"""Laws of whole vectors: the multivariate normal, and the user's own."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .. import checks
from ..engine.arrays import Tree, real, size, zeros
from ..engine.keys import KEY_ARGUMENTS, with_key
from ..engine.noise import Stream
from ..records import settle, static
from ..tracing import real_scalar, trace
from .law import Law, as_shape


def positive_definite(name: str, value: Any, side: int) -> Any:
    """Check a covariance or correlation matrix."""
    matrix = checks.numbers(name, value)
    if np.shape(matrix) != (side, side):
        raise ValueError(f"`{name}` must have shape {(side, side)}, not {np.shape(matrix)}.")
    if not checks.is_traced(matrix):
        scale = np.sqrt(np.abs(np.diag(matrix)))
        unit = matrix / np.maximum(np.outer(scale, scale), np.finfo(float).tiny)
        if not np.allclose(unit, unit.T, atol=1e-5) or np.linalg.eigvalsh(unit)[0] <= 0:
            raise ValueError(
                f"`{name}` must be symmetric and positive definite. For a singular one, write the "
                "inputs as a `js.inputs.Transformed` of fewer normals."
            )
    return matrix


def correlate(matrix: Any, latent: Array) -> Array:
    """Standard normals, given the covariance `matrix`."""
    return jnp.matmul(jnp.linalg.cholesky(matrix), latent, precision="highest")


class MultivariateNormal(Law):
    """A normal vector with this mean and covariance matrix."""

    mean: Any
    cov: Any
    _tilting = ("mean", "cov")

    def __post_init__(self) -> None:
        mean = checks.numbers("mean", self.mean)
        if np.ndim(mean) != 1:
            raise ValueError(f"`mean` must be a vector, not of shape {np.shape(mean)}.")
        settle(self, mean=mean, cov=positive_definite("cov", self.cov, len(mean)))

    @property
    def size(self) -> int:
        return self.mean.shape[-1]

    def _decode(self, latent: Array) -> Array:
        return self.mean + correlate(self.cov, latent)

    def _log_density(self, x: Array) -> Array:
        return jnp.asarray(jax.scipy.stats.multivariate_normal.logpdf(x, self.mean, self.cov))


class Transformed(Law):
    """`transform(z)`, for an array `z` of standard normals with the given shape.

    The transform may return any pytree. What it closes over is read when the law is made.
    """

    transform: Callable[..., Any]
    shape: Any = static(default=())

    def __post_init__(self) -> None:
        checks.function("transform", self.transform, "transform(z)")
        shape = as_shape(self.shape)
        example = jax.ShapeDtypeStruct(shape, real())
        settle(self, shape=shape, transform=trace("transform", self.transform, example))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def _decode(self, latent: Array) -> Tree:
        return self.transform(latent.reshape(self.shape))


class Density(Law):
    """A continuous law given by its density and a way to draw from it.

    Args:
        log_density: `log_density(x)`, up to a constant; `-inf` outside the support.
        sampler: `sampler(key)` returns one exact draw, an array or a pytree of floats.

    What the two functions close over is read when the law is made.
    """

    log_density: Any
    sampler: Any
    gaussian = False

    def __post_init__(self) -> None:
        checks.function("log_density", self.log_density, "log_density(x)")
        checks.function("sampler", self.sampler, "sampler(key)")
        sampler = trace("sampler", self.sampler, *KEY_ARGUMENTS, call=_floats)
        log_density = trace(
            "log_density",
            self.log_density,
            sampler.output,
            call=lambda f, x: real_scalar("log_density", f(x)).astype(real()),
        )
        settle(self, sampler=sampler, log_density=log_density)

    @property
    def size(self) -> int:
        return size(self.sampler.output)

    def _decode(self, latent: Array) -> Tree:
        return ravel_pytree(zeros(self.sampler.output))[1](latent)

    def _draw(self, streams: Stream, counter: int) -> Array:
        return jax.vmap(lambda s: ravel_pytree(self.sampler(s, jnp.uint32(counter)))[0])(streams)

    def _log_prior(self, latent: Array) -> Array:
        return self.log_density(self._decode(latent))


def _floats(sampler: Any, stream: Stream, position: Array) -> Tree:
    draw = jax.tree.map(jnp.asarray, with_key(sampler, stream, position))
    if any(leaf.dtype.kind != "f" for leaf in jax.tree.leaves(draw)):
        raise TypeError(
            "`sampler` must return floats. For discrete inputs use `js.inputs.Categorical`, or a "
            "`js.inputs.Transformed` of normals."
        )
    return jax.tree.map(lambda leaf: leaf.astype(real()), draw)
