"""The method, for a probability or for a quantile."""

import itertools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY

import jax
import numpy as np

from ..base import checks
from ..base.records import evolve, set_fields, static
from ..base.types import Function, T, Tree, float64
from ..files.places import Place, SweepFile
from ..inputs.structure import Joint
from ..processes.problems import Exceedance, orient
from ..results.result import Result, replicas_of
from ..run.arguments import Call, HostMethod
from ..run.driver import Plan
from ..run.progress import Bar
from ..splitting.outcome import Curve
from . import shared_design, slopes
from .band import Band, Optimist, level_of_mean
from .calls import CostlyScore, StudyLog
from .result import make_result
from .shared_design import Solvers, SolversDiffer
from .space import InputSpace
from .study import Ending, Study, fewest_calls
from .surrogate import OUTLYING, require_scikit_learn, unit_of

_REACH = 10.0
"""The tail curve of the result runs straight for so far past its aim, in log probability."""
_MOST_INPUTS = 30
"""A length for each of more inputs cannot be fitted from a few hundred calls."""
_MOST_CALLS = 1000
"""A fit's time grows as the cube of the calls, and past this importance sampling needs no more."""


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


class AdaptiveKriging(HostMethod):
    """A surrogate of a costly score, learned where it decides the event and checked by the score.

    A Gaussian process is fitted to the calls so far. The next ones go where it is likeliest to
    misjudge a failure, and a few where it has no data. The last quarter are drawn from the band in
    which it is still in doubt, and correct its probability by the share that it misjudges. So a
    poor surrogate costs width, or a flag. It runs on the host in float64, and needs scikit-learn.
    It serves `estimate`, `sweep`, `quantile` and `sensitivity`.

    Args:
        n: The most calls of the score, in all. With `rel_error` it may take fewer.
        batch: This many calls are asked for at a time. A `blackbox` with an executor makes them in
            parallel.

    Examples:
        >>> import jax, jaxsplit as js
        >>> model = js.models.linear(2)
        >>> result = js.estimate(jax.random.key(0), model.problem, js.AdaptiveKriging(50))
        >>> low, high = result.interval(0.999)
        >>> bool(low < model.p < high), result.cost <= 50
        (True, True)

    References:
        Echard, Gayton and Lemaire, "AK-MCS: an active learning reliability method combining Kriging
        and Monte Carlo simulation".

        Dubourg, Sudret and Deheeger, "Metamodel-based importance sampling for structural
        reliability analysis".
    """

    n: int = static()
    _: KW_ONLY
    batch: int = static(default=10)

    def __post_init__(self) -> None:
        n = checks.integer("n", self.n)
        if n > _MOST_CALLS:
            raise ValueError(
                f"`AdaptiveKriging` takes at most {_MOST_CALLS:,} calls, not {n:,}. With so many "
                "to spend, use `js.ImportanceSampling`."
            )
        set_fields(self, n=n, batch=checks.integer("batch", self.batch, most=n))

    def _checked(self, call: Call) -> Exceedance:
        problem = call.problem
        if not isinstance(problem, Exceedance):
            raise TypeError(
                "`AdaptiveKriging` takes an `Exceedance`. For paths, use `js.AMS`, or for a "
                "probability `js.WeightedEnsemble`."
            )
        inputs = Joint(problem.inputs).size
        if inputs > _MOST_INPUTS:
            raise ValueError(
                f"`AdaptiveKriging` serves up to {_MOST_INPUTS} random inputs, and this problem "
                f"has {inputs}. Use `js.ImportanceSampling`, which takes a few thousand calls."
            )
        if self.n < fewest_calls(inputs):
            raise ValueError(f"With {inputs} inputs, `n` must be at least {fewest_calls(inputs)}.")
        if call.plan != Plan(1, call.plan.rel_error):
            raise ValueError(
                "`n` is the whole budget of `AdaptiveKriging`, so it takes no `replicas`, "
                "`max_replicas` or `max_cost`. Raise `n`."
            )
        require_scikit_learn()
        return problem

    def _study(
        self, kind: type[Study], call: Call, problem: Exceedance, question: str | None
    ) -> Study:
        model = CostlyScore(problem)
        call_log = StudyLog(call, call.problem, question, self, model)
        return kind(call, model, InputSpace.of(Joint(problem.inputs)), call_log, self.n, self.batch)

    def _attempt(self, call: Call, studies: list[Study], work: Callable[[], T]) -> T | None:
        """`work()`, with each call kept and shown; or None after a fault that is not thrown."""
        first = studies[0]
        with Bar(call.progress, self.n) as bar:

            def after_call() -> None:
                first.call_log.save()
                calls = len(first.model.calls)
                estimate = f", p {first.stages[-1].p:.2g}" if first.stages else ""
                bar.show(f"{calls}/{self.n} calls{estimate}", done=calls)

            for study in studies:
                study.model.after_call = after_call
            try:
                return work()
            except Exception as error:
                if call.throw or all(error is not study.model.failure for study in studies):
                    raise
        return None

    def _ended(self, call: Call, study: Study) -> Ending | None:
        return self._attempt(call, [study], lambda: study.run(call.plan.rel_error))

    def run(self, call: Call) -> Result:
        problem = self._checked(call)
        with float64():
            study = self._study(Study, call, problem, None)
            return make_result(study, self._ended(call, study), call.plan.rel_error)

    def run_to(self, call: Call, log_p: float) -> Result:
        problem = evolve(self._checked(call), threshold=0.0)
        with float64():
            study = self._study(QuantileStudy, call, problem, f"the quantile at log p = {log_p!r}")
            assert isinstance(study, QuantileStudy)
            study.log_p = log_p
            return study.result(self._ended(call, study))

    def differentiate(
        self, call: Call, make_problem: Function, params: Tree
    ) -> tuple[Tree, Tree, Result]:
        problem = self._checked(call)
        with float64():
            slopes.check(make_problem, params)
            study = self._study(Study, call, problem, None)
            ending = self._ended(call, study)
            result = make_result(study, ending, None)
            return *slopes.gradient(study, ending, result, make_problem, params), result

    def run_together(self, call_at: Callable[[int], Call], count: int) -> list[Result] | int:
        made = []
        for call in map(call_at, range(count)):
            problem = self._checked(call)
            with float64():  # The digest is taken before the next problem can change what it sees.
                model = CostlyScore(problem)
                made.append((call, model, model.code))
        (call, *_), models, codes = zip(*made, strict=True)
        place = Place.of(call.checkpoint)
        if not shared_design.can_share(models, codes) or (place and SweepFile.lies_at(place)):
            return 0
        call_at(0)  # A checkpoint's solver is recognised under the first value.
        with float64():
            problems = [model.problem for model in models]
            call_log = StudyLog(call, problems, None, self, models[0])
            studies = shared_design.assembled(call, models, call_log, self.n, self.batch)
            solvers = Solvers(studies, call_at)
            try:
                endings = self._attempt(call, studies, lambda: shared_design.run(studies, solvers))
            except SolversDiffer:
                if place is not None:  # Its calls are a mixture, which serves no value.
                    place.path.unlink(missing_ok=True)
                return len(models[0].calls) + solvers.calls
            pairs = itertools.zip_longest(studies, endings or ())
            return [make_result(study, ending, call.plan.rel_error) for study, ending in pairs]
