"""Scatters whose result does not depend on the order in which duplicate indices are applied.

JAX leaves that order open, and a GPU varies it from run to run. A sum of floats changes with its
order, while a maximum and a sum of integers do not.
"""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from ..base import platforms
from ..base.arrays import indices, take
from ..base.types import Floats

_ENOUGH_BITS = 20
"""Each term keeps this many bits of the largest with its index, far more than an error bar sees."""


def last_writers(rows: Array, mask: Array, length: int) -> Array:
    """For each of `length` rows, the last place that writes to it where `mask` holds; or -1."""
    targets = jnp.where(mask, rows, length)
    return jnp.full(length, -1, jnp.int32).at[targets].max(indices(rows.size), mode="drop")


def sole_writers(rows: Array, mask: Array, length: int) -> Array:
    """`mask`, thinned so that no two places write to one row."""
    return mask & (take(last_writers(rows, mask, length), rows) == indices(rows.size))


def sum_by(rows: Floats, terms: Array, length: int) -> Array:
    """For each of `length` rows, the sum of the `terms` that have its index. Others are dropped.

    Terms are added as integers, in units of a small part of the largest in their row.
    """
    shape = (length, *terms.shape[1:])
    largest = jnp.zeros(shape, terms.dtype).at[rows].max(jnp.abs(terms), mode="drop")
    own_largest = take(largest, rows)
    rest = jnp.where(own_largest > 0, terms / own_largest, 0)
    word_bits = 8 * terms.dtype.itemsize
    bits = max(word_bits - 2 - (rows.size - 1).bit_length(), 1)  # No sum can then overflow.
    total = jnp.zeros(shape, terms.dtype)
    for word in range(1, math.ceil(_ENOUGH_BITS / bits) + 1):
        whole = jnp.round(rest * 2.0**bits)
        rest = rest * 2.0**bits - whole
        digits = whole.astype(f"int{word_bits}")
        sums = jnp.zeros(shape, digits.dtype).at[rows].add(digits, mode="drop")
        total += sums.astype(terms.dtype) * 2.0 ** (-bits * word)
    return total * largest


def segment_sum(terms: Array, rows: Array, length: int) -> Array:
    """As `jax.ops.segment_sum`, with its derivative. A CPU adds the terms in their order."""
    if platforms.settings().ordered_scatters:
        return jax.ops.segment_sum(terms, rows, length)
    return _differentiable_sum(terms, rows, length)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _differentiable_sum(terms: Array, rows: Array, length: int) -> Array:
    return sum_by(rows, terms, length)


@_differentiable_sum.defjvp
def _sum_rule(length: int, primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    # Rounding to integers has no derivative. `jax.grad` turns this scatter into a gather.
    terms, rows = primals
    return _differentiable_sum(terms, rows, length), jax.ops.segment_sum(tangents[0], rows, length)
