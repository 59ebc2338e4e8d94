"""Loops that XLA's CPU backend compiles as one native function.

A native function cannot hold a scatter: JAX 0.11 refuses it, and 0.12 silently compiles it plainly.

It otherwise runs the body of a loop as many small kernels, and pays a dispatch for each. The way to
ask is an attribute that XLA does not document. So it is used only in programs that we compile
ourselves, where a refusal can be caught, and where no `vmap` or `grad` comes after.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn

from ..base.types import T
from . import jaxprs
from .jaxprs import (
    ELEMENTWISE,
    as_results_of,
    body_of,
    evaluate_one,
    inner_jaxprs,
    interpret,
    opened,
    operation_names,
)

_MOVEMENT = """bitcast_convert_type broadcast_in_dim concatenate dynamic_slice dynamic_update_slice
gather iota pad reshape rev scatter scatter-add scatter-max scatter-min slice split squeeze stack
transpose unstack"""
_REDUCTIONS = """argmax argmin cummax cumsum reduce reduce_and reduce_max reduce_min reduce_or
reduce_prod reduce_sum"""
_CONTROL = """closed_call cond custom_jvp_call device_put jit optimization_barrier platform_index
scan while"""
_KEYS = "random_bits random_fold_in random_split random_unwrap random_wrap"
_SERVED = ELEMENTWISE.union(" ".join([_MOVEMENT, _REDUCTIONS, _CONTROL, _KEYS]).split())
"""A sort, a matrix product or a callback needs XLA's runtime, which a native function lacks."""

_ALLOWED = contextvars.ContextVar("native_loops", default=False)


def with_serial_scatters(closed: Jaxpr, values: Sequence[Array]) -> list[Array]:
    """Evaluate a jaxpr, with a loop in place of each scatter at any depth."""
    return as_results_of(opened(closed)[0], interpret(closed, values, _apply))


def _apply(jaxpr: Jaxpr, equation: JaxprEqn, operands: list[Array]) -> list[Array]:
    if _is_scatter(equation.primitive.name):
        return [_serially(equation, *map(jnp.asarray, operands))]
    within = (name for inner in inner_jaxprs(equation) for name in operation_names(inner))
    if not any(map(_is_scatter, within)):
        return evaluate_one(jaxpr, equation, operands)
    if (body := body_of(equation)) is not None:
        return with_serial_scatters(body, operands)
    return jaxprs.rebuilt(equation, operands, with_serial_scatters)


def _is_scatter(name: str) -> bool:
    return name.startswith("scatter")


def _serially(equation: JaxprEqn, table: Array, places: Array, updates: Array) -> Array:
    """One scatter for each place. XLA writes a scatter to a single place as a plain update."""
    axes = equation.params["dimension_numbers"]
    # A `vmap` leaves axes whose index is implied. Written out, they are like any other.
    places = places.astype(np.int32) if places.dtype.itemsize < 4 else places
    column = (*places.shape[:-1], 1)
    implied = [
        lax.broadcasted_iota(places.dtype, column, axis)
        for axis in axes.scatter_indices_batching_dims
    ]
    places = jnp.concatenate([places, *implied], axis=-1)
    window = range(updates.ndim - len(axes.update_window_dims), updates.ndim)
    updates = jnp.moveaxis(updates, axes.update_window_dims, tuple(window))
    single = lax.ScatterDimensionNumbers(
        update_window_dims=tuple(range(len(window))),
        inserted_window_dims=tuple(sorted(axes.inserted_window_dims + axes.operand_batching_dims)),
        scatter_dims_to_operand_dims=axes.scatter_dims_to_operand_dims + axes.operand_batching_dims,
    )
    params = equation.params | {"dimension_numbers": single}

    def write(table: Array, one: tuple[Array, Array]) -> tuple[Array, None]:
        return equation.primitive.bind(table, *one, **params), None

    total = math.prod(column)
    rows = (
        places.reshape(total, places.shape[-1]),
        updates.reshape(total, *updates.shape[window.start :]),
    )
    return lax.scan(write, table, rows)[0]


@contextlib.contextmanager
def native_loops(allowed: bool) -> Iterator[None]:
    """Say whether `native` may act, in what is traced within a `with` block."""
    token = _ALLOWED.set(allowed)
    try:
        yield
    finally:
        _ALLOWED.reset(token)


def is_allowed() -> bool:
    """Whether loops can be native here. One over single numbers is then as fast as in C."""
    return _ALLOWED.get()


def native(compute: Callable[[], T]) -> T:
    """`compute()`, as one native function where that is allowed and it can be one."""
    if not is_allowed():
        return compute()
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def loop(*constants: Array) -> list[Array]:
        # Inner calls would inherit the attribute, and nothing would then be fused across them.
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            return with_serial_scatters(closed.jaxpr, constants)

    # XLA aborts if a native function has a parameter that nothing uses, and its own simplifying
    # can leave one so. An outer function that hands all its parameters on has none, as long as
    # XLA cannot see that one is a constant, and write that in its place.
    def outer(*constants: Array) -> list[Array]:
        return _whole(loop, constants)

    if _SERVED.issuperset(operation_names(closed.jaxpr)):
        values = _whole(outer, lax.optimization_barrier(closed.consts))
    else:
        values = jax.core.eval_jaxpr(closed.jaxpr, closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), values)


def _whole(function: Callable[..., list[Array]], arguments: Sequence[Array]) -> list[Array]:
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(function)(*arguments)
