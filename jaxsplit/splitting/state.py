"""The loop state that every method shares, with its record of the levels.

The variance comes from the genealogy (Lee and Whiteley, "Variance estimation in the particle
filter"). Let `coalescence` be the chance that two survivors share a first-generation ancestor. Then

    variance of log p = -log(1 - coalescence) + log(1 - 1/n) - neutral,

where `neutral` is the coalescence that resampling adds without adding error. The variance that
independent particles would give is a floor, since the estimate is noisy.
"""

import enum
import math
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base import platforms
from ..base.arrays import Counter, Sum, choose, count, indices
from ..base.noise import Stream, derive
from ..base.records import stored
from ..base.status import Status
from ..base.types import Tree, real
from .outcome import Curve
from .space import Offspring, Particles, Report

SMALLEST_LOG_P = -100 * math.log(10)
"""Unless `max_levels` says otherwise, a run has room to reach this."""
_MOST_COALESCENCE = 0.9
"""This keeps the variance finite when one family is left. Such a run is flagged anyway."""
_SURELY_PAST = 5
"""A quantile's run goes this many standard errors past its probability, to hold any interval."""
_LARGEST_TABLE = 2**18
"""A larger table of knots against particles leaves a CPU's cache."""
_FEWEST_MOVES = 50
"""Fewer say nothing of the acceptance rate, so they are carried over to the next stage."""
Extra = TypeVar("Extra")
"""What a method keeps besides the fields that all methods share."""


@stored(
    "LevelHistory",
    "status stages log_weight log_p_stop=log_enough ideal neutral_coalescence=overlap "
    "variance families report levels acceptance curve",
)
class LevelHistory(NamedTuple):
    status: Array
    stages: Array
    log_weight: Sum
    log_p_stop: Array
    """A quantile's run ends once it is surely past this log probability."""
    ideal: Array
    neutral_coalescence: Array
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


class Selection(NamedTuple):
    """The outcome of one stage."""

    level: Array
    log_fraction: Array
    ideal: Array
    coalescence: Array
    knots: Knots
    final: Array


def empty_history(
    report: Report, n: int, stages: int, knots: int, log_p_stop: Array
) -> LevelHistory:
    zero = jnp.zeros((), real())
    rows = jnp.zeros((stages, knots), real())
    return LevelHistory(
        status=report.status,
        stages=jnp.int32(0),
        log_weight=Sum.zero(),
        log_p_stop=jnp.asarray(log_p_stop, real()),
        ideal=zero,
        neutral_coalescence=zero - math.log1p(-1 / max(n, 2)),
        variance=zero,
        families=zero + n,
        report=report,
        levels=jnp.full(stages, jnp.nan, real()),
        acceptance=jnp.full(stages, jnp.nan, real()),
        curve=Curve(rows + jnp.inf, rows, rows, rows),
    )


def stop(history: LevelHistory, when: Array, status: Status | Array) -> LevelHistory:
    """End the run with `status`, unless it has ended already."""
    status = jnp.where(history.running & when, status, history.status)
    return history._replace(status=status.astype(jnp.int32))


def add_report(history: LevelHistory, report: Report) -> LevelHistory:
    """Enter the cost of some work, and end the run if it met a fault."""
    return stop(history._replace(report=history.report.plus(report)), ~report.ok, report.status)


def unspent(history: LevelHistory) -> LevelHistory:
    """On the host, the same history with no cost so far."""
    report = history.report
    cost, lane_steps = jax.tree.map(np.zeros_like, (report.cost, report.lane_steps))
    return history._replace(report=report._replace(cost=cost, lane_steps=lane_steps))


def joined(histories: list[LevelHistory]) -> LevelHistory:
    """On the host, the history of a run from those of its forks, which differ only in how they
    ended and in what they spent."""
    faulty = [history for history in histories if history.status >= Status.NAN]
    running = [history for history in histories if history.running]
    history = (faulty or running or histories)[0]
    cost = sum(each.report.cost.to_int() for each in histories)
    report = history.report._replace(
        cost=Counter.of_int(cost),
        lane_steps=np.sum([each.report.lane_steps for each in histories]),
    )
    return history._replace(report=report)


def record_level(history: LevelHistory, selection: Selection, exact: bool) -> LevelHistory:
    """Enter a stage, and end the run if it was the last."""
    extinct = selection.log_fraction == -jnp.inf
    ideal = history.ideal + selection.ideal
    coalescence = 1 / history.families if exact else selection.coalescence
    variance = ideal
    if not exact:
        variance = jnp.maximum(
            ideal,
            -jnp.log1p(-jnp.minimum(coalescence, _MOST_COALESCENCE)) - history.neutral_coalescence,
        )
    inflation = jnp.where(
        extinct | (selection.ideal <= 0), 1, (variance - history.variance) / selection.ideal
    )
    row = Curve(
        level=selection.knots.level,
        log_at=history.log_weight.value + selection.knots.log_at,
        log_above=history.log_weight.value + selection.knots.log_above,
        variance=history.variance + jnp.maximum(inflation, 1) * selection.knots.ideal,
    )
    report = history.report
    index = history.stages
    zero = jnp.zeros((), real())
    telling = report.proposed >= _FEWEST_MOVES
    # An extinct run keeps the figures of its last level, which bound p from above.
    log_weight, ideal, variance, families = choose(
        extinct,
        (history.log_weight, history.ideal, history.variance, history.families),
        (history.log_weight.plus(selection.log_fraction), ideal, variance, 1 / coalescence),
    )
    history = history._replace(
        stages=index + 1,
        log_weight=log_weight,
        ideal=ideal,
        variance=variance,
        families=families,
        report=choose(telling, report._replace(accepted=zero, proposed=zero), report),
        levels=history.levels.at[index].set(selection.level),
        acceptance=history.acceptance.at[index].set(
            jnp.where(telling, report.accepted / report.proposed, jnp.nan)
        ),
        curve=jax.tree.map(lambda table, new: table.at[index].set(new), history.curve, row),
    )
    enough = log_weight.value + _SURELY_PAST * jnp.sqrt(variance) < history.log_p_stop
    history = stop(history, extinct, Status.EXTINCT)
    history = stop(history, selection.final | enough, Status.OK)
    return stop(history, history.stages >= history.levels.size, Status.LEVEL_LIMIT)


def knot_ranks(sample: int, keep: float) -> np.ndarray:
    """Ranks in a sorted sample, even on the logit scale, up to the share `1 - keep`."""
    logits = np.arange(-math.log(sample), math.log((1 - keep) / keep), 0.5)
    return np.unique((sample / (1 + np.exp(-logits))).astype(np.int32).clip(0, sample - 1))


def survival(counts: Array, total: Array) -> tuple[Array, Array]:
    """The log of `counts / total`, and its variance for independent particles."""
    lost = (total - counts).astype(real())
    kept = counts.astype(real())
    total = jnp.asarray(total, real())
    log_share = jnp.where(lost < kept, jnp.log1p(-lost / total), jnp.log(kept / total))
    return log_share, lost / total / jnp.maximum(kept, 1)


def count_knots(knots: Array, levels: Array, alive: Array) -> tuple[Array, Array]:
    """How many living particles are at or above each knot, and how many above it."""
    levels = jnp.where(alive, levels, jnp.nan)
    if platforms.settings().fused_operations or knots.size * levels.size < _LARGEST_TABLE:
        return count(levels >= knots[:, None], 1), count(levels > knots[:, None], 1)
    # A CPU counts one row in vectors, and several at once number by number.
    return lax.map(lambda knot: (count(levels >= knot), count(levels > knot)), knots)


def make_knots(level: Array, at: Array, above: Array, total: Array) -> Knots:
    log_at, ideal = survival(at, total)
    return Knots(level, log_at, survival(above, total)[0], ideal)


class Purpose(enum.IntEnum):
    """What the random numbers of a step are for. Each purpose has a stream of its own."""

    MOVES = 0
    """Simulating paths, or moving or drawing inputs."""
    SELECTION = 1
    """Resampling and splitting; and for the weighted ensemble, fitting its table."""
    PARENTS = 2
    MARKS = 3
    """The last-particle algorithm draws these two: where a walk starts, and its records."""


@stored(
    "State",
    "stream iteration=tick history=ledger particles ancestor=family size "
    "offspring=order tuning extra=own",
    added="knots lowered",
)
class State(NamedTuple, Generic[Extra]):
    """The loop state of every method."""

    stream: Stream
    iteration: Array
    history: LevelHistory
    particles: Particles
    ancestor: Array
    """For each slot, the particle of the first generation from which it descends."""
    size: Array
    """How many slots are in use."""
    offspring: Offspring
    """The children that the next step begins by making."""
    tuning: Tree
    extra: Extra
    knots: Array | None = None
    """For a system, what its pilot found; see `System`."""
    lowered: Any = None
    """With `p_min`, the level to which the goal has been lowered; infinite until it has."""

    def draw(self, purpose: Purpose) -> Stream:
        """This step's random numbers for one purpose."""
        return derive(self.stream, self.iteration, int(purpose))

    @property
    def occupied(self) -> Array:
        return indices(self.ancestor.size) < self.size
