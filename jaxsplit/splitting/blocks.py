"""A block of steps in every lane, up to the first that ends its path or is sought.

There are three ways, which give the same paths. A CPU does best to store the block's states and
search them, unless they are so wide that they would leave its cache. A GPU does best to carry one
state through steps that it fuses.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..backend.columns import lanes_last
from ..base import platforms, purposes
from ..base.arrays import choose, count, in_memory, indices, some
from ..base.noise import Stream, derive
from ..base.types import Tree, real
from ..parallel.fusing import by_components, fused_loop
from ..processes.dynamics import run_block
from ..processes.passage import Arrival, Passage, PathPoint

_BLOCK = 8


class Stretch(NamedTuple):
    now: PathPoint
    highest: Array
    broken: Array
    """Whether the state became a fault. `now` is then no later than the last sound state."""


def states_ahead(passage: Passage, at: PathPoint, age: Array, streams: Stream, length: int) -> Tree:
    """The next `length` states of paths of this age, with the lanes at the dynamics' axis."""

    def has_ended(step: Array, state: Tree) -> Array:
        level, ended = jax.vmap(passage.evaluate)(step, state)
        return ended | ~(level < passage.goal)

    return run_block(passage.dynamics, at.state, at.step, streams, age, length, has_ended)


def stacked(
    passage: Passage,
    at: PathPoint,
    age: Array,
    streams: Stream,
    limit: Array,
    moving: Array,
    length: int,
) -> Stretch:
    states = states_ahead(passage, at, age, streams, length)
    row = indices(length)[:, None]
    axis = passage.dynamics.axis
    places: tuple = (at.step + 1 + row, states)
    axes: tuple = (0, axis)
    if passage.bridge:
        before = jax.tree.map(
            lambda first, x: jnp.concatenate([jnp.moveaxis(first, 0, axis)[None], x[:-1]]),
            at.state,
            states,
        )
        places = (*places, Arrival(before, derive(streams, age + row, purposes.BRIDGE)))
        axes = (*axes, Arrival(*axes[::-1]))
    evaluate = jax.vmap(jax.vmap(passage.evaluate, axes))
    ended = evaluate(*places)[1]
    # One array serves both the test and the maximum, so that they agree to the last bit.
    level = in_memory(lambda: evaluate(*places)[0])
    # Twice the row of the first halt, plus one unless it ends the path. Floats reduce faster.
    codes = jnp.where(ended, 2.0 * row, jnp.where(level < limit, 2.0 * length - 1, 2.0 * row + 1))
    code = jnp.min(codes, axis=0).astype(jnp.int32)
    last = code >> 1
    column = indices(code.size)
    state = jax.tree.map(lambda x: x[last, ..., column] if axis else x[last, column], states)
    highest = jnp.max(jnp.where(row <= last, level, -jnp.inf), axis=0)
    broken = moving & jax.vmap(passage.broken)(state, at.state)
    after = PathPoint(state, at.step + last + 1, level[last, column], code & 1 == 0)
    return Stretch(
        choose(moving & ~broken, after, at), jnp.where(moving, highest, -jnp.inf), broken
    )


def _apart(states: Tree) -> Tree:
    """A row of states, with each short vector as a list of its components."""
    return jax.tree.map(
        lambda x: [x[:, i] for i in range(x.shape[1])] if by_components(x, 1) else x, states
    )


def _together(parts: Tree, like: Tree) -> Tree:
    return jax.tree.map(
        lambda x, part: jnp.stack(part, 1) if by_components(x, 1) else part, like, parts
    )


def fused(
    passage: Passage,
    at: PathPoint,
    age: Array,
    streams: Stream,
    limit: Array,
    moving: Array,
    length: int,
) -> Stretch:
    dynamics = passage.dynamics
    stepper = passage.dynamics.stepper()
    draws = stepper.draws(streams, age, length)
    bits = (
        in_memory(lambda: derive(streams, age + indices(length)[:, None], purposes.BRIDGE))
        if passage.bridge
        else None
    )

    def step(index: Array, carry: tuple[PathPoint, Array, Array]) -> tuple[PathPoint, Array, Array]:
        now, highest, going = carry
        # A user's own loop might never return from a state where a path has ended.
        state = _together(now.state, at.state)
        before = choose(going, state, at.state) if stepper.loops else state
        state = stepper.move_lanes(
            dynamics.axis, at.step + index, before, stepper.pick(draws, index), going
        )
        number = at.step + index + 1
        arrival = bits and Arrival(before, Stream(bits.high[index], bits.low[index]))
        level, ended = jax.vmap(passage.evaluate)(number, state, arrival)
        now = choose(going, PathPoint(_apart(state), number, level, ended), now)
        return (
            now,
            jnp.where(going, jnp.maximum(highest, level), highest),
            going & ~ended & (level < limit),
        )

    start = (at._replace(state=_apart(at.state)), jnp.full(moving.shape, -jnp.inf, real()), moving)
    now, highest, _ = fused_loop(step, start, length, stepper.weight + passage.weight)
    now = now._replace(state=_together(now.state, at.state))
    broken = moving & jax.vmap(passage.broken)(now.state, at.state)
    return Stretch(choose(broken, at, now), highest, broken)


def wide(
    passage: Passage,
    at: PathPoint,
    age: Array,
    streams: Stream,
    limit: Array,
    moving: Array,
    length: int,
) -> Stretch:
    stepper = passage.dynamics.stepper()
    draws = stepper.draws(streams, age, length)

    def in_one_lane(now: PathPoint, highest: Array, going: Array, limit: Array, draw: Tree) -> Tree:
        assert stepper.move is not None
        state = stepper.move(now.step, now.state, draw)
        level, ended = passage.evaluate(now.step + 1, state)
        now = choose(going, PathPoint(state, now.step + 1, level, ended), now)
        highest = jnp.where(going, jnp.maximum(highest, level), highest)
        return now, highest, going & ~ended & (level < limit)

    def step(index: Array, carry: tuple[PathPoint, Array, Array]) -> Tree:
        return lanes_last(in_one_lane)(*carry, limits, stepper.pick(draws, index))

    limits = jnp.broadcast_to(limit, moving.shape)
    first = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), at)
    start = (first, jnp.full(moving.shape, -jnp.inf, real()), moving)
    last, highest, _ = lax.fori_loop(0, length, step, start)
    now = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), last)
    broken = moving & lanes_last(passage.broken)(last.state, first.state)
    return Stretch(choose(broken, at, now), highest, broken)


def best_for(passage: Passage) -> Callable[..., Stretch]:
    if platforms.settings().fused_operations > 0 or passage.blackbox is not None:
        return fused
    stepper = passage.dynamics.stepper()
    return wide if stepper.is_wide and not stepper.loops else stacked


def run_plainly(
    passage: Passage, at: PathPoint, streams: Stream, level: Array, going: Array, most_steps: Array
) -> tuple[PathPoint, Array]:
    """Where the `going` paths reach `level`, end, or have taken `most_steps`; and their steps."""
    length = 1 if passage.blackbox else _BLOCK

    def unfinished(carry: tuple[PathPoint, Array, Array, Array]) -> Array:
        _, going, age, _ = carry
        return some(going) & (age < most_steps)

    def block(
        carry: tuple[PathPoint, Array, Array, Array],
    ) -> tuple[PathPoint, Array, Array, Array]:
        before, going, age, steps = carry
        ages = jnp.full_like(before.step, age)
        now, _, broken = fused(passage, before, ages, streams, level, going, length)
        steps += jnp.sum(now.step - before.step, dtype=jnp.int32) + count(broken)
        return now, going & ~broken & ~now.ended & (now.level < level), age + length, steps

    start = (at, going & ~at.ended & (at.level < level), jnp.int32(0), jnp.int32(0))
    end, _, _, steps = lax.while_loop(unfinished, block, start)
    return end, steps
