"""From the correlations that people measure to those of the normal scores."""

import contextlib
import math
from collections.abc import Callable, Hashable, Sequence
from types import ModuleType
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base import checks
from ..base.arrays import product
from ..base.types import Floats, Function, float64, real
from . import matrices
from .law import Law

_HALVINGS = 40
"""They narrow a step's place from one cell of the grid to the rounding of a float64."""
_NODES = 96
"""The quadrature over the correlation has this many nodes. It is smooth in the arcsine."""
KINDS = ("normal", "pearson", "spearman", "kendall")
_TERMS = 80
_GRID = np.linspace(-11, 11, 8801)
"""The normal scores at which a marginal is tabulated."""
_ACCURACY = 1e-4
"""A Pearson correlation that the series may miss by more is worked out exactly; under a trace,
where it cannot be, it is NaN."""
_SLACK = 1e-6
"""A correlation may lie so far out of reach, since its limits are rounded."""


class Steps(NamedTuple):
    """A standardised variable that rises by `heights` where its normal score passes `places`."""

    places: np.ndarray
    heights: np.ndarray

    @staticmethod
    def find(value_at: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> "Steps":
        """The steps of a rising function. Those within one cell of `grid` count as one."""
        values = value_at(grid)
        cells = np.flatnonzero(np.diff(values) > 0)
        heights = values[cells + 1] - values[cells]
        low = grid[cells]
        high = grid[cells + 1]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            past = (
                value_at(np.resize(middle, grid.size))[: cells.size] > values[cells] + heights / 2
            )
            low = np.where(past, low, middle)
            high = np.where(past, middle, high)
        raw = Steps(high, heights)
        return Steps(high, heights / math.sqrt(raw.covariance(raw, 1.0) or 1.0))

    def hermite_coefficients(self, terms: int) -> np.ndarray:
        """In the normalised Hermite polynomials of degrees 1 to `terms`."""
        density = np.exp(-(self.places**2) / 2) / math.sqrt(2 * math.pi)
        polynomials = hermite_polynomials(self.places, terms - 1)
        return polynomials @ (self.heights * density) / np.sqrt(np.arange(1, terms + 1))

    def covariance(self, other: "Steps", correlation: float) -> float:
        """With `other`, if their normal scores have this correlation."""
        from scipy.special import ndtr

        a = self.places[:, None]
        b = math.copysign(1, correlation) * other.places
        if abs(correlation) == 1:
            each = ndtr(-np.maximum(a, b)) * ndtr(np.minimum(a, b))
        else:
            # Two indicators' covariance is the integral of their scores' joint density over the
            # correlation (Plackett, "A reduction formula for normal multivariate integrals").
            nodes, weights = np.polynomial.legendre.leggauss(_NODES)
            half = math.asin(abs(correlation)) / 2
            each = sum(
                weight
                * np.exp(-((a - b) ** 2) / (2 * math.cos(t) ** 2) - a * b / (1 + math.sin(t)))
                for t, weight in zip(
                    half * (nodes + 1), weights * half / (2 * math.pi), strict=True
                )
            )
        return math.copysign(float(self.heights @ each @ other.heights), correlation)


def hermite_polynomials(z: np.ndarray, degree: int) -> np.ndarray:
    """Those of degrees 0 to `degree` at `z`, one a row, each of variance 1 under the normal law."""
    polynomials = [np.ones_like(z), z]
    for k in range(1, degree):
        polynomials.append((z * polynomials[k] - k**0.5 * polynomials[k - 1]) / (k + 1) ** 0.5)
    return np.stack(polynomials)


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


def _values(law: Law, z: np.ndarray) -> Floats:
    """The value of each of a law's variables at each normal score, one variable a column."""
    latent = jnp.tile(jnp.asarray(z, real())[:, None], law.size)
    return cast(Array, jax.vmap(law.decode)(latent)).reshape(z.size, -1)


def _hermite_coefficients(xp: ModuleType, marginals: list[Law]) -> Floats:
    """The coefficients of each standardised marginal in its normal score, one a column."""
    z = _GRID
    weights = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    values = xp.asarray(jnp.hstack([_values(law, z) for law in marginals if law.size]), float)
    values = xp.where(xp.isfinite(values), values, values[z.size // 2])
    values = values - xp.sum(weights[:, None] * values, 0)
    # In units of their size at four deviations, the squares below stay within range.
    size = xp.abs(values[np.abs(z - [[-4], [4]]).argmin(1)]).sum(0)
    values = values / xp.maximum(size, 1e-30)
    squares = weights[:, None] * values**2
    if xp is np and np.any(squares[np.abs(z) > 10].sum(0) > 1e-3 * squares.sum(0)):
        raise ValueError(
            '`kind="pearson"` needs marginals of finite variance, and one has too heavy a tail. '
            'Use `kind="spearman"` or `kind="kendall"`.'
        )
    deviations = xp.sqrt(xp.maximum(squares.sum(0), 1e-30))
    multiply = np.matmul if xp is np else product
    return multiply(hermite_polynomials(z, _TERMS)[1:] * weights, values) / deviations


def _steps(marginals: list[Law]) -> list[Steps | None]:
    """Each variable as a step function, if it is discrete."""
    found: list[Steps | None] = []
    for law in marginals:
        if not (law.discrete and law.size):
            found += [None] * law.size
            continue
        decode = jax.jit(lambda z, law=law: jax.vmap(law.decode)(z).reshape(len(z), -1))

        def values(z: np.ndarray, decode: Function = decode, size: int = law.size) -> np.ndarray:
            return np.asarray(decode(np.tile(z[:, None], size)), float)

        known: dict[bytes, Steps] = {}
        for column, on_grid in enumerate(values(_GRID).T):
            if (name := on_grid.tobytes()) not in known:
                known[name] = Steps.find(lambda z, i=column: values(z)[:, i], _GRID)  # type: ignore[misc]
            found.append(known[name])
    return found


def _from_pearson(
    xp: ModuleType, matrix: Floats, marginals: list[Law], names: Sequence[Hashable]
) -> Floats:
    """Solve Nataf's equation. By Mehler's formula, the Pearson correlation is a power series in
    the normal one, whose terms are products of the marginals' Hermite coefficients."""
    coefficients = _hermite_coefficients(xp, marginals)
    steps = _steps(marginals) if xp is np else []
    for column, function in enumerate(steps):
        if function is not None:  # A grid places a step too coarsely for a rare one.
            coefficients[:, column] = function.hermite_coefficients(_TERMS)
    terms = coefficients[::-1, :, None] * coefficients[::-1, None]

    def pearson(normal: Floats) -> Floats:
        return normal * xp.polyval(terms, normal)

    least, most = (pearson(end * xp.ones_like(matrix)) for end in (-1, 1))
    normal = _bisect(xp, pearson, matrix)
    # The series of two step functions converges slowly near the ends. This bounds what it lacks.
    left_out = xp.maximum(1 - xp.sum(coefficients**2, 0), 0)
    unsure = xp.abs(normal) ** (_TERMS + 1) * xp.sqrt(xp.outer(left_out, left_out)) > _ACCURACY
    if xp is not np:
        # One Newton step from the root carries the derivatives.
        slope = lax.stop_gradient(jax.jvp(pearson, (normal,), (jnp.ones_like(normal),))[1])
        beyond = (matrix < least - _SLACK) | (matrix > most + _SLACK)
        return jnp.where(beyond | unsure, jnp.nan, normal - (pearson(normal) - matrix) / slope)
    for i, j in np.argwhere(np.triu(unsure, 1)):
        if (a := steps[i]) is not None and (b := steps[j]) is not None:
            least[i, j] = least[j, i] = a.covariance(b, -1.0)
            most[i, j] = most[j, i] = a.covariance(b, 1.0)
            normal[i, j] = normal[j, i] = _solve_for_steps(a, b, float(matrix[i, j]))
    _require_within_reach(matrix, least, most, names)
    return np.where(matrix == 0, 0, normal)


def _bisect(xp: ModuleType, rising: Function, wanted: Floats) -> Floats:
    """Where a function on [-1, 1] takes each of the `wanted` values, to rounding."""
    low = -xp.ones_like(wanted)
    high = xp.ones_like(wanted)
    for _ in range(50 if xp is np else 22):
        middle = (low + high) / 2
        under = rising(middle) < wanted
        low = xp.where(under, middle, low)
        high = xp.where(under, high, middle)
    return low


def _solve_for_steps(a: Steps, b: Steps, wanted: float) -> float:
    from scipy.optimize import brentq

    if wanted <= a.covariance(b, -1.0):
        return -1.0
    if wanted >= a.covariance(b, 1.0):
        return 1.0
    return brentq(lambda normal: a.covariance(b, normal) - wanted, -1.0, 1.0)


def _require_within_reach(
    matrix: Floats, least: Floats, most: Floats, names: Sequence[Hashable]
) -> None:
    beyond = np.triu((matrix < least - _SLACK) | (matrix > most + _SLACK), 1)
    if beyond.any():
        i, j = np.argwhere(beyond)[0]
        raise ValueError(
            f"`correlation` asks for a Pearson correlation of {matrix[i, j]:g} between {names[i]} "
            f"and {names[j]}, and their marginals can reach only {least[i, j]:.4g} to "
            f"{most[i, j]:.4g}. Choose a value in that range, or give a rank correlation."
        )
