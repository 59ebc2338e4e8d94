"""One block of steps of the pilot's paths, with what the host needs to know of each step."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base import platforms
from ..base.arrays import choose, indices, set_row, zeros
from ..base.noise import Stream, members
from ..base.records import Record, evolve, static
from ..base.types import Flags, Floats, Real, real
from ..ensemble.committor.guide import Learned
from ..ensemble.committor.learner import Learner
from ..ensemble.committor.network import NetworkForm
from ..ensemble.proposals import StateGuide, Steered, Unsteered, with_network
from ..ensemble.weighted_step import Move, Recorder, weighted_block, worst_fault
from ..processes.passage import Passage, PathPoint
from ..splitting.space import Report

LANES = 512
_BLOCK = 16
_FINEST_RISE = 0.05
"""In log probability. However sparsely a path is kept, so are its records that rise by this."""
_STEEPEST = 3
"""Times the median slope. The steepest part of a quartic well has under twice that slope."""


class Depths(NamedTuple):
    """Some of the pilot's own levels, and minus the log probability of reaching each."""

    levels: Floats
    depths: Floats

    def __call__(self, level: Array) -> Array:
        passed = jnp.clip((level - self.levels[:-1]) / jnp.diff(self.levels), 0, 1)
        return jnp.sum(passed * jnp.diff(self.depths))

    def without_cliffs(self) -> "Depths":
        """On the host, with no piece far steeper than the others.

        Many paths never rise above their start, so there the depth leaps. The chance of the event
        does not, and a diffusion that was steered by that slope would never take a step down.
        """
        widths, rises = np.diff(self.levels), np.diff(self.depths)
        excess = np.maximum(rises - _STEEPEST * np.median(rises / widths) * widths, 0)
        return self._replace(depths=self.depths - np.pad(np.cumsum(excess), (1, 0)))


class Ranks(NamedTuple):
    """Two measures of how far a path has come. Both run from about 0 to about -log p."""

    depth: Floats
    """That of its own level."""
    promise: Floats
    """The log of its chance of the event, over p, as far as that is known."""


class Walkers(NamedTuple):
    """Every field has a row for each path."""

    point: PathPoint
    log_weight: Floats
    ranks: Ranks
    peak: Floats
    kept_ranks: Ranks
    """The highest among its nodes."""
    kept_step: Floats


class Orders(NamedTuple):
    ceiling: Real
    """A path pauses when its importance has risen to this."""
    floor: Floats
    """And when its log weight plus its importance has fallen to this."""
    stride: Array | np.int32
    """It keeps a node after at most this many steps."""


class Block(NamedTuple):
    walkers: Walkers
    going: Array
    steps: Walkers
    times: Array
    kept: Array
    """These three are shaped (lanes, steps)."""


class Climber(Record):
    """What stays the same while a forest grows."""

    passage: Passage
    depths: Depths
    steering_depths: Depths
    """The guide, unless one has been learned."""
    learned: Learned | None
    log_p: Real
    """The estimate on which `Ranks.promise` is based."""
    steers: bool = static(default=False)
    follows_depth: Flags = False
    """Whether paths are split as their own level rises too, and not only for their promise."""

    @property
    def guide(self) -> StateGuide:
        if self.learned is None:
            return lambda time, state: self.steering_depths(self.passage.height(state))
        return Learner(evolve(self.passage, guide=None), NetworkForm()).on_states(self.learned)

    def ranks(self, point: PathPoint) -> Ranks:
        depth = self.depths(point.level)
        if self.learned is None:
            return Ranks(depth, promise=depth)
        value = self.guide(self.passage.dynamics.time(point.step, point.state), point.state)
        log_chance = jnp.minimum(jnp.nan_to_num(value + self.learned.offset), 0)
        return Ranks(depth, promise=log_chance - self.log_p)

    def importance(self, ranks: Ranks) -> Floats:
        """It serves arrays on the host too."""
        lead = ranks.depth - ranks.promise
        return ranks.promise + lead * (self.follows_depth & (lead > 0))

    def walkers_at(self, points: PathPoint) -> Walkers:
        ranks = jax.vmap(self.ranks)(points)
        zero = jnp.zeros(points.step.shape, real())
        return Walkers(points, zero, ranks, points.level, ranks, points.step)

    def block(
        self, stream: Stream, start: Walkers, going: Array, orders: Orders
    ) -> tuple[Block, Report]:
        passage = self.passage
        proposal = Steered(with_network(passage)) if self.steers else Unsteered(passage)
        time = jax.eval_shape(jax.vmap(passage.dynamics.time), start.point.step, start.point.state)
        steps, times, kept = zeros((start, time, going), _BLOCK)
        blank = Block(start, going, steps, times, kept)
        streams = members(stream, indices(LANES))
        end = weighted_block(proposal, _Nodes(self, orders), blank, streams, jnp.int32(0), _BLOCK)
        rows = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), (end.steps, end.times, end.kept))
        return Block(end.walkers, end.going, *rows), worst_fault(passage, end.walkers.point, going)


@dataclass(frozen=True)
class _Nodes(Recorder[Block]):
    """Every step is recorded, in a row of its own, and some are marked to be kept as nodes."""

    climber: Climber
    orders: Orders

    def points(self, now: Block) -> PathPoint:
        return now.walkers.point

    def going(self, index: Array, now: Block, reading: Array | None) -> Array:
        return now.going

    def settings(self, now: Block) -> None:
        return None

    def guide_of(self, setting: None) -> StateGuide:
        return self.climber.guide

    def record(self, index: Array, now: Block, move: Move) -> Block:
        passage = self.climber.passage
        orders = self.orders
        before = now.walkers
        point = move.point
        ranks = jax.vmap(self.climber.ranks)(point)
        log_weight = before.log_weight + move.log_ratio
        importance = self.climber.importance(ranks)
        goes_on = ~point.ended & (point.level < passage.goal) & (point.step < passage.max_steps)
        goes_on &= (importance < orders.ceiling) & (log_weight + importance > orders.floor)

        risen = jnp.maximum(*jax.tree.map(jnp.subtract, ranks, before.kept_ranks)) > _FINEST_RISE
        kept = now.going & (risen | ~goes_on | (point.step - before.kept_step >= orders.stride))
        highest = jax.tree.map(jnp.maximum, ranks, before.kept_ranks)
        marks = choose(kept, (highest, point.step), (before.kept_ranks, before.kept_step))
        after = Walkers(point, log_weight, ranks, jnp.maximum(before.peak, point.level), *marks)
        time = jax.vmap(passage.dynamics.time)(point.step, point.state)
        rows = jax.tree.map(
            lambda table, new: set_row(table, index, new),
            (now.steps, now.times, now.kept),
            (after, time, kept),
        )
        return Block(choose(now.going, after, before), now.going & goes_on, *rows)


@functools.cache
def block_program(settings: platforms.Settings) -> jax.stages.Wrapped:
    return jax.jit(Climber.block, compiler_options=platforms.compiler_options())


@jax.jit
def walkers_at(climber: Climber, points: PathPoint) -> tuple[Walkers, Array]:
    """Paths of weight 1 at these points, and their times."""
    times = jax.vmap(climber.passage.dynamics.time)(points.step, points.state)
    return climber.walkers_at(points), times


@functools.partial(jax.jit, static_argnums=2)
def origins(passage: Passage, stream: Stream, n: int) -> PathPoint:
    return jax.vmap(passage.origin)(members(stream, indices(n)))
