"""Plain paths of the process, which the host runs a segment at a time."""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.compiling import KEPT_FORMS, Compiled, Signature, form_of
from ..base.arrays import indices, size
from ..base.formatting import describe
from ..base.noise import Stream, derive, members
from ..base.status import SimulationError, Status
from ..base.types import Floats, Function, T, Tree
from ..files import probes
from ..files.checkpoint import Checkpoint
from ..host.session import Session
from ..processes.abilities import TimeDependence
from ..processes.dynamics import X, rewound
from ..processes.passage import Passage
from ..run.faults import explain_path
from ..splitting.audits.repetition import MOST_CALLS, repeat_steps
from ..splitting.paths import Path, Paths
from ..splitting.space import Particles, Report, first_generation

LARGEST_SAMPLE = 512
"""Of the states of a mode."""
_POOL_NUMBERS = 2**24
_MOST_KEPT = 8
"""A pool holds this many states for each lane, as far as they fit in 64 MB."""


class NoMeanTime(Exception):
    """The process gives no ground for an estimate; the message says why."""


class NoReturn(NoMeanTime):
    """A path took as many steps as one may."""


class Segment(NamedTuple, Generic[X]):
    states: X
    """Where each path stopped, with its clock back at zero."""
    durations: np.ndarray
    heights: np.ndarray
    hit: np.ndarray


def rows_of(tree: T, rows: np.ndarray | np.integer) -> T:
    return jax.tree.map(lambda x: x[rows], tree)


def row_count(tree: Tree) -> int:
    return len(jax.tree.leaves(tree)[0])


def repeated(tree: T, rows: int) -> T:
    """The rows of `tree` in turn, until there are this many."""
    return rows_of(tree, np.arange(rows) % row_count(tree))


def joined(*trees: T) -> T:
    return jax.tree.map(lambda *x: np.concatenate(x), *trees)


def _segment(
    passage: Passage, stream: Stream, number: Array, states: Tree, steps: Array, total: Array
) -> tuple[tuple, Report]:
    stream = derive(stream, number)
    dynamics = passage.dynamics
    starts = jax.vmap(passage.point_at)(states)
    starts = starts._replace(step=steps, ended=starts.ended | jax.vmap(dynamics.has_halted)(states))
    begun = Particles(starts.level, Path(starts, members(stream, indices(steps.size)), starts))
    particles, _, report = Paths(passage, None).mutate(
        stream, (), begun, begun, first_generation(steps.size, total)
    )
    end = particles.body.end
    durations = dynamics.time(end.step, end.state) - dynamics.time(steps, states)
    heights = jax.vmap(passage.height)(end.state)
    hit = particles.level >= passage.goal
    return (rewound(dynamics, end.state), durations, heights, hit), report


@functools.lru_cache(KEPT_FORMS)
def _compiled(function: Function, form: Signature) -> Compiled:
    return Compiled(function, form)


def _program(function: Function, passage: Passage) -> tuple[Compiled, list[Floats]]:
    paths = Paths(passage, None)
    form, leaves = form_of(passage, paths.simple_loops, paths.suits_native_loops)
    return _compiled(function, form), leaves


def _run(function: Function, passage: Passage, *arguments: Tree) -> Any:
    program, leaves = _program(function, passage)
    return program(leaves, *arguments)


@functools.partial(jax.jit, static_argnums=3)
def _origins(passage: Passage, stream: Stream, number: Array, lanes: int) -> Tree:
    return jax.vmap(passage.origin)(members(derive(stream, number, 1), indices(lanes))).state


_heights = jax.jit(lambda passage, states: jax.vmap(passage.height)(states))


def heights_of(passage: Passage, states: Tree) -> np.ndarray:
    """Of up to `LARGEST_SAMPLE` states, which all share a program."""
    return np.asarray(_heights(passage, repeated(states, LARGEST_SAMPLE)))[: row_count(states)]


_repeat_steps = jax.jit(repeat_steps)


@jax.jit
def _depends_on_time(passage: Passage, states: Tree) -> Array:
    timed = passage.dynamics.ability(TimeDependence)
    return jnp.array(False) if timed is None else timed.depends_on_time(states)


class LongPaths:
    """Runs segments of many paths at once, each with new noise, and counts their steps.

    Each piece of work has a number, under which a checkpoint keeps what came of it."""

    def __init__(
        self,
        whole: Passage,
        stream: Stream,
        lanes: int,
        session: Session,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.whole = whole
        self.stream = stream
        self.lanes = lanes
        self.pool_size = lanes * int(
            np.clip(_POOL_NUMBERS // (lanes * size(whole.start.output)), 1, _MOST_KEPT)
        )
        self.session = session
        self.checkpoint = checkpoint
        self.number = 0
        self.cost = 0
        self.unsaved = False
        """Whether the checkpoint lacks any work. A finished one need not even be writable."""

    def blank_states(self, rows: int) -> Tree:
        return jax.tree.map(lambda x: np.zeros((rows, *x.shape), x.dtype), self.whole.example)

    def compile_ahead(self, function: Function, passage: Passage, *arguments: Tree) -> None:
        """Set the program of `call` compiling on another thread."""
        program, leaves = _program(function, passage)
        program.compile_ahead(leaves, self.stream, np.uint32(0), *arguments)

    def compile_segment_ahead(self, passage: Passage, states: Tree) -> None:
        steps = np.zeros(row_count(states), np.int32)
        self.compile_ahead(_segment, passage, states, steps, np.int32(0))

    def generator(self) -> np.random.Generator:
        """New random numbers on the host."""
        self.number += 1
        return np.random.default_rng([*map(int, self.stream), self.number])

    def starts(self, rows: int) -> Tree:
        self.number += 1
        return jax.device_get(_origins(self.whole, self.stream, np.uint32(self.number), rows))

    def run(
        self, passage: Passage, states: Tree, steps: np.ndarray | None = None, width: int = 0
    ) -> Segment:
        """Run a path from each of `states`, whose step numbers begin at `steps`. The program has
        room for `width` of them, by default `lanes`."""
        total = row_count(states)
        steps = np.zeros(total) if steps is None else steps
        states, steps = repeated((states, steps.astype(np.int32)), width or self.lanes)
        segment, report = self.call(_segment, passage, states, steps, np.int32(total))
        if report.status == Status.STEP_LIMIT:
            raise NoReturn(not_returning(passage, report.faulty_state))
        if report.status >= Status.NAN:
            site = np.asarray(report.site)
            raise SimulationError(
                explain_path(passage, int(report.status), report.faulty_state, site)
            )
        segment = Segment(*jax.tree.map(lambda x: x[:total], segment))
        if self.checkpoint is not None and self.checkpoint.visited is None:
            reached = passage.dynamics.observe(segment.states)
            self.checkpoint.visited = repeated(reached, probes.ROWS)
        return segment._replace(durations=segment.durations.astype(float))

    def call(self, function: Function, passage: Passage, *rest: Tree) -> tuple[Any, Report]:
        """`function(passage, stream, number, *rest)`, which also returns a report."""
        self.save_if_due()
        arguments = (passage, self.stream, np.uint32(self.number + 1), *rest)
        found, report = self.recalled(
            lambda: jax.eval_shape(function, *arguments),
            lambda: self._on_device(functools.partial(_run, function), *arguments),
            is_sound=lambda both: bool(both[1].ok),
        )
        self.cost += report.cost.to_int()
        return found, report

    def recalled(
        self, shapes: Callable[[], T], work: Callable[[], T], is_sound: Callable[[T], bool]
    ) -> T:
        """What comes of the next piece of `work`; from the checkpoint, if it has been done."""
        self.number += 1
        if self.checkpoint is None:
            return work()
        if (found := self.checkpoint.segment(self.number, shapes)) is not None:
            return found
        self.unsaved = True
        if is_sound(found := work()):
            self.checkpoint.keep_segment(self.number, found)
            self.session.commit()
        return found

    def _on_device(self, program: Callable[..., T], *arguments: Tree) -> T:
        if self.whole.blackbox is None:
            return jax.device_get(program(*arguments))
        return jax.device_get(self.session.run(program, *arguments))

    def save(self) -> None:
        if self.checkpoint is not None and self.unsaved:
            self.checkpoint.save([], {})

    def save_if_due(self) -> None:
        if self.checkpoint is not None and self.checkpoint.due:
            self.save()

    def has_hidden_memory(self) -> bool:
        """Whether the process is a simulator that does not repeat itself."""
        if self.whole.blackbox is None:
            return False
        found = self._on_device(_repeat_steps, self.whole, derive(self.stream, 0, 1), MOST_CALLS)
        self.cost += int(found.calls)
        return bool(found.differs)

    def require_homogeneous(self, states: Tree) -> None:
        if _depends_on_time(self.whole, repeated(states, 16)):
            raise ValueError(
                "The process changes with time, so it has no one rate. Use `js.estimate` with a "
                "`horizon`; give a `schedule` its `period`; or put the phase of a periodic force "
                "in the state."
            )


def not_returning(passage: Passage, state: Tree) -> str:
    return (
        f"The process does not return: a path took `max_steps={passage.max_steps}` steps, and had "
        f"come to the state {describe(passage.dynamics.observe(state))}. If it is only slow, raise "
        "`max_steps`."
    )
