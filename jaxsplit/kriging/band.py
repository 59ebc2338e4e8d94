"""The surrogate's event, and the band of inputs about which it is in doubt.

"The upper end of the surrogate's band fails" is an ordinary `Exceedance`, which the samplers solve
at any rarity. Their samples cover all that might fail.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.records import Record, evolve, static
from ..base.types import Floats
from ..host.session import Session
from ..processes.problems import Exceedance
from ..results import tails
from ..results.result import Result, replicas_of
from ..run.driver import Plan
from ..run.estimating import drive
from ..splitting.importance_sampling import ImportanceSampling
from ..splitting.job import make_job
from ..splitting.method import Method
from ..splitting.subset import SubsetSimulation
from .space import InputSpace, Latent, in_chunks
from .surrogate import Surrogate

_DEEPEST = 40
"""Levels of a tenth each. No surrogate is believed beyond."""
_ROUGH = SubsetSimulation(1000, max_levels=_DEEPEST)
_FINE = ImportanceSampling(30_000)
_ROBUST = SubsetSimulation(50_000, max_levels=_DEEPEST)
"""The rough sampler proposes the next calls. The fine one gives the estimate, or where its weights
cannot be trusted the robust one does."""
_LEAST_DEVIATION = 3e-4
"""In units of a margin. It keeps a band wide enough for the samplers to land in."""


class Verdicts(NamedTuple):
    """What the surrogate says of some points."""

    mean: Floats
    deviation: Floats
    """These two are shaped (points, components)."""
    in_series: bool

    def fails(self, deviations: float = 0.0) -> np.ndarray:
        """Whether each point fails, with every margin moved by this many deviations."""
        each = np.asarray(self.mean + deviations * self.deviation) >= 0
        return np.asarray(each.any(axis=1) if self.in_series else each.all(axis=1))

    @property
    def certainty(self) -> np.ndarray:
        """How many deviations it would take to change each verdict: the U of Echard et al."""
        ratios = np.asarray(self.mean / self.deviation)
        return np.abs(ratios.max(axis=1) if self.in_series else ratios.min(axis=1))


class Optimist(Record):
    """The score of the event that the upper end of the band fails."""

    space: InputSpace
    surrogate: Surrogate
    width: float
    """The band reaches this many deviations either side of the mean."""
    in_series: bool = static()

    def predict(self, point: Array) -> tuple[Array, Array]:
        mean, deviation = self.surrogate.predict_all(self.space.features(point))
        return mean, jnp.hypot(deviation, _LEAST_DEVIATION)

    def __call__(self, point: Array) -> Array:
        mean, deviation = self.predict(point)
        upper = mean + self.width * deviation
        return upper[0] if upper.size == 1 else upper

    def verdicts(self, points: np.ndarray) -> Verdicts:
        mean, deviation = in_chunks(functools.partial(_predict, self), points)
        return Verdicts(mean, deviation, self.in_series)


_predict = jax.jit(lambda optimist, points: jax.vmap(optimist.predict)(points))


class Band(NamedTuple):
    """A sampler's answer for the upper end of the band, with the verdicts on its samples."""

    result: Result
    points: np.ndarray
    weights: np.ndarray
    """They sum to the probability of that upper end's event."""
    verdicts: Verdicts
    width: float

    @property
    def in_doubt(self) -> np.ndarray:
        return ~self.verdicts.fails(-self.width)

    @property
    def p(self) -> float:
        """The surrogate's probability."""
        return float(self.weights @ self.verdicts.fails())

    @property
    def doubt(self) -> float:
        """The probability of the band."""
        return float(self.weights @ self.in_doubt)

    @property
    def sampling_error(self) -> float:
        """The standard error of `p`: that of the whole, and that of the share that fails."""
        share = self.p / self.weights.sum()
        of_share = np.linalg.norm(self.weights * (self.verdicts.fails() - share))
        relatives = max(1 / np.sum(self.result.weights**2) / self.result.families, 1)
        return float(np.hypot(self.p * self.result.rel_error, of_share * relatives**0.5))


def _solve(key_data: Array, optimist: Optimist, method: Method) -> Band | None:
    system = None
    if len(optimist.surrogate.offset) > 1:
        system = "series" if optimist.in_series else "parallel"
    problem = Exceedance(optimist, Latent(optimist.space.law), 0.0, system=system)
    job = make_job(problem, method, scouts=system is not None)
    result = drive(job, key_data, Plan(1), progress=False, session=Session(throw=False))
    if not result.p > 0:
        return None
    points = np.asarray(result.samples)
    weights = np.asarray(result.weights) * result.p
    return Band(result, points, weights, optimist.verdicts(points), optimist.width)


def rough_band(key_data: Array, optimist: Optimist) -> Band | None:
    """None if nothing might fail."""
    return _solve(key_data, optimist, _ROUGH)


def level_of_mean(key_data: Array, optimist: Optimist, log_p: float) -> float:
    """Roughly, the value that the mean of one margin passes with this log probability."""
    problem = Exceedance(evolve(optimist, width=0.0), Latent(optimist.space.law), 0.0)
    job = make_job(evolve(problem, threshold=np.inf), _ROUGH, log_p)
    result = drive(job, key_data, Plan(1), progress=False, session=Session(throw=False))
    return float(tails.quantile(np, replicas_of(result).runs, log_p, 1))


def fine_band(key_data: Array, optimist: Optimist) -> Band | None:
    band = _solve(key_data, optimist, _FINE) if optimist.space.law.gaussian else None
    return (
        band if band is not None and band.result.reliable else _solve(key_data, optimist, _ROBUST)
    )
