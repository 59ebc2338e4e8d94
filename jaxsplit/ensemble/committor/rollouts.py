"""A trial: independent paths under a guide, of whose steps a sample of fixed size is kept."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...backend.compiling import hot
from ...base.arrays import (
    Counter,
    choose,
    count,
    in_memory,
    indices,
    row,
    set_row,
    size,
    take,
    when,
    zeros,
)
from ...base.noise import Stream, below, derive, members
from ...base.types import Tree, real
from ...parallel.packing import Stacked, stack_columns, unstack_columns
from ...parallel.selection import positions
from ...processes.passage import Passage, PathPoint
from ...splitting.blocks import run_plainly
from ...splitting.space import Report
from ..proposals import StateGuide, Step, Tilting
from ..starts import Starts, StartTilt, draw_starts, draw_with_scouts
from ..tangents import SmoothGuide
from ..weighted_step import Move, Recorder, weighted_block, worst_fault
from .exploration import Pushes
from .features import Frame

TOO_EARLY = -1e30
"""The peak of a path lies below this until its crossings count."""
_BLOCK = 8
_FEWEST_KEPT = 8
_MOST_KEPT = 128
_MOST_NUMBERS = 2**24
"""Each path keeps as many steps, between those two limits, as this many numbers can hold in all."""
_HOPELESS = 30.0
"""A path ends once its log weight lies so far below that of any useful one. So a guide that has
become a trap cannot hold paths for ever."""
_STRAGGLERS = 0.02
_GRACE = 1.5
"""A trial ends when it has lasted so many times as long as it took to leave only stragglers."""
_SCOUTS_PATIENCE = 2048
"""After so many steps, scouts count as stragglers. A start from far out may be very slow."""
_LONG = 2**13
_SENT_AHEAD = 16
"""The first trial ends after so many steps, and a few of its paths are sent ahead. If one of those
never ends, that is known long before all of them have come to `max_steps`."""


class Kept(NamedTuple):
    """A step, and what its path had come to before it."""

    step: Step
    peak: Array
    log_weight: Array
    log_ratio: Array
    """What the step added to the log weight."""


class Trial(NamedTuple):
    """Every field has a row for each path, but `kept` is shaped (slots, paths)."""

    point: PathPoint
    going: Array
    pushing: Array
    peak: Array
    """The highest level so far."""
    log_weight: Array
    guided_log_weight: Array
    """The log weight that the same path would have had under the guide alone, with no push."""
    kept: Any
    """A uniform sample of each path's steps, as a `Kept`; but `Stacked` while the paths run. A
    short path fills only the first slots."""

    @property
    def filled(self) -> Array:
        return indices(len(self.kept.peak))[:, None] < self.point.step


def trial_starts(
    passage: Passage, tilt: StartTilt | None, stream: Stream, scouts: Array, least_mass: Array
) -> tuple[Starts, Array]:
    """The `starts` of a `Course`, and its `guided_log_weight`."""
    streams = members(stream, indices(scouts.size))
    if tilt is not None:
        return draw_with_scouts(passage, tilt, streams, scouts, least_mass)
    starts = draw_starts(passage, None, streams)
    return starts, starts.log_weight


class Streams(NamedTuple):
    """The random numbers of a trial."""

    noise: Stream
    keeping: Stream
    ahead: Stream


@dataclass(frozen=True)
class Course(Recorder[Trial]):
    """What stays the same throughout a trial."""

    tilting: Tilting
    guide: StateGuide
    frame: Frame
    pushes: Pushes
    pushed: Array
    log_p: Array
    """The log probability of the level that the guide aims at."""
    streams: Streams
    starts: Starts
    guided_log_weight: Array
    """The log weight that each start would have had, if it were no scout's."""
    doublings: Array | None
    """Tilts are held for two to this power of jumps, if they can be held."""
    slots: Array | None = None
    """Where each step of the present block is kept."""

    def points(self, now: Trial) -> PathPoint:
        return now.point

    def going(self, index: Array, now: Trial, reading: Array | None) -> Array:
        return now.going

    def settings(self, now: Trial) -> tuple[Array, Array]:
        factor = jnp.where(now.pushing, self.pushes.guide_during, self.pushes.guide_after)
        return factor, self.pushes.slope * now.pushing[:, None]

    def guide_of(self, setting: tuple[Array, Array]) -> StateGuide:
        factor, slope = setting
        passage = self.tilting.passage

        def pushed(value: Array, x: Tree, height: Array) -> Array:
            state, score = self.frame.place(x, height)
            return factor * value + jnp.sum(slope[:-1] * state) + slope[-1] * score

        if isinstance(guide := self.guide, SmoothGuide):
            return SmoothGuide(passage, lambda t, *at: pushed(guide.of_features(t, *at), *at))
        observe = passage.dynamics.observe
        return lambda time, y: pushed(guide(time, y), observe(y), passage.secured_height(y))

    def record(self, index: Array, now: Trial, move: Move) -> Trial:
        passage = self.tilting.passage
        _, step, log_ratio, point = move
        moved = now.going & ~jnp.isnan(point.level)

        def as_guided() -> Array:
            return self.tilting.appraise_all(self.guide, step).log_ratio

        guided_log_ratio = when(self.pushed, as_guided, log_ratio)
        log_weight = now.log_weight + jnp.where(moved, log_ratio, 0)
        # A push may cost up to one and a half times the event's own log probability.
        hopeful = log_weight > 1.5 * self.log_p - _HOPELESS
        unfinished = ~point.ended & (point.level < passage.goal) & (point.step < passage.max_steps)
        taken = Kept(step=step, peak=now.peak, log_weight=now.log_weight, log_ratio=log_ratio)
        assert self.slots is not None
        return Trial(
            point=choose(now.going, point, now.point),
            going=moved & unfinished & hopeful,
            pushing=now.pushing & (log_weight > self.pushes.until),
            peak=jnp.where(moved, jnp.maximum(now.peak, self._progress(point)), now.peak),
            log_weight=log_weight,
            guided_log_weight=now.guided_log_weight + jnp.where(moved, guided_log_ratio, 0),
            kept=_keep(now.kept, taken, moved, row(self.slots, index)),
        )

    def _progress(self, points: PathPoint) -> Array:
        """The level. But before crossings count, a path gets on only by lasting."""
        passage = self.tilting.passage
        if passage.after is None:
            return points.level
        share = jax.vmap(passage.dynamics.time)(points.step, points.state) / passage.after
        due = jax.vmap(passage.is_due)(points.step, points.state)
        return jnp.where(due, points.level, TOO_EARLY * (2 - share)).astype(real())

    def begin(self, live: Array, step: Step) -> Trial:
        """Before its first step. Its steps are shaped like the rows of `step`."""
        starts, log_weight, _ = self.starts
        going = live & ~starts.ended & (starts.level < self.tilting.passage.goal)
        zero = jnp.zeros((), real())
        one = Kept(take(step, jnp.int32(0)), peak=zero, log_weight=zero, log_ratio=zero)
        slots = max(_FEWEST_KEPT, min(_MOST_KEPT, _MOST_NUMBERS // size(one.step) // going.size))
        return Trial(
            point=starts,
            going=going,
            pushing=jnp.broadcast_to(self.pushed, going.shape),
            peak=self._progress(starts),
            log_weight=log_weight,
            guided_log_weight=self.guided_log_weight,
            kept=zeros(one, slots, going.size),
        )

    def block(self, trial: Trial, age: Array) -> Trial:
        """The trial after the block that begins after `age` steps."""
        pushes = self.pushes
        if pushes.aims is not None:
            times = jax.vmap(self.tilting.dynamics.time)(trial.point.step, trial.point.state)
            pushes = pushes.at(self.frame, times)

        def slots() -> Array:
            """Reservoir sampling. Paths move in step, so all write to one slot, with no scatter."""
            ages = age + indices(_BLOCK)
            drawn = below(derive(self.streams.keeping, ages), ages + 1)
            return jnp.where(ages < _slots(trial.kept), ages, drawn)

        course = dataclasses.replace(self, pushes=pushes, slots=in_memory(slots))
        streams = members(self.streams.noise, indices(trial.going.size))
        return weighted_block(self.tilting, course, trial, streams, age, _BLOCK, self.doublings)


def _keep(kept: Stacked, taken: Kept, moved: Array, slot: Array) -> Stacked:
    """Write the steps of the paths that have `moved`, unless the slot lies past the end."""
    written = moved & (slot < _slots(kept))
    new = in_memory(lambda: stack_columns(taken))
    old = jax.tree.map(lambda x: row(x, slot), kept)
    mixed = Stacked(
        columns=jax.tree.map(functools.partial(jnp.where, written), new.columns, old.columns),
        rest=choose(written, new.rest, old.rest),
    )
    return jax.tree.map(lambda x, steps: set_row(x, slot, steps), kept, mixed)


def _slots(kept: Tree) -> int:
    return len(jax.tree.leaves(kept)[0])


class _Progress(NamedTuple):
    trial: Trial
    going: Array
    """How many of its paths are."""
    age: Array
    crowded_until: Array
    """The last age at which more than stragglers were going."""


def _sent_ahead(course: Course, trial: Trial) -> Report:
    """The fault of a path that goes on unsteered and runs out of steps, if any; and the cost."""
    passage = course.tilting.passage
    rows = positions(trial.going, min(_SENT_AHEAD, trial.going.size))
    streams = members(course.streams.ahead, indices(rows.size))
    going = take(trial.going, rows)
    most_steps = jnp.int32(passage.max_steps - _LONG)
    ahead, steps = run_plainly(
        passage, take(trial.point, rows), streams, passage.goal, going, most_steps
    )
    return worst_fault(passage, ahead, going)._replace(cost=Counter.of(steps))


def run_trial(
    course: Course, first: Trial, live: Array, has_own_law: Array, awaited: Array
) -> tuple[Trial, Report]:
    """Run all the paths of a trial; and report what they cost, and their worst fault.

    No path counts as a straggler before it has made the `awaited` number of steps."""
    passage = course.tilting.passage
    paths = course.pushes.until.size
    may_be_endless = has_own_law & (passage.last_step is None)
    last_age = jnp.where(may_be_endless, _LONG, jnp.inf)

    def unfinished(now: _Progress) -> Array:
        usual = jnp.maximum(now.crowded_until, awaited)
        return (now.going > 0) & (now.age <= _GRACE * (usual + 4 * _BLOCK))

    def block(now: _Progress) -> _Progress:
        trial = course.block(now.trial, now.age)
        age = now.age + _BLOCK
        waited_for = trial.going & (~course.pushes.scouts | (age < _SCOUTS_PATIENCE))
        crowded = count(waited_for) > _STRAGGLERS * paths
        crowded_until = jnp.where(crowded, age, now.crowded_until)
        return _Progress(trial, count(trial.going), age, crowded_until)

    def blocks() -> _Progress:
        # An argument would be copied, and each array of a record takes two kernels to write.
        trial = first._replace(kept=zeros(jax.eval_shape(jax.vmap(stack_columns), first.kept)))
        start = _Progress(trial, going, age=jnp.int32(0), crowded_until=jnp.int32(0))
        return lax.while_loop(lambda now: unfinished(now) & (now.age < last_age), block, start)

    going = count(first.going)
    end = hot(blocks)
    kept = jax.vmap(unstack_columns)(end.trial.kept, first.kept)
    steps_a_move = course.tilting.steps_a_move
    report = worst_fault(passage, end.trial.point, jnp.broadcast_to(live, paths))._replace(
        cost=Counter.of_sum(end.trial.point.step.astype(jnp.uint32) * steps_a_move),
        lane_steps=end.age.astype(real()) * (paths * steps_a_move),
    )
    if passage.last_step is None:
        cut_short = end.trial._replace(going=end.trial.going & unfinished(end))
        report = report.plus(_sent_ahead(course, cut_short))
    return end.trial._replace(kept=kept), report
