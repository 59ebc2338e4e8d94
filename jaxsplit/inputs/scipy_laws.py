"""To and from `scipy.stats`, which is imported only when one of its laws turns up."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..base.callbacks import call_host
from ..base.records import set_fields, static
from ..base.types import Function, Real, real
from . import continuous as c
from . import discrete as d
from .law import Law, Marginal, coarseness
from .scipy_tails import Tail
from .vectors import MultivariateNormal, MultivariateStudent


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
