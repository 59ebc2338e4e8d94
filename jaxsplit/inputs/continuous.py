"""Continuous laws. Parameters follow NumPy and SciPy: a scale, never a rate.

No transform goes through `ndtr(z)` near one, where float32 has nothing left after 5.4 deviations.
"""

import math
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import stats
from jax.scipy.special import log_ndtr, ndtr

from ..base import checks, special
from ..base.records import static
from ..base.types import Floats, Real, Shape, real
from . import matrices
from .law import Marginal, coarseness


def shape_limit() -> float:
    """The largest shape parameter whose tails this precision can hold."""
    return 1e4 if real() == np.float32 else 1e6


def shape_parameter(name: str, value: Any) -> Floats:
    """Check a parameter that enters an incomplete gamma or beta function."""
    wanted = f"positive and at most {shape_limit():g} (past that, pass the `scipy.stats` law)"
    return checks.numbers(name, value, lambda x: (x > 0) & (x <= shape_limit()), wanted)


def _bound(name: str, value: Any) -> Floats:
    return checks.numbers(name, value, lambda x: ~np.isnan(x), "a number or an infinity")


def _moments(mean: Real, std: Real, check: Any = checks.numbers) -> tuple[Floats, Floats]:
    """A checked mean and standard deviation, the second in the order of the first's labels."""
    wanted = matrices.labels(mean)
    found = matrices.labels(std)
    mean = check("mean", mean)
    std = checks.spreads("std", std)
    if wanted and found and wanted != found:
        std = std[matrices.places("std", found, wanted)]
    return mean, std


def _weibull_of_variation(variation: Real) -> tuple[Floats, Floats]:
    """The concentration with this coefficient of variation, and the mean at a scale of 1."""
    import scipy.special

    xp, functions = (jnp, jax.scipy.special) if checks.is_traced(variation) else (np, scipy.special)
    wanted = xp.log1p(variation**2)
    x = xp.minimum(variation, 1.0)
    for _ in range(20 if xp is np else 8):  # Newton's method in 1 / concentration, which is convex.
        excess = functions.gammaln(1 + 2 * x) - 2 * functions.gammaln(1 + x) - wanted
        x = x - excess / (2 * functions.digamma(1 + 2 * x) - 2 * functions.digamma(1 + x))
    return 1 / x, xp.exp(functions.gammaln(1 + x))


def _interval_rounding(low: Real, high: Real) -> Array:
    # The ends differ, so a width of zero has been rounded away.
    return coarseness(low, jnp.maximum((high - low) / 4, jnp.finfo(real()).tiny))


def _between(low: Real, high: Real, share: Array, from_top: Array) -> Array:
    """The point `share` of the way in from the nearer end, where it is resolved best."""
    return jnp.where(from_top, high - (high - low) * share, low + (high - low) * share)


def _exponential(z: Array) -> Array:
    tail = log_ndtr(-jnp.abs(z))
    return jnp.where(z > 0, -tail, -jnp.log1p(-jnp.exp(tail)))


class Normal(Marginal):
    """The normal law.

    Args:
        loc: The mean.
        scale: The standard deviation. Zero makes a constant.
        shape: The shape of an array of independent variables. By default that of the parameters.

    Examples:
        >>> import jax, jaxsplit as js
        >>> law = js.inputs.Normal(300, 20)
        >>> round(float(law.sample(jax.random.key(0), 10_000).mean()))
        300
    """

    loc: Any = 0.0
    scale: Any = 1.0
    shape: Shape = static(default=())
    can_be_nan = False
    _spreads = ("scale",)
    tilting = ("loc", "scale")

    @classmethod
    def from_moments(cls, mean: Real, std: Real, shape: Shape = ()) -> Self:
        """The normal law with this mean and standard deviation."""
        mean, std = _moments(mean, std)
        return cls(mean, std, shape)

    def transform(self, z: Array) -> Array:
        return self.loc + self.scale * z

    def log_likelihood(self, x: Array) -> Array:
        return stats.norm.logpdf(x, self.loc, self.scale).sum()


class LogNormal(Marginal):
    """`loc + exp(Y)`, where Y is normal with mean `mu` and standard deviation `sigma`.

    Args:
        mu: The mean of Y.
        sigma: The standard deviation of Y.
        shape: The shape of an array of independent variables. By default that of the parameters.
        loc: The lower end.

    Examples:
        >>> import jax, jaxsplit as js
        >>> law = js.inputs.LogNormal.from_moments(mean=120, std=12)
        >>> round(float(law.sample(jax.random.key(0), 10_000).mean()))
        120
    """

    mu: Any = 0.0
    sigma: Any = 1.0
    shape: Shape = static(default=())
    _: KW_ONLY
    loc: Any = 0.0
    _spreads = ("sigma",)
    tilting = ("mu", "sigma")

    @classmethod
    def from_moments(cls, mean: Any, std: Any, shape: Shape = ()) -> "LogNormal":
        """The lognormal law with this mean and standard deviation of the variable itself."""
        mean, std = _moments(mean, std, checks.positives)
        xp: Any = jnp if checks.is_traced((mean, std)) else np
        variance = xp.log1p((std / mean) ** 2)
        return cls(xp.log(mean) - variance / 2, xp.sqrt(variance), shape)

    def rounding(self) -> Array:
        relative = jnp.maximum(
            jnp.abs(self.mu), 1 + jnp.abs(self.loc) * jnp.exp(-jnp.maximum(self.mu, -80))
        )
        return coarseness(relative, self.sigma)

    def transform(self, z: Array) -> Array:
        return self.loc + jnp.exp(self.mu + self.sigma * z)

    def log_likelihood(self, x: Array) -> Array:
        y = jnp.log(x - self.loc)
        return jnp.sum(stats.norm.logpdf(y, self.mu, self.sigma) - y)


class Uniform(Marginal):
    """Uniform between `low` and `high`.

    Args:
        low: The lower end.
        high: The upper end.
        shape: The shape of an array of independent variables. By default that of the parameters.

    Examples:
        >>> import jax, jaxsplit as js
        >>> law = js.inputs.Uniform(2, 6)
        >>> round(float(law.sample(jax.random.key(0), 10_000).mean()))
        4
    """

    low: Real = 0.0
    high: Real = 1.0
    shape: Shape = static(default=())

    @classmethod
    def from_moments(cls, mean: Real, std: Real, shape: Shape = ()) -> Self:
        """The uniform law with this mean and standard deviation."""
        mean, std = _moments(mean, std)
        half = 3**0.5 * checks.positives("std", std)
        return cls(mean - half, mean + half, shape)

    def rounding(self) -> Array:
        return _interval_rounding(self.low, self.high)

    def transform(self, z: Array) -> Array:
        return _between(self.low, self.high, ndtr(-jnp.abs(z)), z > 0)

    def log_likelihood(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)


class Exponential(Marginal):
    """Exponential with mean `scale`, starting at `loc`.

    Args:
        scale: The mean distance from `loc`, and so the inverse of the rate.
        shape: The shape of an array of independent variables. By default that of the parameters.
        loc: The lower end.

    Examples:
        >>> import jax, jaxsplit as js
        >>> law = js.inputs.Exponential(5)
        >>> round(float(law.sample(jax.random.key(0), 10_000).mean()))
        5
    """

    scale: Any = 1.0
    shape: Shape = static(default=())
    _: KW_ONLY
    loc: Any = 0.0
    _positive = tilting = ("scale",)

    @classmethod
    def from_moments(cls, mean: Real, std: Real, shape: Shape = ()) -> Self:
        """The shifted exponential law with this mean and standard deviation."""
        mean, std = _moments(mean, std)
        return cls(checks.positives("std", std), shape, loc=mean - std)

    def transform(self, z: Array) -> Array:
        return self.loc + self.scale * _exponential(z)

    def log_likelihood(self, x: Array) -> Array:
        return jnp.sum((self.loc - x) / self.scale - jnp.log(self.scale))


class Gumbel(Marginal):
    """The Gumbel law of maxima: P[X <= x] = exp(-exp(-(x - loc) / scale)).

    Args:
        loc: The mode.
        scale: About 0.78 standard deviations.
        shape: The shape of an array of independent variables. By default that of the parameters.

    Examples:
        >>> import jax, jaxsplit as js
        >>> law = js.inputs.Gumbel.from_moments(mean=100, std=10)
        >>> round(float(law.sample(jax.random.key(0), 10_000).mean()))
        100
    """

    loc: Any = 0.0
    scale: Any = 1.0
    shape: Shape = static(default=())
    _spreads = ("scale",)
    tilting = ("loc", "scale")

    @classmethod
    def from_moments(cls, mean: Any, std: Any, shape: Shape = ()) -> "Gumbel":
        """The Gumbel law with this mean and standard deviation."""
        mean, std = _moments(mean, std)
        scale = std * math.sqrt(6) / math.pi
        return cls(mean - np.euler_gamma * scale, scale, shape)

    def transform(self, z: Array) -> Array:
        # Far out, -log(Phi(z)) underflows; its logarithm is that of the upper tail.
        near = jnp.log(_exponential(-jnp.minimum(z, 9.0)))
        return self.loc - self.scale * jnp.where(z > 9, log_ndtr(-z), near)

    def log_likelihood(self, x: Array) -> Array:
        y = (x - self.loc) / self.scale
        return jnp.sum(-y - jnp.exp(-y) - jnp.log(self.scale))


class Weibull(Marginal):
    """Weibull: P[X > loc + x] = exp(-(x / scale) ** concentration).

    Args:
        concentration: The exponent, also called the shape or the modulus.
        scale: The distance from `loc` that is passed with probability 1/e.
        shape: The shape of an array of independent variables. By default that of the parameters.
        loc: The lower end.

    Examples:
        >>> import jax, jaxsplit as js
        >>> law = js.inputs.Weibull.from_moments(mean=300, std=20)
        >>> round(float(law.sample(jax.random.key(0), 10_000).mean()))
        300
    """

    concentration: Any
    scale: Any = 1.0
    shape: Shape = static(default=())
    _: KW_ONLY
    loc: Any = 0.0
    _positive = tilting = ("concentration", "scale")

    @classmethod
    def from_moments(cls, mean: Real, std: Real, shape: Shape = (), *, loc: Real = 0.0) -> Self:
        """The Weibull law from `loc` with this mean and standard deviation."""
        mean, std = _moments(mean, std)
        mean = checks.positives("mean", mean - loc)
        std = checks.positives("std", std)
        concentration, unit_mean = _weibull_of_variation(std / mean)
        return cls(concentration, mean / unit_mean, shape, loc=loc)

    def transform(self, z: Array) -> Array:
        return self.loc + self.scale * _exponential(z) ** (1 / self.concentration)

    def log_likelihood(self, x: Array) -> Array:
        k = self.concentration
        y = jnp.log((x - self.loc) / self.scale)
        return jnp.sum(jnp.log(k / self.scale) + (k - 1) * y - jnp.exp(k * y))


class Gamma(Marginal):
    """Gamma with mean `concentration * scale`, starting at `loc`.

    Args:
        concentration: The shape parameter, at most 1e4 in float32 and 1e6 in float64.
        scale: The inverse of the rate.
        shape: The shape of an array of independent variables. By default that of the parameters.
        loc: The lower end.

    Examples:
        >>> import jax, jaxsplit as js
        >>> law = js.inputs.Gamma(3, 2)
        >>> round(float(law.sample(jax.random.key(0), 10_000).mean()))
        6
    """

    concentration: Any
    scale: Any = 1.0
    shape: Shape = static(default=())
    _: KW_ONLY
    loc: Any = 0.0
    _positive = tilting = ("concentration", "scale")
    _checks: ClassVar = {"concentration": shape_parameter}

    @classmethod
    def from_moments(cls, mean: Real, std: Real, shape: Shape = (), *, loc: Real = 0.0) -> Self:
        """The gamma law from `loc` with this mean and standard deviation."""
        mean, std = _moments(mean, std)
        mean = checks.positives("mean", mean - loc)
        std = checks.positives("std", std)
        return cls((mean / std) ** 2, std**2 / mean, shape, loc=loc)

    def transform(self, z: Array) -> Array:
        return self.loc + self.scale * special.gamma_quantile(z, self.concentration)

    def log_likelihood(self, x: Array) -> Array:
        return stats.gamma.logpdf(x, self.concentration, self.loc, self.scale).sum()


class Beta(Marginal):
    """Beta with exponents `a` and `b`, stretched over [low, high].

    Args:
        a: The exponent at the lower end, plus one.
        b: The exponent at the upper end, plus one.
        shape: The shape of an array of independent variables. By default that of the parameters.
        low: The lower end.
        high: The upper end.

    Examples:
        >>> import jax, jaxsplit as js
        >>> law = js.inputs.Beta(2, 3, high=10)
        >>> round(float(law.sample(jax.random.key(0), 10_000).mean()))
        4
    """

    a: Any
    b: Any
    shape: Shape = static(default=())
    _: KW_ONLY
    low: Real = 0.0
    high: Real = 1.0
    tilting = ("a", "b")
    _checks: ClassVar = {"a": shape_parameter, "b": shape_parameter}

    @classmethod
    def from_moments(
        cls, mean: Real, std: Real, shape: Shape = (), *, low: Real = 0.0, high: Real = 1.0
    ) -> Self:
        """The beta law on [low, high] with this mean and standard deviation."""
        mean, std = _moments(mean, std)
        low = checks.numbers("low", low)
        high = checks.numbers("high", high)
        total = (mean - low) * (high - mean) / checks.positives("std", std) ** 2 - 1
        if not checks.is_traced(total) and not np.all(total > 0):
            raise ValueError(
                f"No beta law on [{low}, {high}] has `mean` {mean} and `std` {std}: the mean must "
                "lie within, and std**2 below (mean - low) * (high - mean)."
            )
        share = (mean - low) / (high - low)
        return cls(share * total, (1 - share) * total, shape, low=low, high=high)

    def rounding(self) -> Array:
        return _interval_rounding(self.low, self.high)

    def transform(self, z: Array) -> Array:
        logit = special.beta_logit(z, self.a, self.b)
        return _between(self.low, self.high, jax.nn.sigmoid(-jnp.abs(logit)), logit > 0)

    def log_likelihood(self, x: Array) -> Array:
        return stats.beta.logpdf(x, self.a, self.b, self.low, self.high - self.low).sum()


class Student(Marginal):
    """Student's t with `df` degrees of freedom, shifted by `loc` and stretched by `scale`.

    Args:
        df: The degrees of freedom.
        loc: The median.
        scale: The factor on the standard variable.
        shape: The shape of an array of independent variables. By default that of the parameters.

    Examples:
        >>> import jax, jaxsplit as js
        >>> law = js.inputs.Student(5, loc=10)
        >>> round(float(law.sample(jax.random.key(0), 10_000).mean()))
        10
    """

    df: Array
    loc: Any = 0.0
    scale: Any = 1.0
    shape: Shape = static(default=())
    _spreads = ("scale",)
    tilting = ("df", "loc", "scale")
    _checks: ClassVar = {"df": shape_parameter}

    def transform(self, z: Array) -> Array:
        return self.loc + self.scale * special.student_quantile(z, self.df)

    def log_likelihood(self, x: Array) -> Array:
        return stats.t.logpdf(x, self.df, self.loc, self.scale).sum()


class TruncatedNormal(Marginal):
    """`Normal(loc, scale)` given that it lies in [low, high]. The ends are in the same units.

    Args:
        loc: The mean before truncation.
        scale: The standard deviation before truncation.
        low: The lower end.
        high: The upper end.
        shape: The shape of an array of independent variables. By default that of the parameters.

    Examples:
        >>> import jax, jaxsplit as js
        >>> law = js.inputs.TruncatedNormal(0, 5, low=0)
        >>> round(float(law.sample(jax.random.key(0), 10_000).mean()))
        4
    """

    loc: Any = 0.0
    scale: Any = 1.0
    low: Any = -math.inf
    high: Any = math.inf
    shape: Shape = static(default=())
    _positive = ("scale",)
    _checks: ClassVar = {"low": _bound, "high": _bound}

    def transform(self, z: Array) -> Array:
        def standard(end: Floats, far: float) -> Array:
            # An infinity would turn derivatives into NaN, even in the branch not taken.
            finite = jnp.isfinite(end)
            return jnp.where(finite, (jnp.where(finite, end, 0) - self.loc) / self.scale, far)

        a = standard(self.low, -1e3)
        b = standard(self.high, 1e3)
        lower = jnp.logaddexp(log_ndtr(a) + log_ndtr(-z), log_ndtr(b) + log_ndtr(z))
        upper = jnp.logaddexp(log_ndtr(-a) + log_ndtr(-z), log_ndtr(-b) + log_ndtr(z))
        deviate = jnp.where(lower < upper, 1, -1) * special.ndtri_exp(jnp.minimum(lower, upper))
        return jnp.clip(self.loc + self.scale * deviate, self.low, self.high)

    def log_likelihood(self, x: Array) -> Array:
        return stats.norm.logpdf(x, self.loc, self.scale).sum()
