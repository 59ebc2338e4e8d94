"""Covariance and correlation matrices as people bring them: labelled, triangular or singular."""

from collections.abc import Hashable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base import checks
from ..base.types import Floats

_WELL_CONDITIONED = 1e-3
"""From this least eigenvalue of the correlations up, a float32 Cholesky factor is accurate."""


def labels(table: object, axis: str = "index") -> list[Hashable] | None:
    """The labels along one axis of a pandas or Polars object. Mere row numbers are none."""
    found = getattr(table, axis, None)
    if found is None or callable(found) or list(found) == list(range(len(found))):
        return None
    return list(found)


def places(name: str, found: Sequence[Hashable], wanted: Sequence[Hashable]) -> list[int]:
    """Where each of the `wanted` labels lies among those `found`."""
    place = {label: index for index, label in enumerate(found)}
    if len(place) != len(found) or len(found) != len(wanted) or set(place) != set(wanted):
        raise ValueError(
            f"`{name}` has the labels {list(found)}, which do not match {list(wanted)}. Give both "
            "the same labels, once each; or pass `.to_numpy()` to match them by position."
        )
    return [place[label] for label in wanted]


def _by_label(
    name: str, table: object, matrix: np.ndarray, names: Sequence[Hashable] | None
) -> np.ndarray:
    rows = labels(table)
    columns = labels(table, "columns")
    rows, columns = rows or columns, columns or rows
    if rows is None or columns is None:
        return matrix
    return matrix[np.ix_(*(places(name, x, names or columns) for x in (rows, columns)))]


def _unit(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The correlations, and the deviations. A constant is uncorrelated with the rest."""
    scale = np.sqrt(np.diag(matrix))
    divisor = np.where(scale > 0, scale, 1)
    return matrix / divisor / divisor[:, None] + np.diag(scale == 0), scale


def semidefinite(name: str, value: Any, side: int, names: Sequence[Hashable] | None) -> Floats:
    """Check a covariance or correlation matrix, and put its rows in the order of `names`."""
    if checks.is_traced(value):
        matrix = checks.numbers(name, value)
    else:
        matrix = checks.numbers(name, value, lambda x: ~np.isinf(x))
    if np.shape(matrix) != (side, side):
        raise ValueError(f"`{name}` must have shape {(side, side)}, not {np.shape(matrix)}.")
    if checks.is_traced(matrix):
        return _with_jitter(matrix)
    # A triangle is one as it was written, before any reordering by label.
    blank = (matrix == 0) | np.isnan(matrix)
    aligned = labels(value) is None or labels(value, "columns") in (None, labels(value))
    for half in (np.triu(np.ones((side, side), bool), 1), np.tril(np.ones((side, side), bool), -1)):
        if aligned and blank[half].all():
            matrix = np.where(half, matrix.T, matrix)
            break
    matrix = checks.numbers(name, _by_label(name, value, matrix, names))
    if np.any(np.diag(matrix) < 0):
        raise ValueError(f"`{name}` has a negative variance on its diagonal: {np.diag(matrix)}.")
    unit = _unit(matrix)[0]
    if np.abs(unit - unit.T).max() > 1e-5:
        i, j = np.unravel_index(np.argmax(np.abs(unit - unit.T)), unit.shape)
        raise ValueError(
            f"`{name}` is not symmetric: it has {matrix[i, j]:g} at ({i}, {j}) and "
            f"{matrix[j, i]:g} at ({j}, {i}). Make them equal, or fill in one triangle alone."
        )
    # The allowance is for a matrix that was worked out in float32.
    if (least := np.linalg.eigvalsh(unit)[0]) < -1e-6 * side**0.5:
        raise ValueError(
            f"The correlations in `{name}` contradict each other: their least eigenvalue is "
            f"{least:.3g}, and no variables can have a negative one. Check their signs and sizes."
        )
    return matrix


def _with_jitter(matrix: Array) -> Array:
    """A traced matrix, with the least addition to its diagonal that Cholesky's method needs."""
    diagonal = lax.stop_gradient(jnp.diag(matrix))
    shares = jnp.finfo(matrix.dtype).eps * jnp.array([0.0, 16, 64, 256, 1024])
    factors = jnp.linalg.cholesky(
        lax.stop_gradient(matrix) + shares[:, None, None] * jnp.diag(diagonal)
    )
    pivots = jnp.diagonal(factors, axis1=1, axis2=2) ** 2
    smallest = shares.at[0].set(shares[2])[:, None] / 2
    # If none serves, the matrix stays as it is, and its NaN factor is a fault.
    return matrix + shares[jnp.argmax(jnp.all(pivots > smallest * diagonal, 1))] * jnp.diag(
        diagonal
    )


def exact_factor(matrix: Any) -> np.ndarray | None:
    """F with F F' = `matrix`, in float64; or None where the run can factor it for itself."""
    if checks.is_traced(matrix):
        return None
    unit, scale = _unit(matrix)
    values, vectors = np.linalg.eigh(unit)
    if values[0] > _WELL_CONDITIONED and np.all((scale > 1e-15) & (scale < 1e15)):
        return None
    if values[0] > 1e-10:
        return scale[:, None] * np.linalg.cholesky(unit)
    values = np.where(values > 1e-14 * values[-1], values, 0)
    return scale[:, None] * (vectors * np.sqrt(values))[:, ::-1]


def correlate(matrix: Floats, factor: Floats | None, latent: Array) -> Array:
    """Standard normals, given the covariance `matrix`, whose factor may be known."""
    factor = jnp.linalg.cholesky(matrix) if factor is None else factor
    return jnp.matmul(factor, latent, precision="highest")
