"""Discrete laws as step functions of their normal scores, and the exact covariance of two."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_HALVINGS = 40
"""They narrow a step's place from one cell of the grid to the rounding of a float64."""
_NODES = 96
"""The quadrature over the correlation has so many nodes. It is smooth in the arcsine."""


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
