"""What every method shares: its options, its loop state, and the two halves of a stage."""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from ..engine.arrays import Tree, choose, count, indices, real, take
from ..engine.noise import Stream, derive
from ..engine.resampling import kinship
from ..engine.selection import positions, ranked
from ..kernels import Rejection
from ..kernels.kernel import Kernel
from ..particles.protocol import Order, Particles, Space
from ..records import Record, settle
from ..status import Status
from ..summary import Run
from .ledger import (
    SMALLEST_LOG_P,
    Cut,
    Ledger,
    charge,
    count_knots,
    knot_ranks,
    make_knots,
    open_ledger,
    record,
    survival,
)

_KNOT_SAMPLE = 256


class Stage(NamedTuple):
    """The loop state of every method."""

    stream: Stream
    tick: Array
    ledger: Ledger
    particles: Particles
    family: Array
    size: Array
    """How many slots are in use."""
    order: Order
    """The work that the next step begins with."""
    tuning: Tree
    own: Tree = None
    """Whatever else the method keeps."""

    def draw(self, purpose: int) -> Stream:
        """This step's random numbers for one purpose."""
        return derive(self.stream, self.tick, purpose)

    @property
    def occupied(self) -> Array:
        return indices(self.family.size) < self.size


class Method(Record):
    """A way to estimate a probability: pure `_init` and `_step`, which one driver loops over."""

    _fewest: ClassVar[int] = 2

    def __post_init__(self) -> None:
        options = self.__dict__
        settle(self, n=checks.integer("n", options["n"], self._fewest))
        for name in ("lanes", "max_levels"):
            if options.get(name) is not None:
                settle(self, **{name: checks.integer(name, options[name], most=2**24)})
        if "keep" in options:
            settle(self, keep=checks.fixed_fraction("keep", options["keep"]))
            if not 1 <= round(options["keep"] * options["n"]) < options["n"]:
                raise ValueError(
                    f"`keep={options['keep']}` with `n={options['n']}` must keep at least one "
                    "particle and kill at least one. Raise `n`, or move `keep` towards 0.5."
                )
        if options.get("guide") is not None:
            checks.function("guide", options["guide"], "guide(t, x)")
        if not isinstance(options.get("kernel"), Kernel | Rejection | None):
            raise TypeError(
                "`kernel` must come from `js.kernels`, such as `js.kernels.PCN()`, not "
                f"{options['kernel']!r}. Wrap your own proposal in `js.kernels.Custom`."
            )

    def _check(self, problem: Any) -> None:
        """Refuse a problem that the method cannot take."""

    def _init(self, space: Any, stream: Stream, log_enough: Array) -> Stage:
        raise NotImplementedError

    def _step(self, space: Any, stage: Stage) -> Stage:
        raise NotImplementedError

    def _finish(self, space: Space, stage: Stage) -> Run:
        return summarise(space, stage, self.__dict__["n"])


def room(max_levels: int | None, keep: float) -> int:
    """How many stages the ledger holds."""
    return 1 + (max_levels or math.ceil(SMALLEST_LOG_P / math.log(keep)))


def found(space: Space, stream: Stream, n: int, stages: int, knots: int, enough: Array) -> Stage:
    """The first generation: `n` independent particles, each founding a family."""
    (particles, tuning, report), order = space.begin(derive(stream, 0), n)
    ledger = open_ledger(report, n, stages, knots, enough)
    return Stage(stream, jnp.int32(1), ledger, particles, indices(n), jnp.int32(n), order, tuning)


def carry_out(
    space: Space, stage: Stage, source: Particles | None = None, ceiling: Array | None = None
) -> Stage:
    """Make the particles that the last step ordered."""
    order = stage.order._replace(total=jnp.where(stage.ledger.running, stage.order.total, 0))
    source = stage.particles if source is None else source
    particles, tuning, report = space.renew(
        stage.draw(0), stage.tuning, source, stage.particles, order, ceiling
    )
    ledger = charge(stage.ledger, report)
    return stage._replace(tick=stage.tick + 1, particles=particles, tuning=tuning, ledger=ledger)


def knot_count(keep: float) -> int:
    """How many knots `cut` gives the tail curve."""
    return knot_ranks(_KNOT_SAMPLE, keep).size + 2


def cut(
    space: Space, stage: Stage, level: Array, target: Array, keep: float, founders: int
) -> tuple[Stage, Array]:
    """Keep the particles with `level >= target`, and enter their share in the ledger.

    `level` is the figure to report: `target`, or the number just below it. The run is over once
    the target is the goal. To end it sooner, because the survivors happen to be in the event,
    would look beyond the level, and bias a small population upwards.
    """
    level, target = jnp.minimum(level, space.goal), jnp.minimum(target, space.goal)
    levels, occupied = stage.particles.level, stage.occupied
    survivors = occupied & (levels >= target)
    spaced = (np.arange(_KNOT_SAMPLE) / _KNOT_SAMPLE * stage.size.astype(real())).astype(jnp.int32)
    inner = ranked(levels[spaced], knot_ranks(_KNOT_SAMPLE, keep))
    least = jnp.min(jnp.where(occupied, levels, jnp.inf))
    knots = jnp.minimum(jnp.concatenate([least[None], inner, level[None]]), level)
    outcome = Cut(
        level,
        *survival(count(survivors), stage.size),
        kinship(stage.family, survivors, founders),
        make_knots(knots, *count_knots(knots, levels, occupied), stage.size),
        final=target >= space.goal,
    )
    return stage._replace(ledger=record(stage.ledger, outcome, space.exact)), survivors


def add_overlap(stage: Stage, overlap: Array) -> Stage:
    return stage._replace(ledger=stage.ledger._replace(overlap=stage.ledger.overlap + overlap))


def summarise(space: Space, stage: Stage, n: int, rows: int | None = None) -> Run:
    """The figures and the samples of a finished run."""
    ledger, rows = stage.ledger, rows or n
    hit = stage.occupied & (stage.particles.level >= space.goal) & (ledger.status == Status.OK)
    hits = count(hit)
    # Past `rows` hits, evenly spaced ones stand for all.
    spaced = (indices(rows) * (hits.astype(real()) / rows)).astype(jnp.int32)
    picked = positions(hit)[jnp.where(hits > rows, spaced, indices(rows) % jnp.maximum(hits, 1))]
    samples, durations = space.outcome(take(stage.particles, picked))
    log_p = choose(ledger.status == Status.EXTINCT, -jnp.inf, ledger.log_weight.value)
    # A run with no threshold, or one that died out, is judged at the last level that it set.
    arrived = (ledger.status == Status.OK) & jnp.isfinite(space.goal)
    boundary = jnp.where(arrived, space.goal, ledger.levels[jnp.maximum(ledger.stages - 1, 0)])
    rounding = space.rounding(stage.particles, stage.family, stage.occupied, boundary)
    return Run(
        log_p=jnp.where(ledger.status >= Status.NAN, jnp.nan, log_p),
        status=ledger.status,
        variance=ledger.variance,
        ideal=ledger.ideal,
        families=ledger.families,
        log_reached=ledger.log_weight.value,
        trials=jnp.where(ledger.stages == 1, jnp.int32(n), 0),
        cost=jnp.stack(ledger.report.cost),
        lane_steps=ledger.report.lane_steps,
        goal=space.goal,
        stages=ledger.stages,
        levels=ledger.levels,
        acceptance=ledger.acceptance,
        curve=ledger.curve,
        hits=jnp.minimum(hits, rows),
        samples=samples,
        durations=durations,
        founders=picked if space.exact else stage.family[picked],
        culprit=space.culprit(ledger.report),
        rounding=rounding.share,
        coarse_draw=rounding.coarse_draw,
        fault_site=ledger.report.site,
    )
