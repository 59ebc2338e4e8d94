"""The mathematics of a file, as trees of known operations. No text of a file is ever run."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from ..base.types import Real

COMPARISONS = ("equal", "not_equal", "less", "less_equal", "greater", "greater_equal")
"""These and most other operations have NumPy's names. True and false are the numbers 1 and 0."""
_LOGIC = ("logical_and", "logical_or", "logical_xor", "logical_not")
_FOLDS = {"sum": operator.add, "product": operator.mul}
_MOST_NODES = 20_000
_MOST_DEPTH = 120
"""Definitions that call one another can double a formula at each call, so a small file could fill
any memory. And Python's stack is shallow."""
_ROUNDING = 2
"""Numbers that are so few gaps between floats apart compare equal, as 3 / 0.1 and 30 should."""
_SLACK = 4
"""A result is taken for whole if it is within this many such gaps, at the size of its terms. A
GPU's division alone may be off by two."""
_FACTORIALS = np.array([float(math.factorial(n)) for n in range(171)])
"""All that float64 holds."""
_LARGEST_WHOLE_POWER = 8
"""Up to here, multiplying is quicker than `power`."""


class TooLarge(ValueError):
    """A formula is past the limits."""


@dataclasses.dataclass(frozen=True, eq=False)
class Formula:
    operation: str
    operands: tuple["Formula", ...] = ()
    value: Any = None
    """That of a "number", or the id of a "symbol"."""
    symbols: frozenset[str] = frozenset()
    nodes: int = 1
    depth: int = 1


def number(value: float) -> Formula:
    return Formula("number", value=float(value))


def symbol(name: str) -> Formula:
    return Formula("symbol", value=name, symbols=frozenset([name]))


TIME = symbol("the time")
"""No id has a space in it."""
ONE = number(1)


def apply(operation: str, *operands: Formula) -> Formula:
    if operation in _FOLDS:
        nested = (x.operands if x.operation == operation else [x] for x in operands)
        operands = tuple(part for parts in nested for part in parts)
        if len(operands) < 2:
            return operands[0] if operands else number(operation == "product")
    nodes = 1 + sum(x.nodes for x in operands)
    depth = 1 + max(x.depth for x in operands)
    if nodes > _MOST_NODES or depth > _MOST_DEPTH:
        raise TooLarge(
            f"written out, its formula passes the limit of {_MOST_NODES:,} terms, or of "
            f"{_MOST_DEPTH} levels of brackets. Simplify it."
        )
    symbols = frozenset().union(*(x.symbols for x in operands))
    return Formula(operation, operands, None, symbols, nodes, depth)


def parts(formula: Formula) -> Iterator[Formula]:
    """The formula itself, and all within it."""
    yield formula
    for operand in formula.operands:
        yield from parts(operand)


def substitute(formula: Formula, meanings: Mapping[str, Formula]) -> Formula:
    if not any(name in meanings for name in formula.symbols):
        return formula
    if formula.operation == "symbol":
        return meanings[formula.value]
    return apply(formula.operation, *(substitute(x, meanings) for x in formula.operands))


def evaluate(formula: Formula, values: Mapping[str, Any]) -> Real:
    """In NumPy's float64, unless some of the values that it needs are JAX's."""
    if formula.operation == "number":
        return formula.value
    if formula.operation == "symbol":
        return values[formula.value]
    return operate(formula.operation, [evaluate(x, values) for x in formula.operands])


def operate(operation: str, operands: Sequence[Any], dtype: type = float) -> Real:
    """NumPy works in this `dtype`."""
    if any(isinstance(x, jax.Array) for x in operands):
        return _operate(jnp, operation, operands)
    with np.errstate(all="ignore"):
        return _operate(np, operation, [np.asarray(x, dtype) for x in operands])


def _operate(xp: Any, operation: str, operands: Sequence[Any]) -> Real:
    if operation in _FOLDS:
        return functools.reduce(_FOLDS[operation], operands)
    if operation in COMPARISONS:
        return _compare(xp, getattr(xp, operation), *operands).astype(float)
    if operation in _LOGIC:
        return getattr(xp, operation)(*(x != 0 for x in operands)).astype(float)
    if operation == "piecewise":
        *pieces, chosen = operands
        for value, condition in reversed(list(zip(pieces[::2], pieces[1::2], strict=True))):
            chosen = xp.where(condition != 0, value, chosen)
        return chosen
    if operation == "factorial":
        return _factorial(xp, *operands)
    if operation in ("whole", "zero"):
        value, size = operands
        nearest = xp.round(value) if operation == "whole" else 0
        error = _SLACK * xp.finfo(xp.result_type(value)).eps * size
        return xp.where((xp.abs(value - nearest) <= error) & (error < 1 / 2), nearest, value)
    if operation == "count":
        return nearest_count(xp, *operands)
    if operation == "power" and (whole := _whole_power(operands[1])) is not None:
        return operands[0] ** whole * np.ones_like(operands[1])
    return getattr(xp, operation)(*operands)


def nearest_count(xp: Any, amount: Any) -> Any:
    """An amount that would round to zero is left as it is, and so is no count."""
    return xp.where(amount > 1 / 2, xp.round(amount), amount)


def _factorial(xp: Any, n: Any) -> Any:
    special = scipy.special if xp is np else jax.scipy.special
    held = _FACTORIALS[np.less(_FACTORIALS, float(np.finfo(n.dtype).max))].astype(n.dtype)
    is_held = (n == xp.round(n)) & (n >= 0) & (n < held.size)
    exact = xp.asarray(held)[xp.where(is_held, n, 0).astype(np.int32)]
    return xp.where(is_held, exact, xp.round(xp.exp(special.gammaln(n + 1))))


def _compare(xp: Any, comparison: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    difference = xp.abs(left - right)
    allowed = _ROUNDING * xp.finfo(difference.dtype).eps * xp.minimum(xp.abs(left), xp.abs(right))
    are_counts = (left == xp.round(left)) & (right == xp.round(right))
    return comparison(xp.where((difference <= allowed) & ~are_counts, right, left), right)


def _whole_power(exponent: Real) -> int | None:
    if isinstance(exponent, jax.Array) or np.ptp(exponent) != 0:
        return None
    first = float(np.ravel(exponent)[0])
    return int(first) if first.is_integer() and 0 <= first <= _LARGEST_WHOLE_POWER else None
