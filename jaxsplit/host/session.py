"""All that one run knows of its black box, and the callbacks that reach it."""

import contextlib
import ctypes
import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ..base.callbacks import call_host
from ..base.records import evolve
from ..base.types import T, Tree, precision, real
from . import threads
from .batch import Batch, Keeper
from .function import HostFunction, Rows, with_host_functions

_ENVIRONMENT_BYTES = 256
"""Room for C's `fenv_t`, which takes at most 32 bytes on the systems that JAX supports."""
_REMEMBERED = 2**18
"""How many of its latest steps, at least, a replay is checked against."""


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


class Session:
    """The calls of a black box that one call of `estimate`, or of its kin, makes.

    Args:
        throw: Raise what the box raises. Otherwise the run meets a fault, and `failed` is set.
    """

    def __init__(self, throw: bool = True) -> None:
        self.throw = throw
        self.failed = False
        self.calls = 0
        self.keeper: Keeper | None = None
        self.after_call: Callable[[], None] = lambda: None
        self.after_batch: Callable[[Batch], None] = lambda batch: None
        self._latest: tuple[HostFunction, Batch] | None = None
        self._replays = _ReplayCheck()

    def run(self, program: Callable[..., T], *args: Tree) -> T:
        """`program(*args)`, with every black box in `args` called on this thread."""
        return threads.run_and_serve(
            lambda ticket: program(*with_host_functions(args, ticket=ticket)), self.answer
        )

    def answer(self, function: HostFunction, points: Tree) -> Tree | None:
        """The answers at every row of `points`, or None once a call has failed."""
        if self.failed:
            return None
        batch = Batch(points, function.blank_answers(points))
        try:
            self._fill(function, batch)
        except Exception:
            if self.throw:
                raise
            self.failed = True
            return None
        if not function.forgiving:
            self.after_batch(batch)
        return batch.answers

    def _fill(self, function: HostFunction, batch: Batch) -> None:
        if self.keeper is not None:
            self.keeper.enter(batch)
            batch.done &= ~function.faulty_rows(batch)
        self.calls += batch.done.size
        waiting = np.flatnonzero(~batch.done).tolist()
        if not waiting:
            return
        # Calls that are under way are worth waiting for only if there is somewhere to keep them.
        for rows, answer in function.evaluate(batch.points, waiting, self.keeper is not None):
            if function.replays:
                self._replays.check(batch.points, rows, answer)
            batch.keep(rows, answer)
            if function.ends_run(answer):
                return
            if not function.forgiving:
                self._latest = function, batch
            self.after_call()

    def commit(self) -> None:
        """Note that the run's saved state now takes in every answer so far."""
        if self.keeper is not None:
            self.keeper.forget()

    def check_inputs(self) -> tuple[Tree, np.ndarray] | None:
        """Some recent points and their summaries, by which a checkpoint can know the box."""
        if self._latest is None:
            return None
        function, batch = self._latest
        return function.check_inputs(batch)


class _ReplayCheck:
    """Remembers recent calls, and refuses a step that answers one of them in two ways."""

    def __init__(self) -> None:
        self.recent: dict[int, int] = {}
        self.older: dict[int, int] = {}

    def check(self, points: Tree, rows: Rows, answer: Tree) -> None:
        call = hash(tuple(leaf[rows].tobytes() for leaf in jax.tree.leaves(points)))
        state = hash(tuple(leaf.tobytes() for leaf in jax.tree.leaves(answer)))
        if self.recent.setdefault(call, self.older.get(call, state)) != state:
            raise ValueError(
                "`step` gave two different states for the same generator and state, so its paths "
                "cannot be replayed. It has hidden memory, such as velocities or a clock, or noise "
                "of its own. Keep all that it remembers in the state, and draw from `rng`. If only "
                "the noise is its own, pass `js.blackbox(step, own_noise=True)` and use "
                "`js.WeightedEnsemble`, which replays nothing."
            )
        if len(self.recent) > _REMEMBERED:
            self.older = self.recent
            self.recent = {}


def call_active_rows(
    function: HostFunction,
    assemble: Callable[..., Tree],
    shapes: Tree,
    points: Tree,
    active: jax.Array,
    *extras: Tree,
) -> Any:
    """From inside a compiled program, call a black box on the active rows of `points`.

    Returns `assemble(rows, answers, *extras)`, worked out on the host and shaped like `shapes`.
    `answers` is None if there are no active rows, or if the box has failed.
    """
    plain = evolve(function, ticket=None)  # A callback must not keep a tracer.
    arithmetic = this_threads_arithmetic()
    dtype = real()

    def answers_at(ticket: int, points: Tree) -> Tree | None:
        if ticket != threads.NO_LINE:
            return threads.ask(ticket, plain, points)
        try:
            with precision(dtype):
                return Session().answer(plain, points)
        except BaseException:  # No exception can cross a compiled program, so it becomes a fault.
            return None

    def on_host(ticket: np.ndarray, points: Tree, active: np.ndarray, *extras: Tree) -> Tree:
        rows = np.flatnonzero(active)
        with arithmetic():
            chosen = plain.widened(jax.tree.map(lambda leaf: leaf[rows], points))
            answers = answers_at(int(ticket), chosen) if rows.size else None
            return assemble(rows, answers, *extras)

    arguments = (function.ticket, points, active, *extras)
    return call_host(on_host, shapes, *arguments, vmap_method="sequential")
