"""Building a branch or a loop anew, around bodies that are evaluated in some other way."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from ..base.types import T
from .jaxprs import opened, shape_of

Body = Callable[[Jaxpr, list[T]], list[T]]
"""It evaluates a body on some operands. Each is a pytree, whose first leaf is the plain value."""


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
