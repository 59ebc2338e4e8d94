"""SBML's events, and the times at which its laws switch, as the agenda of a jump process.

A trigger can only change when a count does, or when the time passes a value that it is compared
with. So triggers are read after every step, and a path pauses at each of those values.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.precision import remedy
from ..backend.traced import Traced
from ..backend.tracing import trace
from ..base import checks
from ..base.arrays import Sum, choose
from ..base.records import static
from ..base.types import Floats, Tree, real
from ..processes.jumps.agenda import (
    Agenda,
    Followed,
    Piece,
    in_two_floats,
    just_after,
    require_resolved,
)
from .description import is_count
from .formulas import ONE, apply, evaluate, nearest_count
from .vectors import Vectors, counts_of

_LONGEST_CASCADE = 1000
"""Events that have set one another off so often at one time are taken never to stop."""
TANGLED = (
    f"events set one another off {_LONGEST_CASCADE:,} times at once, or one was triggered with new "
    "values while it still waited. Make each leave the triggers of the others false."
)


class _Memory(NamedTuple):
    since: Array
    """The last switching time that the path has passed."""
    triggers: Array


class _Cascade(NamedTuple):
    x: Tree
    before: Array
    now: Array
    """The triggers before and after the last event."""
    pending: Array
    """How many times each is still to be carried out."""
    values: Array
    """Those of each assignment when its event was triggered."""
    length: Array
    """It is NaN after a fault."""


class Switches(Agenda):
    """The agenda of a network with no events."""

    switch_times: Traced
    """x -> a vector of times."""
    lost: Floats
    """What float32 loses of those that are constant."""

    def begin(self, x: Tree) -> _Memory:
        return _Memory(jnp.zeros((), real()), jnp.zeros(0, bool))

    def times(self, x: Tree) -> Array:
        return self.switch_times(x)

    def piece(self, x: Tree, memory: Any) -> Piece:
        times = self.times(x)
        ahead = jnp.where(times > just_after(memory.since), times, jnp.inf)
        until = jnp.min(ahead, initial=jnp.inf)
        lost = jnp.max(self.lost, initial=-jnp.inf, where=(ahead == until) & (until < jnp.inf))
        return Piece(memory.since, Sum(until, jnp.where(until < jnp.inf, lost, 0)))

    def follow(self, x: Tree, memory: Any, time: Array, is_due: Array) -> Followed:
        return Followed(x, self._passed(x, memory, is_due), sound=True)

    def _passed(self, x: Tree, memory: _Memory, is_due: Array) -> _Memory:
        until = self.piece(x, memory).until.value
        return memory._replace(since=jnp.where(is_due, until, memory.since))


class Events(Switches):
    triggers: Traced
    """(t, x) -> a number for each event."""
    assignments: Traced
    """(t, x) -> a number for each assignment."""
    volumes: Traced | None
    """(t, x) -> the factor on each assignment, if any sets a concentration in a volume that varies.
    The volume is that at its turn, whenever the concentration was worked out."""
    converted: Floats | None
    """Whether each assignment is to a count that comes from another unit, if any is."""
    owners: Floats
    targets: Floats
    """For each assignment, its event; and its place among the counts, followed by the variables."""
    persists: Floats
    uses_trigger_time: Floats
    labels: tuple[tuple[str, str], ...] = static()
    """The ids of each assignment's event and target."""

    def begin(self, x: Tree) -> _Memory:
        memory = super().begin(x)
        return memory._replace(triggers=self.triggers(just_after(memory.since), x) != 0)

    def follow(self, x: Tree, memory: Any, time: Array, is_due: Array) -> Followed:
        return self.settle(x, self._passed(x, memory, is_due), time, is_due)

    def settle(self, x: Tree, memory: _Memory, time: Array, is_due: Array) -> Followed:
        """`time >= 5` and `time == 5` turn true at that time, and `time > 5` just after it."""
        after = just_after(memory.since)
        first = self._cascade(x, memory.triggers, jnp.where(is_due, memory.since, after), time)
        second = self._cascade(first.x, first.now, after, time)
        sound = first.length + second.length < _LONGEST_CASCADE
        return Followed(second.x, memory._replace(triggers=second.now), sound)

    def _cascade(self, x: Tree, before: Array, moment: Array, time: Array) -> _Cascade:
        """Carry out events one at a time, and read the triggers again after each."""

        def waiting(state: _Cascade) -> Array:
            kept = jnp.where(state.now | self.persists, state.pending, 0)
            return kept + (state.now & ~state.before)

        def carry_out_one(state: _Cascade) -> _Cascade:
            fresh = self.assignments(time, state.x)
            triggered = state.now & ~state.before
            values = jnp.where(
                (triggered | ~self.uses_trigger_time)[self.owners], fresh, state.values
            )
            # An event that waits twice over has room for only one set of values.
            twice = (waiting(state) > 1) & self.uses_trigger_time
            overwrites = jnp.any(twice[self.owners] & (values != state.values))
            event = jnp.argmax(waiting(state) > 0)
            amounts = self._amounts(values, time, state.x)
            x, sound = self._assign(state.x, amounts, self.owners == event)
            sound &= ~overwrites
            return _Cascade(
                x=choose(sound, x, state.x),
                before=state.now,
                now=self.triggers(moment, x) != 0,
                pending=waiting(state).at[event].add(-1),
                values=values,
                length=jnp.where(sound, state.length + 1, jnp.nan),
            )

        start = _Cascade(
            x=x,
            before=before,
            now=self.triggers(moment, x) != 0,
            pending=jnp.zeros(before.shape, real()),
            values=jnp.zeros(len(self.labels), real()),
            length=jnp.zeros((), real()),
        )
        return lax.while_loop(
            lambda state: waiting(state).any() & (state.length < _LONGEST_CASCADE),
            carry_out_one,
            start,
        )

    def _amounts(self, values: Array, time: Array, x: Tree) -> Array:
        if self.volumes is not None:
            values *= self.volumes(time, x)
        if self.converted is None:
            return values
        return jnp.where(self.converted, nearest_count(jnp, values), values)

    def _are_sound(self, values: Array, counts: Array) -> Array:
        is_sound_count = is_count(values, counts.dtype) & (values < _first_inexact())
        return jnp.where(self.targets < counts.size, is_sound_count, ~jnp.isnan(values))

    def _assign(self, x: Any, values: Array, chosen: Array) -> tuple[Tree, Array]:
        def put(vector: Array, places: Floats, numbers: Array) -> Array:
            places = jnp.where(chosen & (places >= 0), places, vector.size)
            return vector.at[places].set(numbers.astype(vector.dtype), mode="drop")

        counts = counts_of(x)
        sound = jnp.all(self._are_sound(values, counts) | ~chosen)
        counts = put(counts, self.targets, jnp.round(values))
        if not isinstance(x, dict):
            return counts, sound
        variables = put(x["variables"], self.targets - counts.size, values)
        return {"counts": counts, "variables": variables}, sound

    def explain(self, states: Iterable[Tree], time: float) -> str | None:
        """What an assignment would do wrong at one of these states."""
        for x in states:
            moment = jnp.asarray(time, real())
            values = self._amounts(self.assignments(moment, x), moment, x)
            for place in np.flatnonzero(~self._are_sound(values, counts_of(x))):
                event, target = self.labels[place]
                said = f"the event `{event}` sets `{target}` to {float(values[place]):.6g}"
                if values[place] >= _first_inexact():
                    return f"{said}, which {real()} cannot count to. {remedy(real())}"
                return (
                    f"{said}. A count must be a whole number and not negative: round it in the "
                    "file, by `floor`."
                )
        return None


def _first_inexact() -> float:
    """From here on, floats skip whole numbers."""
    return 2 / float(np.finfo(real()).eps)


def agenda_of(vectors: Vectors, state: Tree) -> Switches | None:
    """For states with these shapes."""
    model = vectors.model
    if not (model.events or model.switch_times):
        return None
    switch_times = vectors.all(model.switch_times)
    switches = (trace("events", lambda x: switch_times(None, x), state), _lost_parts(vectors))
    if not model.events:
        return Switches(*switches)
    time = jax.ShapeDtypeStruct((), real())
    labels = [(event, target) for event in model.events for target in event.assignments]
    triggers = vectors.all([event.trigger for event in model.events])
    volumes = [event.volumes.get(target, ONE) for event, target in labels]
    volumes = [ONE if x.symbols.isdisjoint(model.varying) else x for x in volumes]
    amounts = [event.assignments[target] for event, target in labels]
    pairs = zip(amounts, volumes, strict=True)
    assignments = vectors.all([x if by is ONE else apply("divide", x, by) for x, by in pairs])
    have_volumes = any(x is not ONE for x in volumes)
    converted = np.array([target in model.converted for _, target in labels])
    quantities = [*model.counted, *model.variables]
    return Events(
        *switches,
        triggers=trace("events", triggers, time, state),
        assignments=trace("events", assignments, time, state),
        volumes=trace("events", vectors.all(volumes), time, state) if have_volumes else None,
        converted=converted if converted.any() else None,
        owners=np.array([model.events.index(event) for event, _ in labels], np.int32),
        targets=np.array([quantities.index(target) for _, target in labels], np.int32),
        persists=np.array([event.persists for event in model.events]),
        uses_trigger_time=np.array([event.uses_trigger_time for event in model.events]),
        labels=tuple((event.id, target) for event, target in labels),
    )


def _lost_parts(vectors: Vectors) -> Floats:
    model = vectors.model
    times = [
        evaluate(x, vectors.values) if x.symbols.isdisjoint(model.varying) else 0.0
        for x in model.switch_times
    ]
    known = np.array([0.0 if checks.is_traced(x) else x for x in times], float)
    require_resolved(np.sort(known[np.isfinite(known) & (known > 0)]))
    return in_two_floats(known).lost
