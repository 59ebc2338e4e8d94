"""What `passage_time` and `long_run` share: finding the modes, and weighing each."""

from typing import NamedTuple

import numpy as np

from ..base.records import evolve
from ..processes.jumps.thinning import is_periodic
from ..results.doubts import HIDDEN_MEMORY
from ..run.driver import Plan
from ..splitting.job import make_job
from .chain import (
    IN_EVENT,
    ONSETS,
    TIME,
    Figure,
    Mode,
    Part,
    cycles_in,
    estimate_of,
    lasting_cycles,
    table_of,
)
from .crossings import PILOT, ROUGH, with_crossings
from .cycles import Ending
from .entrances import Entrances, entrances_of
from .long_paths import NoMeanTime, rows_of
from .modes import START
from .nodes import Node, Plain
from .studies import Study

_FORGETS_NOT = (
    "The process does not forget its start: `{}` still drifts, or keeps its value, from cycle to "
    "cycle. Unless the dynamics ignore it, there is no one answer."
)
_FLAT_SCORE = (
    "The score does not vary where the process spends its time, so it marks no cycles. Give a "
    "score that says how near the threshold is, and not only whether it is reached; or a `floor`."
)
_TOO_ROUGH = (
    "The modes are weighed so roughly that the answer may be off by far more than its error. "
    "Raise `n`, or start the process in the mode that matters."
)
_NEGLIGIBLE_SHARE = 1e-3
"""A run that moves the answer by less brings no doubt to it. A start with a smaller share of the
time and of the event is not shown."""
_PILOT_ROOM = 100
"""A score that misleads splitting may leave it too low by this factor."""
_STAYS = 16
"""The hits' stays may have the variance of a mean of `n` over this: 2% at the usual `n`."""
_FEWEST_REPLICAS = 4
_MOST_REPLICAS = 16
_MOST_STEPS_A_PATH = 1000
"""A run is not done again for a smaller gain than the first, nor at a greater effort than these."""


class Weighed(NamedTuple):
    parts: list[Part]
    modes: tuple[Mode, ...]
    doubts: list[str]
    floor: float | None
    cycle: np.ndarray | None
    """Of the mode with most of the event: the score at which its cycles end, and its row."""


def _mode_nodes(study: Study) -> dict[int, Node]:
    """A mode that paths leave within a few cycles is none, and lies within those of others."""
    modes, paths = study.modes, study.paths
    while modes.doubt and len(modes.basins) > 1:
        modes.drop(len(modes.basins))
    found: list[Entrances] = []
    while (number := len(found) + 1) <= len(modes.basins):
        floor = study.floor if number == 1 else None
        basin, others = modes.basins[number - 1], modes.others(number)
        entrances = entrances_of(paths, paths.whole, basin, others, floor, joins=not modes.doubt)
        if entrances is None:
            modes.drop(number)
        else:
            found.append(entrances)
    return {number: study.node(number, entrances) for number, entrances in enumerate(found, 1)}


def _require_a_slope(study: Study) -> None:
    basins = study.modes.basins
    if len(basins) == 1 and study.floor is None and not is_periodic(study.event.dynamics):
        heights = basins[0].settled.heights
        if np.ptp(heights) == 0 and heights[0] < study.modes.target:
            raise NoMeanTime(_FLAT_SCORE)


def _start_node(study: Study, nodes: dict[int, Node]) -> Node:
    paths = study.paths
    never = Ending.never(study.event.start.output)
    ending = nodes[1].entrances.ending if len(nodes) == 1 else never
    entrances = Entrances.at(paths, ending, paths.starts(paths.pool_size))
    return study.node(START, entrances)._replace(home=1)


def _hits_of(study: Study, node: Node, plain: Plain) -> Part:
    """What the cycles that reach the event add. If rare, long stays leave that rough, it is
    measured anew by more replicas, which share one guide."""
    result = study.run_method(study.job, node)
    part = node.by_method(result, plain)
    if not part.mean[IN_EVENT] or study.job.blackbox is not None:
        return part
    of_stays = np.sum((part.deviations[:, IN_EVENT] / part.mean[IN_EVENT]) ** 2)
    replicas = min(round(of_stays / max(result.rel_error**2, _STAYS / node.n)), _MOST_REPLICAS)
    if replicas < _FEWEST_REPLICAS:
        return part
    plan = Plan(1, rel_error=0.0, max_cost=_MOST_STEPS_A_PATH * node.n, max_replicas=replicas)
    return node.by_method(study.run_method(study.job, node, plan), plain)


def _seems_cut_off(study: Study, number: int) -> bool:
    """Whether excursions have reached the event only from other modes. A run from this one is then
    likely to be in vain, and on long paths it would take most of the time."""
    modes = study.modes
    is_slow = modes.basins[number - 1].is_slow
    return is_slow and number not in modes.hit_from and bool(modes.hit_from - {START})


def _cycles(study: Study, table: np.ndarray) -> np.ndarray:
    return lasting_cycles(table) if study.goes_on else cycles_in(table)


def _may_matter(study: Study, node: Node, table: np.ndarray) -> bool:
    """Whether a small run of splitting leaves it open that the mode's own hits do."""
    cycles = _cycles(study, table)
    hits = cycles @ table[:, ONSETS if study.goes_on else START]
    least = _NEGLIGIBLE_SHARE / _PILOT_ROOM * hits
    if not least or least >= cycles[node.number]:
        return not least
    log_p_min = float(np.log(least / cycles[node.number]))
    job = make_job(evolve(study.problem, floor=None), PILOT, log_p_min=log_p_min)
    return bool(study.run_method(job, node._replace(n=PILOT.n)).log_p > log_p_min)


def _parts(study: Study, nodes: dict[int, Node], figure: Figure) -> tuple[list[Part], list[str]]:
    """The estimates, and the doubts about ways between modes."""
    parts = [] if START in nodes else [Part.only(START, 1, 1.0)]
    cut_off = []
    for node in nodes.values():
        plain = node.plainly()
        parts.append(plain.part)
        if not plain.is_whole and _seems_cut_off(study, node.number):
            cut_off.append((node, plain))
        elif not plain.is_whole:
            parts.append(_hits_of(study, node, plain))
    parts, doubts = with_crossings(study, parts, figure)
    for node, plain in cut_off:
        if plain.least_chance > 0 or _may_matter(study, node, table_of(parts)):
            parts.append(_hits_of(study, node, plain))
    return parts, doubts


def _doubts_of_runs(study: Study, parts: list[Part], figure: Figure) -> list[str]:
    """Those that matter. A run with no hit does if there is no answer without it, or if excursions
    have shown that it should have some."""
    answer = figure(table_of(parts))

    def matters(part: Part) -> bool:
        if not np.isfinite(answer):
            return True
        if not part.mean.any():
            return part.node in study.modes.hit_from
        return abs(figure(table_of([*parts, part])) - answer) > _NEGLIGIBLE_SHARE

    if not study.runs and study.paths.has_hidden_memory():
        return [HIDDEN_MEMORY]
    return [part.doubt for part in parts if part.doubt and matters(part)]


def _shown(study: Study, nodes: dict[int, Node], shares: np.ndarray) -> tuple[Mode, ...]:
    modes = study.modes
    states = {node: modes.typical(node) for node in {*nodes, *modes.rests} - {START}}
    if START in nodes and shares[START].max() > _NEGLIGIBLE_SHARE:
        start = rows_of(nodes[START].entrances.states, np.int64(0))
        states[START] = study.event.dynamics.observe(start.inner)
    order = sorted(states, key=lambda node: -shares[node, 0])
    return tuple(Mode(states[node], *shares[node].tolist()) for node in order)


def _floor_of(study: Study, node: Node) -> float:
    boundary = node.entrances.ending.boundary
    if boundary == np.inf:  # Its cycles end anywhere in its core.
        settled, core, _ = study.modes.basins[node.number - 1]
        boundary = settled.heights[
            core.holds_rows(study.event.dynamics.observe(settled.states))
        ].max()
    return study.job.request.sign * float(boundary) + 0.0  # Adding zero turns -0.0 into 0.0.


def weigh(study: Study, figure: Figure) -> Weighed:
    """Measure all that the `figure` needs."""
    modes = study.modes
    study.compile_ahead()
    modes.search()
    nodes = _mode_nodes(study)
    _require_a_slope(study)
    doubts = [modes.doubt] if modes.doubt else []
    memories = (node.entrances.memory for node in nodes.values())
    doubts += [_FORGETS_NOT.format(memory) for memory in memories if memory]
    # The long run of a single mode does not depend on the start.
    has_start = not study.goes_on or len(nodes) != 1 or modes.rests
    everywhere = nodes | ({START: _start_node(study, nodes)} if has_start else {})
    parts, of_ways = _parts(study, everywhere, figure)
    doubts = list(dict.fromkeys(doubts + of_ways + _doubts_of_runs(study, parts, figure)))
    if len(nodes) > 1 and not doubts and ROUGH < estimate_of(figure, parts).rel_error < np.inf:
        doubts = [_TOO_ROUGH]

    table = table_of(parts)
    shares = _cycles(study, table)[:, None] * table[:, [TIME, IN_EVENT if study.goes_on else START]]
    shares /= np.maximum(shares.sum(axis=0), np.finfo(float).tiny)
    weighed = Weighed(parts, _shown(study, everywhere, shares), doubts, floor=None, cycle=None)
    if not nodes:
        return weighed
    main = max(nodes, key=lambda number: shares[number, 1])
    return weighed._replace(floor=_floor_of(study, nodes[main]), cycle=table[main])
