"""Paths that carry a weight, and one block of their steps."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...core.derivatives import flagged_parameters
from ...core.schema import stored
from ...core.types import Real, Tree, real
from ...engine import purposes
from ...engine.arrays import Counter, choose, in_memory, indices, once
from ...engine.fusing import fused_loop
from ...engine.native import native
from ...engine.noise import Stream, derive
from ...learning.holding import Tilts, holding_loop, steered, tilts_at
from ...learning.starts import StartTilt
from ...learning.tilting import StateGuide, for_successors, in_lanes
from ...particles.passage import Arrival, Passage, PathPoint
from ...particles.protocol import Report
from ...particles.weighted_faults import worst_fault
from ...processes.abilities import Likelihood, Steering
from ...processes.dynamics import Stepper, offered

_LARGEST_GUIDE = 1e6
"""A guide is clipped to this, so that a difference of two infinite ones is no NaN."""
_BOOKKEEPING = 60
_GRADIENT = 500
"""About what weights and a gradient add to the `Program.weight` of a step."""


@stored("WeightedPaths", "point peak alive root log_weight log_importance gradient")
class WeightedPaths(NamedTuple):
    """Every field has a row for each slot of the buffer."""

    point: PathPoint
    peak: Array
    """The highest level so far."""
    alive: Array
    root: Array
    """The number of the started path from which this one descends."""
    log_weight: Array
    log_importance: Array
    """The log weight, plus the rise of the guide since the root's start."""
    gradient: Array
    """The gradient of the log likelihood so far, shaped (slots, parameters)."""


class Rules(NamedTuple):
    """What stays the same throughout a run."""

    passage: Passage
    """It has no guide of its own, so that levels are heights."""
    guide: Callable[[Array], StateGuide]
    """The guide of a path, from its highest level so far."""
    steers: bool
    flags: tuple[bool, ...]
    """Which leaves of the dynamics are being differentiated."""
    start_tilt: StartTilt | None
    copies: Array | None
    """The importance with which a root starts, unless it is 1."""
    ceiling: Real = _LARGEST_GUIDE
    """The weight windows take the guide to be no higher than this."""
    doublings: Array | None = None
    """If tilts are held, it is for two to this power of jumps."""

    @property
    def window(self) -> float:
        """How far the log importance may stray. Unsteered paths stray all the time, and a narrow
        window would have them wait for most of each block."""
        return math.log(2 if self.steers else 3)

    def guide_at(self, step: Array, state: Tree, peak: Array) -> Array:
        return self.clipped(self.guide(peak)(self.passage.dynamics.time(step, state), state))

    def clipped(self, value: Array) -> Array:
        return jnp.clip(value, -_LARGEST_GUIDE, jnp.fmin(self.ceiling, _LARGEST_GUIDE))

    def steer(self, step: Array, x: Tree, peak: Array, draw: Tree) -> tuple[Tree, Array, Tree]:
        """One path's step up the guide, as `Dynamics.steer` returns it."""
        dynamics = self.passage.dynamics
        time = dynamics.time(step, x)
        guide = for_successors(self.passage, self.guide(peak), time, x)
        return offered(dynamics, Steering).steer(step, x, draw, guide)

    def gradient(self, step: Array, x: Tree, after: Tree, draw: Tree) -> Array:
        """The gradient of the log likelihood of one path's step."""
        dynamics = self.passage.dynamics
        vector, rebuild = flagged_parameters(dynamics, self.flags)
        return jax.grad(
            lambda v: offered(dynamics, Likelihood).log_likelihood(rebuild(v), step, x, after, draw)
        )(vector)


class _Block(NamedTuple):
    """What the steps of one block share."""

    rules: Rules
    stepper: Stepper
    start: PathPoint
    draws: Tree
    bridge_bits: Stream | None
    offset: Array
    """What turns a path's log weight plus its guide into its log importance."""
    live: Array

    def step(self, index: Array, now: WeightedPaths) -> WeightedPaths:
        """Move the paths that are still within the window by one step."""
        going = self._going(index, now)
        before = now.point.state
        if self.stepper.loops:  # A user's own loop might never return from where a path has ended.
            before = choose(going, before, self.start.state)
        state, log_weight, draw = self._move(index, now, before, going)
        state = once(state)
        guide = jax.vmap(self.rules.guide_at)(now.point.step + 1, state, now.peak)
        after = self._arrive(index, now, before, state, draw)._replace(
            log_weight=log_weight, log_importance=log_weight + guide + self.offset
        )
        return choose(going, after, now)._replace(alive=now.alive, root=now.root)

    def with_held_tilts(self, paths: WeightedPaths, length: int, doublings: Array) -> WeightedPaths:
        """All the steps of the block. A path meets the window only when it takes new tilts."""
        rules = self.rules

        def look(now: WeightedPaths) -> Tilts:
            tilts = tilts_at(rules.passage, rules.guide, now.peak, now.point.state)
            return tilts._replace(value=now.log_weight + rules.clipped(tilts.value) + self.offset)

        def step(tilts: Tilts, index: Array, now: WeightedPaths) -> WeightedPaths:
            going = self._going(index, now._replace(log_importance=tilts.value))
            draw = self.stepper.pick(self.draws, index)
            state, log_ratio = steered(rules.passage, tilts, now.point.state, draw)
            after = self._arrive(index, now, now.point.state, once(state), draw)
            after = after._replace(log_weight=now.log_weight + log_ratio)
            return choose(going, after, now)._replace(alive=now.alive, root=now.root)

        end = holding_loop(step, look, paths, length, doublings)
        guide = jax.vmap(rules.guide_at)(end.point.step, end.point.state, end.peak)
        return end._replace(log_importance=end.log_weight + guide + self.offset)

    def _going(self, index: Array, now: WeightedPaths) -> Array:
        within = (jnp.abs(now.log_importance) < self.rules.window) | (index == 0)
        is_short = now.point.level < self.rules.passage.goal
        return self.live & now.alive & ~now.point.ended & is_short & within

    def _arrive(
        self, index: Array, now: WeightedPaths, before: Tree, state: Tree, draw: Tree
    ) -> WeightedPaths:
        """The paths at their next `state`, with the weights that they had before it."""
        rules = self.rules
        passage = rules.passage
        number = now.point.step
        arrival = None
        if (bits := self.bridge_bits) is not None:
            arrival = Arrival(before, Stream(bits.high[index], bits.low[index]))
        level, ended = jax.vmap(passage.evaluate)(number + 1, state, arrival)
        # A path at fault stays at its last sound state, with a NaN level.
        sound = ~(jax.vmap(passage.broken)(state, before) | jnp.isnan(level))
        moved = PathPoint(state=state, step=number + 1, level=level, ended=ended)
        after = now._replace(
            point=choose(sound, moved, now.point._replace(level=level * jnp.nan)),
            peak=jnp.maximum(now.peak, level),
        )
        if rules.flags:
            gradients = jax.vmap(rules.gradient, (0, 0, 0, passage.dynamics.axis))
            after = after._replace(gradient=now.gradient + gradients(number, before, state, draw))
        return after

    def _move(
        self, index: Array, now: WeightedPaths, before: Tree, going: Array
    ) -> tuple[Tree, Array, Tree]:
        """The next states, their log weights, and the draws that would lead there unsteered."""
        axis = self.rules.passage.dynamics.axis
        draw = self.stepper.pick(self.draws, index)
        if not self.rules.steers:
            state = self.stepper.move_lanes(axis, now.point.step, before, draw, going)
            return state, now.log_weight, draw
        steer = in_lanes(
            self.rules.guide(now.peak), self.rules.steer, (0, 0, 0, axis), (0, 0, axis)
        )
        state, log_ratio, draw = steer(now.point.step, before, now.peak, draw)
        return state, now.log_weight + log_ratio, draw


def advance(
    rules: Rules, paths: WeightedPaths, streams: Stream, live: Array
) -> tuple[WeightedPaths, Report]:
    """A block of steps. A path waits from the step at which it leaves the window."""
    passage = rules.passage
    stepper = passage.dynamics.stepper()
    length = passage.dynamics.sizes.ensemble
    start = paths.point
    draws = stepper.draws(streams, jnp.zeros_like(start.step), length)
    bridge_bits = None
    if passage.bridge:
        bridge_bits = in_memory(lambda: derive(streams, indices(length)[:, None], purposes.BRIDGE))
    guide = jax.vmap(rules.guide_at)(start.step, start.state, paths.peak)
    offset = paths.log_importance - paths.log_weight - guide
    block = _Block(rules, stepper, start, draws, bridge_bits, offset, live)

    operations = (2 if rules.steers else 1) * (stepper.weight + passage.weight) + _BOOKKEEPING
    operations += _GRADIENT * bool(rules.flags)
    if rules.doublings is None:
        paths = native(functools.partial(fused_loop, block.step, paths, length, operations))
    else:
        paths = block.with_held_tilts(paths, length, rules.doublings)
    fault = worst_fault(passage, paths.point, live & paths.alive, jnp.isnan(paths.log_importance))
    report = fault._replace(
        cost=Counter.of(jnp.sum(paths.point.step - start.step)),
        lane_steps=live * jnp.asarray(length * start.step.size, real()),
    )
    return paths, report
