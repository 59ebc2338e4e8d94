"""Checks of a call. Each message names the argument and says what would do."""

import functools
import inspect
import operator
import os
import warnings
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from .status import ReliabilityWarning
from .types import Function, Real, Tree

_NAMES = {
    "t": {"t", "time", "tt", "_t", "t_"},
    "x": {"x", "y", "z", "q", "u", "state", "states", "pos", "position", "_x"},
    "key": {"key", "rng", "rng_key", "prng", "prng_key", "subkey", "seed", "_key"},
}
"""What people call the arguments whose order they mistake."""
_SYSTEM_HINT = " For one for each of the scores of an `Exceedance`, pass its `system`."
Check = Callable[[str, object], Any]
"""From an argument's name and its value to the checked value."""


@functools.cache
def _first_process() -> int:
    return os.getpid()


def refuse_forked_child() -> None:
    """Raise if this process was forked from one that had already begun a run."""
    if os.getpid() != _first_process():
        raise RuntimeError(
            "This process was forked from one in which JAX had started its threads, and a run "
            "here would hang. Start workers afresh, with `multiprocessing.get_context('spawn')` as "
            "the pool's context. Or pass `replicas`, which uses all the cores."
        )


def is_traced(value: object) -> bool:
    """Whether any leaf of `value` is a JAX tracer."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def integer(name: str, value: Any, least: int = 1, most: int = 2**31 - 1) -> int:
    """Return `value` as an int. Whole floats such as 1e6 are accepted."""
    if is_traced(value):
        raise TypeError(
            f"`{name}` fixes array shapes, so it cannot be traced. Pass a Python integer."
        )
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    if isinstance(value, bool) or not hasattr(value, "__index__") or np.ndim(value):
        raise TypeError(f"`{name}` must be an integer, not {value!r}.")
    if not least <= operator.index(value) <= most:
        raise ValueError(f"`{name}` must be between {least:,} and {most:,}, not {value}.")
    return operator.index(value)


def numbers(
    name: str,
    value: object,
    holds: Function = np.isfinite,
    wanted: str = "finite",
) -> Any:
    """Return `value` as a float or a float array, checked unless it is traced."""
    if is_traced(value):
        return jax.numpy.asarray(value, float)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must be a real number or an array of them, not {value!r}.")
    array = array.astype(float)
    if not np.all(holds(array)):
        raise ValueError(f"`{name}` must be {wanted}, not {value}.")
    return array if array.ndim else float(array)


def positives(name: str, value: object) -> Any:
    """As `numbers`, for values above zero."""
    return numbers(name, value, lambda x: np.isfinite(x) & (x > 0), "positive and finite")


def spreads(name: str, value: object) -> Any:
    """As `numbers`, for a scale. One of zero makes a constant."""
    return numbers(name, value, lambda x: np.isfinite(x) & (x >= 0), "finite and not negative")


def scalar(name: str, value: object, check: Check = numbers) -> Any:
    """One number that passes `check`."""
    value = check(name, value)
    if np.ndim(value):
        raise ValueError(
            f"`{name}` must be one number, not an array of shape {np.shape(value)}. "
            "Use `jax.vmap` or a loop for several." + (_SYSTEM_HINT if name == "threshold" else "")
        )
    return value


def fractions(name: str, value: object) -> Any:
    """As `numbers`, for values strictly between 0 and 1."""
    return numbers(name, value, lambda x: (x > 0) & (x < 1), "strictly between 0 and 1")


def probabilities(name: str, value: object) -> Any:
    """As `numbers`, for values from 0 to 1."""
    return numbers(name, value, lambda x: (x >= 0) & (x <= 1), "between 0 and 1")


def splits(value: object, levels: int) -> Any:
    """One positive number for each of `levels` levels."""
    value = positives("splits", value)
    if np.shape(value) not in ((), (levels,)):
        raise ValueError(
            f"`splits` must be one number, or one for each of the {levels} `levels`, not of shape "
            f"{np.shape(value)}."
        )
    return value * np.ones(levels)


def ladder(levels: Real, sign: int, threshold: Real | None) -> None:
    """Require levels that move strictly in the direction `sign`, short of any threshold."""
    rungs: list[Any] = [levels, [] if threshold is None else [threshold]]
    if not is_traced(rungs) and np.any(np.diff(sign * np.concatenate(rungs)) <= 0):
        aim = "" if threshold is None else f" towards `threshold` ({threshold:g}), and leave it out"
        raise ValueError(
            "`levels` are the intermediate thresholds, so they must "
            f"{'rise' if sign > 0 else 'fall'} strictly{aim}. Got {levels}."
        )


def fixed_fraction(name: str, value: object) -> float:
    """A fraction that shapes the program."""
    if is_traced(value):
        raise TypeError(f"`{name}` cannot be traced. Pass a Python number.")
    return scalar(name, value, fractions)


def takes(value: Any, arguments: int) -> bool:
    """Whether the signature of `value` is known to allow this many arguments."""
    try:
        inspect.signature(value, follow_wrapped=False).bind(*range(arguments))
    except (TypeError, ValueError):
        return False
    return True


def function(name: str, value: object, signature: str) -> None:
    """Require a callable that takes the arguments in `signature`, in that order."""
    if not callable(value):
        raise TypeError(f"`{name}` must be a function, `{signature}`, not {value!r}.")
    wanted = signature[signature.index("(") + 1 : -1].split(", ")
    try:
        # A decorator may supply arguments, so the outermost function is the one that counts.
        found = inspect.signature(value, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        found.bind(*wanted)
    except TypeError:
        raise TypeError(
            f"`{name}` is called as `{signature}`, and yours takes "
            f"({', '.join(found.parameters)}). "
            "Give it just those arguments, even if it ignores some, and bind any others with "
            "`functools.partial`."
        ) from None
    given = [word.lower() for word in found.parameters][:2]
    if len(wanted) == len(given) == 2 and wanted[0] in ("t", "key", "rng"):
        first = _NAMES["t" if wanted[0] == "t" else "key"]
        state = _NAMES["x"]
        if given[0] not in first and (given[1] in first or (given[0] in state and given[1] == "_")):
            warnings.warn(
                f"`{name}` is called as `{signature}`, and yours names its arguments "
                f"({', '.join(given)}). If it expects the state first, swap them.",
                ReliabilityWarning,
                stacklevel=4,
            )


_probe = jax.jit(lambda: 0)


def under_trace(*trees: Tree) -> bool:
    """Whether the caller is inside `jit`, `vmap` or `grad`, even with constant arguments."""
    return is_traced((trees, _probe()))


def choice(name: str, value: object, options: Collection[str]) -> None:
    """Require one of a few strings."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, options))}, not {value!r}.")


def boolean(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")


def key(value: Any) -> Any:
    """Return the words of one JAX random key, typed or raw."""
    refuse_forked_child()  # Whatever draws random numbers comes here before it computes.
    dtype = getattr(value, "dtype", None)
    shape = getattr(value, "shape", None)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            return jax.random.key_data(value)
        raise ValueError(f"`key` must be one key, not {shape} of them. Use `jax.vmap` for several.")
    if dtype == np.uint32 and shape in ((2,), (4,)):
        return value
    raise TypeError(
        f"`key` must be a JAX random key, such as `jax.random.key(0)`, not {type(value).__name__}."
    )
