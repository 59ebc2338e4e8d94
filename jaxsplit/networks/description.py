"""What a file says, with its rules, functions and concentrations written out.

The symbols of its formulas are the time and the ids of `Description.initial`. That of a species
stands for its amount.
"""

import dataclasses
import difflib
import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ..core.types import Real
from .formulas import TIME, Formula, evaluate
from .timing import switch_times


class Reaction(NamedTuple):
    id: str
    law: Formula
    changes: dict[str, Formula]
    """By how much it changes each species. These are constant."""


class Event(NamedTuple):
    id: str
    trigger: Formula
    assignments: dict[str, Formula]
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

    @functools.cached_property
    def counted(self) -> tuple[str, ...]:
        """The species that reactions change."""
        changed = {name for reaction in self.reactions for name in reaction.changes}
        return tuple(name for name in self.species if name in changed)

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

    def unknown(self, name: object, known: Iterable[str]) -> str:
        """What to say of an id that is not among the `known`."""
        by_case = {x.lower(): x for x in known}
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
