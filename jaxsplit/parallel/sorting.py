"""Sorting and searching. XLA's own sort is slow on a CPU, and slowest on floats."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.native import is_allowed, native
from ..base import platforms
from ..base.arrays import indices, row, set_row, take
from .selection import flip_negatives, running_sum

_DIGIT_BITS = 11
"""Three such digits hold a float32, and the counts of one stay in the nearest cache."""
_FEWEST_FOR_RADIX = 512
"""Fewer values do not repay the passes over those counts."""


def _keys(values: Array) -> Array:
    """Integers in the order of `values`. The two zeros are one."""
    values = jnp.where(values == 0, 0, values)
    return flip_negatives(lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}"))


def argsort(values: Array) -> Array:
    """The stable order of `values`."""
    n = values.size
    if is_allowed() and n >= _FEWEST_FOR_RADIX:
        return native(lambda: _radix_order(_keys(values)))
    if platforms.settings().sort or n * n >= 2**31:
        return jnp.argsort(values).astype(jnp.int32)
    # XLA sorts one array of integers many times faster than floats or several arrays.
    keys = _keys(values)
    rank = count_below(lax.sort(keys, is_stable=False), keys)
    return lax.sort(rank * n + indices(n), is_stable=False) % n


def _radix_order(keys: Array) -> Array:
    """The stable order of signed integers, by one digit after another from the lowest."""
    bits = 8 * keys.dtype.itemsize
    unsigned = lax.bitcast_convert_type(keys ^ jnp.iinfo(keys.dtype).min, f"uint{bits}")

    def by_digit(order: Array, shift: Array) -> tuple[Array, None]:
        digits = (take(unsigned, order) >> shift) & (2**_DIGIT_BITS - 1)
        return _in_order_of(digits.astype(jnp.int32), order), None

    shifts = np.arange(0, bits, _DIGIT_BITS, dtype=unsigned.dtype)
    return lax.scan(by_digit, indices(keys.size), jnp.asarray(shifts))[0]


def _in_order_of(digits: Array, items: Array) -> Array:
    """A counting sort."""

    def tally(counts: Array, digit: Array) -> tuple[Array, None]:
        return set_row(counts, digit, row(counts, digit) + 1), None

    def place(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Each pass looks up the next one's place. Were the table read before it is written, XLA
        # would copy it.
        here, free, ordered = carry
        free = set_row(free, row(digits, index), here + 1)
        return row(free, row(digits, index + 1)), free, set_row(ordered, here, row(items, index))

    counts = lax.scan(tally, jnp.zeros(2**_DIGIT_BITS, jnp.int32), digits)[0]
    free = running_sum(counts) - counts
    start = (row(free, digits[0]), free, jnp.zeros_like(items))
    return lax.fori_loop(jnp.int32(0), jnp.int32(items.size), place, start)[2]


def count_below(ordered: Array, values: Array) -> Array:
    """`searchsorted`. A GPU does it in one kernel if it compares every pair."""
    if platforms.settings().sort:
        method = "compare_all" if ordered.size <= 2**13 else "scan"
        return jnp.searchsorted(ordered, values, method=method).astype(jnp.int32)

    # JAX's own loop carries two bounds, and orders NaN, which makes it three times slower.
    def widen(below: Array, stride: Array) -> tuple[Array, None]:
        further = jnp.minimum(below + stride, ordered.size)
        last = ordered.at[further - 1].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jnp.where(last < values, further, below), None

    strides = 2 ** np.arange(ordered.size.bit_length(), dtype=np.int32)[::-1]
    return lax.scan(widen, jnp.zeros(values.shape, jnp.int32), jnp.asarray(strides))[0]
