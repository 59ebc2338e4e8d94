"""The types that every layer shares, and the precision in force."""

import contextlib
import os
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import numpy as np
from jax import Array


class Tree(Protocol):
    """A pytree whose structure the user chooses: a state, an input, or the parameters of a model.

    Anything will do as one, and nothing may be assumed of it: unlike `Any`, it has no attribute
    and no operator, so the type checker lets it go only to `jax.tree` and to the user's functions.
    """


T = TypeVar("T")
"""A pytree that a function returns in the structure in which it came."""
Floats = Array | np.ndarray
"""An array: NumPy's on the host, and JAX's inside a trace."""
Ints = Array | np.ndarray
Real = Array | np.ndarray | float
Flags = Array | np.ndarray | np.bool_ | bool
"""Truth values, on the host or inside a trace."""
Function = Callable[..., Any]
"""A function of the user's."""
Shape = int | tuple[int, ...]
FilePath = str | os.PathLike[str]


def real() -> np.dtype:
    """float32, or float64 where the user has enabled it."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def setting(name: str) -> Any:
    """One of JAX's settings. `jax.config.values` would read all of them, at every call."""
    return getattr(jax.config, name)


def precision(dtype: np.dtype) -> contextlib.AbstractContextManager[None]:
    """Make `real()` this type, on this thread, within a `with` block."""
    wide = bool(dtype == np.float64)
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(wide)
    return jax.experimental.enable_x64(wide)  # type: ignore[attr-defined]


def float64() -> contextlib.AbstractContextManager[None]:
    """Compute in float64 within a `with` block."""
    return precision(np.dtype(np.float64))
