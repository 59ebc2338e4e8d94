"""Laws of random inputs. A tuple, list or dict of laws is a law of independent inputs.

>>> import jax, jaxsplit as js
>>> load = js.inputs.LogNormal.from_moments(mean=120, std=12, shape=4)
>>> load.sample(jax.random.key(0), 1000).shape
(1000, 4)
"""

from .continuous import (
    Beta,
    Exponential,
    Gamma,
    Gumbel,
    LogNormal,
    Normal,
    Student,
    TruncatedNormal,
    Uniform,
    Weibull,
)
from .discrete import Bernoulli, Categorical, Poisson
from .structure import GaussianCopula
from .vectors import Density, MultivariateNormal, Transformed

__all__ = [
    "Bernoulli",
    "Beta",
    "Categorical",
    "Density",
    "Exponential",
    "Gamma",
    "GaussianCopula",
    "Gumbel",
    "LogNormal",
    "MultivariateNormal",
    "Normal",
    "Poisson",
    "Student",
    "Transformed",
    "TruncatedNormal",
    "Uniform",
    "Weibull",
]
