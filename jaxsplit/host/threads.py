"""Running a compiled program on a helper thread, so that its host code runs on the caller's.

XLA makes its callbacks from threads of its own. There subnormal numbers are flushed to zero,
thread-bound resources fail, Ctrl-C is not heard, and no exception can get out. So a callback only
posts its work on a line, and waits while the caller's thread does it.
"""

import concurrent.futures
import contextlib
import itertools
import queue
import threading
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from ..base.types import Tree, precision, real
from .executors import PATIENCE

T = TypeVar("T")
NO_LINE = 0
"""The ticket of a program that runs under the user's own `jit` or `vmap`: nobody is waiting."""


class _Line:
    """Carries requests from the callbacks of one program to the thread that waits for it."""

    def __init__(self) -> None:
        self.requests: queue.SimpleQueue[tuple[Tree, ...] | None] = queue.SimpleQueue()
        self.replies: queue.SimpleQueue[Tree] = queue.SimpleQueue()
        self.turn = threading.Lock()
        self.closed = False

    def ask(self, request: tuple[Tree, ...]) -> Tree:
        with self.turn:
            if self.closed:
                return None
            self.requests.put(request)
            return self.replies.get()

    def serve(self, answer: Callable[..., Tree]) -> None:
        """Answer requests until the program has ended."""
        while True:
            try:
                request = self.requests.get(timeout=PATIENCE)
            except queue.Empty:
                continue
            if request is None:
                return
            self.replies.put(answer(*request))

    def close(self) -> None:
        self.closed = True
        self.replies.put(None)  # This frees a callback that is still waiting.


_LINES: dict[int, _Line] = {}
_TICKETS = itertools.count()
_MOST_TICKETS = int(np.iinfo(np.int32).max)


def ask(ticket: int, *request: Tree) -> Tree:
    """From a callback: the caller's answer to `request`, or None if the caller has left."""
    line = _LINES.get(ticket)
    return None if line is None else line.ask(request)


def run_and_serve(program: Callable[[np.int32], T], answer: Callable[..., Tree]) -> T:
    """Return `program(ticket)`, and meanwhile call `answer` for each `ask` with that ticket.

    If `answer` raises, so does this, at once. The program's callbacks then get None.
    """
    ticket = 1 + next(_TICKETS) % _MOST_TICKETS
    line = _Line()
    outcome: concurrent.futures.Future[T] = concurrent.futures.Future()
    # JAX keeps these settings for each thread.
    dtype = real()
    device = jax.config.values.get("jax_default_device")
    mesh = jax.sharding.get_abstract_mesh()

    def work() -> None:
        try:
            with precision(dtype), jax.default_device(device), jax.sharding.use_abstract_mesh(mesh):
                outcome.set_result(jax.block_until_ready(program(np.int32(ticket))))
        except BaseException as error:
            outcome.set_exception(error)
        finally:
            line.requests.put(None)

    with contextlib.closing(line):
        try:
            _LINES[ticket] = line
            # It is no daemon, because Python must not exit while XLA is still at work.
            threading.Thread(target=work, name="jaxsplit program").start()
            line.serve(answer)
        finally:
            _LINES.pop(ticket, None)
    return outcome.result()
