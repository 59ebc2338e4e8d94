"""Calls from a compiled program to the host."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .types import Tree


def _is_wide(x: Array | jax.ShapeDtypeStruct) -> bool:
    return x.dtype in (np.float64, np.int64, np.uint64, np.complex128)


def _to_words(x: Array) -> Array:
    if not _is_wide(x):
        return x
    if x.dtype == np.complex128:
        return jnp.concatenate([_to_words(x.real), _to_words(x.imag)], axis=-1)
    return lax.bitcast_convert_type(x, np.uint32)


def _from_words(shape: jax.ShapeDtypeStruct, words: Array) -> Array:
    if not _is_wide(shape):
        return words
    if shape.dtype == np.complex128:
        parts = (lax.bitcast_convert_type(x, np.float64) for x in jnp.split(words, 2, axis=-1))
        return lax.complex(*parts)
    return lax.bitcast_convert_type(words, shape.dtype)


def _shape_in_words(x: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    if not _is_wide(x):
        return x
    return jax.ShapeDtypeStruct((*x.shape, x.dtype.itemsize // 4), np.uint32)


def _require_cpu() -> None:
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError as error:
        raise RuntimeError(
            "A black box or a SciPy law is called on the CPU, and JAX was started without it. Add "
            "it to the platforms before JAX starts, as in `JAX_PLATFORMS=cuda,cpu`."
        ) from error


def call_host(function: Callable[..., Tree], shapes: Tree, *args: Tree, vmap_method: str) -> Any:
    """`jax.pure_callback`, with NumPy arguments, that also works inside `jax.enable_x64`.

    That setting holds in one thread, and callbacks may run in another. So numbers in double
    precision travel as 32-bit words.
    """
    _require_cpu()
    args = jax.tree.map(jnp.asarray, args)
    given = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)

    def unpack(shape: jax.ShapeDtypeStruct, words: Array) -> np.ndarray:
        if not _is_wide(shape):
            return np.asarray(words)
        return np.array(words, order="C").view(shape.dtype)[..., 0]

    def pack(shape: jax.ShapeDtypeStruct, value: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            array = np.array(value, shape.dtype, order="C")
        return array[..., None].view(np.uint32) if _is_wide(shape) else array

    def on_host(*packed: Tree) -> Tree:
        return jax.tree.map(pack, shapes, function(*jax.tree.map(unpack, given, packed)))

    returned = jax.pure_callback(
        on_host,
        jax.tree.map(_shape_in_words, shapes),
        *jax.tree.map(_to_words, args),
        vmap_method=vmap_method,
    )
    return jax.tree.map(_from_words, shapes, returned)
