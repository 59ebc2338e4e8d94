"""Many runs in one program: in turn on a CPU, and side by side on an accelerator.

Side by side, each run waits for the slowest, and takes both branches of every `cond`. That is the
price of filling an accelerator. A CPU is full with one run, and would pay it for nothing.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..base import platforms
from ..base.types import T, Tree


def batchable(function: Callable[..., T], *args: Tree) -> T:
    """`function(*args)`, which an enclosing `vmap` batches as suits the platform.

    It has no reverse derivative, so it belongs within a custom rule.
    """
    if platforms.settings().side_by_side:
        return function(*args)
    leaves, structure = jax.tree.flatten(args)

    @jax.custom_batching.sequential_vmap
    def in_turn(*leaves: Array) -> T:
        return function(*jax.tree.unflatten(structure, leaves))

    return in_turn(*leaves)


def stacked(function: Callable[[Array], T], total: int, width: int) -> T:
    """`function(index)` for each index below `total`, at most `width` of them side by side."""
    if total == 1:
        return jax.tree.map(lambda x: x[None], function(jnp.uint32(0)))
    if width == 1:
        return lax.map(function, jnp.arange(total, dtype=jnp.uint32))
    # A last, shorter group would be compiled apart, so it is filled up with repeats.
    groups = math.ceil(total / width)
    numbers = jnp.arange(groups * width, dtype=jnp.uint32).reshape(groups, width)
    results = lax.map(jax.vmap(function), jnp.minimum(numbers, total - 1))
    return jax.tree.map(lambda x: x.reshape(numbers.size, *x.shape[2:])[:total], results)


def even_width(total: int, most: int) -> int:
    """The narrowest groups that hold `total` runs in as few groups as `most` allows."""
    return math.ceil(total / math.ceil(total / most))
