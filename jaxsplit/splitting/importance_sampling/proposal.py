"""A Gaussian mixture in a few directions of standard normal space, and its fit to failures.

Each fitted component has a twin that is at least as wide as the inputs' own law, which keeps
weights bounded around it. One broad component at the origin looks for modes that were missed.

The directions from gradients follow Uribe et al., "Cross-entropy-based importance sampling with
failure-informed dimension reduction".
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from ...base.arrays import count, in_memory, product
from ...base.noise import Stream, derive, normals, uniform
from ...base.records import stored
from ...base.types import real
from ...parallel.factors import cholesky, orthonormal

COMPONENTS = 8
DIRECTIONS = 8
_FITTED_SHARE = 0.7
_TWIN_SHARE = 0.3
"""A twin takes this much of its component's draws."""
_FLATTENING = 0.75
"""Shares are raised to this power."""
_ITERATIONS = 8
_SUBSPACE_STEPS = 10
_CONJUGATE_STEPS = 40
"""These three loops have fixed lengths. A rough fit costs only variance."""
_LEAST_SPARE = 0.2
_MOST_UNEXPLAINED = 0.3
"""A plane is believed if it leaves this share of the degrees of freedom, and of the variance."""
_LEAST_STRENGTH = 0.04
"""A direction is kept if this share of the gradients lies along it: two of the 48."""
_BEYOND_NOISE = 1.3
"""A spread is kept if it passes by this factor the largest that noise would give."""
_WIDENING = 1.1
"""A component is wider than its points, since too narrow a one gives heavy weights."""
_FAR = 16
"""Points four standard deviations apart, or more, are equally far as seeds."""


@stored("Proposal", "basis means factors inverses log_shares")
class Proposal(NamedTuple):
    basis: Array
    """Orthonormal columns, of which the unused are zero."""
    means: Array
    factors: Array
    """Cholesky factors of the covariances."""
    inverses: Array
    log_shares: Array

    def log_ratio(self, z: Array) -> Array:
        """For each row, the log of this density over the standard normal one."""
        y = product(z, self.basis)
        each = log_densities(y, self.means, self.inverses) + self.log_shares[:, None]
        return logsumexp(each, axis=0) + jnp.sum(y**2, 1) / 2

    def draw(self, streams: Stream) -> Array:
        size = len(self.basis)
        ends = jnp.cumsum(jnp.exp(self.log_shares))
        which = count(
            ends[:-1] < in_memory(lambda: uniform(derive(streams, 1)))[:, None] * ends[-1], 1
        )
        # In unused directions every component is standard, and the basis drops them.
        z = normals(streams, 0, size)
        y = product(z, self.basis)
        moved = self.means[which] + jnp.sum(self.factors[which] * y[:, None], 2)
        return z + product(moved - y, self.basis.T)


def log_densities(y: Array, means: Array, inverses: Array) -> Array:
    """The log density of each component at each row, but for the constant that all share."""
    gaps = y.T - means[..., None]
    if y.shape[1] > 2:
        white = product(inverses, gaps)
    else:  # Too small to repay a matrix product.
        white = functools.reduce(
            jnp.add, (inverses[..., i, None] * gaps[:, None, i] for i in range(y.shape[1]))
        )
    squares = functools.reduce(jnp.add, (white[:, i] ** 2 for i in range(y.shape[1])))
    return jnp.log(jnp.diagonal(inverses, axis1=1, axis2=2)).sum(1)[:, None] - squares / 2


def defended(
    basis: Array, shares: Array, means: Array, covariances: Array, exploring: Array
) -> Proposal:
    """The fitted mixture with its twins, and a share `exploring` for the broad component."""
    used = jnp.any(basis != 0, 0)
    widening = jnp.diag(used.astype(real()))
    radius = jnp.sum(shares * jnp.sum(means**2, 1))
    broad = jnp.eye(used.size, dtype=real()) + widening * radius / jnp.maximum(count(used), 1)
    covariances = jnp.concatenate([covariances, covariances + widening, broad[None]])
    means = jnp.concatenate([means, means, jnp.zeros_like(means[:1])])
    # A minor mode gets more than its share, since the fit may have underrated it.
    shares = shares**_FLATTENING / jnp.sum(shares**_FLATTENING) * (1 - exploring)
    shares = jnp.concatenate([_FITTED_SHARE * shares, _TWIN_SHARE * shares, exploring[None]])
    return Proposal(basis, means, *cholesky(covariances), jnp.log(shares))


class Failures(NamedTuple):
    points: Array
    weights: Array
    """They sum to 1."""
    noise: Array
    """Each point's part in the variance of a mean: its squared weight, if it is independent."""


def regression_slope(points: Array, levels: Array) -> Array:
    """The unit direction in which the level rises, if it is nearly linear; otherwise zero."""
    finite = jnp.isfinite(levels)
    x = jnp.where(finite[:, None], points - jnp.mean(points, 0, where=finite[:, None]), 0)
    y = jnp.where(finite, levels - jnp.mean(levels, where=finite), 0)
    y = y / jnp.abs(y).max()
    slope = jax.scipy.sparse.linalg.cg(
        lambda v: product(product(x, v), x), product(y, x), maxiter=_CONJUGATE_STEPS
    )[0]
    spare = 1 - x.shape[1] / count(finite)
    unexplained = jnp.sum((y - product(x, slope)) ** 2) / jnp.sum(y**2) / spare
    return jnp.where(
        (spare > _LEAST_SPARE) & (unexplained < _MOST_UNEXPLAINED),
        slope / jnp.linalg.norm(slope),
        0,
    )


def _leading(rows: Array, most: int) -> tuple[Array, Array]:
    """The largest eigenvalues of `rows.T @ rows`, and their vectors, by subspace iteration."""

    def improve(_: Array, vectors: Array) -> Array:
        return orthonormal(product(rows.T, product(rows, vectors)))

    start = np.random.default_rng(0).normal(size=(rows.shape[1], most))
    vectors = lax.fori_loop(0, _SUBSPACE_STEPS, improve, jnp.asarray(start, real()))
    return jnp.sum(product(rows, vectors) ** 2, 0), vectors


def directions(failures: Failures, slopes: Array) -> Array:
    """An orthonormal basis for what sets the failures apart, with zeros for unused columns.

    `slopes` are unit gradients or zeros, one a row. What they leave is searched for a mean or a
    spread that sampling noise cannot explain: every direction fitted to noise would cost accuracy.
    """
    points, weights, noise = failures
    size = points.shape[1]
    if size <= DIRECTIONS:
        return jnp.eye(size, dtype=real())
    strengths, steep = _leading(slopes, DIRECTIONS // 2)
    steep = steep * (strengths > jnp.maximum(_LEAST_STRENGTH * jnp.sum(slopes**2), 0.5))
    rest = points - product(product(points, steep), steep.T)
    mean = product(weights, rest)
    floor = size * noise.sum()
    shifted = (jnp.sum(mean**2) > 2 * floor + 0.1) * mean / jnp.maximum(jnp.linalg.norm(mean), 1e-9)
    rest -= product(rest, shifted)[:, None] * shifted
    spreads, wide = _leading(rest * jnp.sqrt(weights)[:, None], DIRECTIONS // 2 - 1)
    # Noise alone reaches the edge of the Marchenko-Pastur law, or the length of one heavy point.
    edge = jnp.maximum((1 + jnp.sqrt(floor)) ** 2, 1 + size * weights.max())
    return jnp.column_stack([steep, shifted, wide * (spreads > _BEYOND_NOISE * edge)])


def mixture(failures: Failures, basis: Array) -> tuple[Array, Array, Array]:
    """The shares, means and covariances of a Gaussian mixture, by weighted EM."""
    y = product(failures.points, basis)
    weights = failures.weights
    rank = y.shape[1]
    used = jnp.any(basis != 0, 0)
    identity = jnp.eye(rank, dtype=real())

    # Each seed lies far from the others, so that a light mode gets one too.
    def seed(nearest: Array, _: None) -> tuple[Array, Array]:
        point = y[jnp.argmax(weights**0.25 * jnp.minimum(nearest, _FAR))]
        return jnp.minimum(nearest, jnp.sum((y - point) ** 2, 1)), point

    means = lax.scan(seed, jnp.full(len(y), _FAR, real()), length=COMPONENTS)[1]

    def improve(_: Array, fit: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shares, means, covariances = fit
        owed = jax.nn.softmax(
            log_densities(y, means, cholesky(covariances)[1]) + jnp.log(shares)[:, None], 0
        )
        mass = owed * weights
        shares = mass.sum(1) + 1e-12
        mass /= shares[:, None]
        means = product(mass, y)
        squares = product(mass, (y[:, :, None] * y[:, None]).reshape(len(y), -1)).reshape(
            -1, rank, rank
        )
        scatter = (
            squares
            - means[:, :, None] * means[:, None]
            + 1e-4 * (1 + jnp.sum(means**2, 1))[:, None, None] * identity
        )
        # A component that rests on few points stays near the inputs' own spread.
        effective = shares**2 / (product(owed, failures.noise) + 1e-24)
        trust = (effective / (effective + count(used) ** 2 / 2 + 1))[:, None, None] * jnp.outer(
            used, used
        )
        return shares / shares.sum(), means, trust * _WIDENING * scatter + (1 - trust) * identity

    start = (
        jnp.full(COMPONENTS, 1 / COMPONENTS, real()),
        means,
        jnp.tile(identity, (COMPONENTS, 1, 1)),
    )
    return lax.fori_loop(0, _ITERATIONS, improve, start)
