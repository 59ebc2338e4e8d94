"""The method."""

from dataclasses import KW_ONLY

from ..core import checks
from ..core.records import set_fields, static
from ..core.types import float64
from ..files import archive
from ..inputs.structure import Joint
from ..problems.kinds import Exceedance
from ..results.result import Result
from ..run.calls import Call, HostMethod
from ..run.driver import Plan
from ..run.progress import CallsBar
from .calls import CostlyScore
from .ledger import Ledger
from .result import make_result
from .study import Study, fewest_calls
from .surrogate import require_scikit_learn

_MOST_INPUTS = 30
"""A length for each of more inputs cannot be fitted from a few hundred calls."""
_MOST_CALLS = 1000
"""A fit's time grows as the cube of the calls, and past this importance sampling needs no more."""


class AdaptiveKriging(HostMethod):
    """A surrogate of a costly score, learned where it decides the event and checked by the score.

    A Gaussian process is fitted to the calls so far. The next ones go where it is likeliest to
    misjudge a failure, and a few where it has no data. The last quarter are drawn from the band in
    which it is still in doubt, and correct its probability by the share that it misjudges. So a
    poor surrogate costs width, or a flag. It runs on the host in float64, and needs scikit-learn.

    Args:
        n: The most calls of the score, in all. With `rel_error` it may take fewer.
        batch: So many calls are asked for at a time. A `blackbox` with an executor makes them in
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
                "`AdaptiveKriging` takes an `Exceedance`. For paths, use `js.WeightedEnsemble`."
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
        return problem

    def run(self, call: Call) -> Result:
        problem = self._checked(call)
        require_scikit_learn()
        path = None if call.checkpoint is None else archive.as_path("checkpoint", call.checkpoint)
        with float64(), CallsBar(call.progress, self.n) as bar:
            model = CostlyScore(problem)
            ledger = Ledger(path, call.key_data, self, model)
            study = Study(call.key_data, model, ledger, self.n, self.batch, call.scouts)

            def after_call() -> None:
                ledger.save()
                bar.update(len(model.calls), study.stages[-1].p if study.stages else None)

            model.after_call = after_call
            try:
                ending = study.run(call.plan.rel_error)
            except Exception as error:
                if call.throw or error is not model.failure:
                    raise
                ending = None
            return make_result(study, ending, call.plan.rel_error)
