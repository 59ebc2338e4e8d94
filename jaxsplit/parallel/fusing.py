"""Loops whose steps a GPU fuses into a few kernels."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..base import platforms
from ..base.arrays import indices
from ..base.types import T

Rows = TypeVar("Rows")
_MOST_COMPONENTS = 4
"""A longer vector is mostly worked on as a whole, and its components would be many kernels."""
_WHOLE_LOOP = 2.5
"""This many times the usual operations are unrolled if that leaves no loop. One of a few passes
would launch more copies of its carry than kernels of its steps."""


def by_components(vector: Array | jax.ShapeDtypeStruct, leading: int = 0) -> bool:
    """Whether to work on each number of a short vector, behind `leading` axes, by itself.

    Users' code takes such vectors apart and stacks them again. XLA cancels a stack against the
    next step's slices if nothing lies between them, and otherwise ends a kernel there.
    """
    short = vector.ndim == leading + 1 and 1 < vector.shape[-1] <= _MOST_COMPONENTS
    return short and platforms.settings().fused_operations > 0


def fused_scan(
    step: Callable[[T, Array], tuple[T, Rows]], carry: T, length: int, weight: int
) -> tuple[T, Rows]:
    """`lax.scan` over step numbers, unrolled as far as the `Program.weight` of a step allows.

    Compiling takes time in proportion to what is unrolled, and a large step gains nothing from it.
    """
    budget = platforms.settings().fused_operations
    fits_whole = length * max(weight, 1) <= _WHOLE_LOOP * budget
    most = length if fits_whole else min(length, budget // max(weight, 1))
    together = max(k for k in range(1, max(most, 1) + 1) if length % k == 0)

    def scan(unroll: int, carry: T) -> tuple[T, Rows]:
        return lax.scan(step, carry, indices(length), unroll=unroll)

    if together <= 2:
        return scan(together, carry)
    # A CPU runs a GPU's program in the tests, and would repeat each step in all that follow it.
    return lax.platform_dependent(
        carry, cpu=functools.partial(scan, 2), default=functools.partial(scan, together)
    )


def fused_loop(step: Callable[[Array, T], T], carry: T, length: int, weight: int) -> T:
    """As `fused_scan`, for `step(index, carry)` with no output."""
    if length == 1:
        return step(jnp.int32(0), carry)
    return fused_scan(lambda x, index: (step(index, x), None), carry, length, weight)[0]
