"""The successful paths themselves, rebuilt from a run's genealogy."""

import functools
from collections.abc import Iterator
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base import checks
from ..base.formatting import Table
from ..base.noise import Stream
from ..base.records import Record, stored
from ..base.status import Status
from ..base.types import Tree
from ..host.session import Session
from ..processes.passage import PathPoint
from ..processes.problems import FirstPassage
from ..splitting.job import make_job
from ..splitting.method import Method
from ..splitting.paths import Path, Paths
from ..splitting.space import Mutated, Offspring, Particles
from ..splitting.state import State
from .arguments import check_problem, choose_method, refuse_tracers
from .stepwise import StepwiseRun


@stored("ReactivePaths", "states times durations")
class ReactivePaths(Table, Record):
    """Paths that reached the threshold. Relatives share their beginnings."""

    states: list[Tree]
    """For each path, its states from the start to the hit, along the first axis."""
    times: list[np.ndarray]
    durations: np.ndarray

    def table_rows(self) -> list[tuple[str, str]]:
        rows = [("paths", str(len(self.states)))]
        return [*rows, ("mean duration", f"{np.mean(self.durations):.4g}")] if self.states else rows


class _Recording(Paths):
    """Paths whose inheritance is their parent's stream."""

    def init(self, stream: Stream, n: int) -> tuple[Mutated, Offspring]:
        begun, offspring = super().init(stream, n)
        return begun.with_inherited(begun.particles.body.stream), offspring

    def mutate(
        self,
        stream: Stream,
        tuning: Tree,
        source: Particles,
        into: Particles,
        offspring: Offspring,
        ceiling: Array | None = None,
    ) -> Mutated:
        mutated = super().mutate(stream, tuning, source, into, offspring, ceiling)
        parents = jax.tree.map(lambda x: x[offspring.parents], source.body.stream)
        return mutated.with_inherited(offspring.place(into.body.inherited, parents))


def _names(stream: Stream) -> np.ndarray:
    return np.asarray(stream.high, np.uint64) << np.uint64(32) | np.asarray(stream.low)


class _Genealogy:
    """The births of the living particles and of their ancestors."""

    def __init__(self) -> None:
        self.parts: list[Path] = []
        self.known = np.zeros(0, np.uint64)
        self.limit = 0

    def add(self, state: State, pool: Particles | None) -> None:
        living = jax.tree.map(lambda x: x[: state.size], state.particles.body)
        names = _names(living.stream)
        self.parts.append(jax.tree.map(lambda x: x[~np.isin(names, self.known)], living))
        self.known = names
        if sum(len(part.birth.step) for part in self.parts) > self.limit:
            wanted = names if pool is None else np.concatenate([names, _names(pool.body.stream)])
            table, chains = self.lineages(wanted, unique=True)
            rows = np.unique(np.concatenate([np.zeros(0, int), *chains]))
            self.parts = [jax.tree.map(lambda x: x[rows[rows >= 0]], table)]
            self.limit = 4 * (len(rows) + len(names))

    def lineages(self, names: np.ndarray, unique: bool = False) -> tuple[Path, list[np.ndarray]]:
        """All births, and the rows of `names`, of their parents, and so on; -1 past a founder."""
        table = jax.tree.map(lambda *x: np.concatenate(x), *self.parts)
        own = _names(table.stream)
        parents = _names(table.inherited)
        order = np.argsort(own)

        def find(names: np.ndarray) -> np.ndarray:
            rows = order[np.searchsorted(own, names, sorter=order).clip(0, len(own) - 1)]
            return np.where(own[rows] == names, rows, -1)

        chains = []
        rows = find(names) if len(own) else np.zeros(0, int)
        while np.any(rows >= 0):
            chains.append(rows)
            rows = np.where((rows >= 0) & (table.birth.step[rows] > 0), find(parents[rows]), -1)
            rows = np.unique(rows) if unique else rows
        return table, chains


@functools.partial(jax.jit, static_argnums=4)
def _replay(space: Paths, now: PathPoint, birth: PathPoint, stream: Stream, length: int) -> Tree:
    states = space.block(now, birth, stream, length)
    return jax.tree.map(
        lambda x: x if space.passage.dynamics.axis == 0 else jnp.moveaxis(x, -1, 1), states
    )


def _rebuild(space: Paths, stretches: Path, until: np.ndarray, every: int) -> list[list[Tree]]:
    """For each stretch, pieces that hold its states after birth at the multiples of `every`."""
    pieces: list[list[Tree]] = [[] for _ in until]
    width, length = space.shape(len(until))
    replay = (
        _replay if space.passage.blackbox is None else functools.partial(Session().run, _replay)
    )
    for group in np.array_split(np.argsort(until - stretches.birth.step), -(-len(until) // width)):
        part = jax.tree.map(lambda x, group=group: x[np.resize(group, width)], stretches)
        now = part.birth
        while np.any(now.step[: len(group)] < until[group]):
            states = jax.device_get(replay(space, now, part.birth, part.stream, length))
            for lane, row in enumerate(group):
                steps = now.step[lane] + 1 + np.arange(length)
                kept = (steps <= until[row]) & (steps % every == 0)
                if kept.any():
                    pieces[row].append(jax.tree.map(lambda x, i=(kept, lane): x[i], states))
            # A lane that is done goes back to its birth, where the user's code is known to work.
            going = now.step + length < until[np.resize(group, width)]
            state = jax.tree.map(
                lambda x, b, g=going: np.where(g.reshape(-1, *[1] * (b.ndim - 1)), x[-1], b),
                states,
                part.birth.state,
            )
            now = now._replace(state=state, step=now.step + np.int32(length))
    return pieces


def _whole_paths(
    space: Paths, genealogy: _Genealogy, last: Path, every: int
) -> Iterator[tuple[Tree, np.ndarray]]:
    """The states and the times of the lineage of each of the particles `last`.

    A lineage is a chain of stretches, each from an ancestor's birth to that of its child. One that
    several lineages share is replayed once.
    """
    table, chains = genealogy.lineages(_names(last.stream))
    ancestors = np.stack(chains)
    until = np.concatenate([last.end.step[None], table.birth.step[ancestors[:-1]]])
    exists = ancestors >= 0
    stretches, index = np.unique(
        np.stack([ancestors, until], -1)[exists], axis=0, return_inverse=True
    )
    owners = jax.tree.map(lambda x: x[stretches[:, 0]], table)
    pieces = _rebuild(space, owners, stretches[:, 1], every)
    stretch_of = np.full(ancestors.shape, -1)
    stretch_of[exists] = index.ravel()

    def joined(parts: list[Tree], rows: slice) -> Tree:
        return jax.tree.map(lambda *x: np.concatenate(x)[rows], *parts)

    def row_of(states: Tree, row: int) -> Tree:
        return jax.tree.map(lambda x: x[row][None], states)

    dynamics = space.passage.dynamics
    for path, total in enumerate(last.end.step):
        lineage = stretch_of[exists[:, path], path][::-1]
        steps = np.append(np.arange(0, total, every), total)
        start = row_of(owners.birth.state, lineage[0])
        on_the_way = [piece for stretch in lineage for piece in pieces[stretch]]
        before_hit = joined([start, *on_the_way], slice(len(steps) - 1))
        states = joined([before_hit, row_of(last.end.state, path)], slice(None))
        yield dynamics.observe(states), np.asarray(dynamics.time(cast(Array, steps), states), float)


def reactive_paths(
    key: jax.Array,
    problem: FirstPassage,
    method: Method | None = None,
    *,
    count: int = 100,
    every: int = 1,
) -> ReactivePaths:
    """Paths that reach the threshold, from the run that `estimate` makes by the same method.

    No run stores its paths. This repeats the run, noting only where each particle was born, and
    then replays the lineages of some hits. The paths differ in length, so it cannot be traced.

    Args:
        key: A JAX random key.
        problem: A `FirstPassage`.
        method: Any without weights; by default `AMS(10_000)`.
        count: How many paths, if the run has that many hits.
        every: Keep every `every`-th state. The start and the hit are always kept.

    Returns:
        A record with each path's `states` and `times`, and their `durations`.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.models.queue_overflow(capacity=12).problem
        >>> paths = js.reactive_paths(jax.random.key(0), problem, js.AMS(200), count=3)
        >>> [(int(path[0]), int(path[-1])) for path in paths.states]
        [(1, 12), (1, 12), (1, 12)]
    """
    key_data = checks.key(key)
    count = checks.integer("count", count)
    every = checks.integer("every", every)
    check_problem(problem)
    if not isinstance(problem, FirstPassage):
        raise TypeError("`problem` has no paths. For an `Exceedance`, read `result.samples`.")
    method = choose_method(problem, method)
    if method.weighted:
        raise TypeError(
            f"`reactive_paths` replays the paths of a run, and `{type(method).__name__}` keeps no "
            "record of its own. Use `js.AMS`."
        )
    job = make_job(problem, method)
    refuse_tracers("reactive_paths", key_data, job)
    space: Any = job.space.base
    job = job.within(_Recording(space.passage, space.lanes))

    genealogy = _Genealogy()
    for before, state in StepwiseRun(job, key_data):
        made = state._replace(size=job.method.mutated_size(before, state))
        genealogy.add(made, job.method.spare_parents(state))

    hits = np.flatnonzero((state.particles.level >= np.asarray(space.goal))[: state.size])
    if state.history.status != Status.OK:
        return ReactivePaths([], [], np.zeros(0))
    chosen = hits[np.unique(np.linspace(0, len(hits) - 1, min(count, len(hits))).astype(int))]
    last = jax.tree.map(lambda x: x[chosen], state.particles.body)
    states, times = zip(*_whole_paths(space, genealogy, last, every), strict=True)
    return ReactivePaths(
        states=list(states), times=list(times), durations=np.array([time[-1] for time in times])
    )
