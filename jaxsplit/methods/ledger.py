"""The running account of a splitting run: its weight, variance, cost and tail curve.

The variance comes from the genealogy (Lee and Whiteley, "Variance estimation in the particle
filter"). Let `kinship` be the chance that two survivors share a first-generation ancestor. Then

    variance of log p = -log(1 - kinship) + log(1 - 1/n) - overlap,

where `overlap` is the kinship that resampling adds without adding error. The variance that
independent particles would give is a floor, since the estimate is noisy.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine.arrays import Sum, choose, count, real
from ..particles.protocol import Report
from ..status import Status
from ..summary import Curve

SMALLEST_LOG_P = -100 * math.log(10)
"""Unless `max_levels` says otherwise, a run has room to reach this."""
_FEWEST_MOVES = 50
"""Fewer say nothing of the acceptance rate, so they are carried over to the next stage."""


class Ledger(NamedTuple):
    status: Array
    stages: Array
    log_weight: Sum
    log_enough: Array
    """A quantile's run ends once it is surely past this log probability."""
    ideal: Array
    overlap: Array
    variance: Array
    families: Array
    report: Report
    levels: Array
    acceptance: Array
    curve: Curve

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING


class Knots(NamedTuple):
    """Some levels within one stage, and the stage's own log survival at and above each."""

    level: Array
    log_at: Array
    log_above: Array
    ideal: Array


class Cut(NamedTuple):
    """The outcome of one stage."""

    level: Array
    log_fraction: Array
    ideal: Array
    kinship: Array
    knots: Knots
    final: Array


def open_ledger(report: Report, n: int, stages: int, knots: int, log_enough: Array) -> Ledger:
    zero, rows = jnp.zeros((), real()), jnp.zeros((stages, knots), real())
    return Ledger(
        status=report.status,
        stages=jnp.int32(0),
        log_weight=Sum.zero(),
        log_enough=jnp.asarray(log_enough, real()),
        ideal=zero,
        overlap=zero - math.log1p(-1 / max(n, 2)),
        variance=zero,
        families=zero + n,
        report=report,
        levels=jnp.full(stages, jnp.nan, real()),
        acceptance=jnp.full(stages, jnp.nan, real()),
        curve=Curve(rows + jnp.inf, rows, rows, rows),
    )


def end(ledger: Ledger, when: Array, status: Status | Array) -> Ledger:
    """End the run with `status`, unless it has ended already."""
    status = jnp.where(ledger.running & when, status, ledger.status)
    return ledger._replace(status=status.astype(jnp.int32))


def charge(ledger: Ledger, report: Report) -> Ledger:
    """Enter the cost of some work, and end the run if it met a fault."""
    return end(ledger._replace(report=ledger.report.plus(report)), ~report.sound, report.status)


def record(ledger: Ledger, cut: Cut, exact: bool) -> Ledger:
    """Enter a stage, and end the run if it was the last."""
    extinct = cut.log_fraction == -jnp.inf
    ideal = ledger.ideal + cut.ideal
    kinship = 1 / ledger.families if exact else cut.kinship
    variance = ideal
    if not exact:
        variance = jnp.maximum(ideal, -jnp.log1p(-jnp.minimum(kinship, 0.9)) - ledger.overlap)
    inflation = jnp.where(extinct | (cut.ideal <= 0), 1, (variance - ledger.variance) / cut.ideal)
    row = Curve(
        cut.knots.level,
        ledger.log_weight.value + cut.knots.log_at,
        ledger.log_weight.value + cut.knots.log_above,
        ledger.variance + jnp.maximum(inflation, 1) * cut.knots.ideal,
    )
    report, stage, zero = ledger.report, ledger.stages, jnp.zeros((), real())
    telling = report.proposed >= _FEWEST_MOVES
    # An extinct run keeps the figures of its last level, which bound p from above.
    log_weight, ideal, variance, families = choose(
        extinct,
        (ledger.log_weight, ledger.ideal, ledger.variance, ledger.families),
        (ledger.log_weight.plus(cut.log_fraction), ideal, variance, 1 / kinship),
    )
    ledger = ledger._replace(
        stages=stage + 1,
        log_weight=log_weight,
        ideal=ideal,
        variance=variance,
        families=families,
        report=choose(telling, report._replace(accepted=zero, proposed=zero), report),
        levels=ledger.levels.at[stage].set(cut.level),
        acceptance=ledger.acceptance.at[stage].set(
            jnp.where(telling, report.accepted / report.proposed, jnp.nan)
        ),
        curve=jax.tree.map(lambda table, new: table.at[stage].set(new), ledger.curve, row),
    )
    enough = log_weight.value + 5 * jnp.sqrt(variance) < ledger.log_enough
    ledger = end(ledger, extinct, Status.EXTINCT)
    ledger = end(ledger, cut.final | enough, Status.OK)
    return end(ledger, ledger.stages >= ledger.levels.size, Status.LEVEL_LIMIT)


def knot_ranks(sample: int, keep: float) -> np.ndarray:
    """Ranks in a sorted sample, even on the logit scale, up to the share `1 - keep`."""
    logits = np.arange(-math.log(sample), math.log((1 - keep) / keep), 0.5)
    return np.unique((sample / (1 + np.exp(-logits))).astype(np.int32).clip(0, sample - 1))


def survival(counts: Array, total: Array) -> tuple[Array, Array]:
    """The log of `counts / total`, and its variance for independent particles."""
    lost, kept = (total - counts).astype(real()), counts.astype(real())
    total = jnp.asarray(total, real())
    log_share = jnp.where(lost < kept, jnp.log1p(-lost / total), jnp.log(kept / total))
    return log_share, lost / total / jnp.maximum(kept, 1)


def count_knots(knots: Array, levels: Array, alive: Array) -> tuple[Array, Array]:
    """How many living particles are at or above each knot, and how many above it."""
    levels = jnp.where(alive, levels, jnp.nan)
    return count(levels >= knots[:, None], 1), count(levels > knots[:, None], 1)


def make_knots(level: Array, at: Array, above: Array, total: Array) -> Knots:
    log_at, ideal = survival(at, total)
    return Knots(level, log_at, survival(above, total)[0], ideal)
