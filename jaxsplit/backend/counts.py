"""A count with its true size, which its integer type may not hold; and what then becomes of it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.types import Floats, real


def is_count(dtype: np.dtype) -> bool:
    """Whether this is an integer type that nobody means to wrap."""
    return dtype in (np.int8, np.int16, np.int32, np.int64, np.uint8, np.uint16)


class Number(NamedTuple):
    """A value of a traced function, with what is known of its true size if it is a count."""

    value: Floats
    float_copy: Callable[[], Array] | None = None
    """The true value as a float, worked out on demand. None if `value` is surely true."""
    bound: float = math.inf
    """A bound on the size of the true value."""
    wrapped: Callable[[], Array] | None = None
    """A cheaper way to `has_wrapped`, for a value that was only picked from others."""
    bits: Floats | None = None
    """The value that plain JAX gives, where a hash would want that one and `value` differs."""
    lost: Array | None = None
    """Whether a count had wrapped on the way here, where its true value could not be followed."""

    def as_float(self) -> Array:
        return (
            jnp.asarray(self.value).astype(real()) if self.float_copy is None else self.float_copy()
        )

    def has_wrapped(self) -> Array:
        if self.float_copy is None:
            return jnp.zeros(np.shape(self.value), bool)
        if self.wrapped is not None:
            return self.wrapped()
        float_copy = self.float_copy()
        half_range = 2.0 ** (np.iinfo(self.value.dtype).bits - 1)
        agrees = jnp.abs(float_copy - self.value.astype(real())) < half_range
        return ~(fits(float_copy, self.value.dtype) & agrees)

    def true_value(self, dtype: np.dtype) -> Array:
        """As near as `dtype` can hold it."""
        plain = jnp.asarray(self.value).astype(dtype)
        if self.float_copy is None:
            return plain
        return jnp.where(self.has_wrapped(), self.float_copy().astype(dtype), plain)

    def nearest(self) -> Floats:
        """The value; or if it has wrapped, the end of its type's range."""
        return self.value if self.float_copy is None else self.true_value(self.value.dtype)


def fits(float_copy: Array, dtype: np.dtype) -> Array:
    """Whether an integer type can hold this true value."""
    limits = np.iinfo(dtype)
    slack = 1 + 4 * float(np.finfo(real()).eps)  # The float copy of a limit may round past it.
    return (float_copy >= limits.min * slack) & (float_copy <= limits.max * slack)


def with_true_size(nearest: Array, float_copy: Array) -> Number:
    """A count that stopped at the end of its range, wrapped round as further sums expect it."""
    limits = np.iinfo(nearest.dtype)
    span = 2.0**limits.bits
    turns = jnp.floor((float_copy - float(limits.min)) / span)
    wrapped = (float_copy - turns * span).astype(nearest.dtype)
    return Number(jnp.where(fits(float_copy, nearest.dtype), nearest, wrapped), lambda: float_copy)


def overflow_mark(dtype: np.dtype) -> np.integer:
    """The value that a part of a state takes, and keeps, once it has outgrown its type.

    It is not quite at the end of the range, since people use those ends as infinities.
    """
    limits = np.iinfo(dtype)
    return dtype.type(limits.min + 3 if limits.min else limits.max - 3)


def _unless_lost(number: Number, value: Floats) -> Floats:
    if number.lost is None or not jnp.issubdtype(value.dtype, jnp.inexact):
        return value
    return jnp.where(number.lost, jnp.nan, value)


def as_score(results: list[Number], arguments: list[Array]) -> list[Floats]:
    """A count that may have wrapped becomes a float."""

    def score(x: Number) -> Floats:
        is_float = jnp.issubdtype(x.value.dtype, jnp.inexact)
        is_sound = x.float_copy is None and x.lost is None
        return _unless_lost(x, x.value if is_float or is_sound else x.true_value(real()))

    return list(map(score, results))


def as_state(results: list[Number], arguments: list[Array]) -> list[Floats]:
    """A count must keep its type, so one that has wrapped becomes the `overflow_mark`."""

    def marked(after: Number, before: Array) -> Floats:
        if not is_count(after.value.dtype) or (after.float_copy is None and after.lost is None):
            return _unless_lost(after, after.value)
        mark = overflow_mark(after.value.dtype)
        wrong = after.has_wrapped() | (before == mark)
        return jnp.where(wrong if after.lost is None else wrong | after.lost, mark, after.value)

    return list(map(marked, results, arguments[-len(results) :]))


def as_nearest(results: list[Number], arguments: list[Array]) -> list[Floats]:
    """A count that has wrapped stops at the end of its type's range."""
    return [_unless_lost(x, x.nearest()) for x in results]
