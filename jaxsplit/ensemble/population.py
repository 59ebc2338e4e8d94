"""Weighted paths in a buffer of fixed size: steered, split and killed to stay in a weight window.

A path's importance is its weight times exp(guide - the guide at its root's start). Splitting and
roulette keep each path's expected weight, whichever paths they are applied to, so nothing here can
bias the estimate.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..base import platforms
from ..base.arrays import choose, in_memory, indices, put, some, take, zeros
from ..base.derivatives import GROUPS, flagged_parameters
from ..base.noise import Stream, derive, members, uniform
from ..base.records import stored
from ..base.types import real
from ..parallel.scattering import sole_writers, sum_by
from ..parallel.selection import running_maximum, running_sum
from ..processes.passage import Passage, PathPoint
from ..splitting.space import Report
from .starts import draw_starts
from .weighted_paths import Rules, WeightedPaths, advance

_PASSES = 64
"""One step of the method makes this many passes of the population."""
_MOST_COPIES = 8
"""In one split. Roulette, likewise, spares at least one path in this many."""
_SPLITS_A_ROOT = 300
"""On average. Without a limit, too steep a guide would keep one family in the buffer for ever."""
_USUAL_SPLITS = 10
"""Past this many a root the guide is poor, and to spare its paths would multiply the work."""
_FILL = 0.8
"""New roots enter up to this share of the buffer, which leaves the rest for splits."""
_FIRST_SPLITS_A_SLOT = 16
"""The allowance of splits with which a run begins, before any root has earned its own."""
_LOG_LIGHTEST = 10.0
"""A path this much lighter than the heaviest hit could add nothing, even if it were sure to hit."""
_LOG_HOPELESS = 40.0
"""Nor is one spared whose importance has fallen this far, lest a trap in the guide hold it."""
_MOVES, _CHANCES, _STARTS = range(3)
"""The purposes of a pass's random streams."""


@stored("Arrivals", "log_unit totals keys samples gradients")
class Arrivals(NamedTuple):
    """The weight that each root has delivered, and one of its hits, drawn by weight."""

    log_unit: Array
    """The log weight of the heaviest hit, in units of which all the others are held."""
    totals: Array
    keys: Array
    """The key of each root's sample, in the race that `_deliver` holds."""
    samples: PathPoint
    gradients: Array
    """Sums of weight times gradient, for groups of roots."""


@stored("Population", "paths arrivals started spare_splits passes")
class Population(NamedTuple):
    paths: WeightedPaths
    arrivals: Arrivals
    started: Array
    spare_splits: Array
    passes: Array


def buffer_size(roots: int, teams: int, settings: platforms.Settings) -> int:
    """How many paths of a team move at once. An accelerator moves all the teams together."""
    usual = settings.ensemble_slots // (teams if settings.side_by_side else 1)
    return max(64, min(2 * roots, usual), roots // 32)


def _new_roots(origins: PathPoint, alive: Array, root: Array, parameters: int) -> WeightedPaths:
    """Paths of weight 1 at their starts."""
    zero = jnp.zeros(alive.size, real())
    return WeightedPaths(
        point=origins,
        peak=origins.level,
        alive=alive,
        root=root,
        log_weight=zero,
        log_importance=zero,
        gradient=jnp.zeros((alive.size, parameters), real()),
    )


def empty_population(
    passage: Passage, stream: Stream, n: int, width: int, flags: tuple[bool, ...]
) -> Population:
    """A buffer of `width` slots, before any of its `n` roots has started."""
    parameters = flagged_parameters(passage.dynamics, flags)[0].size if flags else 0
    origins = jax.vmap(passage.origin)(members(stream, indices(width)))
    arrivals = Arrivals(
        log_unit=jnp.array(-jnp.inf, real()),
        totals=jnp.zeros(n, real()),
        keys=jnp.full(n, -jnp.inf, real()),
        samples=take(origins, jnp.zeros(n, jnp.int32)),
        gradients=jnp.zeros((GROUPS, parameters), real()),
    )
    return Population(
        paths=_new_roots(origins, jnp.zeros(width, bool), indices(width), parameters),
        arrivals=arrivals,
        started=jnp.int32(0),
        spare_splits=jnp.asarray(_FIRST_SPLITS_A_SLOT * width, real()),
        passes=jnp.uint32(0),
    )


def _deliver(arrivals: Arrivals, paths: WeightedPaths, hit: Array, chance: Array) -> Arrivals:
    """Credit each hit's weight to its root."""
    log_unit = jnp.max(paths.log_weight, where=hit, initial=arrivals.log_unit)
    rescale = jnp.where(arrivals.log_unit > -jnp.inf, jnp.exp(arrivals.log_unit - log_unit), 1)
    weights = jnp.where(hit, jnp.exp(paths.log_weight - log_unit), 0)
    roots = jnp.where(hit, paths.root, arrivals.totals.size)
    # The hit with the largest key is a draw by weight: it wins a race of exponential times.
    keys = in_memory(lambda: weights / (1e-9 - jnp.log(chance)))
    best = (rescale * jnp.maximum(arrivals.keys, 0)).at[roots].max(keys, mode="drop")
    gradients = rescale * arrivals.gradients
    if gradients.size:
        terms = jnp.where(hit[:, None], weights[:, None] * paths.gradient, 0)
        gradients += sum_by(roots % GROUPS, terms, GROUPS)
    winners = sole_writers(roots, hit & (keys >= take(best, roots)), best.size)
    return Arrivals(
        log_unit=log_unit,
        totals=rescale * arrivals.totals + sum_by(roots, weights, best.size),
        keys=best,
        samples=put(arrivals.samples, roots, paths.point, winners),
        gradients=gradients,
    )


def _roulette(
    rules: Rules, paths: WeightedPaths, going: Array, chance: Array, least_spared: Array
) -> tuple[Array, Array]:
    """Which of the `going` paths survive, and the probability with which each did."""
    may_matter = (paths.log_weight > least_spared) & (paths.log_importance > -_LOG_HOPELESS)
    is_spared = rules.has_dropped(paths.log_importance) & may_matter
    plays = (paths.log_importance <= -rules.window) & ~is_spared
    survival = jnp.where(plays, _importance(paths), 1)
    return going & (chance <= survival), survival


def _importance(paths: WeightedPaths) -> Array:
    limit = math.log(_MOST_COPIES)
    return jnp.exp(jnp.clip(paths.log_importance, -limit, limit))


class _Splits(NamedTuple):
    """How the free slots of the buffer are shared out."""

    granted: Array
    """How many copies each path gets, besides itself."""
    first_copy: Array
    """The place of each path's first copy among all the copies."""
    free_place: Array
    """The place of each free slot among all the free slots. They take the copies first."""
    living: Array
    copies: Array
    """These two are totals."""


def _grant_splits(rules: Rules, paths: WeightedPaths, alive: Array, spare_splits: Array) -> _Splits:
    """Give each path above the window its copies, in order, for as long as there is room."""
    above_window = alive & (paths.log_importance >= rules.window)
    wanted = jnp.where(above_window, jnp.round(_importance(paths)) - 1, 0).astype(jnp.int32)
    first_copy = running_sum(wanted) - wanted
    free_place = running_sum(~alive) - ~alive
    living = alive.size - free_place[-1] - ~alive[-1]
    room = jnp.minimum(alive.size - living, spare_splits).astype(jnp.int32)
    return _Splits(
        granted=jnp.clip(room - first_copy, 0, wanted),
        first_copy=first_copy,
        free_place=free_place,
        living=living,
        copies=jnp.minimum(room, first_copy[-1] + wanted[-1]),
    )


def _split(
    paths: WeightedPaths, alive: Array, survival: Array, splits: _Splits
) -> tuple[WeightedPaths, Array]:
    """Reweigh the paths and copy them into the free slots. Also says which slots are now in use."""
    change = in_memory(lambda: -jnp.log(survival * (1 + splits.granted)))
    paths = paths._replace(
        alive=alive,
        log_weight=paths.log_weight + change,
        log_importance=paths.log_importance + change,
    )
    # Each parent marks the place of its first copy, and a running maximum fills in its others.
    slots = indices(alive.size)
    marks = put(jnp.zeros_like(slots), splits.first_copy, slots, splits.granted > 0)
    parents = running_maximum(marks)
    copied = ~alive & (splits.free_place < splits.copies)
    return take(paths, jnp.where(copied, take(parents, splits.free_place), slots)), alive | copied


def _admit_roots(
    rules: Rules, population: Population, splits: _Splits, streams: Stream, live: Array
) -> tuple[WeightedPaths, Array]:
    """A start for every slot, alive in those where a new root enters; and how many do."""
    waiting = (population.arrivals.totals.size - population.started) * live
    room = int(_FILL * splits.free_place.size) - splits.living - splits.copies
    if rules.copies is not None:  # Their first splits must find room too.
        room = -(-room // rules.copies.astype(jnp.int32))
    entering = jnp.clip(room, 0, waiting)
    starts = draw_starts(rules.passage, rules.start_tilt, streams)
    roots = _new_roots(
        origins=starts.points,
        alive=splits.free_place < splits.copies + entering,
        root=population.started + splits.free_place - splits.copies,
        parameters=population.paths.gradient.shape[1],
    )
    roots = roots._replace(log_weight=starts.log_weight)
    if rules.copies is not None:
        roots = roots._replace(log_importance=roots.log_importance + jnp.log(rules.copies))
    return roots, entering


def one_pass(
    rules: Rules, stream: Stream, population: Population, live: Array
) -> tuple[Population, Report]:
    """Move every path, collect the hits, apply the window, and start new roots in spare slots."""

    def streams_for(purpose: int) -> Stream:
        slots = indices(population.paths.alive.size)
        return members(derive(stream, population.passes, purpose), slots)

    paths, report = advance(rules, population.paths, streams_for(_MOVES), live)

    # A hit plays no roulette, so one uniform serves for whichever of the two a path needs.
    chance = in_memory(lambda: uniform(derive(streams_for(_CHANCES), 0)))
    hit = paths.alive & (paths.point.level >= rules.passage.goal)
    arrivals = _deliver(population.arrivals, paths, hit, chance)

    going = paths.alive & ~hit & ~paths.point.ended
    saved = (_SPLITS_A_ROOT - _USUAL_SPLITS) * population.started.astype(real())
    is_thrifty = population.spare_splits > saved
    least_spared = jnp.where(is_thrifty, arrivals.log_unit - _LOG_LIGHTEST, jnp.inf)
    alive, survival = _roulette(rules, paths, going, chance, least_spared)
    splits = _grant_splits(rules, paths, alive, population.spare_splits)
    paths, in_use = _split(paths, alive, survival, splits)
    roots, entering = _admit_roots(rules, population, splits, streams_for(_STARTS), live)

    earned_splits = _SPLITS_A_ROOT * entering.astype(real())
    after = Population(
        paths=choose(in_use, paths, roots),
        arrivals=arrivals,
        started=population.started + entering,
        spare_splits=population.spare_splits - splits.copies + earned_splits,
        passes=population.passes + 1,
    )
    return after, report


def is_over(population: Population) -> Array:
    return (population.started == population.arrivals.totals.size) & ~some(population.paths.alive)


def some_passes(
    rules: Rules, stream: Stream, population: Population, live: Array
) -> tuple[Population, Report]:
    """The passes of one step."""
    # A black box pauses after every pass, so that a failure loses the fewest calls.
    last = population.passes + (1 if rules.passage.blackbox else _PASSES)

    def going(carry: tuple[Population, Report]) -> Array:
        return live & carry[1].ok & (carry[0].passes < last) & ~is_over(carry[0])

    def move(carry: tuple[Population, Report]) -> tuple[Population, Report]:
        paths, report = one_pass(rules, stream, carry[0], going(carry))
        return paths, carry[1].plus(report)

    return lax.while_loop(going, move, (population, Report.empty(zeros(rules.passage.example))))
