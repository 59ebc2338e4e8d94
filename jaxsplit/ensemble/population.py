"""Weighted paths in a buffer of fixed size: steered, split and killed to stay in a weight window.

A path's importance is its weight times exp(guide - the guide at its root's start). Splitting and
roulette keep each path's expected weight, whichever paths they are applied to, so nothing here can
bias the estimate.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.derivatives import GROUPS, flagged_parameters
from ..core.schema import stored
from ..core.status import Status
from ..core.types import Tree, real
from ..engine.arrays import Counter, choose, in_memory, indices, put, some, take
from ..engine.fusing import fused_loop
from ..engine.noise import Stream, derive, members, uniform
from ..engine.scattering import sole_writers, sum_by
from ..particles.blocks import BRIDGE
from ..particles.passage import Arrival, Passage, PathPoint
from ..particles.protocol import Report

_MOST_COPIES = 8
"""In one split. Roulette, likewise, spares at least one path in so many."""
_SPLITS_A_ROOT = 300
"""On average. Without a limit, too steep a guide would keep one family in the buffer for ever."""
_FILL = 0.8
"""New roots enter up to this share of the buffer, which leaves the rest for splits."""


@stored("WeightedPaths", "point peak alive root log_weight log_importance gradient")
class WeightedPaths(NamedTuple):
    point: PathPoint
    peak: Array
    alive: Array
    root: Array
    log_weight: Array
    log_importance: Array
    gradient: Array
    """Of the log likelihood so far, in the parameters being differentiated."""


@stored("Arrivals", "log_unit totals keys samples gradients")
class Arrivals(NamedTuple):
    """The weight that each root has delivered, and one of its hits, drawn by weight."""

    log_unit: Array
    totals: Array
    keys: Array
    samples: PathPoint
    gradients: Array
    """Sums of weight times gradient, for groups of roots."""


@stored("Population", "paths arrivals started spare_splits passes")
class Population(NamedTuple):
    paths: WeightedPaths
    arrivals: Arrivals
    started: Array
    spare_splits: Array
    passes: Array


class Rules(NamedTuple):
    passage: Passage
    """With no guide of its own, so that levels are heights."""
    guide: Callable[[Array, Tree, Array], Array]
    """Of the time, the dynamics' state, and the highest level so far."""
    steers: bool
    flags: tuple[bool, ...]
    """Which leaves of the dynamics are being differentiated."""

    @property
    def window(self) -> float:
        """How far the log importance may stray. Unsteered paths stray all the time, and a narrow
        window would have them wait for most of each block."""
        return math.log(2 if self.steers else 3)

    def guide_at(self, step: Array, state: Tree, peak: Array) -> Array:
        return jnp.clip(self.guide(self.passage.dynamics.time(step, state), state, peak), -1e6, 1e6)


def buffer_size(n: int) -> int:
    """The same on every platform, since the answer for a key depends on it."""
    return max(64, min(2 * n, 1024), n // 32)


def empty_population(
    passage: Passage, stream: Stream, n: int, flags: tuple[bool, ...]
) -> Population:
    width = buffer_size(n)
    parameters = flagged_parameters(passage.dynamics, flags)[0].size if flags else 0
    origins = jax.vmap(passage.origin)(members(stream, indices(width)))
    zero, none = jnp.zeros(width, real()), jnp.int32(0)
    paths = WeightedPaths(
        origins,
        origins.level,
        zero > 0,
        indices(width),
        zero,
        zero,
        jnp.zeros((width, parameters), real()),
    )
    arrivals = Arrivals(
        jnp.array(-jnp.inf, real()),
        jnp.zeros(n, real()),
        jnp.full(n, -jnp.inf, real()),
        take(origins, jnp.zeros(n, jnp.int32)),
        jnp.zeros((GROUPS, parameters), real()),
    )
    return Population(paths, arrivals, none, jnp.asarray(16 * width, real()), jnp.uint32(0))


def _advance(
    rules: Rules, paths: WeightedPaths, streams: Stream, live: Array
) -> tuple[WeightedPaths, Report]:
    """A block of steps. A path waits from the step at which it leaves the window."""
    passage, dynamics = rules.passage, rules.passage.dynamics
    stepper, at = dynamics.stepper(), paths.point
    length = dynamics.ensemble_block
    draws = stepper.draws(streams, jnp.zeros_like(at.step), length)
    bits = (
        in_memory(lambda: derive(streams, indices(length)[:, None], BRIDGE))
        if passage.bridge
        else None
    )
    offset = (
        paths.log_importance
        - paths.log_weight
        - jax.vmap(rules.guide_at)(at.step, at.state, paths.peak)
    )

    def steer(step: Array, x: Tree, peak: Array, draw: Tree) -> tuple[Tree, Array, Tree]:
        time = dynamics.time(step, x)

        def guide(y: Tree) -> Array:
            if not dynamics.jumps_in_continuous_time:
                return rules.guide(time, y, peak)
            # A jump that ends the path short of the event is the worst, whatever the guide says.
            lost = passage.is_absorbed(y) & (passage.height(y) < passage.goal) & (y is not x)
            return rules.guide(time, y, peak) - 5 * lost

        return dynamics.steer(step, x, draw, guide)

    def gradient(step: Array, x: Tree, after: Tree, draw: Tree) -> Array:
        vector, rebuild = flagged_parameters(dynamics, rules.flags)
        return jax.grad(lambda v: dynamics.log_likelihood(rebuild(v), step, x, after, draw))(vector)

    def step(index: Array, now: WeightedPaths) -> WeightedPaths:
        within = (jnp.abs(now.log_importance) < rules.window) | (index == 0)
        going = live & now.alive & ~now.point.ended & (now.point.level < passage.goal) & within
        before = choose(going, now.point.state, at.state) if stepper.loops else now.point.state
        number, draw, log_weight = now.point.step, stepper.pick(draws, index), now.log_weight
        if rules.steers:
            state, ratio, draw = jax.vmap(steer, (0, 0, 0, dynamics.axis), (0, 0, dynamics.axis))(
                number, before, now.peak, draw
            )
            log_weight += ratio
        else:
            state = stepper.move_lanes(dynamics.axis, number, before, draw, going)
        arrival = bits and Arrival(before, Stream(bits.high[index], bits.low[index]))
        level, ended = jax.vmap(passage.evaluate)(number + 1, state, arrival)
        importance = log_weight + jax.vmap(rules.guide_at)(number + 1, state, now.peak) + offset
        # A path at fault stays at its last sound state, with a NaN level.
        sound = ~(jax.vmap(passage.broken)(state, before) | jnp.isnan(level))
        point = choose(
            sound,
            PathPoint(state, number + 1, level, ended),
            now.point._replace(level=level * jnp.nan),
        )
        after = now._replace(
            point=point,
            peak=jnp.maximum(now.peak, level),
            log_weight=log_weight,
            log_importance=importance,
        )
        if rules.flags:
            gained = jax.vmap(gradient, (0, 0, 0, dynamics.axis))(number, before, state, draw)
            after = after._replace(gradient=now.gradient + gained)
        return choose(going, after, now)._replace(alive=now.alive, root=now.root)

    weight = (2 if rules.steers else 1) * (stepper.weight + passage.weight) + 60
    paths = fused_loop(step, paths, length, weight + 500 * bool(rules.flags))

    now = paths.point
    unfinished = ~now.ended & (now.level < passage.goal)
    undefined = jnp.isnan(now.level) | (unfinished & jnp.isnan(paths.log_importance))
    codes = jnp.where(undefined, 2, unfinished & (now.step >= passage.max_steps)) * (
        live & paths.alive
    )
    worst = jnp.argmax(codes)
    statuses = jnp.array([Status.RUNNING, Status.STEP_LIMIT, Status.NAN], jnp.int32)
    return paths, Report.empty(take(now.state, worst))._replace(
        cost=Counter.of(jnp.sum(now.step - at.step)),
        lane_steps=live * jnp.asarray(length * at.step.size, real()),
        status=statuses[codes[worst]],
        site=jnp.array([now.step[worst], -1, 0, 0]).astype(jnp.uint32),
    )


def _deliver(arrivals: Arrivals, paths: WeightedPaths, hit: Array, chance: Array) -> Arrivals:
    first = jnp.max(jnp.where(hit, paths.log_weight, -jnp.inf))
    log_unit = jnp.where(arrivals.log_unit > -jnp.inf, arrivals.log_unit, first)
    weights = jnp.where(hit, jnp.exp(jnp.minimum(paths.log_weight - log_unit, 70)), 0)
    roots = jnp.where(hit, paths.root, arrivals.totals.size)
    # The hit with the largest key is a draw by weight: it wins a race of exponential times.
    keys = in_memory(lambda: weights / (1e-9 - jnp.log(chance)))
    best = arrivals.keys.at[roots].max(keys, mode="drop")
    gradients = arrivals.gradients
    if gradients.size:
        terms = jnp.where(hit[:, None], weights[:, None] * paths.gradient, 0)
        gradients += sum_by(roots % GROUPS, terms, GROUPS)
    winners = sole_writers(roots, hit & (keys >= take(best, roots)), best.size)
    return Arrivals(
        log_unit=log_unit,
        totals=arrivals.totals + sum_by(roots, weights, best.size),
        keys=best,
        samples=put(arrivals.samples, roots, paths.point, winners),
        gradients=gradients,
    )


def one_pass(
    rules: Rules, stream: Stream, population: Population, live: Array
) -> tuple[Population, Report]:
    """Move every path, collect the hits, apply the window, and start new roots in spare slots."""
    passage, n, slots = (
        rules.passage,
        population.arrivals.totals.size,
        indices(population.paths.alive.size),
    )
    streams = [members(derive(stream, population.passes, purpose), slots) for purpose in range(3)]
    paths, report = _advance(rules, population.paths, streams[0], live)
    chance = in_memory(lambda: uniform(derive(streams[1], 0)))
    hit = paths.alive & (paths.point.level >= passage.goal)
    arrivals = _deliver(population.arrivals, paths, hit, chance)

    importance = jnp.exp(
        jnp.clip(paths.log_importance, -math.log(_MOST_COPIES), math.log(_MOST_COPIES))
    )
    survival = jnp.where(paths.log_importance <= -rules.window, importance, 1)
    alive = paths.alive & ~hit & ~paths.point.ended & (chance <= survival)
    wanted = jnp.where(
        alive & (paths.log_importance >= rules.window), jnp.round(importance) - 1, 0
    ).astype(jnp.int32)
    before, free = (jnp.cumsum(x, dtype=jnp.int32) - x for x in (wanted, ~alive))
    living = slots.size - free[-1] - ~alive[-1]
    room = jnp.minimum(slots.size - living, population.spare_splits).astype(jnp.int32)
    granted, copies = jnp.clip(room - before, 0, wanted), jnp.minimum(room, before[-1] + wanted[-1])
    change = in_memory(lambda: -jnp.log(survival * (1 + granted)))
    paths = paths._replace(
        alive=alive,
        log_weight=paths.log_weight + change,
        log_importance=paths.log_importance + change,
    )

    # The free slots take the copies first, then new roots. The rest hold a start, and stay idle.
    parents = lax.cummax(put(jnp.zeros_like(slots), before, slots, granted > 0))
    copied = ~alive & (free < copies)
    paths = take(paths, jnp.where(copied, take(parents, free), slots))
    entering = jnp.clip(
        int(_FILL * slots.size) - living - copies, 0, (n - population.started) * live
    )
    zero = jnp.zeros(slots.size, real())
    origins = jax.vmap(passage.origin)(streams[2])
    roots = WeightedPaths(
        origins,
        origins.level,
        free < copies + entering,
        population.started + free - copies,
        zero,
        zero,
        jnp.zeros_like(paths.gradient),
    )
    spare = population.spare_splits - copies + _SPLITS_A_ROOT * entering.astype(real())
    paths = choose(alive | copied, paths, roots)
    return Population(
        paths, arrivals, population.started + entering, spare, population.passes + 1
    ), report


def is_over(population: Population) -> Array:
    return (population.started == population.arrivals.totals.size) & ~some(population.paths.alive)
