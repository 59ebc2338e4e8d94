"""Factors of small matrices.

On a GPU, JAX's own are calls to cuSOLVER, and a loop that holds one cannot be captured as a graph.
So there they are worked out by array operations.
"""

import jax.numpy as jnp
from jax import Array, lax

from ..base import platforms
from ..base.arrays import indices, product

_UNROLLED = 8
"""Up to this many columns, a loop over them would launch more copies than kernels."""
_DEPENDENT = 100
"""A pivot within this many roundings of zero is that of a row which the others span."""
_LEAST_LEFT = 0.5
"""A unit vector that is orthogonalised a second time keeps more of its length, unless it lay within
the span (Parlett, "The symmetric eigenvalue problem")."""


def cholesky(matrices: Array) -> tuple[Array, Array]:
    """The lower factors of positive definite matrices, and their inverses; NaN for any other."""
    if platforms.settings().library_factors:
        factors = jnp.linalg.cholesky(matrices)
        identity = _identity_like(factors)
        return factors, lax.linalg.triangular_solve(factors, identity, left_side=True, lower=True)
    return _eliminated(matrices, least_pivot=0.0, otherwise=jnp.nan)


def solve_symmetric(gram: Array, right: Array) -> Array:
    """A solution of `gram @ x = right`, for a positive definite matrix that may be all but
    singular."""
    if platforms.settings().library_factors:
        return jnp.linalg.solve(gram, right)
    inverse = _eliminated(gram, _DEPENDENT * float(jnp.finfo(gram.dtype).eps), otherwise=0.0)[1]
    return product(inverse.T, product(inverse, right))


def orthonormal(vectors: Array) -> Array:
    """Orthogonal columns, of which the first k span the first k of `vectors`. Each has length 1,
    but for any that adds nothing to the span, which may be zero."""
    if platforms.settings().library_factors:
        return jnp.linalg.qr(vectors)[0]
    found: list[Array] = []
    for column in vectors.T:
        for least in (0.0, _LEAST_LEFT):
            for earlier in found:
                column -= jnp.sum(column * earlier) * earlier
            length = jnp.linalg.norm(column)
            column = jnp.where(length > least, column / length, 0)
        found.append(column)
    return jnp.stack(found, axis=1)


def _identity_like(matrices: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(matrices.shape[-1], dtype=matrices.dtype), matrices.shape)


def _eliminated(matrices: Array, least_pivot: float, otherwise: float) -> tuple[Array, Array]:
    """Gaussian elimination, which turns [A | I] into [L' | the inverse of L].

    A row is multiplied by `otherwise` if its pivot is no more than `least_pivot` times its entry on
    the diagonal of A.
    """
    size = matrices.shape[-1]
    rows = indices(size)[:, None]
    least = least_pivot * jnp.diagonal(matrices, axis1=-2, axis2=-1)[..., None, :]

    def eliminate(table: Array, index: Array) -> tuple[Array, None]:
        row = lax.dynamic_slice_in_dim(table, index, 1, axis=-2)
        pivot, limit = (lax.dynamic_slice_in_dim(x, index, 1, axis=-1) for x in (row, least))
        row *= jnp.where(pivot > limit, lax.rsqrt(pivot), otherwise)
        below = table - row[..., :size].mT * row
        return jnp.where(rows > index, below, jnp.where(rows == index, row, table)), None

    start = jnp.concatenate([matrices, _identity_like(matrices)], axis=-1)
    table = lax.scan(eliminate, start, indices(size), unroll=size <= _UNROLLED)[0]
    return jnp.tril(table[..., :size].mT), table[..., size:]
