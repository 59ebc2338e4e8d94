"""A Gaussian process for each margin: fitted by scikit-learn, and evaluated in JAX.

The kernel is Matern's of order 5/2 with a length for each input, plus a linear trend, which lets it
reach into tails where it has no data, plus white noise. The noise has a floor, which keeps the
kernel matrix well conditioned when points crowd onto the boundary. All of it is in float64.
"""

import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.records import stored
from ..base.types import Floats

_LENGTHS = (0.3, 300.0)
"""In standard deviations of an input. A few hundred points could not resolve a shorter one."""
_VARIANCES = (1e-6, 1e3)
_NOISES = (1e-8, 1.0)
"""These two are in units of the margins' own variance."""
_FIRST_LENGTH = 4.0
_FIRST_NOISE = 1e-4
_ITERATIONS = 12
"""Each fit goes on from the last one's hyperparameters, so a few steps of L-BFGS will do."""
_FITS_FROM_COLD = 4
OUTLYING = 8.0
"""Margins beyond this many of their typical size are compressed, so that they do not set the
scale."""


def require_scikit_learn() -> None:
    try:
        import sklearn  # noqa: F401
    except ImportError as error:
        raise ImportError(
            "`AdaptiveKriging` needs scikit-learn: `pip install scikit-learn`, or install jaxsplit "
            "with its `kriging` extra."
        ) from error


@stored("Surrogate", "points weights whitening lengths variance trend noise offset scale")
class Surrogate(NamedTuple):
    """The posterior for one margin, or for each along a first axis. Rows past the data are
    zeros."""

    points: Floats
    weights: Floats
    whitening: Floats
    """The inverse of the Cholesky factor of the kernel matrix."""
    lengths: Floats
    variance: Floats
    trend: Floats
    noise: Floats
    offset: Floats
    """The mean that was taken out of the margins."""
    scale: Floats
    """Margins are measured in this unit."""

    def predict(self, features: Array) -> tuple[Array, Array]:
        """The mean and the deviation of one margin at one point, noise included."""
        scaled = self.points / self.lengths
        own = features / self.lengths
        squares = jnp.sum(scaled**2, axis=1) - 2 * scaled @ own + own @ own
        distance = math.sqrt(5) * jnp.sqrt(jnp.maximum(squares, np.finfo(float).tiny))
        matern = (1 + distance + distance**2 / 3) * jnp.exp(-distance)
        covariances = self.variance * matern + self.trend * (1 + self.points @ features)
        prior = self.variance + self.trend * (1 + features @ features)
        left = jnp.maximum(prior - jnp.sum((self.whitening @ covariances) ** 2), 0)
        return jnp.add(self.offset, covariances @ self.weights), jnp.sqrt(left + self.noise)

    def predict_all(self, features: Array) -> tuple[Array, Array]:
        return jax.vmap(Surrogate.predict, (0, None))(self, features)

    def measured(self, margins: np.ndarray) -> np.ndarray:
        """True margins, shaped (points, components), in the units of the predictions."""
        return _compressed(margins / np.asarray(self.scale))


def _compressed(margins: np.ndarray) -> np.ndarray:
    """Margins as they are up to `OUTLYING`, and growing only as a logarithm beyond."""
    size = np.minimum(np.abs(margins), OUTLYING**3)
    beyond = OUTLYING + np.log1p(np.maximum(size - OUTLYING, 0))
    return np.sign(margins) * np.minimum(size, beyond)


def unit_of(margins: np.ndarray) -> np.ndarray:
    """The typical size of each column of the first design's margins."""
    finite = np.ma.masked_invalid(margins)
    size = np.maximum(
        np.ma.median(np.abs(finite), axis=0),
        np.ma.median(np.abs(finite - np.ma.median(finite, axis=0)), axis=0),
    )
    size = np.ma.where(size > 0, size, np.abs(finite).max(axis=0))
    return np.where(size.filled(0) > 0, size.filled(0), 1)


def first_hyperparameters(features: int) -> np.ndarray:
    """The logarithms of the variance, the lengths, the trend's variance and the noise."""
    return np.log(
        [0.1, *[_FIRST_LENGTH * max(features / 4, 1) ** 0.5] * features, 0.1, _FIRST_NOISE]
    )


def _optimise(objective: Any, start: np.ndarray, bounds: np.ndarray) -> tuple[np.ndarray, float]:
    from scipy.optimize import minimize

    options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS}
    found = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return found.x, found.fun


def _process(features: np.ndarray, values: np.ndarray, start: np.ndarray, optimiser: Any) -> Any:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    lengths = np.ones(features.shape[1])
    kernel = kernels.ConstantKernel(1, _VARIANCES) * kernels.Matern(lengths, _LENGTHS, nu=2.5)
    kernel += kernels.ConstantKernel(1, _VARIANCES) * kernels.DotProduct(1, "fixed")
    kernel += kernels.WhiteKernel(1, _NOISES)
    process = GaussianProcessRegressor(kernel.clone_with_theta(start), alpha=0, optimizer=optimiser)
    with warnings.catch_warnings():
        # A hyperparameter at its bound is usual, as for a linear score.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return process.fit(features, values)


def _surrogate(process: Any, offset: float, unit: float, rows: int) -> Surrogate:
    from scipy.linalg import solve_triangular

    variance, *lengths, trend, noise = np.exp(process.kernel_.theta)
    spare = rows - len(process.alpha_)
    whitening = solve_triangular(process.L_, np.eye(len(process.alpha_)), lower=True)
    return Surrogate(
        points=np.pad(process.X_train_, ((0, spare), (0, 0))),
        weights=np.pad(process.alpha_, (0, spare)),
        whitening=np.pad(whitening, (0, spare)),
        lengths=np.array(lengths),
        variance=np.array(variance),
        trend=np.array(trend),
        noise=np.array(noise),
        offset=np.array(offset),
        scale=np.array(unit),
    )


def fit_one(
    features: np.ndarray, margins: np.ndarray, unit: float, start: np.ndarray, rows: int
) -> tuple[Surrogate, np.ndarray]:
    """The surrogate of one margin, padded to `rows`; and its hyperparameters, sought from
    `start`."""
    values = _compressed(margins / unit)
    process = _process(features, values - values.mean(), start, _optimise)
    return _surrogate(process, values.mean(), unit, rows), process.kernel_.theta


class Posterior:
    """What the calls leave open about one margin, near some `anchors`."""

    def __init__(
        self, features: np.ndarray, margins: np.ndarray, unit: float, anchors: np.ndarray
    ) -> None:
        values = _compressed(margins / unit)
        self.unit = unit
        self.offset = values.mean()
        self.values = values - self.offset
        self.points = np.vstack([features, anchors])
        self.hyperparameters = first_hyperparameters(features.shape[1])
        for _ in range(_FITS_FROM_COLD):
            process = _process(features, self.values, self.hyperparameters, _optimise)
            self.hyperparameters = process.kernel_.theta
        self.mean, covariance = process.predict(anchors, return_cov=True)
        variances, axes = np.linalg.eigh(covariance)
        self.root = axes * np.sqrt(np.maximum(variances, 0))

    def draw(self, generator: np.random.Generator, inflation: float) -> Surrogate:
        """A surrogate whose mean is one of the margins that agree with the calls."""
        drawn = self.mean + inflation * self.root @ generator.normal(size=self.mean.size)
        process = _process(self.points, np.append(self.values, drawn), self.hyperparameters, None)
        return _surrogate(process, self.offset, self.unit, len(self.points))
