"""Digests by which a checkpoint knows the call that wrote it."""

import contextlib
import dataclasses
import functools
import hashlib
import math
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..backend.host_code import referents
from ..backend.traced import Traced, traced_in
from ..base.records import Record
from ..base.types import Tree, real
from ..host.box import Blackbox
from ..inputs.scipy_laws import Foreign

_HARMLESS = ("lanes", "max_steps")
"""Options that change no answer, so a run may be resumed with others."""

_LARGE = 2**18
_SAMPLE = 2**10
"""An array that host code refers to is known by this many of its numbers, if it has over
`_LARGE`."""

_MOST_SPREAD = 10
"""The spread of some values counts as no more than this many times that of their middle half."""

SCHEME = 4
"""Raise it whenever the digest of an unchanged problem changes. A file without one has 1."""


class Scheme(NamedTuple):
    deviates: np.ndarray
    """A law from SciPy is known by its values at these."""
    knows_all_types: bool
    """Whether it reads complex numbers, and floats that NumPy lacks, in full."""


LATEST = Scheme(deviates=np.linspace(-7, 7, 1401), knows_all_types=True)


def _array(value: Any, scheme: Scheme) -> str:
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if scheme.knows_all_types and array.dtype.kind == "c":
        array = np.stack([array.real, array.imag])
    floating = array.dtype.kind == "f" or (scheme.knows_all_types and array.dtype.kind not in "biu")
    with np.errstate(over="ignore"):
        array = array.astype(real()) if floating else array.real.astype(np.int64)
    return f"{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _words(value: object, scheme: Scheme) -> Iterator[str]:
    if isinstance(value, Traced):
        return
    if isinstance(value, Foreign):
        column = scheme.deviates.reshape(-1, *[1] * len(value.shape))
        yield _array(value.quantiles(column, as_scipy_has_them=True), scheme)
    elif isinstance(value, Record):
        yield type(value).__name__
        for field in dataclasses.fields(value):  # type: ignore[arg-type]
            # Defaults are left out, so that a later release may add an option.
            item = getattr(value, field.name)
            usual = isinstance(item, int | str | None) and item == field.default
            if field.name not in _HARMLESS and not usual and "derived" not in field.metadata:
                yield field.name
                yield from _words(item, scheme)
    elif isinstance(value, str | bool | int):
        yield repr(value)
    elif isinstance(value, float | np.generic | np.ndarray | jax.Array):
        yield _array(value, scheme)
    elif not jax.tree_util.all_leaves([value]):
        for path, leaf in jax.tree.leaves_with_path(value, is_leaf=lambda x: x is not value):
            yield jax.tree_util.keystr(path)
            yield from _words(leaf, scheme)


def _digest(words: Iterator[str]) -> str:
    return hashlib.sha256(" ".join(words).encode()).hexdigest()


def of_numbers(value: object, scheme: Scheme = LATEST) -> str:
    """A digest of the numbers and options in a problem or a method, under their public names."""
    return _digest(_words(value, scheme))


def of_code(tree: Tree) -> str | None:
    """A digest of a pytree's traced functions, in any order, within one release of JAX. There is
    none if they hold an operation that we do not understand."""
    written = [function.as_written for function in traced_in(tree)]
    if not all(program.is_understood for program, _ in written):
        return None
    each = (
        program.digest() + "".join(_array(x, LATEST) for x in parameters)
        for program, parameters in written
    )
    return _digest(iter(sorted(each)))


def tolerance(stored: np.ndarray, precision: float) -> np.ndarray:
    """How far each of some stored values may lie from the same one worked out again."""
    finite = stored[np.isfinite(stored)].astype(float)
    low, high = np.percentile(finite, [25, 75]) if finite.size else (0.0, 0.0)
    # A few values from far out must not hide a change in all the others.
    spread = min(np.ptp(finite), _MOST_SPREAD * (high - low) or np.inf) if finite.size else 0.0
    return 8 * precision * np.abs(np.nan_to_num(stored, posinf=0, neginf=0)) + 1e-5 * spread


def _host_array(value: Any) -> str:
    """A digest of an array's values. A large one is only sampled."""
    if not hasattr(value, "shape") or math.prod(value.shape) <= _LARGE:
        return hashlib.sha256(np.asarray(value, complex).tobytes()).hexdigest()
    digest = hashlib.sha256(repr(value.shape).encode())
    if isinstance(value, np.ndarray):  # Any other kind might load all its data to give a sample.
        sample = value.flat[np.linspace(0, value.size - 1, _SAMPLE).astype(int)]
        digest.update(np.asarray(sample, complex).tobytes())
    return digest.hexdigest()


def _host_words(value: object, depth: int) -> Iterator[str]:
    parts: list[object] = []
    if isinstance(value, str | int | float | complex | None):
        yield repr(value)
    elif isinstance(value, type | types.ModuleType):
        yield value.__name__
    elif hasattr(value, "__array__"):
        with contextlib.suppress(TypeError, ValueError, RuntimeError):
            yield _host_array(value)
    elif isinstance(value, types.CodeType):
        yield value.co_code.hex() + repr(value.co_names)
        parts = list(value.co_consts)
    elif isinstance(value, types.FunctionType):
        parts = [value.__code__, *referents(value)]
    else:
        if not isinstance(value, functools.partial | types.MethodType | tuple | list | dict):
            yield getattr(value, "__name__", type(value).__qualname__)
        parts = referents(value)
    for part in parts if depth else ():
        yield from _host_words(part, depth - 1)


def of_blackbox(box: Blackbox) -> str:
    """A digest of a host function's code and the values that it refers to.

    It changes with harmless edits too, and misses some that matter, such as a file that the
    function reads. So it only decides how many stored inputs are scored again.
    """
    return _digest(_host_words(box.function, depth=4))
