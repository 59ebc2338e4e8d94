"""The entry point."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import checks
from ..core.status import ReliabilityWarning, Status
from ..core.types import float64, real
from ..files import archive
from ..files.checkpoint import Checkpoint
from ..gradients.rules import differentiable_runs
from ..inputs.law import Constant
from ..loop.job import Job, make_job
from ..loop.method import Method
from ..problems.blackboxes import NeedsFloat64
from ..problems.kinds import Problem
from ..results import uncertainty
from ..results.result import Result, replicas_of
from ..results.walk_result import make_result
from .arguments import check_problem, choose_method, make_plan, refuse_under_trace, under_trace
from .driver import Driver, Plan
from .faults import raise_fault


def drive(
    job: Job,
    key_data: Array,
    plan: Plan,
    progress: bool | None = None,
    checkpoint: Checkpoint | None = None,
    throw: bool = True,
) -> Result:
    """Run a job from the host."""
    if not isinstance(progress, bool | None):
        raise TypeError(f"`progress` must be True, False or None, not {progress!r}.")
    each, verdict = Driver(job, key_data, plan, progress, checkpoint).run()
    raise_fault(job, each[-1], throw)
    runs = jax.tree.map(lambda *x: np.stack(x) if len(x) > 1 else np.asarray(x[0])[None], *each)
    if verdict == Status.BUDGET_SPENT:
        runs = runs._replace(status=np.where(runs.status == 0, np.int32(verdict), runs.status))
    log_p = uncertainty.pool(np, runs.log_p, runs.variance, runs.families).log_p
    return make_result(log_p.astype(runs.log_p.dtype), runs, job.request)


def drive_precisely(
    job: Job,
    problem: Problem,
    method: Method,
    key_data: Array,
    plan: Plan,
    progress: bool | None,
    path: Any,
    throw: bool,
) -> Result:
    """As `drive`; but a black box whose inputs or scores float32 cannot hold runs in float64."""
    path = None if path is None else archive.as_path("checkpoint", path)
    box = job.blackbox

    def run(job: Job, wasted: int | None = None, afresh: bool = False) -> Result:
        checkpoint = path and Checkpoint(path, key_data, problem, method, job, wasted, afresh)
        return drive(
            checkpoint.job if checkpoint else job, key_data, plan, progress, checkpoint, throw
        )

    if box is None or real() == np.float64:
        return run(job)
    stored = Checkpoint.precision_of(path)
    wasted, afresh = stored.wasted, False
    if wasted is None and (stored.exists or not _needs_float64(job)):
        calls, box.may_restart = box.calls, True
        try:
            return run(job)
        except NeedsFloat64:
            wasted, afresh = box.calls - calls, True
        finally:
            box.may_restart = False
    with float64():
        result = run(make_job(problem, method, job.log_p_stop), wasted or 0, afresh)
    cost = replicas_of(result).runs.cost.copy()
    cost[0] = divmod((int(cost[0, 0]) << 32) + int(cost[0, 1]) + (wasted or 0), 2**32)
    return make_result(
        result.log_p, replicas_of(result).runs._replace(cost=cost), replicas_of(result).request
    )


def _needs_float64(job: Job) -> bool:
    if job.request.paths:  # A simulator's state must come back to it as it left.
        return True
    law = job.space.problem.law
    constants = any(isinstance(part, Constant) for part in law.parts)
    return job.request.lost is not None or constants or bool(law.rounding() > 1e-3)


def estimate(
    key: jax.Array,
    problem: Problem,
    method: Method | None = None,
    *,
    replicas: int = 1,
    rel_error: float | None = None,
    max_cost: float | None = None,
    max_replicas: int | None = None,
    progress: bool | None = None,
    checkpoint: Any = None,
    throw: bool = True,
) -> Result:
    """Estimate the probability that `problem` asks for.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`, and is then one XLA program.

    Args:
        key: A JAX random key. One key gives one answer, on any number of lanes or devices.
        problem: An `Exceedance` or a `FirstPassage`.
        method: By default `SubsetSimulation(10_000)` for inputs, and `AMS(10_000)` for paths.
        replicas: Independent runs, spread over the visible devices and averaged.
        rel_error: Add replicas until the relative standard error is this small, or until
            `max_replicas` (by default 1,000) have run or `max_cost` is passed. The status is
            then `OK` or `BUDGET_SPENT`.
        progress: Show a bar. By default one appears after two seconds, if a person is watching.
        checkpoint: A file for the state of the run. The same call resumes from it.
        throw: Raise `SimulationError` on a fault. Otherwise, and always under a trace, a fault
            sets `status` and makes `p` NaN.

    >>> import jax, jaxsplit as js
    >>> problem = js.Exceedance(lambda x: x.sum(), js.inputs.Normal(shape=4), threshold=12.0)
    >>> result = js.estimate(jax.random.key(0), problem, rel_error=0.1)
    >>> low, high = result.interval(0.999)
    >>> bool(low < 9.866e-10 < high), bool(result.rel_error <= 0.1)
    (True, True)
    """
    key_data = checks.key(key)
    check_problem(problem)
    method, plan = (
        choose_method(problem, method),
        make_plan(replicas, rel_error, max_cost, max_replicas),
    )
    job = make_job(problem, method)
    if under_trace(key_data, job):
        refuse_under_trace(rel_error=rel_error, progress=progress, checkpoint=checkpoint)
        return make_result(
            *differentiable_runs(job, jnp.asarray(key_data), plan.replicas), job.request
        )
    result = drive_precisely(job, problem, method, key_data, plan, progress, checkpoint, throw)
    if result.status < Status.NAN and (warning := result.warning):
        warnings.warn(warning, ReliabilityWarning, stacklevel=2)
    return result
