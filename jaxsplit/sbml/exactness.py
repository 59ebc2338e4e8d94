"""Exact arithmetic on counts, in floats.

A CPU multiplies by a reciprocal and a GPU divides roughly, so 41 / 41 may fall short of 1. That
matters where a result is rounded, compared or cancelled. There it is moved to the nearest whole
number, if it lies within its own rounding error of that.
"""

import dataclasses
from collections.abc import Mapping

from .description import Description
from .formulas import COMPARISONS, Formula, apply, parts
from .timing import has_time

_ROUNDINGS = ("floor", "ceil", "trunc", "factorial")
_SUMS = ("sum", "subtract")
_EXACT = ("product", "maximum", "minimum", "abs", *_SUMS)
"""On whole numbers these make no error."""


def _is_exact(formula: Formula) -> bool:
    """Whether it is worked out with no error from whole numbers."""
    if formula.operation in _EXACT:
        return all(map(_is_exact, formula.operands))
    if formula.operation == "number":
        return formula.value.is_integer()
    return not formula.operands or formula.operation in (*_ROUNDINGS, *COMPARISONS)


def _size(formula: Formula) -> Formula:
    """What its rounding error is in proportion to: its value, if no terms cancelled."""
    if formula.operation in (*_SUMS, "product"):
        operation = "product" if formula.operation == "product" else "sum"
        return apply(operation, *map(_size, formula.operands))
    return apply("abs", formula)


def _cancels(formula: Formula) -> bool:
    """Whether it is a sum with a term that is spelled as negative."""
    if formula.operation != "sum":
        return formula.operation == "subtract"
    factors = (y for x in formula.operands for y in (x, *x.operands * (x.operation == "product")))
    return any(x.operation == "number" and x.value < 0 for x in factors)


def made_exact(formula: Formula, constants: frozenset[str]) -> Formula:
    """`constants` are the ids that may hold fractions."""
    if not formula.operands:
        return formula

    def may_err(x: Formula) -> bool:
        is_scaled = any(y.operation == "product" and y.symbols & constants for y in parts(x))
        return not has_time(x) and (is_scaled or not _is_exact(x))

    operands = [made_exact(x, constants) for x in formula.operands]
    if formula.operation in (*_ROUNDINGS, *COMPARISONS) and not has_time(formula):
        operands = [
            apply("whole", new, _size(old)) if old.operands and may_err(old) else new
            for new, old in zip(operands, formula.operands, strict=True)
        ]
    exact = apply(formula.operation, *operands)
    return apply("zero", exact, _size(formula)) if _cancels(formula) and may_err(formula) else exact


def with_exact_arithmetic(model: Description) -> Description:
    fractional = frozenset(model.initial) - model.counted_set

    def exact(formula: Formula) -> Formula:
        return made_exact(formula, fractional)

    def each(formulas: Mapping[str, Formula]) -> dict[str, Formula]:
        return {name: exact(x) for name, x in formulas.items()}

    return dataclasses.replace(
        model,
        initial={name: x and exact(x) for name, x in model.initial.items()},
        ruled=each(model.ruled),
        reactions=tuple(
            x._replace(law=exact(x.law), changes=each(x.changes)) for x in model.reactions
        ),
        events=tuple(
            x._replace(trigger=exact(x.trigger), assignments=each(x.assignments))
            for x in model.events
        ),
    )
