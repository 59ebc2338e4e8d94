"""The pilot of a first passage: a guide, successful paths, fresh runs from them, plain paths."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ..backend.traced import see_derivative_rules
from ..base.arrays import size
from ..base.noise import Stream, derive
from ..base.records import evolve
from ..base.types import float64, real
from ..ensemble.committor.guide import Learned
from ..ensemble.committor.learner import Learner
from ..ensemble.committor.network import NetworkForm
from ..processes.dynamics import steering_obstacle
from ..processes.passage import Passage
from ..run.progress import Bar
from . import masses
from .climbing import Climber, Depths
from .curves import Bins, Curves, Histogram, fitted
from .forests import GROUPS, Forest, Forests
from .generations import died_out
from .growing import Grove, Grower, Keeping
from .guides import train

_MOST_NODES = 2**21
_MOST_NUMBERS = 2**24
"""The plain forest holds about this many nodes, or this many numbers. The other holds half as
many."""
_NODES_A_PATH = 500
"""Where a path takes more steps than this over all its stages, only some of them are kept."""
_TRIAL_PATHS = 16 * GROUPS
"""This many show what a path takes to keep. A grove has no fewer, so that no group is empty."""
_MOST_PATHS = 20_000
"""A larger pilot is run in parts of this size."""
_MOST_FRESH_RUNS = 100_000
_IF_UNSTEERED = 4
"""Paths to the event that cannot be steered are noisier, and this many times as many are run."""
_LONGER_ROUNDS = 2
_UPDATES = 1000
"""The guide is trained for this many more rounds than an ensemble's, of this many updates."""
_DEPTHS = 24
TASKS = 5
"""Those that `measure` announces."""


class Survey(NamedTuple):
    """What a small adaptive run has shown."""

    levels: np.ndarray
    log_reach: np.ndarray
    log_p: float
    steps_a_path: float

    @property
    def depths(self) -> Depths:
        levels, first = np.unique(self.levels, return_index=True)
        depths = -self.log_reach[first][np.isfinite(levels)]
        levels = levels[np.isfinite(levels)]
        even = np.linspace(0, depths[-1], _DEPTHS)
        knots = np.interp(even, depths, levels).astype(real())
        for i in range(1, _DEPTHS):  # Rounding must not bring two together.
            knots[i] = max(knots[i], knots[i - 1] + 4 * abs(np.spacing(knots[i - 1])) + 1e-30)
        return Depths(knots, even.astype(real()))


class Measured(NamedTuple):
    curves: Curves
    forests: Forests
    log_p: float
    cost: int
    may_lack_a_channel: bool


def _needs_network(passage: Passage) -> bool:
    """On one number with all the time in the world, the level says all. A simulator on the host
    cannot spare the steps that training takes."""
    timeless = passage.horizon is None and passage.after is None
    is_plain = size(passage.start.output) == 1 and timeless and passage.guide is None
    return not (is_plain or passage.blackbox)


def _climber(stream: Stream, passage: Passage, survey: Survey) -> tuple[Climber, int, bool]:
    """How successful paths are to be run; what the training of their guide cost; and whether that
    guide may lack a channel."""
    learned: Learned | None = None
    log_p = survey.log_p
    cost = 0
    in_doubt = False
    if _needs_network(passage):
        learner = Learner(evolve(passage, guide=None), NetworkForm())
        trained = jax.device_get(train(learner, stream, None, _LONGER_ROUNDS, _UPDATES))
        cost = int(trained.guide.cost)
        if trained.schedule.arrived:
            learned = trained.guide
            log_p = float(trained.log_p)
            in_doubt = bool(trained.schedule.may_lack_a_channel(trained.guide.ess_fraction))
    has_guide = learned is not None or passage.guide is None
    steers = has_guide and steering_obstacle(passage.dynamics, passage.score) is None
    depths = survey.depths
    smooth = depths.without_cliffs() if passage.is_diffusion else depths
    climber = Climber(passage, depths, smooth, learned, real().type(log_p), steers, np.False_)
    return climber, cost, in_doubt


def _groves(
    grower: Grower, climber: Climber, n: int, stride: int, share: float
) -> Iterator[tuple[Grove, float]]:
    """Groves of `n` paths in all, each with its share of them. The first keeps its states, in
    this share of the memory."""

    def grow(paths: int, keeping: Keeping) -> Grove:
        log_weight = np.full(paths, -math.log(paths))
        return grower.grow(climber, grower.starts(climber, paths), log_weight, keeping)

    room = share * min(_MOST_NODES, _MOST_NUMBERS / size(climber.passage.example))
    trial = grow(_TRIAL_PATHS, Keeping(stride, most_nodes=room))
    fitting = int(room / trial.nodes.parent.size * _TRIAL_PATHS)
    sizes = [max(min(fitting, n), _TRIAL_PATHS)]
    if (left := n - sizes[0]) >= _TRIAL_PATHS:
        parts = math.ceil(left / _MOST_PATHS)
        sizes += [left // parts] * parts
    for index, paths in enumerate(sizes):
        keeping = Keeping() if index else Keeping(stride, states=True, most_nodes=1.5 * room)
        yield grow(paths, keeping), paths / sum(sizes)


def _histogram(forest: Forest, bins: Bins, share: float) -> Histogram:
    with float64():
        return jax.device_get(
            _counted(forest.peak.astype(float), share * forest.masses, bins.edges)
        )


_counted = jax.jit(Histogram.of)


def measure(stream: Stream, passage: Passage, survey: Survey, n: int, tasks: Bar) -> Measured:
    """The curves of the passage's own levels, from all the paths; and the forests of some."""
    passage = see_derivative_rules(passage)
    tasks.begin("learning a guide")
    climber, training_cost, in_doubt = _climber(derive(stream, 0), passage, survey)
    grower = Grower(derive(stream, 1), lambda cost: tasks.show(f"cost {cost:.3g}"))
    stride = math.ceil(survey.steps_a_path / _NODES_A_PATH)

    tasks.begin("paths to the event")
    many = n if climber.steers or passage.blackbox else _IF_UNSTEERED * n
    groves = _groves(grower, climber, many, stride, share=0.5)
    first, first_share = next(groves)
    if first.p == 0:
        raise died_out("pilot")
    tasks.begin("fresh runs from them")
    chance = masses.corrected(
        grower, climber, first, min(max(many, _TRIAL_PATHS), _MOST_FRESH_RUNS)
    )
    log_unit = math.log(first.p)
    weigher = masses.Weigher(
        grower.generator, float(passage.goal), log_unit, passage.dynamics.observe
    )
    kept = weigher.successful(first, chance)
    del first

    tasks.begin("plain paths")
    unsteered = evolve(climber, steers=False, follows_depth=np.True_)
    plain_groves = _groves(grower, unsteered, n, stride, share=1.0)
    grove, share = next(plain_groves)
    forests = Forests(weigher.plain(grove), *kept, common_error=0.0)
    with float64():
        peaks = (forest.peak.astype(float) for forest in (forests.plain, forests.successful))
        bins = jax.device_get(jax.jit(Bins.covering)(forests.plain.ends, *peaks))
    plain = _histogram(forests.plain, bins, share)
    for grove, share in plain_groves:
        plain = plain.plus(_histogram(weigher.plain(grove), bins, share))

    tasks.begin("more paths to the event")
    successful = _histogram(kept.forest, bins, first_share)
    at_start = first_share * kept.at_start
    shares = first_share * kept.share
    for grove, share in groves:
        more = weigher.successful(grove, chance)
        successful = successful.plus(_histogram(more.forest, bins, share))
        at_start += share * more.at_start
        shares += share * more.share

    # The masses were counted in units of the first grove's estimate.
    log_p = log_unit + math.log(shares.mean())
    rescale = shares.mean() ** -0.5
    error = math.hypot(shares.std(ddof=1) / shares.mean() / GROUPS**0.5, chance.error)
    with float64():
        counted = (_scaled(plain, rescale), _scaled(successful, rescale), rescale * at_start)
        curves = fitted(bins, *counted, shares, log_p, error)
    forests = Forests(
        plain=forests.plain._replace(masses=rescale * forests.plain.masses),
        successful=kept.forest._replace(masses=rescale * kept.forest.masses),
        at_start=rescale * kept.at_start,
        share=kept.share,
        common_error=np.hypot(error, chance.error_of_shapes),
    )
    curves, forests = masses.in_precision((curves, forests), real())  # type: ignore[misc]
    return Measured(curves, forests, log_p, training_cost + grower.cost, in_doubt)


def _scaled(histogram: Histogram, factor: float) -> Histogram:
    return histogram._replace(totals=factor * histogram.totals, moments=factor * histogram.moments)
