"""Jump processes with timed rates, an agenda, jumps of random size, or a time to be seen at.

All rest on steps in which nothing fires. Waits have no memory, so a path may stop at any time and
draw anew. It does so at `after`, at the agenda's times, and whenever `dt` has passed. Over such a
window each rate gets a bound. Events are proposed at the rates of those bounds, and one is kept
with the chance of its true rate over its bound (Lewis and Shedler, "Simulation of nonhomogeneous
Poisson processes by thinning"). That is exact as long as the bounds hold, and every step checks
that they do.
"""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...backend.lattices import Units
from ...backend.traced import Traced
from ...base.arrays import Sum, choose, in_memory, indices
from ...base.derivatives import any_flagged, no_derivative
from ...base.noise import Stream, derive, exponential, uniform
from ...base.records import evolve, static
from ...base.types import Real, Tree, real
from ..abilities import Appraisal, StateFunction, TimeDependence, Transitions
from ..dynamics import Dynamics, Stepper, offered, sampled_transitions
from ..states import explain_overflow
from .agenda import Agenda, PeriodicSchedule, Piece, just_after
from .bounds import TimedRates, Window
from .clocked import (
    HALTED,
    LOG_LARGEST_TILT,
    PAUSED,
    ClockedDynamics,
    JumpState,
    Wait,
    log_ratio,
    log_ratio_of,
    longest_safe_wait,
    restraint,
    tilt_for,
)
from .reactions import FEW, chances_needed, choose_reaction, explain_rates, is_wide

_NEAR_POLE = -3
"""The `reaction` of a step that ended with its window is `PAUSED`; or this, if the window was cut
short because a rate was infinite a moment ago. Any event that was proposed has its number among the
outcomes; and if it was not kept, that plus the number of outcomes."""
_CHANGED = -4
"""That of a window at whose end the agenda changed the state."""
_TAILS = 2.0 ** -np.array([26, 22, 18, 15, 12, 10, 8, 6, 4, 3, 2])
_EDGES = np.concatenate([[0, 0], _TAILS, [0.5], 1 - _TAILS[::-1], [1]])
"""A steered step draws a jump from each of these strata of its first uniform, and the guide chooses
among them. They narrow towards both ends, since a rare event may need a jump from far in a tail.
The first stratum is empty, and stands for a plain draw."""
_GAUSS_NODES = (0.5 - 0.5 / 3**0.5, 0.5 + 0.5 / 3**0.5)
_WAIT, _KEEP, _PROBE, _SIZE, _CHOICE = range(5)
"""The purposes of a step's random numbers."""

_TABLE_DRAWS = 32
_SHARE_TO_A_PAUSE = 1 / 8
_SHORTEST_PAUSE = 1 / 256
"""Tilts hold for that share of the time left, and at least for this share of the whole piece."""


class GeneralGillespie(ClockedDynamics[Stream], TimeDependence):
    """The jumps of such a process. A step's noise is a stream, from which it draws what it needs.

    Its `jump` takes a stream, its first word, a reaction and a state.
    """

    rates: Traced
    """(t, x) -> a vector of rates."""
    dt: Real | None
    has_random_jumps: bool = static()
    horizon: Real | None = None
    after: Real | None = None
    agenda: Agenda | None = None
    pauses: bool = static(default=False)
    """Whether a steered wait pauses on its way to the agenda's next time, for new tilts."""

    table_suffices = False

    @property
    def _reactions(self) -> int:
        return self.rates.output.size

    @property
    def _strata(self) -> int:
        return len(_EDGES) - 1 if self.has_random_jumps else 1

    @property
    def _waits_matter(self) -> bool:
        return any(time is not None for time in (self.dt, self.horizon, self.after, self.agenda))

    def begin(self, x: Tree) -> JumpState:
        memory = None if self.agenda is None else self.agenda.begin(x)
        return super().begin(x)._replace(memory=memory)

    def has_idled(self, x: JumpState) -> Array:
        refused = x.reaction >= self._reactions * self._strata
        return refused | (x.reaction == PAUSED) | (x.reaction == _NEAR_POLE)

    def on_lattice(self, start: list[Units]) -> tuple[Self, list[Units]]:
        if self.agenda is None:
            return super().on_lattice(start)
        agenda, units = self.agenda.on_lattice(super().on_lattice(start)[1])
        dynamics, units = super().on_lattice(units)
        return evolve(dynamics, agenda=agenda), units

    def broken(self, x: JumpState, before: JumpState) -> Array:
        broken = super().broken(x, before)
        return broken if self.agenda is None else broken | self.agenda.broken(x.x, before.x)

    def check_derivative(self, flags: Self) -> None:
        super().check_derivative(flags)
        if any_flagged(flags.agenda):
            raise no_derivative(
                "the time or the change of a `schedule` or an event",
                "only the rates have one. Use finite differences.",
            )

    def seen_from(self, after: Real) -> tuple[Self, None]:
        return evolve(self, after=after), None

    def depends_on_time(self, states: JumpState) -> Array:
        repeats = self.dt is None and is_periodic(self)
        return jnp.array(has_timed_jumps(self, self.jump.output) and not repeats)

    def rewound(self, x: JumpState) -> JumpState:
        if not isinstance(self.agenda, PeriodicSchedule):
            return super().rewound(x)
        clock, memory = self.agenda.rewound(x.clock, x.memory)
        return x._replace(clock=clock, memory=memory)

    def ends_period(self, x: JumpState) -> Array:
        assert isinstance(self.agenda, PeriodicSchedule)
        has_just_begun = x.clock.value <= just_after(self.agenda.piece(x.x, x.memory).since)
        return (x.reaction < 0) & self.agenda.is_at_start(x.memory) & has_just_begun

    def for_network(self) -> Self:
        # With a horizon, the guide says when to pause.
        return evolve(self, pauses=is_periodic(self) and self.horizon is None)

    def transitions(
        self, steps: Array, states: Tree, streams: Stream, active: Array
    ) -> Transitions:
        return sampled_transitions(self, _TABLE_DRAWS, steps, states, streams, active)

    def tail_jumps(self, x: Tree, stream: Stream, chance: float) -> Tree:
        """The user's states after the jumps from `x` that lie this far out in either tail."""
        words = np.array([chance * 2**32, (1 - chance) * 2**32], np.uint32)
        return jax.vmap(self.jump, (None, 0, 0, None))(
            stream, jnp.repeat(words, self._reactions), jnp.tile(indices(self._reactions), 2), x
        )

    @property
    def timed_rates(self) -> TimedRates | None:
        if self.dt is None:
            return None
        return TimedRates(self.rates, self.dt, self.horizon, self.agenda)

    def _piece(self, x: JumpState) -> Piece | None:
        return None if self.agenda is None else self.agenda.piece(x.x, x.memory)

    def _rates_in(self, piece: Piece | None, time: Array, x: Tree) -> Array:
        if (timed := self.timed_rates) is not None:
            return timed._replace(piece=piece).at(time, x)
        # With no `dt`, the rates keep their values from one break to the next.
        return self.rates(time if piece is None else just_after(piece.since), x)

    def steady_rates(self, x: JumpState) -> Array:
        return self._window(x).bounds

    def rates_at(self, time: float, x: Tree) -> Array:
        """The rates of the user's state, for a message."""
        moment = jnp.asarray(time, real())
        piece = None if self.agenda is None else self.agenda.piece_at(moment, x)
        return self._rates_in(piece, moment, x)

    def _window(self, x: JumpState) -> Window:
        time, lost = x.clock
        end = jnp.asarray(jnp.inf if self.dt is None else time + self.dt, real())
        if self.horizon is not None:
            end = jnp.minimum(end, self.horizon)
        if self.after is not None:
            end = jnp.where(time < self.after, jnp.minimum(end, self.after), end)
        if (piece := self._piece(x)) is not None:
            lost -= jnp.where(piece.until.value <= end, piece.until.lost, 0)
            end = jnp.minimum(end, piece.until.value)
        if (timed := self.timed_rates) is not None:
            past_pole = x.reaction == _NEAR_POLE
            return timed._replace(piece=piece).window(time, lost, end, x.x, past_pole)
        rates = self._rates_in(piece, time, x.x)
        length = jnp.maximum((end - time) - lost, 0)
        return Window(end, length, bounds=jnp.where(rates >= 0, rates, jnp.nan))

    def _outcome(self, x: JumpState, bits: Stream, outcome: Array) -> Tree:
        """The state after a reaction. Outcomes go through all the reactions for each stratum."""
        stratum = outcome // self._reactions
        lows, widths = (
            jnp.asarray(2.0**32 * x, jnp.uint32) for x in (_EDGES[:-1], np.diff(_EDGES))
        )
        own = derive(bits, _SIZE, stratum)
        word = lows[stratum] + derive(own, 1).low % jnp.maximum(widths[stratum], 1)
        return self.jump(own, word, outcome % self._reactions, x.x)

    def _thin(
        self, x: JumpState, window: Window, wait: Array, reaction: Array, bits: Stream
    ) -> tuple[Array, Array]:
        """Whether to keep an event, and whether the rates stay within their bounds."""
        if (timed := self.timed_rates) is None:
            return jnp.array(True), jnp.array(True)
        timed = timed._replace(piece=self._piece(x))
        then = timed.at(x.clock.value + wait, x.x)
        # A peak that the bounds have missed draws no events, so one more time is looked at.
        probe = timed.at(x.clock.value + uniform(derive(bits, _PROBE)) * window.length, x.x)
        holds = jnp.all(timed.hold(window, then) & timed.hold(window, probe))
        rates = jnp.where(window.at_pole, window.bounds, then)
        return uniform(derive(bits, _KEEP)) * window.bounds[reaction] <= rates[reaction], holds

    def _fire(
        self, x: JumpState, window: Window, proposed: Array, bits: Stream
    ) -> tuple[JumpState, Array]:
        """The next state and the time until it, with outcomes proposed at these rates."""
        chances = [uniform(derive(bits, _CHOICE, i)) for i in range(chances_needed(proposed.size))]
        outcome, total = choose_reaction(proposed if proposed.size > FEW else [*proposed], chances)
        wait = exponential(derive(bits, _WAIT)) / total
        fires = (total > 0) & (wait <= window.length)
        at_rest = ~fires & (window.end == jnp.inf)
        wait = jnp.where(fires, wait, jnp.where(at_rest, 0, window.length))
        kept, holds = self._thin(x, window, wait, outcome % self._reactions, bits)
        sound = holds & (total < jnp.inf) & ~jnp.isnan(x.clock.value)

        ends = at_rest if self.horizon is None else window.end >= self.horizon
        pause = jnp.where(window.near_pole, _NEAR_POLE, PAUSED)
        refused = outcome + self._reactions * self._strata
        reaction = jnp.where(
            fires, jnp.where(kept, outcome, refused), jnp.where(ends, HALTED, pause)
        )
        # A pause sets the clock exactly, so that it is not a float short of `after`.
        clock = choose(fires | at_rest, x.clock.plus(wait), Sum(window.end, jnp.zeros((), real())))
        after = JumpState(
            x=choose(fires & kept & sound, self._outcome(x, bits, outcome), x.x),
            clock=clock._replace(value=jnp.where(sound, clock.value, jnp.nan)),
            reaction=reaction.astype(jnp.int32),
        )
        return self._follow_agenda(x, window, after), wait

    def _follow_agenda(self, x: JumpState, window: Window, after: JumpState) -> JumpState:
        """`after`, with whatever the agenda then does."""
        if self.agenda is None:
            return after
        until = self.agenda.piece(x.x, x.memory).until
        paused = after.reaction < 0
        is_due = paused & (window.end >= until.value) & (until.value < jnp.inf)
        # A time that has just moved into the past is due at once, and does not set the clock back.
        clock = choose(is_due, choose(until.value < x.clock.value, x.clock, until), after.clock)
        state, memory, sound = self.agenda.follow(after.x, x.memory, clock.value, is_due)
        sound &= ~jnp.isnan(after.clock.value)

        pairs = zip(jax.tree.leaves(state), jax.tree.leaves(after.x), strict=True)
        changed = jnp.stack([jnp.any(new != old) for new, old in pairs]).any()
        following = self.agenda.piece(state, memory).until.value
        has_more = (following <= window.end) & (following < jnp.inf)
        halts = self.has_halted(after) & ~has_more
        pause = jnp.where(changed, _CHANGED, jnp.minimum(after.reaction, PAUSED))
        return JumpState(
            x=state,
            clock=clock._replace(value=jnp.where(sound, clock.value, jnp.nan)),
            reaction=jnp.where(paused & ~halts, pause, after.reaction),
            memory=memory,
        )

    def stepper(self) -> Stepper[JumpState, Stream]:
        def draws(streams: Stream, age: Array, length: int) -> Stream:
            return in_memory(lambda: derive(streams, age + indices(length)[:, None]))

        def step(step: Array, x: JumpState, bits: Stream) -> JumpState:
            window = self._window(x)
            return self._fire(x, window, window.bounds, bits)[0]

        programs = (self.rates.program, self.jump.program)
        loops = any(x.uses("while") for x in programs)
        return Stepper(draws, step, weight=1000, loops=loops, is_wide=is_wide(self._reactions))

    def _outcome_rates(self, window: Window) -> Array:
        shares = np.diff(_EDGES) if self.has_random_jumps else np.ones(1)
        return jnp.outer(shares.astype(real()), window.bounds).ravel()

    def _changes(
        self, x: JumpState, window: Window, bits: Stream, guide: StateFunction
    ) -> tuple[Array, Array]:
        """For each outcome, the rate at which it is proposed, and how it changes the guide."""
        rates = self._outcome_rates(window)

        def successor(rate: Array, outcome: Array) -> JumpState:
            state = choose(rate > 0, self._outcome(x, bits, outcome), x.x)
            return x._replace(x=state, reaction=outcome)

        def successors() -> JumpState:
            return jax.vmap(successor)(rates, indices(rates.size))

        # XLA would draw random jumps anew for each feature of the guide, and one at a time.
        reached = in_memory(successors) if self.has_random_jumps else successors()
        changes = self._changes_of(guide, x, reached)
        return rates, jnp.minimum(jnp.nan_to_num(changes), LOG_LARGEST_TILT)

    def _log_ratio(self, rates: Array, log_tilts: Array, after: JumpState, wait: Wait) -> Array:
        proposed = (after.reaction >= 0) & (indices(rates.size) == after.reaction % rates.size)
        if self._waits_matter:
            return log_ratio_of(rates, log_tilts, proposed, wait)
        return jnp.where(proposed.any(), log_ratio_of(rates, log_tilts, proposed, None), 0)

    def _tilts(self, x: JumpState, draw: Stream, guide: StateFunction) -> Array:
        return tilt_for(self._changes(x, self._window(x), draw, guide)[1])

    def steer_by(
        self, x: JumpState, draw: Stream, tilts: Array, longest_wait: Array | None
    ) -> tuple[JumpState, Array]:
        window = self._window(x)
        time_left = window.length if self._waits_matter else None
        if self.pauses and (piece := self._piece(x)) is not None:
            shortest = _SHORTEST_PAUSE * (piece.until.value - piece.since)
            safe = longest_safe_wait(self._outcome_rates(window), tilts, x.clock.value, window.end)
            longest_wait = jnp.minimum(
                jnp.maximum(_SHARE_TO_A_PAUSE * window.length, shortest), safe
            )
        if longest_wait is not None:
            window = window.ending_by(x.clock.value + longest_wait, x.clock)
        rates = self._outcome_rates(window)
        tilts = self._forced(rates, tilts, time_left)
        tilted = rates * tilts
        total = rates.sum()
        raised = tilted.sum()
        scale = restraint(total, raised, time_left)
        after, wait = self._fire(x, window, tilted * scale, draw)
        proposed = indices(tilts.size) == after.reaction % tilts.size
        firing = jnp.where(after.reaction < 0, 0, -jnp.log(scale * tilts.sum(where=proposed)))
        extra_rate = scale * raised - total
        return after, firing if time_left is None else log_ratio(firing, extra_rate, wait)

    def appraise(
        self,
        step: Array,
        x: JumpState,
        after: JumpState,
        draw: Stream,
        guide: StateFunction,
        later: StateFunction,
    ) -> Appraisal:
        window = self._window(x)
        rates, changes = self._changes(x, window, draw, guide)
        wait = Wait(after.clock.since(x.clock), window.length)
        ratio = self._log_ratio(rates, changes, after, wait)
        exact = after.reaction < rates.size  # A refused event is noise that no guide can remove.
        residual = ratio + later(after) - guide(x)
        return Appraisal(ratio, residual=jnp.where(exact, residual, 0), value=guide(x))

    def explain_fault(self, x: Tree, time: float) -> str | None:
        if self.timed_rates is None:
            return explain_rates(self.rates_at(time, x)) or explain_overflow(self.jump)
        if (cause := self.timed_rates.explain(x, time)) or self._has_unsound_jump(x):
            return cause or explain_overflow(self.jump)
        return (
            f"the score was NaN, or `rates` left its bounds for a moment within `dt={self.dt:g}`. "
            "Check that each rate is finite and not negative, and lower `dt` to a fraction of the "
            "shortest time in which one changes."
        )

    def successors(self, x: Tree) -> Tree:
        bits = Stream(jnp.uint32(0), jnp.uint32(0))
        outcomes = indices(self._reactions * self._strata)
        return jax.vmap(functools.partial(self._outcome, self.begin(x), bits))(outcomes)

    def _has_unsound_jump(self, x: Tree) -> bool:
        """Whether some jump from `x` leaves a state that is no longer sound."""
        before = self.begin(x)
        breaks = jax.vmap(lambda after: self.broken(before._replace(x=after), before))
        return bool(breaks(self.successors(x)).any())

    def log_likelihood(
        self, moved: Self, step: Array, x: JumpState, after: JumpState, draw: Stream
    ) -> Array:
        wait = after.clock.since(x.clock)
        kept = (after.reaction >= 0) & (after.reaction < self._reactions * self._strata)
        rates_at = functools.partial(moved._rates_in, self._piece(x), x=x.x)
        rates = rates_at(x.clock.value + wait)
        fired = jnp.log(jnp.where(kept, rates[after.reaction % self._reactions], 1))
        if not self._waits_matter:
            return fired - jnp.log(jnp.where(kept, rates.sum(), 1))
        totals = (rates_at(x.clock.value + node * wait).sum() for node in _GAUSS_NODES)
        return fired - wait * sum(totals) / len(_GAUSS_NODES)


def timed_rates(dynamics: Dynamics) -> TimedRates | None:
    """The rates of these dynamics, if they are jumps whose rates take the time."""
    return None if (jumps := dynamics.ability(GeneralGillespie)) is None else jumps.timed_rates


def has_timed_jumps(dynamics: Dynamics, state: Tree) -> bool:
    """Whether they are jumps whose law changes with time, for states with these shapes."""
    if (jumps := dynamics.ability(GeneralGillespie)) is None:
        return False
    has_times = jumps.agenda is not None and jax.eval_shape(jumps.agenda.times, state).size > 0
    return jumps.dt is not None or has_times


def period_of(dynamics: Dynamics) -> Real | None:
    """That of their schedule, if they are jumps with one that repeats."""
    jumps = dynamics.ability(GeneralGillespie)
    agenda = None if jumps is None else jumps.agenda
    return agenda.marks.value[-2] if isinstance(agenda, PeriodicSchedule) else None


def is_periodic(dynamics: Dynamics) -> bool:
    jumps = dynamics.ability(GeneralGillespie)
    return jumps is not None and isinstance(jumps.agenda, PeriodicSchedule)


def is_in_phase(dynamics: Dynamics, x: Any) -> Array | bool:
    """Whether `x` has just ended a period, if the dynamics have one."""
    return not is_periodic(dynamics) or offered(dynamics, GeneralGillespie).ends_period(x)


def draws_sizes(dynamics: Dynamics) -> bool:
    """Whether they are jumps of random size."""
    return (jumps := dynamics.ability(GeneralGillespie)) is not None and jumps.has_random_jumps
