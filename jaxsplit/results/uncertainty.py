"""The replicas behind a result: their pooling, confidence intervals and the reliability test.

Every function takes `xp`: NumPy outside a trace, for float64, and `jax.numpy` inside one.
Replicas lie along the last axis.
"""

import functools
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import checks, special
from ..base.status import Status
from ..base.types import Floats, Real, Tree
from ..parallel.scattering import sum_by
from ..splitting.outcome import Request, Run

ENOUGH_REPLICAS = 10
"""From this many on, the interval comes from their spread."""
_PLAIN_DISAGREEMENT = 5
"""Fewer replicas overrule their own error bars if their spread has this many times that
variance."""

FEWEST_FAMILIES = 4.0
"""With fewer, Student's interval is too wide to say anything, and covers too seldom."""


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


def pool(
    xp: ModuleType, log_p: Real, variance: Real, families: Real, one_event: Any = True
) -> Pooled:
    """The mean of independent replicas, in which an extinct one counts as a zero.

    Their spread shows the error only if they estimate `one_event`."""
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
        use = one_event & (
            (replicas >= ENOUGH_REPLICAS) | (spread > _PLAIN_DISAGREEMENT * variance)
        )
        use = (use | xp.any(weights == 0, -1)) & (spread > 0)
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


def pooled_runs(xp: ModuleType, runs: Run) -> Pooled:
    """The replicas as a result reports them."""
    # Under `p_min`, each replica lowers its goal to a level of its own.
    is_lowered = xp.broadcast_to(xp.asarray(runs.finding("lowered"), bool), runs.log_p.shape)
    pooled = pool(xp, runs.log_p, runs.variance, runs.families, ~xp.any(is_lowered, -1))
    return with_noisy_variance(xp, pooled, runs)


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
        widen(xp, x) for x in (runs.climbed.log_reached, runs.variance, runs.families)
    )
    reached = log_interval(xp, reached, variance, families, confidence)[1]
    least = reached.min(-1, keepdims=True)
    trials = (families * xp.exp(least - reached)).sum(-1)
    return least[..., 0] + xp.log(xp.minimum(-xp.log((1 - confidence) / 2) / trials, 1))


def log_interval_of(xp: ModuleType, runs: Run, confidence: float) -> tuple[Floats, Floats]:
    """The logarithms of the ends of the replicas' interval."""
    pooled = pooled_runs(xp, runs)
    low, high = log_interval(xp, pooled.log_p, pooled.variance, pooled.dof, confidence)
    high = xp.where(pooled.log_p == -xp.inf, extinct_bound(xp, runs, confidence), high)
    trials = widen(xp, runs.climbed.trials)
    least, most = wilson(xp, xp.exp(pooled.log_p), xp.maximum(trials.sum(-1), 1), confidence)
    binomial = xp.all(trials > 0, -1)
    with np.errstate(divide="ignore"):
        return xp.where(binomial, xp.log(least), low), xp.where(binomial, xp.log(most), high)


def status(xp: ModuleType, runs: Run) -> Floats:
    """The worst fault of any replica; or extinction, if they all died out."""
    each = xp.asarray(runs.status)
    worst = xp.where(each == Status.EXTINCT, 0, each).max(-1)
    return xp.where(xp.all(each == Status.EXTINCT, -1), int(Status.EXTINCT), worst)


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


@jax.custom_jvp
def _undefined_slope(x: jax.Array) -> jax.Array:
    return jnp.zeros_like(x)


_undefined_slope.defjvp(lambda x, t: (_undefined_slope(x[0]), jnp.nan * t[0]))


@dataclass(frozen=True)
class Replicas:
    log_p: Real
    runs: Run
    request: Request

    @property
    def xp(self) -> ModuleType:
        return namespace((self.log_p, self.runs.log_p))

    @property
    def single(self) -> bool:
        """Whether this is one concrete result, whose arrays may be cut to their true length."""
        return self.xp is np and np.ndim(self.log_p) == 0

    @functools.cached_property
    def pooled(self) -> Pooled:
        return pooled_runs(self.xp, self.runs)

    def export(self, tree: Tree) -> Any:
        """Figures on their way out: NumPy scalars, or tracers that have no silent derivative."""
        if self.xp is np:
            return jax.tree.map(lambda x: np.asarray(x)[()], tree)
        guard = _undefined_slope(jnp.asarray(self.log_p)).sum()
        return jax.tree.map(lambda x: x + guard if x.dtype.kind == "f" else x, tree)

    @property
    def count(self) -> int:
        return self.runs.log_p.shape[-1]
