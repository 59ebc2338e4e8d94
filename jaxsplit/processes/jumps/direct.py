"""Jumps at rates that depend on the state alone, by Gillespie's direct method."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...backend.traced import Traced
from ...base.arrays import choose, count, in_memory, indices, take
from ...base.noise import Stream, derive, exponential, halves, uniform
from ...base.records import evolve, static
from ...base.types import Function, Real, Tree
from ..abilities import Appraisal, PrecisionChecks, StateFunction, Transitions
from ..dynamics import Stepper
from ..states import explain_overflow, float_rows, has_floats, moves_too_little
from .clocked import (
    HALTED,
    LOG_LARGEST_TILT,
    PAUSED,
    ClockedDynamics,
    JumpState,
    Wait,
    log_ratio,
    log_ratio_of,
    restraint,
    tilt_for,
)
from .forcing import forced
from .reactions import (
    FEW,
    Rates,
    are_rates,
    chances_needed,
    choose_reaction,
    explain_rates,
    is_wide,
    total_rate,
)

_FALLS_TO_A_RISE = 5
"""A pilot's rates are raised until its score falls at most this many times for each rise."""


class Gillespie(ClockedDynamics[list[Array]], PrecisionChecks):
    """The jumps of a `JumpProcess` whose rates and increments depend on the state alone."""

    rates: Traced
    reactions: int = static()
    horizon: Real | None = None
    climbing: Callable[[Tree], Array] | None = None
    """For a pilot, the height whose rises are made likely."""
    batches_guide: bool = static(default=False)
    """Whether the guide takes all successors at once. A small one fuses better one by one."""

    def explain_fault(self, x: Tree, time: float) -> str | None:
        return explain_rates(self.rates(x)) or explain_overflow(self.jump)

    def steady_rates(self, x: JumpState) -> Array:
        return jnp.asarray(self.rates(x.x))

    def successors(self, x: Tree) -> Tree:
        return jax.vmap(self.jump, (0, None))(indices(self.reactions), x)

    def has_idled(self, x: JumpState) -> Array:
        return x.reaction == PAUSED

    def seen_from(self, after: Real) -> tuple[Self, None]:
        raise ValueError("These jumps do not pause at a time. Trace them by `trace_for_any_time`.")

    def _draws(self, streams: Stream, age: Array, length: int) -> list[Array]:
        """An exponential for the wait, and the uniforms of `choose_reaction`: two to a complex
        number, since a CPU's kernel has one output."""
        positions = age + indices(length)[:, None]
        pairs = chances_needed(self.reactions) // 2 + 1

        def pair(purpose: int) -> Array:
            first, second = halves(derive(streams, positions, purpose))
            return lax.complex((uniform if purpose else exponential)(first), uniform(second))

        return in_memory(lambda: [pair(purpose) for purpose in range(pairs)])

    def _fire(
        self,
        x: JumpState,
        rates: Rates,
        draw: list[Array],
        sound: Array,
        longest_wait: Array | None = None,
    ) -> tuple[JumpState, Array]:
        """The next state, and the time until it. Waits have no memory, so they may pause."""
        unit_wait, *chances = (part for pair in draw for part in (pair.real, pair.imag))
        reaction, total = choose_reaction(rates, chances[: chances_needed(self.reactions)])
        sound &= total < jnp.inf
        wait = unit_wait / total
        fires = sound & (total > 0)
        otherwise: Array | int = HALTED
        if self.horizon is None:
            wait = jnp.where(fires, wait, 0)
        else:
            left = jnp.maximum((self.horizon - x.clock.value) - x.clock.lost, 0)
            if longest_wait is not None:
                pauses = fires & (longest_wait < left)
                left = jnp.where(pauses, longest_wait, left)
                otherwise = jnp.where(pauses, PAUSED, HALTED)
            fires &= wait <= left
            wait = jnp.where(fires, wait, left)
        after = choose(fires, self.jump(reaction, x.x), x.x)
        clock = x.clock.plus(jnp.where(sound, wait, jnp.nan))
        return JumpState(after, clock, jnp.where(fires, reaction, otherwise)), wait

    def _step(self, step: Array, x: JumpState, draw: list[Array]) -> JumpState:
        rates = self.rates(x.x)
        used = rates if self.climbing is None else self._raised(x, rates, self.climbing)
        return self._fire(x, used, draw, are_rates(rates))[0]

    def stepper(self) -> Stepper:
        programs = (self.rates.program, self.jump.program)
        weight = sum(program.weight for program in programs) + 8 * min(self.reactions, FEW) + 20
        loops = any(x.uses("while") for x in programs)
        return Stepper(self._draws, self._step, weight, loops, is_wide=is_wide(self.reactions))

    def _each(self, function: Function, rates: Rates) -> Any:
        """`function(rate, index)` of every reaction, in the form of `rates`."""
        if isinstance(rates, list):
            return [function(rate, jnp.int32(index)) for index, rate in enumerate(rates)]
        return jax.vmap(function)(rates, indices(self.reactions))

    def _successor(self, x: JumpState, rate: Array, index: Array) -> JumpState:
        return JumpState(choose(rate > 0, self.jump(index, x.x), x.x), x.clock, index)

    def _changes(self, x: JumpState, rates: Array, guide: StateFunction) -> Array:
        return self._changes_of(guide, x, self._each(functools.partial(self._successor, x), rates))

    def _tilts(self, x: JumpState, draw: list[Array], guide: StateFunction) -> Rates:
        rates = self.rates(x.x)
        if not isinstance(rates, list):
            return in_memory(lambda: tilt_for(self._changes(x, rates, guide)))
        if self.batches_guide:
            return list(tilt_for(self._changes(x, jnp.stack(rates), guide)))
        here = guide(x)
        return self._each(lambda *one: tilt_for(guide(self._successor(x, *one)) - here), rates)

    def steer_by(
        self, x: JumpState, draw: list[Array], tilts: Any, longest_wait: Array | None
    ) -> tuple[JumpState, Array]:
        rates = self.rates(x.x)
        time_left = None if self.horizon is None else self._time_left(x)
        tilts = list(tilts) if isinstance(rates, list) else tilts
        tilts = self._forced(rates, tilts, time_left)
        tilted = jax.tree.map(jnp.multiply, rates, tilts)
        total = total_rate(rates)
        raised = total_rate(tilted)
        scale = restraint(total, raised, time_left)
        used = jax.tree.map(lambda r: r * scale, tilted)
        after, wait = self._fire(x, used, draw, are_rates(rates), longest_wait)
        firing = -jnp.log(self._of_fired(tilts, after) * scale)
        firing = jnp.where(after.reaction < 0, 0, firing)
        ratio = firing if self.horizon is None else log_ratio(firing, scale * raised - total, wait)
        return after, ratio

    def _time_left(self, x: JumpState) -> Array:
        assert self.horizon is not None
        return jnp.maximum(self.horizon - x.clock.value, 0)

    def for_network(self) -> Self:
        return evolve(self, batches_guide=True)

    def appraise(
        self,
        step: Array,
        x: JumpState,
        after: JumpState,
        draw: list[Array],
        guide: StateFunction,
        later: StateFunction,
    ) -> Appraisal:
        rates = jnp.asarray(self.rates(x.x))
        changes = jnp.minimum(self._changes(x, rates, guide), LOG_LARGEST_TILT)
        wait = (
            None if self.horizon is None else Wait(after.clock.since(x.clock), self._time_left(x))
        )
        ratio = log_ratio_of(rates, changes, indices(self.reactions) == after.reaction, wait)
        return Appraisal(ratio, residual=ratio + later(after) - guide(x), value=guide(x))

    def _of_fired(self, values: Rates, after: JumpState) -> Array:
        return total_rate(
            self._each(lambda value, i: jnp.where(i == after.reaction, value, 0), values)
        )

    def exploring(self, height: Callable[[Tree], Array]) -> Self:
        return evolve(self, climbing=height)

    def _raised(self, x: JumpState, rates: Rates, height: Callable[[Tree], Array]) -> Rates:
        """The rates, with rises at least a fifth as likely as falls, and likely by the horizon.
        Rare jumps are forced as often, so that the pilot sees every state."""
        changes = self._each(lambda *one: height(self._successor(x, *one).x) - height(x.x), rates)
        up, down = (
            total_rate(
                jax.tree.map(lambda r, c, s=sign: jnp.where(s * c > 0, r, 0), rates, changes)
            )
            for sign in (1, -1)
        )
        wanted = jnp.maximum(
            down / _FALLS_TO_A_RISE, 0 if self.horizon is None else 1 / self.horizon
        )
        tilts = jax.tree.map(lambda c: jnp.where((c > 0) & (up < wanted), wanted / up, 1), changes)
        tilts = forced(rates, tilts, 1 / _FALLS_TO_A_RISE, None)
        return jax.tree.map(jnp.multiply, rates, tilts)

    def transitions(
        self, steps: Array, states: JumpState, streams: Stream, active: Array
    ) -> Transitions:
        def successors(x: JumpState) -> tuple[JumpState, Array]:
            rates = jnp.asarray(self.rates(x.x))
            return self._each(functools.partial(self._successor, x), rates), rates

        return Transitions(*jax.vmap(successors, out_axes=1)(states), count(active))

    def too_fine(self, steps: Array, states: JumpState, streams: Stream) -> Array:
        if not has_floats(states.x) or self.jump.program.uses("while"):
            return jnp.zeros((steps.size, 1), bool)
        # Only at zero does an increment show that rounding would swallow elsewhere.
        zero = jax.tree.map(jnp.zeros_like, take(states.x, jnp.int32(0)))
        moves = float_rows(jax.vmap(self.jump, (0, None))(indices(self.reactions), zero))
        return moves_too_little(float_rows(states.x), moves)

    def log_likelihood(
        self, moved: Self, step: Array, x: JumpState, after: JumpState, draw: list[Array]
    ) -> Array:
        rates = moved.rates(x.x)
        idle = after.reaction < 0
        fired = jnp.log(jnp.where(idle, 1, self._of_fired(rates, after)))
        if self.horizon is None:  # Only the order of the jumps counts.
            return fired - jnp.log(jnp.where(idle, 1, total_rate(rates)))
        return fired - total_rate(rates) * after.clock.since(x.clock)
