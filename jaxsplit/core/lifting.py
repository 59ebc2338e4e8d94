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
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .programs import Program, dtype_of, evaluate_equations, inner_jaxprs, opened, scan_counts
from .records import evolve
from .tracing import Traced, map_traced, with_derivative_rules
from .types import T, real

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

_Place = tuple[int, int]
"""Where a number is written: the `id` of its operation, or its own if it is returned; and its
position among the operands or the results."""


def lifted(tree: T) -> T:
    """A pytree whose traced functions have their numbers as parameters."""
    return map_traced(_lift, tree)


def _lift(function: Traced) -> Traced:
    bare = _lift_program(function.program, real())
    if bare is None:
        return function
    return evolve(
        function, parameters=[*bare.parameters, *function.parameters], program=bare.program
    )


@functools.lru_cache(256)
def _lift_program(program: Program, precision: np.dtype) -> Traced | None:
    """The lifted program with only the parameters that lifting adds, if it adds any."""
    numbers = dict(_numbers(program.jaxpr))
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
    if params.get("branches_platforms"):  # A plain branch would be compiled for every platform.
        return False
    if equation.primitive.name == "while":  # A `vmap` leaves a test that `while_loop` refuses.
        (test,) = opened(params["cond_jaxpr"])[0].outvars
        return getattr(test.aval, "shape", ()) == ()
    if equation.primitive.name != "jit":
        return equation.primitive.name in ("cond", "scan")
    source = opened(params["jaxpr"])[0].debug_info.func_src_info or ""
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


def _evaluate(given: dict[_Place, Array], jaxpr: Jaxpr, values: Sequence[Array]) -> list[Array]:
    """Evaluate `jaxpr`, with the `given` values in place of the numbers that are written there."""
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), values, strict=True))

    def read(var: Var | Literal, place: _Place) -> Array:
        return given.get(place, var.val) if isinstance(var, Literal) else known[var]

    for equation in jaxpr.eqns:
        operands = [read(var, (id(equation), i)) for i, var in enumerate(equation.invars)]
        if _is_opened(equation):
            results = _control(given, equation, operands)
        else:
            inputs = [Var(var.aval) for var in equation.invars]
            bound = dict(zip(inputs, operands, strict=True))
            own = equation.replace(invars=[*inputs])
            results = evaluate_equations(jaxpr, [own], bound, equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(var, (id(var), i)) for i, var in enumerate(jaxpr.outvars)]


def _control(given: dict[_Place, Array], equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    """Build a call, a branch or a loop anew, around bodies that read the `given` values."""
    params = equation.params

    def call(closed: Jaxpr, values: list[Array]) -> list[Array]:
        jaxpr, constants = opened(closed)
        results = _evaluate(given, jaxpr, [*constants, *values])
        pairs = zip(results, jaxpr.outvars, strict=True)
        return [jnp.asarray(x, dtype_of(v)) if isinstance(v, Literal) else x for x, v in pairs]

    if equation.primitive.name == "jit":
        return call(params["jaxpr"], operands)
    if equation.primitive.name == "cond":
        branches = [functools.partial(call, branch) for branch in params["branches"]]
        return lax.switch(operands[0], branches, operands[1:])
    if equation.primitive.name == "while":
        tested = params["cond_nconsts"]
        fixed = tested + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: call(params["cond_jaxpr"], operands[:tested] + carry)[0],
            lambda carry: call(params["body_jaxpr"], operands[tested:fixed] + carry),
            operands[fixed:],
        )
    fixed, carried = scan_counts(equation)

    def body(carry: list[Array], row: list[Array]) -> tuple[list[Array], list[Array]]:
        results = call(params["jaxpr"], operands[:fixed] + carry + row)
        return results[:carried], results[carried:]

    carry, rows = lax.scan(
        body,
        operands[fixed : fixed + carried],
        operands[fixed + carried :],
        length=params["length"],
        reverse=params["reverse"],
        unroll=params["unroll"],
    )
    return carry + rows
