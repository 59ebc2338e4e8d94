"""Integer arithmetic that does not wrap round.

JAX's integers have 32 bits, so `n**4` is wrong from n = 216 on, and nothing says so. Making every
count a float would break indexing. So a traced function is rewritten: beside each integer that may
have outgrown its type runs a float copy, the same arithmetic in floats. Wherever the two disagree,
a comparison or a conversion to float reads the float copy. Where they agree, nothing changes.

If a count that has wrapped meets an operation with no rule in `overflow_rules`, all that follows
from it is lost, and the function returns a fault. Unsigned integers of 32 bits and more are left
alone, since hashes rely on their wrapping.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from ..base.types import Floats
from . import jaxprs, overflow_rules
from .counts import Number, is_count
from .jaxprs import (
    CALLS,
    CALLS_WITH_RULES,
    LIBRARY_CALLS,
    body_of,
    dtype_of,
    inner_jaxprs,
    interpret,
    opened,
    operation_names,
)
from .overflow_rules import Operation


def _can_open(equation: JaxprEqn) -> bool:
    if equation.params.get("name") == "_randint":  # It relies on wrapping.
        return False
    is_reduction = equation.primitive.name == "reduce"
    return is_reduction or jaxprs.is_control(equation) or body_of(equation) is not None


def may_wrap(jaxpr: Jaxpr) -> bool:
    """Whether any operation, at any depth, can make a count that its type cannot hold."""
    return any(map(_may_wrap, jaxpr.eqns))


def _may_wrap(equation: JaxprEqn) -> bool:
    if equation.params.get("name") in LIBRARY_CALLS:
        return False
    if _can_open(equation):
        return any(map(may_wrap, inner_jaxprs(equation)))
    return overflow_rules.may_grow(equation)


def _has_counts(equation: JaxprEqn) -> bool:
    return any(is_count(dtype_of(var)) for var in (*equation.invars, *equation.outvars))


def _may_lose(jaxpr: Jaxpr) -> bool:
    return any(
        any(map(_may_lose, inner_jaxprs(equation)))
        if _can_open(equation)
        else _has_counts(equation) and overflow_rules.may_lose(equation)
        for equation in jaxpr.eqns
    )


def evaluate(jaxpr: Jaxpr, arguments: Sequence[Floats]) -> list[Number]:
    """Run `jaxpr` on its constants and inputs, with a float copy for each count that may wrap."""
    return _call(jaxpr, list(map(Number, arguments)))


def _call(closed: Jaxpr, operands: Sequence[Number]) -> list[Number]:
    return interpret(closed, operands, _apply_or_lose, _constant)


def _constant(constant: Any) -> Number:
    if not isinstance(constant, Literal):
        return Number(constant)
    value = np.asarray(constant.val, dtype_of(constant))
    if not is_count(value.dtype):
        return Number(value)
    return Number(value, bound=float(np.abs(value.astype(float)).max(initial=0)))


def _apply_or_lose(jaxpr: Jaxpr, equation: JaxprEqn, operands: list[Number]) -> list[Number]:
    """Whatever follows from a lost operand is lost."""
    results = _apply(Operation(jaxpr, equation, [x._replace(lost=None) for x in operands]))
    inherited = [x.lost for x in operands]
    return [x._replace(lost=_any_lost([x.lost, *inherited])) for x in results]


def _any_lost(flags: Sequence[Array | None]) -> Array | None:
    distinct = {id(flag): flag for flag in flags if flag is not None}
    return functools.reduce(jnp.logical_or, distinct.values()) if distinct else None


def _apply(operation: Operation) -> list[Number]:
    equation = operation.equation
    if not _can_open(equation):
        rule = overflow_rules.rule_for(equation)
        return rule(operation) if _has_counts(equation) else list(map(Number, operation.plain()))
    if not (any(x.float_copy for x in operation.operands) or _may_wrap(equation)):
        return list(map(Number, operation.plain()))
    if (body := body_of(equation)) is None:
        return _reduce(operation) if operation.name == "reduce" else _control(operation)
    has_floats = any(jnp.issubdtype(dtype_of(var), jnp.inexact) for var in equation.invars)
    if operation.name in CALLS - CALLS_WITH_RULES or not has_floats:
        return _call(body, operation.operands)
    return _call_with_its_rule(operation, body)


class _Packed(NamedTuple):
    """A `Number` as a pytree, in which form it enters or leaves a branch or a loop."""

    value: Floats
    float_copy: Array | None
    lost: Array | None

    @staticmethod
    def of(number: Number) -> "_Packed":
        return _Packed(number.value, number.float_copy and number.float_copy(), number.lost)

    def number(self) -> Number:
        float_copy = (
            None if self.float_copy is None else functools.partial(jnp.asarray, self.float_copy)
        )
        return Number(self.value, float_copy, lost=None if self.lost is None else self.lost.any())


def _control(operation: Operation) -> list[Number]:
    equation = operation.equation
    tracks_loss = any(map(_may_lose, inner_jaxprs(equation)))

    def in_full(x: _Packed) -> _Packed:
        """Every count has a float copy here, so that all branches and all passes look alike."""
        float_copy = x.number().as_float() if is_count(x.value.dtype) else None
        lost = jnp.array(False) if x.lost is None else x.lost
        return _Packed(x.value, float_copy, lost if tracks_loss else None)

    def body(closed: Jaxpr, operands: list[_Packed]) -> list[_Packed]:
        return [in_full(_Packed.of(x)) for x in _call(closed, [x.number() for x in operands])]

    packed = list(map(_Packed.of, operation.operands))
    results = jaxprs.rebuilt(equation, packed, body, in_full)
    if operation.name == "while" and tracks_loss:  # A test that is lost may have ended the loop.
        tested = packed[: equation.params["cond_nconsts"]]
        (test,) = body(equation.params["cond_jaxpr"], tested + results)
        results = [x._replace(lost=_any_lost([x.lost, test.lost])) for x in results]
    return [x.number() for x in results]


def _reduce(operation: Operation) -> list[Number]:
    """A reduction by a function of the user's. Its float copies are one of their own, on floats."""
    params = operation.equation.params
    operands = operation.operands
    results = operation.plain()
    bound = sum(x.bound * np.size(x.value) for x in operands)
    only_adds = {"add", "or", "and"}.issuperset(operation_names(opened(params["jaxpr"])[0]))
    if only_adds and all(is_count(x.dtype) and bound <= np.iinfo(x.dtype).max for x in results):
        return [Number(x, bound=bound) for x in results]

    def as_number(x: Array, result: Array) -> Number:
        return Number(x.astype(result.dtype), lambda: x) if is_count(result.dtype) else Number(x)

    def in_floats(numbers: Sequence[Number]) -> list[Floats]:
        return [x.as_float() if is_count(x.value.dtype) else x.value for x in numbers]

    def combine(first: list[Array], second: list[Array]) -> list[Floats]:
        return in_floats(_call(params["jaxpr"], list(map(as_number, first + second, 2 * results))))

    floats = in_floats(operands)
    twins = lax.reduce(
        floats[: len(results)], floats[len(results) :], combine, params["dimensions"]
    )
    return [as_number(twin, x)._replace(value=x) for twin, x in zip(twins, results, strict=True)]


def _call_with_its_rule(operation: Operation, body: Jaxpr) -> list[Number]:
    """The values of a call from its body, and their derivatives from its own rule."""

    @jax.custom_jvp
    def call(operands: list[_Packed]) -> list[_Packed]:
        return list(map(_Packed.of, _call(body, [x.number() for x in operands])))

    def derivative(primals: Any, tangents: Any) -> tuple[list[_Packed], list[_Packed]]:
        values = [x.value for x in primals[0]]
        changes = [x.value for x in tangents[0]]
        moving = {i: x for i, x in enumerate(changes) if not isinstance(x, SymbolicZero)}

        def plain(moved: dict[int, Array]) -> list[Array]:
            return operation.on([moved.get(i, x) for i, x in enumerate(values)])

        slopes = jax.jvp(plain, [{i: values[i] for i in moving}], [moving])[1]
        results = call(*primals)
        pairs = zip(zero_from_primal(results), slopes, strict=True)
        return results, [still._replace(value=slope) for still, slope in pairs]

    call.defjvp(derivative, symbolic_zeros=True)
    return [x.number() for x in call(list(map(_Packed.of, operation.operands)))]


def xor_as_power(jaxpr: Jaxpr) -> int | None:
    """The k of the first `n ^ k` that was probably meant as a power."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "xor" and is_count(dtype_of(equation.outvars[0])):
            for operand in equation.invars:
                if isinstance(operand, Literal) and np.all(operand.val > 1):  # `n ^ 1` is a toggle.
                    return int(np.max(operand.val))
        for inner in inner_jaxprs(equation):
            if found := xor_as_power(inner):
                return found
    return None
