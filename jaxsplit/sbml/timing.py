"""How a network's formulas depend on the time."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from ..base.types import Real
from .formulas import COMPARISONS, TIME, Formula, apply, evaluate, number, parts

_ZERO = number(0)
_FEWEST_WINDOWS = 2**5
_MOST_WINDOWS = 2**14
_LOOKS = 16
"""`smooth_time` tries this many windows in a horizon, and looks so often into the shortest."""
_UNNOTICED = 1e-3
"""A formula may pass a window's bound by this share of its range."""


def has_time(formula: Formula) -> bool:
    return TIME.value in formula.symbols


def _line(formula: Formula) -> tuple[Formula, Formula] | None:
    """The slope and the offset of a formula that is linear in the time."""
    if not has_time(formula):
        return _ZERO, formula
    if formula.operation == "symbol":
        return number(1), _ZERO
    lines = [_line(x) for x in formula.operands]
    timed = [has_time(x) for x in formula.operands]
    if not all(lines):
        return None
    slopes, offsets = zip(*lines, strict=True)  # type: ignore[misc]
    if formula.operation in ("sum", "subtract"):
        return apply(formula.operation, *slopes), apply(formula.operation, *offsets)
    is_scaled = formula.operation == "product" and sum(timed) == 1
    if not (is_scaled or (formula.operation == "divide" and not timed[1])):
        return None
    factors = np.where(timed, slopes, offsets)
    return apply(formula.operation, *factors), apply(formula.operation, *offsets)


def _is_switch(formula: Formula) -> bool:
    """Whether it is `time < when`, or another such comparison."""
    if formula.operation not in COMPARISONS:
        return False
    return formula.operands[0] is TIME and not has_time(formula.operands[1])


def with_plain_switches(formula: Formula) -> Formula:
    """The formula, with each comparison that is linear in the time solved for the time."""
    if not has_time(formula) or not formula.operands or _is_switch(formula):
        return formula
    operands = [with_plain_switches(x) for x in formula.operands]
    name = formula.operation
    if name not in COMPARISONS or (line := _line(apply("subtract", *operands))) is None:
        return apply(name, *operands)
    slope, offset = line
    when = apply("divide", apply("subtract", _ZERO, offset), slope)
    turned = name.replace("less", "greater") if "less" in name else name.replace("greater", "less")
    rising = (apply(name, TIME, when), apply("greater", slope, _ZERO))
    falling = (apply(turned, TIME, when), apply("less", slope, _ZERO))
    return apply("piecewise", *rising, *falling, apply(name, offset, _ZERO))


def switch_times(formulas: Iterable[Formula]) -> list[Formula]:
    timed = (part for x in formulas if has_time(x) for part in parts(x))
    return list(dict.fromkeys(part.operands[1] for part in timed if _is_switch(part)))


def varies_between_switches(formula: Formula) -> bool:
    if not has_time(formula) or _is_switch(formula):
        return False
    return formula is TIME or any(map(varies_between_switches, formula.operands))


def _timed_factors(formula: Formula, counted: frozenset[str]) -> Iterator[Formula]:
    """Its largest parts that hold the time and no count."""
    if formula.symbols.isdisjoint(counted) and varies_between_switches(formula):
        yield formula
    elif varies_between_switches(formula):
        for operand in formula.operands:
            yield from _timed_factors(operand, counted)


def smooth_time(
    laws: Iterable[Formula], counted: frozenset[str], values: Mapping[str, Real], horizon: float
) -> float:
    """A `dt` over which the laws are smooth: half of the longest whose bounds, made as a run makes
    them, hold throughout the horizon. A run checks its bounds, so a miss here is a fault there."""
    times = np.linspace(0, horizon, _MOST_WINDOWS * _LOOKS + 1)
    windows = _FEWEST_WINDOWS
    for factor in dict.fromkeys(x for law in laws for x in _timed_factors(law, counted)):
        curve = np.broadcast_to(evaluate(factor, {**values, TIME.value: times}), times.shape)
        curve = np.where(np.isfinite(curve), curve, np.nan)
        breaks = [evaluate(x, values) for x in switch_times([factor])]
        tried = _MOST_WINDOWS
        while tried >= windows and _is_bounded(curve, tried, np.array(breaks) / horizon):
            tried //= 2
        windows = max(windows, min(2 * tried, _MOST_WINDOWS))
    return horizon / (2 * windows)


def _is_bounded(curve: np.ndarray, windows: int, breaks: np.ndarray) -> bool:
    """Whether it stays within its bounds, above and below, in each window that has no break."""
    rows = curve[:-1].reshape(windows, -1)
    ends = np.array(
        [rows[:, 0], rows[:, rows.shape[1] // 2], curve[rows.shape[1] :: rows.shape[1]]]
    )
    bulge = np.abs(ends[1] - (ends[0] + ends[2]) / 2)
    excess = np.maximum(rows.max(1) - ends.max(0), ends.min(0) - rows.min(1)) - bulge
    broken = np.isin(np.arange(windows), np.floor(breaks * windows))
    spread = np.fmax.reduce(curve) - np.fmin.reduce(curve)
    return not np.any((excess > _UNNOTICED * spread) & ~broken)
