"""From a run's status to an exception that gives the cause and the remedy."""

from typing import Any

import numpy as np

from ..blackboxes import describe
from ..formatting import scientific
from ..methods.job import Job
from ..particles.spaces import innermost
from ..status import SimulationError, Status
from ..summary import Run


def _explain(job: Job, run: Run) -> str:
    request, space = job.request, innermost(job.space)
    method: Any = job.method
    culprit = describe(run.culprit)
    level = request.sign * run.levels[np.clip(run.stages - 1, 0, None)]
    where = f"level {level:.6g}, where p = {scientific(float(run.log_reached))}"
    match Status(int(run.status)):
        case Status.NAN if request.paths:
            return (
                f"A path's score or guide was NaN, or its state was no longer finite, at or just "
                f"after the state {culprit}. Check the model there; if a diffusion blows up, "
                "lower `dt` or end its paths with `stop`."
            )
        case Status.NAN:
            return (
                f"`score` returned NaN for the input {culprit}. Make it return a number there: an "
                "infinity counts the input as inside or outside the event."
            )
        case Status.STEP_LIMIT:
            return (
                f"A path took more than `max_steps={getattr(space, 'course', method).max_steps}` "
                f"steps, and had come to the state {culprit}. Give the problem a `floor`, `stop` "
                "or `horizon` that ends it, or raise `max_steps`."
            )
        case Status.LEVEL_LIMIT:
            return (
                f"The run used all its `max_levels={run.levels.size - 1}` levels, and got as far "
                f"as {where}. The threshold may be unreachable; if it is not, raise `max_levels`."
            )
        case Status.CAPACITY if request.method == "Branching":
            return (
                f"The population outgrew `capacity={method._slots}` at {where}. Lower `splits` "
                "(see `js.placement.optimize`), or raise `capacity`."
            )
        case Status.CAPACITY:
            return (
                f"A round of walks outgrew its capacity for events after {where}: the walks "
                "barely climb. Give the `kernel` more `steps`, or raise `n`."
            )
        case Status.TRY_LIMIT:
            return (
                f"Too few draws got past {where} within `max_tries` tries for each particle. The "
                "threshold may be unreachable; if it is not, raise `max_tries`."
            )
    return (
        f"A path did not repeat itself when it was replayed, and ended at the state {culprit}. "
        "Make the process, score and guide pure functions of their arguments."
    )


def raise_fault(job: Job, run: Run, throw: bool) -> None:
    """Raise what stopped `run`. Without `throw`, only an interrupt is raised."""
    box = job.blackbox
    if box is not None and box.failure is not None:
        failure, box.failure = box.failure, None
        if throw or not isinstance(failure, Exception):
            raise failure
    if throw and run.status >= Status.NAN:
        raise SimulationError(_explain(job, run), Status(int(run.status)))
