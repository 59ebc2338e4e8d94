"""A few plain paths that a check runs for itself. A fault only ends the path that met it."""

import jax.numpy as jnp
from jax import Array, lax

from ..base.arrays import count, some
from ..base.noise import Stream
from ..processes.passage import Passage, PathPoint
from . import blocks

_BLOCK = 8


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
        now, _, broken = blocks.fused(passage, before, ages, streams, level, going, length)
        steps += jnp.sum(now.step - before.step, dtype=jnp.int32) + count(broken)
        return now, going & ~broken & ~now.ended & (now.level < level), age + length, steps

    start = (at, going & ~at.ended & (at.level < level), jnp.int32(0), jnp.int32(0))
    end, _, _, steps = lax.while_loop(unfinished, block, start)
    return end, steps
