"""A function of one lane, run on many with the lanes last in every array.

`jax.vmap` moves the lanes to the front at each gather, reshape or broadcast. A vector unit then
works along the short axis, and a gather of rows becomes one of single numbers: a jump of a large
network costs five times as much. Here each operation gains a last axis instead. One that is not
listed is left to `jax.vmap`, so it costs speed and never the answer.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from ..base.types import Function, Tree
from .jaxprs import ELEMENTWISE, body_of, dtype_of, evaluate_one, interpret, shape_of

_ALONG_AXES = """argmax argmin concatenate cummax cumsum optimization_barrier reduce_and reduce_max
reduce_min reduce_or reduce_prod reduce_sum rev split squeeze stack unstack"""
_BY_AXIS = frozenset(_ALONG_AXES.split())
"""These name the axes that they work on, so one more at the end changes nothing."""


class _Value(NamedTuple):
    array: Array
    has_lanes: bool


def lanes_last(function: Function) -> Function:
    """As `jax.vmap(function, -1, -1)`, but with no custom rules for derivatives."""

    def on_lanes(*arguments: Tree) -> Tree:
        leaves = jax.tree.leaves(arguments)
        lanes = leaves[0].shape[-1]
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), arguments)
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        results = _call(closed, [_Value(x, True) for x in leaves], lanes)
        spread = [
            _spread(x, shape.shape, lanes)
            for x, shape in zip(results, jax.tree.leaves(shapes), strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(shapes), spread)

    return on_lanes


def _spread(value: _Value, shape: Sequence[int], lanes: int) -> Array:
    """The value in every lane, broadcast to `shape`."""
    array = value.array if value.has_lanes else jnp.expand_dims(value.array, -1)
    return jnp.broadcast_to(array, (*shape, lanes))


def _call(closed: Any, operands: Sequence[_Value], lanes: int) -> list[_Value]:
    def lift(x: Any) -> _Value:
        return _Value(jnp.asarray(x.val, dtype_of(x)) if isinstance(x, Literal) else x, False)

    return interpret(closed, operands, functools.partial(_apply, lanes=lanes), lift)


def _apply(jaxpr: Jaxpr, equation: JaxprEqn, operands: list[_Value], lanes: int) -> list[_Value]:
    arrays = [x.array for x in operands]
    if not any(x.has_lanes for x in operands):
        return [_Value(x, False) for x in evaluate_one(jaxpr, equation, arrays)]
    if (body := body_of(equation)) is not None:
        return _call(body, operands, lanes)
    results = _with_last_axis(equation, operands, lanes)
    if results is None:
        axes = [-1 if x.has_lanes else None for x in operands]
        results = jax.vmap(functools.partial(evaluate_one, jaxpr, equation), (axes,), -1)(arrays)
    return [_Value(x, True) for x in jax.tree.leaves(results)]


def _with_last_axis(equation: JaxprEqn, operands: list[_Value], lanes: int) -> Tree | None:
    """The results of an operation that we know how to widen."""
    name = equation.primitive.name
    params = equation.params
    shapes = list(map(shape_of, equation.invars))
    if name in ELEMENTWISE:
        shapes = [shape_of(equation.outvars[0])] * len(operands)
    if name in ELEMENTWISE or name in _BY_AXIS:
        spread = [_spread(x, shape, lanes) for x, shape in zip(operands, shapes, strict=True)]
        return equation.primitive.bind(*spread, **params)
    first, *others = operands
    if name == "cond" and not first.has_lanes:
        branches = [_branch(x, equation, others, lanes) for x in params["branches"]]
        # The branch of `lax.platform_dependent` is picked as it compiles, which `switch` forgets.
        return None if params.get("branches_platforms") else lax.switch(first.array, branches)
    if name not in _MOVES or any(x.has_lanes for x in others):
        return None
    return _MOVES[name](equation, *(x.array for x in operands))


def _branch(
    closed: Any, equation: JaxprEqn, operands: Sequence[_Value], lanes: int
) -> Callable[[], list[Array]]:
    def run() -> list[Array]:
        results = zip(_call(closed, operands, lanes), equation.outvars, strict=True)
        return [_spread(x, shape_of(var), lanes) for x, var in results]

    return run


def _broadcast(equation: JaxprEqn, x: Array) -> Array:
    shape = equation.params["shape"]
    kept = (*equation.params["broadcast_dimensions"], len(shape))
    return lax.broadcast_in_dim(x, (*shape, x.shape[-1]), kept)


def _reshape(equation: JaxprEqn, x: Array) -> Array | None:
    is_plain = equation.params["dimensions"] is None
    return x.reshape(*equation.params["new_sizes"], x.shape[-1]) if is_plain else None


def _slice(equation: JaxprEqn, x: Array) -> Array:
    params = equation.params
    strides = params["strides"] and (*params["strides"], 1)
    return lax.slice(
        x, (*params["start_indices"], 0), (*params["limit_indices"], x.shape[-1]), strides
    )


def _pad(equation: JaxprEqn, x: Array, filling: Array) -> Array:
    return lax.pad(x, filling, (*equation.params["padding_config"], (0, 0, 0)))


def _transpose(equation: JaxprEqn, x: Array) -> Array:
    return lax.transpose(x, (*equation.params["permutation"], x.ndim - 1))


def _gather(equation: JaxprEqn, x: Array, rows: Array) -> Array:
    params = equation.params
    numbers = params["dimension_numbers"]
    last = len(shape_of(equation.outvars[0]))
    widened = {
        "dimension_numbers": numbers._replace(offset_dims=(*numbers.offset_dims, last)),
        "slice_sizes": (*params["slice_sizes"], x.shape[-1]),
    }
    return equation.primitive.bind(x, rows, **(params | widened))


_MOVES: dict[str, Callable[..., Array | None]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "pad": _pad,
    "transpose": _transpose,
    "gather": _gather,
}
"""These widen their first operand, if the others are the same in every lane."""
