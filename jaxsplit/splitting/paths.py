"""Paths as particles, branched without being stored.

The noise of a path is a function of its stream and its age. So a particle is its place of birth
and its stream, and a child finds its branching point by replaying its parent up to the level.
Memory does not grow with path length, and no answer depends on which lane ran what.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..backend.inspection import out_of_range, unresolved_chance
from ..backend.precision import Rounding, tie_at, varies
from ..base import platforms
from ..base.arrays import MOST_TERMS, choose, count, indices, put, size, some, take, zeros
from ..base.noise import Stream, members
from ..base.records import evolve, static, stored
from ..base.status import Status
from ..base.types import Tree, real
from ..parallel.lanes import BlockResult, Pool, run_queue, run_together
from ..parallel.packing import Packed, pack, unpack
from ..processes.abilities import ContinuousPaths, PrecisionChecks
from ..processes.passage import Passage, PathPoint
from . import blocks
from .space import Mutated, Offspring, Particles, Report, Space, first_generation
from .uncertain_starts import branch_and_move

_PROBES = 16
"""This many states are looked at to see whether steps are too fine for the floats."""
_SHORT_VECTOR = 8
"""Native loops are the fastest on arrays of up to this many numbers, and compile in half the
time."""
_WIDE_LANES = 128
_WIDE_BLOCK = 32
"""A block of a large network keeps no states, and its rates in this many lanes stay in the
cache."""


@stored("Path", "birth stream end inherited=heritage", added="latent")
class Path(NamedTuple):
    birth: PathPoint
    stream: Stream
    end: PathPoint
    inherited: Any = None
    """What a subclass of `Paths` hands down from parent to child."""
    latent: Any = None
    """If the start is drawn from a law, its normals."""


class _Lane(NamedTuple):
    """A child under way. Until it reaches its target it is `replaying` its parent."""

    birth: PathPoint
    stream: Stream
    now: PathPoint
    best: Array
    replaying: Array
    status: Array


_Results = tuple[Array, PathPoint, PathPoint]
"""The level, the birth and the end of each path."""


class _Generation(NamedTuple):
    """The children that are to be made, and what they start from."""

    stream: Stream
    offspring: Offspring
    forks: PathPoint
    """For each parent, the place from which its children go on."""
    parent_streams: Stream
    top: Array
    """A path stops on reaching this level."""
    length: int
    """The number of steps in a block."""

    def load(self, jobs: Array) -> _Lane:
        fork, inherited = take(
            (self.forks, self.parent_streams), take(self.offspring.parents, jobs)
        )
        replaying = fork.level < take(self.offspring.targets, jobs)
        return _Lane(
            birth=fork,
            stream=choose(replaying, inherited, members(self.stream, jobs)),
            now=fork,
            best=fork.level,
            replaying=replaying,
            status=jnp.zeros_like(jobs),
        )


def _report(pool: Pool, steps_a_block: int) -> Report:
    """What the lanes spent, and the first of them that met a fault."""
    failed = take(pool.lanes, jnp.argmax(pool.failed))
    step = failed.now.step
    site = (step, step - failed.birth.step, *failed.stream)
    return Report.empty(failed.now.state)._replace(
        cost=pool.steps,
        lane_steps=pool.blocks.astype(real()) * float(steps_a_block),
        status=jnp.where(some(pool.failed), failed.status, jnp.int32(Status.RUNNING)),
        site=jnp.stack([x.astype(jnp.uint32) for x in site]),
    )


class Paths(Space[Passage]):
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
        is_short = all(x.size <= _SHORT_VECTOR for x in jax.tree.leaves(self.passage.start.output))
        return is_short or self.passage.dynamics.stepper().is_wide

    def shape(self, jobs: int) -> tuple[int, int]:
        """The number of lanes, and of steps in a block."""
        settings = platforms.settings()
        numbers = size(self.passage.start.output)
        if self.passage.blackbox:  # Full batches, and the same on every platform.
            return self.lanes or min(jobs, max(16, min(4096, 2**24 // numbers))), 1
        if blocks.best_for(self.passage) is blocks.wide:
            return self.lanes or min(_WIDE_LANES, -(-jobs // 16) * 16), _WIDE_BLOCK
        room = settings.block_numbers // numbers
        usual = settings.path_lanes * self.passage.dynamics.sizes.lane_multiple
        lanes = self.lanes or min(usual, max(16, room // 16), -(-jobs // 16) * 16)
        longest = settings.block_steps or self.passage.dynamics.sizes.longest
        return lanes, min(longest, 2 ** max(1, (room // lanes).bit_length() - 1))

    def init(self, stream: Stream, n: int) -> tuple[Mutated, Offspring]:
        # The first generation is left to `mutate`. A path and its replays then share one compiled
        # body, so they round alike.
        streams = members(stream, indices(n))
        origin = jax.vmap(self.passage.origin)(streams)
        latent = jax.vmap(self.passage.latent)(streams) if self.passage.latent_size else None
        particles = Particles(origin.level, Path(origin, streams, origin, latent=latent))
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
        branch = functools.partial(self._branch, ceiling)
        if self.passage.latent_size:
            branch = functools.partial(branch_and_move, self.passage, branch)
        particles, report = branch(stream, source, into, offspring)
        return Mutated(particles, tuning, report)

    def _branch(
        self,
        ceiling: Array | None,
        stream: Stream,
        source: Particles,
        into: Particles,
        offspring: Offspring,
    ) -> tuple[Particles, Report]:
        """Make each child from its parent's path up to its target."""
        width, length = self.shape(offspring.slots.size)
        forks = source.body.birth if ceiling is None else source.body.end
        top = self.goal if ceiling is None else ceiling
        generation = _Generation(stream, offspring, forks, source.body.stream, top, length)
        results = (into.level, into.body.birth, into.body.end)
        on_accelerator = platforms.settings().fused_operations and self.passage.blackbox is None
        if on_accelerator and offspring.slots.size <= width <= MOST_TERMS:
            pool, (level, birth, end) = self._run_together(generation, results)
        else:
            pool, (level, birth, end) = self._run_in_turn(generation, results, width)
        streams = offspring.place(into.body.stream, members(stream, indices(offspring.slots.size)))
        latent = offspring.place(into.body.latent, take(source.body.latent, offspring.parents))
        paths = into.body._replace(birth=birth, stream=streams, end=end, latent=latent)
        return Particles(level, paths), _report(pool, width * length)

    def _run_together(self, generation: _Generation, results: _Results) -> tuple[Pool, _Results]:
        """Give each child a lane of its own."""
        offspring = generation.offspring
        # Idle lanes repeat the last job, so that user code never meets an invented state.
        jobs = jnp.minimum(indices(offspring.slots.size), jnp.maximum(offspring.total - 1, 0))
        own = members(generation.stream, jobs)
        targets = take(offspring.targets, jobs)

        def advance(lane: _Lane, working: Array) -> BlockResult[_Lane]:
            return self._advance(lane, own, targets, generation.top, working, generation.length)

        pool = run_together(offspring.total, generation.load(jobs), advance)
        return pool, offspring.place(results, (pool.lanes.best, pool.lanes.birth, pool.lanes.now))

    def _run_in_turn(
        self, generation: _Generation, results: _Results, width: int
    ) -> tuple[Pool, _Results]:
        """Pass the children through `width` lanes."""
        offspring = generation.offspring

        def advance(lane: _Lane, jobs: Array, working: Array) -> BlockResult[_Lane]:
            own = members(generation.stream, jobs)
            targets = take(offspring.targets, jobs)
            moving = self.passage.blackbox is None or working  # Only a simulator's steps are dear.
            return self._advance(lane, own, targets, generation.top, moving, generation.length)

        def store(results: Packed, jobs: Array, lane: _Lane, done: Array) -> Packed:
            final = (lane.best, lane.birth, lane.now)
            return put(results, take(offspring.slots, jobs), pack(final), done)

        pool = run_queue(offspring.total, width, generation.load, advance, store, pack(results))
        return pool, unpack(pool.results, results)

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
        block = blocks.best_for(self.passage)
        now, highest, broken = block(
            self.passage, lane.now, age, lane.stream, limit, moving, length
        )
        steps = now.step - lane.now.step
        if block is not blocks.stacked:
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
        if (smooth := dynamics.ability(ContinuousPaths)) is not None:
            direction = smooth.direction(one.end.step, one.end.state)
            # Paths that never rose above a common start truly tie.
            risen = (one.birth.step > 0) | (tie.level > one.birth.level)
            rounded |= risen & varies(passage.score, dynamics.observe(one.end.state), direction)
        share = jnp.where(rounded, tie.share, 0).astype(real())
        coarse_draw = unresolved_chance(passage.start, one.stream, jnp.uint32(0))
        if (checks := dynamics.ability(PrecisionChecks)) is None:
            return Rounding(share, coarse_draw)

        # Steps are too fine if they are so at most of the starts and births, taken together.
        streams = members(one.stream, indices(_PROBES))
        origins = jax.vmap(passage.origin)(streams)
        births = take(paths.birth, indices(_PROBES) * (count(used) // _PROBES))
        probes = choose((indices(_PROBES) < 2) | ~some(used) | births.ended, origins, births)
        stalls = jnp.any(
            2 * count(checks.too_fine(probes.step, probes.state, streams), 0) > _PROBES
        )
        coarse_draw |= checks.unresolved_chance(one.stream, take(origins.state, jnp.int32(0)))
        return Rounding(jnp.where(stalls, 1, share), coarse_draw)
