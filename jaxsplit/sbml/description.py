"""What a file says, with its rules, functions and concentrations written out.

The symbols of its formulas are the time and the ids of `Description.initial`. That of a species
stands for its amount.
"""

import dataclasses
import difflib
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.types import Real
from .formulas import TIME, Formula, apply, evaluate, number
from .timing import switch_times

_WHOLE = 1e-6
"""A count may miss a whole number by this share, since concentrations are written rounded."""
_LISTED = 12
"""A table or a note shows this many ids."""
CONVENTIONS = {
    "units": "amounts are in the declared units, and become molecules",
    "molecules": "amounts are molecules, whatever unit is declared",
    "counts": "amounts and concentrations are both numbers of molecules",
}
CONSTRAINTS = "The file's constraints are not checked. Pass them as `stop`."


def is_count(amount: Any, dtype: np.dtype) -> Any:
    nearest = amount.round()
    with np.errstate(invalid="ignore"):
        is_whole = abs(amount - nearest) <= _WHOLE * abs(nearest)
    return is_whole & (nearest >= 0) & (nearest < float(np.iinfo(dtype).max))


def some_of(names: Sequence[str], label: Callable[[str], str] = "`{}`".format) -> str:
    return ", ".join(map(label, names[:_LISTED])) + ", ..." * (len(names) > _LISTED)


class Reaction(NamedTuple):
    id: str
    law: Formula
    changes: dict[str, Formula]
    """By how much it changes each species. These are constant."""
    reactants: dict[str, Formula]
    products: dict[str, Formula]
    """How many molecules it takes and gives, even of a species whose count stays."""
    is_reversible: bool
    """As the file marks it."""

    def reversed(self, law: Formula) -> "Reaction":
        changes = {name: apply("product", number(-1), x) for name, x in self.changes.items()}
        return Reaction(f"{self.id} reversed", law, changes, self.products, self.reactants, False)

    def fault_in(self, name: str, change: Real) -> str | None:
        """What is wrong with this change of a species, if anything is."""
        if is_count(np.abs(change), np.dtype(np.int32)):
            return None
        return (
            f"the reaction `{self.id}` changes `{name}` by {float(change):g}, and a jump process "
            "counts whole molecules. Scale the reaction up to whole numbers and its law down, or "
            "split it into one for each outcome."
        )


class Event(NamedTuple):
    id: str
    trigger: Formula
    assignments: dict[str, Formula]
    volumes: dict[str, Formula]
    """For each concentration that it sets, the volume that is a factor of the assignment."""
    was_true: bool
    """What the trigger is taken to have been before the start."""
    persists: bool
    """Whether it is carried out even if another event has first made its trigger false."""
    uses_trigger_time: bool
    """Whether its values are worked out when it is triggered, or when its turn comes."""


@dataclasses.dataclass(frozen=True, eq=False)
class Description:
    name: str
    initial: dict[str, Formula | None]
    """Each comes after all that its formula needs. None is a value that the file does not give."""
    ruled: dict[str, Formula]
    """What assignment rules determine."""
    species: tuple[str, ...]
    reactions: tuple[Reaction, ...]
    events: tuple[Event, ...]
    """In the order of their priorities."""
    names: dict[str, str]
    """The id of each name that may stand for one."""
    converted: frozenset[str]
    """The species whose amounts come from another unit, and so are rounded."""
    convention: str = "molecules"
    split: tuple[str, ...] = ()
    paired: tuple[str, ...] = ()
    """The reactions whose laws were net rates, and those whose laws were deterministic powers."""
    doubts: tuple[str, ...] = ()
    """Why the model may not be the one that was meant."""
    has_constraints: bool = False

    @property
    def notes(self) -> list[str]:
        """What reading has changed, and what it doubts."""
        changes = (
            (self.split, "is reversible: its law is a net rate, and was split in two"),
            (self.paired, "had a power such as `A^2`, and now counts pairs, as `A (A - 1)`"),
        )
        made = [
            f"{'Each of' if ids[1:] else 'The reaction'} {some_of(ids)} {text}."
            for ids, text in changes
            if ids
        ]
        return [*made, *self.doubts, *[CONSTRAINTS] * self.has_constraints]

    @functools.cached_property
    def counted(self) -> tuple[str, ...]:
        """The species that reactions change."""
        changed = {name for reaction in self.reactions for name in reaction.changes}
        return tuple(name for name in self.species if name in changed)

    @functools.cached_property
    def counted_set(self) -> frozenset[str]:
        return frozenset(self.counted)

    @functools.cached_property
    def raised(self) -> frozenset[str]:
        """What a reaction or an event may raise."""
        made = (x.products.keys() & x.changes.keys() for x in self.reactions)
        return frozenset().union(*made, *(x.assignments for x in self.events))

    @functools.cached_property
    def variables(self) -> tuple[str, ...]:
        """What only events change."""
        assigned = {name for event in self.events for name in event.assignments}
        assigned.difference_update(self.counted)
        return tuple(name for name in self.initial if name in assigned)

    @functools.cached_property
    def varying(self) -> frozenset[str]:
        return frozenset([*self.counted, *self.variables, TIME.value])

    @property
    def laws(self) -> list[Formula]:
        return [reaction.law for reaction in self.reactions]

    @property
    def formulas(self) -> list[Formula]:
        """All but those of the start."""
        of_events = (x for each in self.events for x in (each.trigger, *each.assignments.values()))
        return [*self.laws, *of_events, *self.ruled.values()]

    @functools.cached_property
    def switch_times(self) -> list[Formula]:
        """When a law or a trigger may switch."""
        return switch_times([*self.laws, *(event.trigger for event in self.events)])

    def values(self, changes: Mapping[str, Real]) -> "Values":
        """What `initial` comes to, with some of its formulas set aside for these numbers."""
        values = Values()
        for name, formula in self.initial.items():
            if name in changes:
                values[name] = changes[name]
            elif formula is not None and all(x in values for x in formula.symbols):
                values[name] = evaluate(formula, values)
            else:
                needed = (x for x in sorted(formula.symbols) if x not in values) if formula else ()
                values.lacking[name] = values.lacking.get(next(iter(needed), name), name)
        return values

    def id_of(self, name: str) -> str:
        """The id that a name stands for. Anything else is returned as it is."""
        return self.names.get(name, name)

    def label(self, key: str) -> str:
        """An id, with its name if that may stand for it."""
        return next((f"{key} ({name})" for name, x in self.names.items() if x == key), key)

    def unknown(self, name: object, known: Iterable[str]) -> str:
        """What to say of an id that is not among the `known`."""
        by_case = {x.lower(): x for x in (*self.names, *known)}
        nearest = [x for x in by_case if x.endswith(f".{name}".lower())]
        nearest = nearest[:3] or difflib.get_close_matches(str(name).lower(), by_case, 3, 0.5)
        if not nearest:
            return f"{self.name} has no id {name!r}. `Network.values` lists those that it has."
        offered = " or ".join(repr(by_case[x]) for x in nearest)
        return f"{self.name} has no id {name!r}. Did you mean {offered}?"


class Values(dict[str, Real]):
    """A file may leave out a value, such as a volume, for as long as nothing needs it."""

    def __init__(self) -> None:
        self.lacking: dict[str, str] = {}
        """For each id with no value, the one that is the cause."""

    def __missing__(self, name: str) -> Real:
        cause = self.lacking[name]
        raise ValueError(
            f"The file gives `{cause}` no value. Give it one by `with_values({{{cause!r}: ...}})`, "
            f"or `--set {cause}=...`."
        )
