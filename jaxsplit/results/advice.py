"""What a result says of a status that is no fault."""

import numpy as np

from ..base.status import Status
from ..ensemble.committor.learned import Learned
from .replicas import Replicas

_ADVICE = {
    Status.EXTINCT: "No particle reached the event, so p = 0 and only the interval's upper end "
    "informs. The event may be impossible; if not, raise `n`, or give the score more steps.",
    Status.BUDGET_SPENT: "The budget was spent before `rel_error` was reached. Raise `max_cost` "
    "or `max_replicas`.",
    Status.NOT_DIFFERENTIABLE: "The derivative is NaN: the score has atoms at the threshold, a "
    "parameter moves steps of the score (a count, an indicator, a rounding), a rate would rise "
    "from zero, or a parameter acts only through jumps or through a part of the state that has no "
    "noise. Take finite differences with `js.sweep`, or smooth the steps.",
}
_BUDGET_OF_CALLS = "The `n` calls were spent before `rel_error` was reached. Raise `n`."
_GAVE_UP = (
    "The training of the guide gave up at the level {level:.6g}, short of the threshold, and no "
    "path then reached the event. So p = 0 says nothing of it. The score may be flat there: give "
    "it more steps, pass a `guide`, or try `js.AMS`."
)
_TRY_THE_ENSEMBLE = (
    " If a rare draw of `start` or a rare jump drives it, use `js.WeightedEnsemble`, which learns "
    "to make those."
)


def advice(replicas: Replicas, status: Status) -> str:
    """What to make of a status that is no fault."""
    request = replicas.request
    fit = replicas.runs.fit
    if status == Status.BUDGET_SPENT and request.method == "AdaptiveKriging":
        return _BUDGET_OF_CALLS
    if status != Status.EXTINCT or not request.paths:
        return _ADVICE.get(status, "")
    if request.if_extinct is not None:
        return f"No path reached the event, so p = 0. {request.if_extinct}"
    if isinstance(fit, Learned) and np.all(fit.frame.level < replicas.runs.goal):
        return _GAVE_UP.format(level=request.sign * fit.frame.level.max())
    return _ADVICE[status] + _TRY_THE_ENSEMBLE * (not request.weighted)
