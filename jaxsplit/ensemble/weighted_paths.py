"""Paths that carry a weight, and one block of their steps."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..backend.native import native
from ..base.arrays import Counter, choose
from ..base.derivatives import flagged_parameters
from ..base.noise import Stream
from ..base.records import stored
from ..base.types import Real, Tree, real
from ..parallel.fusing import fused_loop
from ..processes.abilities import Likelihood
from ..processes.dynamics import offered
from ..processes.jumps.forcing import usual_chance
from ..processes.passage import Passage, PathPoint
from ..splitting.space import Report
from .proposals import StateGuide, Steered, Unsteered
from .starts import StartTilt
from .weighted_step import Move, Recorder, weighted_block, worst_fault

_LARGEST_GUIDE = 1e6
"""A guide is clipped to this, so that a difference of two infinite ones is no NaN."""
_DROP = 3.0
"""A path waits once it has left the window, so only a single jump takes its log importance this
far down."""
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
    log2_refresh: Array | None = None
    """If tilts are held, it is for two to this power of jumps."""

    @property
    def window(self) -> float:
        """How far the log importance may stray. Unsteered paths stray all the time, and a narrow
        window would have them wait for most of each block."""
        return math.log(2 if self.steers else 3)

    @property
    def forces(self) -> bool:
        return self.steers and self.passage.is_jump_process

    def has_dropped(self, log_importance: Array) -> Array | bool:
        """Which paths have taken a jump to a state of far lower importance. They go on as they are,
        so as to show whether the guide is right about that state."""
        return self.forces and log_importance < -_DROP

    def guide_at(self, step: Array, state: Tree, peak: Array) -> Array:
        return self.clipped(self.guide(peak)(self.passage.dynamics.time(step, state), state))

    def clipped(self, value: Array) -> Array:
        return jnp.clip(value, -_LARGEST_GUIDE, jnp.fmin(self.ceiling, _LARGEST_GUIDE))

    def gradient(self, step: Array, x: Tree, after: Tree, draw: Tree) -> Array:
        """The gradient of the log likelihood of one path's step."""
        dynamics = self.passage.dynamics
        vector, rebuild = flagged_parameters(dynamics, self.flags)
        return jax.grad(
            lambda v: offered(dynamics, Likelihood).log_likelihood(rebuild(v), step, x, after, draw)
        )(vector)


@dataclass(frozen=True)
class _InWindow(Recorder[WeightedPaths]):
    """A path moves for as long as it is within the window."""

    rules: Rules
    offset: Array
    """What turns a path's log weight plus its guide into its log importance."""
    live: Array

    def points(self, now: WeightedPaths) -> PathPoint:
        return now.point

    def going(self, index: Array, now: WeightedPaths, reading: Array | None) -> Array:
        log_importance = now.log_importance if reading is None else reading
        within = (jnp.abs(log_importance) < self.rules.window) | (index == 0)
        within |= self.rules.has_dropped(log_importance)
        is_short = now.point.level < self.rules.passage.goal
        return self.live & now.alive & ~now.point.ended & is_short & within

    def reading(self, now: WeightedPaths, guide_values: Array) -> Array:
        return now.log_weight + self.rules.clipped(guide_values) + self.offset

    def settings(self, now: WeightedPaths) -> Array:
        return now.peak

    def guide_of(self, setting: Array) -> StateGuide:
        return self.rules.guide(setting)

    def forcing(self, now: WeightedPaths) -> Array:
        return usual_chance(now.point.step)

    def log_importance(self, log_weight: Array, step: Array, state: Tree, peak: Array) -> Array:
        return log_weight + jax.vmap(self.rules.guide_at)(step, state, peak) + self.offset

    def record(self, index: Array, now: WeightedPaths, move: Move) -> WeightedPaths:
        rules = self.rules
        step = move.step
        after = now._replace(
            point=move.point,
            peak=jnp.maximum(now.peak, move.point.level),
            log_weight=now.log_weight + move.log_ratio,
        )
        if rules.log2_refresh is None:  # With held tilts, a path meets the window at each reading.
            importance = self.log_importance(
                after.log_weight, step.number + 1, step.after, now.peak
            )
            after = after._replace(log_importance=importance)
        if rules.flags:
            after = after._replace(gradient=now.gradient + jax.vmap(rules.gradient)(*step))
        return choose(move.going, after, now)._replace(alive=now.alive, root=now.root)

    def loop(
        self,
        step: Callable[[Array, WeightedPaths], WeightedPaths],
        start: WeightedPaths,
        length: int,
    ) -> WeightedPaths:
        rules = self.rules
        plain = rules.passage.dynamics.stepper().weight + rules.passage.weight
        operations = (1 + rules.steers) * plain + _BOOKKEEPING + _GRADIENT * bool(rules.flags)
        return native(functools.partial(fused_loop, step, start, length, operations))


def advance(
    rules: Rules, paths: WeightedPaths, streams: Stream, live: Array
) -> tuple[WeightedPaths, Report]:
    """A block of steps. A path waits from the step at which it leaves the window."""
    passage = rules.passage
    length = passage.dynamics.sizes.ensemble
    start = paths.point
    guide = jax.vmap(rules.guide_at)(start.step, start.state, paths.peak)
    window = _InWindow(rules, paths.log_importance - paths.log_weight - guide, live)
    proposal = Steered(passage) if rules.steers else Unsteered(passage)
    paths = weighted_block(
        proposal, window, paths, streams, jnp.int32(0), length, rules.log2_refresh
    )
    if rules.log2_refresh is not None:
        end = paths.point
        importance = window.log_importance(paths.log_weight, end.step, end.state, paths.peak)
        paths = paths._replace(log_importance=importance)
    fault = worst_fault(passage, paths.point, live & paths.alive, jnp.isnan(paths.log_importance))
    report = fault._replace(
        cost=Counter.of(jnp.sum(paths.point.step - start.step)),
        lane_steps=live * jnp.asarray(length * start.step.size, real()),
    )
    return paths, report
