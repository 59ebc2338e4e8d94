"""The step of weighted paths, for rollouts, for the ensemble and for a placement pilot alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..base import purposes
from ..base.arrays import choose, in_memory, indices, once, take
from ..base.noise import Stream, derive
from ..base.types import T, Tree
from ..processes.passage import Arrival, PathPoint
from .holding import Tilts, holding_loop, steered, tilts_at
from .proposals import Proposal, StateGuide, Step


class Move(NamedTuple):
    """One step of every lane. It means nothing in a lane that was not `going`."""

    going: Array
    step: Step
    log_ratio: Array
    point: PathPoint
    """Where it led. A path at fault stays at its last sound state, with a NaN level."""


class Recorder(ABC, Generic[T]):
    """Which paths take a step, under which guide, and what is kept of it in a record `T`."""

    @abstractmethod
    def points(self, now: T) -> PathPoint:
        """Where the paths are."""

    @abstractmethod
    def going(self, index: Array, now: T, reading: Array | None) -> Array:
        """Which of them take step `index` of the block. Held tilts come with a `reading`."""

    def reading(self, now: T, guide_values: Array) -> Array:
        """What to hold along with new tilts."""
        return guide_values

    @abstractmethod
    def settings(self, now: T) -> Any:
        """A row for each path, from which `guide_of` makes its guide."""

    @abstractmethod
    def guide_of(self, setting: Any) -> StateGuide:
        """The guide of one path."""

    @abstractmethod
    def record(self, index: Array, now: T, move: Move) -> T:
        """The record after step `index` of the block."""

    def loop(self, step: Callable[[Array, T], T], start: T, length: int) -> T:
        """The steps of a block, one after another."""
        return lax.fori_loop(jnp.int32(0), jnp.int32(length), step, start)


def weighted_block(
    proposal: Proposal,
    recorder: Recorder[T],
    start: T,
    streams: Stream,
    age: Array,
    length: int,
    doublings: Array | None = None,
) -> T:
    """The record after `length` steps, whose noise is that of `streams` from `age` on.

    With `doublings`, a jump process holds its tilts for two to that power of steps."""
    passage = proposal.passage
    noise = proposal.noise(streams, jnp.full(streams.low.shape, age), length)
    bridge_bits = None
    if passage.bridge:
        ages = age + indices(length)[:, None]
        bridge_bits = in_memory(lambda: derive(streams, ages, purposes.BRIDGE))

    def arrive(index: Array, now: T, going: Array, step: Step, log_ratio: Array) -> T:
        step = step._replace(after=once(step.after))
        arrival = None if bridge_bits is None else Arrival(step.before, take(bridge_bits, index))
        level, ended = jax.vmap(passage.evaluate)(step.number + 1, step.after, arrival)
        sound = ~(jax.vmap(passage.broken)(step.after, step.before) | jnp.isnan(level))
        moved = PathPoint(state=step.after, step=step.number + 1, level=level, ended=ended)
        point = choose(sound, moved, recorder.points(now)._replace(level=level * jnp.nan))
        return recorder.record(index, now, Move(going, step, log_ratio, point))

    def fresh_step(index: Array, now: T) -> T:
        going = recorder.going(index, now, None)
        at = recorder.points(now)
        if proposal.stepper.loops:  # A user's own loop might never return from an ended path.
            at = at._replace(state=choose(going, at.state, recorder.points(start).state))
        settings = recorder.settings(now)
        step, log_ratio = proposal.move(recorder.guide_of, settings, at, noise, index, going)
        return arrive(index, now, going, step, log_ratio)

    def look(now: T) -> Tilts:
        states = recorder.points(now).state
        tilts = tilts_at(passage, recorder.guide_of, recorder.settings(now), states)
        return tilts._replace(value=recorder.reading(now, tilts.value))

    def held_step(tilts: Tilts, index: Array, now: T) -> T:
        at = recorder.points(now)
        draw: Tree = proposal.stepper.pick(noise, index)
        state, log_ratio = steered(passage, tilts, at.state, draw)
        going = recorder.going(index, now, tilts.value)
        return arrive(index, now, going, Step(at.step, at.state, state, draw), log_ratio)

    if doublings is None:
        return recorder.loop(fresh_step, start, length)
    return holding_loop(held_step, look, start, length, doublings)
