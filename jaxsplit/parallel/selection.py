"""Order statistics, compaction, sorting and searching. XLA's own sort is slow on a CPU."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.native import is_allowed, native
from ..base import platforms
from ..base.arrays import count, indices, put, row, set_row, take
from ..base.types import Floats

_DIGIT_BITS = 11
"""Three such digits hold a float32, and the counts of one stay in the nearest cache."""
_FEWEST_FOR_RADIX = 512
"""Fewer values do not repay the passes over those counts."""


def successor(x: Array) -> Array:
    """The least number above `x`: it turns every `>` into a `>=`."""
    tiny = jnp.finfo(x.dtype).tiny  # No level is subnormal; see `flushed`.
    return jnp.where(jnp.abs(x) < tiny, tiny, jnp.nextafter(x, jnp.array(jnp.inf, x.dtype)))


def flushed(levels: Array) -> Array:
    """`levels`, with zero for any subnormal one, as a CPU reads it. `successor` steps over those,
    so unless they tie, a particle would be taken to have passed fewer others than it has."""
    if not platforms.settings().keeps_subnormals:
        return levels
    return jnp.where(jnp.abs(levels) < jnp.finfo(levels.dtype).tiny, 0, levels)


def flip_negatives(bits: Array) -> Array:
    """Map a float's bits to an integer of the same order, or back."""
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


class _Bracket(NamedTuple):
    low: Array
    high: Array


def kth_smallest(values: Array, k: int | Array) -> Array:
    """The `k`-th smallest value, counting from 1."""
    if platforms.settings().sort:
        return jnp.sort(values)[k - 1]
    # XLA's sort is slow on a CPU. Bisect on the bit patterns until exactly k values lie below.
    keys = flip_negatives(lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}"))

    def halve(bracket: _Bracket) -> _Bracket:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        below = count(keys <= middle)
        low = jnp.where(below < k, middle + 1, jnp.where(below == k, middle, low))
        return _Bracket(low, jnp.where(below < k, high, middle))

    least = keys.min()
    bound = lax.while_loop(lambda b: b.low < b.high, halve, _Bracket(least, keys.max())).high
    return lax.bitcast_convert_type(
        flip_negatives(jnp.where(keys <= bound, keys, least).max()), values.dtype
    )


def ranked(values: Array, ranks: Floats) -> Array:
    """`sort(values)[ranks]` for a few hundred values, where counting beats XLA's sort."""
    below = count(values < values[:, None], 1)
    return jnp.max(jnp.where(below <= ranks[:, None], values, -jnp.inf), 1)


def running_sum(counts: Array) -> Array:
    """`cumsum` of integers or truth values, in int32."""
    if not is_allowed():
        return jnp.cumsum(counts, dtype=jnp.int32)
    return _accumulate(lax.add, counts.astype(jnp.int32), 0)


def running_maximum(counts: Array) -> Array:
    """`cummax` of int32."""
    if not is_allowed():
        return lax.cummax(counts)
    return _accumulate(lax.max, counts, jnp.iinfo(jnp.int32).min)


def _accumulate(combine: Callable[[Array, Array], Array], counts: Array, neutral: int) -> Array:
    # XLA's own takes half a dozen kernels, which run and compile several times slower.
    def one(total: Array, number: Array) -> tuple[Array, Array]:
        total = combine(total, number)
        return total, total

    return native(lambda: lax.scan(one, jnp.int32(neutral), counts)[1])


def positions(mask: Array, length: int | None = None) -> Array:
    """The indices of the first `length` true entries, then zeros."""
    length = length or mask.size
    if not is_allowed():
        return put(jnp.zeros(length, jnp.int32), running_sum(mask) - 1, indices(mask.size), mask)

    # Each index is written to the next free place, and stays there only if its entry is true.
    def one(carry: tuple[Array, Array, Array], true: Array) -> tuple[tuple, None]:
        index, free, found = carry
        found = set_row(found, free, index * true)
        return (index + 1, free + true, found), None

    zero = jnp.int32(0)
    start = (zero, zero, jnp.zeros(length + 1, jnp.int32))
    return native(lambda: lax.scan(one, start, mask.astype(jnp.int32))[0][2])[:length]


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
