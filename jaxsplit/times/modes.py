"""The search for metastable modes: sets of states in which paths settle, and stay for long.

Excursions leave each mode that is known. One that comes to no known core is followed until it
settles, and has then found another mode. A shorter stay is no mode: it lies within a cycle.
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import as_matrix
from ..base.formatting import describe
from ..base.types import Floats, Tree, real
from ..processes.jumps.thinning import is_periodic
from .boxes import MOST_MODES, Cores, StateBox, usual_states
from .excursions import PATHS, Drives, Excursions, Limits, draw_drives, run_excursions
from .long_paths import LongPaths, NoReturn, heights_of, not_returning, repeated, rows_of
from .settling import Settled, settle

START = 0
AT_REST = MOST_MODES + 1
AT_REST_IN_EVENT = MOST_MODES + 2
NODES = MOST_MODES + 3
"""The nodes of the chain of modes. Those between the start and the states of rest are modes."""
_SHORT_MEMORY = 64
"""A reliable system forgets a state within this many steps."""
_KNOWN_SHARE = 0.05
"""Paths have settled in no new mode if this share of them lies in the known cores."""
_PATIENCE = 2
"""An excursion is driven for this many times its mode's memory, and then has as long to return."""
_LONG_WAIT = 20
"""One state is a mode if paths wait there this many times as long as for a step in any other."""
_LEAST_STAY = 1e-4
"""But outside the event, only if its chance times that wait may be this share of such a step."""
_UNWEIGHED = (
    "The process has a slow mode that could not be weighed, around the state {state}, so the "
    "answer may be far off. {cause}"
)
_TOO_MANY = (
    f"There are more than {MOST_MODES} modes. If the state holds a counter that the dynamics "
    "ignore, leave it out; if like units are slow to change, hold only their number."
)


def unweighed(x: Tree, cause: str) -> str:
    return _UNWEIGHED.format(state=describe(x), cause=cause)


class Basin(NamedTuple):
    """A mode that has been found."""

    settled: Settled
    core: StateBox
    """A path that comes here is in the mode."""
    typical: Tree
    """One of its states, as the user sees it."""

    @property
    def is_slow(self) -> bool:
        """Whether its cycles take many steps."""
        return self.settled.steps > _SHORT_MEMORY


def basin_of(paths: LongPaths, settled: Settled) -> Basin:
    xs = paths.whole.dynamics.observe(settled.states)
    core = usual_states(xs)
    numbers = np.nan_to_num(np.real(as_matrix(xs)).astype(float), posinf=0, neginf=0)
    offsets = np.abs(numbers - np.median(numbers, axis=0)) / (numbers.std(axis=0) + 1e-300)
    nearest = np.argmin(np.where(core.holds_rows(xs), offsets.sum(axis=1), np.inf))
    return Basin(settled, core, rows_of(xs, nearest))


class Route(NamedTuple):
    """What excursions have shown of the way from one node to another."""

    chance: float = 0.0
    """A rough one, which may be far too low."""
    crossings: int = 0
    """How many unforced paths took it."""


class Modes:
    """What the search has found. Mode `i` of `basins` is the node `i + 1`."""

    def __init__(self, paths: LongPaths, target: float) -> None:
        self.paths = paths
        self.target = target
        """The least height of the event."""
        self.basins: list[Basin] = []
        self.routes: dict[tuple[int, int], Route] = {}
        self.hit_from: set[int] = set()
        self.rests: dict[int, Tree] = {}
        """For each node of rest that paths have come to, a state of it."""
        self.doubt: str | None = None
        """Why the search was left unfinished."""

    def cores(self, but: int | None = None) -> Cores:
        boxes = [basin.core for basin in self.basins]
        return Cores.of(boxes, self.paths.whole.start.output, None if but is None else but - 1)

    def others(self, node: int) -> Cores | None:
        """The cores in which a cycle of this node ends, if there are several modes."""
        return self.cores(but=node) if len(self.basins) > 1 else None

    def typical(self, node: int) -> Tree:
        return self.rests[node] if node >= AT_REST else self.basins[node - 1].typical

    def drop(self, node: int) -> None:
        """Forget a mode. The later ones move up."""
        del self.basins[node - 1]

        def renumbered(other: int) -> int:
            return other - (node < other < AT_REST)

        kept = {way: route for way, route in self.routes.items() if node not in way}
        self.routes = {(renumbered(a), renumbered(b)): route for (a, b), route in kept.items()}
        self.hit_from = set(map(renumbered, self.hit_from - {node}))

    def patience(self, node: int) -> int:
        """That of the excursions from a node, in steps."""
        steps = self.basins[max(node - 1, 0)].settled.steps if self.basins else 0
        return min(_PATIENCE * max(steps, 32), self.paths.whole.max_steps)

    def limits(self, node: int, steps: int) -> Limits:
        step_time = max((basin.settled.step_time for basin in self.basins), default=np.inf)
        dynamics = self.paths.whole.dynamics
        long_wait = np.inf if is_periodic(dynamics) else _LONG_WAIT * step_time
        return Limits(self.cores(), np.int32(node - 1), np.int32(steps), real().type(long_wait))

    def rest_nodes(self, states: Tree, heights: Floats) -> np.ndarray:
        """The node of each state that has no rate left, and otherwise -1."""
        dynamics = self.paths.whole.dynamics
        kinds = np.where(heights >= self.target, AT_REST_IN_EVENT, AT_REST)
        nodes = np.where(dynamics.has_halted(states), kinds, -1)
        for node in {AT_REST, AT_REST_IN_EVENT}.intersection(np.unique(nodes)):
            self.rests.setdefault(node, dynamics.observe(rows_of(states, np.argmax(nodes == node))))
        return nodes

    def search(self) -> None:
        paths = self.paths
        starts = paths.starts(paths.lanes)
        paths.require_homogeneous(starts)
        is_searched = paths.whole.blackbox is None  # A simulator's steps are too dear.
        settled = settle(paths, starts, in_one_mode=is_searched)
        if isinstance(settled, Settled):
            self.basins.append(basin_of(paths, settled))
            is_searched &= settled.memory is None
        if not is_searched:
            return
        node = START
        if np.all(self.cores().places(paths.whole.dynamics.observe(starts)) >= 0):
            node += 1
        while node <= len(self.basins) and self.doubt is None:
            known = len(self.basins)
            self.hit_from.discard(node)
            if node == START:
                self._explore(node, starts, np.zeros(paths.lanes))
            else:
                self._explore(node, *self.basins[node - 1].settled[:2])
            # Excursions have passed through the core of a mode that was new, so they go again.
            node += len(self.basins) == known

    def _explore(self, node: int, sample: Tree, heights: np.ndarray) -> None:
        paths = self.paths
        whole = paths.whole
        steps = self.patience(node)
        drives = draw_drives(
            paths.generator(), whole, whole.dynamics.observe(sample), heights, steps
        )
        states, going = repeated(sample, PATHS), np.ones(PATHS, bool)
        limits = self.limits(node, 2 * steps)
        first = found = paths.call(run_excursions, whole, states, going, drives, limits)[0]
        self._note(node, found, going, first.log_weight, drives)
        while (going := np.asarray(found.going)).any():
            states = found.point.state
            steps = self._follow(rows_of(states, np.flatnonzero(going)[:1]), steps)
            if self.doubt:
                return
            undriven = Drives.none(drives.slope.shape[1])
            limits = self.limits(node, steps)
            found = paths.call(run_excursions, whole, states, going, undriven, limits)[0]
            self._note(node, found, going, first.log_weight, drives)
        self._add_slowest(node, first)

    def _follow(self, stray: Tree, steps: int) -> int:
        """Note the mode in which one path settles, if that is new. Return how many more steps the
        other strays may take."""
        paths = self.paths
        whole = paths.whole
        x = whole.dynamics.observe(rows_of(stray, np.int64(0)))
        try:
            settled = settle(paths, stray, in_one_mode=True)
            if isinstance(settled, Settled) and self._is_new(settled):
                basin = basin_of(paths, settled)
                if settled.memory:
                    self.doubt = unweighed(basin.typical, f"`{settled.memory}` does not settle.")
                elif len(self.basins) == MOST_MODES:
                    self.doubt = unweighed(basin.typical, _TOO_MANY)
                else:
                    self.basins.append(basin)
                return max(steps, _PATIENCE * settled.steps)
            if steps >= whole.max_steps:
                raise NoReturn(not_returning(whole, rows_of(stray, np.int64(0))))
        except NoReturn as reason:
            self.doubt = unweighed(x, str(reason))
            return steps
        taken = settled.steps if isinstance(settled, Settled) else settled
        return min(_PATIENCE * max(2 * steps, taken), whole.max_steps)

    def _is_new(self, settled: Settled) -> bool:
        places = self.cores().places(self.paths.whole.dynamics.observe(settled.states))
        return bool(np.mean(places >= 0) < _KNOWN_SHARE)

    def _note(
        self, node: int, found: Excursions, ran: np.ndarray, log_weight: Floats, drives: Drives
    ) -> None:
        point = found.point
        if np.any(ran & (found.peak >= self.target)):
            self.hit_from.add(node)
        has_hit = point.level >= self.paths.whole.goal
        ends = self.rest_nodes(point.state, point.level)
        ends = np.where((ends < 0) & (found.core >= 0), found.core + 1, ends)
        ends = np.where(ran & ~found.going & ~has_hit & ~np.isnan(point.level), ends, -1)
        for end in set(ends.tolist()) - {-1, node}:
            self._add_route(node, end, log_weight[ends == end], drives.is_unforced[ends == end])

    def _add_route(self, node: int, end: int, log_weight: Floats, is_unforced: np.ndarray) -> None:
        chance, crossings = self.routes.get((node, end), Route())
        chance += np.exp(log_weight.astype(float)).sum() / PATHS
        self.routes[node, end] = Route(min(chance, 1), crossings + int(is_unforced.sum()))

    def _add_slowest(self, node: int, found: Excursions) -> None:
        """Make a mode of the one state whose long waits matter most, if any do."""
        whole = self.paths.whole
        long_wait = self.limits(node, 0).long_wait
        is_new = self.cores().places(whole.dynamics.observe(found.slowest)) < 0
        rows = np.flatnonzero(is_new & (found.wait > long_wait))
        if not rows.size or len(self.basins) == MOST_MODES:
            return
        row = rows[np.argmax(found.log_stay[rows], keepdims=True)]
        state, wait, log_stay = rows_of((found.slowest, found.wait, found.log_stay), row)
        height = heights_of(whole, state)
        if height[0] >= self.target or log_stay[0] > np.log(_LEAST_STAY * long_wait / _LONG_WAIT):
            self.basins.append(basin_of(self.paths, Settled(state, height, 1, float(wait[0]))))
            self._add_route(node, len(self.basins), log_stay - np.log(wait), np.zeros(1, bool))
