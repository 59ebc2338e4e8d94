"""Scatters as loops over their updates.

A native function cannot hold a scatter: JAX 0.11 refuses it, and 0.12 silently compiles it plainly.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn

from . import control
from .jaxprs import (
    as_results_of,
    body_of,
    evaluate_one,
    inner_jaxprs,
    interpret,
    opened,
    operation_names,
)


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
    return control.rebuilt(equation, operands, with_serial_scatters)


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
