"""What a result keeps of the trial by which its method was chosen."""

from types import ModuleType

import jax

from ..base.arrays import Counter
from ..base.records import evolve
from ..base.types import Floats, Real
from ..splitting.outcome import Curve, Run, curve_of
from . import uncertainty
from .result import Result, replicas_of


def _up_to_the_event(xp: ModuleType, trial: Run, log_p: Floats, variance: Real) -> Curve:
    """The curve of one replica, as far as it came, and then a row that leads to this estimate.

    Whatever the trial missed of the event, it missed at every lower level too. Between its last
    level and the event, all that is known is that the curve lies between their probabilities.
    """
    curve = curve_of(trial)
    goal = trial.goal
    is_known = (curve.level < goal) & (curve.log_at > -xp.inf)
    own = xp.where(trial.hits > 0, trial.log_p, -xp.inf)
    missed = -xp.expm1(xp.minimum(own - log_p, 0))

    def raised(log_tail: Floats) -> Floats:
        top = xp.maximum(log_tail, log_p)
        tail, p = xp.exp(log_tail - top), xp.exp(log_p - top)
        return top + xp.log(xp.maximum(tail + missed * p, p))

    log_at, log_above = raised(curve.log_at), raised(curve.log_above)
    gap = xp.min(xp.where(is_known, log_above, 0)) - log_p
    just_short = xp.nextafter(goal, xp.asarray(-xp.inf, goal.dtype))
    is_last = xp.arange(curve.level.shape[-1]) > 0
    last = Curve(
        level=xp.where(is_last, goal, just_short),
        log_at=log_p,
        log_above=log_p,
        variance=variance + xp.where(is_last, 0, gap**2 / 4),
    )
    known = Curve(xp.where(is_known, curve.level, xp.inf), log_at, log_above, curve.variance)
    whole = jax.tree.map(lambda x, y: xp.append(x, y + xp.zeros(is_last.size)), known, last)
    order = xp.argsort(whole.level, stable=True)
    return Curve(*(x[order].astype(goal.dtype).reshape(-1, is_last.size) for x in whole))


def with_extra_cost(result: Result, calls: int | Counter) -> Result:
    """`result`, whose first replica has made these calls or steps too."""
    xp = uncertainty.namespace((result, calls))
    runs = replicas_of(result).runs
    extra = calls if isinstance(calls, Counter) else Counter.of_int(calls)
    is_first = xp.arange(result.replicas) == 0
    spent = runs.spent.plus(Counter(*(x * is_first for x in extra)))
    lane_steps = runs.lane_steps + (extra.to_float() * is_first).astype(runs.lane_steps.dtype)
    return evolve(result, _runs=runs._replace(cost=xp.stack(spent, axis=-1), lane_steps=lane_steps))


def with_trials(result: Result, trials: list[Result]) -> Result:
    """`result`, with the cost of the `trials`; and with the first one's tail curve, unless it has
    climbed the score itself."""
    tried = [jax.tree.map(lambda x: x[0], replicas_of(trial).runs) for trial in trials]
    for run in tried:
        result = with_extra_cost(result, run.spent)
    replicas = replicas_of(result)
    if not trials or replicas.request.method == replicas_of(trials[0]).request.method:
        return result
    xp = uncertainty.namespace((result, trials))
    pooled = replicas.pooled
    curve = _up_to_the_event(xp, tried[0], xp.maximum(pooled.log_p, -1e30), pooled.variance)
    # All the replicas have the one curve, which pooling must not make more certain.
    curve = curve._replace(variance=curve.variance * replicas.count)
    curve = jax.tree.map(lambda x: xp.stack([x] * replicas.count), curve)
    return evolve(result, _runs=replicas.runs._replace(curve=curve))
