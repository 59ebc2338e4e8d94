"""One block of steps of the pilot's paths, with what the host needs to know of each step."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.records import Record, evolve, static
from ..core.types import Flags, Floats, Function, Real, Tree, real
from ..engine import platforms, purposes
from ..engine.arrays import choose, indices
from ..engine.noise import Stream, derive, members
from ..learning.forms import NetworkForm
from ..learning.learned import Learned
from ..learning.tilting import StateGuide, Steered
from ..learning.training import Learner
from ..particles.passage import Arrival, Passage, PathPoint
from ..particles.protocol import Report
from ..particles.weighted_faults import worst_fault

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
    """It keeps a node after at most so many steps."""


class Block(NamedTuple):
    walkers: Walkers
    going: Array
    steps: Walkers
    times: Array
    kept: Array
    """These three are shaped (lanes, steps)."""
    report: Report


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
    def _guide(self) -> StateGuide:
        if self.learned is None:
            return lambda time, state: self.steering_depths(self.passage.height(state))
        return Learner(evolve(self.passage, guide=None), NetworkForm()).on_states(self.learned)

    def _ranks(self, point: PathPoint) -> Ranks:
        depth = self.depths(point.level)
        if self.learned is None:
            return Ranks(depth, promise=depth)
        value = self._guide(self.passage.dynamics.time(point.step, point.state), point.state)
        log_chance = jnp.minimum(jnp.nan_to_num(value + self.learned.offset), 0)
        return Ranks(depth, promise=log_chance - self.log_p)

    def importance(self, ranks: Ranks) -> Floats:
        """It serves arrays on the host too."""
        lead = ranks.depth - ranks.promise
        return ranks.promise + lead * (self.follows_depth & (lead > 0))

    def walkers_at(self, points: PathPoint) -> Walkers:
        ranks = jax.vmap(self._ranks)(points)
        zero = jnp.zeros(points.step.shape, real())
        return Walkers(points, zero, ranks, points.level, ranks, points.step)

    def _mover(self, stream: Stream) -> Function:
        """(index, points, going) -> the next states, and their log likelihood ratios."""
        streams = members(stream, indices(LANES))
        stepper = self.passage.dynamics.stepper()
        noise = stepper.draws(streams, jnp.zeros(LANES, jnp.int32), _BLOCK)

        def plainly(index: Array, at: PathPoint, going: Array) -> tuple[Tree, Real]:
            draw = stepper.pick(noise, index)
            axis = self.passage.dynamics.axis
            return stepper.move_lanes(axis, at.step, at.state, draw, going), 0.0

        def steered(index: Array, at: PathPoint, going: Array) -> tuple[Tree, Real]:
            tilting = Steered(evolve(self.passage, guide=None))
            step, log_ratio = tilting.move(lambda _: self._guide, at.step, at, noise, index, going)
            return step.after, log_ratio

        return steered if self.steers else plainly

    def block(self, stream: Stream, start: Walkers, going: Array, orders: Orders) -> Block:
        passage = self.passage
        move = self._mover(derive(stream, 0))
        bridges = members(derive(stream, 0, purposes.BRIDGE), indices(LANES))

        def step(carry: tuple[Walkers, Array], index: Array) -> tuple[Any, Any]:
            now, going = carry
            # A user's own loop might never return from where a path has ended.
            at = choose(going, now.point, start.point)
            state, log_ratio = move(index, at, going)
            arrival = Arrival(at.state, derive(bridges, index)) if passage.bridge else None
            level, ended = jax.vmap(passage.evaluate)(at.step + 1, state, arrival)
            sound = ~(jax.vmap(passage.broken)(state, at.state) | jnp.isnan(level))
            point = PathPoint(state, at.step + 1, level, ended)
            point = choose(sound, point, at._replace(level=level * jnp.nan))
            ranks = jax.vmap(self._ranks)(point)
            log_weight = now.log_weight + log_ratio
            importance = self.importance(ranks)
            goes_on = sound & ~ended & (level < passage.goal) & (point.step < passage.max_steps)
            goes_on &= (importance < orders.ceiling) & (log_weight + importance > orders.floor)

            risen = jnp.maximum(*jax.tree.map(jnp.subtract, ranks, now.kept_ranks)) > _FINEST_RISE
            kept = going & (risen | ~goes_on | (point.step - now.kept_step >= orders.stride))
            highest = jax.tree.map(jnp.maximum, ranks, now.kept_ranks)
            marks = choose(kept, (highest, point.step), (now.kept_ranks, now.kept_step))
            after = Walkers(point, log_weight, ranks, jnp.maximum(now.peak, level), *marks)
            time = jax.vmap(passage.dynamics.time)(point.step, point.state)
            return (choose(going, after, now), going & goes_on), (after, time, kept)

        (end, still_going), steps = lax.scan(step, (start, going), indices(_BLOCK))
        steps, times, kept = jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), steps)
        return Block(end, still_going, steps, times, kept, worst_fault(passage, end.point, going))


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
