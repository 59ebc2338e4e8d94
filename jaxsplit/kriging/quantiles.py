"""A study whose threshold follows the surrogate's quantile."""

import math

import jax
import numpy as np

from ..base.records import evolve
from ..processes.problems import orient
from ..results.result import Result, replicas_of
from ..splitting.outcome import Curve
from .band import Band, Optimist, level_of_mean
from .result import make_result
from .study import Ending, Study
from .surrogate import OUTLYING, unit_of

_REACH = 10.0
"""The tail curve of the result runs straight for so far past its aim, in log probability."""


def _halving_margin(band: Band) -> float:
    """By how much the surrogate's threshold must rise for its probability to halve."""
    margins = np.asarray(band.verdicts.mean)[:, 0]
    order = np.argsort(-margins)
    return float(np.interp(band.p / 2, np.cumsum(band.weights[order]), margins[order]))


class QuantileStudy(Study):
    log_p: float

    def _raise_threshold(self, rise: float) -> None:
        problem = self.model.problem
        threshold = problem.threshold + orient(problem.event) * rise
        self.model.problem = evolve(problem, threshold=threshold)
        self.margins = self.margins - rise

    def begin(self) -> None:
        self.first_calls = len(self.margins)
        finite = self.margins[np.isfinite(self.margins)]
        self._raise_threshold(float(finite.max()) if finite.size else 0.0)
        super().begin()

    def _fit(self) -> Optimist:
        optimist = super()._fit()
        level = np.nan_to_num(level_of_mean(self._sampler_key(), optimist, self.log_p))
        self._raise_threshold(
            float(np.clip(level, -OUTLYING, OUTLYING) * optimist.surrogate.scale[0])
        )
        self.units = unit_of(self.margins[: self.first_calls])
        return super()._fit()

    def result(self, ending: Ending | None) -> Result:
        """The estimate at the last threshold, with the surrogate's slope as its tail curve."""
        found = replicas_of(make_result(self, ending, None))
        miss = abs(float(found.log_p) - self.log_p)
        problem = self.model.problem
        levels = np.full(2, orient(problem.event) * problem.threshold)
        log_p = np.array([0, -np.inf])
        if ending is not None and ending.band is not None and ending.estimate.p > 0:
            halving = _halving_margin(ending.band) * float(ending.optimist.surrogate.scale[0])
            falls = np.array([-1, 1]) * (_REACH + miss)
            levels += falls * halving / math.log(2)
            log_p = found.log_p - falls
        curve = Curve(levels, log_p, log_p, np.full(2, found.runs.variance[0]))
        runs = found.runs._replace(curve=jax.tree.map(lambda x: x[None, None], curve))
        if not miss < 1:  # So far, the slope cannot be trusted.
            runs = runs.with_findings(poor_surrogate=np.array([True]))
        return Result(found.log_p, runs, found.request)
