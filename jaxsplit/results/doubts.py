"""What a result says of itself: its status, and the reasons not to trust its interval.

What the limits here flag, and what they let through, is measured in `benchmarks/calibration.py`.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backend import precision
from ..base.status import Status
from ..base.types import Flags, Floats, Real
from ..ensemble.committor.guide import Learned
from ..splitting.audits.scouts import NEGLIGIBLE_SHARE
from . import uncertainty
from .uncertainty import Replicas

_LEAST_ACCEPTANCE = 0.02
"""Below this, a chain of ten moves most often ends where it began."""
_SOME_INFLATION = 2
_FAMILIES_PER_INFLATION = 2.4
"""Past twice the ideal variance, a run on paths needs this many families for each multiple of
it."""
_GROSS_INFLATION = 8
_FAMILIES_IF_GROSS = 100
"""Past eight times the ideal, the score misleads, and only very many families can be trusted."""
_HEAVY_REPLICAS = 0.25
"""A pooled result is doubted if replicas with heavy tails carry more than this share of it."""
_ROUNDING_LIMITS = (1e-3, 0.2)
"""The share of p that rounding may decide is the relative error, held between these two. Rounding
moves p by half its share at most, so that allows half a standard error."""
HIDDEN_MEMORY = (
    "`step` gave two different states for the same generator and state. If it has hidden memory, "
    "such as velocities or a clock, then paths inherit each other's and the answer is wrong: put "
    "all that it remembers in the state. If only its noise is its own, say so with "
    "`js.blackbox(step, own_noise=True)`."
)
UNFITTED_GUIDE = (
    "The guide could not be fitted: its gradient was zero or not finite. Either no noise reaches "
    "what the guide sees, or a derivative of the guide or of the process is NaN at some states. "
    "Check those, or pass a `guide` of your own."
)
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


class Doubt(NamedTuple):
    holds: Callable[[Replicas], Flags]
    text: str
    needs_hits: bool = False
    """Whether it goes without saying when no particle reached the event."""
    of_the_model: bool = False
    """Whether it holds for whatever is made of the run, and not only for its estimate."""


def _mean(replicas: Replicas, finding: str) -> Floats:
    return (replicas.pooled.shares * replicas.runs.finding(finding)).sum(-1)


def _most(replicas: Replicas, finding: str) -> Floats:
    runs = replicas.runs
    return replicas.xp.broadcast_to(runs.finding(finding), runs.log_p.shape).max(-1)


def _found(finding: str) -> Callable[[Replicas], Flags]:
    return lambda replicas: _most(replicas, finding) > 0


def _matters(replicas: Replicas, share: Real) -> Flags:
    return share > replicas.xp.maximum(replicas.pooled.variance**0.5, NEGLIGIBLE_SHARE)


def _missed(replicas: Replicas) -> Floats:
    """The probability of the failures that only scouts found, as a multiple of p. Replicas that
    share a fit miss the same, and only the first has scouts."""
    return (_most if replicas.request.weighted else _mean)(replicas, "missed")


def _is_misled(replicas: Replicas) -> Flags:
    """A poor guide shows as a variance far above the ideal. Its true size then lies in families too
    rare for most runs to hold, so the larger the excess, the more families it takes to trust."""
    xp = replicas.xp
    figures = (replicas.runs.ideal, replicas.runs.variance)
    ideal, variance = ((replicas.pooled.shares**2 * xp.asarray(x, float)).sum(-1) for x in figures)
    inflation = variance / xp.maximum(ideal, 1e-30)
    needed = xp.where(inflation > _SOME_INFLATION, _FAMILIES_PER_INFLATION * inflation, 0)
    needed = xp.where(inflation > _GROSS_INFLATION, _FAMILIES_IF_GROSS, needed)
    return (replicas.pooled.families < needed) & replicas.request.paths


_DOUBTS = (
    Doubt(lambda r: r.request.doubt is not None, "{doubt}", of_the_model=True),
    Doubt(
        lambda r: r.pooled.families < uncertainty.FEWEST_FAMILIES,
        "The hits descend from about {families:.1f} independent ancestors: too few for an "
        "interval. Raise `n` or `replicas`.",
        needs_hits=True,
    ),
    Doubt(
        _is_misled,
        "The score or guide is a poor sign of which paths will succeed, so p may be far too low. "
        "Use `js.WeightedEnsemble`, which learns a guide; or pass a `guide`, or raise `n`.",
        needs_hits=True,
    ),
    Doubt(
        lambda r: r.xp.any(r.runs.climbed.acceptance < _LEAST_ACCEPTANCE, (-1, -2)),
        "The Markov chains stopped moving at some level; see `acceptance`. Try another `kernel`.",
        needs_hits=True,
    ),
    Doubt(
        lambda r: _mean(r, "heavy_tails") > _HEAVY_REPLICAS,
        "A few heavy weights carry the estimate, or it disagrees with its pilot, so p and its "
        "error may both be far too low. {other}",
        needs_hits=True,
    ),
    Doubt(
        lambda r: _mean(r, "rounding") > r.xp.clip(r.pooled.variance**0.5, *_ROUNDING_LIMITS),
        "Rounding in {dtype} decides the event: inputs, states or scores overflow, underflow or "
        "move in steps too coarse for it, so p may be far off. {remedy}",
        of_the_model=True,
    ),
    Doubt(
        _found("coarse_draw"),
        "`step`, `start` or `jumps` needs a uniform draw finer than {dtype} has, so some event "
        'comes at the wrong rate. Use `jax.random.bernoulli(key, p, mode="high")`, or turn on '
        "`jax_enable_x64`.",
        of_the_model=True,
    ),
    Doubt(
        lambda r: r.request.lost is not None,
        "{dtype} cannot hold the number {lost}, so p may be far off. {remedy}",
        of_the_model=True,
    ),
    Doubt(
        lambda r: _matters(r, _missed(r)) & (not r.request.paths),
        "The run missed a way to fail: scouts found other failures, of roughly {missed:.2g} times "
        "p, of which the score gives no hint until they are near. If it takes a minimum or a "
        "maximum of margins in different units, return them all and pass `system`. Otherwise "
        "estimate each failure mode apart.",
    ),
    Doubt(
        lambda r: _matters(r, _missed(r)) & r.request.paths,
        "The last search of the training still found ways to the event that the guide did not "
        "know, of roughly {missed:.2g} times p, so there may be more. Estimate each way to fail "
        "apart, or compare with `js.AMS`.",
    ),
    Doubt(
        _found("gloomy_guide"),
        "Training kept coming upon likelier ways to the event, which its guide had missed. It may "
        "still lack one, so p may be far too low. Estimate each way to fail apart, or pass a "
        "`guide`.",
    ),
    Doubt(_found("unfitted_guide"), UNFITTED_GUIDE),
    Doubt(
        _found("uneven_guide"),
        "The guide that was learned for this wide state left its rollout with uneven weights, so "
        "rare heavy paths may be missing, and the error bar may be too small. {other}",
    ),
    Doubt(
        _found("hidden_margin"),
        "The score takes the worst of margins in very different units. The run has followed one of "
        "them, and another comes near enough to matter, so p may be far too low. Divide each "
        "margin by its own standard deviation, or estimate each failure mode apart.",
    ),
    Doubt(_found("hidden_memory"), HIDDEN_MEMORY, of_the_model=True),
    Doubt(
        _found("poor_surrogate"),
        "The surrogate has not settled: the score strays from it by more than it allows, or too "
        "much of p is still in doubt. The score may jump, be noisy or have too many inputs. Raise "
        "`n`; pass the margins of several failure modes as a `system`; or use "
        "`js.ImportanceSampling`.",
    ),
    Doubt(
        _found("flat_component"),
        "A component had one value at nearly every call, so nothing was learned of where it fails, "
        "and p may be far too low. Return a margin that varies, with no `maximum` or clipping; "
        "leave out one that cannot fail; or use `js.ImportanceSampling`.",
    ),
    Doubt(
        lambda r: _matters(r, _mean(r, "missed_start")),
        "The run missed a rare part of the law of `start`: scouts found that it adds roughly "
        "{missed_start:.2g} times p. Use `js.WeightedEnsemble` with no `guide`, which learns to "
        "draw such starts; or estimate from each kind of start apart, and weigh by their chances.",
    ),
    Doubt(
        lambda r: _matters(r, _mean(r, "missed_jump")),
        "The run missed a jump that is too rare for its paths to take: scouts found that it adds "
        "roughly {missed_jump:.2g} times p. Use `js.WeightedEnsemble` with its steering, which "
        "forces such jumps; for a quantile, `js.sweep` over some thresholds.",
        of_the_model=True,
    ),
    Doubt(
        _found("pulse"),
        "`rates` is not smooth over `dt`: a rate peaks at {pulse:.6g} near time {pulse_time:.6g}, "
        "so briefly that paths may step over it, and p may be far too low. Mark the ends of the "
        "pulse in `schedule`, or lower `dt` to a fraction of its length.",
    ),
)


def is_doubted(replicas: Replicas) -> Flags:
    return functools.reduce(replicas.xp.logical_or, (doubt.holds(replicas) for doubt in _DOUBTS))


def doubts_the_model(replicas: Replicas) -> bool:
    return any(doubt.of_the_model and doubt.holds(replicas) for doubt in _DOUBTS)


def doubts_text(replicas: Replicas) -> str:
    """A text may name any finding, and gets the largest value that a replica has of it."""
    has_hits = uncertainty.status(np, replicas.runs) != Status.EXTINCT
    held = (x for x in _DOUBTS if x.holds(replicas) and (has_hits or not x.needs_hits))
    dtype = replicas.runs.log_p.dtype
    figures = {name: _most(replicas, name) for name in replicas.runs.findings}
    return " ".join(doubt.text for doubt in held).format(
        **figures | {"missed": _missed(replicas)},
        families=replicas.pooled.families,
        other="Raise `n`, pass a better `guide` (see `js.placement.learn_guide`), or use `js.AMS`."
        if replicas.request.paths
        else "Raise `n` and `pilot`, or use `js.SubsetSimulation`.",
        dtype=dtype,
        doubt=replicas.request.doubt,
        lost=replicas.request.lost,
        remedy=precision.remedy(dtype),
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
