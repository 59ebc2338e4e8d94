"""Sums that stay on their lattice.

Thirty steps of 0.1 from 2 come to just under 5, in any precision, and so miss a threshold at 5 by
a whole step. This module reads a traced function to find which of its results are always whole
multiples of some unit, and puts each back on its multiple after rounding has moved it.

The `Units` of an array give each number's unit. Zero means that the number is always zero, and NaN
that it lies on no lattice. None stands for an array that is NaN throughout. So it is for whatever
comes of an operation, a parameter or a type that is not listed here, which is then left alone.
"""

import functools
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn

from ..base.types import Real, Tree, real
from .jaxprs import body_of, dtype_of, interpret, shape_of, value_of
from .traced import Traced

Units = np.ndarray | None

_MOST_PARTS = 1000
"""Two numbers share a unit only if the smaller holds at most this many of it."""
_MOST_VALUES = 256
"""An array with more distinct numbers is taken to lie on no lattice."""
_GAPS = 4
"""This many gaps between floats allow for the rounding of a few operations."""
_FINEST = 64
"""A lattice whose unit is fewer gaps between floats than this is lost in rounding anyway."""
_SCORE_DRIFT = 1e-3
"""A score may drift by this share of a unit: it keeps the rounding of larger sums."""
_MOST_PASSES = 4
"""A unit that still shrinks after this many steps belongs to a product, and not to a sum."""


def _eps() -> float:
    return float(np.finfo(real()).eps)


@functools.lru_cache(4096)
def _common_unit(small: float, large: float, eps: float) -> float:
    if small == 0:
        return large
    if not large / small < 1 / (_FINEST * eps):
        return math.nan
    ratio = Fraction(large / small).limit_denominator(_MOST_PARTS)
    fits = abs(ratio * small / large - 1) <= _GAPS * eps
    return small / ratio.denominator if fits else math.nan


def _common(*parts: np.ndarray) -> np.ndarray:
    """The greatest unit that the corresponding numbers of several arrays share."""

    def of_two(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        pairs = np.minimum(a, b) + 1j * np.maximum(a, b)
        distinct, places = np.unique(pairs, return_inverse=True)
        if distinct.size > _MOST_VALUES:
            return np.full(np.shape(pairs), np.nan)
        units = [_common_unit(float(x.real), float(x.imag), _eps()) for x in distinct]
        return np.array(units)[places].reshape(np.shape(pairs))

    return functools.reduce(of_two, parts)


def _overall(*parts: np.ndarray) -> np.ndarray:
    """The greatest unit that all the numbers of these arrays share."""
    distinct = np.unique(np.concatenate([np.ravel(part) for part in parts]))
    unit = 0.0 if distinct.size <= _MOST_VALUES and not np.isnan(distinct).any() else math.nan
    for value in distinct[:_MOST_VALUES].tolist():
        unit = _common_unit(unit, value, _eps())
    return np.array(unit)


def _broadcast(
    units: np.ndarray, shape: Sequence[int], broadcast_dimensions: Sequence[int]
) -> np.ndarray:
    return np.expand_dims(units, [i for i in range(len(shape)) if i not in broadcast_dimensions])


def _slice(
    units: np.ndarray,
    start_indices: Sequence[int],
    limit_indices: Sequence[int],
    strides: Sequence[int] | None = None,
) -> np.ndarray:
    return units[tuple(map(slice, start_indices, limit_indices, strides or [1] * units.ndim))]


def _same(units: np.ndarray) -> np.ndarray:
    return units


_EXACT_MOVES: dict[str, Callable[..., np.ndarray]] = {
    **dict.fromkeys(["neg", "abs", "copy", "stop_gradient"], _same),
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": lambda units, new_sizes: units.reshape(new_sizes),
    "squeeze": lambda units, dimensions: np.squeeze(units, tuple(dimensions)),
    "transpose": lambda units, permutation: np.transpose(units, permutation),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis: np.stack(parts, axis),
}
_ELEMENTWISE = {"add", "sub", "max", "min", "clamp", "select_n", "rem"}
_MIXING = {
    *("reduce_sum", "reduce_max", "reduce_min", "cumsum", "gather", "dynamic_slice", "scatter"),
    *("scatter-add", "dynamic_update_slice", "pad", "rev", "split", "unstack", "sort"),
}
"""Any number of these operations' results may come from any of their operands."""
_WHOLE = {"floor", "ceil", "round", "sign"}


class _Known(NamedTuple):
    """What is known of one array before the function runs."""

    units: Units
    value: np.ndarray | None = None


def _of_type(dtype: np.dtype) -> _Known:
    """What the type alone says of a value."""
    return _Known(None if jnp.issubdtype(dtype, jnp.inexact) else np.array(1.0))


def _constant(value: Tree, if_traced: float = math.nan) -> _Known:
    if not jnp.issubdtype(jax.typeof(value).dtype, jnp.floating):
        return _of_type(jax.typeof(value).dtype)
    if isinstance(value, jax.core.Tracer) or not getattr(value, "is_fully_addressable", True):
        return _Known(np.array(if_traced))
    array = np.asarray(value)
    if array.size > _MOST_VALUES**2:
        return _Known(None)
    # An infinity is a bound that never holds, and is on every lattice.
    return _Known(np.where(np.isinf(array), 0, np.abs(array)).astype(float), array)


def _follow(closed: Jaxpr, arguments: Sequence[_Known]) -> list[_Known]:
    def apply(jaxpr: Jaxpr, equation: JaxprEqn, operands: list[_Known]) -> list[_Known]:
        dtypes = list(map(dtype_of, equation.outvars))
        floats = [jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes]
        results = _results(equation, operands) if any(floats) else []
        return [results[i] if floats[i] else _of_type(dtype) for i, dtype in enumerate(dtypes)]

    return interpret(closed, arguments, apply, lambda x: _constant(value_of(x)))


def _results(equation: JaxprEqn, operands: list[_Known]) -> list[_Known]:
    name = equation.primitive.name
    params = equation.params
    if (body := body_of(equation)) is not None:
        return _follow(body, operands)
    if name == "cond":
        branches = [_follow(branch, operands[1:]) for branch in params["branches"]]
        return [_Known(_common(*map(_or_nan, each))) for each in zip(*branches, strict=True)]
    if name == "convert_element_type":
        # Half precision rounds far more than the few gaps that a lattice allows for.
        return [_Known(None)] if dtype_of(equation.outvars[0]).itemsize < 4 else operands
    units = _units_of(equation, operands)
    continuous = units is None or np.isnan(units).all()
    return [_Known(None if continuous else units)] * len(equation.outvars)


def _or_nan(known: _Known) -> np.ndarray:
    return np.array(np.nan) if known.units is None else known.units


def _moved(equation: JaxprEqn, data: list[np.ndarray]) -> Units:
    given = {k: v for k, v in equation.params.items() if v is not None and k != "sharding"}
    try:
        return _EXACT_MOVES[equation.primitive.name](*data, **given)
    except TypeError:  # It has a parameter that we do not know.
        return None


def _units_of(equation: JaxprEqn, operands: list[_Known]) -> Units:
    name = equation.primitive.name
    if name in _WHOLE or name == "iota":
        return np.array(1.0)
    if name not in ("concatenate", "stack") and any(x.units is None for x in operands):
        return None
    if name == "scatter" and equation.params.get("update_jaxpr") is not None:
        return None  # It applies a function.
    # Only the float operands are data. The others choose among them.
    data = [
        np.broadcast_to(_or_nan(x), shape_of(var))
        for x, var in zip(operands, equation.invars, strict=True)
        if jnp.issubdtype(dtype_of(var), jnp.floating)
    ]
    if name in _EXACT_MOVES:
        return _moved(equation, data)
    if name in _ELEMENTWISE:
        return _common(*data)
    if name in _MIXING:
        fill = equation.params.get("fill_value")
        return _overall(*data, np.abs(fill if fill and np.isfinite(fill) else 0.0))
    if name == "mul" and len(data) == 2:
        return data[0] * data[1]
    if name == "dot_general" and len(data) == 2:
        return _overall(data[0]) * _overall(data[1])
    if name == "div" and operands[1].value is not None and np.all(data[1] > 0):
        return data[0] / data[1]
    return None


def units_of(function: Traced, inputs: Sequence[Units], if_traced: float = math.nan) -> list[Units]:
    """The units of each array that `function` returns, from those of its last inputs.

    Any inputs before those are integers. A traced parameter has the unit `if_traced`.
    """
    program, parameters = function.as_written
    jaxpr = program.jaxpr
    others = len(jaxpr.constvars) + len(jaxpr.invars) - len(parameters) - len(inputs)
    arguments = [
        *(_constant(parameter, if_traced) for parameter in parameters),
        *[_Known(np.array(1.0))] * others,
        *map(_Known, inputs),
    ]
    with np.errstate(all="ignore"):
        return [known.units for known in _follow(jaxpr, arguments)]


def whole_numbers(shapes: Tree) -> list[Units]:
    """The units of some arrays, of which only the types are known."""
    return [_of_type(x.dtype).units for x in jax.tree.leaves(shapes)]


def steady_units(update: Traced, start: Sequence[Units]) -> list[Units]:
    """The units of a state that begins with those of `start`, after any number of updates."""
    units = [_or_nan(_Known(x)) for x in start]
    for count in range(2 * _MOST_PASSES):
        if all(np.isnan(x).all() for x in units):
            break
        moved = units_of(update, [None if np.isnan(x).all() else x for x in units])
        with np.errstate(all="ignore"):
            joined = [_common(x, _or_nan(_Known(y))) for x, y in zip(units, moved, strict=True)]
        steady = [np.isclose(x, y, 1e-3, 0, True) for x, y in zip(units, joined, strict=True)]
        if all(x.all() for x in steady):
            return list(joined)
        if count >= _MOST_PASSES:
            joined = [np.where(same, x, np.nan) for same, x in zip(steady, joined, strict=True)]
        units = joined
    return [None] * len(start)


def _as_fraction(unit: float) -> Fraction:
    """The unit as it was probably written: a tenth, and not the float nearest to it."""
    for simple in (
        Fraction(unit).limit_denominator(_MOST_PARTS),
        1 / Fraction(max(round(1 / unit), 1)),
        Fraction(f"{unit:.3g}"),
    ):
        if abs(simple / Fraction(unit) - 1) <= _GAPS * _eps():
            return simple
    return Fraction(unit)


def _drifts(unit: float) -> bool:
    """Whether sums of this unit round. Those of halves, quarters and whole numbers do not."""
    if not np.finfo(real()).tiny < unit * _eps() < 1:
        return False
    parts = _as_fraction(unit).denominator
    return not (parts <= _MOST_PARTS and parts & (parts - 1) == 0) and not (
        math.log2(unit).is_integer()
    )


def drifts(units: Units) -> bool:
    """Whether any number with these units may be rounded off its lattice."""
    return units is not None and any(map(_drifts, np.unique(units).tolist()))


class _Lattice(NamedTuple):
    """Units in two parts, so that a multiple of one rounds as the user's own literal does."""

    leading: Array | np.ndarray
    """It has half the digits of a float, so its product with a count is exact. It is NaN for a
    number that is to be left alone."""
    rest: Array | np.ndarray

    @staticmethod
    def of(units: np.ndarray) -> "_Lattice":
        distinct, places = np.unique(units, return_inverse=True)
        parts = np.full((2, distinct.size), np.nan)
        for place, unit in enumerate(distinct.tolist()):
            if _drifts(unit):
                exact = _as_fraction(unit)
                scale = Fraction(2) ** (np.finfo(real()).nmant // 2 - math.frexp(unit)[1])
                leading = round(exact * scale) / scale
                parts[:, place] = float(leading), float(exact - leading)
        return _Lattice(*(part[places].reshape(units.shape).astype(real()) for part in parts))

    def snap(self, x: Array, size: Array, drift: float = 0.0) -> Array:
        """`x` on the lattice, if the rounding of numbers of this `size` can have moved it off."""
        unit = self.leading + self.rest
        multiple = jnp.round(x / unit)
        nearest = multiple * self.leading + multiple * self.rest
        gap = _eps() * jnp.maximum(size, unit)
        close = jnp.abs(x - nearest) <= 2 * _GAPS * gap + drift * unit
        return jnp.where(close & (unit > _FINEST * gap), nearest, x)


def snapped(function: Traced, units: Sequence[Units], is_update: bool) -> Traced:
    """`function`, with each result put back on the lattice of its `units`.

    The results of an update replace its last arguments, whose rounding they keep.
    """
    shapes = jax.tree.leaves(function.output)
    lattices = {
        place: _Lattice.of(each)
        for place, each in enumerate(units)
        if each is not None and shapes[place].dtype == real() and drifts(each)
    }
    if not lattices:
        return function

    def run(lattices: dict[int, _Lattice], jaxpr: Jaxpr, values: list[Array]) -> list[Array]:
        split = len(jaxpr.constvars)
        results = jax.core.eval_jaxpr(jaxpr, values[:split], *values[split:])
        for place, lattice in lattices.items():
            x = results[place]
            if is_update:
                before = values[place - len(results)]
                results[place] = lattice.snap(x, jnp.maximum(jnp.abs(x), jnp.abs(before)))
            else:
                results[place] = lattice.snap(x, jnp.abs(x), _SCORE_DRIFT)
        return results

    return function.rewritten(run, lattices)


def score_slack(score: Traced, units: Units, inputs: Sequence[Units]) -> float:
    """By what share a score may miss a threshold that it truly equals."""
    if score.output.dtype.kind != "f":
        return 0.0
    if units is None or np.isnan(units).any():  # A function of lattices still has atoms.
        has_atoms = all(x is not None and not np.isnan(x).any() for x in inputs)
        return _GAPS * _eps() if has_atoms else 0.0
    return _GAPS * _eps() if drifts(units) else 0.0


def pinned(score: Array, mark: Real, reach: Array | float) -> Array:
    """`score`, moved onto a threshold or a floor if it lies within `reach` of it."""
    mark = jax.lax.stop_gradient(jnp.asarray(mark, score.dtype))
    return jnp.where((jnp.abs(score - mark) <= reach) & jnp.isfinite(mark), mark, score)
