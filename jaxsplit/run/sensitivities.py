"""A gradient with its standard error."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..backend.precision import in_enough_precision
from ..base import checks
from ..base.derivatives import any_flagged
from ..base.formatting import Table
from ..base.records import Record, stored
from ..base.status import ReliabilityWarning, Status
from ..base.types import FilePath, Function, Tree
from ..gradients import rules
from ..host.session import Session
from ..processes.problems import Problem
from ..results import uncertainty
from ..results.result import Result, replicas_of
from ..results.walk_result import make_result
from ..splitting.job import Job, make_job
from ..splitting.method import Method
from .arguments import Call, HostMethod, check_problem, choose_method, refuse_tracers
from .defaults import by_kind
from .driver import Plan
from .faults import raise_fault


@stored("Sensitivity", "gradient std_error result", added="params")
class Sensitivity(Table, Record):
    """The gradient of log p. Multiply by `result.p` for that of p."""

    gradient: Tree
    """With the structure of the parameters."""
    std_error: Tree
    result: Result
    """The estimate from the same run."""
    params: Tree = None
    """Where the gradient was taken. A file of format 3 or earlier does not say."""

    def table_rows(self) -> list[tuple[str, str]]:
        if not isinstance(self.result, Result) or not replicas_of(self.result).single:
            return [("gradient", str(self.gradient))]
        if isinstance(self.params, dict) and all(map(np.isscalar, _plain(self.params).values())):
            return self._ranked_rows() + self.result.table_rows()
        pairs = zip(
            jax.tree.leaves_with_path(self.gradient), jax.tree.leaves(self.std_error), strict=True
        )
        with np.printoptions(precision=4, threshold=12):
            rows = [
                (
                    f"d log p / d params{jax.tree_util.keystr(path)}",
                    f"{np.array(value)!s} ± {np.array(error)!s}",
                )
                for (path, value), error in pairs
            ]
        return rows + self.result.table_rows()

    def _ranked_rows(self) -> list[tuple[str, str]]:
        """Parameters have units of their own, so only relative changes can be compared."""
        params, gradient, error = map(_plain, (self.params, self.gradient, self.std_error))
        return [
            (
                f"d log p / d params[{name!r}]",
                f"{gradient[name]:.4g} ± {error[name]:.2g}; 1% more changes p by "
                f"{params[name] * gradient[name]:+.3g}% ± {abs(params[name]) * error[name]:.2g}%",
            )
            for name in sorted(params, key=lambda name: -abs(params[name] * gradient[name]))
        ]


def _plain(numbers: Tree) -> Any:
    return jax.tree.map(lambda x: np.asarray(x).tolist(), numbers)


def _linearise(job_of: Callable[[Tree], Job], params: Tree) -> tuple[Job, Tree, Function]:
    """The job at `params`; flags for those of its numbers that they move; and the map that takes
    a gradient in those numbers back to one in `params`."""
    found: dict[str, Any] = {}

    @jax.custom_jvp
    def intercept(job: Job) -> jax.Array:
        raise ValueError("The problem does not depend on `params`. Use them in `make_problem`.")

    def note(primals: tuple[Job], tangents: tuple[Job]) -> tuple[Array, Any]:
        # JAX hands this rule the job, and tells it which of the job's numbers `params` move.
        (job,) = primals
        (moved,) = tangents
        flags = rules.relevant(
            jax.tree.map(lambda t: not isinstance(t, SymbolicZero), moved.space.problem)
        )
        if not any_flagged(flags):
            return intercept(job), None
        found.update(job=job, flags=flags)
        return rules.flagged(job.space.problem, flags), rules.flagged(moved.space.problem, flags)

    intercept.defjvp(note, symbolic_zeros=True)

    _, pull_back = jax.vjp(lambda params: intercept(job_of(params)), params)
    return found["job"], found["flags"], pull_back


def _warned(answer: Sensitivity) -> Sensitivity:
    if answer.result.status < Status.NAN and answer.result.warning:
        warnings.warn(answer.result.warning, ReliabilityWarning, stacklevel=3)
    return answer


def sensitivity(
    key: jax.Array,
    make_problem: Callable[[Any], Problem],
    params: Tree,
    method: Method | HostMethod | None = None,
    *,
    replicas: int = 1,
    throw: bool = True,
    scouts: bool = True,
    checkpoint: FilePath | None = None,
) -> Sensitivity:
    """The gradient of log p with respect to `params`, with its standard error.

    The gradient is the one that `jax.grad` gives for `estimate(key, make_problem(params)).log_p`.
    With `AdaptiveKriging` it is that of the surrogate, by parameters of the input laws and of the
    threshold, and its error counts what the calls leave open.

    Args:
        key: A JAX random key.
        make_problem: `make_problem(params)` returns the problem.
        params: A pytree of floats.
        method: How to estimate; by default as `estimate` does under `jax.grad`.
        replicas: Independent runs, which are averaged.
        throw: Raise `SimulationError` on a fault. Otherwise a fault only sets `status`.
        scouts: Look for a failure mode that the score hides, as in `estimate`.
        checkpoint: For `AdaptiveKriging` alone, the file of its calls. That of `estimate` on
            `make_problem(params)`, with the same key and method, serves with no new calls.

    Returns:
        A record with the `gradient` of log p and its `std_error`, both shaped like `params`, and
        the run's `result`. The table of a dict of numbers ranks them by d log p / d log parameter.

    Examples:
        >>> import jax, jaxsplit as js
        >>> def make_problem(mean):
        ...     return js.Exceedance(lambda x: x, js.inputs.Normal(mean), 5.0)
        >>> round(float(js.sensitivity(jax.random.key(0), make_problem, 0.0).gradient), 1)
        5.2
    """
    key_data = jnp.asarray(checks.key(key))
    replicas = checks.integer("replicas", replicas)
    checks.function("make_problem", make_problem, "make_problem(params)")
    if isinstance(method, HostMethod):
        checks.boolean("scouts", scouts)
        refuse_tracers(type(method).__name__, key_data, params)
        params = jax.tree.map(lambda x: checks.numbers("params", x), params)
        check_problem(problem := make_problem(params))
        call = Call(key_data, problem, method, Plan(replicas), None, checkpoint, throw, scouts)
        return _warned(Sensitivity(*method.differentiate(call, make_problem, params), params))
    if checkpoint is not None:
        raise ValueError(
            "`sensitivity` keeps a `checkpoint` only for `js.AdaptiveKriging`. Leave it out."
        )

    def job_of(params: Tree) -> Job:
        problem = make_problem(params)
        check_problem(problem)
        chosen = by_kind(problem) if method is None else choose_method(problem, method)
        return make_job(problem, chosen, scouts=scouts)

    answer = in_enough_precision(lambda: _differentiate(key_data, job_of, params, replicas, throw))
    return answer if checks.under_trace(answer) else _warned(answer)


def _differentiate(
    key_data: Array, job_of: Callable[[Tree], Job], params: Tree, replicas: int, throw: bool
) -> Sensitivity:
    params = jax.tree.map(lambda x: jnp.asarray(checks.numbers("params", x), float), params)
    job, flags, pull_back = _linearise(job_of, params)
    if job.blackbox is None or checks.under_trace(job, key_data):
        runs, slope = rules.slopes(job, key_data, flags, replicas)
    else:
        runs, slope = Session(throw).run(
            lambda job: rules.slopes(job, key_data, flags, replicas), job
        )
    (gradient,) = pull_back(slope.value)
    (rows,) = jax.vmap(pull_back)(slope.influence)
    error = jax.tree.map(lambda x: jnp.sqrt(jnp.sum(x**2, 0)), rows)
    log_p = uncertainty.pool(jnp, runs.log_p, runs.variance, runs.families).log_p
    answer = Sensitivity(gradient, error, make_result(log_p, runs, job.request), params)
    if checks.under_trace(answer):
        return answer
    answer = jax.device_get(answer)
    worst = np.argmax(replicas_of(answer.result).runs.status)
    raise_fault(job, jax.tree.map(lambda x: x[worst], replicas_of(answer.result).runs), throw)
    return answer
