"""Order statistics and compaction."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..core.types import Floats
from . import platforms
from .arrays import count, indices, put


def successor(x: Array) -> Array:
    """The least number above `x`: it turns every `>` into a `>=`."""
    tiny = jnp.finfo(x.dtype).tiny  # XLA reads the subnormal numbers below it as zero.
    return jnp.where(jnp.abs(x) < tiny, tiny, jnp.nextafter(x, jnp.array(jnp.inf, x.dtype)))


def _flip(bits: Array) -> Array:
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
    keys = _flip(lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}"))

    def halve(bracket: _Bracket) -> _Bracket:
        low, high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        below = count(keys <= middle)
        low = jnp.where(below < k, middle + 1, jnp.where(below == k, middle, low))
        return _Bracket(low, jnp.where(below < k, high, middle))

    least = keys.min()
    bound = lax.while_loop(lambda b: b.low < b.high, halve, _Bracket(least, keys.max())).high
    return lax.bitcast_convert_type(
        _flip(jnp.where(keys <= bound, keys, least).max()), values.dtype
    )


def _keys(values: Array) -> Array:
    """Integers in the order of `values`. The two zeros are one."""
    values = jnp.where(values == 0, 0, values)
    return _flip(lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}"))


def sort_and_rank(values: Array) -> tuple[Array, Array]:
    """The values in order, and how many lie below each.

    On a CPU, XLA sorts one array of integers many times faster than floats or several arrays.
    """
    keys = _keys(values)
    ordered = lax.sort(keys, is_stable=False)
    return lax.bitcast_convert_type(_flip(ordered), values.dtype), count_below(ordered, keys)


def argsort(values: Array) -> Array:
    """The stable order of `values`."""
    n = values.size
    if platforms.settings().sort or n * n >= 2**31:
        return jnp.argsort(values).astype(jnp.int32)
    return lax.sort(sort_and_rank(values)[1] * n + indices(n), is_stable=False) % n


def count_below(ordered: Array, values: Array) -> Array:
    """`searchsorted`. A GPU does it in one kernel if it compares every pair."""
    few = platforms.settings().sort and ordered.size <= 2**13
    return jnp.searchsorted(ordered, values, method="compare_all" if few else "scan").astype(
        jnp.int32
    )


def ranked(values: Array, ranks: Floats) -> Array:
    """`sort(values)[ranks]` for a few hundred values, where counting beats XLA's sort."""
    below = count(values < values[:, None], 1)
    return jnp.max(jnp.where(below <= ranks[:, None], values, -jnp.inf), 1)


def positions(mask: Array, length: int | None = None) -> Array:
    """The indices of the first `length` true entries, then zeros."""
    rank = jnp.cumsum(mask, dtype=jnp.int32) - 1
    return put(jnp.zeros(length or mask.size, jnp.int32), rank, indices(mask.size), mask)
