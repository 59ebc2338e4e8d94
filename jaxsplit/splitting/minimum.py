"""Ending a run once its probability is known to lie below `p_min`.

The goal is lowered to a level that is rare enough. That event holds the one that was asked for, so
its probability is a bound, and the run's usual error bar and checks apply to it. `results.minimum`
then says whether the bound has come out low enough.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.records import evolve
from ..base.status import Status
from .outcome import Run
from .space import Space
from .state import State, stop

SURE = 0.999
"""A probability is known to lie below the end of its interval at this confidence."""
_INVERSE_DOF = np.linspace(0.001, 1, 100)
_LOG_ROOM = math.log(2)
"""Splitting goes this much further, so that a mode which scouts find to be minor cannot matter."""
_LOG_PILOT_ROOM = math.log(100)
"""A pilot or a training goes this much further: it is small, and has no error bar."""


def with_goal(space: Space, lowered: Array) -> Space:
    """The space with its goal no higher than `lowered`."""
    return space.with_problem(evolve(space.problem, lowered=lowered))


def _deviations(dof: Array) -> Array:
    """Student's quantile at `SURE`, from a table. It is convex in 1 / dof, so this errs upwards."""
    import scipy.special  # Here, since it takes a tenth of a second.

    return jnp.interp(
        1 / dof, _INVERSE_DOF, scipy.special.stdtrit(1 / _INVERSE_DOF, (1 + SURE) / 2)
    )


def watched(space: Space, state: State, log_p_min: Array) -> State:
    """The state of a splitting run, which ends at its last level if that is rare enough."""
    history = state.history
    error = jnp.sqrt(history.variance)
    radius = _deviations(history.families) * error
    log_bound = history.log_weight.value + history.variance / 2 + radius
    ends = history.running & (history.stages > 0) & (log_bound + _LOG_ROOM < log_p_min)
    # The scouts of a run that has died out look at the last level that it passed.
    has_died = (history.status == Status.EXTINCT) & (history.stages > 1)
    level = history.levels[jnp.maximum(history.stages - 1 - has_died, 0)]
    lowered = jnp.where(ends | has_died, level, state.lowered)
    return state._replace(history=stop(history, ends, Status.OK), lowered=lowered)


def lowered_by_pilot(
    space: Space, state: State, level: Array, log_p: Array, log_p_min: Array
) -> tuple[State, Array]:
    """The state, with a pilot's `level` as its goal if that is the first to be rare enough; and
    whether it is."""
    is_first = state.history.running & (state.lowered == jnp.inf)
    lowers = is_first & (level < space.goal) & (log_p + _LOG_PILOT_ROOM < log_p_min)
    return state._replace(lowered=jnp.where(lowers, level, state.lowered)), lowers


def audited_bound(run: Run, state: State, audit: Callable[[Run], Run]) -> Run:
    """`audit(run)`, also for a run that has died out, which may yet give a bound."""
    is_lowered = state.lowered < jnp.inf
    if run.climb is None:
        return audit(run).with_findings(lowered=is_lowered)
    has_died = is_lowered & (run.status == Status.EXTINCT)
    at_last_level = run._replace(
        log_p=jnp.where(has_died, run.climb.log_reached, run.log_p),
        status=jnp.where(has_died, jnp.int32(Status.OK), run.status),
    )
    audited = audit(at_last_level)._replace(log_p=run.log_p, status=run.status)
    return audited.with_findings(lowered=is_lowered & ~has_died)
