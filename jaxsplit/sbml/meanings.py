"""What each id of a model stands for under one convention, and the formulas that follow.

The source is Hucka et al., "The Systems Biology Markup Language (SBML): Language Specification for
Level 3 Version 2 Core".
"""

import collections
import graphlib
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from .documents import Faults, Unreadable
from .formulas import ONE, TIME, Formula, apply, number, substitute, symbol
from .mathml import AVOGADRO, MathReader
from .timing import with_plain_switches

MOLE = 6.02214076e23
"""As the SI defines it."""
_SIZES = {"mole": MOLE, "avogadro": AVOGADRO, "item": 1.0, "dimensionless": 1.0}
_INEXACT_RULES = {
    "rate": "it is a differential equation, which has no jumps. Replace it by reactions that make "
    "and remove the quantity.",
    "algebraic": "it only constrains its variables. Solve it for one, as an assignment rule.",
}
_Declared = dict[str, tuple[Any, Formula]]
"""Each id's element and its meaning, in which other ids still stand for theirs, but a `_stated`
one for the number that it stores."""


class Unit(NamedTuple):
    molecules: float | None
    """None for a unit that counts nothing, such as the gram."""
    text: str

    @property
    def is_chosen(self) -> bool:
        """Whether somebody has picked it. Programs write the mole, or nothing, by default."""
        return self.molecules != MOLE and self != UNDECLARED


UNDECLARED = Unit(1.0, "no unit")


def unit_named(libsbml: Any, model: Any, name: str) -> Unit:
    if (definition := model.getUnitDefinition(name)) is None:
        name = "mole" if name == "substance" and model.getLevel() < 3 else name
        return Unit(_SIZES.get(name), name) if name else UNDECLARED
    scale = 1.0
    exponents: dict[str, float] = collections.defaultdict(float)
    for unit in definition.getListOfUnits():
        exponent = unit.getExponentAsDouble() if unit.isSetExponent() else 1.0
        multiplier = unit.getMultiplier() if unit.isSetMultiplier() else 1.0
        decades = unit.getScale() if unit.isSetScale() else 0
        scale *= _power(multiplier * _power(10, decades), exponent)
        exponents[libsbml.UnitKind_toString(unit.getKind())] += exponent
    kinds = {kind: exponent for kind, exponent in exponents.items() if exponent}
    sizes = (_power(_SIZES.get(kind, math.nan), exponent) for kind, exponent in kinds.items())
    molecules = scale * math.prod(sizes)
    text = f"{scale:g} " * (scale != 1) + " ".join(kinds)
    return Unit(molecules if 0 < molecules < math.inf else None, text)


def _power(base: float, exponent: float) -> float:
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError):
        return math.nan


def unit_of(libsbml: Any, model: Any, species: Any) -> Unit:
    usual = model.getSubstanceUnits() if model.getLevel() > 2 else "substance"
    return unit_named(libsbml, model, species.getSubstanceUnits() or usual)


class Meanings:
    """A species stores its amount in molecules, whatever its id stands for in a formula."""

    def __init__(self, libsbml: Any, model: Any, convention: str, faults: Faults) -> None:
        self.model = model
        self.convention = convention
        self.faults = faults
        self.math = MathReader(libsbml, model)
        self.species = {x.getId(): x for x in model.getListOfSpecies()}
        self.units = {name: unit_of(libsbml, model, x) for name, x in self.species.items()}
        self.initial: dict[str, Formula | None] = {}
        self.ruled: dict[str, Formula] = {}
        self.of: dict[str, Formula] = {}
        """What each id stands for in a formula."""
        self.written_laws: dict[str, Formula] = {}
        """In the file's own terms."""
        self._resolve(self._declare())
        self._assign_initial_values()

    def meant(self, formula: Formula) -> Formula:
        if unknown := [x for x in sorted(formula.symbols - {TIME.value}) if x not in self.of]:
            names = " and ".join(f"`{x}`" for x in unknown)
            raise Unreadable(f"it uses {names}, which the file does not define. Define it.")
        return with_plain_switches(substitute(formula, self.of))

    def formula(self, element: Any) -> Formula:
        return self.meant(self.math.formula(element.getMath()))

    def volume(self, name: str) -> Formula | None:
        """The symbol of a species' compartment, if its own stands for a concentration."""
        if (species := self.species.get(name)) is None or self.convention == "counts":
            return None
        if (compartment := self.model.getCompartment(species.getCompartment())) is None:
            return None
        # Level 2 gives a point no size. Level 3 may.
        is_point = compartment.getSpatialDimensionsAsDouble() == 0 and not compartment.isSetSize()
        is_amount = species.getHasOnlySubstanceUnits() or is_point
        return None if is_amount else symbol(compartment.getId())

    def molecules_in_unit(self, name: str) -> float:
        is_converted = self.convention == "units" and name in self.species
        return (self.units[name].molecules or 1.0) if is_converted else 1.0

    def _scales(self, name: str) -> list[Formula]:
        """The factors between what an id stands for and what it stores."""
        unit = self.molecules_in_unit(name)
        volume = self.volume(name)
        return [number(unit)] * (unit != 1) + ([volume] if volume else [])

    def stored(self, name: str, value: Formula) -> Formula:
        """What an id comes to hold, if a formula gives it this value."""
        return apply("product", value, *map(self.meant, self._scales(name)))

    def require_assignable(self, name: str) -> None:
        if name not in self.initial:
            cause = "a rule determines it already" if name in self.ruled else "there is none such"
            raise Unreadable(f"it sets `{name}`, but {cause}. Remove one of the two.")

    def in_order(self, formulas: Mapping[str, Formula | None]) -> list[str]:
        """Their ids, each after those that its formula needs."""
        needs = {k: sorted(x.symbols) if x else () for k, x in formulas.items()}
        try:
            return [x for x in graphlib.TopologicalSorter(needs).static_order() if x in formulas]
        except graphlib.CycleError as error:
            circle = " and ".join(f"`{x}`" for x in dict.fromkeys(error.args[1]))
            self.faults.add(f"it defines {circle} in a circle. Give one a value.")
            raise self.faults.refusal() from None

    def _declare(self) -> _Declared:
        """Note the values that the file states."""
        declared: _Declared = {}

        def declare(element: Any, meaning: Formula) -> None:
            if element.getId() in declared:
                self.faults.add(f"it uses the id `{element.getId()}` twice. Rename one.")
            declared[element.getId()] = element, meaning

        def state(element: Any, value: float | None) -> None:
            self.initial[element.getId()] = _number_if_set(value)
            declare(element, _stated(element.getId()))

        holds_concentrations = {
            x.getCompartment()
            for name, x in self.species.items()
            if self.volume(name) or x.isSetInitialConcentration()
        }
        for element in self.model.getListOfCompartments():
            # With no size, simulators take a concentration for the amount.
            usual = 1.0 if element.getId() in holds_concentrations else None
            state(element, element.getSize() if element.isSetSize() else usual)
        for element in self.model.getListOfParameters():
            state(element, element.getValue() if element.isSetValue() else None)
        for name, element in self.species.items():
            self.initial[name] = None
            with self.faults.within(element, f"species `{name}`"):
                self._check_species(element)
            scales = self._scales(name)
            per_unit = apply("divide", _stated(name), apply("product", *scales))
            declare(element, per_unit if scales else _stated(name))
        for reaction in self.model.getListOfReactions():
            name = reaction.getId()
            self.written_laws[name] = ONE
            with self.faults.within(reaction, f"reaction `{name}`"):
                self.written_laws[name] = self._law(reaction)
            declare(reaction, self.written_laws[name])
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
                if reference.isSetId() and self.model.getLevel() > 2:
                    state(reference, stoichiometry_of(reference))
        return declared | self._declare_rules()

    def _check_species(self, species: Any) -> None:
        if self.model.getCompartment(species.getCompartment()) is None:
            raise Unreadable(f"the file has no compartment `{species.getCompartment()}`. Add it.")
        unit = self.units[species.getId()]
        if self.convention == "units" and unit.molecules is None:
            raise Unreadable(
                f"its unit, {unit.text}, is no number of molecules. Declare it in moles or items, "
                'or name the convention "molecules".'
            )

    def _declare_rules(self) -> _Declared:
        declared: _Declared = {}
        for rule in (x for x in self.model.getListOfRules() if x.isSetMath()):
            name = rule.getVariable()
            kind = "algebraic" if rule.isAlgebraic() else "rate" if rule.isRate() else "assignment"
            with self.faults.within(rule, f"{kind} rule" + f" for `{name}`" * bool(name)):
                if kind != "assignment":
                    raise Unreadable(_INEXACT_RULES[kind])
                self.require_assignable(name)
                declared[name] = rule, self.math.formula(rule.getMath())
                del self.initial[name]
                self.ruled[name] = symbol(name)
        return declared

    def _law(self, reaction: Any) -> Formula:
        if reaction.isSetFast() and reaction.getFast():
            raise Unreadable("it is marked `fast`, so it has no rate. Give it one, and unmark it.")
        if (law := reaction.getKineticLaw()) is None:
            raise Unreadable("it has no kinetic law. Give it one.")
        local = {}
        is_level_3 = self.model.getLevel() > 2
        for element in law.getListOfLocalParameters() if is_level_3 else law.getListOfParameters():
            name = f"{reaction.getId()}.{element.getId()}"
            self.initial[name] = _number_if_set(
                element.getValue() if element.isSetValue() else None
            )
            local[element.getId()] = _stated(name)
        return substitute(self.math.formula(law.getMath()), local)

    def _resolve(self, declared: _Declared) -> None:
        self.of = {_stated(name).value: symbol(name) for name in self.initial}
        for name in self.in_order({name: formula for name, (_, formula) in declared.items()}):
            element, formula = declared[name]
            self.of[name] = ONE  # What uses a faulty formula is not at fault too.
            with self.faults.within(element, f"the formula for `{name}`"):
                self.of[name] = self.meant(formula)
        for name in self.ruled:
            with self.faults.within(declared[name][0], f"the formula for `{name}`"):
                self.ruled[name] = self.stored(name, self.of[name])

    def _assign_initial_values(self) -> None:
        concentrations: dict[str, Formula] = {}
        for name, species in self.species.items():
            if name not in self.initial:
                continue
            unit = self.molecules_in_unit(name)
            if species.isSetInitialAmount():
                self.initial[name] = _number_if_set(species.getInitialAmount() * unit)
            elif species.isSetInitialConcentration():
                concentrations[name] = number(species.getInitialConcentration())
                volume = self.of.get(species.getCompartment())
                scales = [volume] if volume and self.convention != "counts" else []
                amount = apply("product", number(concentrations[name].value * unit), *scales)
                self.initial[name] = _at_the_start(amount)
        assigned: _Declared = {}
        for element in self.model.getListOfInitialAssignments():
            name = element.getSymbol()
            with self.faults.within(element, f"initial assignment for `{name}`"):
                self.require_assignable(name)
                if element.isSetMath():
                    assigned[name] = element, self.math.formula(element.getMath())
        written = {name: formula for name, (_, formula) in assigned.items()}
        written = self._with_volumes_first(written, concentrations)
        for name, (element, _) in assigned.items():
            with self.faults.within(element, f"initial assignment for `{name}`"):
                self.initial[name] = _at_the_start(self.stored(name, self.meant(written[name])))

    def _with_volumes_first(
        self, written: dict[str, Formula], concentrations: dict[str, Formula]
    ) -> dict[str, Formula]:
        """A volume may follow from a concentration in it, and the amount from both. So whatever
        a volume needs takes such a concentration as stated, and not as an amount over a volume."""
        order = self.in_order(written)
        needed = {x.getId() for x in self.model.getListOfCompartments()}
        for name in reversed(order):
            if name in needed:
                needed |= written[name].symbols
        stated = {k: x for k, x in concentrations.items() if self.volume(k) and k not in written}
        for name in (x for x in order if x in needed):
            written[name] = substitute(written[name], stated)
            if self.volume(name):
                stated[name] = written[name]
        return written


def stoichiometry_of(reference: Any) -> float:
    """Simulators take one that is left out for 1. Level 2 keeps a fraction in two parts."""
    stated = reference.getStoichiometry()
    return 1.0 if math.isnan(stated) else stated / reference.getDenominator()


def _stated(name: str) -> Formula:
    return symbol(f"what {name} holds")


def _number_if_set(value: float | None) -> Formula | None:
    return None if value is None or math.isnan(value) else number(value)


def _at_the_start(formula: Formula) -> Formula:
    return substitute(formula, {TIME.value: number(0)})
