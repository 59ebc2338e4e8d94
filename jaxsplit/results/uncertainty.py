"""Pooling replicas, confidence intervals and the reliability test.

Every function takes `xp`: NumPy outside a trace, for float64, and `jax.numpy` inside one.
Replicas lie along the last axis.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import checks, special
from ..core.status import Status
from ..core.types import Floats, Real, Tree
from ..engine.scattering import sum_by
from ..loop.outcome import Request, Run
from ..particles.scouts import NEGLIGIBLE_SHARE

ENOUGH_REPLICAS = 10
"""From this many on, the interval comes from their spread."""
FEWEST_FAMILIES = 4.0
LEAST_ACCEPTANCE = 0.02


def namespace(tree: Tree) -> Any:
    return jnp if checks.is_traced(tree) else np


def widen(xp: ModuleType, x: Real) -> Any:
    """A float array, in float64 on the host."""
    return xp.asarray(x, float)


class Pooled(NamedTuple):
    log_p: Any
    variance: Real
    dof: Floats
    families: Any
    shares: Floats


def pool(xp: ModuleType, log_p: Real, variance: Real, families: Real) -> Pooled:
    """The mean of independent replicas, in which an extinct one counts as a zero."""
    log_p, variance, families = (widen(xp, x) for x in (log_p, variance, families))
    replicas = log_p.shape[-1]
    top = xp.max(log_p, axis=-1, keepdims=True)
    weights = xp.exp(xp.where(top == -xp.inf, 0, log_p - xp.where(xp.isfinite(top), top, 0)))
    shares = weights / weights.sum(-1, keepdims=True)
    families = 1 / (shares**2 / families).sum(-1)
    variance, dof = (shares**2 * variance).sum(-1), families
    if replicas > 1:
        spread = ((shares - 1 / replicas) ** 2).sum(-1) * replicas / (replicas - 1)
        # A few replicas overrule their own error bars only when they plainly disagree.
        use = (replicas >= ENOUGH_REPLICAS) | (spread > 5 * variance) | xp.any(weights == 0, -1)
        use &= spread > 0
        variance = xp.where(use, spread, variance)
        dof = xp.where(use, xp.minimum(families, replicas - 1), dof)
    return Pooled(top[..., 0] + xp.log(weights.mean(-1)), variance, dof, families, shares)


def deviations(xp: ModuleType, confidence: float, dof: Real | None = None) -> Any:
    """The two-sided normal quantile, or Student's with `dof` degrees of freedom."""
    tail = (1 - checks.scalar("confidence", confidence, checks.fractions)) / 2
    if xp is np:
        import scipy.special  # Here, since it takes a tenth of a second.

        return -(scipy.special.ndtri(tail) if dof is None else scipy.special.stdtrit(dof, tail))
    z = -jax.scipy.special.ndtri(jnp.asarray(tail))
    return z if dof is None else special.student_quantile(z, jnp.clip(dof, 1, 1000))


def log_interval(
    xp: ModuleType, log_p: Real, variance: Any, dof: Real, confidence: float
) -> tuple[Any, Any]:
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


def extinct_bound(xp: ModuleType, runs: Run, confidence: float) -> Any:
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


def status(xp: ModuleType, runs: Run) -> Any:
    """The worst fault of any replica; or extinction, if they all died out."""
    each = xp.asarray(runs.status)
    worst = xp.where(each == Status.EXTINCT, 0, each).max(-1)
    return xp.where(xp.all(each == Status.EXTINCT, -1), int(Status.EXTINCT), worst)


class Doubts(NamedTuple):
    """The reasons not to trust an interval."""

    few_families: Any
    misled: Any
    stuck: Any
    heavy_tails: Any
    rounding: Any
    coarse_draw: Any
    lost_number: Any
    missed_mode: Any
    hidden_margin: Any
    hidden_memory: Any


def doubts(xp: ModuleType, runs: Run, pooled: Pooled, request: Request) -> Doubts:
    shares = pooled.shares
    ideal, variance = ((shares**2 * widen(xp, x)).sum(-1) for x in (runs.ideal, runs.variance))
    # A poor guide shows as a variance far above the ideal. Its true size then lies in families too
    # rare for most runs to hold, so the larger the excess, the more families it takes to trust.
    inflation = variance / xp.maximum(ideal, 1e-30)
    needed = xp.where(inflation > 8, 100, xp.where(inflation > 2, 2.4 * inflation, 0))
    return Doubts(
        pooled.families < FEWEST_FAMILIES,
        (pooled.families < needed) & request.paths,
        xp.any(xp.asarray(runs.acceptance) < LEAST_ACCEPTANCE, (-1, -2)),
        (shares * (False if runs.heavy_tails is None else runs.heavy_tails)).sum(-1) > 0.25,
        # Rounding moves p by half its share at most, so this allows half a standard error.
        (shares * runs.rounding).sum(-1) > xp.clip(xp.sqrt(pooled.variance), 1e-3, 0.2),
        xp.any(xp.broadcast_to(runs.coarse_draw, shares.shape), -1),
        xp.full(shares.shape[:-1], request.lost is not None),
        (shares * runs.missed).sum(-1) > xp.maximum(xp.sqrt(pooled.variance), NEGLIGIBLE_SHARE),
        xp.any(xp.broadcast_to(runs.hidden_margin, shares.shape), -1),
        xp.any(xp.broadcast_to(runs.hidden_memory, shares.shape), -1),
    )


def grouped_mean(
    xp: ModuleType, values: np.ndarray, weights: Any, groups: Any, count: int
) -> tuple[Any, Any]:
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
