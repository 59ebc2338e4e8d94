"""Scores that JAX cannot trace: NumPy code and external solvers."""

import concurrent.futures
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from . import checks
from .engine.arrays import Tree, real


def describe(point: Tree) -> str:
    """An input or a state, in full digits, for a message."""
    return str(jax.tree.map(lambda x: np.asarray(x).tolist(), point))


class Blackbox:
    """A host function with its way of being called. `js.blackbox` makes one."""

    def __init__(
        self,
        function: Callable[..., Any],
        vectorized: bool,
        executor: concurrent.futures.Executor | None,
    ) -> None:
        self.function, self.vectorized, self.executor = function, vectorized, executor
        # An exception cannot cross a compiled program. It waits here while a NaN stops the run.
        self.failure: BaseException | None = None
        self.cancelled = False
        self.latest: tuple[Tree, float] | None = None
        """An input and its score, by which a checkpoint can recognise the function."""

    def __call__(self, x: Tree) -> Any:
        if self.vectorized:
            return next(self.evaluate(jax.tree.map(lambda leaf: np.asarray(leaf)[None], x)))[1]
        return self.function(x)

    def __repr__(self) -> str:
        return f"blackbox({getattr(self.function, '__qualname__', type(self.function).__name__)})"

    def evaluate(self, points: Tree) -> Iterator[tuple[int, float]]:
        """Yield (row, score) for each row of `points`, as each is completed."""
        leaves, structure = jax.tree.flatten(points)
        total = len(leaves[0])

        def point(row: int | slice) -> Tree:
            return jax.tree.unflatten(structure, [leaf[row].copy() for leaf in leaves])

        if self.vectorized:
            batch = slice(None)
            values = _answer(lambda: self.function(point(batch)), lambda: point(batch), total)
            yield from enumerate(values.tolist())
        elif self.executor is None:
            for row in range(total):
                if self.cancelled:
                    raise KeyboardInterrupt
                yield row, _answer(lambda r=row: self.function(point(r)), lambda r=row: point(r))
        else:
            yield from self._spread(self.executor, point, total)

    def repeats(self, point: Tree, score: float) -> bool:
        """Whether the function still gives `score` at `point`. It costs one call."""
        self.cancelled = False
        rows = jax.tree.map(lambda leaf: np.asarray(leaf)[None], point)
        return bool(np.isclose(next(self.evaluate(rows))[1], score, rtol=1e-6, atol=0))

    def _spread(
        self, executor: concurrent.futures.Executor, point: Callable[[int], Tree], total: int
    ) -> Iterator[tuple[int, float]]:
        rows = {executor.submit(self.function, point(row)): row for row in range(total)}
        failure = None
        try:
            for future in concurrent.futures.as_completed(rows):
                try:
                    if not future.cancelled():
                        row = rows[future]
                        yield row, _answer(future.result, lambda r=row: point(r))
                except Exception as error:
                    failure = failure or error
                if failure or self.cancelled:
                    # Calls that have started are paid for, so they are still collected.
                    for waiting in rows:
                        waiting.cancel()
        finally:
            for waiting in rows:
                waiting.cancel()
        if failure or self.cancelled:
            raise failure or KeyboardInterrupt

    def _on_host(self, points: Tree, active: Any) -> np.ndarray:
        rows = np.flatnonzero(np.asarray(active))
        scores = np.zeros(active.shape)
        if rows.size:
            scores[rows] = np.nan
            try:
                wanted = jax.tree.map(lambda x: _widen(x)[rows], points)
                for row, value in self.evaluate(wanted):
                    scores[rows[row]] = value
                self.latest = jax.tree.map(lambda x: x[0], wanted), float(scores[rows[0]])
            except BaseException as error:
                self.failure = error
                scores[rows] = np.nan
        return scores

    def scores(self, points: Tree, active: jax.Array) -> jax.Array:
        """Score the active rows from inside a compiled program."""
        shape = jax.ShapeDtypeStruct(active.shape, real())
        return jax.pure_callback(
            lambda *args: self._on_host(*args).astype(shape.dtype),
            shape,
            points,
            active,
            vmap_method="sequential",
        )


def _widen(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(np.float64) if array.dtype.kind == "f" else array


def _answer(call: Callable[..., Any], point: Callable[..., Tree], rows: int | None = None) -> Any:
    try:
        returned = call()
        if returned is None:
            raise TypeError("The `js.blackbox` function returned None. It must return the score.")
        values = np.asarray(returned, float)
        if values.size != (rows or 1):
            wanted = "one number" if rows is None else f"one number for each of {rows} rows"
            raise ValueError(
                f"The `js.blackbox` function must return {wanted}, not shape {values.shape}."
            )
    except Exception as error:
        shown = describe(point()) if rows is None else f"the batch {point()!r}"
        error.add_note(f"The `js.blackbox` function was called on {shown}")
        raise
    return values.item() if rows is None else values.reshape(rows)


def blackbox(
    fn: Callable[..., Any],
    *,
    vectorized: bool = False,
    executor: concurrent.futures.Executor | None = None,
) -> Blackbox:
    """Wrap a score that JAX cannot trace.

    `fn` receives NumPy values, in float64, and only inputs that the method needs: `cost` equals
    the number of them. An exception that it raises reaches you with a note of the input.

    Args:
        fn: `fn(x)` for one input.
        vectorized: `fn` takes a batch along the first axis, and returns a score for each row.
        executor: Any `concurrent.futures` executor, which receives one task for each input.

    >>> import math, jax, jaxsplit as js
    >>> problem = js.Exceedance(js.blackbox(math.erf), js.inputs.Normal(), 0.99)
    >>> js.estimate(jax.random.key(0), problem, js.MonteCarlo(500)).cost
    500
    """
    checks.function("fn", fn, "fn(x)")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(f"`executor` must be a `concurrent.futures` executor, not {executor!r}.")
    if vectorized and executor is not None:
        raise ValueError(
            "`executor` runs one input a task, and `vectorized` one batch a call. Pass one of them."
        )
    return Blackbox(fn, bool(vectorized), executor)
