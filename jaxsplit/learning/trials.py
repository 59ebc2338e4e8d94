"""A trial: independent paths under a guide, of whose steps a sample of fixed size is kept."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.types import Tree, real
from ..engine.arrays import Counter, choose, count, indices, size, some, zeros
from ..engine.noise import Stream, below, derive, members
from ..particles.passage import PathPoint
from ..particles.protocol import Report
from ..particles.weighted_faults import worst_fault
from .features import Frame
from .pushes import Pushes
from .starts import Starts, StartTilt, draw_starts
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
_NOISE, _STARTS, _KEEPING = range(3)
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
    start_tilt: StartTilt | None

    @property
    def streams(self) -> Stream:
        return members(derive(self.stream, _NOISE), indices(self.pushes.until.size))

    @property
    def starts(self) -> Starts:
        streams = members(derive(self.stream, _STARTS), indices(self.pushes.until.size))
        return draw_starts(self.tilting.passage, self.start_tilt, streams)

    def _guide_of(self, setting: tuple[Array, Array]) -> StateGuide:
        factor, slope = setting
        passage = self.tilting.passage

        def pushed(time: Array, y: Tree) -> Array:
            state, score = self.frame.place(passage.dynamics.observe(y), passage.secured_height(y))
            return factor * self.guide(time, y) + jnp.sum(slope[:-1] * state) + slope[-1] * score

        return pushed

    def _move(
        self, at: PathPoint, going: Array, pushing: Array, noise: Tree, index: Array
    ) -> tuple[Step, Array]:
        factor = jnp.where(pushing, self.pushes.guide_during, self.pushes.guide_after)
        slope = self.pushes.slope * pushing[:, None]
        if self.tilting.stepper.loops:  # A user's loop might never return from an ended path.
            at = choose(going, at, self.starts.points)
        return self.tilting.move(self._guide_of, (factor, slope), at, noise, index, going)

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
            return self._move(starts, going, going, noise, jnp.int32(0))[0]

        step = jax.eval_shape(first_step)
        slots = max(_FEWEST_KEPT, min(_MOST_KEPT, _MOST_NUMBERS // size(step)))
        return Trial(
            point=starts,
            going=going,
            pushing=jnp.broadcast_to(self.pushed, going.shape),
            peak=self._progress(starts),
            log_weight=log_weight,
            guided_log_weight=log_weight,
            kept=zeros(Kept(step=step, peak=zero, log_weight=zero, log_ratio=zero), slots),
        )

    def step(self, now: Trial, noise: Tree, age: Array, index: Array) -> Trial:
        """Move `index` of the block that begins after `age` steps."""
        passage = self.tilting.passage
        step, log_ratio = self._move(now.point, now.going, now.pushing, noise, index)
        level, ended = jax.vmap(passage.evaluate)(step.number + 1, step.after)
        sound = ~(jax.vmap(passage.broken)(step.after, step.before) | jnp.isnan(level))
        moved = now.going & sound
        # A path at fault stays at its last sound state, with a NaN level.
        stopped = now.point._replace(level=jnp.where(now.going, jnp.nan, now.point.level))
        point = PathPoint(state=step.after, step=step.number + 1, level=level, ended=ended)

        def as_guided() -> Array:
            return jax.vmap(lambda step: self.tilting.appraise(self.guide, step).log_ratio)(step)

        guided_log_ratio = lax.cond(self.pushed, as_guided, lambda: log_ratio)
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
            kept=self._keep(now.kept, taken, moved, age + index),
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


def run_trial(course: Course, live: Array) -> tuple[Trial, Report]:
    """Run all the paths of a trial; and report what they cost, and their worst fault."""
    paths = course.pushes.until.size

    def unfinished(now: _Progress) -> Array:
        return some(now.trial.going) & (now.age <= _GRACE * (now.crowded_until + 4 * _BLOCK))

    def block(now: _Progress) -> _Progress:
        noise = course.tilting.noise(course.streams, jnp.full(paths, now.age), _BLOCK)
        trial = lax.fori_loop(
            jnp.int32(0),
            jnp.int32(_BLOCK),
            lambda index, trial: course.step(trial, noise, now.age, index),
            now.trial,
        )
        age = now.age + _BLOCK
        crowded = count(trial.going) > _STRAGGLERS * paths
        return _Progress(trial, age, jnp.where(crowded, age, now.crowded_until))

    start = _Progress(course.begin(live), age=jnp.int32(0), crowded_until=jnp.int32(0))
    trial, age, _ = lax.while_loop(unfinished, block, start)
    steps_a_move = course.tilting.steps_a_move
    report = worst_fault(course.tilting.passage, trial.point, jnp.broadcast_to(live, paths))
    return trial, report._replace(
        cost=Counter.of_sum(trial.point.step.astype(jnp.uint32) * steps_a_move),
        lane_steps=age.astype(real()) * (paths * steps_a_move),
    )
