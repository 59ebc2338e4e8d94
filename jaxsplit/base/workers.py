"""Threads that compile and run programs side by side. XLA holds no lock of Python's meanwhile."""

import contextlib
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from . import platforms
from .types import T, precision

_Setting = Callable[[Any], contextlib.AbstractContextManager]


def _setter(name: str) -> _Setting | None:
    """What changes one of JAX's settings for a `with` block, if JAX exports that."""
    if name == "jax_enable_x64":
        return lambda wide: precision(np.dtype(np.float64 if wide else np.float32))
    return getattr(jax, name.removeprefix("jax_"), None)


class Workers:
    """Up to `count` threads, with the settings of JAX that hold on the thread that makes them.

    A `count` of one means no thread: work is done at once, by the caller. So it is, too, under a
    setting that cannot be handed on.
    """

    def __init__(self, count: int) -> None:
        self.count = 1
        self._pool: ThreadPoolExecutor | None = None
        self._settings: list[tuple[_Setting, Any]] = []
        if count == 1 or platforms.has_mesh():
            return
        pool = ThreadPoolExecutor(count, thread_name_prefix="jaxsplit")
        try:
            theirs = pool.submit(lambda: jax.config.values).result()
        except RuntimeError:  # The system gives no thread, or Python is shutting down.
            return
        for name, value in jax.config.values.items():
            if value is theirs[name] or value == theirs[name]:
                continue
            if (setter := _setter(name)) is None:
                pool.shutdown()
                return
            self._settings.append((setter, value))
        self.count = count
        self._pool = pool

    def submit(self, work: Callable[..., T], *args: Any) -> Future[T]:
        if self._pool is not None:
            return self._pool.submit(self._with_settings, work, *args)
        done: Future[T] = Future()
        done.set_result(work(*args))
        return done

    def _with_settings(self, work: Callable[..., T], *args: Any) -> T:
        with contextlib.ExitStack() as stack:
            for setter, value in self._settings:
                stack.enter_context(setter(value))
            return work(*args)

    def close(self, wait: bool = True) -> None:
        """Let the threads end once their work is done."""
        if self._pool is not None:
            self._pool.shutdown(wait)
