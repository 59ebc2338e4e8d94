"""Steps that JAX cannot trace: other people's simulators."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from ..core.types import Function, Tree
from ..engine.host import call_host
from .blackboxes import WITNESSES, Blackbox, describe, in_float64

_REMEMBERED = 2**18
"""How many of its latest steps, at least, a replay is checked against."""


@dataclass(frozen=True)
class _Task:
    """The user's step, as a function of (seed, state) that a process pool can pickle."""

    step: Function
    as_batch_of_one: bool

    def __call__(self, point: tuple[np.ndarray, Tree]) -> Tree:
        seeds, x = point
        rng = np.random.default_rng(seeds.ravel()[:3])
        if not self.as_batch_of_one:
            return self.step(rng, x)
        batch = jax.tree.map(lambda leaf: np.asarray(leaf)[None], x)
        return jax.tree.map(lambda leaf: leaf[0], _shaped_like(self.step(rng, batch), batch))


def _shaped_like(returned: Any, x: Tree) -> Tree:
    """What a step returned, in new arrays with the structure of the state that it was given."""
    leaves, structure = jax.tree.flatten(x)
    if type(x) in (list, tuple) and isinstance(returned, list | tuple | np.ndarray):
        returned = type(x)(returned)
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
    for part, leaf in zip(parts, leaves, strict=True):
        if not np.can_cast(part.dtype, leaf.dtype) and leaf.dtype.kind != "c":
            with np.errstate(invalid="ignore"):
                lossy = part.dtype.kind == "c" or np.any(part.astype(leaf.dtype) != part)
            if lossy:
                raise TypeError(
                    f"`step` returned {part}, which the {leaf.dtype} of `start` cannot hold. "
                    "Give `start` the types that `step` returns, such as 0.0 in place of 0."
                )
    cast = [part.astype(leaf.dtype) for part, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(structure, cast)


def _summary(state: Tree) -> float:
    """One number that changes with the state."""
    flat = np.concatenate([np.real(x).ravel() for x in jax.tree.leaves(state)]).astype(float)
    return float(np.nan_to_num(flat, posinf=0, neginf=0) @ (2 + np.cos(np.arange(flat.size))))


def _fingerprint(tree: Tree) -> int:
    return hash(tuple(x.tobytes() for x in jax.tree.leaves(tree)))


class Simulator(Blackbox):
    """A black box whose points are (seed, state), and whose answers are the next states."""

    def __init__(self, box: Blackbox) -> None:
        super().__init__(box.function, box.vectorized, box.executor)
        self.takes_batches = box.vectorized
        self.reset()

    def reset(self, replays: bool = False) -> None:
        super().reset()
        self.replays, self.vectorized = replays, self.takes_batches and not replays
        self.rows_are_independent = not self.vectorized
        self._recent: dict[int, int] = {}
        self._older: dict[int, int] = {}
        self._last_batch: tuple[Tree, Tree] | None = None

    @property
    def task(self) -> Function:
        return _Task(self.function, self.takes_batches and self.replays)

    def point_like(self, example: Tree) -> Tree:
        return jax.ShapeDtypeStruct((3,), np.uint32), example.x

    def describe_point(self, point: Tree, batch: bool) -> str:
        seeds, x = point
        state = f"the batch {x!r}" if batch else f"the state {describe(x)}"
        return f"{state}, with np.random.default_rng({seeds.ravel()[:3].tolist()})"

    def read(self, returned: Any, point: Callable[[], Tree], rows: int | None) -> list[Tree]:
        """A list of one answer, which for a batch holds all its rows."""
        given = point()
        state = _shaped_like(returned, given[1])
        if self.replays:
            self._check_repeats(_fingerprint(given), _fingerprint(state))
        return [state]

    def _check_repeats(self, call: int, answer: int) -> None:
        if self._recent.setdefault(call, self._older.get(call, answer)) != answer:
            raise ValueError(
                "`step` gave two different states for the same generator and state, so its paths "
                "cannot be replayed. Draw all its randomness from `rng`, and keep all that it "
                "remembers in the state; or use `js.WeightedEnsemble`, which replays nothing."
            )
        if len(self._recent) > _REMEMBERED:
            self._older, self._recent = self._recent, {}

    def _next_states(self, points: Tree) -> Tree:
        answers = dict(self.evaluate(jax.tree.map(in_float64, points)))
        if self.vectorized:
            return answers[0]
        return jax.tree.map(lambda *x: np.stack(x), *(answers[i][0] for i in range(len(answers))))

    def score_rows(self, points: Tree) -> np.ndarray:
        return self._summaries(self._next_states(points))

    @staticmethod
    def _summaries(states: Tree) -> np.ndarray:
        """Of the last few rows, beside zeros for the others."""
        summaries = np.zeros(len(jax.tree.leaves(states)[0]))
        for row in range(summaries.size)[-WITNESSES:]:
            summaries[row] = _summary(jax.tree.map(lambda x, row=row: x[row], states))
        return summaries

    def _step_on_host(
        self, seeds: np.ndarray, states: Tree, active: np.ndarray
    ) -> tuple[Tree, np.ndarray]:
        rows, failed = np.flatnonzero(active), np.zeros(active.shape, bool)
        if not rows.size:
            return states, failed
        points, states = (
            jax.tree.map(lambda x: x[rows], (seeds, states)),
            jax.tree.map(np.array, states),
        )
        try:
            after = self._next_states(points)
        except BaseException as error:
            self.failure = error
            return states, active
        for old, moved in zip(jax.tree.leaves(states), jax.tree.leaves(after), strict=True):
            old[rows] = moved
        self.calls += rows.size
        self._last_batch = points, after
        return states, failed

    def witnesses(self) -> tuple[Tree, np.ndarray] | None:
        if self._last_batch is None:
            return None
        kept = slice(-WITNESSES if self.rows_are_independent else 0, None)
        points, after = jax.tree.map(lambda x: x[kept], self._last_batch)
        return points, self._summaries(after)

    def steps(self, seeds: Array, states: Tree, active: Array) -> tuple[Tree, Array]:
        """From inside a compiled program: the next state of each active row, and which failed."""
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (states, active))
        return call_host(
            self._step_on_host, shapes, seeds, states, active, vmap_method="sequential"
        )


_SIMULATORS: weakref.WeakKeyDictionary[Blackbox, Simulator] = weakref.WeakKeyDictionary()


def simulator_of(box: Blackbox) -> Simulator:
    """Always the same for one box, so that a second run compiles nothing."""
    return _SIMULATORS.setdefault(box, Simulator(box))
