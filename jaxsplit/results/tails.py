"""Reading a run's tail curve, in either direction. `xp` is NumPy or `jax.numpy`.

The curve is exact at its knots. Between two, log P runs straight from P[level > left] to
P[level >= right]: that is smooth on a continuous score, and a step on a lattice.
"""

import functools
from types import ModuleType
from typing import Any

import numpy as np

from ..base import checks
from ..base.status import Status
from ..base.types import Floats, Function, Real
from ..splitting.outcome import Curve, Run, curve_of
from . import uncertainty
from .uncertainty import Replicas, widen

_LATTICE_SLACK = 4 * float(np.finfo(np.float32).eps)
_COARSEST_SLACK = 0.02
_FEWEST_GAPS = 3
"""Knots may miss their lattice by the first share of their size. They show one if that is no more
than the second share of its spacing, and they have this many gaps."""


def flatten(xp: ModuleType, curve: Curve) -> Curve:
    """The knots of each replica in one row."""
    return Curve(*(widen(xp, x).reshape(*x.shape[:-2], -1) for x in curve))


def _between(xp: ModuleType, start: Floats, end: Floats, share: Floats) -> Floats:
    finite = xp.isfinite(start) & xp.isfinite(end)
    gap = xp.where(finite, end, 0) - xp.where(finite, start, 0)
    return xp.where(finite, start + share * gap, xp.where(xp.isfinite(end), end, start))


def _share(xp: ModuleType, start: Floats, end: Floats, x: Real) -> Floats:
    usable = xp.isfinite(start) & xp.isfinite(end) & (start != end)
    start = xp.where(usable, start, 0)
    end = xp.where(usable, end, 1)
    return xp.where(usable, (x - start) / (end - start), 1)


def read(
    xp: ModuleType, curve: Curve, levels: Floats, strict: bool = False
) -> tuple[Floats, Floats]:
    """From one flat curve: log P[level >= x], or with `strict` > x, and its variance."""
    used = xp.sum(curve.level < xp.inf)
    place = xp.searchsorted(curve.level, levels, side="right" if strict else "left")
    left = xp.maximum(place - 1, 0)
    right = xp.clip(place, 0, xp.maximum(used - 1, 0))
    start = curve.log_above[left]
    end = xp.where(place < used, curve.log_at[right], start)
    share = _share(xp, curve.level[left], curve.level[right], levels)
    # Between the last particle and a knot that none reached, the curve is zero.
    log_p = xp.where(end == -xp.inf, start, _between(xp, start, end, share))
    log_p = xp.where(start == -xp.inf, start, log_p)
    # Atoms between two knots go unseen. They are taken to be as large as those at the knots.
    hidden = xp.minimum(_drop(xp, start, end), _drop(xp, curve.log_at[left], start))
    hidden = xp.where((share > 0) & (share < 1), hidden / 2, 0)
    first = (place == 0) & (curve.log_at[0] == 0)  # Importance sampling's curve starts lower.
    return xp.where(first, 0, log_p), xp.where(first, 0, curve.variance[right] + hidden**2)


def _drop(xp: ModuleType, high: Floats, low: Floats) -> Floats:
    finite = xp.isfinite(low)
    return xp.maximum(xp.where(finite, high, 0) - xp.where(finite, low, 0), 0)


def invert(xp: ModuleType, curve: Curve, log_p: Real) -> Floats:
    """The least level x with P[level > x] <= p; +inf if the curve stops short of that."""
    levels = xp.repeat(curve.level, 2)
    heights = xp.stack([curve.log_at, curve.log_above], 1).ravel()
    passed = (heights <= log_p) & (levels < xp.inf)
    after = xp.argmax(passed)
    before = xp.maximum(after - 1, 0)
    share = _share(xp, heights[before], heights[after], log_p)
    low, high = levels[before], levels[after]
    spacing = _spacing(xp, curve)
    # From P[level > low] the curve falls at each point of the lattice that lies short of `high`.
    gap = _drop(xp, xp.where(xp.isfinite(high), high, -xp.inf), low)
    inner_points = xp.maximum(xp.round(gap / xp.where(spacing > 0, spacing, 1)) - 1, 0)
    on_lattice = low + spacing * xp.ceil(share * inner_points)
    level = xp.where((spacing > 0) & (gap > 0), on_lattice, _between(xp, low, high, share))
    return xp.where(xp.any(passed), level, xp.inf)


def _spacing(xp: ModuleType, curve: Curve) -> Floats:
    """That of a lattice on which all the knots lie: their least gap, or else 1. With none, 0."""
    used = xp.isfinite(curve.level)
    levels = xp.where(used, curve.level, 0)
    gaps = xp.where(used[1:] & used[:-1], xp.diff(levels), 0)
    least = xp.min(xp.where(gaps > 0, gaps, xp.inf))
    least = xp.where(xp.isfinite(least), least, 1)
    slack = _LATTICE_SLACK * xp.max(xp.abs(levels)) / least
    misses = xp.abs(gaps / least - xp.round(gaps / least))
    is_even = xp.all(misses <= slack * (1 + gaps / least)) & (slack < _COARSEST_SLACK)
    is_even &= xp.sum(gaps > 0) >= _FEWEST_GAPS
    return xp.where(is_even, least, xp.all(levels == xp.round(levels)) * 1.0)


def over_runs(
    xp: ModuleType, function: Function, outputs: str, curve: Curve, x: Real, shape: str
) -> Any:
    """Apply `function(curve, x)` to every flat curve of a batch."""
    signature = f"(k),(k),(k),(k),{shape}->{outputs}"
    return xp.vectorize(lambda *a: function(Curve(*a[:4]), a[4]), signature=signature)(*curve, x)


def pooled_curve(xp: ModuleType, runs: Run) -> Curve:
    """The mean of the replicas' curves, as one flat curve, as far as all of them go."""
    curve = flatten(xp, curve_of(runs))
    if curve.level.shape[-2] == 1:
        return curve
    reach = xp.where(curve.level < xp.inf, curve.level, -xp.inf).max(-1)
    reach = xp.where(runs.status == Status.EXTINCT, xp.inf, reach).min(-1)[..., None, None]
    knots = xp.sort(curve.level.reshape(*curve.level.shape[:-2], 1, -1))
    knots = xp.where(knots <= reach, knots, xp.inf)
    sides = []
    for strict in (False, True):
        figures = over_runs(
            xp, functools.partial(read, xp, strict=strict), "(m),(m)", curve, knots, "(m)"
        )
        log_p, variance = (xp.swapaxes(x, -1, -2) for x in figures)
        sides.append(uncertainty.pool(xp, log_p, variance, runs.families[..., None, :]))
    columns = sides[0].log_p, sides[1].log_p, sides[0].variance
    return Curve(knots, *(xp.expand_dims(x, -2) for x in columns))


def quantile(xp: ModuleType, runs: Run, log_p: Real, sign: int) -> Floats:
    """The quantile that the replicas of one call found, in the user's sign; NaN after a fault."""
    level = invert(xp, Curve(*(x[0] for x in pooled_curve(xp, runs))), log_p)
    return xp.where(xp.isnan(runs.log_p).any(), xp.nan, sign * level)


def require_curve(replicas: Replicas) -> None:
    request = replicas.request
    if request.ranking:
        raise ValueError(
            f"`tail` reads the levels of the score, which a run with `{request.ranking}` "
            "does not have. Call `js.estimate` at each threshold, or `js.sweep` over them all."
        )
    if replicas.runs.curve is None:
        raise ValueError(
            "`tail` needs the levels of a run, and `WeightedEnsemble` has none. Name no method, "
            "or call `js.sweep` over the thresholds."
        )
    if request.guided:
        raise ValueError(
            "`tail` reads the levels of the score, and this run ordered its paths by a "
            "`guide`. Run it without one, or call `js.sweep` over the thresholds."
        )


def log_tail(replicas: Replicas, x: Real) -> tuple[ModuleType, uncertainty.Pooled]:
    """The pooled figures at each threshold `x`, and the namespace that they are in."""
    require_curve(replicas)
    x = checks.numbers("x", x, lambda x: ~np.isnan(x), "a number")
    xp = uncertainty.namespace((x, replicas.log_p, replicas.runs.log_p))
    runs = replicas.runs
    # In the run's own precision, so that the threshold itself falls on its knot.
    levels = widen(xp, (replicas.request.sign * xp.ravel(x)).astype(runs.goal.dtype))
    beyond = levels[:, None] > widen(xp, runs.goal)[..., None, :]
    if xp is np and beyond.any():
        raise ValueError(
            "`x` lies beyond the threshold, where this run did not go. Estimate again with "
            "the furthest `x` as the threshold."
        )
    # Importance sampling says nothing of what lies far below the threshold.
    if replicas.request.weighted and not replicas.request.paths:
        short = levels[:, None] < widen(xp, curve_of(runs).level)[..., None, :, 0, 0]
        if xp is np and short.any():
            raise ValueError(
                "`x` lies too far from the threshold for these draws, which reach back to "
                f"{replicas.request.sign * curve_of(runs).level[..., 0].max():.6g}. Use "
                "`js.SubsetSimulation` for the whole curve."
            )
        beyond |= short
    strict = not replicas.request.event.endswith("=")
    log_p, variance = over_runs(
        xp,
        lambda curve, x: read(xp, curve, x, strict),
        "(m),(m)",
        flatten(xp, curve_of(runs)),
        levels,
        "(m)",
    )
    log_p = xp.swapaxes(log_p, -1, -2)
    variance = xp.swapaxes(variance, -1, -2)
    log_p = xp.where(beyond | xp.isnan(runs.log_p)[..., None, :], xp.nan, log_p)
    # Lower down, more families are alive: at least as many as a tenth of the variance allows.
    families = xp.maximum(runs.families[..., None, :], 0.1 / xp.maximum(variance, 1e-9))
    pooled = uncertainty.pool(xp, log_p, variance, families)
    shape = (*np.shape(replicas.log_p), *np.shape(x))
    return xp, pooled._replace(**{k: getattr(pooled, k).reshape(shape) for k in pooled._fields[:3]})
