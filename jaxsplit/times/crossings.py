"""The ways between modes that plain cycles cannot measure: finding them, and running on them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.arrays import size
from ..base.formatting import describe
from ..base.records import evolve
from ..base.types import Function, Tree, real
from ..ensemble import WeightedEnsemble
from ..processes.jumps.clocked import LEAST_TILT
from ..processes.jumps.thinning import is_periodic
from ..processes.passage import Passage
from ..run.driver import Plan
from ..splitting.ams import AMS
from ..splitting.job import make_job
from .chain import COLUMNS, TIME, Figure, Part, change_by, estimate_of, table_of
from .entrances import entrances_of
from .excursions import PATHS
from .modes import AT_REST, NODES, START, Basin, Modes, Route, unweighed
from .studies import Study, plain_passage

PILOT = AMS(2000)
_MOST_STEPS_A_PATH = 1.5e4
"""For each of the method's `n`, a way over a barrier may take this many steps."""
_NO_WAY = "No run could measure the way there from {}. Raise `n`, or start the process there."
ROUGH = 0.3
_IF_ROUGH = 1e2
_IF_OVER_A_BARRIER = 1e6
"""A chance with a larger error than the first may be too low by the second; or by the third, if
tilted paths showed it, since a tilt that is drawn at random wastes most of their weight."""
_DEVIATIONS = 3
_MATTERS = 0.08
"""A chance is measured anew if that many of its errors would move the answer by this much."""
_ERROR_OF_A_WAY = 0.02
"""Each may add this much to that of the answer."""
_BY_LUCK = 3
_CYCLES = 64 / LEAST_TILT
"""So many unforced excursions may take a way by luck, beyond those that its chance in as many
cycles as this explains. A tilt that holds back all other jumps raises that chance."""


def _guesses(modes: Modes, parts: list[Part]) -> list[Part]:
    """For each way that only excursions have taken, their rough chance of it. Plain cycles would
    have shown a larger one than `most`."""
    table = table_of(parts)
    routes = modes.routes.items()
    most = 1 / modes.paths.pool_size
    return [
        Part.only(*way, min(x.chance, most), rel_error=1.0) for way, x in routes if not table[way]
    ]


class _Way(NamedTuple):
    """A way between two nodes, whose chance is too uncertain."""

    change: float
    """By how much the answer may be off for it."""
    source: int
    target: int
    is_rough: bool
    """Whether the error of its chance says nothing."""
    is_over_a_barrier: bool


def _most_doubtful(
    modes: Modes, parts: list[Part], figure: Figure, but: set[tuple[int, int]]
) -> _Way | None:
    table = table_of(parts)
    ways = []
    for source, target in np.argwhere(table[:, :NODES]).tolist():
        way = source, target
        if target in (START, source) or way in but:
            continue
        chance = table[way]
        slope = (np.arange(COLUMNS) == target) / chance
        error = sum(part.variance(slope) for part in parts if part.node == source) ** 0.5
        by_error = 1 + _DEVIATIONS * error
        crossings = modes.routes.get(way, Route()).crossings
        has_barrier = crossings > _BY_LUCK + (error < ROUGH) * chance * _CYCLES * PATHS
        factor = _IF_OVER_A_BARRIER if has_barrier else by_error if error < ROUGH else _IF_ROUGH
        factors = max(min(factor, 1 / chance), by_error), 1 / min(factor, _IF_ROUGH)
        change = max(abs(change_by(figure, table, way, x)) for x in factors)
        ways.append(_Way(change, source, target, factor > by_error, has_barrier))
    return max((way for way in ways if way.change > _MATTERS), default=None)


def _replaced(parts: list[Part], way: _Way, new: Part) -> list[Part]:
    """The `parts`, with a `new` estimate of a way in place of what they said of it."""
    is_kept = np.arange(COLUMNS) != way.target

    def without(part: Part) -> Part:
        return jax.tree.map(lambda x: x * is_kept if np.ndim(x) else x, part)

    return [*(without(part) if part.node == way.source else part for part in parts), new]


def _wanted_error(figure: Figure, parts: list[Part], way: _Way) -> float:
    """The relative error that the chance of a way may have. A rough one does not show how much it
    matters."""
    if way.is_rough:
        return _ERROR_OF_A_WAY
    slope = change_by(figure, table_of(parts), (way.source, way.target), 1 + ROUGH) / ROUGH
    return min(_ERROR_OF_A_WAY / max(abs(slope), 1e-9), ROUGH / 2)


def _is_on_a_line(whole: Passage) -> bool:
    return size(whole.start.output) == 1 and not whole.has_numbered_states


def _nearness(whole: Passage, source: Basin, target: Basin) -> Function:
    """A score that rises from one mode to zero, which it reaches in the core of another."""
    low, high = jax.tree.map(lambda x: np.asarray(x, real()), target.core)
    xs = whole.dynamics.observe(source.settled.states)

    def unit(sample: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        centre = sample.mean(axis=0)
        gap = np.maximum(np.maximum(low - centre, centre - high), 0)
        unit = np.maximum(gap, 4 * sample.std(axis=0))
        return np.maximum(unit, sample.dtype.kind != "f") + (unit == 0) * (sample.dtype.kind == "f")

    units = jax.tree.map(unit, xs, low, high)

    def by_distance(x: Tree) -> Array:
        def outside(x: Array, low: Array, high: Array, unit: Array) -> Array:
            return jnp.sum(jnp.maximum(jnp.maximum(low - x, x - high), 0) / unit)

        return -jnp.stack(jax.tree.leaves(jax.tree.map(outside, x, low, high, units))).sum()

    if not _is_on_a_line(whole):
        return by_distance
    # On a line, a path that has passed the near end of the core has come to it.
    sample, lowest, highest = jax.tree.leaves((xs, low, high))
    sign, end = (1.0, lowest) if sample.mean() < lowest else (-1.0, highest)
    return lambda x: jnp.sum(sign * (jax.tree.leaves(x)[0] - end))


def _chance_of(study: Study, way: _Way, parts: list[Part], figure: Figure) -> Part | None:
    """That of a way between two modes, from the rate of a passage with a score of its own. None if
    it cannot be had."""
    modes, event = study.modes, study.event
    source, target = way.source, way.target
    if source == START or target >= AT_REST or is_periodic(event.dynamics):
        return None
    basin = modes.basins[source - 1]
    problem = evolve(
        study.problem,
        score=_nearness(event, basin, modes.basins[target - 1]),
        threshold=0.0,
        event=">=",
        floor=None,
        monitor="steps",
        stop=None if study.goes_on else lambda x: event.height_of(x) >= event.target,
    )
    job = make_job(problem, WeightedEnsemble(PILOT.n))
    passage = plain_passage(job)
    entrances = entrances_of(study.paths, passage, basin, modes.others(source), floor=None)
    if entrances is None:
        return None
    node = study.node(source, entrances)._replace(event=passage, goes_on=False, n=PILOT.n)
    plain = node.plainly()

    def chance_by(*found: Part) -> Part:
        rate = estimate_of(lambda x: np.log(x[source, START] / x[source, TIME]), list(found))
        chance = table_of(parts)[source, TIME] * np.exp(rate.log_value)
        return Part.only(source, target, chance, rate.rel_error)

    if plain.is_whole:
        return chance_by(plain.part)
    # On a line the score orders the paths, and splitting takes their many steps far faster.
    if way.is_over_a_barrier or basin.is_slow:
        job = make_job(problem, PILOT) if _is_on_a_line(event) else job
    most_cost = _MOST_STEPS_A_PATH * study.job.method.n
    plan = Plan(1, rel_error=_wanted_error(figure, parts, way), max_cost=most_cost)
    hits = node.by_method(study.run_method(job, node, plan), plain)
    return None if hits.doubt else chance_by(plain.part, hits)


def with_crossings(study: Study, parts: list[Part], figure: Figure) -> tuple[list[Part], list[str]]:
    """The `parts`, with every way that the `figure` needs; and doubts of those that are lacking."""
    modes = study.modes
    parts = parts + _guesses(modes, parts)
    doubts = []
    tried: set[tuple[int, int]] = set()
    while way := _most_doubtful(modes, parts, figure, but=tried):
        tried.add((way.source, way.target))
        if part := _chance_of(study, way, parts, figure):
            parts = _replaced(parts, way, part)
        elif way.is_rough:
            whence = "the start" if way.source == START else describe(modes.typical(way.source))
            doubts.append(unweighed(modes.typical(way.target), _NO_WAY.format(whence)))
    return parts, doubts
