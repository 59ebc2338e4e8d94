"""The learner: rounds of a trial under the guide, and a fit to the best of its paths."""

import functools
import math
from typing import Generic, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...base import platforms
from ...base.arrays import choose, count, in_memory, indices, size, take
from ...base.noise import Stream, branch, members
from ...base.records import Record, static
from ...base.status import Status
from ...base.types import Real, Tree, real
from ...parallel.selection import kth_smallest
from ...processes.dynamics import steering_obstacle
from ...processes.jumps.thinning import has_timed_jumps
from ...processes.passage import Passage
from ...processes.problems import orient
from ...splitting.space import Report
from ..proposals import Choosing, StateGuide, Tilting, tilting_of
from ..starts import StartTilt
from ..tangents import SmoothGuide, is_large_network
from ..weighted_step import MOST_DOUBLINGS, PROBES, can_hold, doublings_for
from .adjoints import Forecasts, can_forecast, renewed
from .chernoff import Outlook, foreseen, has_outlook
from .exploration import draw_pushes, with_aims
from .features import Frame, numbers_of
from .fitting import Gradients, Optimisation, fit, loss
from .guide import Learned, Training
from .missed_flux import can_probe, shunned_share
from .network import FamilyForm, Form, Network, NetworkForm, Weights, flat_network
from .projected import Axes
from .rollouts import TOO_EARLY, Course, Streams, Trial, run_trial, trial_starts
from .samples import (
    FEWEST,
    TRUSTED,
    Elite,
    Lessons,
    before_crossing,
    blank_lessons,
    elite_at,
    next_level,
    revised,
    strange_hits,
)
from .schedule import Outcome, Schedule

UPDATES = 300
LEARNING_RATE = 0.01
_CLIMBING_EFFORT = 0.6
"""A fit short of the threshold takes this share of the updates."""
_LEAST_TAIL = 0.01
"""Scouts go to no tail of a start's law whose whole chance is less than this share of p."""
_FEW_FOR_A_CHAIN = 8
"""The steps of a chain can set the weights of so many numbers."""
_SURVEYED = 4096
"""So many lessons show the range of the states. The fewest lessons are as many."""
_PUSHES, _AIMS, _STARTS, _NOISE, _KEEPING, _AHEAD, _LESSONS, _MIXING, _FIT = range(9)
"""The purposes of a round's random streams."""


def can_project():
    return True


class Learner(Record, Generic[Weights]):
    """What stays the same throughout training."""

    passage: Passage
    form: Form[Weights]
    paths: int = static(default=platforms.CPU.training_paths)
    learning_rate: Real = LEARNING_RATE

    @property
    def tilting(self) -> Tilting:
        made_from = self.form.family if isinstance(self.form, FamilyForm) else self.passage.score
        return tilting_of(self.passage, made_from)

    @property
    def _is_large_network(self) -> bool:
        """Whether the default form steers a jump process of many reactions."""
        return isinstance(self.form, NetworkForm) and is_large_network(self.passage)

    @property
    def _may_withhold_state(self) -> bool:
        is_wide = size(self.passage.start.output) > _FEW_FOR_A_CHAIN
        return is_wide and isinstance(self.form, NetworkForm) and isinstance(self.tilting, Choosing)

    def on_states(self, guide: Learned[Weights]) -> StateGuide:
        """`guide`, as a function of the time and the dynamics' own state."""
        passage = self.passage
        if self._is_large_network:
            network = cast(Network, guide.weights)
            of_features = functools.partial(network.__call__, guide.frame, outlook=guide.outlook)
            return SmoothGuide(passage, of_features)

        def value(time: Array, state: Tree) -> Array:
            x = passage.dynamics.observe(state)
            height = lax.stop_gradient(passage.secured_height(state)) + self._with_slope(x)
            return self.form.value(guide.weights, guide.frame, time, x, height)

        return value

    def _with_slope(self, x: Tree) -> Array | float:
        """Zero, with the slope of the height at `x` if steering needs it. Where the score has none,
        as a norm at its centre, the slope is zero too: one NaN would spoil a whole batch."""
        passage = self.passage
        if not passage.is_diffusion or steering_obstacle(passage.dynamics, passage.score):
            return 0.0
        fixed = lax.stop_gradient(x)
        slope = numbers_of(jax.grad(lambda x: passage.score(x).astype(real()))(fixed))
        slope = orient(passage.event) * jnp.where(jnp.isfinite(slope), slope, 0)
        return jnp.sum(slope * (numbers_of(x) - numbers_of(fixed)))

    def begin(self, stream: Stream, timed: bool | None = None) -> Training[Weights]:
        """A flat guide. By default it sees the time if the question or the rates do."""
        passage = self.passage
        streams = members(branch(stream, _STARTS), indices(self.paths))
        starts = jax.vmap(passage.origin)(streams)
        level = jnp.minimum(kth_smallest(starts.level, self.paths // 2), passage.goal)
        numbers = numbers_of(passage.dynamics.observe(take(starts.state, jnp.int32(0))))
        if timed is None:
            asks_time = passage.horizon is not None or passage.after is not None
            timed = asks_time or has_timed_jumps(passage.dynamics, passage.start.output)
        sees_horizon = timed and passage.horizon is not None
        frame = Frame(
            centre=jnp.where(jnp.isfinite(numbers), numbers, 0),
            unit=jnp.ones_like(numbers),
            level=level,
            span=jnp.maximum(passage.goal - level, jnp.finfo(real()).tiny),
            horizon=jnp.asarray(passage.horizon, real()) if sees_horizon else None,
            duration=jnp.ones((), real()) if timed and not sees_horizon else None,
        )
        zero = jnp.zeros((), real())
        guide = Learned(
            frame,
            self.form.flat(stream, frame),
            start_tilt=StartTilt.none(passage),
            evenness=zero,
            offset=zero,
            cost=zero,
        )
        if isinstance(self.form, NetworkForm) and can_hold(passage):
            # A flat guide tilts nothing, but for the jumps that would end a path.
            has_no_tilts = not passage.can_absorb
            guide = guide._replace(doublings=jnp.int32(MOST_DOUBLINGS * has_no_tilts))
        forecasts = None
        if self._is_large_network and can_forecast(passage):
            forecasts = Forecasts.none(numbers.size)
        if forecasts is not None and sees_horizon and has_outlook(passage):
            outlook = Outlook.none(passage, numbers.size)
            network = flat_network(stream, frame, outlook)
            guide = guide._replace(weights=network, outlook=outlook)  # type: ignore[arg-type]
        level = level if passage.after is None else jnp.asarray(2 * TOO_EARLY, real())
        schedule = Schedule.first(level, self._may_withhold_state)
        lessons = blank_lessons(self.tilting.step_like(starts, streams))
        return Training(guide, lessons, level, log_p=zero, schedule=schedule, forecasts=forecasts)

    def _course(
        self,
        stream: Stream,
        guide: Learned[Weights],
        log_p: Array,
        schedule: Schedule,
        forecasts: Forecasts | None,
    ) -> Course:
        scouting = schedule.scouting & (guide.start_tilt is not None)
        aim = log_p - schedule.deepening
        pushes = draw_pushes(
            branch(stream, _PUSHES), guide.frame, self.paths, aim, schedule.pushed, scouting
        )
        if forecasts is not None:
            pushes = with_aims(
                pushes, branch(stream, _AIMS), self.passage, forecasts, guide.frame, log_p
            )
        least_mass = jnp.where(schedule.arrived, _LEAST_TAIL * jnp.exp(log_p), 0)
        starts, guided_log_weight = trial_starts(
            self.passage, guide.start_tilt, branch(stream, _STARTS), pushes.scouts, least_mass
        )
        return Course(
            tilting=self.tilting,
            guide=self.on_states(guide),
            frame=guide.frame,
            pushes=pushes,
            pushed=schedule.pushed,
            log_p=log_p,
            streams=Streams(*(branch(stream, x) for x in (_NOISE, _KEEPING, _AHEAD))),
            starts=starts,
            guided_log_weight=guided_log_weight,
            # A push leads far from the lessons, and must end at the right jump.
            doublings=None if guide.doublings is None else guide.doublings * ~schedule.pushed,
        )

    def one_round(
        self, stream: Stream, now: Training[Weights], live: Array, updates: Array | int = UPDATES
    ) -> tuple[Training[Weights], Report]:
        """Run a trial, choose its elite, and fit the guide to them."""
        schedule = now.schedule
        stream = in_memory(lambda: stream)
        course = self._course(stream, now.guide, now.log_p, schedule, now.forecasts)
        # A channel that a search has found may be slow, and at first few paths take it. If they
        # were cut off as stragglers, the guide would lose the channel again.
        awaited = jnp.where(schedule.missed > 0, now.lessons.step.number.max(), 0)
        first = course.begin(live, now.lessons.step)
        trial, report = run_trial(course, first, live, schedule.round == 0, awaited)
        elite = self._elite(now, trial)
        arrived = elite.level >= self.passage.goal
        streams = branch(stream, _LESSONS), branch(stream, _MIXING)
        weights = self._weights(now, trial, elite)
        lessons, taught = revised(streams, now.lessons, trial, elite, weights, schedule, arrived)

        guide, states, duration = self._reframe(now.guide, lessons, trial, taught, elite.level)
        forecasts, directions = now.forecasts, None
        if forecasts is not None:
            forecasts, directions = renewed(forecasts, self.passage, states, duration)
        measured = jnp.any(elite.chosen) & ~schedule.searching
        log_p = jnp.where(measured, elite.log_p, now.log_p)
        outcome = self._outcome(now, elite, taught, log_p)
        if self._may_withhold_state:
            sees_state = cast(Network, guide.weights).sees_state(guide.frame)
            schedule = schedule.with_reprieve(outcome, is_blind=~sees_state)
        is_final = schedule.ends_with(outcome)
        if forecasts is not None and guide.outlook is not None:
            start = take(course.starts.points.state, jnp.int32(0))
            outlook = foreseen(self.passage, forecasts, guide.frame, log_p, start, states)
            guide = guide._replace(outlook=choose(is_final, guide.outlook, outlook))
        # A search that finds nothing new fits the guide further to the lessons that it has.
        has_lessons = taught | schedule.searching
        updates = jnp.where(arrived, updates, _CLIMBING_EFFORT * updates)
        updates *= has_lessons & ~is_final
        guide, gradients = self._fit(
            branch(stream, _FIT), guide, lessons, updates.astype(jnp.int32), directions, schedule
        )
        if guide.start_tilt is not None:
            tilt = self._refit_starts(guide.start_tilt, course, elite, measured)
            guide = guide._replace(start_tilt=choose(measured | taught, tilt, guide.start_tilt))
        evenness = elite.effective() / self.paths
        guide = guide._replace(
            evenness=jnp.where(schedule.searching, guide.evenness, evenness),
            offset=log_p - self._log_mean_at(guide, course),
            cost=guide.cost + report.cost.to_float(),
        )
        if guide.doublings is not None:
            doublings = jnp.where(has_lessons, self._doublings(guide, lessons), guide.doublings)
            guide = guide._replace(doublings=doublings)
        # With no noise to steer, a law of the start may yet lead to the threshold.
        idle = gradients.not_finite + gradients.zero * ~arrived
        unfitted = jnp.where(updates > 0, idle > updates / 2, schedule.unfitted)
        outcome = outcome._replace(shunned=self._shunned(guide, lessons))
        # Only the first trial has the process's own law. Later ones may go where it never would.
        status = jnp.where(schedule.round == 0, report.status, jnp.int32(Status.RUNNING))
        after = Training(
            guide=guide,
            lessons=lessons,
            level=elite.level,
            log_p=log_p,
            schedule=schedule.after(outcome)._replace(unfitted=unfitted),
            forecasts=forecasts,
        )
        return after, report._replace(status=status)

    def _outcome(
        self, now: Training[Weights], elite: Elite, taught: Array, log_p: Array
    ) -> Outcome:
        """What the trial showed. The share that is shunned is known only after the fit."""
        arrived = elite.level >= self.passage.goal
        evenness = elite.effective() / self.paths
        good_share = self.tilting.good_share
        return Outcome(
            level=elite.level,
            arrived=arrived,
            good=now.schedule.is_good(evenness, now.guide.evenness, good_share),
            poor=evenness < good_share / jnp.where(arrived, 1, 2),
            missed=jnp.where(taught, jnp.exp(elite.log_p - now.log_p), 0),
            shunned=jnp.zeros((), real()),
            log_p=log_p,
            is_sound=arrived & (elite.effective() >= TRUSTED),
        )

    def _doublings(self, guide: Learned[Weights], lessons: Lessons) -> Array:
        probed = jax.tree.map(lambda x: x[:PROBES], lessons)
        stands_for = probed.weight * probed.length
        return doublings_for(
            self.passage, self.on_states(guide), probed.step, stands_for, guide.evenness
        )

    def _shunned(self, guide: Learned[Weights], lessons: Lessons) -> Array:
        # A family of the user's may be unable to follow the backward equation, however it trains.
        if isinstance(self.form, NetworkForm) and can_probe(self.passage):
            return shunned_share(self.passage, self.on_states(guide), lessons)
        return jnp.zeros((), real())

    def _refit_starts(
        self, tilt: StartTilt, course: Course, elite: Elite, measured: Array
    ) -> StartTilt:
        tails = self.passage.tails
        latent = course.starts.latent
        assert tails is not None and latent is not None
        weights = elite.tempered_weights()
        tilt = choose(
            jnp.any(course.pushes.scouts), tilt.with_tails_of(tails, latent, weights), tilt
        )
        return choose(measured, tilt.fitted(tails, latent, weights), tilt)

    def _elite(self, now: Training[Weights], trial: Trial) -> Elite:
        schedule = now.schedule
        goal = self.passage.goal
        stays = schedule.searching | (schedule.arrived & (count(trial.peak >= goal) >= FEWEST))
        level = next_level(trial, now.level, goal, schedule.pushed)
        elite = elite_at(trial, jnp.where(stays, goal, level), goal)
        return choose(schedule.searching, strange_hits(trial, elite, now.log_p), elite)

    def _weights(self, now: Training[Weights], trial: Trial, elite: Elite) -> Array:
        """How much each path of the elite counts in the lessons."""
        weights = elite.tempered_weights()
        if now.forecasts is None:
            return weights
        crossings = before_crossing(trial, elite.level).step.after
        return now.forecasts.balanced(self.passage, crossings, weights)

    def _reframe(
        self, guide: Learned[Weights], lessons: Lessons, trial: Trial, taught: Array, level: Array
    ) -> tuple[Learned[Weights], Tree, Array]:
        """The guide in a frame that covers the lessons; or with none, where the paths ended. With
        it come those states, and the latest of their times.

        The score is measured from the new level, which carries the guide over to that level."""
        dynamics = self.passage.dynamics
        steps = jax.tree.map(lambda x: x[:_SURVEYED], lessons.step)
        ends = take(trial.point, indices(steps.number.size) % self.paths)
        by_lessons = taught | (guide.frame.level >= self.passage.goal)
        numbers, states = choose(by_lessons, (steps.number, steps.before), (ends.step, ends.state))
        later = choose(by_lessons, steps.after, ends.state)
        times = jax.vmap(dynamics.time)(numbers, states)
        both = jax.tree.map(lambda *x: jnp.concatenate(x), states, later)
        frame = guide.frame.covering(dynamics.observe(both))
        frame = frame._replace(level=jnp.where(level < TOO_EARLY, frame.level, level))
        if self.passage.after is not None:  # A start may lie at the threshold, and give no span.
            heights = jax.vmap(self.passage.height)(both)
            frame = frame._replace(span=jnp.maximum(frame.span, jnp.ptp(heights) / 2))
        if frame.duration is not None:
            frame = frame._replace(duration=jnp.where(times.max() > 0, times.mean(), 1))
        xs = dynamics.observe(states)
        weights = self.form.reframed(guide.weights, guide.frame, frame, times, xs)
        return guide._replace(frame=frame, weights=weights), later, times.max()

    def _fit(
        self,
        stream: Stream,
        guide: Learned[Weights],
        lessons: Lessons,
        updates: Array,
        directions: Array | None,
        schedule: Schedule,
    ) -> tuple[Learned[Weights], Gradients]:
        """The guide, fitted to the lessons; mostly along these `directions`, if there are any."""

        def loss_of(weights: Weights, batch: Lessons) -> Array:
            on_states = self.on_states(guide._replace(weights=weights))
            return loss(self.tilting, on_states, guide.frame.centre.size, batch)

        def shrunk(weights: Weights, noise: Array) -> Weights:
            weights = self.form.shrunk(weights, guide.frame, noise)
            if isinstance(weights, Network) and self._may_withhold_state:
                return choose(schedule.patience > 0, weights.blind(guide.frame), weights)  # type: ignore[return-value]
            return weights

        settings = Optimisation(updates, self.learning_rate, self.form.weight_decay)
        xs = self.passage.dynamics.observe(
            jax.tree.map(lambda x: x[:_SURVEYED], lessons.step.before)
        )
        if directions is None or not can_project():
            # A score can rise only by a jump, and so a jump process has no saddle.
            has_saddle = not self.passage.is_jump_process
            moved = self.form.off_saddle(guide.weights, guide.frame, xs) if has_saddle else None
            weights, gradients = fit(
                stream, loss_of, shrunk, guide.weights, moved, lessons, settings
            )
        else:
            axes = Axes.spanning(directions, guide.frame, xs)
            if guide.outlook is not None:
                axes = axes._replace(pace=guide.outlook.pace_of_state(lessons.length.mean()))
            weights, gradients = axes.fit(stream, loss_of, guide.weights, lessons, settings)  # type: ignore[arg-type, assignment]
        return guide._replace(weights=weights), gradients

    def _log_mean_at(self, guide: Learned[Weights], course: Course) -> Array:
        """The logarithm of the mean of exp(guide) over the starts."""
        starts, log_weight, _ = course.starts
        times = jax.vmap(self.passage.dynamics.time)(starts.step, starts.state)
        values = jax.vmap(self.on_states(guide))(times, starts.state)
        return jax.nn.logsumexp(values + log_weight) - math.log(self.paths)

    def share_done(self, now: Training[Weights]) -> Array:
        """About how much of the training is behind it: the climb counts for half."""
        frame = now.guide.frame
        climbed = 1 - (self.passage.goal - frame.level) / frame.span
        return (jnp.clip(climbed, 0, 1) + now.schedule.share_settled) / 2
