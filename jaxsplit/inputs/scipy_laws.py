"""To and from `scipy.stats`, far into the tails. It is imported only when one of its laws is used.

Many laws work out `isf(q)` as `ppf(1 - q)`, which stops moving at q = 1e-16 and goes on returning
finite values. Their densities stay accurate, so the tail is summed from those, once for each law.
"""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..base.callbacks import call_host
from ..base.records import set_fields, static
from ..base.types import Function, Real, real
from . import continuous as c
from . import discrete as d
from .law import Law, Marginal, coarseness
from .vectors import MultivariateNormal, MultivariateStudent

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
"""A table is trusted where the log of its tail exceeds that of its last cell by this much."""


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


class Foreign(Marginal):
    """A SciPy law with no native family. Its own quantile functions run on the host."""

    frozen: Any = static()
    shape: tuple[int, ...] = static(default=())
    on_host = True

    def __post_init__(self) -> None:
        median = self._quantiles()[0](0.5)
        if not np.all(np.isfinite(median)):
            raise ValueError("A `scipy.stats` law in `inputs` has invalid parameters: check them.")
        set_fields(self, shape=np.shape(median))

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        kinds = [
            kind.__name__
            for x in (self.frozen, getattr(self.frozen, "dist", None))
            for kind in type(x).__mro__
        ]
        return "rv_discrete" in kinds or "DiscreteDistribution" in kinds

    def rounding(self) -> Array:
        lower = self._quantiles()[0]
        return coarseness(0.0 if self.discrete else lower(0.5), lower(0.7) - lower(0.3))

    def _quantiles(self) -> tuple[Function, Function]:
        law = self.frozen
        return (law.ppf, law.isf) if hasattr(law, "ppf") else (law.icdf, law.iccdf)

    @property
    def counts(self) -> bool:
        """Whether all its values are whole numbers."""
        listed = getattr(getattr(self.frozen, "dist", None), "xk", 0)
        return (
            self.discrete and not np.any(listed % 1) and not np.any(self._quantiles()[0](0.5) % 1)
        )

    def quantiles(self, z: np.ndarray, as_scipy_has_them: bool = False) -> np.ndarray:
        """The values with the tails of these normal deviates; NaN where there is no finding one."""
        from scipy.special import ndtr

        lower, upper = self._quantiles()
        if not as_scipy_has_them:
            lower, upper = (tail.quantile for tail in _tails(self.frozen, self.discrete))
        tail = ndtr(-np.abs(z.astype(np.float64)))
        with np.errstate(all="ignore"):
            high = upper(np.where(z > 0, tail, 0.5))
            low = lower(np.where(z > 0, 0.5, tail))
            x = np.where(z > 0, high, low)
            # Where SciPy's tail gives out it returns an infinity, which would pass for a failure.
            return np.where(np.isfinite(x), x, np.nan).astype(z.dtype)

    def transform(self, z: Array) -> Array:
        shape = jax.ShapeDtypeStruct(z.shape, real())
        return call_host(self.quantiles, shape, z, vmap_method="expand_dims")


@functools.lru_cache(64)
def _tails(frozen: Any, discrete: bool) -> tuple[Tail, Tail]:
    """The lower and the upper one, each of which keeps its table."""
    return Tail(frozen, upper=False, discrete=discrete), Tail(frozen, upper=True, discrete=discrete)


def _unshifted(law: Law, loc: Real) -> Law:
    if np.any(loc != 0):
        raise ValueError("The native law has no shift.")
    return law


_NATIVE: dict[str, Callable[..., Law]] = {
    "norm": lambda loc, scale: c.Normal(loc, scale),
    "lognorm": lambda s, loc, scale: c.LogNormal(np.log(scale), s, loc=loc),
    "uniform": lambda loc, scale: c.Uniform(loc, loc + scale),
    "expon": lambda loc, scale: c.Exponential(scale, loc=loc),
    "gumbel_r": lambda loc, scale: c.Gumbel(loc, scale),
    "weibull_min": lambda k, loc, scale: c.Weibull(k, scale, loc=loc),
    "gamma": lambda a, loc, scale: c.Gamma(a, scale, loc=loc),
    "beta": lambda a, b, loc, scale: c.Beta(a, b, low=loc, high=loc + scale),
    "t": lambda df, loc, scale: c.Student(df, loc, scale),
    "truncnorm": lambda a, b, loc, scale: c.TruncatedNormal(
        loc, scale, loc + a * scale, loc + b * scale
    ),
    "bernoulli": lambda p, loc, scale: _unshifted(d.Bernoulli(p), loc),
    "poisson": lambda mu, loc, scale: _unshifted(d.Poisson(mu), loc),
}


def from_scipy(value: Any) -> Law | None:
    """The law of a frozen SciPy distribution, or None if `value` is not one."""
    if not any(kind.__module__.startswith("scipy.stats") for kind in type(value).__mro__):
        return None
    from scipy import stats

    if isinstance(value, stats.rv_continuous | stats.rv_discrete):
        if value.shapes:
            raise TypeError(
                f"`inputs` holds the family `scipy.stats.{value.name}`. Give it its parameters, "
                f"as in `scipy.stats.{value.name}({value.shapes})`."
            )
        value = value()
    if type(value).__name__ == "multivariate_normal_frozen":
        return MultivariateNormal(value.mean, value.cov)
    if type(value).__name__ == "multivariate_t_frozen":
        if np.isinf(value.df):
            return MultivariateNormal(value.loc, value.shape)
        return MultivariateStudent(
            value.loc,
            MultivariateNormal(0 * value.loc, value.shape),
            c.Gamma(value.df / 2, 2 / value.df),
        )
    family = getattr(value, "dist", None)
    if (
        family is not None
        and family.name in _NATIVE
        and type(family) is type(getattr(stats, family.name))
    ):
        names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, value.args, strict=False))}
        given |= value.kwds
        shape = np.broadcast_shapes(*map(np.shape, given.values()))
        if family.name in ("bernoulli", "poisson"):  # Their native laws drop `loc`, and its shape.
            given = {name: np.broadcast_to(item, shape) for name, item in given.items()}
        # Parameters past the native range go to SciPy, where invalid ones are refused too.
        with contextlib.suppress(ValueError), np.errstate(all="ignore"):
            return _NATIVE[family.name](*(np.asarray(given[name], float) for name in names))
    return Foreign(value) if hasattr(value, "ppf") or hasattr(value, "icdf") else None


def to_scipy(law: Marginal) -> Any:
    """A continuous law as a frozen SciPy distribution, for float64 work on the host."""
    from scipy import stats

    x: Any = jax.tree.map(lambda leaf: np.asarray(leaf, float), law)
    makers: dict[type, Callable[[], object]] = {
        c.Normal: lambda: stats.norm(x.loc, x.scale),
        c.LogNormal: lambda: stats.lognorm(x.sigma, x.loc, np.exp(x.mu)),
        c.Uniform: lambda: stats.uniform(x.low, x.high - x.low),
        c.Exponential: lambda: stats.expon(x.loc, x.scale),
        c.Gumbel: lambda: stats.gumbel_r(x.loc, x.scale),
        c.Weibull: lambda: stats.weibull_min(x.concentration, x.loc, x.scale),
        c.Gamma: lambda: stats.gamma(x.concentration, x.loc, x.scale),
        c.Beta: lambda: stats.beta(x.a, x.b, x.low, x.high - x.low),
        c.Student: lambda: stats.t(x.df, x.loc, x.scale),
        c.TruncatedNormal: lambda: stats.truncnorm(
            (x.low - x.loc) / x.scale, (x.high - x.loc) / x.scale, x.loc, x.scale
        ),
        Foreign: lambda: x.frozen,
    }
    return makers[type(law)]()
