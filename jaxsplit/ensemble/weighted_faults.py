"""The faults of paths that stop at their last sound state, and so need no replay."""

import jax.numpy as jnp
from jax import Array

from ..base.arrays import take
from ..base.status import Status
from ..processes.passage import Passage, PathPoint
from ..splitting.space import Report


def worst_fault(
    passage: Passage, now: PathPoint, counted: Array, undefined_guide: Array | bool = False
) -> Report:
    """A report of a `counted` path that has met a NaN; or else of one that is out of steps."""
    unfinished = ~now.ended & (now.level < passage.goal)
    undefined = jnp.isnan(now.level) | (unfinished & undefined_guide)
    too_long = unfinished & (now.step >= passage.max_steps)
    by_severity = jnp.array([Status.RUNNING, Status.STEP_LIMIT, Status.NAN], jnp.int32)
    severity = jnp.where(undefined, 2, too_long) * counted
    worst = jnp.argmax(severity)
    # An age of -1 says that the state is the last sound one, and that there is nothing to replay.
    site = jnp.array([now.step[worst], -1, 0, 0]).astype(jnp.uint32)
    return Report.empty(take(now.state, worst))._replace(
        status=by_severity[severity[worst]], site=site
    )
