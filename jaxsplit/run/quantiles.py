"""The threshold that has a given probability."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.precision import in_enough_precision
from ..base import checks
from ..base.formatting import Table, scientific
from ..base.records import Record, evolve, stored
from ..base.status import ReliabilityWarning, Status
from ..base.types import FilePath, Flags, Floats, Ints, Real
from ..gradients.rules import differentiable_quantile
from ..processes.problems import Exceedance, Problem, orient
from ..results import tails, uncertainty
from ..results.doubts import doubts_text, is_doubted
from ..results.result import Result, replicas_of
from ..results.walk_result import make_result
from ..splitting.job import Job, make_job
from ..splitting.method import Method
from .arguments import (
    Call,
    HostMethod,
    check_problem,
    choose_method,
    refuse_tracers,
    refuse_under_trace,
)
from .driver import Plan
from .estimating import drive_precisely

_FEWEST_BEYOND = 5
"""A quantile that fewer families have passed is only a bound: their count may well be zero."""


@stored("Quantile", "value _log_p _result")
class Quantile(Table, Record):
    """An estimate of the threshold at which the event has probability `p`.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.Exceedance(lambda x: x, js.inputs.Normal())
        >>> found = js.quantile(jax.random.key(0), problem, 1e-9)
        >>> low, high = found.interval(0.999)
        >>> bool(low < 5.9978 < high)
        True
    """

    value: Real
    _log_p: Real
    _result: Result

    @property
    def p(self) -> Floats:
        """The probability that was asked for."""
        xp = replicas_of(self._result).xp
        return xp.exp(uncertainty.widen(xp, self._log_p))

    def _log_ends(self, confidence: float) -> tuple[Floats, Floats]:
        """The levels at which the tail curve's band meets `p`."""
        xp = replicas_of(self._result).xp
        runs = replicas_of(self._result).runs

        def ends(curve: Any, given: Any) -> tuple[Any, Any]:
            log_p, families = given
            variance = tails.read(xp, curve, tails.invert(xp, curve, log_p))[1]
            radius = uncertainty.deviations(xp, confidence, families) * xp.sqrt(variance)
            centre = log_p - xp.minimum(variance, radius) / 2
            return tails.invert(xp, curve, centre + radius), tails.invert(
                xp, curve, centre - radius
            )

        given = xp.stack([self._log_p, replicas_of(self._result).pooled.families], -1)[..., None, :]
        low, high = tails.over_runs(xp, ends, "(),()", tails.pooled_curve(xp, runs), given, "(2)")
        # A run that died out has seen nothing of what lies beyond its last level.
        high = xp.where(self._died_short, xp.inf, high[..., 0])
        faulty = xp.isnan(self.value)
        return xp.where(faulty, xp.nan, low[..., 0]), xp.where(faulty, xp.nan, high)

    @property
    def _died_short(self) -> Floats:
        """Whether the particles ran out with too few of them past the quantile."""
        result = self._result
        xp = replicas_of(result).xp
        runs = replicas_of(result).runs
        resolved = runs.climbed.log_reached + xp.log(_FEWEST_BEYOND / runs.families)
        short = (runs.status == Status.EXTINCT) & (xp.asarray(self._log_p)[..., None] < resolved)
        return short.all(-1)

    def interval(self, confidence: float = 0.95) -> tuple[Floats, Floats]:
        """A confidence interval for the quantile. An end that the run did not reach is infinite."""
        low, high = self._log_ends(confidence)
        return replicas_of(self._result).export(
            (low, high) if replicas_of(self._result).request.sign > 0 else (-high, -low)
        )

    @property
    def reliable(self) -> Flags:
        """False when the run's own diagnostics say not to trust the interval."""
        result = self._result
        xp = replicas_of(result).xp
        doubted = is_doubted(replicas_of(result)) | self._died_short
        sound = xp.isfinite(self.value) & ~doubted
        return bool(sound) if replicas_of(result).single else sound

    @property
    def status(self) -> Status | Ints:
        """As `Result.status`; `EXTINCT` if the particles ran out before the quantile."""
        result = self._result
        beyond = (result.status == Status.EXTINCT) & ~self._died_short
        code = replicas_of(result).xp.where(beyond, 0, result.status)
        return Status(int(code)) if replicas_of(result).single else code

    @property
    def cost(self) -> int | Floats:
        """Score calls or process steps."""
        return self._result.cost

    @property
    def warning(self) -> str | None:
        """What to beware of in one concrete result, or None."""
        if self.status == Status.EXTINCT:
            return (
                "The particles ran out before the probability was reached, so the value is only a "
                f"bound. The score may go no further; if it does, raise `n`. "
                f"{doubts_text(replicas_of(self._result))}"
            ).strip()
        if self.reliable or self.status >= Status.NAN:
            return None if self.reliable else self._result.warning
        return (
            doubts_text(replicas_of(self._result))
            or "The run ended short of the quantile. Raise `n`."
        )

    def table_rows(self) -> list[tuple[str, str]]:
        if not hasattr(self.value, "dtype") or not replicas_of(self._result).single:
            return [("quantile", str(self.value))]
        low, high = self.interval()
        rows = [
            ("quantile", f"{self.value:.6g}"),
            ("95% interval", f"[{low:.6g}, {high:.6g}]"),
            ("probability", scientific(float(self._log_p))),
            *(row for row in self._result.table_rows() if row[0] in ("cost", "method")),
        ]
        return rows + ([("warning", self.warning)] if self.warning else [])


def _read_off(result: Result, log_p: float, sign: int) -> Quantile:
    value = tails.quantile(np, replicas_of(result).runs, log_p, sign)[()]
    return Quantile(value, np.float64(log_p), result)


def _warned(found: Quantile) -> Quantile:
    if not checks.is_traced(found) and found.status < Status.NAN and found.warning:
        warnings.warn(found.warning, ReliabilityWarning, stacklevel=3)
    return found


def quantile(
    key: jax.Array,
    problem: Problem,
    p: Floats,
    method: Method | HostMethod | None = None,
    *,
    replicas: int = 1,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    throw: bool = True,
    scouts: bool = True,
) -> Quantile:
    """The threshold at which the problem's event has probability `p`.

    The run goes a little past `p`, and its tail curve is read backwards. Any threshold that the
    problem has is set aside, so paths run until they end. Like `estimate`, whose other arguments
    it shares, it works under `jit`, `vmap` and `grad`.

    Args:
        key: A JAX random key.
        problem: An `Exceedance` or a `FirstPassage`, whose threshold is set aside.
        p: The probability, strictly between 0 and 1.
        method: One that finds its own levels, with no guide, or `AdaptiveKriging`; by
            default `SubsetSimulation(10_000)` for inputs, and `AMS(10_000)` for paths.
        replicas: Independent runs, which are averaged.
        progress: Show a bar. By default one appears after two seconds, if a person is watching.
        checkpoint: A file for the state of the run. The same call resumes from it.
        throw: Raise `SimulationError` on a fault. Otherwise a fault only sets `status`.
        scouts: Look for a failure mode that the score hides, as in `estimate`.

    Returns:
        A `Quantile`, with `value`, `interval()` and `reliable`.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.Exceedance(lambda x: x, js.inputs.Normal())
        >>> round(float(js.quantile(jax.random.key(0), problem, 1e-9).value))
        6
    """
    key_data = checks.key(key)
    check_problem(problem, needs_threshold=False)
    if problem.system if isinstance(problem, Exceedance) else problem.has_end_time:
        raise ValueError(
            "`quantile` reads one score at all thresholds, which a problem with `system` or "
            "`after` does not give. Call `js.estimate` at several thresholds, or `js.sweep`."
        )
    p = checks.scalar("p", p, checks.fractions)
    if isinstance(method, Method) and (not method.finds_quantiles or method.guide is not None):
        raise ValueError(
            f"`method` cannot be this `{type(method).__name__}`: for a quantile it must find its "
            "own levels of the score, with no `guide`. "
            "Use `js.AMS` or `js.LastParticle`; on inputs also `js.SubsetSimulation` or "
            "`js.ImportanceSampling`. Or keep it, and call `js.sweep` over several thresholds."
        )
    plan = Plan(checks.integer("replicas", replicas))
    sign = orient(problem.event)
    log_p = jnp.log(p) if checks.is_traced(p) else math.log(p)
    if isinstance(method, HostMethod):
        checks.boolean("scouts", scouts)
        refuse_tracers(type(method).__name__, key_data, problem, p)
        call = Call(key_data, problem, method, plan, progress, checkpoint, throw, scouts)
        return _warned(_read_off(method.run_to(call, float(log_p)), float(log_p), sign))
    problem = evolve(problem, threshold=sign * math.inf)
    method = choose_method(problem, method)
    call = Call(key_data, problem, method, plan, progress, checkpoint, throw)
    found = in_enough_precision(
        lambda: _find(make_job(problem, method, log_p, scouts), call, log_p)
    )
    return _warned(found)


def _find(job: Job, call: Call, log_p: Real) -> Quantile:
    if checks.under_trace(call.key_data, job):
        refuse_under_trace(progress=call.progress, checkpoint=call.checkpoint)
        value, runs = differentiable_quantile(job, jnp.asarray(call.key_data), call.plan.replicas)
        # Through `value`, the figures that have no derivative learn that one is being taken.
        result = make_result(runs.log_p[0] + 0 * jnp.nan_to_num(value), runs, job.request)
        return Quantile(value, jnp.asarray(log_p), result)
    return _read_off(drive_precisely(job, call), float(log_p), orient(call.problem.event))
