"""Replicas that were asked for no probability below `p_min`, judged together.

One at a time they could not be: to count as zeros those that happen to fall below would bias their
mean. `xp` is NumPy or `jax.numpy`.
"""

from types import ModuleType
from typing import Any

import jax

from ..base.status import Status
from ..base.types import Flags, Floats, Real
from ..splitting.minimum import SURE
from ..splitting.outcome import Run
from . import uncertainty

_USUAL = 0.95
_SHARES_OF_P = ("missed", "missed_start", "missed_jump", "rounding")
"""These findings say by what share of itself an estimate may be too low."""
_ROUGHNESS = 2
"""They may themselves be too low by this factor."""


def figures_of(run: Run) -> Run:
    """A replica without the large arrays that no judgement needs."""
    bulk: dict[str, Any] = dict.fromkeys(
        ["samples", "ancestors", "durations", "weights", "fit", "curve"]
    )
    return run._replace(**bulk)


def is_below(xp: ModuleType, runs: Run, log_p_min: Real) -> Flags:
    """Whether p is known to lie below the minimum. A replica that has lowered its goal was sure of
    that already, so there the usual interval need only agree."""
    sure, usual = (uncertainty.log_interval_of(xp, runs, x)[1] for x in (SURE, _USUAL))
    return xp.where(has_lowered(xp, runs), usual, sure) < log_p_min


def has_lowered(xp: ModuleType, runs: Run) -> Flags:
    return xp.any(runs.finding("lowered"))


def judged(xp: ModuleType, runs: Run, log_p_min: Real | None) -> Run:
    """The replicas of one call, each with p = 0 if it gives only a bound."""
    if log_p_min is None:
        return runs
    below = is_below(xp, runs, log_p_min)
    # If a pilot was far too low, its lowered goal gives a bound that is above the minimum.
    bounds = (below | runs.finding("lowered")) & (runs.status < Status.NAN)
    status = xp.where(below, int(Status.BELOW_MINIMUM), int(Status.EXTINCT))

    def unless_bound(x: Floats, otherwise: float) -> Floats:
        rows = bounds.reshape(-1, *[1] * (x.ndim - 1))
        return xp.where(rows, xp.asarray(otherwise, x.dtype), x)

    return runs._replace(
        log_p=unless_bound(runs.log_p, -xp.inf),
        log_p_above=runs.log_p,
        status=xp.where(bounds, status, runs.status).astype(runs.status.dtype),
        hits=unless_bound(runs.hits, 0),
        weights=jax.tree.map(lambda x: unless_bound(x, 0), runs.weights),
        contributions=jax.tree.map(lambda x: unless_bound(x, xp.nan), runs.contributions),
        findings=runs.findings | _without_harmless(xp, runs, below, log_p_min),
    )


def _without_harmless(xp: ModuleType, runs: Run, below: Flags, log_p_min: Real) -> dict[str, Real]:
    """Findings that would spoil an estimate are zero, if they cannot raise it to the minimum."""
    log_room = log_p_min - uncertainty.log_interval_of(xp, runs, _USUAL)[1]
    # A whole share stands for any larger one, and an extinct run has no estimate to take one of.
    spare = xp.minimum(xp.expm1(xp.minimum(log_room, _ROUGHNESS)) / _ROUGHNESS, 1)
    harmless = xp.where(below & xp.isfinite(runs.log_p), spare, 0)
    found = {name: runs.findings[name] for name in _SHARES_OF_P if name in runs.findings}
    return {name: xp.where(x < harmless, xp.zeros_like(x), x) for name, x in found.items()}
