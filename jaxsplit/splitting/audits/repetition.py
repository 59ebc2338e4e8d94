"""Taking a few steps of a simulator twice, to see whether the state holds all that it remembers.

Paths are interleaved, so memory outside the state passes from one path to another.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...base.arrays import choose, count, indices, take
from ...base.noise import Stream, members
from ...base.types import Tree, real
from ...host.function import with_host_functions
from ...processes.passage import Passage
from ...processes.states import float_rows, has_floats, moves_too_little

_PATHS = 8
_STEPS = 4
"""If a step is a coin flip of its own, all 32 pairs of steps agree once in 4e9 runs."""
MOST_CALLS = 2 * _PATHS * _STEPS
_SOLVER_NOISE = 1e-6
"""Steps may differ by this share of their size: a parallel solver adds in any order."""


class Repetition(NamedTuple):
    differs: Array
    """Whether some step gave two different states."""
    too_fine: Array
    """Whether steps move a coordinate by only a few floats, as they may under a float32 `jit`."""
    calls: Array


def repeat_steps(passage: Passage, stream: Stream, budget: Array | float) -> Repetition:
    """Take each of the first steps of a few new paths twice, in at most `budget` calls."""
    passage = with_host_functions(passage, shows_small_moves=True)
    dynamics = passage.dynamics
    simulator = passage.blackbox
    assert simulator is not None
    stepper = dynamics.stepper()
    streams = members(stream, indices(_PATHS))
    origins = jax.vmap(passage.origin)(streams)
    seeds = stepper.draws(streams, origins.step, _STEPS)
    # The second time, each path follows another one. A batch's noise depends on its order.
    lanes = indices(_PATHS)
    orders = jnp.stack([lanes, lanes[::-1] if simulator.rows_are_independent else lanes])
    orders = orders[:1] if simulator.box.own_noise else orders

    def step(carry: tuple[Tree, Array], index: Array) -> tuple[tuple[Tree, Array], Repetition]:
        states, going = carry
        steps = origins.step + index

        def move(order: Array) -> Tree:
            arguments = take((steps, states, stepper.pick(seeds, index), going), order)
            return take(stepper.move_lanes(dynamics.axis, *arguments), order)

        both = lax.map(move, orders)
        first, second = (take(both, jnp.int32(i)) for i in (0, len(orders) - 1))
        seen = [dynamics.observe(x) for x in (states, first, second)]
        found = Repetition(
            differs=jnp.stack(jax.tree.leaves(jax.tree.map(_differ, *seen))).any(),
            too_fine=_too_fine(seen[0], seen[1], going),
            calls=len(orders) * count(going),
        )
        level, ended = jax.vmap(passage.evaluate)(steps + 1, first)
        going &= ~ended & (level < passage.goal) & ~jax.vmap(dynamics.broken)(first, states)
        return (choose(going, first, states), going), found

    affordable = (lanes + 1) * 2 * _STEPS <= budget
    going = affordable & ~origins.ended & (origins.level < passage.goal)
    _, each = lax.scan(step, (origins.state, going), indices(_STEPS))
    return Repetition(
        differs=each.differs.any(),
        too_fine=each.too_fine.any(),
        calls=each.calls.sum(dtype=jnp.int32),
    )


def _differ(before: Array, first: Array, second: Array) -> Array:
    if not jnp.issubdtype(first.dtype, jnp.inexact):
        return jnp.any(first != second)
    rounding = 4 * jnp.finfo(first.dtype).eps * jnp.abs(first)
    return jnp.any(jnp.abs(first - second) > _SOLVER_NOISE * jnp.abs(first - before) + rounding)


def _too_fine(before: Tree, after: Tree, going: Array) -> Array:
    if not has_floats(before) or real() == jnp.float64:
        return jnp.array(False)
    states = float_rows(before)
    return jnp.any(moves_too_little(states, float_rows(after) - states) & going[:, None])
