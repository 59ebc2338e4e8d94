"""A rollout: independent paths under a guide, of whose steps a sample of fixed size is kept."""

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
from ...processes.jumps.forcing import usual_chance
from ...processes.passage import Passage, PathPoint
from ...splitting.blocks import run_plainly
from ...splitting.space import Report
from ..proposals import StateGuide, Step, Tilting
from ..starts import Starts, StartTilt, draw_starts, draw_with_scouts
from ..tangents import SmoothGuide
from ..weighted_step import Move, Recorder, weighted_block, worst_fault
from .exploration import Exploration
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
"""A rollout ends when it has lasted this many times as long as it took to leave only stragglers."""
_SCOUTS_PATIENCE = 2048
"""After this many steps, scouts count as stragglers. A start from far out may be very slow."""
_LONG = 2**13
_SENT_AHEAD = 16
"""The first rollout ends after this many steps, and a few of its paths are sent ahead. If one of
those never ends, that is known long before all of them have come to `max_steps`."""


class Kept(NamedTuple):
    """A step, and what its path had come to before it."""

    step: Step
    peak: Array
    log_weight: Array
    log_ratio: Array
    """What the step added to the log weight."""


class Rollout(NamedTuple):
    """Every field has a row for each path, but `kept` is shaped (slots, paths)."""

    point: PathPoint
    going: Array
    tilted: Array
    peak: Array
    """The highest level so far."""
    log_weight: Array
    guided_log_weight: Array
    """The log weight that the same path would have had under the guide alone, with no exploration
    tilt."""
    kept: Any
    """A uniform sample of each path's steps, as a `Kept`; but `Stacked` while the paths run. A
    short path fills only the first slots."""

    @property
    def filled(self) -> Array:
        return indices(len(self.kept.peak))[:, None] < self.point.step


def rollout_starts(
    passage: Passage, tilt: StartTilt | None, stream: Stream, scouts: Array, least_mass: Array
) -> tuple[Starts, Array]:
    """The `starts` of a `RolloutPlan`, and its `guided_log_weight`."""
    streams = members(stream, indices(scouts.size))
    if tilt is not None:
        return draw_with_scouts(passage, tilt, streams, scouts, least_mass)
    starts = draw_starts(passage, None, streams)
    return starts, starts.log_weight


class Streams(NamedTuple):
    """The random numbers of a rollout."""

    noise: Stream
    keeping: Stream
    ahead: Stream


@dataclass(frozen=True)
class RolloutPlan(Recorder[Rollout]):
    """What stays the same throughout a rollout."""

    tilting: Tilting
    guide: StateGuide
    frame: Frame
    exploration: Exploration
    exploring: Array
    forces: Array
    """Whether every path may be forced to a rare jump, as in the ensemble."""
    log_p: Array
    """The log probability of the level that the guide aims at."""
    streams: Streams
    starts: Starts
    guided_log_weight: Array
    """The log weight that each start would have had, if it were no scout's."""
    log2_refresh: Array | None
    """Tilts are held for two to this power of jumps, if they can be held."""
    slots: Array | None = None
    """Where each step of the present block is kept."""

    def points(self, now: Rollout) -> PathPoint:
        return now.point

    def going(self, index: Array, now: Rollout, reading: Array | None) -> Array:
        return now.going

    def settings(self, now: Rollout) -> tuple[Array, Array]:
        factor = jnp.where(now.tilted, self.exploration.guide_during, self.exploration.guide_after)
        has_begun = now.point.step >= self.exploration.since
        is_tilted = has_begun & now.tilted
        return jnp.where(has_begun, factor, 1), self.exploration.slope * is_tilted[:, None]

    def forcing(self, now: Rollout) -> Array:
        on_detour = self.exploration.forcing * (now.point.step >= self.exploration.since)
        return jnp.maximum(self.forces * usual_chance(now.point.step), on_detour)

    def guide_of(self, setting: tuple[Array, Array]) -> StateGuide:
        factor, slope = setting
        passage = self.tilting.passage

        def exploring(value: Array, x: Tree, height: Array) -> Array:
            state, score = self.frame.place(x, height)
            return factor * value + jnp.sum(slope[:-1] * state) + slope[-1] * score

        if isinstance(guide := self.guide, SmoothGuide):
            return SmoothGuide(passage, lambda t, *at: exploring(guide.of_features(t, *at), *at))
        observe = passage.dynamics.observe
        return lambda time, y: exploring(guide(time, y), observe(y), passage.secured_height(y))

    def record(self, index: Array, now: Rollout, move: Move) -> Rollout:
        passage = self.tilting.passage
        _, step, log_ratio, point = move
        moved = now.going & ~jnp.isnan(point.level)

        def as_guided() -> Array:
            return self.tilting.appraise_all(self.guide, step).log_ratio

        guided_log_ratio = when(self.exploring, as_guided, log_ratio)
        log_weight = now.log_weight + jnp.where(moved, log_ratio, 0)
        # An exploration tilt may cost up to one and a half times the event's own log probability.
        hopeful = log_weight > 1.5 * self.log_p - _HOPELESS
        unfinished = ~point.ended & (point.level < passage.goal) & (point.step < passage.max_steps)
        taken = Kept(step=step, peak=now.peak, log_weight=now.log_weight, log_ratio=log_ratio)
        assert self.slots is not None
        return Rollout(
            point=choose(now.going, point, now.point),
            going=moved & unfinished & hopeful,
            tilted=now.tilted & (log_weight > self.exploration.until),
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

    def begin(self, live: Array, step: Step) -> Rollout:
        """Before its first step. Its steps are shaped like the rows of `step`."""
        starts, log_weight, _ = self.starts
        going = live & ~starts.ended & (starts.level < self.tilting.passage.goal)
        zero = jnp.zeros((), real())
        one = Kept(take(step, jnp.int32(0)), peak=zero, log_weight=zero, log_ratio=zero)
        slots = max(_FEWEST_KEPT, min(_MOST_KEPT, _MOST_NUMBERS // size(one.step) // going.size))
        return Rollout(
            point=starts,
            going=going,
            tilted=jnp.broadcast_to(self.exploring, going.shape),
            peak=self._progress(starts),
            log_weight=log_weight,
            guided_log_weight=self.guided_log_weight,
            kept=zeros(one, slots, going.size),
        )

    def block(self, rollout: Rollout, age: Array) -> Rollout:
        """The rollout after the block that begins after `age` steps."""
        exploration = self.exploration
        if exploration.adjoint_tilts is not None:
            times = jax.vmap(self.tilting.dynamics.time)(rollout.point.step, rollout.point.state)
            exploration = exploration.at(self.frame, times)

        def slots() -> Array:
            """Reservoir sampling. Paths move in step, so all write to one slot, with no scatter."""
            ages = age + indices(_BLOCK)
            drawn = below(derive(self.streams.keeping, ages), ages + 1)
            return jnp.where(ages < _slots(rollout.kept), ages, drawn)

        plan = dataclasses.replace(self, exploration=exploration, slots=in_memory(slots))
        streams = members(self.streams.noise, indices(rollout.going.size))
        return weighted_block(self.tilting, plan, rollout, streams, age, _BLOCK, self.log2_refresh)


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
    rollout: Rollout
    going: Array
    """How many of its paths are."""
    age: Array
    crowded_until: Array
    """The last age at which more than stragglers were going."""


def _sent_ahead(plan: RolloutPlan, rollout: Rollout) -> Report:
    """The fault of a path that goes on unsteered and runs out of steps, if any; and the cost."""
    passage = plan.tilting.passage
    rows = positions(rollout.going, min(_SENT_AHEAD, rollout.going.size))
    streams = members(plan.streams.ahead, indices(rows.size))
    going = take(rollout.going, rows)
    most_steps = jnp.int32(passage.max_steps - _LONG)
    ahead, steps = run_plainly(
        passage, take(rollout.point, rows), streams, passage.goal, going, most_steps
    )
    return worst_fault(passage, ahead, going)._replace(cost=Counter.of(steps))


def run_rollout(
    plan: RolloutPlan, first: Rollout, live: Array, has_own_law: Array, awaited: Array
) -> tuple[Rollout, Report]:
    """Run all the paths of a rollout; and report what they cost, and their worst fault.

    No path counts as a straggler before it has made the `awaited` number of steps."""
    passage = plan.tilting.passage
    paths = plan.exploration.until.size
    may_be_endless = has_own_law & (passage.last_step is None)
    last_age = jnp.where(may_be_endless, _LONG, jnp.inf)

    def unfinished(now: _Progress) -> Array:
        usual = jnp.maximum(now.crowded_until, awaited)
        return (now.going > 0) & (now.age <= _GRACE * (usual + 4 * _BLOCK))

    def block(now: _Progress) -> _Progress:
        rollout = plan.block(now.rollout, now.age)
        age = now.age + _BLOCK
        waited_for = rollout.going & (~plan.exploration.scouts | (age < _SCOUTS_PATIENCE))
        crowded = count(waited_for) > _STRAGGLERS * paths
        crowded_until = jnp.where(crowded, age, now.crowded_until)
        return _Progress(rollout, count(rollout.going), age, crowded_until)

    def blocks() -> _Progress:
        # An argument would be copied, and each array of a record takes two kernels to write.
        rollout = first._replace(kept=zeros(jax.eval_shape(jax.vmap(stack_columns), first.kept)))
        start = _Progress(rollout, going, age=jnp.int32(0), crowded_until=jnp.int32(0))
        return lax.while_loop(lambda now: unfinished(now) & (now.age < last_age), block, start)

    going = count(first.going)
    end = hot(blocks)
    kept = jax.vmap(unstack_columns)(end.rollout.kept, first.kept)
    steps_a_move = plan.tilting.steps_a_move
    report = worst_fault(passage, end.rollout.point, jnp.broadcast_to(live, paths))._replace(
        cost=Counter.of_sum(end.rollout.point.step.astype(jnp.uint32) * steps_a_move),
        lane_steps=end.age.astype(real()) * (paths * steps_a_move),
    )
    if passage.last_step is None:
        cut_short = end.rollout._replace(going=end.rollout.going & unfinished(end))
        report = report.plus(_sent_ahead(plan, cut_short))
    return end.rollout._replace(kept=kept), report
