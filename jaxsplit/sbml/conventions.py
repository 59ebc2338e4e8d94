"""Which of three conventions a file follows, since the programs that write SBML disagree.

By the specification, amounts are in the declared units. Stochastic simulators mostly mean
molecules, and leave the unit at the mole. Some also write a count where the specification has a
concentration.
"""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..files.archive import FileError
from .algebra import Monomial
from .description import CONVENTIONS, Description, is_count
from .documents import Faults, listed
from .formulas import ONE, TIME, Formula, evaluate
from .meanings import Meanings
from .reactions import description_of

_MOST_MOLECULES = 2.0**31
_FASTEST = 1e10
"""A reading is past what can be simulated if a count outgrows 32 bits, or a reaction fires so often
in a unit of time."""
_ABSURD = 1e14
"""Nobody means this many molecules, or firings, as a jump process: a nanomole has more."""


class _Reading:
    """The model under one convention."""

    def __init__(self, libsbml: Any, model: Any, convention: str, faults: Faults) -> None:
        self.meanings = Meanings(libsbml, model, convention, faults)
        self.found = dataclasses.replace(
            description_of(libsbml, self.meanings), convention=convention
        )
        faults.require_none()
        self.values = self.found.values({})

    @functools.cached_property
    def starts(self) -> dict[str, float]:
        return {x: float(self.values[x]) for x in self.found.counted if x in self.values}

    def _at_start(self, formulas: Mapping[str, Formula], added: int = 0) -> dict[str, float]:
        values = {**self.values, TIME.value: 0.0} | {k: x + added for k, x in self.starts.items()}
        known = ((k, x) for k, x in formulas.items() if x.symbols <= values.keys())
        return {name: float(evaluate(x, values)) for name, x in known}

    @functools.cached_property
    def amounts(self) -> list[float]:
        """The counts at the start, and those that events would set there."""
        counted = self.found.counted_set
        doses = (self._at_start(event.assignments) for event in self.found.events)
        return [x for each in (self.starts, *doses) for k, x in each.items() if k in counted]

    def rates(self, added: int = 1) -> dict[str, float]:
        """With so many molecules more of each species, so that few rates are zero."""
        return self._at_start({x.id: x.law for x in self.found.reactions}, added)

    @property
    def shows_a_scale(self) -> bool:
        """Whether there is anything by which its units could be found to be too large."""
        if any(self.amounts) or any(x > 0 for x in self.rates(added=0).values()):
            return True
        units = self._at_start({x: self.meanings.stored(x, ONE) for x in self.found.counted})
        return all(x <= _MOST_MOLECULES for x in units.values())

    @property
    def has_whole_starts(self) -> bool:
        return bool(np.all(is_count(np.array([*self.starts.values()]), np.dtype(np.int64))))

    def is_within(self, count: float, rate: float) -> bool:
        sizes = ((self.amounts, count), (self.rates().values(), rate))
        is_past = any(limit < abs(x) < np.inf for each, limit in sizes for x in each)
        return self.shows_a_scale and not is_past


def read_under(libsbml: Any, model: Any, convention: str | None, faults: Faults) -> Description:
    """The model under the named convention, or else under the one that the file shows."""
    read = functools.partial(_Reading, libsbml, model, faults=faults)
    if convention is not None:
        return read(convention).found
    plain = read("molecules")
    units = set(plain.meanings.units.values())
    declared = None
    if {x.molecules for x in units} != {1} and all(x.molecules for x in units):
        try:
            declared = _Reading(libsbml, model, "units", Faults(faults.name))
        except FileError:  # Its units contradict each other, so they cannot be meant.
            declared = None
    if declared and declared.is_within(_MOST_MOLECULES, _FASTEST):
        return declared.found
    readings = [plain]
    if _counts_differ(plain) and not _tells_concentrations_from_counts(plain):
        readings.append(read("counts"))
        if any("<PropensityType" in x.getAnnotationString() for x in model.getListOfReactions()):
            return readings[-1].found  # That annotation is bioscrape's, which writes counts.
    whole = [x for x in readings if x.has_whole_starts]
    if not whole and declared and declared.is_within(_ABSURD, _ABSURD):
        return declared.found
    # One start that `with_values` could mend does not rule out what the specification says.
    is_nearly_whole = any(abs(x) >= 1 for x in plain.starts.values())
    left = readings if not whole or (plain not in whole and is_nearly_whole) else whole
    if len(left) > 1:
        raise _ambiguous(faults.name, [*filter(None, [declared]), *left])
    chosen = left[0].found
    set_aside = sorted(x.text for x in units if x.is_chosen and x.molecules != 1)
    if not set_aside:
        return chosen
    doubt = (
        f"The file declares amounts in {set_aside[0]}, which gives no number of molecules that can "
        "be simulated, so they were read as molecules. If that is meant, pass "
        f'`convention="{chosen.convention}"`. If not, pass `convention="units"`, and set a volume '
        "as small as the real one."
    )
    return dataclasses.replace(chosen, doubts=(doubt,))


def _counts_differ(plain: _Reading) -> bool:
    """Whether the file starts, reads or sets a concentration in a volume other than 1."""
    found = plain.found
    used = {name for x in found.formulas for name in x.symbols}
    used.update(found.ruled, *(event.assignments for event in found.events))
    for name, species in plain.meanings.species.items():
        is_stated = species.isSetInitialConcentration() and species.getInitialConcentration() != 0
        is_derived = plain.meanings.model.getInitialAssignmentBySymbol(name) is not None
        matters = is_stated or (plain.meanings.volume(name) and (name in used or is_derived))
        if matters and plain.values.get(species.getCompartment()) != 1:
            return True
    return False


def _tells_concentrations_from_counts(plain: _Reading) -> bool:
    """Whether the file has anything that a program that confuses them never writes."""
    meanings = plain.meanings
    model = meanings.model
    if any(x.is_chosen for x in meanings.units.values()):
        return True
    if any(x.getHasOnlySubstanceUnits() for x in meanings.species.values()):
        return True
    for compartment in model.getListOfCompartments():
        name = compartment.getId()
        is_set = name in plain.found.varying or model.getInitialAssignmentBySymbol(name) is not None
        if is_set or name in meanings.ruled or compartment.getSpatialDimensionsAsDouble() == 0:
            return True
    return any(_volumes_times_concentrations(meanings))


def _volumes_times_concentrations(meanings: Meanings) -> Iterator[bool]:
    """For each concentration in a law, whether its volume is a factor of the whole, and no more."""
    for law in meanings.written_laws.values():
        factors = Monomial.of(law).powers.values()
        for volume in filter(None, map(meanings.volume, law.symbols)):
            uses = [x for x in factors if volume.value in x.base.symbols]
            yield len(uses) == 1 and uses[0].base.operation == "symbol" and uses[0].exponent == 1


def _ambiguous(name: str, readings: list[_Reading]) -> FileError:
    def first_that_differs(figures: list[dict[str, float]]) -> str | None:
        differing = (k for k, x in figures[-1].items() if not np.isclose(figures[-2][k], x, atol=0))
        return next(differing, next(iter(figures[-1]), None))

    species = first_that_differs([x.starts for x in readings])
    reaction = first_that_differs([x.rates() for x in readings])

    def outcome(reading: _Reading) -> str:
        convention = reading.found.convention
        text = f'"{convention}": {CONVENTIONS[convention]}.'
        if species:
            text += f" `{species}` starts at {reading.starts[species]:.6g} molecules."
        if reaction:
            text += f" With one more of each species, `{reaction}` has the rate "
            text += f"{reading.rates()[reaction]:.6g}."
        return text

    return FileError(
        f"{name} has concentrations in a volume other than 1, and does not show whether they are "
        "meant as such. Name a `convention`, or `--convention`. The specification and COPASI mean "
        "concentrations; StochSS, GillesPy2 and bioscrape mean counts."
        + listed([outcome(x) for x in readings])
    )
