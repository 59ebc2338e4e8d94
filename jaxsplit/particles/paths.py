"""Paths as particles, branched without being stored.

The noise of a path is a function of its stream and its age. So a particle is its place of birth
and its stream, and a child finds its branching point by replaying its parent up to the level.
Memory does not grow with path length, and no answer depends on which lane ran what.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..core.inspection import out_of_range, unresolved_chance
from ..core.records import evolve, static
from ..core.schema import stored
from ..core.status import Status
from ..core.types import Tree, real
from ..engine import platforms
from ..engine.arrays import choose, count, indices, put, size, some, take, zeros
from ..engine.lanes import BlockResult, run_queue, run_together
from ..engine.noise import Stream, members
from ..engine.packing import pack, unpack
from ..engine.precision import Rounding, tie_at, varies
from . import blocks
from .passage import Passage, PathPoint
from .protocol import Mutated, Offspring, Particles, Report, Space, first_generation

_PROBES = 16


@stored("Path", "birth stream end inherited=heritage")
class Path(NamedTuple):
    birth: PathPoint
    stream: Stream
    end: PathPoint
    inherited: Tree = None
    """What a subclass of `Paths` hands down from parent to child."""


class _Lane(NamedTuple):
    birth: PathPoint
    stream: Stream
    now: PathPoint
    best: Array
    replaying: Array
    status: Array


class Paths(Space):
    """The space of a `FirstPassage` problem."""

    passage: Passage
    lanes: int | None = static()

    @property
    def problem(self) -> Passage:
        return self.passage

    def with_problem(self, problem: Passage) -> Self:
        return evolve(self, passage=problem)

    @property
    def simple_loops(self) -> bool:
        return all(x.size == 1 for x in jax.tree.leaves(self.passage.start.output))

    def shape(self, jobs: int) -> tuple[int, int]:
        """The number of lanes, and of steps in a block."""
        settings = platforms.settings()
        numbers = size(self.passage.start.output)
        if self.passage.blackbox:  # Full batches, and the same on every platform.
            return self.lanes or min(jobs, max(16, min(4096, 2**24 // numbers))), 1
        room = settings.block_numbers // numbers
        usual = settings.path_lanes * self.passage.dynamics.lane_multiple
        lanes = self.lanes or min(usual, max(16, room // 16), -(-jobs // 16) * 16)
        longest = 64 if settings.fused_operations else self.passage.dynamics.longest_block
        return lanes, min(longest, 2 ** max(1, (room // lanes).bit_length() - 1))

    def init(self, stream: Stream, n: int) -> tuple[Mutated, Offspring]:
        # The first generation is left to `mutate`. A path and its replays then share one compiled
        # body, so they round alike.
        streams = members(stream, indices(n))
        origin = jax.vmap(self.passage.origin)(streams)
        particles = Particles(origin.level, Path(origin, streams, origin))
        report = Report.empty(zeros(self.passage.example))
        return Mutated(particles, (), report), first_generation(n, n)

    def sample(self, stream: Stream, n: int, total: Array | int) -> Mutated:
        begun, _ = self.init(Stream(~stream.high, stream.low), n)
        return self.mutate(stream, (), begun.particles, begun.particles, first_generation(n, total))

    def mutate(
        self,
        stream: Stream,
        tuning: Tree,
        source: Particles,
        into: Particles,
        offspring: Offspring,
        ceiling: Array | None = None,
    ) -> Mutated:
        width, length = self.shape(offspring.slots.size)
        forks = source.body.birth if ceiling is None else source.body.end
        top = self.goal if ceiling is None else ceiling
        on_host = self.passage.blackbox is not None

        def load(jobs: Array) -> _Lane:
            fork, inherited = take((forks, source.body.stream), take(offspring.parents, jobs))
            replaying = fork.level < take(offspring.targets, jobs)
            streams = choose(replaying, inherited, members(stream, jobs))
            return _Lane(fork, streams, fork, fork.level, replaying, jnp.zeros_like(jobs))

        def advance(lane: _Lane, jobs: Array, working: Array) -> BlockResult:
            own = members(stream, jobs)
            targets = take(offspring.targets, jobs)
            return self._advance(lane, own, targets, top, not on_host or working, length)

        def store(results: Tree, jobs: Array, lane: _Lane, done: Array) -> Tree:
            final = (lane.best, lane.birth, lane.now)
            return put(results, take(offspring.slots, jobs), pack(final), done)

        results = (into.level, into.body.birth, into.body.end)
        if (
            platforms.settings().fused_operations
            and not on_host
            and offspring.slots.size <= width <= 2**16
        ):
            # Idle lanes repeat the last job, so that user code never meets an invented state.
            jobs = jnp.minimum(indices(offspring.slots.size), jnp.maximum(offspring.total - 1, 0))
            own = members(stream, jobs)
            targets = take(offspring.targets, jobs)
            pool = run_together(
                offspring.total,
                load(jobs),
                lambda lane, working: self._advance(lane, own, targets, top, working, length),
            )
            level, birth, end = offspring.place(
                results, (pool.lanes.best, pool.lanes.birth, pool.lanes.now)
            )
        else:
            pool = run_queue(offspring.total, width, load, advance, store, pack(results))
            level, birth, end = unpack(pool.results, results)
        streams = offspring.place(into.body.stream, members(stream, indices(offspring.slots.size)))
        failed = take(pool.lanes, jnp.argmax(pool.failed))
        step = failed.now.step
        report = Report.empty(failed.now.state)._replace(
            cost=pool.steps,
            lane_steps=pool.blocks.astype(real()) * float(width * length),
            status=jnp.where(some(pool.failed), failed.status, jnp.int32(Status.RUNNING)),
            site=jnp.stack(
                [x.astype(jnp.uint32) for x in (step, step - failed.birth.step, *failed.stream)]
            ),
        )
        paths = Path(birth, streams, end, into.body.inherited)
        return Mutated(Particles(level, paths), tuning, report)

    def _advance(
        self,
        lane: _Lane,
        own: Stream,
        target: Array,
        top: Array,
        working: Array | bool,
        length: int,
    ) -> BlockResult:
        def finished(point: PathPoint, replaying: Array) -> Array:
            return ~replaying & (point.ended | ~(point.level < top))

        # A child born where its parent ended, or above the ceiling, has nowhere to go.
        moving = working & ~finished(lane.now, lane.replaying)
        limit = jnp.where(lane.replaying, target, top)
        age = lane.now.step - lane.birth.step
        fuses = platforms.settings().fused_operations > 0 or self.passage.blackbox is not None
        now, highest, broken = (blocks.fused if fuses else blocks.stacked)(
            self.passage, lane.now, age, lane.stream, limit, moving, length
        )
        steps = now.step - lane.now.step
        if fuses:
            # XLA may work the block out twice, for different results, and round the two apart.
            # If either reached the limit then the path has, so no replay can miss its level.
            halted = (highest >= limit) | (moving & (steps < length) & ~now.ended & ~broken)
            now = now._replace(level=jnp.where(halted, jnp.maximum(now.level, limit), now.level))
            highest = jnp.where(halted, jnp.maximum(highest, limit), highest)
        branching = lane.replaying & (now.level >= target)
        replaying = lane.replaying & ~branching
        done = finished(now, replaying)
        most = self.passage.max_steps
        status = jnp.select(
            [
                broken | jnp.isnan(now.level),
                replaying & now.ended,
                (now.step > most) | (now.step == most) & ~done,
            ],
            [jnp.int32(code) for code in (Status.NAN, Status.REPLAY, Status.STEP_LIMIT)],
            jnp.int32(0),
        )
        birth, stream = choose(branching, (now, own), (lane.birth, lane.stream))
        lane = _Lane(birth, stream, now, jnp.maximum(lane.best, highest), replaying, status)
        return BlockResult(lane, done, status != 0, steps)

    def block(self, at: PathPoint, birth: PathPoint, streams: Stream, length: int) -> Tree:
        """The next `length` states of the paths that were born at `birth` and are now `at`."""
        return blocks.states_ahead(self.passage, at, at.step - birth.step, streams, length)

    def outcome(self, particles: Particles) -> tuple[Tree, Array | None]:
        end = particles.body.end
        return self.passage.sample_of(end.state), self.passage.dynamics.time(end.step, end.state)

    def faulty_state(self, report: Report) -> Tree:
        return report.faulty_state

    def rounding(
        self, particles: Particles, ancestor: Array, used: Array, boundary: Array
    ) -> Rounding:
        passage = self.passage
        dynamics = self.passage.dynamics
        (levels, paths) = particles
        if passage.guide is not None:
            levels = jnp.where(
                levels == jnp.inf, jax.vmap(passage.height)(paths.end.state), jnp.nan
            )
            boundary = passage.target
        tie = tie_at(boundary, levels, ancestor, used, passage.score.output.dtype)
        one = take(paths, tie.rows[0])
        rounded = tie.on_grid | out_of_range(passage.score, dynamics.observe(one.end.state))
        if (direction := dynamics.direction(one.end.step, one.end.state)) is not None:
            # Paths that never rose above a common start truly tie.
            risen = (one.birth.step > 0) | (tie.level > one.birth.level)
            rounded |= risen & varies(passage.score, dynamics.observe(one.end.state), direction)

        # Steps are too fine if they are so at most of the starts and births, taken together.
        streams = members(one.stream, indices(_PROBES))
        origins = jax.vmap(passage.origin)(streams)
        births = take(paths.birth, indices(_PROBES) * (count(used) // _PROBES))
        probes = choose((indices(_PROBES) < 2) | ~some(used) | births.ended, origins, births)
        fine = dynamics.too_fine(probes.step, probes.state, streams)
        stalls = jnp.any(2 * count(fine, 0) > _PROBES)
        share = jnp.where(stalls, 1, jnp.where(rounded, tie.share, 0)).astype(real())
        draw = dynamics.unresolved_chance(one.stream, take(origins.state, jnp.int32(0)))
        return Rounding(share, draw | unresolved_chance(passage.start, one.stream, jnp.uint32(0)))
