"""Plain paths of the process, which the host runs a segment at a time."""

import functools
from collections.abc import Callable
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.compiling import KEPT_FORMS, Compiled, Signature, form_of
from ..base.arrays import indices
from ..base.formatting import describe
from ..base.noise import Stream, derive, members
from ..base.records import evolve
from ..base.status import SimulationError, Status
from ..base.types import Floats, T, Tree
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


class NoMeanTime(Exception):
    """The process gives no ground for an estimate; the message says why."""

    def __init__(self, message: str, value: float = np.nan) -> None:
        super().__init__(message)
        self.value = value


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


def _segment(
    passage: Passage, stream: Stream, number: Array, states: Tree, steps: Array, total: Array
) -> tuple[tuple, Report]:
    stream = derive(stream, number)
    dynamics = passage.dynamics
    starts = jax.vmap(passage.point_at)(states)._replace(step=steps)
    begun = Particles(starts.level, Path(starts, members(stream, indices(steps.size)), starts))
    particles, _, report = Paths(passage, None).mutate(
        stream, (), begun, begun, first_generation(steps.size, total)
    )
    end = particles.body.end
    durations = dynamics.time(end.step, end.state) - dynamics.time(steps, states)
    heights = jax.vmap(passage.height)(end.state)
    return (
        rewound(dynamics, end.state),
        durations,
        heights,
        particles.level >= passage.goal,
    ), report


@functools.lru_cache(KEPT_FORMS)
def _compiled_segment(form: Signature) -> Compiled:
    return Compiled(_segment, form)


def _program(passage: Passage) -> tuple[Compiled, list[Floats]]:
    paths = Paths(passage, None)
    form, leaves = form_of(passage, paths.simple_loops, paths.suits_native_loops)
    return _compiled_segment(form), leaves


def _run_segment(passage: Passage, *arguments: Tree) -> tuple[tuple, Report]:
    program, leaves = _program(passage)
    return program(leaves, *arguments)


@functools.partial(jax.jit, static_argnums=2)
def _origins(passage: Passage, stream: Stream, lanes: int) -> Tree:
    return jax.vmap(passage.origin)(members(stream, indices(lanes))).state


_repeat_steps = jax.jit(repeat_steps)


@jax.jit
def _depends_on_time(passage: Passage, states: Tree) -> Array:
    timed = passage.dynamics.ability(TimeDependence)
    return jnp.array(False) if timed is None else timed.depends_on_time(states)


class LongPaths:
    """Runs segments of up to `lanes` paths at once, each with new noise, and counts their steps."""

    def __init__(
        self,
        whole: Passage,
        stream: Stream,
        lanes: int,
        session: Session,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.whole = evolve(whole, from_latent=None)  # Its segments branch nothing.
        self.stream = stream
        self.lanes = lanes
        self.session = session
        self.checkpoint = checkpoint
        self.segments = 0
        self.cost = 0
        self.unsaved = False
        """Whether this call has run a segment that the checkpoint did not hold."""

    def blank_states(self) -> Tree:
        """Arrays like the states of a segment."""
        return jax.tree.map(lambda x: np.zeros((self.lanes, *x.shape), x.dtype), self.whole.example)

    def compile_ahead(self, passage: Passage, states: Tree) -> None:
        """Set the program of `run(passage, states)` compiling on another thread."""
        program, leaves = _program(passage)
        steps = np.zeros(self.lanes, np.int32)
        program.compile_ahead(leaves, self.stream, np.uint32(0), states, steps, np.int32(0))

    def for_steps(self, steps: int) -> Passage:
        """The passage whose paths end at this step."""
        return evolve(self.whole, last_step=np.int32(steps))

    def starts(self) -> Tree:
        self.segments += 1
        return jax.device_get(
            _origins(self.whole, derive(self.stream, self.segments, 1), self.lanes)
        )

    def run(self, passage: Passage, states: Tree, steps: np.ndarray | None = None) -> Segment:
        """Run a path from each of `states`, whose step numbers begin at `steps`."""
        total = len(jax.tree.leaves(states)[0])
        steps = np.zeros(total) if steps is None else steps
        states, steps = rows_of((states, steps.astype(np.int32)), np.arange(self.lanes) % total)
        self.segments += 1
        segment, report = self._recall_or_run(passage, states, np.asarray(steps), np.int32(total))
        self.cost += report.cost.to_int()
        if report.status == Status.STEP_LIMIT:
            raise NoReturn(not_returning(passage, report.faulty_state))
        if report.status >= Status.NAN:
            raise SimulationError(
                explain_path(
                    passage, int(report.status), report.faulty_state, np.asarray(report.site)
                )
            )
        segment = Segment(*rows_of(segment, np.arange(total)))
        return segment._replace(durations=segment.durations.astype(float))

    def _recall_or_run(
        self, passage: Passage, states: Tree, steps: np.ndarray, total: np.int32
    ) -> tuple[tuple, Report]:
        arguments = (passage, self.stream, np.uint32(self.segments), states, steps, total)
        if self.checkpoint is None:
            return self._call(_run_segment, *arguments)
        found = self.checkpoint.segment(self.segments, jax.eval_shape(_segment, *arguments))
        if found is not None:
            return found
        self.unsaved = True
        segment, report = self._call(_run_segment, *arguments)
        if report.ok:
            self.checkpoint.keep_segment(self.segments, (segment, report))
            self.session.commit()
            if self.checkpoint.visited is None:
                reached = passage.dynamics.observe(segment[0])
                self.checkpoint.visited = rows_of(reached, np.arange(probes.ROWS))
            self.save_if_due()
        return segment, report

    def _call(self, program: Callable[..., T], *arguments: Tree) -> T:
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
        found = self._call(_repeat_steps, self.whole, derive(self.stream, 0, 1), MOST_CALLS)
        self.cost += int(found.calls)
        return bool(found.differs)

    def run_for(self, states: Tree, steps: np.ndarray) -> Segment:
        """Run each path for its number of steps, or to the threshold."""
        last = np.int32(steps.max())
        segment = self.run(self.for_steps(int(last)), states, last - steps)
        self.require_moving(segment.states, segment.hit)
        return segment

    def require_moving(self, states: Tree, hit: np.ndarray) -> None:
        dynamics = self.whole.dynamics
        if np.any(stuck := dynamics.has_halted(states) & ~hit):
            state = dynamics.observe(rows_of(states, np.argmax(stuck)))
            raise NoMeanTime(
                f"A path came to the state {describe(state)}, which has no rate left, so it never "
                "reaches the threshold and the mean time is infinite. `js.estimate` gives the "
                "chance of reaching it first.",
                np.inf,
            )

    def require_homogeneous(self, states: Tree) -> None:
        if _depends_on_time(
            self.whole, rows_of(states, np.arange(16) % len(jax.tree.leaves(states)[0]))
        ):
            raise ValueError(
                "The process changes with time, so it has no one rate. Use "
                "`js.estimate` with a `horizon`; or put the phase of a periodic force in the state."
            )


def not_returning(passage: Passage, state: Tree) -> str:
    return (
        f"The process does not return: a path took `max_steps={passage.max_steps}` steps, and had "
        f"come to the state {describe(passage.dynamics.observe(state))}. If it is only slow, raise "
        "`max_steps`; if a second basin lies short of the threshold, put the threshold at its edge."
    )
