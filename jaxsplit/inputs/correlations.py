"""From the correlations that people measure to those of the normal scores."""

import contextlib
from collections.abc import Hashable, Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..core import checks
from ..core.types import Floats, float64, real
from . import matrices
from .law import Law

KINDS = ("normal", "pearson", "spearman", "kendall")
_TERMS = 80


def to_normal_space(
    kind: str, matrix: Floats, marginals: list[Law], names: Sequence[Hashable]
) -> Floats:
    """`matrix`, which is of this `kind`, for a Gaussian copula of these marginals."""
    traced = checks.is_traced((matrix, marginals))
    xp = jnp if traced else np
    if kind == "pearson":
        with (
            contextlib.nullcontext() if traced else float64(),
            contextlib.nullcontext() if traced else jax.ensure_compile_time_eval(),
        ):
            normal = _from_pearson(xp, matrix, marginals, names)
    elif any(law.discrete and law.size for law in marginals):
        raise ValueError(
            f'`kind="{kind}"` needs continuous marginals: ties change a rank correlation. Use '
            '`kind="pearson"` or `kind="normal"`.'
        )
    else:
        normal = (
            2 * xp.sin(np.pi * matrix / 6) if kind == "spearman" else xp.sin(np.pi * matrix / 2)
        )
    normal = xp.where(np.eye(len(matrix), dtype=bool), 1, normal)
    return matrices.semidefinite(f'correlation, kind="{kind}"', normal, len(matrix), None)


def _hermite_coefficients(xp: ModuleType, marginals: list[Law]) -> Floats:
    """Of each standardised marginal, as a function of its normal score, one a column."""
    z = np.linspace(-11, 11, 8801)
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    polynomials = [np.ones_like(z), z]
    for k in range(1, _TERMS):
        polynomials.append((z * polynomials[k] - k**0.5 * polynomials[k - 1]) / (k + 1) ** 0.5)
    columns = [
        jax.vmap(law.decode)(jnp.tile(jnp.asarray(z, real())[:, None], law.size)).reshape(
            z.size, -1
        )
        for law in marginals
        if law.size
    ]
    values = xp.asarray(jnp.hstack(columns), float)
    values = xp.where(xp.isfinite(values), values, values[z.size // 2])
    values = values - xp.sum(weights[:, None] * values, 0)
    values = values / xp.maximum(
        xp.abs(values[z.size // 2 + 1600]) + xp.abs(values[z.size // 2 - 1600]), 1e-30
    )
    squares = weights[:, None] * values**2
    if xp is np and np.any(squares[np.abs(z) > 10].sum(0) > 1e-3 * squares.sum(0)):
        raise ValueError(
            '`kind="pearson"` needs marginals of finite variance, and one has too heavy a tail. '
            'Use `kind="spearman"` or `kind="kendall"`.'
        )
    return (
        (np.stack(polynomials[1:]) * weights) @ values / xp.sqrt(xp.maximum(squares.sum(0), 1e-30))
    )


def _from_pearson(
    xp: ModuleType, matrix: Floats, marginals: list[Law], names: Sequence[Hashable]
) -> Floats:
    """Nataf's equation. By Mehler's formula, the Pearson correlation is a power series in the
    normal one, whose terms are products of the marginals' Hermite coefficients."""
    coefficients = _hermite_coefficients(xp, marginals)
    terms = coefficients[::-1, :, None] * coefficients[::-1, None]

    def pearson(normal: Floats) -> Floats:
        return normal * xp.polyval(terms, normal)

    low, high = -xp.ones_like(matrix), xp.ones_like(matrix)
    least, most = pearson(low), pearson(high)
    beyond = ((matrix < least - 1e-6) | (matrix > most + 1e-6)) & ~np.eye(len(matrix), dtype=bool)
    if xp is np and beyond.any():
        i, j = np.argwhere(beyond)[0]
        raise ValueError(
            f"`correlation` asks for a Pearson correlation of {matrix[i, j]:g} between {names[i]} "
            f"and {names[j]}, and their marginals can reach only {least[i, j]:.4g} to "
            f"{most[i, j]:.4g}. Choose a value in that range, or give a rank correlation."
        )
    for _ in range(50 if xp is np else 22):
        middle = (low + high) / 2
        under = pearson(middle) < matrix
        low, high = xp.where(under, middle, low), xp.where(under, high, middle)
    if xp is np:
        return np.where(matrix == 0, 0, low)
    # One Newton step from the root carries the derivatives.
    slope = lax.stop_gradient(jax.jvp(pearson, (low,), (jnp.ones_like(low),))[1])
    return jnp.where(beyond, jnp.nan, low - (pearson(low) - matrix) / slope)
