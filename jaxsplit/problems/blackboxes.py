"""Functions that JAX cannot trace: NumPy code and external solvers."""

import concurrent.futures
import contextlib
import itertools
import queue
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ..core import checks
from ..core.types import Function, Tree, real
from ..engine.host import call_host

WITNESSES = 16
"""How many of its latest inputs a black box remembers."""


class NeedsFloat64(Exception):
    """float32 cannot tell a black box's scores apart."""


def describe(point: Tree) -> str:
    """An input or a state, in full digits, for a message."""
    return str(jax.tree.map(lambda x: np.asarray(x).tolist(), point))


class Blackbox:
    """A host function with its way of being called. `js.blackbox` makes one."""

    rows_are_independent = True
    """Whether a row of a batch gets the same answer in any other batch."""

    def __init__(
        self,
        function: Function,
        vectorized: bool,
        executor: concurrent.futures.Executor | None,
    ) -> None:
        self.function, self.vectorized, self.executor = function, vectorized, executor
        # An exception cannot cross a compiled program. It waits here while a NaN stops the run.
        self.failure: BaseException | None = None
        self.cancelled = False
        self.latest: tuple[Tree, np.ndarray] | None = None
        self.calls = 0
        self.may_restart = False
        """Whether to stop the run with `NeedsFloat64`, so that it starts again in float64."""
        self._winding_down: threading.Thread | None = None

    def reset(self, replays: bool = False) -> None:
        """Get ready for a run, once any call that the last left under way has ended."""
        if self._winding_down is not None:
            self._winding_down.join()
        self.failure, self.latest, self._winding_down = None, None, None

    def cancel(self, in_flight: Tree) -> None:
        """Make no more calls for the program that is computing `in_flight`."""

        def wait() -> None:
            with contextlib.suppress(Exception):
                jax.block_until_ready(in_flight)
            self.cancelled = False

        self.cancelled = True
        self._winding_down = threading.Thread(target=wait, daemon=True)
        self._winding_down.start()

    def __call__(self, x: Tree, *state: Tree) -> Any:
        if state:  # As a step, whose first argument is a generator.
            return self.function(x, *state)
        if self.vectorized:
            return next(self.evaluate(jax.tree.map(lambda leaf: np.asarray(leaf)[None], x)))[1]
        return self.function(x)

    def __repr__(self) -> str:
        return f"blackbox({getattr(self.function, '__qualname__', type(self.function).__name__)})"

    @property
    def task(self) -> Function:
        """What is called on a point."""
        return self.function

    def witnesses(self) -> tuple[Tree, np.ndarray] | None:
        """Some points and their `score_rows`, by which a checkpoint can recognise the function."""
        return self.latest

    def point_like(self, example: Tree) -> Tree:
        """The shapes of a point, from those of the problem's input or state."""
        return example

    def describe_point(self, point: Tree, batch: bool) -> str:
        return f"the batch {point!r}" if batch else describe(point)

    def read(self, returned: Any, point: Callable[[], Tree], rows: int | None) -> Any:
        """Check what a call returned: a score, or for a batch a list of them."""
        if returned is None:
            raise TypeError("The `js.blackbox` function returned None. It must return the score.")
        values = np.asarray(returned, float)
        if values.size != (rows or 1):
            wanted = "one number" if rows is None else f"one number for each of {rows} rows"
            raise ValueError(
                f"The `js.blackbox` function must return {wanted}, not shape {values.shape}."
            )
        return values.item() if rows is None else values.ravel().tolist()

    def _answer(self, call: Function, point: Callable[..., Tree], rows: int | None = None) -> Any:
        try:
            return self.read(call(), point, rows)
        except Exception as error:
            shown = self.describe_point(point(), rows is not None)
            error.add_note(f"The `js.blackbox` function was called on {shown}")
            raise

    def evaluate(self, points: Tree, patient: bool = False) -> Iterator[tuple[int, Any]]:
        """Yield (row, answer) for each row of `points`, as each is completed.

        An exception surfaces at once; if `patient`, after the calls that had already started.
        """
        leaves, structure = jax.tree.flatten(points)
        total = len(leaves[0])

        def point(row: int | slice) -> Tree:
            return jax.tree.unflatten(structure, [leaf[row].copy() for leaf in leaves])

        if self.vectorized:
            batch = slice(None)
            yield from enumerate(
                self._answer(lambda: self.task(point(batch)), lambda: point(batch), total)
            )
        elif self.executor is None:
            for row in range(total):
                if self.cancelled:
                    raise KeyboardInterrupt
                yield row, self._answer(lambda r=row: self.task(point(r)), lambda r=row: point(r))
        else:
            yield from self._spread(self.executor, point, total, patient)

    def score_rows(self, points: Tree) -> np.ndarray:
        """The score of each row, in float64."""
        scores = dict(self.evaluate(jax.tree.map(in_float64, points)))
        return np.array([scores[row] for row in range(len(scores))])

    def _spread(
        self,
        executor: concurrent.futures.Executor,
        point: Callable[[int], Tree],
        total: int,
        patient: bool,
    ) -> Iterator[tuple[int, float]]:
        # Only a few tasks wait at a time, so that little is left to do after a failure. Those of a
        # process pool are left to run: it never recovers if it breaks while one lies cancelled.
        workers = getattr(executor, "_max_workers", total)
        cancels = not isinstance(executor, concurrent.futures.ProcessPoolExecutor)
        finished: queue.SimpleQueue[concurrent.futures.Future[float]] = queue.SimpleQueue()
        rows, under_way = iter(range(total)), dict[concurrent.futures.Future[float], int]()
        failure: Exception | None = None
        try:
            while True:
                if failure is None:
                    for row in itertools.islice(rows, 2 * workers + 1 - len(under_way)):
                        try:
                            future = executor.submit(self.task, point(row))
                        except concurrent.futures.BrokenExecutor:
                            if not under_way:  # Otherwise one of those holds the first error.
                                raise
                            rows = itertools.chain([row], rows)
                            break
                        under_way[future] = row
                        future.add_done_callback(finished.put)
                if self.cancelled:
                    raise KeyboardInterrupt
                if not under_way:
                    break
                try:
                    row = under_way.pop(future := finished.get(timeout=0.1))
                except queue.Empty:
                    continue
                try:
                    if not (failure and future.cancelled()):
                        yield row, self._answer(future.result, lambda r=row: point(r))
                except Exception as error:
                    if not patient:
                        raise
                    failure = failure or error
                    for waiting in under_way if cancels else ():
                        waiting.cancel()
        finally:
            for waiting in under_way if cancels else ():
                waiting.cancel()
        if failure:
            raise failure

    def _on_host(self, points: Tree, active: np.ndarray) -> np.ndarray:
        rows, scores = np.flatnonzero(active), np.zeros(active.shape)
        if not rows.size:
            return scores
        try:
            for row, value in self.evaluate(jax.tree.map(lambda x: in_float64(x)[rows], points)):
                scores[rows[row]] = value
                self.calls += 1
                if np.isnan(value):  # It ends the run, so further calls would be wasted.
                    return scores
            if self.may_restart and _blurred(scores[rows]):
                raise NeedsFloat64
            kept = rows[np.linspace(0, rows.size - 1, WITNESSES).astype(int)]
            self.latest = jax.tree.map(lambda x: in_float64(x)[kept], points), scores[kept]
        except BaseException as error:
            self.failure = error
            scores[rows] = np.nan
        return scores

    def scores(self, points: Tree, active: jax.Array, threshold: jax.Array | None) -> jax.Array:
        """Score the active rows from inside a compiled program.

        `threshold` holds the two words of a float64. No score is rounded across it or onto it.
        """

        def on_host(points: Tree, active: np.ndarray, words: np.ndarray | None) -> np.ndarray:
            scores = self._on_host(points, active)
            if words is None or shape.dtype == np.float64:
                return scores
            return _round_beside(scores, np.array(words).view(np.float64)[0])

        shape = jax.ShapeDtypeStruct(active.shape, real())
        return call_host(on_host, shape, points, active, threshold, vmap_method="sequential")


def _round_beside(scores: np.ndarray, threshold: float) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        rounded, edge = scores.astype(np.float32), np.float32(threshold)
        gap = np.maximum(np.abs(np.spacing(edge)), np.finfo(np.float32).tiny)
        if not np.isfinite(edge):
            return rounded
    rounded = np.where(scores > threshold, np.maximum(rounded, edge + gap), rounded)
    return np.where(scores < threshold, np.minimum(rounded, edge - gap), rounded)


def _blurred(scores: np.ndarray) -> bool:
    """Whether float32 would merge many scores that truly differ."""
    distinct = np.unique(scores[np.isfinite(scores)])
    # Differences in the last digits of a float64 are its own rounding, of one true value.
    distinct = distinct[np.diff(distinct, prepend=-np.inf) > 1e-14 * np.abs(distinct)]
    with np.errstate(over="ignore", under="ignore"):
        rounded = distinct.astype(np.float32)
    rounded[np.abs(rounded) < np.finfo(np.float32).tiny] = 0
    merged = np.unique(rounded, return_counts=True)[1].max(initial=0)
    return bool(merged >= max(4, distinct.size / 100))


def in_float64(leaf: Tree) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(np.float64) if array.dtype.kind == "f" else array


def blackbox(
    fn: Function,
    *,
    vectorized: bool = False,
    executor: concurrent.futures.Executor | None = None,
) -> Blackbox:
    """Wrap a score, or the step of a `MarkovChain`, that JAX cannot trace.

    `fn` receives NumPy values, in float64, and only inputs that the method needs: `cost` equals
    the number of them. An exception that it raises reaches you with a note of the input.

    Args:
        fn: As a score, `fn(x)` for one input. As a step, `fn(rng, x)` returns the next state,
            and draws from `rng`, a NumPy `Generator` that the run's key determines.
        vectorized: `fn` takes a batch along the first axis, and returns an answer for each row.
            A step gets one generator for the batch, so methods that replay pass batches of one.
        executor: Any `concurrent.futures` executor, which receives one task for each input.

    >>> import math, jax, jaxsplit as js
    >>> problem = js.Exceedance(js.blackbox(math.erf), js.inputs.Normal(), 0.99)
    >>> js.estimate(jax.random.key(0), problem, js.MonteCarlo(500)).cost
    500
    """
    if not checks.takes(fn, 2):
        checks.function("fn", fn, "fn(x)")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"`executor` must be a `concurrent.futures` executor, not {executor!r}.")
    if vectorized and executor is not None:
        raise ValueError(
            "`executor` runs one input a task, and `vectorized` one batch a call. Pass one of them."
        )
    return Blackbox(fn, bool(vectorized), executor)
