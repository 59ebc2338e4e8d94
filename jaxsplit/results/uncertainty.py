"""Pooling replicas, confidence intervals and the reliability test.

Every function takes `xp`: NumPy outside a trace, for float64, and `jax.numpy` inside one.
Replicas lie along the last axis.
"""

from types import ModuleType
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import checks, special
from ..core.status import Status
from ..core.types import Flags, Floats, Real, T, Tree
from ..engine.scattering import sum_by
from ..loop.outcome import Request, Run
from ..particles.scouts import NEGLIGIBLE_SHARE

ENOUGH_REPLICAS = 10
"""From this many on, the interval comes from their spread."""
_PLAIN_DISAGREEMENT = 5
"""Fewer replicas overrule their own error bars if their spread has so many times that variance."""

# These limits decide `reliable`. What they flag and what they let through is measured in
# `benchmarks/calibration.py`.
FEWEST_FAMILIES = 4.0
"""With fewer, Student's interval is too wide to say anything, and covers too seldom."""
LEAST_ACCEPTANCE = 0.02
"""Below this, a chain of ten moves most often ends where it began."""
_SOME_INFLATION = 2
_FAMILIES_PER_INFLATION = 2.4
"""Past twice the ideal variance, a run on paths needs so many families for each multiple of it."""
_GROSS_INFLATION = 8
_FAMILIES_IF_GROSS = 100
"""Past eight times the ideal, the score misleads, and only very many families can be trusted."""
_HEAVY_REPLICAS = 0.25
"""A pooled result is doubted if replicas with heavy tails carry more than this share of it."""
_ROUNDING_LIMITS = (1e-3, 0.2)
"""The share of p that rounding may decide is the relative error, held between these two. Rounding
moves p by half its share at most, so that allows half a standard error."""


def namespace(tree: Tree) -> ModuleType:
    return jnp if checks.is_traced(tree) else np


def widen(xp: ModuleType, x: Real) -> Floats:
    """A float array, in float64 on the host."""
    return xp.asarray(x, float)


class Pooled(NamedTuple):
    log_p: Floats
    variance: Real
    dof: Floats
    families: Floats
    shares: Floats


def pool(xp: ModuleType, log_p: Real, variance: Real, families: Real) -> Pooled:
    """The mean of independent replicas, in which an extinct one counts as a zero."""
    log_p, variance, families = (widen(xp, x) for x in (log_p, variance, families))
    replicas = log_p.shape[-1]
    top = xp.max(log_p, axis=-1, keepdims=True)
    weights = xp.exp(xp.where(top == -xp.inf, 0, log_p - xp.where(xp.isfinite(top), top, 0)))
    shares = weights / weights.sum(-1, keepdims=True)
    families = 1 / (shares**2 / families).sum(-1)
    variance = (shares**2 * variance).sum(-1)
    dof = families
    if replicas > 1:
        spread = ((shares - 1 / replicas) ** 2).sum(-1) * replicas / (replicas - 1)
        # A few replicas overrule their own error bars only when they plainly disagree.
        use = (
            (replicas >= ENOUGH_REPLICAS)
            | (spread > _PLAIN_DISAGREEMENT * variance)
            | xp.any(weights == 0, -1)
        )
        use &= spread > 0
        variance = xp.where(use, spread, variance)
        dof = xp.where(use, xp.minimum(families, replicas - 1), dof)
    return Pooled(top[..., 0] + xp.log(weights.mean(-1)), variance, dof, families, shares)


def with_noisy_variance(xp: ModuleType, pooled: Pooled, runs: Run) -> Pooled:
    """`pooled`, with no more degrees of freedom than the estimate of its variance is worth.

    That is half of Satterthwaite's count, since a run that lacks the heaviest weights underrates
    their fourth moment as well as their mean.
    """
    parts = pooled.shares**2 * widen(xp, runs.variance)
    total = xp.maximum(parts.sum(-1, keepdims=True), np.finfo(np.float32).tiny)
    noise = ((parts / total) ** 2 * widen(xp, runs.variance_noise)).sum(-1)
    worth = xp.maximum(1 / xp.maximum(noise, np.finfo(np.float32).tiny), FEWEST_FAMILIES)
    return pooled._replace(dof=xp.minimum(pooled.dof, worth))


def deviations(xp: ModuleType, confidence: float, dof: Real | None = None) -> Floats:
    """The two-sided normal quantile, or Student's with `dof` degrees of freedom."""
    tail = (1 - checks.scalar("confidence", confidence, checks.fractions)) / 2
    if xp is np:
        import scipy.special  # Here, since it takes a tenth of a second.

        return -(scipy.special.ndtri(tail) if dof is None else scipy.special.stdtrit(dof, tail))
    z = -jax.scipy.special.ndtri(jnp.asarray(tail))
    return z if dof is None else special.student_quantile(z, jnp.clip(dof, 1, 1000))


def log_interval(
    xp: ModuleType, log_p: Real, variance: Real, dof: Real, confidence: float
) -> tuple[Floats, Floats]:
    """A Student interval on the log scale.

    The estimate is unbiased, so its logarithm is low by half its variance.
    """
    radius = deviations(xp, confidence, dof) * xp.sqrt(variance)
    centre = log_p + xp.minimum(variance, radius) / 2
    return centre - radius, xp.minimum(centre + radius, 0)


def wilson(xp: ModuleType, p: Real, trials: Real, confidence: float) -> tuple[Floats, Floats]:
    """Wilson's interval for a binomial share, with the continuity correction."""
    z = deviations(xp, confidence)

    def end(side: int) -> Floats:
        q = xp.clip(p + side / (2 * trials), 0, 1)
        radius = z * xp.sqrt(q * (1 - q) / trials + (z / (2 * trials)) ** 2)
        bound = (q + z**2 / (2 * trials) + side * radius) / (1 + z**2 / trials)
        return xp.where(q == (1 + side) / 2, q, bound)

    return end(-1), end(1)


def extinct_bound(xp: ModuleType, runs: Run, confidence: float) -> Floats:
    """The log of an upper bound on p, when no replica passed its last level.

    Each family there counts as one failed trial, and the level's own probability is taken at
    the top of its interval.
    """
    reached, variance, families = (
        widen(xp, x) for x in (runs.log_reached, runs.variance, runs.families)
    )
    reached = log_interval(xp, reached, variance, families, confidence)[1]
    least = reached.min(-1, keepdims=True)
    trials = (families * xp.exp(least - reached)).sum(-1)
    return least[..., 0] + xp.log(xp.minimum(-xp.log((1 - confidence) / 2) / trials, 1))


def status(xp: ModuleType, runs: Run) -> Floats:
    """The worst fault of any replica; or extinction, if they all died out."""
    each = xp.asarray(runs.status)
    worst = xp.where(each == Status.EXTINCT, 0, each).max(-1)
    return xp.where(xp.all(each == Status.EXTINCT, -1), int(Status.EXTINCT), worst)


class Doubts(NamedTuple, Generic[T]):
    """The reasons not to trust an interval: for each, whether it holds, or what to say of it."""

    few_families: T
    misled: T
    stuck: T
    heavy_tails: T
    rounding: T
    coarse_draw: T
    lost_number: T
    missed_mode: T
    hidden_margin: T
    hidden_memory: T
    poor_surrogate: T
    flat_component: T
    missed_start: T
    pulse: T


def _families_needed(xp: ModuleType, runs: Run, shares: Floats) -> Floats:
    """A poor guide shows as a variance far above the ideal. Its true size then lies in families too
    rare for most runs to hold, so the larger the excess, the more families it takes to trust."""
    ideal = (shares**2 * widen(xp, runs.ideal)).sum(-1)
    variance = (shares**2 * widen(xp, runs.variance)).sum(-1)
    inflation = variance / xp.maximum(ideal, 1e-30)
    needed = xp.where(inflation > _SOME_INFLATION, _FAMILIES_PER_INFLATION * inflation, 0)
    return xp.where(inflation > _GROSS_INFLATION, _FAMILIES_IF_GROSS, needed)


def missed_share(xp: ModuleType, runs: Run, pooled: Pooled, request: Request) -> Floats:
    """The probability of the failures that only scouts found, as a multiple of p."""
    if request.weighted:  # Replicas that share a fit miss the same, and only the first has scouts.
        return xp.broadcast_to(runs.missed, pooled.shares.shape).max(-1)
    return (pooled.shares * runs.missed).sum(-1)


def doubts(xp: ModuleType, runs: Run, pooled: Pooled, request: Request) -> Doubts[Flags]:
    """Which of the reasons not to trust an interval hold for these replicas."""
    shares = pooled.shares
    rel_error = xp.sqrt(pooled.variance)

    def on_average(figure: Real | None) -> Floats:
        return (shares * (0 if figure is None else figure)).sum(-1)

    def in_any_replica(finding: Real | None) -> Floats:
        return xp.any(xp.broadcast_to(False if finding is None else finding, shares.shape), -1)

    matters = xp.maximum(rel_error, NEGLIGIBLE_SHARE)
    return Doubts(
        few_families=pooled.families < FEWEST_FAMILIES,
        misled=(pooled.families < _families_needed(xp, runs, shares)) & request.paths,
        stuck=xp.any(xp.asarray(runs.acceptance) < LEAST_ACCEPTANCE, (-1, -2)),
        heavy_tails=on_average(runs.heavy_tails) > _HEAVY_REPLICAS,
        rounding=on_average(runs.rounding) > xp.clip(rel_error, *_ROUNDING_LIMITS),
        coarse_draw=in_any_replica(runs.coarse_draw),
        lost_number=in_any_replica(request.lost is not None),
        missed_mode=missed_share(xp, runs, pooled, request) > matters,
        hidden_margin=in_any_replica(runs.hidden_margin),
        poor_surrogate=in_any_replica(runs.poor_surrogate),
        flat_component=in_any_replica(runs.flat_component),
        missed_start=on_average(runs.missed_start) > matters,
        pulse=in_any_replica(None if runs.pulse is None else runs.pulse[..., 1] > 0),
        hidden_memory=in_any_replica(runs.hidden_memory),
    )


def grouped_mean(
    xp: ModuleType, values: Floats, weights: Floats, groups: Floats, count: int
) -> tuple[Floats, Floats]:
    """A weighted mean over the first axis, and its variance if `groups` are independent."""
    weights = weights.reshape(-1, *[1] * (values.ndim - 1))
    values = xp.where(weights > 0, values, 0)
    mean = (weights * values).sum(0)
    residuals = weights * (values - mean)
    if xp is np:
        sums: Any = np.zeros((count, *values.shape[1:]))
        np.add.at(sums, groups, residuals)
    else:
        sums = sum_by(groups, residuals, count)
    return mean, (sums**2).sum(0)
