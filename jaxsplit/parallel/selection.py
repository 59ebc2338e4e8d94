"""Order statistics and compaction."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..backend.native import is_allowed, native
from ..base import platforms
from ..base.arrays import count, indices, put, set_row
from ..base.types import Floats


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
