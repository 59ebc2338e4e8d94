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


def with_trial(result: Result, trial: Result) -> Result:
    """`result`, with the cost of the `trial`; and with its tail curve, if it has none."""
    replicas = replicas_of(result)
    xp = uncertainty.namespace((result, trial))
    runs = replicas.runs
    tried = jax.tree.map(lambda x: x[0], replicas_of(trial).runs)
    is_first = xp.arange(replicas.count) == 0
    spent = runs.spent.plus(Counter(*(x * is_first for x in tried.spent)))
    runs = runs._replace(
        cost=xp.stack(spent, axis=-1), lane_steps=runs.lane_steps + tried.lane_steps * is_first
    )
    if runs.curve is None:
        pooled = replicas.pooled
        curve = _up_to_the_event(xp, tried, xp.maximum(pooled.log_p, -1e30), pooled.variance)
        # All the replicas have the one curve, which pooling must not make more certain.
        curve = curve._replace(variance=curve.variance * replicas.count)
        runs = runs._replace(curve=jax.tree.map(lambda x: xp.stack([x] * replicas.count), curve))
    return evolve(result, _runs=runs)
