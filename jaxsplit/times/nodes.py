"""The means over the cycles of one node.

Cycles that miss the event are run plainly, but for their forced jumps. Those that reach it come
from the method, unless they are common, and for the long run they go on to their ends.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..base.types import Floats
from ..processes.passage import Passage
from ..results.result import Result, replicas_of
from ..results.samples import per_sample
from .boxes import Cores
from .chain import COLUMNS, IN_EVENT, ONSETS, TIME, Part
from .cycles import InCycle, in_cycles
from .entrances import Entrances
from .long_paths import LongPaths, Segment, rows_of
from .modes import NODES, START, Modes
from .tallies import Tally, endless, tallied

_COMMON = 0.1
"""If this share of the cycles reaches the event, plain ones serve for that too."""
_DEVIATIONS = 4
_SURE = 0.9999
"""The method's chance is doubted if it and that of plain cycles differ by more than both allow."""
_MISSED_JUMP = (
    "The method missed a jump that is too rare for its paths to take, and that leads to the event. "
    "Use `js.WeightedEnsemble` with its steering, which forces such jumps."
)
_MOST_BATCHES = 32
_STEPS_A_PATH = 300
"""Plain cycles are added until their means are precise, but for no more steps than this for each
path of the method, which is about what a run that learns takes."""
_LOOSER = 2
"""The chance of a way to another mode, and a hit's time in the event, may have this many times the
error of a mean of `n` exponential times."""
_MOST_REPEATS = 16
"""A run from each hit costs about as much as the method's own, so there are no more for each of its
`n` paths."""


def _sums(groups: Floats, rows: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros((count, COLUMNS))
    for column in np.flatnonzero(rows.any(axis=0)):
        sums[:, column] = np.bincount(groups, rows[:, column], count)
    return sums


class _Hits(NamedTuple):
    states: Any
    """They are needed only if cycles go on."""
    weights: np.ndarray
    durations: np.ndarray
    lanes: Floats


class Plain(NamedTuple):
    """What plain cycles show."""

    part: Part
    is_whole: bool
    """Whether that includes those which reach the event."""
    least_chance: float
    """The chance of those is surely no less. Forced jumps may lead straight there."""


class Node(NamedTuple):
    """The cycles of a mode; or the paths from the start to the modes."""

    modes: Modes
    number: int
    event: Passage
    entrances: Entrances
    others: Cores | None
    goes_on: bool
    """Whether cycles go on through the event. Otherwise it leads back to the start."""
    n: int
    home: int
    """The node in which a cycle ends, if it comes to no other core."""

    @property
    def paths(self) -> LongPaths:
        return self.modes.paths

    @property
    def cycles(self) -> Passage:
        return in_cycles(self.event, self.entrances.ending, self.others)

    def _run(self, cycles: Passage, states: InCycle) -> tuple[Segment, np.ndarray]:
        """The segment, and the weight of each path."""
        passage = tallied(cycles, self.event)
        segment = self.paths.run(passage, Tally.begun(states), width=self.paths.pool_size)
        return segment, np.exp(segment.states.log_weight.astype(float))

    def _rows(self, segment: Segment) -> np.ndarray:
        """What each path has added, up to the end of its cycle."""
        tally = segment.states
        states = tally.inner.inner
        ends = self.modes.rest_nodes(states, segment.heights)
        if self.others is not None:
            places = self.others.places(self.event.dynamics.observe(states))
            ends = np.where((ends < 0) & (places >= 0), places + 1, ends)
        rows = np.zeros((ends.size, COLUMNS))
        rows[np.arange(ends.size), np.where(ends < 0, self.home, ends)] = 1
        rows[:, [TIME, IN_EVENT, ONSETS]] = np.c_[segment.durations, tally.time, tally.onsets]
        return rows

    def _run_on(self, hits: _Hits, effort: int) -> np.ndarray:
        """The means over `effort` runs from a hit of average weight. Each hit gets runs in
        proportion to its weight, since the luck of one stay would multiply that of a heavy hit."""
        repeats = np.maximum(np.rint(effort * hits.weights / hits.weights.mean()), 1).astype(int)
        origins = np.repeat(np.arange(repeats.size), repeats)
        sums = np.zeros((repeats.size, COLUMNS))
        for batch in np.array_split(origins, -(-origins.size // self.paths.pool_size)):
            segment, weights = self._run(endless(self.cycles), rows_of(hits.states, batch))
            sums += _sums(batch, weights[:, None] * self._rows(segment), repeats.size)
        return sums / repeats[:, None]

    def _rows_of_hits(self, hits: _Hits, tolerable: float) -> np.ndarray:
        """What each hit's whole cycle adds, with at most the `tolerable` variance from its rest."""
        rows = np.zeros((hits.weights.size, COLUMNS))
        rows[:, START] = 1
        if self.goes_on and rows.size:
            rows = self._run_on(hits, effort=1)
            shares = hits.weights / hits.weights.sum()
            mean = max(shares @ rows[:, IN_EVENT], np.finfo(float).tiny)
            noise = np.sum((shares * (rows[:, IN_EVENT] / mean - 1)) ** 2) * rows[:, IN_EVENT].any()
            effort = min(math.ceil(noise / tolerable), _MOST_REPEATS * self.n // shares.size)
            if effort > 1:
                rows = self._run_on(hits, min(effort, _MOST_REPEATS))
            rows[:, ONSETS] += hits.durations > 0
        rows[:, TIME] += hits.durations
        return rows

    def _plain_part(self, sums: np.ndarray, weights: np.ndarray) -> Part:
        """From the sums over each long path's entrances, and those of their weights."""
        mean = sums.sum(axis=0) / weights.sum()
        deviations = (sums - np.outer(weights, mean)) / weights.sum()
        return Part(self.number, mean, deviations, dof=np.count_nonzero(weights) - 1.0)

    def _is_precise(self, part: Part) -> bool:
        allowed = np.full(COLUMNS, _LOOSER**2 / self.n)
        allowed[[TIME, START, self.home]] = 2 / self.n, 2 / self.n, 1
        is_rough = np.sum(part.deviations**2, axis=0) > allowed * part.mean**2
        if self.number == START:  # It comes only once, so only what is common matters.
            is_rough[:NODES] &= part.mean[:NODES] > _COMMON
            is_rough[NODES:] &= part.mean[START] > _COMMON
        return not is_rough.any()

    def plainly(self) -> Plain:
        paths = self.paths
        starts = rows_of(self.entrances.states, np.arange(self.entrances.size))
        sums, totals = np.zeros((paths.lanes, COLUMNS)), np.zeros(paths.lanes)
        last_cost = paths.cost + _STEPS_A_PATH * self.n * (self.event.blackbox is None)
        for batch in range(_MOST_BATCHES):
            segment, weights = self._run(self.cycles, starts)
            if not batch:
                shares = weights * segment.hit / weights.sum()
                is_whole = self.number == START or shares.sum() > _COMMON
                least_chance = shares.sum() - _DEVIATIONS * np.linalg.norm(shares)
            rows = self._rows(segment) * ~segment.hit[:, None]
            if is_whole:
                hits = _Hits(segment.states.inner, weights, segment.durations, starts.lane)
                rows[segment.hit] = self._rows_of_hits(rows_of(hits, segment.hit), np.inf)
            sums += _sums(starts.lane, weights[:, None] * rows, paths.lanes)
            totals += np.bincount(starts.lane, weights, paths.lanes)
            part = self._plain_part(sums, totals)
            if self._is_precise(part) or paths.cost >= last_cost:
                break
        return Plain(part, bool(is_whole), float(least_chance))

    def by_method(self, result: Result, plain: Plain) -> Part:
        """What the cycles that reach the event add, from the method's run on `cycles`."""
        doubt = None if result.reliable else result.warning
        if result.log_p == -np.inf or result.interval(_SURE)[1] < plain.least_chance:
            doubt = _MISSED_JUMP if plain.least_chance > 0 else doubt
        if result.log_p == -np.inf:
            return Part(self.number, np.zeros(COLUMNS), np.zeros((0, COLUMNS)), doubt=doubt)
        replicas = replicas_of(result)
        samples = result.samples
        weights = np.asarray(result.weights, float)
        lanes = samples.lane if self.goes_on else samples
        hits = _Hits(samples, weights, np.asarray(result.durations, float), lanes)
        rows = float(result.p) * self._rows_of_hits(
            hits, max(float(result.rel_error) ** 2, _LOOSER**2 / self.n)
        )
        mean = weights @ rows
        first_roots = replicas.request.n * np.arange(replicas.count)[:, None]
        families = per_sample(replicas, replicas.runs.ancestors + first_roots)
        count = self.paths.lanes
        offered = np.bincount(self.entrances.states.lane[: self.entrances.size], minlength=count)
        by_lanes = _sums(lanes, weights[:, None] * rows, count) - np.outer(
            offered / offered.sum(), mean
        )
        return Part(
            node=self.number,
            mean=mean,
            deviations=_sums(families, weights[:, None] * (rows - mean), int(families.max()) + 1),
            common=result.rel_error * mean,
            by_entrance=(by_lanes, mean / (self.n * replicas.count) ** 0.5),
            dof=min(count - 1.0, float(replicas.pooled.dof)),
            doubt=doubt,
        )
