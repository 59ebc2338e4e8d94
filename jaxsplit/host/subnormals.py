"""Subnormal numbers for host code that has to run on one of XLA's threads."""

import contextlib
import ctypes
import functools
import sys
from collections.abc import Callable, Iterator

_ENVIRONMENT_BYTES = 256
"""Room for C's `fenv_t`, which takes at most 32 bytes on the systems that JAX supports."""


@functools.cache
def _c_library() -> ctypes.CDLL | None:
    try:
        library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    except OSError:
        return None
    return library if hasattr(library, "fegetenv") and hasattr(library, "fesetenv") else None


def this_threads_arithmetic() -> Callable[[], contextlib.AbstractContextManager[None]]:
    """A context in which any thread treats floats as this one does now."""
    library = _c_library()
    if library is None:
        return contextlib.nullcontext
    wanted = ctypes.create_string_buffer(_ENVIRONMENT_BYTES)
    library.fegetenv(wanted)

    @contextlib.contextmanager
    def arithmetic() -> Iterator[None]:
        found = ctypes.create_string_buffer(_ENVIRONMENT_BYTES)
        library.fegetenv(found)
        library.fesetenv(wanted)
        try:
            yield
        finally:
            library.fesetenv(found)

    return arithmetic
