"""From a run's status to an exception that gives the cause and the remedy."""

import jax
import jax.numpy as jnp
import numpy as np

from ..backend import overflow, precision
from ..backend.traced import traced_in
from ..base.formatting import describe, scientific
from ..base.status import SimulationError, Status
from ..base.types import Tree
from ..processes.jumps.thinning import timed_rates
from ..processes.passage import Passage
from ..splitting.job import Job
from ..splitting.outcome import Run


def _explain_length(passage: Passage, state: Tree) -> str:
    dynamics = passage.dynamics
    time = float(dynamics.time(jnp.int32(passage.max_steps), state))
    came = (
        f"A path took more than `max_steps={passage.max_steps}` steps, and had come to the state "
        f"{describe(dynamics.observe(state))} at time {time:.3g}"
    )
    if passage.horizon is None:
        remedy = "Give the problem a `floor`, `stop` or `horizon` that ends it"
        return f"{came}. {remedy}, or raise `max_steps`."
    came += f" of the horizon's {float(passage.horizon):.3g}"
    needed = passage.max_steps * float(passage.horizon) / time if time > 0 else np.inf
    remedy = f"raise `max_steps` past the {needed:.2g} steps that a path takes at that pace."
    if not passage.is_jump_process:
        return f"{came}. Shorten the horizon, or {remedy}"
    return (
        f"{came}. The network is stiff: some reactions are far faster than the horizon, and each "
        "jump is a step. Replace fast reversible ones by their equilibrium, or "
        f"{'raise `dt`, or ' * (timed_rates(dynamics) is not None)}{remedy}"
    )


def explain_path(passage: Passage, status: int, state: Tree, site: np.ndarray) -> str:
    """Why a path met a NaN, or took too many steps."""
    if status == Status.STEP_LIMIT:
        return _explain_length(passage, state)
    state, time = passage.before_fault(state, site)
    where = f"the state {describe(state)} at time {time:.6g}"
    if cause := passage.dynamics.explain_fault(state, time):
        return f"A path came to {where}, where {cause}"
    return (
        "A path's score or guide was NaN, or its state was no longer finite, at or just after "
        f"{where}. Check the model there; if a diffusion blows up or leaves its domain, lower "
        "`dt`, clip the state in `drift` and `noise`, or end its paths with `stop`."
    )


def _may_lose_a_count(job: Job) -> bool:
    return any(overflow.may_wrap(f.as_written[0].jaxpr) for f in traced_in(job.space))


def _explain(job: Job, run: Run) -> str:
    request = job.request
    space = job.space
    method = job.method
    state = run.faulty_state
    shown = describe(space.problem.dynamics.observe(state) if request.paths else state)
    climb = run.climbed
    level = request.sign * climb.levels[np.clip(climb.stages - 1, 0, None)]
    where = f"level {level:.6g}, where p = {scientific(float(climb.log_reached))}"
    match Status(int(run.status)):
        case Status.NAN | Status.STEP_LIMIT if request.paths:
            return explain_path(
                space.problem, int(run.status), run.faulty_state, np.asarray(run.fault_site)
            )
        case Status.NAN if any(np.isnan(x).any() for x in jax.tree.leaves(run.faulty_state)):
            return (
                f"`inputs` gave the NaN input {shown}. Check the laws' parameters and any "
                "`transform`; a traced matrix must be positive semidefinite. A `scipy.stats` law "
                "may have no usable tail so far out: use a law from `js.inputs`."
            )
        case Status.NAN if _may_lose_a_count(job):
            return (
                f"`score` returned NaN for the input {shown}. Make it return a number there. If "
                "an integer in it outgrew its type, convert that to a float before the arithmetic."
            )
        case Status.NAN:
            return (
                f"`score` returned NaN for the input {shown}. Make it return a number there: an "
                "infinity counts the input as inside or outside the event."
            )
        case Status.LEVEL_LIMIT:
            return (
                f"The run used all its `max_levels={climb.levels.size - 1}` levels, and got as far "
                f"as {where}. The threshold may be unreachable; if it is not, raise `max_levels`."
            )
        case Status.CAPACITY:
            return method.capacity_message(where)
        case Status.TRY_LIMIT:
            return (
                f"Too few draws got past {where} within `max_tries` tries for each particle. The "
                "threshold may be unreachable; if it is not, raise `max_tries`."
            )
    return (
        f"A path did not repeat itself when it was replayed, and ended at the state {shown}. "
        "Make the process, score and guide pure functions of their arguments."
    )


def raise_fault(job: Job, run: Run, throw: bool) -> None:
    """With `throw`, raise the fault that stopped `run`, if one did."""
    if throw and run.status >= Status.NAN:
        text = _explain(job, run)
        dtype = run.log_p.dtype
        if job.request.lost:
            text += f" {dtype} cannot hold the number {job.request.lost}. {precision.remedy(dtype)}"
        elif run.finding("rounding") > 0.2 or (run.status == Status.NAN and dtype == np.float32):
            text += f" If overflow or rounding is the cause: {precision.remedy(dtype)}"
        raise SimulationError(text, Status(int(run.status)))
