"""Digests by which a checkpoint knows the call that wrote it."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .blackboxes import Blackbox
from .engine.arrays import real
from .inputs.scipy_laws import Foreign
from .records import Record
from .tracing import Traced

_HARMLESS = ("lanes", "max_steps")
"""Options that change no answer, so a run may be resumed with others."""


def _words(value: Any, code: bool) -> Iterator[str]:
    if isinstance(value, Traced):
        if code:
            yield value.program.digest()
            yield from _words(value.parameters, code)
    elif isinstance(value, Foreign):
        yield from _words(
            value._on_host(np.linspace(-2, 2, 5).reshape(-1, *[1] * len(value.shape))), code
        )
    elif isinstance(value, Record):
        yield type(value).__name__
        for field in dataclasses.fields(value):  # type: ignore[arg-type]
            # Defaults are left out, so that a later release may add an option.
            item = getattr(value, field.name)
            usual = isinstance(item, int | str | None) and item == field.default
            if field.name not in _HARMLESS and not usual:
                yield field.name
                yield from _words(item, code)
    elif isinstance(value, str | bool | int):
        yield repr(value)
    elif isinstance(value, float | np.generic | np.ndarray | jax.Array):
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)  # type: ignore[arg-type]
        array = np.asarray(value)
        array = array.astype(real() if array.dtype.kind == "f" else np.int64)
        yield f"{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    elif not jax.tree_util.all_leaves([value]):
        for path, leaf in jax.tree.leaves_with_path(value, is_leaf=lambda x: x is not value):
            yield jax.tree_util.keystr(path)
            yield from _words(leaf, code)


def _digest(words: Iterator[str]) -> str:
    return hashlib.sha256(" ".join(words).encode()).hexdigest()


def of_numbers(value: Any) -> str:
    """Of the numbers and options in a problem or a method. Every release agrees on it."""
    return _digest(_words(value, code=False))


def of_code(value: Any) -> str:
    """Of the traced functions too. It holds only within one release of JAX and of jaxsplit."""
    return _digest(_words(value, code=True))


def _host_words(function: Any, depth: int) -> Iterator[str]:
    if isinstance(function, functools.partial):
        parts = [function.func, *function.args, *function.keywords.values()]
    elif hasattr(function, "__code__"):
        code = function.__code__
        yield code.co_code.hex() + repr(code.co_names)
        parts = [
            *code.co_consts,
            *(function.__defaults__ or ()),
            getattr(function, "__self__", None),
        ]
        parts += [cell.cell_contents for cell in function.__closure__ or ()]
        parts += [function.__globals__.get(name) for name in code.co_names]
    else:
        yield getattr(function, "__name__", type(function).__qualname__)
        parts = (
            [] if isinstance(function, type) else list(getattr(function, "__dict__", {}).values())
        )
    for part in parts:
        if isinstance(part, str | int | float | np.generic | np.ndarray):
            yield hashlib.sha256(np.asarray(part).tobytes()).hexdigest()
        elif isinstance(part, tuple | list | dict):
            yield repr(part)[:10_000]
        elif depth and part is not None and not isinstance(part, type(np)):
            yield from _host_words(part, depth - 1)


def of_blackbox(box: Blackbox) -> str:
    """Of a host function's code and the values that it refers to.

    It changes with harmless edits too, so a mismatch calls for a test of the function's answers.
    """
    return _digest(_host_words(box.function, 2))
