"""Reading a jaxpr and running its operations, alike on every release of JAX."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from ..base.types import Floats, T

LIBRARY_CALLS = {"_randint", "_poisson", "_binomial", "_gamma", "searchsorted", "_searchsorted"}
"""JAX's own functions with loops, which run no code of the user's and whose integers are safe."""
HIGH_LEVEL = "call_hi_primitive"
"""The operation behind which JAX 0.11 and later keep some functions until they are compiled."""
CALLS_WITH_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
CALLS = CALLS_WITH_RULES | {"jit", "remat2", "closed_call"}
"""These have the value of their bodies. All but the first two have its derivative too."""
_ARITHMETIC = """abs add add_any and atan2 cbrt ceil clamp clz complex convert_element_type copy cos
div eq erf erf_inv erfc exp exp2 expm1 floor ge gt imag integer_pow is_finite le log log1p logistic
lt max min mul ne neg nextafter not or population_count pow real rem round rsqrt select_n shift_left
shift_right_arithmetic shift_right_logical sign sin sqrt square stop_gradient sub tan tanh xor"""
ELEMENTWISE = frozenset(_ARITHMETIC.split())
"""Each number of these operations' results comes from the same place in their operands."""
Body = Callable[[Jaxpr, list[T]], list[T]]
"""It evaluates a body on some operands. Each is a pytree, whose first leaf is the plain value."""


def opened(closed: Jaxpr) -> tuple[Jaxpr, Sequence[Array]]:
    """The operations and the constants of a jaxpr that is a parameter of an operation."""
    return getattr(closed, "jaxpr", closed), getattr(closed, "consts", None) or ()


def dtype_of(var: Var | Literal) -> np.dtype:
    """The type of a jaxpr's variable or literal. A token has none, and counts as a boolean."""
    return getattr(var.aval, "dtype", np.dtype(bool))


def shape_of(var: Var | Literal) -> tuple[int, ...]:
    return getattr(var.aval, "shape", ())


def expansion(equation: JaxprEqn) -> Jaxpr | None:
    """The plain operations that a high-level one stands for, if it is one and can say."""
    if equation.primitive.name != HIGH_LEVEL:
        return None
    try:
        (operation,) = equation.params.values()
        closed: Any = jax.make_jaxpr(lambda *args: operation.expand(*args))(*operation.in_avals)
    except Exception:  # JAX calls this interface experimental. Without it, we know nothing.
        return None
    fits = [len(x.invars) for x in (opened(closed)[0], equation)]
    return closed if fits[0] == fits[1] else None


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The bodies of a call, a branch or a loop."""
    for parameter in (*equation.params.values(), expansion(equation)):
        for part in parameter if isinstance(parameter, tuple) else (parameter,):
            if hasattr(part, "eqns"):
                yield opened(part)[0]


def equations_of(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Each operation, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from equations_of(inner)


def operation_names(jaxpr: Jaxpr) -> Iterator[str]:
    return (equation.primitive.name for equation in equations_of(jaxpr))


def source_of(jaxpr: Jaxpr) -> str:
    """The name, file and line of the function that was traced."""
    return jaxpr.debug_info.func_src_info or ""


def evaluate_equations(
    jaxpr: Jaxpr,
    equations: Sequence[JaxprEqn],
    known: Mapping[Var, Floats],
    wanted: Sequence[Var | Literal],
) -> list[Array]:
    """The `wanted` variables, from some of a jaxpr's equations and the values that they read."""
    read = (*(v for equation in equations for v in equation.invars), *wanted)
    inputs = list(dict.fromkeys(v for v in read if not isinstance(v, Literal) and v in known))
    part = jaxpr.replace(
        constvars=[],
        invars=inputs,
        outvars=list(wanted),
        eqns=list(equations),
        debug_info=jaxpr.debug_info._replace(arg_names=None, result_paths=None),
    )
    return jax.core.eval_jaxpr(part, [], *(known[v] for v in inputs))


def evaluate_one(jaxpr: Jaxpr, equation: JaxprEqn, operands: Sequence[Floats]) -> list[Array]:
    """One of a jaxpr's equations, on these operands in place of its own."""
    inputs = [Var(var.aval) for var in equation.invars]
    bound = dict(zip(inputs, operands, strict=True))
    return evaluate_equations(jaxpr, [equation.replace(invars=[*inputs])], bound, equation.outvars)


def as_results_of(jaxpr: Jaxpr, results: Sequence[Array]) -> list[Array]:
    """`results` in a body's own types, which a loop must keep and a literal has lost."""
    pairs = zip(results, jaxpr.outvars, strict=True)
    return [jnp.asarray(x, dtype_of(var)) if isinstance(var, Literal) else x for x, var in pairs]


def body_of(equation: JaxprEqn) -> Jaxpr | None:
    """The function that an operation calls, if it is a call."""
    if equation.primitive.name not in CALLS:
        return expansion(equation)
    return equation.params.get("call_jaxpr") or equation.params.get("jaxpr")


def value_of(constant: Any) -> Any:
    """That of a `Literal`, or of one of a jaxpr's constants."""
    return constant.val if isinstance(constant, Literal) else constant


def interpret(
    closed: Jaxpr,
    arguments: Sequence[T],
    apply: Callable[[Jaxpr, JaxprEqn, list[T]], Sequence[T]],
    lift: Callable[[Any], T] = value_of,
) -> list[T]:
    """The results of a jaxpr, on values of any kind.

    Args:
        arguments: Its inputs; and before them its constants, unless those that it holds will do.
        apply: The results of one of the jaxpr's operations, from its operands.
        lift: The value of a `Literal`, or of a constant that the jaxpr holds.
    """
    jaxpr, constants = opened(closed)
    inputs = (*jaxpr.constvars, *jaxpr.invars)
    values = arguments if len(arguments) == len(inputs) else [*map(lift, constants), *arguments]
    known = dict(zip(inputs, values, strict=True))

    def read(var: Var | Literal) -> T:
        return lift(var) if isinstance(var, Literal) else known[var]

    for equation in jaxpr.eqns:
        results = apply(jaxpr, equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def evaluate_opened(
    closed: Jaxpr,
    values: Sequence[Array],
    opens: Callable[[JaxprEqn], bool],
    watch: Callable[[JaxprEqn, list[Array], list[Array]], None] = lambda *_: None,
) -> list[Array]:
    """Evaluate a jaxpr, going into the calls that `opens` picks. `watch` is told of every other
    operation, with its operands and its results."""

    def apply(jaxpr: Jaxpr, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
        if opens(equation) and (body := body_of(equation)) is not None:
            return interpret(body, operands, apply)
        pairs = zip(equation.invars, operands, strict=True)
        known = {var: value for var, value in pairs if not isinstance(var, Literal)}
        results = evaluate_equations(jaxpr, [equation], known, equation.outvars)
        watch(equation, operands, results)
        return results

    return interpret(closed, values, apply)


def is_control(equation: JaxprEqn) -> bool:
    """Whether `rebuilt` serves this operation."""
    # A plain branch in place of a choice of platform would be compiled for every platform.
    return equation.primitive.name in _BUILDERS and not equation.params.get("branches_platforms")


def rebuilt(
    equation: JaxprEqn, operands: list[T], body: Body[T], as_carried: Callable[[T], T] = lambda x: x
) -> list[T]:
    """The results of a branch or a loop. `as_carried` gives an operand a result's structure."""
    return _BUILDERS[equation.primitive.name](equation, operands, body, as_carried)


def _plain(operand: object) -> Array:
    return jax.tree.leaves(operand)[0]


def _cond(equation: JaxprEqn, operands: list[T], body: Body[T], as_carried: Callable) -> list[T]:
    branches = [functools.partial(body, branch) for branch in equation.params["branches"]]
    return lax.switch(_plain(operands[0]), branches, operands[1:])


def _while(equation: JaxprEqn, operands: list[T], body: Body[T], as_carried: Callable) -> list[T]:
    params = equation.params
    tested = params["cond_nconsts"]
    fixed = tested + params["body_nconsts"]

    def goes_on(carry: list[T]) -> Array:
        return _plain(body(params["cond_jaxpr"], operands[:tested] + carry))

    def step(carry: list[T]) -> list[T]:
        return body(params["body_jaxpr"], operands[tested:fixed] + carry)

    def step_unfinished_rows(carry: list[T]) -> list[T]:
        going = goes_on(carry)

        def pick(new: Array, old: Array) -> Array:
            if jnp.ndim(new) < going.ndim:  # It belongs to all the rows.
                return new
            return jnp.where(lax.expand_dims(going, range(going.ndim, new.ndim)), new, old)

        return jax.tree.map(pick, step(carry), carry)

    start = list(map(as_carried, operands[fixed:]))
    if shape_of(opened(params["cond_jaxpr"])[0].outvars[0]):  # A `vmap` leaves a test for each row.
        return lax.while_loop(lambda carry: goes_on(carry).any(), step_unfinished_rows, start)
    return lax.while_loop(goes_on, step, start)


def _scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many are carried."""

    # Releases of JAX name these counts differently. What is scanned has one more axis outside.
    def same_rank(outside: Sequence[Var | Literal], inside: Sequence[Var | Literal]) -> int:
        pairs = zip(outside, inside, strict=True)
        return sum(len(shape_of(a)) == len(shape_of(b)) for a, b in pairs)

    inner, _ = opened(equation.params["jaxpr"])
    carried = same_rank(equation.outvars, inner.outvars)
    arguments = inner.invars[len(inner.invars) - len(equation.invars) :]
    return same_rank(equation.invars, arguments) - carried, carried


def _scan(equation: JaxprEqn, operands: list[T], body: Body[T], as_carried: Callable) -> list[T]:
    params = equation.params
    fixed, carried = _scan_counts(equation)

    def step(carry: list[T], row: list[T]) -> tuple[list[T], list[T]]:
        results = body(params["jaxpr"], operands[:fixed] + carry + row)
        return results[:carried], results[carried:]

    carry, rows = lax.scan(
        step,
        list(map(as_carried, operands[fixed : fixed + carried])),
        operands[fixed + carried :],
        length=params["length"],
        reverse=params["reverse"],
        unroll=params["unroll"],
    )
    return carry + rows


_BUILDERS: dict[str, Callable] = {"cond": _cond, "while": _while, "scan": _scan}
