"""The types that every layer shares, and the precision in force."""

import contextlib
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

Tree = Any
"""A pytree whose structure the user chooses: a state, an input, or the parameters of a model."""
Floats = Array | np.ndarray
"""An array: NumPy's on the host, and JAX's inside a trace."""
Real = Array | np.ndarray | float
Function = Callable[..., Tree]
"""A function of the user's."""
Shape = int | tuple[int, ...]
FilePath = str | os.PathLike[str]


def real() -> np.dtype:
    """float32, or float64 where the user has enabled it."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def precision(dtype: np.dtype) -> contextlib.AbstractContextManager[None]:
    """Make `real()` this type, on this thread, within a `with` block."""
    wide = bool(dtype == np.float64)
    if hasattr(jax, "enable_x64"):
        return jax.enable_x64(wide)
    return jax.experimental.enable_x64(wide)  # type: ignore[attr-defined]


def float64() -> contextlib.AbstractContextManager[None]:
    """Compute in float64 within a `with` block."""
    return precision(np.dtype(np.float64))
