"""The entry point."""

import warnings
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.precision import in_enough_precision
from ..base import checks
from ..base.records import evolve
from ..base.status import ReliabilityWarning, Status
from ..base.types import FilePath, Floats, float64, real
from ..files.checkpoint import Checkpoint, Question
from ..files.places import Place
from ..gradients.rules import differentiable_runs
from ..host.box import Blackbox
from ..host.scores import NeedsFloat64, require_float32_serves
from ..host.session import Session
from ..inputs.law import Constant
from ..processes.problems import Exceedance, Problem
from ..results import minimum, uncertainty
from ..results.result import Result
from ..results.trials import with_extra_cost
from ..results.walk_result import make_result
from ..splitting.job import Job, make_job
from ..splitting.method import Carried, Method
from ..splitting.outcome import Request, Run
from .arguments import (
    Call,
    HostMethod,
    check_problem,
    choose_method,
    job_of,
    log_minimum,
    make_plan,
    refuse_tracers,
    refuse_under_trace,
)
from .defaults import by_default
from .driver import Driver, Plan
from .faults import raise_fault

_COARSEST_INPUT = 1e-3
"""Float32 serves if its gaps are no wider than this share of each input's spread."""


def drive(
    job: Job,
    key_data: Floats,
    plan: Plan,
    progress: bool | None,
    session: Session,
    checkpoint: Checkpoint | None = None,
    carried: Carried | None = None,
) -> Result:
    """Run a job from the host."""
    driver = Driver(job, key_data, plan, progress, session, checkpoint)
    if carried is not None:
        driver.carry(carried)
    each, verdict = driver.run()
    raise_fault(job, each[-1], session.throw)
    runs = jax.tree.map(lambda *x: np.stack(x) if len(x) > 1 else np.asarray(x[0])[None], *each)
    if verdict == Status.BUDGET_SPENT:
        runs = runs._replace(status=np.where(runs.status == 0, np.int32(verdict), runs.status))
    return pooled_result(minimum.judged(np, runs, plan.log_p_min), job.request)


def pooled_result(runs: Run, request: Request) -> Result:
    log_p = uncertainty.pool(np, runs.log_p, runs.variance, runs.families).log_p
    return make_result(log_p.astype(runs.log_p.dtype), runs, request)


def drive_precisely(job: Job, call: Call) -> Result:
    """As `drive`; but in float64 for a black box that float32 cannot serve, and for random
    jumps."""
    method = cast(Method, call.method)
    place = Place.of(call.checkpoint)

    def run(job: Job, session: Session, wasted: int | None = None, afresh: bool = False) -> Result:
        checkpoint = None
        if place is not None:
            question = Question(call.key_data, call.problem, method)
            checkpoint = Checkpoint(place, question, job, session, wasted, afresh)
            job = checkpoint.job
        return drive(
            job, call.key_data, call.plan, call.progress, session, checkpoint, call.carried
        )

    session = Session(call.throw)
    if real() == np.float64 or (job.blackbox is None and not job.draws_sizes):
        return run(job, session)
    stored = Checkpoint.precision_of(place)
    wasted = stored.wasted
    afresh = False
    if wasted is None and (stored.exists or not _needs_float64(job)):
        if not job.request.paths:
            session.after_batch = require_float32_serves
        try:
            return run(job, session)
        except NeedsFloat64:
            wasted = session.calls
            afresh = True
    with float64():
        precise = make_job(call.problem, method, job.log_p_stop, job.scouts, call.plan.log_p_min)
        precise = evolve(precise, most_variance=np.float64(job.most_variance))
        result = run(precise, Session(call.throw), wasted or 0, afresh)
    return with_extra_cost(result, wasted or 0)


def _needs_float64(job: Job) -> bool:
    # A simulator's state must come back to it as it left. And float32's uniforms end at 1e-7, which
    # would cut the tail off a law of jumps.
    if job.request.paths:
        return True
    law = job.space.problem.law
    constants = any(isinstance(part, Constant) for part in law.parts)
    return job.request.lost is not None or constants or bool(law.rounding() > _COARSEST_INPUT)


def _is_host_system(problem: Problem) -> bool:
    is_system = isinstance(problem, Exceedance) and problem.system is not None
    return is_system and isinstance(problem.score, Blackbox)


def _traced_or_driven(call: Call, job: Job) -> Result:
    if not checks.under_trace(call.key_data, job):
        return drive_precisely(job, call)
    plan = call.plan
    refuse_under_trace(rel_error=plan.rel_error, progress=call.progress, checkpoint=call.checkpoint)
    runs = differentiable_runs(job, jnp.asarray(call.key_data), plan.replicas)
    return make_result(*runs, job.request)


def answer(call: Call, chooses: bool = False) -> Result:
    """Do all that `estimate` was asked, with no warning. If it `chooses` the method, the call
    has that of splitting."""
    if isinstance(call.method, HostMethod):
        return call.method.run(call)
    is_traced = checks.under_trace(call.key_data, call.problem, call.plan.log_p_min)
    if _is_host_system(call.problem) and not is_traced:
        with float64():  # Its margins may have any size.
            result = drive_precisely(job_of(call), call)
        return with_extra_cost(result, calls=1)  # One call showed the scores' structure.
    if chooses:
        return in_enough_precision(lambda: by_default(call, _traced_or_driven))
    return in_enough_precision(lambda: _traced_or_driven(call, job_of(call)))


def _warned(result: Result) -> Result:
    if not checks.is_traced(result) and result.status < Status.NAN and (warning := result.warning):
        warnings.warn(warning, ReliabilityWarning, stacklevel=3)
    return result


def estimate(
    key: jax.Array,
    problem: Problem,
    method: Method | HostMethod | None = None,
    *,
    replicas: int = 1,
    rel_error: float | None = None,
    max_cost: float | None = None,
    max_replicas: int | None = None,
    p_min: float | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    throw: bool = True,
    scouts: bool = True,
) -> Result:
    """Estimate the probability that `problem` asks for.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`, and is then one XLA program; but not with
    `AdaptiveKriging`, which works on the host.

    Args:
        key: A JAX random key. One key gives one answer on any number of lanes or cores, and to
            within rounding on any number of devices. On another kind of device it may give another.
        problem: An `Exceedance` or a `FirstPassage`.
        method: By default a trial chooses it. For inputs it is `SubsetSimulation`, with as large an
            `n` as 10% needs, and along rays if the score hides a mode. For paths it is
            `AMS(10_000)` if that works, and otherwise `WeightedEnsemble(10_000)`.
        replicas: Independent runs, spread over the cores or the devices, and averaged.
        rel_error: Add replicas until the relative standard error is this small, or until
            `max_replicas` (by default 1,000) have run or `max_cost` is passed. The status is then
            `OK` or `BUDGET_SPENT`.
        max_cost: The budget of `rel_error`, in score calls or steps.
        max_replicas: The budget of `rel_error`, in replicas.
        p_min: End once the probability is known to lie below this. The status is then
            `BELOW_MINIMUM`, `p` is 0, and `interval()` ends at or below `p_min`.
        progress: Show a bar. By default one appears after two seconds, if a person is watching.
        checkpoint: A file for the state of the run. The same call resumes from it.
        throw: Raise `SimulationError` on a fault. Otherwise, and always under a trace, a fault sets
            `status` and makes `p` NaN.
        scouts: Look for a failure mode or a rare jump that the run missed.
            On random inputs that takes up to a tenth more calls, at inputs far beyond the usual, so
            turn it off for a solver that would hang or crash there.

    Returns:
        A `Result`, with `p`, `interval()` and `reliable`.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.Exceedance(lambda x: x.sum(), js.inputs.Normal(shape=4), threshold=12.0)
        >>> result = js.estimate(jax.random.key(0), problem, rel_error=0.1)
        >>> low, high = result.interval(0.999)
        >>> bool(low < 9.866e-10 < high), bool(result.rel_error <= 0.1)
        (True, True)
        >>> js.estimate(jax.random.key(0), problem, p_min=1e-6).status.name
        'BELOW_MINIMUM'
    """
    key_data = checks.key(key)
    check_problem(problem)
    plan = make_plan(replicas, rel_error, max_cost, max_replicas)
    plan = plan._replace(log_p_min=log_minimum(p_min, method))
    checks.boolean("scouts", scouts)
    chooses = method is None
    if isinstance(method, HostMethod):
        refuse_tracers(type(method).__name__, key_data, problem)
    else:
        method = choose_method(problem, method)
    call = Call(key_data, problem, method, plan, progress, checkpoint, throw, scouts)
    return _warned(answer(call, chooses))
