"""A trial: independent paths under a guide, of whose steps a sample of fixed size is kept."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.types import Tree, real
from ..engine.arrays import Counter, choose, count, indices, put, size, some, take, when, zeros
from ..engine.noise import Stream, below, derive, members
from ..engine.selection import positions
from ..particles.passage import Passage, PathPoint
from ..particles.plain_paths import run_plainly
from ..particles.protocol import Report
from ..particles.weighted_faults import worst_fault
from .features import Frame
from .holding import Tilts, holding_loop, steered, tilts_at
from .pushes import Pushes
from .starts import Starts, StartTilt, draw_starts, draw_with_scouts
from .tangents import SmoothGuide
from .tilting import StateGuide, Step, Tilting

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
"""When the first trial has lasted so many steps, a few of its paths are sent ahead. If one of those
never ends, that is known long before all of them have come to `max_steps`."""
_NOISE, _STARTS, _KEEPING, _AHEAD = range(4)
"""The purposes of a trial's random streams."""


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
    kept: Kept
    """A uniform sample of each path's steps. A short path fills only the first slots."""

    @property
    def filled(self) -> Array:
        return indices(len(self.kept.peak))[:, None] < self.point.step


def trial_starts(
    passage: Passage, tilt: StartTilt | None, stream: Stream, scouts: Array, least_mass: Array
) -> tuple[Starts, Array]:
    """The `starts` of a `Course`, and its `guided_log_weight`."""
    streams = members(derive(stream, _STARTS), indices(scouts.size))
    if tilt is not None:
        return draw_with_scouts(passage, tilt, streams, scouts, least_mass)
    starts = draw_starts(passage, None, streams)
    return starts, starts.log_weight


class Course(NamedTuple):
    """What stays the same throughout a trial."""

    tilting: Tilting
    guide: StateGuide
    frame: Frame
    pushes: Pushes
    pushed: Array
    log_p: Array
    """The log probability of the level that the guide aims at."""
    stream: Stream
    starts: Starts
    guided_log_weight: Array
    """The log weight that each start would have had, if it were no scout's."""
    doublings: Array | None
    """Tilts are held for two to this power of jumps, if they can be held."""

    @property
    def streams(self) -> Stream:
        return members(derive(self.stream, _NOISE), indices(self.pushes.until.size))

    def aimed_from(self, points: PathPoint) -> "Course":
        """The course for a block of steps from these points."""
        if self.pushes.aims is None:
            return self
        times = jax.vmap(self.tilting.dynamics.time)(points.step, points.state)
        return self._replace(pushes=self.pushes.at(self.frame, times))

    def _guide_of(self, setting: tuple[Array, Array]) -> StateGuide:
        factor, slope = setting
        passage = self.tilting.passage

        def pushed(value: Array, x: Tree, height: Array) -> Array:
            state, score = self.frame.place(x, height)
            return factor * value + jnp.sum(slope[:-1] * state) + slope[-1] * score

        if isinstance(guide := self.guide, SmoothGuide):
            return SmoothGuide(passage, lambda t, *at: pushed(guide.of_features(t, *at), *at))
        observe = passage.dynamics.observe
        return lambda time, y: pushed(guide(time, y), observe(y), passage.secured_height(y))

    def _settings(self, pushing: Array) -> tuple[Array, Array]:
        factor = jnp.where(pushing, self.pushes.guide_during, self.pushes.guide_after)
        return factor, self.pushes.slope * pushing[:, None]

    def _move(
        self, at: PathPoint, going: Array, pushing: Array, noise: Tree, index: Array
    ) -> tuple[Step, Array]:
        if self.tilting.stepper.loops:  # A user's loop might never return from an ended path.
            at = choose(going, at, self.starts.points)
        return self.tilting.move(self._guide_of, self._settings(pushing), at, noise, index, going)

    def _progress(self, points: PathPoint) -> Array:
        """The level. But before crossings count, a path gets on only by lasting."""
        passage = self.tilting.passage
        if passage.after is None:
            return points.level
        share = jax.vmap(passage.dynamics.time)(points.step, points.state) / passage.after
        due = jax.vmap(passage.is_due)(points.step, points.state)
        return jnp.where(due, points.level, TOO_EARLY * (2 - share)).astype(real())

    def begin(self, live: Array) -> Trial:
        starts, log_weight, _ = self.starts
        going = live & ~starts.ended & (starts.level < self.tilting.passage.goal)
        zero = jnp.zeros(going.shape, real())

        def first_step() -> Step:
            noise = self.tilting.noise(self.streams, starts.step, _BLOCK)
            if self.doublings is None:
                return self._move(starts, going, going, noise, jnp.int32(0))[0]
            draws = self.tilting.stepper.pick(noise, jnp.int32(0))
            return Step(starts.step, starts.state, starts.state, draws)

        step = jax.eval_shape(first_step)
        slots = max(_FEWEST_KEPT, min(_MOST_KEPT, _MOST_NUMBERS // size(step)))
        return Trial(
            point=starts,
            going=going,
            pushing=jnp.broadcast_to(self.pushed, going.shape),
            peak=self._progress(starts),
            log_weight=log_weight,
            guided_log_weight=self.guided_log_weight,
            kept=zeros(Kept(step=step, peak=zero, log_weight=zero, log_ratio=zero), slots),
        )

    def block(self, trial: Trial, age: Array) -> Trial:
        """The trial after the block that begins after `age` steps."""
        passage = self.tilting.passage
        noise = self.tilting.noise(self.streams, jnp.full(trial.going.size, age), _BLOCK)

        def move(index: Array, now: Trial) -> Trial:
            step, log_ratio = self._move(now.point, now.going, now.pushing, noise, index)
            return self._after(now, step, log_ratio, age + index)

        def look(now: Trial) -> Tilts:
            return tilts_at(passage, self._guide_of, self._settings(now.pushing), now.point.state)

        def held_move(tilts: Tilts, index: Array, now: Trial) -> Trial:
            draws = self.tilting.stepper.pick(noise, index)
            state, log_ratio = steered(passage, tilts, now.point.state, draws)
            step = Step(now.point.step, now.point.state, state, draws)
            return self._after(now, step, log_ratio, age + index)

        if self.doublings is None:
            return lax.fori_loop(jnp.int32(0), jnp.int32(_BLOCK), move, trial)
        return holding_loop(held_move, look, trial, _BLOCK, self.doublings)

    def _after(self, now: Trial, step: Step, log_ratio: Array, number: Array) -> Trial:
        passage = self.tilting.passage
        level, ended = jax.vmap(passage.evaluate)(step.number + 1, step.after)
        sound = ~(jax.vmap(passage.broken)(step.after, step.before) | jnp.isnan(level))
        moved = now.going & sound
        # A path at fault stays at its last sound state, with a NaN level.
        stopped = now.point._replace(level=jnp.where(now.going, jnp.nan, now.point.level))
        point = PathPoint(state=step.after, step=step.number + 1, level=level, ended=ended)

        def as_guided() -> Array:
            return self.tilting.appraise_all(self.guide, step).log_ratio

        guided_log_ratio = when(self.pushed, as_guided, log_ratio)
        log_weight = now.log_weight + jnp.where(moved, log_ratio, 0)
        # A push may cost up to one and a half times the event's own log probability.
        hopeful = log_weight > 1.5 * self.log_p - _HOPELESS
        unfinished = ~ended & (level < passage.goal) & (point.step < passage.max_steps)
        taken = Kept(step=step, peak=now.peak, log_weight=now.log_weight, log_ratio=log_ratio)
        return Trial(
            point=choose(moved, point, stopped),
            going=moved & unfinished & hopeful,
            pushing=now.pushing & (log_weight > self.pushes.until),
            peak=jnp.where(moved, jnp.maximum(now.peak, self._progress(point)), now.peak),
            log_weight=log_weight,
            guided_log_weight=now.guided_log_weight + jnp.where(moved, guided_log_ratio, 0),
            kept=self._keep(now.kept, taken, moved, number),
        )

    def _keep(self, kept: Kept, taken: Kept, moved: Array, number: Array) -> Kept:
        """Reservoir sampling. Paths move in step, so all write to one slot, with no scatter."""
        slots = len(kept.peak)
        drawn = below(derive(self.stream, _KEEPING, number), number + 1)
        slot = jnp.where(number < slots, number, drawn)
        old = jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, slot, keepdims=False), kept)
        new = choose(moved & (slot < slots), taken, old)
        return jax.tree.map(
            lambda x, row: lax.dynamic_update_index_in_dim(x, row, slot, 0), kept, new
        )


class _Progress(NamedTuple):
    trial: Trial
    age: Array
    crowded_until: Array
    """The last age at which more than stragglers were going."""


def _sent_ahead(course: Course, trial: Trial, wanted: Array) -> tuple[Trial, Array]:
    """The trial, ended by a fault if a path that is sent ahead runs out of steps; and the cost."""
    passage = course.tilting.passage
    rows = positions(trial.going, min(_SENT_AHEAD, trial.going.size))
    streams = members(derive(course.stream, _AHEAD), indices(rows.size))
    going = wanted & take(trial.going, rows)
    most_steps = jnp.int32(passage.max_steps - _LONG)
    ahead, steps = run_plainly(
        passage, take(trial.point, rows), streams, passage.goal, going, most_steps
    )
    endless = (
        going & ~ahead.ended & (ahead.level < passage.goal) & (ahead.step >= passage.max_steps)
    )
    first = endless & (indices(rows.size) == jnp.argmax(endless))
    point = put(trial.point, rows, ahead, first)
    return trial._replace(point=point, going=trial.going & ~some(endless)), steps


def run_trial(
    course: Course, live: Array, has_own_law: Array, awaited: Array
) -> tuple[Trial, Report]:
    """Run all the paths of a trial; and report what they cost, and their worst fault.

    No path counts as a straggler before it has made the `awaited` number of steps."""
    paths = course.pushes.until.size

    def unfinished(now: _Progress) -> Array:
        usual = jnp.maximum(now.crowded_until, awaited)
        return some(now.trial.going) & (now.age <= _GRACE * (usual + 4 * _BLOCK))

    def block(now: _Progress) -> _Progress:
        trial = course.aimed_from(now.trial.point).block(now.trial, now.age)
        age = now.age + _BLOCK
        waited_for = trial.going & (~course.pushes.scouts | (age < _SCOUTS_PATIENCE))
        crowded = count(waited_for) > _STRAGGLERS * paths
        return _Progress(trial, age, jnp.where(crowded, age, now.crowded_until))

    def half(number: Array, carry: tuple[_Progress, Array]) -> tuple[_Progress, Array]:
        pauses = has_own_law & (number == 0)
        now = lax.while_loop(
            lambda x: unfinished(x) & ~(pauses & (x.age >= _LONG)), block, carry[0]
        )
        trial, steps = _sent_ahead(course, now.trial, pauses & unfinished(now))
        return now._replace(trial=trial), carry[1] + steps

    start = _Progress(course.begin(live), age=jnp.int32(0), crowded_until=jnp.int32(0))
    steps_ahead = jnp.int32(0)
    if course.tilting.passage.last_step is None:
        end, steps_ahead = lax.fori_loop(jnp.int32(0), jnp.int32(2), half, (start, steps_ahead))
    else:
        end = lax.while_loop(unfinished, block, start)
    trial, age, _ = end
    steps_a_move = course.tilting.steps_a_move
    report = worst_fault(course.tilting.passage, trial.point, jnp.broadcast_to(live, paths))
    return trial, report._replace(
        cost=Counter.of_sum(trial.point.step.astype(jnp.uint32) * steps_a_move).plus(
            Counter.of(steps_ahead)
        ),
        lane_steps=age.astype(real()) * (paths * steps_a_move),
    )
