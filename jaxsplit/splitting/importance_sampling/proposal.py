"""A Gaussian mixture in a few directions of standard normal space, which leaves the rest alone.

Each fitted component has a twin that is at least as wide as the inputs' own law, which keeps
weights bounded around it. One broad component at the origin looks for modes that were missed.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from ...base.arrays import count, in_memory, product
from ...base.noise import Stream, derive, normals, uniform
from ...base.schema import stored
from ...base.types import real
from ...parallel.factors import cholesky

COMPONENTS = 8
DIRECTIONS = 8
_FITTED_SHARE = 0.7
_TWIN_SHARE = 0.3
"""A twin takes this much of its component's draws."""
_FLATTENING = 0.75
"""Shares are raised to this power."""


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
