"""The step of weighted paths, for rollouts, for the ensemble and for a placement pilot alike.

A jump process may hold its tilts for a refresh interval of several jumps. The guide costs several
times as much as the jump that it steers, and on a long path one jump hardly changes its tilts.
Weights take the tilts that were used, so stale ones cost variance alone. The samples show how much,
and so for how long tilts may be held.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..base import purposes
from ..base.arrays import choose, count, in_memory, indices, once, take, when, zeros
from ..base.noise import Stream, derive
from ..base.status import Status
from ..base.types import Function, Real, T, Tree
from ..processes.dynamics import offered
from ..processes.jumps.clocked import ClockedDynamics, JumpState, longest_safe_wait
from ..processes.jumps.thinning import draws_sizes
from ..processes.passage import Arrival, Passage, PathPoint
from ..splitting.space import Report
from .proposals import Lanes, Proposal, StateGuide, Step, for_successors, in_columns
from .tangents import is_large_network, lifetime_of_tilts

MOST_LOG2_REFRESH = 3
"""Tilts serve for 1, 2, 4 or 8 jumps, which all divide a block of steps."""
_ADDED_SHARE = 0.1
_MOST_ADDED = 0.2
"""Holding may add that share to the variance of a path's log weight, and at most this much."""
PROBES = 2048
"""This many samples show how fast tilts go stale."""


def worst_fault(
    passage: Passage, now: PathPoint, counted: Array, undefined_guide: Array | bool = False
) -> Report:
    """A report of a `counted` path that has met a NaN; or else of one that is out of steps."""
    unfinished = ~now.ended & (now.level < passage.goal)
    undefined = jnp.isnan(now.level) | (unfinished & undefined_guide)
    too_long = unfinished & (now.step >= passage.max_steps)
    by_severity = jnp.array([Status.RUNNING, Status.STEP_LIMIT, Status.NAN], jnp.int32)
    severity = jnp.where(undefined, 2, too_long) * counted
    worst = jnp.argmax(severity)
    # An age of -1 says that the state is the last sound one, and that there is nothing to replay.
    site = jnp.array([now.step[worst], -1, 0, 0]).astype(jnp.uint32)
    return Report.empty(take(now.state, worst))._replace(
        status=by_severity[severity[worst]], site=site
    )


class Tilts(NamedTuple):
    """What a guide says at the state of each lane. The lanes lie last."""

    value: Array
    factors: Array
    """There is a row for each reaction."""
    longest_wait: Array | None


def can_hold(passage: Passage) -> bool:
    """Whether each reaction has one outcome, at which the guide can be asked even if the reaction
    cannot fire. A user's loop might not return from there."""
    jumps = passage.dynamics
    if not isinstance(jumps, ClockedDynamics) or draws_sizes(jumps) or jumps.stepper().loops:
        return False
    programs = [x.program for x in (passage.score, passage.stop) if x is not None]
    return not any(x.uses("while") or x.calls_host for x in programs)


def _in_lanes(passage: Passage, function: Function) -> Function:
    return in_columns(function) if is_large_network(passage) else jax.vmap(function)


def tilts_at(
    passage: Passage, guide_of: Callable[[T], StateGuide], settings: T, states: JumpState
) -> Tilts:
    """The tilts of each lane, by the guide of its own row of `settings`."""

    def of_one(setting: T, x: JumpState) -> Tilts:
        guide = for_successors(passage, guide_of(setting), x.clock.value, x)
        jumps = offered(passage.dynamics, ClockedDynamics)
        factors = jumps.tilts_towards(guide, x)
        longest_wait = lifetime_of_tilts(passage, x.clock.value)
        if longest_wait is not None:
            horizon = cast(Real, passage.horizon)
            safe = longest_safe_wait(jumps.steady_rates(x), factors, x.clock.value, horizon)
            longest_wait = jnp.minimum(longest_wait, safe)
        return Tilts(value=guide(x), factors=factors, longest_wait=longest_wait)

    return jax.tree.map(jnp.transpose, _in_lanes(passage, of_one)(settings, states))


def steered(
    passage: Passage, tilts: Tilts, states: JumpState, draws: Any, forcing: Array | None = None
) -> tuple[Tree, Array]:
    """The next state of each lane, and the log likelihood ratio of its step."""

    def steer(forcing: Array | None, *step: Any) -> tuple[Tree, Array]:
        return offered(passage.dynamics, ClockedDynamics).with_forcing(forcing).steer_by(*step)

    return _in_lanes(passage, steer)(forcing, states, draws, tilts.factors.T, tilts.longest_wait)


def holding_loop(
    step: Callable[[Tilts, Array, T], T],
    look: Callable[[T], Tilts],
    carry: T,
    length: int,
    log2_refresh: Array,
) -> T:
    """A block of `step(tilts, index, carry)`, with a new `look` every 2**log2_refresh steps."""
    look = jax.jit(look)  # It is then traced only once.

    def held_step(index: Array, both: tuple[Tilts, T]) -> tuple[Tilts, T]:
        tilts, now = both
        tilts = when(index % 2**log2_refresh == 0, functools.partial(look, now), tilts)
        return tilts, step(tilts, index, now)

    blank = zeros(jax.eval_shape(look, carry))
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(length), held_step, (blank, carry))[1]


def log2_refresh_for(
    passage: Passage, guide: StateGuide, steps: Step, stands_for: Array, ess_fraction: Array
) -> Array:
    """How long `guide` may be held, on paths in which each of the `steps` stands for this many.
    The `ess_fraction` of those paths' weights shows how much variance they have already."""
    both = jax.tree.map(lambda *x: jnp.concatenate(x), steps.before, steps.after)
    factors = tilts_at(passage, lambda _: guide, None, both).factors
    stale, fresh = jnp.split(factors, 2, axis=1)
    rates = _in_lanes(passage, offered(passage.dynamics, ClockedDynamics).steady_rates)
    wanted = rates(steps.after).T * fresh
    # This is the chi-square divergence of a step that has the tilts of the step before it.
    divergence = jnp.sum(wanted * (stale / fresh + fresh / stale - 2), axis=0) / wanted.sum(axis=0)
    level, ended = jax.vmap(passage.evaluate)(steps.number + 1, steps.after)
    goes_on = ~ended & (level < passage.goal) & (wanted.sum(axis=0) > 0)
    of_a_path = jnp.mean(jnp.where(goes_on & (stands_for > 0), stands_for * divergence, 0))
    # Tilts stray as a random walk does, so the divergence grows with their age.
    mean_ages = (2 ** jnp.arange(1, MOST_LOG2_REFRESH + 1) - 1) / 2
    allowed = jnp.minimum(-_ADDED_SHARE * jnp.log(ess_fraction), _MOST_ADDED)
    return count(mean_ages * of_a_path <= allowed)


class Move(NamedTuple):
    """One step of every lane. It means nothing in a lane that was not `going`."""

    going: Array
    step: Step
    log_ratio: Array
    point: PathPoint
    """Where it led. A path at fault stays at its last sound state, with a NaN level."""


class Recorder(ABC, Generic[T]):
    """Which paths take a step, under which guide, and what is kept of it in a record `T`."""

    @abstractmethod
    def points(self, now: T) -> PathPoint:
        """Where the paths are."""

    @abstractmethod
    def going(self, index: Array, now: T, reading: Array | None) -> Array:
        """Which of them take step `index` of the block. Held tilts come with a `reading`."""

    def reading(self, now: T, guide_values: Array) -> Array:
        """What to hold along with new tilts."""
        return guide_values

    @abstractmethod
    def settings(self, now: T) -> Any:
        """A row for each path, from which `guide_of` makes its guide."""

    @abstractmethod
    def guide_of(self, setting: Any) -> StateGuide:
        """The guide of one path."""

    def forcing(self, now: T) -> Array | None:
        """For each path, the chance of a forced jump in its next step."""
        return None

    @abstractmethod
    def record(self, index: Array, now: T, move: Move) -> T:
        """The record after step `index` of the block."""

    def loop(self, step: Callable[[Array, T], T], start: T, length: int) -> T:
        """The steps of a block, one after another."""
        return lax.fori_loop(jnp.int32(0), jnp.int32(length), step, start)


def weighted_block(
    proposal: Proposal,
    recorder: Recorder[T],
    start: T,
    streams: Stream,
    age: Array,
    length: int,
    log2_refresh: Array | None = None,
) -> T:
    """The record after `length` steps, whose noise is that of `streams` from `age` on.

    With `log2_refresh`, a jump process holds its tilts for two to that power of steps."""
    passage = proposal.passage
    noise = proposal.noise(streams, jnp.full(streams.low.shape, age), length)
    bridge_bits = None
    if passage.bridge:
        ages = age + indices(length)[:, None]
        bridge_bits = in_memory(lambda: derive(streams, ages, purposes.BRIDGE))

    def arrive(index: Array, now: T, going: Array, step: Step, log_ratio: Array) -> T:
        step = step._replace(after=once(step.after))
        arrival = None if bridge_bits is None else Arrival(step.before, take(bridge_bits, index))
        level, ended = jax.vmap(passage.evaluate)(step.number + 1, step.after, arrival)
        sound = ~(jax.vmap(passage.broken)(step.after, step.before) | jnp.isnan(level))
        moved = PathPoint(state=step.after, step=step.number + 1, level=level, ended=ended)
        point = choose(sound, moved, recorder.points(now)._replace(level=level * jnp.nan))
        return recorder.record(index, now, Move(going, step, log_ratio, point))

    def fresh_step(index: Array, now: T) -> T:
        going = recorder.going(index, now, None)
        at = recorder.points(now)
        if proposal.stepper.loops:  # A user's own loop might never return from an ended path.
            at = at._replace(state=choose(going, at.state, recorder.points(start).state))
        lanes = Lanes(recorder.guide_of, recorder.settings(now), at, going, recorder.forcing(now))
        step, log_ratio = proposal.move(lanes, noise, index)
        return arrive(index, now, going, step, log_ratio)

    def look(now: T) -> Tilts:
        states = recorder.points(now).state
        tilts = tilts_at(passage, recorder.guide_of, recorder.settings(now), states)
        return tilts._replace(value=recorder.reading(now, tilts.value))

    def held_step(tilts: Tilts, index: Array, now: T) -> T:
        at = recorder.points(now)
        draw: Tree = proposal.stepper.pick(noise, index)
        state, log_ratio = steered(passage, tilts, at.state, draw, recorder.forcing(now))
        going = recorder.going(index, now, tilts.value)
        return arrive(index, now, going, Step(at.step, at.state, state, draw), log_ratio)

    if log2_refresh is None:
        return recorder.loop(fresh_step, start, length)
    return holding_loop(held_step, look, start, length, log2_refresh)
