"""The far tails of a SciPy law, where its own quantile functions cannot be trusted.

Many laws work out `isf(q)` as `ppf(1 - q)`, which stops moving at q = 1e-16 and goes on returning
finite values. Their densities stay accurate, so the tail is summed from those, once for each law.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

FAR = 1e-9
"""Tails smaller than this are checked. At this one, `1 - q` still has seven digits."""
_TOLERANCE = 1e-3
"""How far a tail probability may be off, as a share of itself."""
_PROBES = (1e-11, 1e-14, 1e-17, 1e-25, 1e-50, 1e-150)
_NODES = 16_000
_LAST_NODE = 6.3
"""Nodes lie expm1(expm1(t)) scales out, for even t up to this: past 1e200, for a heavy tail."""
_MOST_COUNTS = 2**14
_LOG_NEGLIGIBLE = 12.0
"""A table is trusted where the log of its tail exceeds that of its last cell by so much."""


class _Table(NamedTuple):
    """Values that run outwards along the first axis, and the log of the tail beyond each."""

    values: np.ndarray
    log_tails: np.ndarray
    log_least: np.ndarray
    """The smallest tail for which the table holds."""


class Tail:
    """One side of a frozen SciPy law, in either of SciPy's interfaces."""

    def __init__(self, law: Any, upper: bool, discrete: bool) -> None:
        self.law = law
        self.outwards = 1 if upper else -1
        self.discrete = discrete
        classic = hasattr(law, "ppf")
        if upper:
            self.own_quantile = law.isf if classic else law.iccdf
            self.own_tail = law.sf if classic else law.ccdf
        else:
            self.own_quantile = law.ppf if classic else law.icdf
            self.own_tail = law.cdf

    def quantile(self, tail: np.ndarray) -> np.ndarray:
        """The value with this much of the law beyond it; NaN where that cannot be found."""
        far = tail < FAR
        if not far.any():
            return self.own_quantile(tail)
        if not self.discrete and self._is_sound:
            return self.own_quantile(tail)
        near = self.own_quantile(np.where(far, 0.5, tail))
        values = np.where(far, self._from_table(tail), near)
        unknown = far & np.isnan(values)
        if not unknown.any():
            return values
        own = _or_nan(self.own_quantile, np.where(unknown, tail, 0.5))
        return np.where(unknown & self._holds(own, tail), own, values)

    def _holds(self, values: np.ndarray, tail: np.ndarray) -> np.ndarray:
        """Whether SciPy's tail beyond these values is the one that was asked for."""
        if self.discrete:
            beyond = self.own_tail(values - (self.outwards < 0))
            from_here = self.own_tail(values - (self.outwards > 0))
            next_mass = np.exp(self.law.logpmf(values + self.outwards))
            return (np.maximum(beyond, next_mass) <= tail * (1 + _TOLERANCE)) & (tail <= from_here)
        # Near the end of a bounded law, neighbouring floats have very different tails.
        gap = 4 * self.outwards * np.abs(np.spacing(values))
        beyond = self.own_tail(values + gap)
        within = self.own_tail(values - gap)
        return (beyond <= tail * (1 + _TOLERANCE)) & (within >= tail * (1 - _TOLERANCE))

    @functools.cached_property
    def _is_sound(self) -> bool:
        """Whether SciPy's quantile and its tail undo each other, however far out."""
        tails = map(np.array, _PROBES)
        return all(self._holds(_or_nan(self.own_quantile, tail), tail).all() for tail in tails)

    @functools.cached_property
    def _table(self) -> _Table:
        start = np.asarray(self.own_quantile(FAR), float)
        column = (-1, *[1] * start.ndim)
        if self.discrete:
            values = start + self.outwards * np.arange(_MOST_COUNTS).reshape(column)
            log_masses = _or_nan(self.law.logpmf, values + self.outwards)
            expected = self.own_tail(start - (self.outwards < 0))
        else:
            values, log_masses = self._cells(start, column)
            expected = self.own_tail(start)
        # The table ends where the density gives out, and the cells before show what is left.
        log_masses = np.where(np.logical_or.accumulate(np.isnan(log_masses)), -np.inf, log_masses)
        log_tails = np.logaddexp.accumulate(log_masses[::-1])[::-1]
        last = np.maximum((log_tails > -np.inf).sum(0) - 1, 0)[None]
        log_least = np.take_along_axis(log_masses, last, 0)[0] + _LOG_NEGLIGIBLE
        end = self.law.support()[self.outwards > 0]
        reaches_end = self.outwards * (np.take_along_axis(values, last, 0)[0] - end) >= -1
        log_least = np.where(self.discrete & reaches_end, -np.inf, log_least)
        agrees = np.abs(np.exp(log_tails[0]) - expected) <= _TOLERANCE * FAR
        return _Table(values, log_tails, np.where(agrees, log_least, np.inf))

    def _cells(self, start: np.ndarray, column: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Nodes from `start` outwards, and the log mass between each and the next."""
        scale = np.abs(start - self.own_quantile(np.e * FAR))
        room = np.abs(self.law.support()[self.outwards > 0] - start)
        reach = np.expm1(np.expm1(np.linspace(0, _LAST_NODE, _NODES))).reshape(column)
        distance = scale * reach / (1 + scale * reach / room)
        nodes = start + self.outwards * distance
        log_terms = _or_nan(self.law.logpdf, nodes) + np.log(np.gradient(distance, axis=0))
        # Within a cell, the mass is taken to fall exponentially.
        fall = np.maximum(np.abs(np.diff(log_terms, axis=0)), 1e-12)
        highest = np.maximum(log_terms[:-1], log_terms[1:])
        return nodes[:-1], highest + np.log(-np.expm1(-fall) / fall)

    def _from_table(self, tail: np.ndarray) -> np.ndarray:
        table = self._table
        wanted = np.log(tail)
        found = np.full(np.broadcast_shapes(tail.shape, table.log_least.shape), np.nan)
        for index in np.ndindex(table.log_least.shape):
            depths = -table.log_tails[:, *index]
            values = table.values[:, *index]
            depth = -np.broadcast_to(wanted, found.shape)[..., *index]
            if self.discrete:
                found[..., *index] = values[
                    np.searchsorted(depths, depth).clip(max=values.size - 1)
                ]
            elif (finite := np.isfinite(depths)).any():
                found[..., *index] = np.interp(depth, depths[finite], values[finite])
        return np.where(wanted >= table.log_least, found, np.nan)


def _or_nan(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    """Far out, SciPy's root finders and series may give up, with a warning or an error."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return np.asarray(function(x), float)
    except (ArithmeticError, RuntimeError, ValueError):
        return np.full(np.shape(x), np.nan)
