"""A network as a jump process, whose counts are never negative and whose faults have names."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.precision import Float32Error
from ..backend.tracing import like
from ..base import checks
from ..base.arrays import take
from ..base.derivatives import no_derivative
from ..base.records import Record, derived, evolve, static
from ..base.types import Real, Tree, real
from ..processes.dynamics import Dynamics, Process, ReadFromFile
from ..processes.jumps.clocked import JumpState
from ..processes.jumps.direct import Gillespie
from ..processes.jumps.process import JumpProcess
from ..processes.jumps.reactions import by_group, is_wide
from ..processes.jumps.thinning import GeneralGillespie
from .description import CONVENTIONS, Description, is_count, some_of
from .documents import listed
from .events import TANGLED, Events, agenda_of
from .formulas import evaluate
from .vectors import Vectors, counts_of

_NO_COUNT = -(2**30)
"""A traced amount that is no count starts here, which is a fault at the first step."""
_LOOKS = 9
"""To name a negative rate, a window is looked at so often."""


def _has_negative(x: JumpState) -> Array:
    counts = counts_of(x.x)
    return (by_group(counts, jnp.minimum) if is_wide(counts.size) else counts).min() < 0


class _Counted(Record):
    """What the dynamics of a network add to those of any jump process."""

    species: tuple[str, ...] = static(default=())
    reaction_ids: tuple[str, ...] = static(default=())

    def _fire(self, x: JumpState, *arguments: Any) -> tuple[JumpState, Array]:
        """A negative count stops the clock, so that a later birth cannot hide it."""
        after, wait = super()._fire(x, *arguments)  # type: ignore[misc]
        time = jnp.where(_has_negative(x), jnp.nan, after.clock.value)
        return after._replace(clock=after.clock._replace(value=time)), wait

    def broken(self, x: JumpState, before: JumpState) -> Array:
        return super().broken(x, before) | _has_negative(x)  # type: ignore[misc]

    def _explain(self, x: Tree, rates: np.ndarray, successors: Tree) -> str | None:
        """From the rates at some times, and the state after each reaction."""
        for row, reaction in zip(*np.nonzero(~(np.isfinite(rates) & (rates >= 0))), strict=True):
            said = (
                f"reaction `{self.reaction_ids[reaction]}` has the rate {rates[row, reaction]:.6g}"
            )
            if rates[row, reaction] < 0:
                return (
                    f"{said}. If that is a net rate, split a reversible reaction into one for each "
                    "direction. If it should stop at zero, write `max(..., 0)`."
                )
            return f"{said}. Make its kinetic law finite there."
        after = np.asarray(counts_of(successors))
        for reaction, place in zip(
            *np.nonzero((after < 0) & np.any(rates[..., None], 0)), strict=True
        ):
            if after[reaction, place] > _NO_COUNT:  # An overflow lies further down.
                return (
                    f"reaction `{self.reaction_ids[reaction]}` takes `{self.species[place]}` from "
                    f"{counts_of(x)[place]} to {after[reaction, place]}. Make its kinetic law zero "
                    "when too few are left: for a pair, write `A * (A - 1)` in place of `A^2`."
                )
        return None


class _Direct(_Counted, Gillespie):
    def explain_fault(self, x: Tree, time: float) -> str | None:
        successors = jax.vmap(self.jump, (0, None))(np.arange(self.reactions, dtype=np.int32), x)
        cause = self._explain(x, np.array([self.rates(x)]), successors)
        return cause or super().explain_fault(x, time)


class _General(_Counted, GeneralGillespie):
    def explain_fault(self, x: Tree, time: float) -> str | None:
        # The window's very start may be a pole, which is no fault.
        times = [time] if self.dt is None else time + np.linspace(0, self.dt, _LOOKS)[1:]
        rates = np.array([self.rates_at(moment, x) for moment in times])
        successors = self.successors(x)
        if cause := self._explain(x, rates, successors):
            return cause
        if isinstance(self.agenda, Events):
            states = (take(successors, np.asarray(i)) for i in np.flatnonzero(rates.any(0)))
            if cause := self.agenda.explain([x, *states], time):
                return cause
            if self.dt is None:
                return f"the score was NaN, a count outgrew its type, or {TANGLED}"
        return super().explain_fault(x, time)


@jax.custom_jvp
def _as_counts(amounts: Array) -> Array:
    rounded = jnp.round(amounts).astype(int)
    return jnp.where(is_count(amounts, rounded.dtype), rounded, _NO_COUNT)


@_as_counts.defjvp
def _refuse_derivative(*_: object) -> tuple[Array, Array]:
    raise no_derivative(
        "a starting amount, or a value that one depends on",
        "counts are whole numbers. `Network.rate_constants` has the values that have one.",
    )


def _fault_in_start(name: str, amount: Real) -> str | None:
    dtype = jnp.result_type(int)
    if checks.is_traced(amount) or is_count(np.float64(amount), dtype):
        return None
    said = f"The species `{name}` starts with the amount {float(amount):.10g}"
    if amount > np.iinfo(dtype).max:
        return f"{said}, and a count in {dtype} ends at {np.iinfo(dtype).max:.2g}."
    return f"{said}, and a jump process counts whole molecules."


def _require_counts(model: Description, amounts: list[Real]) -> None:
    if faults := [*filter(None, map(_fault_in_start, model.counted, amounts))]:
        raise ValueError(
            f'{listed(faults)} The file was read by the convention "{model.convention}": '
            f"{CONVENTIONS[model.convention]}. If it means another, name that, since the rates "
            "change too. Otherwise set the count or the volume, by `with_values` or `--set`; "
            "`jax_enable_x64` allows larger counts."
        )


def given_start(vectors: Vectors) -> Tree:
    """The state before any event."""
    model = vectors.model
    amounts = [vectors.values[name] for name in model.counted]
    _require_counts(model, amounts)
    counts: Any = [_as_counts(x) if checks.is_traced(x) else round(float(x)) for x in amounts]
    counts = (jnp if checks.is_traced(counts) else np).array(counts, jnp.result_type(int))
    if not model.variables:
        return counts
    variables = [vectors.values[name] for name in model.variables]
    xp = jnp if checks.is_traced(variables) else np
    return {"counts": counts, "variables": xp.array(variables, float)}


def start_of(vectors: Vectors) -> Tree:
    """The state after the events of the time zero."""
    given = given_start(vectors)
    if not isinstance(events := agenda_of(vectors, like(given)), Events):
        return given
    before = jnp.array([event.was_true for event in vectors.model.events])
    x, _, sound = _settle_at_zero(events, given, before)
    if not checks.is_traced(sound) and not sound:
        raise ValueError(f"At the start, {events.explain([given], 0.0) or TANGLED}")
    counts = jnp.where(sound, counts_of(x), _NO_COUNT)
    start = x | {"counts": counts} if isinstance(x, dict) else counts
    return start if checks.is_traced(start) else jax.device_get(start)


@jax.jit
def _settle_at_zero(events: Events, x: Tree, before: Array) -> Any:
    memory = events.begin(x)._replace(triggers=before)
    return events.settle(x, memory, memory.since, is_due=jnp.array(True))


def _increments(vectors: Vectors) -> np.ndarray:
    model = vectors.model
    table = np.zeros((len(model.reactions), len(model.counted)), np.int32)
    for row, reaction in enumerate(model.reactions):
        for name, formula in reaction.changes.items():
            change: Any = evaluate(formula, vectors.values)
            if checks.is_traced(change):
                raise TypeError(
                    f"The reaction `{reaction.id}` changes `{name}` by a traced number. Pass it as "
                    "a plain one."
                )
            if fault := reaction.fault_in(name, change):
                raise ValueError(f"With these values, {fault}")
            table[row, vectors.places[name]] = np.round(change)
    return table


class NetworkProcess(Process, ReadFromFile):
    model: Description = static()
    digest: str = static()
    """That of the file, by which a checkpoint knows the `model`."""
    changes: dict[str, Real]
    dt: Real | None
    doubt: str | None = derived(default=None, static=True)
    float32_obstacle: str | None = derived(default=None, static=True)

    @property
    def if_never_reached(self) -> str | None:
        resets = [x.id for x in self.model.events if x.trigger.symbols & x.assignments.keys()]
        if not resets:
            return None
        return (
            f"An event sets what has triggered it ({some_of(resets)}), and a score sees the state "
            "only after that. To ask whether it fires, let it count its firings in a parameter, "
            "and take that for the score."
        )

    def vectors(self) -> Vectors:
        if self.float32_obstacle and real() == np.float32:
            raise Float32Error(self.float32_obstacle)
        return Vectors(self.model, self.model.values(self.changes))

    def trace(self, start: Tree) -> tuple[Dynamics, Tree]:
        if self.dt is not None or self.model.events or self.model.switch_times:
            return self.trace_for_any_time(start)
        vectors = self.vectors()
        rates = vectors.all(self.model.laws)
        dynamics, state = JumpProcess(lambda x: rates(None, x), _increments(vectors)).trace(start)
        return self._named(_Direct, dynamics), state

    def trace_for_any_time(self, start: Tree) -> tuple[Dynamics, Tree]:
        vectors = self.vectors()
        jumps = _increments(vectors)
        # The `dt` only says that the rates take the time. With none, they change at switches alone.
        process = JumpProcess(
            vectors.all(self.model.laws),
            {"counts": jumps} if isinstance(start, dict) else jumps,
            dt=1,
        )
        dynamics, state = process.trace_for_any_time(start)
        dynamics = evolve(dynamics, dt=self.dt, agenda=agenda_of(vectors, state))
        return self._named(_General, dynamics), state

    def _named(self, kind: Any, dynamics: Any) -> Dynamics:
        fields = {x.name: getattr(dynamics, x.name) for x in dataclasses.fields(dynamics)}
        reaction_ids = tuple(reaction.id for reaction in self.model.reactions)
        return kind(**fields, species=self.model.counted, reaction_ids=reaction_ids)
