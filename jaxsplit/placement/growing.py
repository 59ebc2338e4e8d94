"""Growing a forest on the host, by splitting with a fixed effort.

In each stage the paths run until their importance has risen by about 1, or they end. As many as
before are then drawn from those that are left, by weight times exp(importance).
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..base import platforms
from ..base.noise import Stream, derive
from ..base.status import SimulationError, Status
from ..base.types import Floats, T, Tree, real
from ..host.session import Session
from ..processes.passage import PathPoint
from ..run.faults import explain_path
from .climbing import LANES, Climber, Orders, Ranks, Walkers, block_program, origins, walkers_at

EVERY_RECORD_ALONE = 2**30
"""The stride at which a path keeps only its records and its ends."""
_DISAPPOINTMENT = 2.0
"""On its way to the event, a path whose weighted promise has fallen by this much in logarithm waits
for the next draw, which seldom takes it."""


class Nodes(NamedTuple):
    """Every field has a row for each node. A parent comes before its children."""

    parent: np.ndarray
    segment: np.ndarray
    """The stage's number times the paths of a stage, plus the path's."""
    step: np.ndarray
    time: np.ndarray
    peak: np.ndarray
    ranks: Ranks
    states: Tree
    """The dynamics' own; or None, if they are not kept."""


class Grove(NamedTuple):
    """The nodes of a run, and for each of its segments, shaped (stages, paths), some figures."""

    nodes: Nodes
    root: np.ndarray
    log_weight: np.ndarray
    """At the segment's end."""
    last_node: np.ndarray
    hit: np.ndarray
    failed: np.ndarray
    delivered: np.ndarray
    """The weight of the hits that descend from it."""

    @property
    def p(self) -> float:
        return float(self.delivered[0].sum())


class Keeping(NamedTuple):
    """Which steps become nodes."""

    stride: int = EVERY_RECORD_ALONE
    states: bool = False
    most_nodes: float = math.inf
    """Past each multiple of this, the stride grows fourfold."""


def rows(tree: T, chosen: np.ndarray) -> T:
    return jax.tree.map(lambda x: x[chosen], tree)


def _joined(parts: list[T]) -> T:
    return jax.tree.map(lambda *x: np.concatenate(x), *parts)


def systematic(generator: np.random.Generator, weights: np.ndarray, total: int) -> np.ndarray:
    """This many rows, each drawn in proportion to its weight, to within one."""
    reach = np.cumsum(weights)
    return np.searchsorted(reach, (np.arange(total) + generator.random()) / total * reach[-1])


class _Log:
    """The nodes so far, and each path's last."""

    def __init__(self, roots: Walkers, times: np.ndarray, keeping: Keeping) -> None:
        self.keeping = keeping
        self.last = np.arange(times.size)
        self.total = 0
        self.parts: list[Nodes] = []
        self._append(self.last.copy(), self.last.copy(), roots, times)

    @property
    def stride(self) -> np.int32:
        excess = min(self.total // self.keeping.most_nodes, 15)
        return np.int32(min(self.keeping.stride * 4**excess, EVERY_RECORD_ALONE))

    def _append(
        self, parent: np.ndarray, segment: np.ndarray, at: Walkers, times: np.ndarray
    ) -> None:
        states = at.point.state if self.keeping.states else None
        parent, segment, step = (np.asarray(x, np.int32) for x in (parent, segment, at.point.step))
        self.parts.append(
            Nodes(parent, segment, step, times, np.asarray(at.peak), at.ranks, states)
        )
        self.total += parent.size

    def add(
        self, stage: int, paths: np.ndarray, steps: Walkers, times: Floats, kept: Floats
    ) -> None:
        """Take in a block of steps of these paths."""
        where = np.nonzero(kept)
        owners = paths[where[0]]
        new = self.total + np.arange(owners.size)
        is_first = np.diff(owners, prepend=-1) != 0
        parent = np.where(is_first, self.last[owners], new - 1)
        is_last = np.diff(owners, append=-1) != 0
        self.last[owners[is_last]] = new[is_last]
        self._append(parent, stage * self.last.size + owners, *rows((steps, times), where))  # type: ignore[arg-type]


class Grower:
    """Grows groves, each with new random numbers, and counts their steps."""

    def __init__(self, stream: Stream, after_block: Callable[[int], None]) -> None:
        self.stream = stream
        self.generator = np.random.default_rng([int(word) for word in stream])
        self.after_block = after_block
        self.session = Session()
        self.cost = 0

    def _new_stream(self) -> Stream:
        return Stream(*self.generator.integers(2**32, size=2, dtype=np.uint32))  # type: ignore[arg-type]

    def starts(self, climber: Climber, n: int) -> PathPoint:
        # They come in rows of one length, so that one program serves any `n`.
        stream = self._new_stream()
        parts = [origins(climber.passage, derive(stream, i), LANES) for i in range(-(-n // LANES))]
        return rows(_joined(jax.device_get(parts)), np.arange(n))

    def _advance(
        self, climber: Climber, walkers: Walkers, orders: Orders, stage: int, log: _Log
    ) -> None:
        """Move every path that is below the ceiling, in place, until it pauses or ends."""
        program = functools.partial(block_program(platforms.settings()))
        if climber.passage.blackbox is not None:
            program = functools.partial(self.session.run, program)
        point = walkers.point
        unfinished = ~point.ended & (point.level < float(climber.passage.goal))
        waiting = np.flatnonzero(unfinished & (climber.importance(walkers.ranks) < orders.ceiling))
        on_device = jax.device_put(climber) if climber.passage.blackbox is None else climber
        while waiting.size:
            paths = waiting[:LANES]
            lanes = paths[np.arange(LANES) % paths.size]
            own = orders._replace(floor=orders.floor[lanes], stride=log.stride)
            going = np.arange(LANES) < paths.size
            moved = program(on_device, self._new_stream(), rows(walkers, lanes), going, own)
            block, report = jax.tree.map(np.asarray, moved)
            if (status := int(report.status)) != Status.RUNNING:
                cause = explain_path(climber.passage, status, *report[-2:])
                raise SimulationError(cause, Status(status))
            self.cost += int(np.sum(block.walkers.point.step[going] - point.step[paths]))
            for whole, part in zip(*map(jax.tree.leaves, (walkers, block.walkers)), strict=True):
                whole[paths] = part[going]
            log.add(stage, paths, block.steps, block.times, block.kept)
            waiting = np.concatenate([paths[block.going[going]], waiting[LANES:]])
            self.after_block(self.cost)

    def grow(
        self, climber: Climber, points: PathPoint, log_weight: np.ndarray, keeping: Keeping
    ) -> Grove:
        """A run from roots with these weights."""
        n = log_weight.size
        chunks = np.arange(-(-n // LANES) * LANES).reshape(-1, LANES) % n
        begun = jax.device_get([walkers_at(climber, rows(points, chunk)) for chunk in chunks])
        walkers, times = rows(_joined(begun), np.arange(n))
        log = _Log(rows(walkers, np.arange(n)), times, keeping)
        walkers.log_weight[:] = log_weight
        root = np.arange(n)
        stages, parents = [], []
        for stage, ceiling in enumerate([*np.arange(1, -float(climber.log_p) - 0.5), np.inf]):
            floor = walkers.log_weight + climber.importance(walkers.ranks) - _DISAPPOINTMENT
            floor[:] = -np.inf if climber.follows_depth or ceiling == np.inf else floor
            orders = Orders(real().type(ceiling), floor, log.stride)  # type: ignore[arg-type]
            self._advance(climber, walkers, orders, stage, log)
            hit = walkers.point.level >= float(climber.passage.goal)
            failed = walkers.point.ended & ~hit
            stages.append((root, walkers.log_weight.astype(float), log.last.copy(), hit, failed))
            importance = np.asarray(climber.importance(walkers.ranks), float)
            merit = np.where(hit | failed, -np.inf, walkers.log_weight + importance)
            if merit.max() == -np.inf:
                break
            shares = np.exp(merit - merit.max())
            parents.append(chosen := systematic(self.generator, shares, n))
            walkers, root, log.last = rows((walkers, root, log.last), chosen)
            walkers.log_weight[:] = merit.max() + np.log(shares.mean()) - importance[chosen]

        root, log_weight, last_node, hit, failed = map(np.stack, zip(*stages, strict=True))
        delivered = np.exp(log_weight, where=hit, out=np.zeros(hit.shape))
        for stage in reversed(range(len(parents))):
            delivered[stage] += np.bincount(parents[stage], delivered[stage + 1], n)
        return Grove(_joined(log.parts), root, log_weight, last_node, hit, failed, delivered)
