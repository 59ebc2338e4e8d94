"""Calls from a compiled program to the host."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax

from ..core.types import Tree


def _is_wide(x: Array | jax.ShapeDtypeStruct) -> bool:
    return x.dtype.itemsize == 8 and x.dtype.kind in "iuf"


def call_host(function: Callable[..., Tree], shapes: Tree, *args: Tree, vmap_method: str) -> Tree:
    """`jax.pure_callback`, with NumPy arguments, that also works inside `jax.enable_x64`.

    That setting holds in one thread, and callbacks may run in another. So 64-bit numbers travel
    as pairs of 32-bit words.
    """
    dtypes = jax.tree.map(lambda x: x.dtype if _is_wide(x) else False, args)

    def unpack(words: Array, dtype: np.dtype | bool) -> np.ndarray:
        return (
            np.asarray(words)
            if isinstance(dtype, bool)
            else np.array(words, order="C").view(dtype)[..., 0]
        )

    def pack(shape: jax.ShapeDtypeStruct, value: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            array = np.array(value, shape.dtype, order="C")
        return array[..., None].view(np.uint32) if _is_wide(shape) else array

    def on_host(*packed: Tree) -> Tree:
        return jax.tree.map(pack, shapes, function(*jax.tree.map(unpack, packed, dtypes)))

    def as_words(x: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*x.shape, 2), np.uint32) if _is_wide(x) else x

    sent = jax.tree.map(
        lambda x: lax.bitcast_convert_type(x, np.uint32) if _is_wide(x) else x, args
    )
    got = jax.pure_callback(on_host, jax.tree.map(as_words, shapes), *sent, vmap_method=vmap_method)
    return jax.tree.map(
        lambda shape, x: lax.bitcast_convert_type(x, shape.dtype) if _is_wide(shape) else x,
        shapes,
        got,
    )
