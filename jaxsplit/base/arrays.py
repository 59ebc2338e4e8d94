"""Row operations on pytrees of arrays, and sums that neither overflow nor drift."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import platforms
from .records import stored
from .types import Floats, Ints, T, Tree, real

_DIGIT_BITS = 11
MOST_TERMS = 2 ** (32 - _DIGIT_BITS)
"""Words are added digit by digit, and one word holds the sum of this many digits."""


def indices(count: int) -> Array:
    """`arange`, in int32 at either precision."""
    return jnp.arange(count, dtype=jnp.int32)


def as_matrix(rows: Tree) -> np.ndarray:
    """On the host, all the numbers of each row side by side."""
    return np.hstack([np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(rows)])


def count(mask: Array, axis: int | None = None) -> Array:
    """The number of true entries, in int32 at either precision."""
    if platforms.settings().fused_operations:
        return jnp.sum(mask, axis, jnp.int32)
    # XLA's CPU backend turns a plain sum into three kernels with the mask in memory between them.
    # It leaves a reduction of two operands as one loop, which is six times faster.
    ones = mask.astype(jnp.int32)
    zero = np.int32(0)
    axes = tuple(range(mask.ndim)) if axis is None else (axis,)
    total, seen = lax.reduce((ones, ones), (zero, zero), _add_and_or, axes)
    return total * seen


def _add_and_or(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    return a[0] + b[0], a[1] | b[1]


def some(mask: Array) -> Array:
    """`any`, at the speed of `count`."""
    return count(mask) > 0


def take(tree: T, rows: Floats) -> T:
    """Gather rows. An index past the end reads the last row."""
    return jax.tree.map(lambda x: jnp.take(x, rows, axis=0, mode="clip"), tree)


def put(tree: T, rows: Array, values: T, mask: Array) -> T:
    """Scatter `values` to `rows` where `mask` holds."""
    rows = jnp.where(mask, rows, jnp.iinfo(jnp.int32).max).astype(jnp.uint32)
    return jax.tree.map(lambda x, v: x.at[rows].set(v, mode="drop"), tree, values)


def row(x: Array, index: Array) -> Array:
    """`x[index]`, for one index that is not negative. Past the end it reads the last row."""
    return lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)


def set_row(x: Array, index: Array, value: Array) -> Array:
    """`x` with one row replaced, as `row` would find it."""
    return lax.dynamic_update_index_in_dim(x, value, index, 0, allow_negative_indices=False)


def choose(mask: Array, chosen: T, other: T) -> T:
    """`where`, with `mask` on the leading axes of every leaf."""

    def leaf(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(mask, range(mask.ndim, jnp.ndim(a))), a, b)

    return jax.tree.map(leaf, chosen, other)


def zeros(shapes: T, *leading: int) -> T:
    """Zeros shaped like the leaves of `shapes`, behind `leading` axes."""
    return jax.tree.map(lambda x: jnp.zeros((*leading, *x.shape), x.dtype), shapes)


def size(shapes: Tree) -> int:
    """How many numbers a pytree holds."""
    return sum(int(np.prod(x.shape)) for x in jax.tree.leaves(shapes))


def in_memory(compute: Callable[[], T]) -> T:
    """`compute()`, worked out once. XLA would otherwise repeat it inside each of its users."""
    if platforms.settings().fused_operations:  # On a GPU a branch would wait for the host.
        return lax.optimization_barrier(compute())
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def run() -> T:
        values = jax.core.eval_jaxpr(closed.jaxpr, closed.consts)
        return jax.tree.unflatten(jax.tree.structure(shapes), values)

    # The barrier alone is gone before XLA fuses; a branch that it cannot see through is not.
    return lax.cond(lax.optimization_barrier(jnp.array(True)), run, lambda: zeros(shapes))


def when(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if it is `needed`. A GPU always computes: a branch would wait for the host."""
    if platforms.settings().fused_operations:
        return choose(needed, compute(), otherwise)
    return lax.cond(needed, compute, lambda: otherwise)


def once(values: T) -> T:
    """The same values, with their floats worked out once: a lighter `in_memory` for a hot loop.

    A CPU's kernels have one output each, so XLA repeats shared work in all of them, unless it ends
    in an operation that XLA thinks dear. A division by a one that it cannot see is such, and exact.
    """
    if platforms.settings().fused_operations:
        return values

    def divided(x: Array) -> Array:
        if x.dtype not in (np.float32, np.float64):
            return x
        return x / jnp.where(jnp.isnan(x), x, 1)

    return jax.tree.map(divided, values)


@stored("Counter", "high low")
class Counter(NamedTuple):
    """A 64-bit count in two words: steps pass 2**31 in a large run."""

    high: Ints
    low: Ints

    @staticmethod
    def of(amount: Array | int) -> "Counter":
        return Counter(jnp.uint32(0), jnp.asarray(amount).astype(jnp.uint32))

    @staticmethod
    def of_sum(amounts: Array) -> "Counter":
        """The sum of up to `MOST_TERMS` words."""
        digits = (amounts >> shift & (2**_DIGIT_BITS - 1) for shift in range(0, 32, _DIGIT_BITS))
        low, *higher = (jnp.sum(x, dtype=jnp.uint32) for x in digits)
        total = Counter.of(low)
        for place, digit_sum in enumerate(higher, 1):
            shift = place * _DIGIT_BITS
            total = total.plus(Counter(digit_sum >> (32 - shift), digit_sum << shift))
        return total

    @staticmethod
    def of_int(amount: int) -> "Counter":
        """On the host."""
        return Counter(*np.array(divmod(amount, 2**32), np.uint32))

    def to_int(self) -> Any:
        """On the host, the count or an array of counts."""
        counts = (np.asarray(self.high, np.int64) << 32) + np.asarray(self.low)
        return counts if counts.ndim else int(counts)

    def to_float(self) -> Any:
        """The count, to within rounding."""
        return self.high * 2.0**32 + self.low

    def plus(self, other: "Counter") -> "Counter":
        low = self.low + other.low
        return Counter(self.high + other.high + (low < self.low), low)


@stored("Sum", "value lost")
class Sum(NamedTuple):
    """A compensated sum: in float32, thousands of small logarithms would drift."""

    value: Array
    lost: Array

    @staticmethod
    def zero() -> "Sum":
        return Sum(jnp.zeros((), real()), jnp.zeros((), real()))

    def plus(self, term: Array) -> "Sum":
        term = term + self.lost
        value = self.value + term
        return Sum(value, jnp.where(jnp.isfinite(value), term - (value - self.value), 0))

    def since(self, earlier: "Sum") -> Array:
        """What has been added after `earlier`."""
        return (self.value - earlier.value) + (self.lost - earlier.lost)


def product(a: Floats, b: Floats) -> Array:
    """A matrix product in full precision. A GPU's default keeps about three digits."""
    return jnp.matmul(a, b, precision="highest")
