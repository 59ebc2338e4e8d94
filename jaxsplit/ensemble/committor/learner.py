"""The learner: rounds of a rollout under the guide, and a fit to the best of its paths."""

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
from ...processes.dynamics import steering_obstacle
from ...processes.jumps.thinning import draws_sizes
from ...processes.passage import Passage
from ...processes.problems import orient
from ...splitting.audits.scouts import NEGLIGIBLE_SHARE
from ...splitting.space import Report
from ..proposals import Choosing, StateGuide, Tilting, tilting_of
from ..starts import StartTilt
from ..tangents import SmoothGuide, is_large_network
from ..weighted_step import MOST_LOG2_REFRESH, PROBES, can_hold, log2_refresh_for
from .adjoints import Adjoints, has_adjoints, renewed
from .chernoff import Chernoff, chernoff_feature, has_chernoff_feature
from .exploration import draw_exploration, with_adjoint_tilts, with_forced_jumps
from .features import numbers_of
from .fitting import Gradients, Optimisation, fit, loss
from .framing import first_frame, reframed, surveyed
from .guide import Learned, Training
from .network import FamilyForm, Form, Network, NetworkForm, Weights, flat_network
from .projected import Axes
from .rollouts import TOO_EARLY, Rollout, RolloutPlan, Streams, rollout_starts, run_rollout
from .samples import (
    FEWEST,
    TRUSTED,
    Elite,
    Samples,
    before_crossing,
    blank_samples,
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
_LEAST_WEIGHT = 0.1
"""A hit of a jump process counts for at least this share of an even weight. A fit would otherwise
lower the guide without end wherever only forced jumps lead, and it would never learn the way on."""
_LEAST_TAIL = 0.01
"""Scouts go to no tail of a start's law whose whole chance is less than this share of p."""
_FEW_FOR_A_CHAIN = 8
"""The steps of a chain can set the weights of this many numbers."""
_EXPLORATION, _ADJOINT_TILTS, _STARTS, _NOISE, _KEEPING = range(5)
_AHEAD, _SAMPLES, _MIXING, _FIT, _DETOURS = range(5, 10)
"""The purposes of a round's random streams."""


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
    def _creeps_by_jumps(self) -> bool:
        """Whether it is a process of a few listed jumps. Its guide can move to a likelier channel a
        jump a round, under weights that stay uneven, and its searches always find something."""
        passage = self.passage
        is_listed = not (is_large_network(passage) or draws_sizes(passage.dynamics))
        return passage.is_jump_process and is_listed

    def _has_one_channel(self, guide: Learned[Weights]) -> bool:
        """Whether the guide is a function of one number. The paths have then been along all its
        length, and a rise of the estimate shows only that it was slow to learn a jump."""
        frame = guide.frame
        is_timed = any(x is not None for x in (frame.horizon, frame.duration, frame.period))
        return self.passage.is_jump_process and frame.centre.size == 1 and not is_timed

    @property
    def _may_withhold_state(self) -> bool:
        is_wide = size(self.passage.start.output) > _FEW_FOR_A_CHAIN
        return is_wide and isinstance(self.form, NetworkForm) and isinstance(self.tilting, Choosing)

    def on_states(self, guide: Learned[Weights]) -> StateGuide:
        """`guide`, as a function of the time and the dynamics' own state."""
        passage = self.passage
        if self._is_large_network:
            network = cast(Network, guide.weights)
            of_features = functools.partial(network.__call__, guide.frame, chernoff=guide.chernoff)
            return SmoothGuide(passage, lambda *at: guide.defended(of_features(*at)))

        def value(time: Array, state: Tree) -> Array:
            x = passage.dynamics.observe(state)
            height = lax.stop_gradient(passage.secured_height(state)) + self._with_slope(x)
            return guide.defended(self.form.value(guide.weights, guide.frame, time, x, height))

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
        frame = first_frame(passage, starts, timed)
        zero = jnp.zeros((), real())
        weights = self.form.flat(stream, frame)
        if isinstance(weights, Network) and passage.has_numbered_states:
            weights = weights.with_indicators()  # type: ignore[assignment]
        guide = Learned(
            frame,
            weights,
            start_tilt=StartTilt.none(passage),
            ess_fraction=zero,
            offset=zero,
            cost=zero,
            log_p=zero if passage.horizon is not None and passage.after is None else None,
        )
        if isinstance(self.form, NetworkForm) and can_hold(passage):
            # A flat guide tilts nothing, but for the jumps that would end a path.
            has_no_tilts = not passage.can_absorb
            guide = guide._replace(log2_refresh=jnp.int32(MOST_LOG2_REFRESH * has_no_tilts))
        adjoints = None
        if self._is_large_network and has_adjoints(passage):
            adjoints = Adjoints.none(frame.centre.size)
        if adjoints is not None and frame.horizon is not None and has_chernoff_feature(passage):
            chernoff = Chernoff.none(passage, frame.centre.size)
            network = flat_network(stream, frame, chernoff)
            guide = guide._replace(weights=network, chernoff=chernoff)  # type: ignore[arg-type]
        level = frame.level if passage.after is None else jnp.asarray(2 * TOO_EARLY, real())
        schedule = Schedule.first(level, self._may_withhold_state)
        samples = blank_samples(self.tilting.step_like(starts, streams))
        return Training(guide, samples, level, log_p=zero, schedule=schedule, adjoints=adjoints)

    def _plan(self, stream: Stream, now: Training[Weights]) -> RolloutPlan:
        guide, log_p, schedule, adjoints = now.guide, now.log_p, now.schedule, now.adjoints
        scouting = schedule.scouting & (guide.start_tilt is not None)
        aim = log_p - schedule.deepening
        exploration = draw_exploration(
            branch(stream, _EXPLORATION), guide.frame, self.paths, aim, schedule.exploring, scouting
        )
        if self.passage.is_jump_process:
            exploration = with_forced_jumps(
                exploration, branch(stream, _DETOURS), schedule, now.samples.length.mean()
            )
        if adjoints is not None:
            exploration = with_adjoint_tilts(
                exploration,
                branch(stream, _ADJOINT_TILTS),
                self.passage,
                adjoints,
                guide.frame,
                log_p,
            )
        least_mass = jnp.where(schedule.arrived, _LEAST_TAIL * jnp.exp(log_p), 0)
        starts, guided_log_weight = rollout_starts(
            self.passage, guide.start_tilt, branch(stream, _STARTS), exploration.scouts, least_mass
        )
        return RolloutPlan(
            tilting=self.tilting,
            guide=self.on_states(guide),
            frame=guide.frame,
            exploration=exploration,
            exploring=schedule.exploring,
            forces=schedule.arrived,
            log_p=log_p,
            streams=Streams(*(branch(stream, x) for x in (_NOISE, _KEEPING, _AHEAD))),
            starts=starts,
            guided_log_weight=guided_log_weight,
            # An exploration tilt leads far from the samples, and must end at the right jump.
            log2_refresh=None
            if guide.log2_refresh is None
            else guide.log2_refresh * ~schedule.exploring,
        )

    def one_round(
        self, stream: Stream, now: Training[Weights], live: Array, updates: Array | int = UPDATES
    ) -> tuple[Training[Weights], Report]:
        """Run a rollout, choose its elite, and fit the guide to them."""
        schedule = now.schedule
        stream = in_memory(lambda: stream)
        plan = self._plan(stream, now)
        # A channel that a search has found may be slow, and at first few paths take it. If they
        # were cut off as stragglers, the guide would lose the channel again.
        awaited = jnp.where(schedule.missed > 0, now.samples.step.number.max(), 0)
        first = plan.begin(live, now.samples.step)
        rollout, report = run_rollout(plan, first, live, schedule.round == 0, awaited)
        elite = self._elite(now, rollout)
        arrived = elite.level >= self.passage.goal
        streams = branch(stream, _SAMPLES), branch(stream, _MIXING)
        weights = self._weights(now, rollout, elite)
        samples, has_new_samples = revised(
            streams, now.samples, rollout, elite, weights, schedule, arrived
        )

        guide, states, duration = reframed(
            self.passage, self.form, now.guide, samples, rollout.point, has_new_samples, elite.level
        )
        adjoints, directions = now.adjoints, None
        if adjoints is not None:
            adjoints, directions = renewed(adjoints, self.passage, states, duration)
        measured = jnp.any(elite.chosen) & ~schedule.searching
        log_p = jnp.where(measured, elite.log_p, now.log_p)
        outcome = self._outcome(now, elite, has_new_samples, log_p)
        if self._may_withhold_state:
            sees_state = cast(Network, guide.weights).sees_state(guide.frame)
            schedule = schedule.with_reprieve(outcome, is_blind=~sees_state)
        is_final = schedule.ends_with(outcome)
        if adjoints is not None and guide.chernoff is not None:
            start = take(plan.starts.points.state, jnp.int32(0))
            chernoff = chernoff_feature(self.passage, adjoints, guide.frame, log_p, start, states)
            guide = guide._replace(chernoff=choose(is_final, guide.chernoff, chernoff))
        # A search that finds nothing new fits the guide further to the samples that it has.
        has_samples = has_new_samples | schedule.searching
        updates = jnp.where(arrived, updates, _CLIMBING_EFFORT * updates)
        updates *= has_samples & ~is_final
        guide, gradients = self._fit(
            branch(stream, _FIT), guide, samples, updates.astype(jnp.int32), directions, schedule
        )
        if guide.start_tilt is not None:
            tilt = self._refit_starts(guide.start_tilt, plan, elite, measured)
            guide = guide._replace(
                start_tilt=choose(measured | has_new_samples, tilt, guide.start_tilt)
            )
        ess_fraction = elite.effective() / self.paths
        guide = guide._replace(
            ess_fraction=jnp.where(schedule.searching, guide.ess_fraction, ess_fraction),
            offset=log_p - self._log_mean_at(guide, plan),
            cost=guide.cost + report.cost.to_float(),
            log_p=None if guide.log_p is None else jnp.where(arrived, log_p, 0),
        )
        if guide.log2_refresh is not None:
            log2_refresh = jnp.where(
                has_samples, self._log2_refresh(guide, samples), guide.log2_refresh
            )
            guide = guide._replace(log2_refresh=log2_refresh)
        # With no noise to steer, a law of the start may yet lead to the threshold.
        idle = gradients.not_finite + gradients.zero * ~arrived
        unfitted = jnp.where(updates > 0, idle > updates / 2, schedule.unfitted)
        # Only the first rollout has the process's own law. Later ones may go where it never would.
        status = jnp.where(schedule.round == 0, report.status, jnp.int32(Status.RUNNING))
        after = Training(
            guide=guide,
            samples=samples,
            level=elite.level,
            log_p=log_p,
            schedule=schedule.after(outcome)._replace(unfitted=unfitted),
            adjoints=adjoints,
        )
        return after, report._replace(status=status)

    def _outcome(
        self, now: Training[Weights], elite: Elite, has_new_samples: Array, log_p: Array
    ) -> Outcome:
        arrived = elite.level >= self.passage.goal
        ess_fraction = elite.effective() / self.paths
        good_share = self.tilting.good_share
        missed = jnp.where(has_new_samples, jnp.exp(elite.log_p - now.log_p), 0)
        is_sound = elite.effective() >= TRUSTED
        has_found_enough = missed > NEGLIGIBLE_SHARE * self._creeps_by_jumps
        return Outcome(
            level=elite.level,
            arrived=arrived,
            good=now.schedule.is_good(ess_fraction, now.guide.ess_fraction, good_share),
            poor=ess_fraction < good_share / jnp.where(arrived, 1, 2),
            missed=missed,
            log_p=jnp.where(is_sound | self._creeps_by_jumps, log_p, -jnp.inf),
            explains_creep=has_found_enough | self._has_one_channel(now.guide),
        )

    def _log2_refresh(self, guide: Learned[Weights], samples: Samples) -> Array:
        probed = jax.tree.map(lambda x: x[:PROBES], samples)
        stands_for = probed.weight * probed.length
        return log2_refresh_for(
            self.passage, self.on_states(guide), probed.step, stands_for, guide.ess_fraction
        )

    def _refit_starts(
        self, tilt: StartTilt, plan: RolloutPlan, elite: Elite, measured: Array
    ) -> StartTilt:
        tails = self.passage.tails
        latent = plan.starts.latent
        assert tails is not None and latent is not None
        weights = elite.tempered_weights()
        tilt = choose(
            jnp.any(plan.exploration.scouts), tilt.with_tails_of(tails, latent, weights), tilt
        )
        return choose(measured, tilt.fitted(tails, latent, weights), tilt)

    def _elite(self, now: Training[Weights], rollout: Rollout) -> Elite:
        schedule = now.schedule
        goal = self.passage.goal
        stays = schedule.searching | (schedule.arrived & (count(rollout.peak >= goal) >= FEWEST))
        level = next_level(rollout, now.level, goal, schedule.exploring)
        elite = elite_at(rollout, jnp.where(stays, goal, level), goal)
        return choose(schedule.searching, strange_hits(rollout, elite, now.log_p), elite)

    def _weights(self, now: Training[Weights], rollout: Rollout, elite: Elite) -> Array:
        """How much each path of the elite counts in the samples."""
        weights = elite.tempered_weights()
        if self.passage.is_jump_process:
            least = _LEAST_WEIGHT * elite.chosen / jnp.maximum(count(elite.chosen), 1)
            weights = jnp.maximum(weights, least * now.schedule.arrived)
            weights /= weights.sum()
        if now.adjoints is None:
            return weights
        crossings = before_crossing(rollout, elite.level).step.after
        return now.adjoints.balanced(self.passage, crossings, weights)

    def _fit(
        self,
        stream: Stream,
        guide: Learned[Weights],
        samples: Samples,
        updates: Array,
        directions: Array | None,
        schedule: Schedule,
    ) -> tuple[Learned[Weights], Gradients]:
        """The guide, fitted to the samples; mostly along these `directions`, if there are any."""

        def loss_of(weights: Weights, batch: Samples) -> Array:
            on_states = self.on_states(guide._replace(weights=weights, log_p=None))
            return loss(self.tilting, on_states, guide.frame.centre.size, batch)

        def shrunk(weights: Weights, noise: Array) -> Weights:
            weights = self.form.shrunk(weights, guide.frame, noise)
            if isinstance(weights, Network) and self._may_withhold_state:
                return choose(schedule.patience > 0, weights.blind(guide.frame), weights)  # type: ignore[return-value]
            return weights

        settings = Optimisation(updates, self.learning_rate, self.form.weight_decay)
        xs = self.passage.dynamics.observe(surveyed(self.passage, samples).before)
        if directions is None:
            # A score can rise only by a jump, and so a jump process has no saddle.
            has_saddle = not self.passage.is_jump_process
            moved = self.form.off_saddle(guide.weights, guide.frame, xs) if has_saddle else None
            weights, gradients = fit(
                stream, loss_of, shrunk, guide.weights, moved, samples, settings
            )
        else:
            axes = Axes.spanning(directions, guide.frame, xs)
            if guide.chernoff is not None:
                axes = axes._replace(pace=guide.chernoff.pace_of_state(samples.length.mean()))
            weights, gradients = axes.fit(stream, loss_of, guide.weights, samples, settings)  # type: ignore[arg-type, assignment]
        return guide._replace(weights=weights), gradients

    def _log_mean_at(self, guide: Learned[Weights], plan: RolloutPlan) -> Array:
        """The logarithm of the mean of exp(guide) over the starts."""
        starts, log_weight, _ = plan.starts
        times = jax.vmap(self.passage.dynamics.time)(starts.step, starts.state)
        values = jax.vmap(self.on_states(guide._replace(log_p=None)))(times, starts.state)
        return jax.nn.logsumexp(values + log_weight) - math.log(self.paths)

    def share_done(self, now: Training[Weights]) -> Array:
        """About how much of the training is behind it: the climb counts for half."""
        frame = now.guide.frame
        climbed = 1 - (self.passage.goal - frame.level) / frame.span
        return (jnp.clip(climbed, 0, 1) + now.schedule.share_settled) / 2
