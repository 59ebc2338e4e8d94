"""Paths that are driven away from a mode and then left alone, to see where else they settle.

Some have their rare jumps forced, and some are tilted along a direction of the state, which takes
them over a barrier. A path is let go when it has become very unlikely, so what lies further off
than that is never found.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.arrays import Counter, as_matrix, choose, indices, some, take, zeros
from ..base.noise import Stream, derive, members
from ..base.types import Floats, Real, Tree, real
from ..ensemble.committor.features import numbers_of
from ..ensemble.proposals import StateGuide, tilting_of
from ..ensemble.tangents import SmoothGuide, is_large_network
from ..ensemble.weighted_step import Move, Recorder, weighted_block
from ..processes.dynamics import rewound
from ..processes.jumps.clocked import ClockedDynamics
from ..processes.jumps.thinning import is_in_phase
from ..processes.passage import Passage, PathPoint
from ..splitting.space import Report
from .boxes import Cores
from .long_paths import row_count

PATHS = 512
_BLOCK = 8
_SLOPES = (0.5, 8.0)
"""For each standard deviation. The least moves a Gaussian state by one, and the most by sixteen."""
_FORCING = (0.02, 0.7)
"""In each step. The least finds one rare jump, and the most a run of them."""
_RAREST = 50.0
"""No path is driven on once its log weight has fallen by this much, to about 1e-22."""
_ALONG_SCORE = 0.25
_ALONG_ONE_NUMBER = 0.4
"""The shares of the tilts that go up or down the score, and along one number of the state."""


class Drives(NamedTuple):
    """Every field has a row for each path."""

    slope: Floats
    """That of its guide, in the numbers of the state."""
    forcing: Floats
    least_log_weight: Floats
    steps: Floats
    """It is let go when it comes to either of these two."""

    @staticmethod
    def none(numbers: int) -> "Drives":
        zero = np.zeros(PATHS, real())
        return Drives(np.zeros((PATHS, numbers), real()), zero, zero, zero)

    @property
    def is_unforced(self) -> np.ndarray:
        return np.asarray(self.forcing == 0)


def _even_in_log(rng: np.random.Generator, low: float, high: float) -> np.ndarray:
    return low * (high / low) ** rng.random(PATHS)


def draw_drives(
    rng: np.random.Generator, passage: Passage, xs: Tree, heights: np.ndarray, steps: int
) -> Drives:
    """For a mode of which `xs` is a sample, and whose paths forget a state within `steps`.

    Of the paths of a jump process, a half are tilted, a quarter forced, and a quarter both."""
    numbers = np.nan_to_num(np.asarray(_numbers(xs), float), posinf=0, neginf=0)
    spread = numbers.std(axis=0)
    kind = np.arange(PATHS) % (4 if passage.is_jump_process else 1)
    is_whole = np.all(numbers == np.round(numbers), axis=0)
    # A number that never varies changes by a rare jump, which is no barrier.
    unit = np.where((spread > 0) | (kind == 3)[:, None], np.maximum(spread, is_whole), 0)
    per_unit = np.divide(1, unit, out=np.zeros_like(unit), where=unit > 0)

    chance = rng.random((PATHS, 1))
    direction = rng.normal(size=unit.shape) * (unit > 0)
    is_picked = np.arange(spread.size) == (rng.random(unit.shape) * (unit > 0)).argmax(1)[:, None]
    direction *= is_picked | (chance > _ALONG_SCORE + _ALONG_ONE_NUMBER)
    with_score = (heights - heights.mean()) @ numbers * per_unit
    direction = np.where(chance < _ALONG_SCORE, rng.normal(size=(PATHS, 1)) * with_score, direction)
    length = np.maximum(np.linalg.norm(direction, axis=1), np.finfo(float).tiny ** 0.5)
    drives = Drives(
        slope=direction * per_unit * ((kind != 2) * _even_in_log(rng, *_SLOPES) / length)[:, None],
        forcing=(kind >= 2) * _even_in_log(rng, *_FORCING),
        least_log_weight=-_RAREST * rng.random(PATHS),
        steps=np.where(kind == 2, _even_in_log(rng, 1, steps), steps),
    )
    return Drives(*(np.asarray(x, real()) for x in drives))


def _numbers(xs: Tree) -> np.ndarray:
    """As `numbers_of`, on the host."""
    leaves = jax.tree.leaves(xs)
    return as_matrix([y for x in leaves for y in ((x.real, x.imag) if np.iscomplexobj(x) else [x])])


class Excursions(NamedTuple):
    """Every field has a row for each path."""

    point: PathPoint
    going: Array
    is_driven: Array
    log_weight: Array
    core: Array
    """The number of the core in which it ended, or -1."""
    peak: Array
    slowest: Tree
    wait: Array
    log_stay: Array
    """Of the states outside the cores in which it has waited long, the one with the most weight
    times mean wait; that wait; and the logarithm of the product."""


class Limits(NamedTuple):
    """Where excursions end, and what they note."""

    cores: Cores
    own: np.int32
    """A path goes on through this core for as long as it is driven."""
    steps: np.int32
    long_wait: Real


@dataclasses.dataclass(frozen=True)
class _Plan(Recorder[Excursions]):
    passage: Passage
    drives: Drives
    limits: Limits
    centre: Array

    def points(self, now: Excursions) -> PathPoint:
        return now.point

    def going(self, index: Array, now: Excursions, reading: Array | None) -> Array:
        return now.going

    def settings(self, now: Excursions) -> Array:
        return now.is_driven[:, None] * self.drives.slope

    def forcing(self, now: Excursions) -> Array:
        return now.is_driven * self.drives.forcing

    def guide_of(self, setting: Array) -> StateGuide:
        def along(x: Tree) -> Array:
            return jnp.sum(setting * jnp.nan_to_num(numbers_of(x) - self.centre))

        if is_large_network(self.passage):
            return SmoothGuide(self.passage, lambda time, x, height: along(x))
        return lambda time, state: along(self.passage.dynamics.observe(state))

    def _core_of(self, state: Tree) -> Array:
        dynamics = self.passage.dynamics
        holds = self.limits.cores.hold(dynamics.observe(state)) & is_in_phase(dynamics, state)
        return jnp.max(jnp.where(holds, indices(holds.size), -1))

    def _mean_wait(self, state: Any) -> Array:
        """It is zero where there is no rate left, and for steps of fixed length."""
        jumps = self.passage.dynamics.ability(ClockedDynamics)
        total = jnp.zeros((), real()) if jumps is None else jumps.steady_rates(state).sum()
        return jnp.where(total > 0, 1 / total, 0)

    def record(self, index: Array, now: Excursions, move: Move) -> Excursions:
        point, drives = move.point, self.drives
        log_weight = now.log_weight + move.log_ratio
        is_driven = now.is_driven & (log_weight > drives.least_log_weight)
        is_driven &= point.step < drives.steps
        core = jax.vmap(self._core_of)(point.state)
        has_arrived = (core >= 0) & ~(is_driven & (core == self.limits.own))
        wait = jax.vmap(self._mean_wait)(now.point.state)
        log_stay = now.log_weight + jnp.log(wait)
        is_slowest = (wait > self.limits.long_wait) & (now.core < 0) & (log_stay > now.log_stay)
        # A path that has been driven into a fault is only dropped: its level is NaN.
        going = ~has_arrived & ~point.ended & (point.level < self.passage.goal)
        slowest = choose(is_slowest, (now.point.state, wait, log_stay), now[-3:])
        peak = jnp.fmax(now.peak, point.level)
        after = Excursions(point, going, is_driven, log_weight, core, peak, *slowest)
        return choose(now.going, after, now)


def run_excursions(
    passage: Passage,
    stream: Stream,
    number: Array,
    states: Tree,
    going: Array,
    drives: Drives,
    limits: Limits,
) -> tuple[Excursions, Report]:
    """Run paths from the `going` states until they come to a core, or to their last step."""
    tilting = tilting_of(passage, passage.score)
    dynamics = passage.dynamics
    centre = numbers_of(dynamics.observe(take(states, jnp.int32(0))))
    plan = _Plan(passage, drives, limits, centre)
    streams = members(derive(stream, number), indices(row_count(states)))
    starts = jax.vmap(passage.point_at)(states)
    zero = jnp.zeros(going.shape, real())
    first = Excursions(
        point=starts,
        going=going & (starts.level < passage.goal),
        is_driven=jnp.greater(drives.steps, 0),
        log_weight=zero,
        core=jax.vmap(plan._core_of)(states),
        peak=starts.level,
        slowest=states,
        wait=zero,
        log_stay=zero - jnp.inf,
    )

    def block(carry: tuple[Excursions, Array]) -> tuple[Excursions, Array]:
        now, age = carry
        return weighted_block(tilting, plan, now, streams, age, _BLOCK), age + _BLOCK

    def unfinished(carry: tuple[Excursions, Array]) -> Array:
        return some(carry[0].going) & (carry[1] < limits.steps)

    last = lax.while_loop(unfinished, block, (first, jnp.int32(0)))[0]
    cost = Counter.of_sum(last.point.step.astype(jnp.uint32) * tilting.steps_a_move)
    point = last.point._replace(state=rewound(dynamics, last.point.state))
    last = last._replace(point=point, slowest=rewound(dynamics, last.slowest))
    return last, Report.empty(zeros(passage.example))._replace(cost=cost)
