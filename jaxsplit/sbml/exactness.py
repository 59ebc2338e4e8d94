"""Exact arithmetic on counts in floats, and whether float32 can hold a network.

A CPU multiplies by a reciprocal and a GPU divides roughly, so 41 / 41 may fall short of 1. That
matters where a result is rounded, compared or cancelled. There it is moved to the nearest whole
number, if it lies within its own rounding error of that.
"""

import dataclasses
from collections.abc import Iterator, Mapping

import numpy as np

from ..base.types import Real
from .description import Description, some_of
from .formulas import COMPARISONS, TIME, Formula, apply, evaluate, operate, parts
from .timing import has_time

_ROUNDINGS = ("floor", "ceil", "trunc", "factorial")
_SUMS = ("sum", "subtract")
_EXACT = ("product", "maximum", "minimum", "abs", *_SUMS)
"""On whole numbers these make no error."""
_FLOAT32 = np.finfo(np.float32)
_LARGEST_WHOLE = 2.0**23
_LARGEST_DIVIDED = 2.0**18
"""Float32 holds a count up to twice the first. Up to twice the second, it tells a quotient that is
whole from the next one. The factor leaves room to grow."""
_TOLERANCE = 1e-3
_NEGLIGIBLE = 1e-20
"""In float32 a law may be off by the first share of itself, or the second of its largest value."""
_FAR_COUNT = 100.0
_MOST_TICKS = 1000
"""A time that an event puts off so often drifts by a hundredth of its step in float32."""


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


def float32_obstacle(model: Description, values: Mapping[str, Real], horizon: float) -> str | None:
    """What float32 cannot hold of a network with these values, if there is anything."""
    start = {**values, TIME.value: 0.0}
    states = start | {
        x: _near(float(start[x]), x in model.raised) for x in model.counted if x in start
    }
    sharp = [x for event in model.events for x in (event.trigger, *event.assignments.values())]
    for constant in (x for each in [*model.laws, *sharp] for x in _constants(each, model)):
        size = abs(float(evaluate(constant, start))) if constant.symbols <= start.keys() else 0
        if 0 < size < float(_FLOAT32.tiny) or float(_FLOAT32.max) < size < np.inf:
            of = some_of(sorted(constant.symbols)) or "the file"
            return f"the number {size:.3g}, which comes of {of}"
    for reaction in model.reactions:
        if reaction.law.symbols <= states.keys() and not _holds(reaction.law, states, model):
            return f"the law of `{reaction.id}`"
    rounded = [x for each in model.formulas for x in parts(each) if x.operation == "whole"]
    for formulas, limit in ((sharp, _LARGEST_WHOLE), (rounded, _LARGEST_DIVIDED)):
        for name in sorted({name for x in formulas for name in x.symbols} & model.counted_set):
            if start.get(name, 0) > limit:
                return f"exact arithmetic on {start[name]:.0f} molecules of `{name}`"
    timers = {name for x in model.switch_times for name in x.symbols}
    for event in model.events:
        for name, formula in event.assignments.items():
            if not formula.symbols | {name} <= start.keys():
                continue
            value = float(evaluate(formula, start | {TIME.value: start[name]}))
            if name in model.counted_set and value > _LARGEST_WHOLE:
                return f"the count {value:.0f} that the event `{event.id}` gives `{name}`"
            if name in timers and 0 < _MOST_TICKS * (value - start[name]) < horizon:
                return f"the times to which the event `{event.id}` puts off `{name}`"
    return None


def _constants(formula: Formula, model: Description) -> Iterator[Formula]:
    """Its largest parts that do not vary."""
    if formula.symbols.isdisjoint(model.varying):
        yield formula
    else:
        for operand in formula.operands:
            yield from _constants(operand, model)


def _near(start: float, can_rise: bool) -> np.ndarray:
    counts = np.array([start, 1, start + 1, 2 * start, _FAR_COUNT])
    return counts if can_rise else np.minimum(counts, start)


def _holds(law: Formula, states: Mapping[str, Real], model: Description) -> bool:
    true = np.asarray(evaluate(law, states))
    with np.errstate(all="ignore"):
        error = np.abs(_in_float32(law, states, model) - true)
        largest = np.max(np.abs(true), where=np.isfinite(true), initial=0)
        is_near = error <= _TOLERANCE * np.abs(true) + _NEGLIGIBLE * largest
    return bool(np.all(is_near | ~np.isfinite(true)))


def _in_float32(formula: Formula, states: Mapping[str, Real], model: Description) -> np.ndarray:
    """As a run works it out: constants in float64, and no subnormal numbers."""
    if formula.operands and not formula.symbols.isdisjoint(model.varying):
        operands = [_in_float32(x, states, model) for x in formula.operands]
        value = np.asarray(operate(formula.operation, operands, np.float32), np.float32)
    else:
        value = np.asarray(evaluate(formula, states), np.float32)
    return np.where(np.abs(value) < _FLOAT32.tiny, 0, value)
