"""A black box as the step of a Markov chain: another program's simulator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from ..base.arrays import choose
from ..base.formatting import describe
from ..base.records import static
from ..base.types import Function, Tree
from .batch import Batch
from .function import CHECK_INPUTS, HostFunction
from .session import call_active_rows

SEED_WORDS = 3
"""A seed is the two words of a path's stream, and the path's age."""


@dataclass(frozen=True)
class _SeededStep:
    """The user's step, as a function of (seed, state) that a process pool can pickle."""

    step: Function
    as_batch_of_one: bool

    def __call__(self, point: tuple[np.ndarray, Tree]) -> Tree:
        seeds, x = point
        rng = np.random.default_rng(seeds.ravel()[:SEED_WORDS])
        if not self.as_batch_of_one:
            return self.step(rng, x)
        batch = jax.tree.map(lambda leaf: np.asarray(leaf)[None], x)
        return jax.tree.map(lambda leaf: leaf[0], _shaped_like(self.step(rng, batch), batch))


def _shaped_like(returned: Tree, x: Tree) -> Tree:
    """What a step returned, in new arrays with the structure of the state that it was given."""
    leaves, structure = jax.tree.flatten(x)
    if type(x) in (list, tuple) and isinstance(returned, list | tuple | np.ndarray):
        returned = type(x)(returned)  # type: ignore[call-arg]
    try:
        parts = [np.array(part) for part in structure.flatten_up_to(returned)]  # type: ignore[attr-defined]
    except (TypeError, ValueError):
        parts = []
    if [p.shape for p in parts if p.dtype.kind in "biufc"] != [np.shape(x) for x in leaves]:
        got = "None" if returned is None else jax.tree.map(np.shape, returned)
        raise ValueError(
            "`step` must return the next state, with the structure and shapes of the one that it "
            f"gets: {jax.tree.map(np.shape, x)}, not {got}."
        )
    cast = [_cast(part, leaf.dtype) for part, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(structure, cast)


def _cast(part: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if not np.can_cast(part.dtype, dtype) and dtype.kind != "c":
        with np.errstate(invalid="ignore"):
            lossy = part.dtype.kind == "c" or np.any(part.astype(dtype) != part)
        if lossy:
            raise TypeError(
                f"`step` returned {part}, which the {dtype} of `start` cannot hold. "
                "Give `start` the types that `step` returns, such as 0.0 in place of 0."
            )
    return part.astype(dtype)


def _visibly(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    if before.dtype != np.float32:
        return after
    lost = (after != before) & (after.astype(np.float32) == before)
    return np.where(lost, np.nextafter(before, np.float32(np.inf)), after)


def _summary(state: Tree) -> float:
    """One number that changes with the state."""
    flat = np.concatenate([np.real(x).ravel() for x in jax.tree.leaves(state)]).astype(float)
    uneven_factors = 2 + np.cos(np.arange(flat.size))
    return float(np.nan_to_num(flat, posinf=0, neginf=0) @ uneven_factors)


class HostStep(HostFunction[Any, Any]):
    """Its points are pairs of a seed and a state, and its answers are the next states."""

    shows_small_moves: bool = static(default=False)
    """Whether a move that float32 would round away becomes one gap, so that a check can see it."""

    @property
    def takes_batches(self) -> bool:
        # A batch shares one generator, so no row of it could be replayed alone.
        return self.box.vectorized and not self.replays

    @property
    def rows_are_independent(self) -> bool:
        return not self.takes_batches

    @property
    def task(self) -> Function:
        return _SeededStep(self.box.function, as_batch_of_one=self.box.vectorized and self.replays)

    def blank_answers(self, points: tuple[np.ndarray, Tree]) -> Tree:
        _, states = points
        return jax.tree.map(np.array, states)

    def read(
        self, returned: Tree, point: Callable[[], tuple[np.ndarray, Tree]], batch: bool
    ) -> Tree:
        _, state = point()
        return _shaped_like(returned, state)

    def describe_point(self, point: tuple[np.ndarray, Tree], batch: bool = False) -> str:
        seeds, x = point
        state = f"the batch {x!r}" if batch else f"the state {describe(x)}"
        return f"{state}, with np.random.default_rng({seeds.ravel()[:SEED_WORDS].tolist()})"

    def faulty_rows(self, batch: Batch) -> np.ndarray:
        faulty = np.zeros(batch.done.size, bool)
        for before, after in zip(jax.tree.leaves(batch.points[1]), batch.columns, strict=True):
            faulty |= (np.isfinite(before) & ~np.isfinite(after)).reshape(faulty.size, -1).any(1)
        return faulty

    def answer_to_failure(self, error: Exception, point: Any, batch: bool) -> Tree:
        # A scout whose step fails stays where it is, and so finds nothing.
        return point[1] if self.forgiving else super().answer_to_failure(error, point, batch)

    def point_like(self, example: Any) -> Tree:
        return jax.ShapeDtypeStruct((SEED_WORDS,), np.uint32), example.x

    def summaries(self, answers: Tree) -> np.ndarray:
        """A batch that shares a generator is stored whole, and only its last rows are compared."""
        summaries = np.zeros(len(jax.tree.leaves(answers)[0]))
        for row in range(summaries.size)[-CHECK_INPUTS:]:
            summaries[row] = _summary(jax.tree.map(lambda x, row=row: x[row], answers))
        return summaries

    def steps(self, seeds: Array, states: Tree, active: Array) -> tuple[Tree, Array]:
        """From inside a compiled program: the next state of each active row, and which failed."""
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (states, active))
        state_shapes, mask_shape = shapes

        def assemble(
            rows: np.ndarray, answers: Tree | None, before: Tree
        ) -> tuple[Tree, np.ndarray]:
            after = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), state_shapes)
            failed = np.zeros(mask_shape.shape, bool)
            failed[rows] = answers is None
            if answers is not None and before is not None:
                answers = jax.tree.map(lambda x, new: _visibly(x[rows], new), before, answers)
            if answers is not None:
                with np.errstate(over="ignore"):
                    for column, moved in zip(*map(jax.tree.leaves, (after, answers)), strict=True):
                        column[rows] = moved
            return after, failed

        before = states if self.shows_small_moves else None
        after, failed = call_active_rows(self, assemble, shapes, (seeds, states), active, before)
        return choose(active & ~failed, after, states), failed
