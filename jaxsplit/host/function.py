"""A black box in its role in a traced problem: what a score and a step have in common."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Generic, TypeVar, cast

import jax
import numpy as np

from ..base.records import Record, evolve, static
from ..base.types import Function, T, Tree
from .batch import Batch
from .box import Blackbox
from .executors import Spread
from .threads import NO_LINE

CHECK_INPUTS = 16
"""How many points a checkpoint stores, to know its black box by."""
_DOUBLE = {"f": np.float64, "c": np.complex128}
Rows = int | slice
"""One row of a batch, or all of them."""
Point = TypeVar("Point")
"""What a box is called on, or a batch of such."""
Answer = TypeVar("Answer")


class HostFunction(Record, Generic[Point, Answer]):
    """A black box, with the ticket by which its callbacks find the run that they belong to."""

    box: Blackbox = static()
    ticket: jax.Array | np.int32 | None = np.int32(NO_LINE)
    replays: bool = static(default=False)
    """Whether the method takes some steps twice, and needs the same answers."""
    forgiving: bool = static(default=False)
    """Whether the points lie so far out that the box may fail on them, and the run goes on."""

    @property
    def takes_batches(self) -> bool:
        """Whether one call answers a whole batch."""
        return self.box.vectorized

    @property
    def rows_are_independent(self) -> bool:
        """Whether a row of a batch gets the same answer in any other batch."""
        return True

    @property
    def task(self) -> Function:
        """What is called on a point."""
        return self.box.function

    def widened(self, points: Point) -> Point:
        """`points` as NumPy arrays, with floats, real or complex, in double precision."""
        arrays = jax.tree.map(np.asarray, points)
        return jax.tree.map(lambda x: x.astype(_DOUBLE.get(x.dtype.kind, x.dtype)), arrays)

    @abstractmethod
    def blank_answers(self, points: Point) -> Answer:
        """New arrays to hold the answers at these points."""

    @abstractmethod
    def read(self, returned: Tree, point: Callable[[], Point], batch: bool) -> Answer:
        """What a call on `point()` returned, checked and converted."""

    @abstractmethod
    def describe_point(self, point: Point, batch: bool = False) -> str:
        """A point as a message shows it."""

    @abstractmethod
    def faulty_rows(self, batch: Batch) -> np.ndarray:
        """Which answers may end the run. A resumed run asks for those again."""

    @abstractmethod
    def point_like(self, example: Tree) -> Tree:
        """The shapes of a point, from those of the problem's input or state."""

    @abstractmethod
    def summaries(self, answers: Answer) -> np.ndarray:
        """One number for each row of answers, by which a checkpoint knows the function."""

    def ends_run(self, answer: Answer) -> bool:
        """Whether further calls would be wasted after this answer."""
        return False

    def answer_to_failure(self, error: Exception, point: Point, batch: bool) -> Answer:
        """Raise what a call raised, with a note of its point; or give an answer in its place."""
        shown = self.describe_point(point, batch)
        error.add_note(f"The `js.blackbox` function was called on {shown}")
        raise error

    def evaluate(
        self, points: Point, rows: Iterable[int], patient: bool = False
    ) -> Iterator[tuple[Rows, Answer]]:
        """Call the box on some rows of `points`, and yield each answer as it is completed.

        A box that takes batches gets all the rows, at once. An exception surfaces at once; if
        `patient`, after the calls that an executor had already started.
        """
        leaves, structure = jax.tree.flatten(points)

        def point_at(row: Rows) -> Point:  # It is a copy, because the box may write to it.
            return jax.tree.unflatten(structure, [leaf[row].copy() for leaf in leaves])

        def read(row: Rows, result: Callable[[], Tree]) -> Answer:
            try:
                return self.read(result(), lambda: point_at(row), self.takes_batches)
            except Exception as error:
                return self.answer_to_failure(error, point_at(row), self.takes_batches)

        task = self.task
        if self.box.executor is not None:
            describe = cast(Callable[[Tree], str], self.describe_point)
            spread = Spread(self.box.executor, task, point_at, describe)
            yield from spread.answers(rows, read, patient)
            return
        calls: Iterable[Rows] = [slice(None)] if self.takes_batches else rows
        for row in calls:
            yield row, read(row, lambda row=row: task(point_at(row)))  # type: ignore[misc]

    def summaries_at(self, points: Point) -> np.ndarray:
        """Call the box on every row, outside any run. For a score, these are the scores."""
        points = self.widened(points)
        batch = Batch(points, self.blank_answers(points))
        for rows, answer in self.evaluate(points, range(batch.done.size)):
            batch.keep(rows, answer)
        return self.summaries(batch.answers)

    def check_inputs(self, batch: Batch) -> tuple[Tree, np.ndarray]:
        """Some finished points of a batch, with their `summaries`."""
        rows = np.flatnonzero(batch.done)
        if self.rows_are_independent and rows.size > CHECK_INPUTS:
            rows = rows[np.linspace(0, rows.size - 1, CHECK_INPUTS).astype(int)]
        points, answers = jax.tree.map(lambda x: x[rows], (batch.points, batch.answers))
        return points, self.summaries(answers)


def with_host_functions(tree: T, **changes: object) -> T:
    """`tree`, with these changes to every host function in it."""

    def is_host(node: object) -> bool:
        return isinstance(node, HostFunction)

    return jax.tree.map(
        lambda node: evolve(node, **changes) if is_host(node) else node, tree, is_leaf=is_host
    )
