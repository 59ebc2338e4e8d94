"""The numbers that are written into a traced function, lifted out as its parameters.

A Python number that a function closes over becomes part of its jaxpr, so each value of a sweep
would be a program of its own. Lifted, they all share one, which is handed the numbers at each call.
"""

import functools
import os
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from ..base.records import evolve
from ..base.types import T, real
from . import jaxprs
from .jaxprs import (
    as_results_of,
    dtype_of,
    evaluate_one,
    inner_jaxprs,
    interpret,
    opened,
    shape_of,
    source_of,
)
from .programs import Program
from .traced import Traced, map_traced, with_derivative_rules

_LIBRARIES = tuple(
    os.path.dirname(path) + os.sep for path in (jax.__file__, os.path.dirname(__file__))
)
"""No sweep changes a number within the compiled functions of JAX or of this package."""
_TAKE_ANY_COUNT = {
    *("add", "sub", "mul", "min", "max", "lt", "le", "gt", "ge", "eq", "ne"),
    *("convert_element_type", "device_put", "_where", "clip"),
}
"""Elsewhere a whole number may be a divisor, a shift or a length, which are faster if known."""
_FAST_EXPONENTS = (-1, -0.5, 0.5, 1, 2, 3)
"""XLA replaces these powers by operations that take a tenth of the time."""
_MOST_INDICES = 32
"""A function with more constant indices is written out number by number, and would be far slower
if XLA did not know them."""

_Place = tuple[int, int]
"""Where a number is written: the `id` of its operation, or its own if it is returned; and its
position among the operands or the results. For a slice, that is -1 minus an axis."""


def lifted(tree: T) -> T:
    """A pytree whose traced functions have their numbers as parameters."""
    return map_traced(_lift, tree)


def _lift(function: Traced) -> Traced:
    bare = _lift_program(function.program, real(), function.has_varying_integers)
    if bare is None:
        return function
    return evolve(
        function, parameters=[*bare.parameters, *function.parameters], program=bare.program
    )


@functools.lru_cache(256)
def _lift_program(program: Program, precision: np.dtype, with_indices: bool) -> Traced | None:
    """The lifted program with only the parameters that lifting adds, if it adds any."""
    numbers = dict(_numbers(program.jaxpr))
    indices = dict(_indices(program.jaxpr)) if with_indices else {}
    if len(indices.keys() - numbers.keys()) <= _MOST_INDICES:
        numbers |= indices
    if not numbers and not any(map(_is_opened, program.jaxpr.eqns)):
        return None
    # One array for each type, since every argument of a program has a fixed cost.
    places: dict[str, list[_Place]] = {}
    for place, number in numbers.items():
        places.setdefault(number.dtype.name, []).append(place)
    tables = {name: np.array([numbers[place] for place in row]) for name, row in places.items()}

    def run(tables: dict[str, Array], jaxpr: Jaxpr, values: list[Array]) -> list[Array]:
        given = {
            place: lax.index_in_dim(tables[name], index, keepdims=False)
            for name, row in places.items()
            for index, place in enumerate(row)
        }
        return _evaluate(given, jaxpr, values)

    bare = Traced([], program).rewritten(run, tables)
    return with_derivative_rules(bare) if program.rules else bare


def _is_opened(equation: JaxprEqn) -> bool:
    """Whether an operation is a loop, a branch, or a call of a function of the user's."""
    params = equation.params
    if equation.primitive.name == "while":  # After a `vmap`, building it anew would add a test.
        return not shape_of(opened(params["cond_jaxpr"])[0].outvars[0])
    if equation.primitive.name != "jit":
        return jaxprs.is_control(equation)
    source = source_of(opened(params["jaxpr"])[0])
    return not any(folder in source for folder in _LIBRARIES)


def _numbers(jaxpr: Jaxpr) -> Iterator[tuple[_Place, np.ndarray]]:
    """The numbers to lift, at any depth."""
    for equation in jaxpr.eqns:
        for position, operand in enumerate(equation.invars):
            if isinstance(operand, Literal) and _is_liftable(operand, _name(equation), position):
                yield (id(equation), position), np.asarray(operand.val, dtype_of(operand))
        if _is_opened(equation):
            for inner in inner_jaxprs(equation):
                yield from _numbers(inner)
    for position, result in enumerate(jaxpr.outvars):
        if isinstance(result, Literal) and _is_liftable(result, "return", position):
            yield (id(result), position), np.asarray(result.val, dtype_of(result))


def _indices(jaxpr: Jaxpr) -> Iterator[tuple[_Place, np.ndarray]]:
    """Every whole number that may be an index or a label, at any depth."""
    for equation in jaxpr.eqns:
        for position, operand in enumerate(equation.invars):
            if isinstance(operand, Literal) and _is_whole(operand):
                yield (id(equation), position), np.asarray(operand.val, dtype_of(operand))
        if equation.primitive.name == "slice" and not equation.params["strides"]:
            sizes = zip(shape_of(equation.invars[0]), shape_of(equation.outvars[0]), strict=True)
            for axis, (before, after) in enumerate(sizes):
                if after == 1 < before:
                    start = equation.params["start_indices"][axis]
                    yield (id(equation), -1 - axis), np.asarray(start, np.int32)
        if _is_opened(equation):
            for inner in inner_jaxprs(equation):
                yield from _indices(inner)


def _is_whole(literal: Literal) -> bool:
    return jnp.issubdtype(dtype_of(literal), np.integer) and not np.ndim(literal.val)


def _sliced(given: dict[_Place, Array], equation: JaxprEqn, operand: Array) -> Array | None:
    """The result of a slice, if any of its starts is among the `given` values."""
    written = equation.params["start_indices"]
    places = [(id(equation), -1 - axis) for axis in range(len(written))]
    if given.keys().isdisjoint(places):
        return None
    starts = [given.get(place, np.int32(x)) for place, x in zip(places, written, strict=True)]
    sizes = shape_of(equation.outvars[0])
    return lax.dynamic_slice(operand, starts, sizes, allow_negative_indices=False)


def _name(equation: JaxprEqn) -> str:
    return equation.params["name"] if equation.primitive.name == "jit" else equation.primitive.name


def _is_liftable(literal: Literal, name: str, position: int) -> bool:
    """Whether to lift the operand at `position` of the named operation."""
    dtype = dtype_of(literal)
    if np.ndim(literal.val):
        return False
    if jnp.issubdtype(dtype, np.signedinteger):
        return name in _TAKE_ANY_COUNT
    if not jnp.issubdtype(dtype, np.floating):
        return False
    written = float(literal.val)
    if name == "pow" and position == 1 and written in _FAST_EXPONENTS:
        return False
    # The checks of precision must still see a number that rounds to 0, to 1 or to infinity.
    with np.errstate(over="ignore"):
        held = float(np.asarray(written, dtype))
    return bool(np.isfinite(held)) and (held == written or held not in (0, 1))


def _evaluate(given: dict[_Place, Array], closed: Jaxpr, values: Sequence[Array]) -> list[Array]:
    """Evaluate a jaxpr, with the `given` values in place of the numbers that are written there."""

    def body(closed: Jaxpr, operands: list[Array]) -> list[Array]:
        return as_results_of(opened(closed)[0], _evaluate(given, closed, operands))

    def apply(jaxpr: Jaxpr, equation: JaxprEqn, written: list[Array]) -> list[Array]:
        operands = [given.get((id(equation), i), x) for i, x in enumerate(written)]
        is_slice = equation.primitive.name == "slice"
        if is_slice and (part := _sliced(given, equation, *operands)) is not None:
            return [part]
        if not _is_opened(equation):
            return evaluate_one(jaxpr, equation, operands)
        if jaxprs.is_control(equation):
            return jaxprs.rebuilt(equation, operands, body)
        return body(equation.params["jaxpr"], operands)

    results = zip(opened(closed)[0].outvars, interpret(closed, values, apply), strict=True)
    return [given.get((id(var), i), x) for i, (var, x) in enumerate(results)]
