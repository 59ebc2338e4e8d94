"""What befalls a jump process apart from its reactions, as by `JumpProcess(schedule=)`."""

import functools
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...backend import lattices
from ...backend.lattices import Units
from ...backend.lifting import lifted
from ...backend.precision import remedy
from ...backend.programs import Program
from ...backend.traced import Traced
from ...backend.tracing import like
from ...base import checks
from ...base.arrays import Sum, choose, count, take
from ...base.records import Record, evolve
from ...base.types import Function, Real, Tree, real
from ..states import is_broken, trace_update

_MARGIN = 4
"""Rates are read this many gaps between floats from a break, where rounding cannot carry a
comparison with the time to the wrong side."""
_SAME_TIME = 1e-12
"""Times that differ by this share, as 3 * 0.1 and 0.3 do, are meant to be one."""
_LEADING_BITS = 10
"""So many of a period's bits leave room in float32 for 8,192 periods."""


def _margin() -> float:
    return _MARGIN * float(np.finfo(real()).eps)


def just_after(time: Real) -> Array:
    return jnp.maximum(time * (1 + _margin()), np.finfo(real()).tiny / _margin())


def in_two_floats(times: np.ndarray) -> Sum:
    """Times with what float32 loses of them, which would be a part in fifty of a short pulse."""
    value = times.astype(real())
    lost = np.subtract(times, value, out=np.zeros_like(times), where=np.isfinite(value))
    return Sum(value, lost.astype(real()))  # type: ignore[arg-type]


def are_distinct(times: np.ndarray) -> np.ndarray:
    """Whether each of some sorted times differs from the one before."""
    return np.diff(times, prepend=-1) > _SAME_TIME * times


def require_resolved(times: np.ndarray) -> None:
    """Refuse sorted breaks with no room between them in which to read the rates."""
    times = times[are_distinct(times)]
    if (close := np.flatnonzero(np.diff(times) < 3 * _margin() * times[1:])).size:
        first, second = times[close[0] : close[0] + 2].tolist()
        raise ValueError(
            f"The times {first!r} and {second!r} are too close for {real()} to tell what the rates "
            f"are between them. {remedy(real())}"
        )


class Piece(NamedTuple):
    """The time from one break to the next."""

    since: Array
    until: Sum

    def inside(self, time: Array) -> Array:
        """The nearest time that is surely on this side of both breaks."""
        return jnp.clip(time, self.since * (1 + _margin()), self.until.value * (1 - _margin()))


class Followed(NamedTuple):
    x: Tree
    memory: Tree
    sound: Array | bool


class Agenda(Record):
    """A path pauses at each of its times. How far it has come is in its `memory`, and is never
    read off the clock: a jump whose time rounded past a dose would then skip it."""

    @abstractmethod
    def begin(self, x: Tree) -> Tree:
        """The memory of a path that starts at `x`."""

    @abstractmethod
    def times(self, x: Tree) -> Array:
        """All the breaks that a path at `x` knows of. There may be none."""

    @abstractmethod
    def piece(self, x: Tree, memory: Tree) -> Piece:
        """The one that a path is in."""

    @abstractmethod
    def follow(self, x: Tree, memory: Tree, time: Array, is_due: Array) -> Followed:
        """What comes of a step that led to `x`. It `is_due` if it came to the end of its piece."""

    def on_lattice(self, units: list[Units]) -> tuple[Self, list[Units]]:
        """As `Lattice.on_lattice`."""
        return self, units

    def broken(self, x: Tree, before: Tree) -> Array | bool:
        return False

    def piece_at(self, time: Array, x: Tree) -> Piece:
        """For a check that follows no path."""
        times = self.times(x)
        until = jnp.min(times, initial=jnp.inf, where=times > time)
        return Piece(jnp.max(times, initial=0, where=times <= time), Sum(until, 0 * time))


class Entry(Record):
    time: Real
    change: Function | None


def checked_entries(schedule: Any) -> tuple[Entry, ...] | None:
    """The user's `schedule`, or None if it is empty."""
    pairs = schedule.items() if isinstance(schedule, dict) else schedule
    usage = "`schedule` must be a list of pairs, such as `[(2.0, lambda x: x + 5), (3.0, None)]`"
    if not isinstance(pairs, Iterable):
        raise TypeError(f"{usage}, not {schedule!r}.")
    entries = []
    for pair in pairs:
        pair = (pair.time, pair.change) if isinstance(pair, Entry) else pair
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(f"{usage}. It holds {pair!r}.")
        time, change = pair
        if change is not None:
            checks.function("change", change, "change(x)")
        entries.append(Entry(checks.scalar("schedule", time, checks.spreads), change))
    return tuple(entries) or None


def checked_period(period: Any, entries: Sequence[Entry] | None) -> Real:
    period = checks.scalar("period", period, checks.positives)
    if entries is None:
        raise ValueError("`period` repeats a `schedule`, and there is none. Leave it out.")
    times = [entry.time for entry in entries]
    if not checks.is_traced([period, times]) and max(times) > period * (1 + _SAME_TIME):
        raise ValueError(
            f"`schedule` has the time {max(times):g}, which lies beyond `period={period:g}`. List "
            "only the times of the first period."
        )
    return period


class Schedule(Agenda):
    """Its memory is the number of its times that have passed."""

    marks: Sum
    """Zero, the times in order, and infinity."""
    rows: Array | np.ndarray
    """For each of those times, what `change` calls it."""
    change: Traced
    """(row, x) -> the state afterwards."""

    def begin(self, x: Tree) -> Array:
        return jnp.int32(0)

    def times(self, x: Tree) -> Array:
        return self.marks.value[1:-1]

    def piece(self, x: Tree, memory: Any) -> Piece:
        return Piece(take(self.marks.value, memory), take(self.marks, memory + 1))

    def follow(self, x: Tree, memory: Any, time: Array, is_due: Array) -> Followed:
        changed = self.change(take(self.rows, memory), x)
        return Followed(choose(is_due, changed, x), memory + is_due, sound=True)

    def on_lattice(self, units: list[Units]) -> tuple[Self, list[Units]]:
        units = lattices.steady_units(self.change, units)
        return evolve(self, change=lattices.snapped(self.change, units, is_update=True)), units

    def broken(self, x: Tree, before: Tree) -> Array:
        return is_broken(self.change, x, before)


class PeriodicSchedule(Schedule):
    """Its last time is the period, after which it begins again."""

    def _period_begins(self, laps: Array) -> Sum:
        """In two floats. The leading bits of the period give an exact product."""
        period = take(self.marks, jnp.int32(self.rows.size))
        leading = lax.reduce_precision(period.value, jnp.finfo(real()).nexp, _LEADING_BITS)
        laps = laps.astype(real())
        return Sum(laps * leading, 0 * laps).plus(laps * (period.value - leading + period.lost))

    def _mark(self, passed: Array) -> Sum:
        mark = take(self.marks, passed % self.rows.size)
        begins = self._period_begins(passed // self.rows.size)
        return begins._replace(lost=begins.lost + mark.lost).plus(mark.value)

    def piece(self, x: Tree, memory: Any) -> Piece:
        return Piece(self._mark(memory).value, self._mark(memory + 1))

    def piece_at(self, time: Array, x: Tree) -> Piece:
        times = self.times(x)
        laps = jnp.floor(time / times[-1])
        passed = count(times[:-1] <= time - laps * times[-1])
        return self.piece(x, laps.astype(jnp.int32) * self.rows.size + passed)

    def follow(self, x: Tree, memory: Any, time: Array, is_due: Array) -> Followed:
        followed = super().follow(x, memory % self.rows.size, time, is_due)
        return followed._replace(memory=memory + is_due)

    def is_at_start(self, memory: Any) -> Array:
        """Whether none of the present period's times has passed."""
        return memory % self.rows.size == 0

    def rewound(self, clock: Sum, memory: Any) -> tuple[Sum, Array]:
        """The same moment of the first period."""
        time = clock.since(self._period_begins(memory // self.rows.size))
        return Sum(jnp.maximum(time, 0), 0 * time), memory % self.rows.size


def trace_schedule(
    entries: Sequence[Entry], period: Real | None, state: Tree, timed: bool
) -> tuple[Schedule, Tree]:
    """The schedule for states like this, and the shapes of the states that it leaves.

    Args:
        timed: Whether the rates take the time.
    """
    entries = entries if period is None else [*entries, Entry(period, None)]
    rows: Array | np.ndarray
    if checks.is_traced([entry.time for entry in entries]):
        times = jnp.array([entry.time for entry in entries])
        rows = jnp.argsort(times).astype(jnp.int32)
        value = jnp.pad(times[rows], 1, constant_values=(0, jnp.inf))
        marks = Sum(value, jnp.zeros_like(value))
        changes = [[entry.change] for entry in entries]
    else:
        ordered = sorted(entries, key=lambda entry: float(entry.time))
        known = np.array([entry.time for entry in ordered], float)
        if timed:
            require_resolved(known)
        firsts = np.flatnonzero(are_distinct(known))
        rows = np.arange(firsts.size, dtype=np.int32)
        marks = in_two_floats(np.pad(known[firsts], 1, constant_values=(0, np.inf)))
        spans = zip(firsts, [*firsts[1:], len(ordered)], strict=True)
        changes = [[entry.change for entry in ordered[first:end]] for first, end in spans]
    row = jax.ShapeDtypeStruct((), jnp.int32)
    change, widened = trace_update("schedule", changes, _change, row, state)
    return (Schedule if period is None else PeriodicSchedule)(marks, rows, change), widened


def _in_turn(changes: Sequence[Function | None], x: Tree) -> Tree:
    shapes = jax.tree.map(np.shape, x)
    for change in filter(None, changes):
        x = change(x)
        if jax.tree.map(np.shape, x) != shapes:
            raise ValueError(
                "A change in `schedule` must return a state with the structure and shapes of "
                f"`start`: {shapes}, not {jax.tree.map(np.shape, x)}."
            )
    return x


def _change(changes: list[list[Function | None]], row: Array, x: Tree) -> Tree:
    """The state after the changes of one row.

    Lanes run every branch. So changes that differ only in their numbers share one, and a year of
    daily doses costs a step as little as a single dose.
    """
    known: dict[tuple[int, ...], Traced] = {}
    forms: dict[Program, dict[int, list[Array]]] = {}
    for index, each in enumerate(changes):
        if (mark := tuple(map(id, each))) not in known:
            call = functools.partial(_in_turn, each)
            closed, output = jax.make_jaxpr(call, return_shape=True)(like(x))
            known[mark] = lifted(Traced(closed.consts, Program(closed.jaxpr, output)))
        forms.setdefault(known[mark].program, {})[index] = known[mark].parameters
    after = x
    for program, members in forms.items():
        places = np.full(len(changes), -1, np.int32)
        places[list(members)] = np.arange(len(members))
        place = jnp.asarray(places)[row]
        stack: Function = jnp.stack if checks.is_traced(members) else np.stack
        tables = [stack(column) for column in zip(*members.values(), strict=True)]
        after = choose(place >= 0, Traced(take(tables, place), program)(x), after)
    return after
