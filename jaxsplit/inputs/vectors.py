"""Laws of whole vectors: the multivariate normal, and the user's own."""

import contextlib
import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ..backend.keys import KEY_ARGUMENTS, with_key
from ..backend.precision import uneven
from ..backend.tracing import real_scalar, trace
from ..base import checks
from ..base.arrays import size, zeros
from ..base.noise import Stream
from ..base.records import derived, set_fields, static
from ..base.types import Floats, Function, Tree, real
from . import matrices
from .law import Law, as_shape, coarseness


class MultivariateNormal(Law):
    """A normal vector with this mean and covariance matrix, which may be singular.

    If both carry pandas labels, the matrix is put in the order of the mean.

    Args:
        mean: A vector.
        cov: The covariance matrix. One triangle of it will do.

    Examples:
        >>> import jax, jaxsplit as js
        >>> law = js.inputs.MultivariateNormal([1, 3], [[1, 0.5], [0.5, 1]])
        >>> round(float(law.sample(jax.random.key(0), 10_000).mean()))
        2
    """

    mean: Any
    cov: Any
    factor: Any = derived(default=None)
    can_be_nan = False

    @property
    def tilting(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("mean", "cov") if self.factor is None else ()  # A singular law has no density.

    def normal_scores(self) -> Array:
        return matrices.correlate(self.cov, self.factor, jnp.eye(self.size))

    def rounding(self) -> Array:
        if self.factor is None:
            return coarseness(self.mean, jnp.sqrt(jnp.diag(self.cov)))
        return coarseness(self.mean, jnp.abs(self.factor).max(1))

    def __post_init__(self) -> None:
        mean = checks.numbers("mean", self.mean)
        if np.ndim(mean) != 1:
            raise ValueError(f"`mean` must be a vector, not of shape {np.shape(mean)}.")
        cov = matrices.semidefinite("cov", self.cov, len(mean), matrices.labels(self.mean))
        set_fields(self, mean=mean, cov=cov, factor=matrices.exact_factor(cov))

    @property
    def size(self) -> int:
        return self.mean.shape[-1]

    def decode(self, latent: Array) -> Array:
        return self.mean + matrices.correlate(self.cov, self.factor, latent)

    def log_likelihood(self, x: Array) -> Array:
        return jnp.asarray(jax.scipy.stats.multivariate_normal.logpdf(x, self.mean, self.cov))


class MultivariateStudent(Law):
    """`scipy.stats.multivariate_t`: a centred normal vector over the root of a gamma of mean 1."""

    loc: Floats
    normal: MultivariateNormal
    mixing: Law

    @property
    def size(self) -> int:
        return self.normal.size + 1

    def decode(self, latent: Array) -> Array:
        scale = lax.rsqrt(cast(Array, self.mixing.decode(latent[-1:])))
        return self.normal.decode(latent[:-1]) * scale + self.loc

    def normal_scores(self) -> Array:
        return jnp.pad(self.normal.normal_scores(), ((0, 0), (0, 1)))


class Transformed(Law):
    """A function of standard normals.

    Args:
        transform: `transform(z)` may return any pytree. What it closes over is read when the law is
            made.
        shape: The shape of `z`.

    Examples:
        >>> import jax, jaxsplit as js
        >>> law = js.inputs.Transformed(lambda z: (z**2).sum(), shape=3)
        >>> round(float(law.sample(jax.random.key(0), 10_000).mean()))
        3
    """

    transform: Any
    shape: Any = static(default=())

    def __post_init__(self) -> None:
        checks.function("transform", self.transform, "transform(z)")
        shape = as_shape(self.shape)
        example = jax.ShapeDtypeStruct(shape, real())
        set_fields(self, shape=shape, transform=trace("transform", self.transform, example))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def decode(self, latent: Array) -> Tree:
        return self.transform(latent.reshape(self.shape))

    def direction(self, latent: Array | None, value: Tree, other: Tree) -> Tree:
        if latent is not None and self.transform.program.has_forward_derivative:
            with contextlib.suppress(NotImplementedError):
                return jax.jvp(self.decode, (latent,), (uneven(latent),))[1]
        return zeros(value)


class Density(Law):
    """A continuous law given by its density and a way to draw from it.

    What the two functions close over is read when the law is made.

    Args:
        log_density: `log_density(x)`, up to a constant; `-inf` outside the support.
        sampler: `sampler(key)` returns one exact draw, an array or a pytree of floats.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsplit as js
        >>> laplace = js.inputs.Density(lambda x: -jnp.abs(x), jax.random.laplace)
        >>> round(float(laplace.sample(jax.random.key(0), 4000).var()))
        2
    """

    log_density: Function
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
        set_fields(self, sampler=sampler, log_density=log_density)

    @property
    def size(self) -> int:
        return size(self.sampler.output)

    def decode(self, latent: Array) -> Tree:
        return ravel_pytree(zeros(self.sampler.output))[1](latent)

    def draw(self, streams: Stream, counter: int) -> Array:
        return jax.vmap(lambda s: ravel_pytree(self.sampler(s, jnp.uint32(counter)))[0])(streams)

    def log_prior(self, latent: Array) -> Array:
        return self.log_density(self.decode(latent))


def _floats(sampler: Function, stream: Stream, position: Array) -> Tree:
    draw = jax.tree.map(jnp.asarray, with_key(sampler, stream, position))
    if any(leaf.dtype.kind != "f" for leaf in jax.tree.leaves(draw)):
        raise TypeError(
            "`sampler` must return floats. For discrete inputs use `js.inputs.Categorical`, or a "
            "`js.inputs.Transformed` of normals."
        )
    return jax.tree.map(lambda leaf: leaf.astype(real()), draw)
