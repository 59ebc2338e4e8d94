"""Spreading the calls of one batch over an executor."""

import collections
import concurrent.futures
import queue
import secrets
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future

from ..backend import host_code
from ..backend.host_code import reachable
from ..base.types import Function, T, Tree

PATIENCE = 0.1
"""Seconds that a wait lasts before it begins again. Python hears Ctrl-C between the two."""
_GENERATOR_DEPTH = 5
"""How many references are followed in search of a generator: from a task to its step, to that
method's object, to a part of the object, and to its generator."""
_MOST_SUSPECTS = 8
"""How many inputs a message lists."""

_Draw = tuple[str, str]
"""The states of a task's own generators, before a call and after it."""


def _generator_states(task: Function) -> str:
    generators = host_code.generators_among(reachable(task, _GENERATOR_DEPTH))
    return host_code.digest(generators)


def _call_in_worker(task: Function, point: Tree, label: str) -> tuple[Tree, _Draw]:
    # Dask merges tasks whose arguments are equal, so each carries a `label` of its own.
    before = _generator_states(task)
    answer = task(point)
    return answer, (before, _generator_states(task))


class Spread:
    """The calls of one batch, of which only a few wait at a time.

    Little is then left to do after a failure or Ctrl-C.
    """

    def __init__(
        self,
        executor: concurrent.futures.Executor,
        task: Function,
        point_at: Callable[[int], Tree],
        describe: Callable[[Tree], str],
    ) -> None:
        self.executor = executor
        self.task = task
        self.point_at = point_at
        self.describe = describe
        self.under_way: dict[Future, int] = {}
        self.finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self.generators_at_start = _generator_states(task)
        self.draws: set[_Draw] = set()

    def answers(
        self, rows: Iterable[int], read: Callable[[int, Callable[[], Tree]], T], patient: bool
    ) -> Iterator[tuple[int, T]]:
        """Yield each row with `read(row, result)`, as its call is completed.

        An exception surfaces at once; if `patient`, after the calls that had already started.
        """
        waiting = collections.deque(rows)
        try:
            while waiting or self.under_way:
                self._submit(waiting)
                yield self._next_answer(read)
        except (Exception, KeyboardInterrupt):
            self._cancel()
            while patient and self.under_way:
                try:
                    yield self._next_answer(read)
                except Exception:  # The first failure is the one to report.
                    continue
            raise
        finally:
            self._cancel()

    def _submit(self, waiting: collections.deque[int]) -> None:
        workers = getattr(self.executor, "_max_workers", len(waiting))
        while waiting and len(self.under_way) <= 2 * workers:
            point = self.point_at(waiting[0])
            try:
                future = self.executor.submit(
                    _call_in_worker, self.task, point, secrets.token_hex(8)
                )
            except BrokenExecutor:
                if self.under_way:  # One of those holds the first error.
                    return
                raise
            self.under_way[future] = waiting.popleft()
            future.add_done_callback(self.finished.put)

    def _next_answer(self, read: Callable[[int, Callable[[], Tree]], T]) -> tuple[int, T]:
        future = self._next_finished()
        row = self.under_way.pop(future)
        failure = future.exception()
        if isinstance(failure, BrokenExecutor):
            failure.add_note(self._suspects(row))
            raise failure
        if failure is None:
            self._require_fresh_noise(future.result()[1])
        return row, read(row, lambda: future.result()[0])

    def _next_finished(self) -> Future:
        while True:
            try:
                candidates = [self.finished.get(timeout=PATIENCE)]
            except queue.Empty:  # Ctrl-C may have come between a future and its place in the queue.
                candidates = list(self.under_way)
            for future in candidates:
                if future.done() and future in self.under_way:
                    return future

    def _cancel(self) -> None:
        # A process pool never recovers if it breaks while one of its tasks lies cancelled.
        if not isinstance(self.executor, concurrent.futures.ProcessPoolExecutor):
            for future in self.under_way:
                future.cancel()

    def _suspects(self, row: int) -> str:
        """A pool that breaks fails all its tasks alike, so no one input can be blamed."""
        rows = sorted([row, *self.under_way.values()])
        shown = [self.describe(self.point_at(row)) for row in rows[:_MOST_SUSPECTS]]
        if len(rows) > len(shown):
            shown.append(f"{len(rows) - len(shown)} more")
        return (
            "A worker died, and the executor cannot tell which call it was making. It was one of "
            f"these, unless something outside killed it: {'; '.join(shown)}. Make a new executor; "
            "to find the input, run without one."
        )

    def _require_fresh_noise(self, draw: _Draw) -> None:
        before, after = draw
        if before == after:
            return
        # Threads share the caller's generators, and two of them may see the same states.
        if draw in self.draws and _generator_states(self.task) == self.generators_at_start:
            raise ValueError(
                "The `js.blackbox` function draws from a generator of its own, and the executor "
                "copies that generator to its workers, so calls repeat the same noise. In a step, "
                "draw from the `rng` that it is given. In a score, make the noise an input, or "
                "call `np.random.default_rng()` afresh in each call."
            )
        self.draws.add(draw)
