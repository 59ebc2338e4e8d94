"""What a result says when it should not be trusted."""

import numpy as np

from ..core.status import Status
from ..engine import precision
from ..learning.training import Learned
from . import uncertainty
from .replicas import Replicas

_ADVICE = {
    Status.EXTINCT: "No particle reached the event, so p = 0 and only the interval's upper end "
    "informs. The event may be impossible; if not, raise `n`, or give the score more steps.",
    Status.BUDGET_SPENT: "The budget was spent before `rel_error` was reached. Raise `max_cost` "
    "or `max_replicas`.",
    Status.NOT_DIFFERENTIABLE: "The derivative is NaN: the score has atoms at the threshold, or a "
    "parameter acts only through jumps or through a part of the state that has no noise.",
}
HIDDEN_MEMORY = (
    "`step` gave two different states for the same generator and state. If it has hidden memory, "
    "such as velocities or a clock, then paths inherit each other's and the answer is wrong: put "
    "all that it remembers in the state. If only its noise is its own, say so with "
    "`js.blackbox(step, own_noise=True)`."
)
_LOST_CHANNEL = (
    "The last search of the training still found ways to the event that the guide did not know, of "
    "roughly {missed:.2g} times p, so there may be more. Estimate each way to fail apart, or "
    "compare with `js.AMS`."
)

_DOUBTS = uncertainty.Doubts(
    few_families="The hits descend from about {families:.1f} independent ancestors: too few for "
    "an interval. Raise `n` or `replicas`.",
    misled="The score or guide is a poor sign of which paths will succeed, so p may be far too "
    "low. Use `js.WeightedEnsemble`, which learns a guide; or pass a `guide`, or raise `n`.",
    stuck="The Markov chains stopped moving at some level; see `acceptance`. Try another `kernel`.",
    heavy_tails="A few heavy weights carry the estimate, or it disagrees with its pilot, so p and "
    "its error may both be far too low. {other}",
    rounding="Rounding in {dtype} decides the event: inputs, states or scores overflow, underflow "
    "or move in steps too coarse for it, so p may be far off. {remedy}",
    coarse_draw="`step`, `start` or `jumps` needs a uniform draw finer than {dtype} has, "
    'so some event comes at the wrong rate. Use `jax.random.bernoulli(key, p, mode="high")`, or '
    "turn on `jax_enable_x64`.",
    lost_number="{dtype} cannot hold the number {lost}, so p may be far off. {remedy}",
    missed_mode="The run missed a way to fail: scouts found other failures, of roughly "
    "{missed:.2g} times p, of which the score gives no hint until they are near. If it takes a "
    "minimum or a maximum of margins in different units, return them all and pass "
    "`system`. Otherwise estimate each failure mode apart.",
    hidden_margin="The score takes the worst of margins in very different units. The run has "
    "followed one of them, and another comes near enough to matter, so p may be far too low. "
    "Divide each margin by its own standard deviation, or estimate each failure mode apart.",
    hidden_memory=HIDDEN_MEMORY,
    poor_surrogate="The surrogate has not settled: the score strays from it by more than it "
    "allows, or too much of p is still in doubt. The score may jump, be noisy or have too many "
    "inputs. Raise `n`; pass the margins of several failure modes as a `system`; or use "
    "`js.ImportanceSampling`.",
    flat_component="A component had one value at nearly every call, so nothing was learned of "
    "where it fails, and p may be far too low. Return a margin that varies, with no `maximum` or "
    "clipping; leave out one that cannot fail; or use `js.ImportanceSampling`.",
    missed_start="The run missed a rare part of the law of `start`: scouts found that it adds "
    "roughly {missed_start:.2g} times p. Use `js.WeightedEnsemble` with no `guide`, which learns "
    "to draw such starts; or estimate from each kind of start apart, and weigh by their chances.",
    pulse="`rates` is not smooth over `dt`: a rate peaks at {pulse[1]:.6g} near time "
    "{pulse[0]:.6g}, so briefly that paths may step over it, and p may be far too low. Lower `dt` "
    "to a fraction of the pulse's length.",
)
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
    if isinstance(fit, Learned) and np.all(fit.frame.level < replicas.runs.goal):
        return _GAVE_UP.format(level=request.sign * fit.frame.level.max())
    return _ADVICE[status] + _TRY_THE_ENSEMBLE * (not request.weighted)


def doubts_text(replicas: Replicas) -> str:
    doubts = replicas.doubts
    if not any(doubts):
        return ""
    runs = replicas.runs
    dtype = runs.log_p.dtype
    if uncertainty.status(np, replicas.runs) == Status.EXTINCT:
        doubts = doubts._replace(few_families=False, misled=False, heavy_tails=False, stuck=False)
    texts = _DOUBTS._replace(missed_mode=_LOST_CHANNEL) if replicas.request.paths else _DOUBTS
    found = (text for text, holds in zip(texts, doubts, strict=True) if holds)
    return " ".join(found).format(
        families=replicas.pooled.families,
        other="Raise `n`, pass a better `guide` (see `js.placement.learn_guide`), or use `js.AMS`."
        if replicas.request.paths
        else "Raise `n` and `pilot`, or use `js.SubsetSimulation`.",
        missed=uncertainty.missed_share(np, replicas.runs, replicas.pooled, replicas.request),
        missed_start=runs.missed_start is not None and np.mean(runs.missed_start),
        pulse=(0, 0) if runs.pulse is None else runs.pulse[runs.pulse[:, 1].argmax()],
        dtype=dtype,
        lost=replicas.request.lost,
        remedy=precision.remedy(dtype),
    )
