"""What the elements of an SBML model mean for a jump process.

The source is Hucka et al., "The Systems Biology Markup Language (SBML): Language Specification for
Level 3 Version 2 Core".
"""

import contextlib
import dataclasses
import graphlib
import hashlib
import itertools
import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from ..files import text
from ..files.archive import FileError
from .description import Description, Event, Reaction
from .documents import SBML, document_of, library
from .formulas import TIME, Formula, TooLarge, apply, evaluate, number, substitute, symbol
from .mathml import MathReader, Unreadable
from .network import Network
from .timing import varies_between_switches, with_plain_switches
from .vectors import in_order_of_form

_MOST_REACTIONS = 5000
"""And as many species. The table of their jumps then takes 100 MB."""


def read_sbml(path: Any) -> Network:
    """Read a reaction network from an SBML file of Level 2 or 3. It needs the extra `sbml`.

    Amounts are molecules, whatever unit the file names, and each kinetic law is the rate at which
    its reaction fires. A damaged file raises `FileError`, and so does one with an element that has
    no exact meaning as a jump process. The limits are 30 MB of text, 5,000 species and 5,000
    reactions.

    Args:
        path: A path, or an open file. It may be packed by gzip, xz, bzip2 or zip.

    Returns:
        A `Network`.

    Examples:
        >>> import jaxsplit as js
        >>> js.read_sbml(js.models.GENE_SBML).values["translation"]
        2.0

    References:
        Hucka et al., "The Systems Biology Markup Language (SBML): Language Specification for Level
        3 Version 2 Core".
    """
    libsbml = library()
    file = text.read(path, SBML)
    document = document_of(file)  # It owns the model's memory.
    reader = _Reader(file.name, libsbml, document.getModel())
    model = reader.description()
    for note in reader.notes:
        warnings.warn(f"{file.name}: {note}", stacklevel=2)
    return Network(model, hashlib.sha256(file.content.encode()).hexdigest(), {})


class _Reader:
    def __init__(self, name: str, libsbml: Any, model: Any) -> None:
        self.name = name
        self.model = model
        self.math = MathReader(libsbml, model)
        self.notes: list[str] = []
        self.species = {x.getId(): x for x in model.getListOfSpecies()}
        self.initial: dict[str, Formula | None] = {}
        self.meanings: dict[str, Formula] = {}
        """What each id stands for in a formula."""
        self.ruled: dict[str, Formula] = {}

    @contextlib.contextmanager
    def _reading(self, element: Any, label: str) -> Iterator[None]:
        try:
            yield
        except (Unreadable, TooLarge, RecursionError) as error:
            is_deep = isinstance(error, RecursionError)
            cause = "its formula is nested too deeply. Simplify it." if is_deep else error
            raise FileError(f"{self.name}, line {element.getLine()}, {label}: {cause}") from None

    def description(self) -> Description:
        model = self.model
        if max(model.getNumReactions(), model.getNumSpecies()) > _MOST_REACTIONS:
            raise FileError(
                f"{self.name} passes the limit of {_MOST_REACTIONS:,} reactions or species. Lump "
                "some of them, or use a simulator for rule-based models."
            )
        self._resolve(self._declare())
        self._assign_initial_values()
        reactions = tuple(map(self._reaction, model.getListOfReactions()))
        if not any(reaction.changes for reaction in reactions):
            raise FileError(
                f"{self.name} has no reaction that changes a species, so nothing jumps."
            )
        if model.getNumConstraints():
            self.notes.append("its constraints are not checked. Pass one as `stop`, if it matters.")
        found = Description(
            name=self.name,
            initial={name: self.initial[name] for name in self._in_order(self.initial)},
            ruled=self.ruled,
            species=tuple(self.species),
            reactions=reactions,
            events=self._events(),
        )
        self._require_constant_changes(found)
        return dataclasses.replace(found, reactions=tuple(in_order_of_form(found)))

    def _in_order(self, formulas: Mapping[str, Formula | None]) -> list[str]:
        """Their ids, each after those that its formula needs."""
        needs = {k: sorted(x.symbols) if x else () for k, x in formulas.items()}
        try:
            return [x for x in graphlib.TopologicalSorter(needs).static_order() if x in formulas]
        except graphlib.CycleError as error:
            circle = " and ".join(f"`{x}`" for x in dict.fromkeys(error.args[1]))
            raise FileError(
                f"{self.name} defines {circle} in a circle. Give one a value."
            ) from None

    def _volume(self, species: Any) -> Formula | None:
        """The symbol of its compartment, if its own stands for a concentration."""
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment is None:
            raise Unreadable(f"the file has no compartment `{species.getCompartment()}`. Add it.")
        is_point = compartment.getSpatialDimensionsAsDouble() == 0
        is_amount = species.getHasOnlySubstanceUnits() or is_point
        return None if is_amount else symbol(compartment.getId())

    def _declare(self) -> dict[str, tuple[Any, Formula]]:
        """Note the values that the file states. Return each id's element and its meaning, in which
        other ids still stand for theirs, but a `_stated` one for the number that it stores."""
        declared: dict[str, tuple[Any, Formula]] = {}

        def declare(element: Any, meaning: Formula) -> None:
            if element.getId() in declared:
                raise FileError(f"{self.name} uses the id `{element.getId()}` twice. Rename one.")
            declared[element.getId()] = element, meaning

        def state(element: Any, value: float | None) -> None:
            self.initial[element.getId()] = _number_if_set(value)
            declare(element, _stated(element.getId()))

        for element in self.model.getListOfCompartments():
            state(element, element.getSize() if element.isSetSize() else None)
        for element in self.model.getListOfParameters():
            state(element, element.getValue() if element.isSetValue() else None)
        for name, element in self.species.items():
            self.initial[name] = None
            with self._reading(element, f"species `{name}`"):
                volume = self._volume(element)
            declare(element, apply("divide", _stated(name), volume) if volume else _stated(name))
        for reaction in self.model.getListOfReactions():
            with self._reading(reaction, f"reaction `{reaction.getId()}`"):
                declare(reaction, self._law(reaction))
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts()):
                if reference.isSetId() and self.model.getLevel() > 2:
                    state(reference, reference.getStoichiometry())
        for rule in (x for x in self.model.getListOfRules() if x.isSetMath()):
            name = rule.getVariable()
            kind = "algebraic" if rule.isAlgebraic() else "rate" if rule.isRate() else "assignment"
            with self._reading(rule, f"{kind} rule" + f" for `{name}`" * bool(name)):
                if kind != "assignment":
                    raise Unreadable(_INEXACT_RULES[kind])
                self._require_assignable(name)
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

    def _resolve(self, declared: dict[str, tuple[Any, Formula]]) -> None:
        self.meanings = {_stated(name).value: symbol(name) for name in self.initial}
        for name in self._in_order({name: formula for name, (_, formula) in declared.items()}):
            element, formula = declared[name]
            with self._reading(element, f"the formula for `{name}`"):
                self.meanings[name] = self._meant(formula)
        self.ruled = {name: self._stored(name, self.meanings[name]) for name in self.ruled}

    def _meant(self, formula: Formula) -> Formula:
        for name in sorted(formula.symbols - {TIME.value}):
            if name not in self.meanings:
                raise Unreadable(f"it uses `{name}`, which the file does not define. Define it.")
        return with_plain_switches(substitute(formula, self.meanings))

    def _formula(self, element: Any) -> Formula:
        return self._meant(self.math.formula(element.getMath()))

    def _stored(self, name: str, value: Formula) -> Formula:
        """What an id comes to hold, if a formula gives it this value: of a species, its amount."""
        volume = self._volume(self.species[name]) if name in self.species else None
        return value if volume is None else apply("product", value, self._meant(volume))

    def _require_assignable(self, name: str) -> None:
        if name not in self.initial:
            cause = "a rule determines it already" if name in self.ruled else "there is none such"
            raise Unreadable(f"it sets `{name}`, but {cause}. Remove one of the two.")

    def _assign_initial_values(self) -> None:
        for name, species in self.species.items():
            if name in self.initial and species.isSetInitialAmount():
                self.initial[name] = _number_if_set(species.getInitialAmount())
            elif name in self.initial and species.isSetInitialConcentration():
                volume = self.meanings[species.getCompartment()]
                amount = apply("product", number(species.getInitialConcentration()), volume)
                self.initial[name] = _at_the_start(amount)
        for assignment in self.model.getListOfInitialAssignments():
            name = assignment.getSymbol()
            with self._reading(assignment, f"initial assignment for `{name}`"):
                self._require_assignable(name)
                if assignment.isSetMath():
                    self.initial[name] = _at_the_start(
                        self._stored(name, self._formula(assignment))
                    )

    def _reaction(self, reaction: Any) -> Reaction:
        name = reaction.getId()
        terms: dict[str, list[Formula]] = {}
        sides = ((-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts()))
        with self._reading(reaction, f"reaction `{name}`"):
            for sign, references in sides:
                for reference in filter(self._is_changed, references):
                    term = self._stoichiometry(reference, sign)
                    terms.setdefault(reference.getSpecies(), []).append(term)
        changes = {k: apply("sum", *x) for k, x in terms.items() if not _cancel(x)}
        law = self.meanings[name]
        if reaction.getReversible() and _is_difference(law):
            self.notes.append(
                f"the reaction `{name}` is reversible, and its law looks like a net rate. It fires "
                "one way only, so it lacks the noise of the other. For both, split it in two."
            )
        return Reaction(name, law, changes)

    def _is_changed(self, reference: Any) -> bool:
        name = reference.getSpecies()
        if (species := self.species.get(name)) is None:
            raise Unreadable(f"it names the species `{name}`, which the file lacks. Add it.")
        is_held = species.getBoundaryCondition() or species.getConstant()
        if name in self.ruled and not is_held:
            raise Unreadable(
                f"it changes `{name}`, and so does a rule. Make that a boundary species."
            )
        return not is_held

    def _stoichiometry(self, reference: Any, sign: int) -> Formula:
        species = self.species[reference.getSpecies()]
        factors = [
            x.getConversionFactor() for x in (species, self.model) if x.isSetConversionFactor()
        ]
        if reference.isSetStoichiometryMath():
            amount = self._formula(reference.getStoichiometryMath())
        elif reference.isSetId() and self.model.getLevel() > 2:
            amount = self.meanings[reference.getId()]
        elif math.isnan(reference.getStoichiometry()):
            raise Unreadable(f"it gives `{species.getId()}` no stoichiometry. Give it one.")
        elif not factors:
            return number(sign * reference.getStoichiometry())
        else:
            amount = number(reference.getStoichiometry())
        return apply(
            "product", number(sign), amount, *(self._meant(symbol(x)) for x in factors[:1])
        )

    def _require_constant_changes(self, found: Description) -> None:
        for reaction in found.reactions:
            for name, change in reaction.changes.items():
                if not change.symbols.isdisjoint(found.varying):
                    raise FileError(
                        f"{self.name}: by how much the reaction `{reaction.id}` changes `{name}` "
                        "varies along a path. Write a reaction for each size."
                    )

    def _events(self) -> tuple[Event, ...]:
        ranked = []
        for place, element in enumerate(self.model.getListOfEvents(), 1):
            name = element.getId() or f"number {place}"
            with self._reading(element, f"event `{name}`"):
                if element.isSetTrigger() and element.getTrigger().isSetMath():
                    ranked.append((self._priority(element), self._event(name, element)))
        ranked = sorted((x for x in ranked if x[1].assignments), key=lambda x: -x[0])
        for _, tied in itertools.groupby((x for x in ranked if x[0] > -math.inf), lambda x: x[0]):
            for first, second in itertools.permutations([event for _, event in tied], 2):
                if _disturbs(first, second):
                    raise FileError(
                        f"{self.name}: the events `{first.id}` and `{second.id}` have one "
                        "priority, so their order is random, and it matters. Give them two."
                    )
        return tuple(event for _, event in ranked)

    def _priority(self, event: Any) -> float:
        """SBML leaves the order of events with none open. Here they come last, as written."""
        if not (event.isSetPriority() and event.getPriority().isSetMath()):
            return -math.inf
        priority = self._formula(event.getPriority())
        if priority.symbols:
            raise Unreadable("its priority is a formula. Make it a number.")
        return float(evaluate(priority, {}))

    def _event(self, name: str, event: Any) -> Event:
        if event.isSetDelay() and event.getDelay().isSetMath():
            delay = self._formula(event.getDelay())
            if delay.symbols or evaluate(delay, {}) != 0:
                raise Unreadable(
                    "it has a delay, and a jump process has no memory. Let it set a parameter to "
                    "the time plus the delay, and let a second event wait for that time."
                )
        trigger = self._formula(event.getTrigger())
        if varies_between_switches(trigger):
            raise Unreadable(
                "its trigger is not linear in the time, so the moment at which it fires is not "
                "known. Write `time >= next`, and let the event raise `next`."
            )
        given = {x.getVariable(): x for x in event.getListOfEventAssignments() if x.isSetMath()}
        assignments = {}
        for target, element in given.items():
            self._require_assignable(target)
            volume = self._volume(self.species[target]) if target in self.species else None
            if volume is not None and volume.value in given:
                raise Unreadable(
                    f"it sets both the concentration `{target}` and its volume, which programs "
                    "read in different ways. Give the species `hasOnlySubstanceUnits`."
                )
            assignments[target] = self._stored(target, self._formula(element))
        return Event(
            id=name,
            trigger=trigger,
            assignments=assignments,
            was_true=event.getTrigger().getInitialValue(),
            persists=event.getTrigger().getPersistent(),
            uses_trigger_time=event.getUseValuesFromTriggerTime(),
        )


_INEXACT_RULES = {
    "rate": "it is a differential equation, which has no jumps. Replace it by reactions that make "
    "and remove the quantity.",
    "algebraic": "it only constrains its variables. Solve it for one, as an assignment rule.",
}


def _stated(name: str) -> Formula:
    return symbol(f"what {name} holds")


def _number_if_set(value: float | None) -> Formula | None:
    return None if value is None or math.isnan(value) else number(value)


def _at_the_start(formula: Formula) -> Formula:
    return substitute(formula, {TIME.value: number(0)})


def _cancel(terms: list[Formula]) -> bool:
    return all(x.operation == "number" for x in terms) and sum(x.value for x in terms) == 0


def _is_difference(law: Formula) -> bool:
    """Whether it is, up to its factors, one quantity minus another. `A - 1` is none."""
    if law.operation in ("product", "divide"):
        return any(map(_is_difference, law.operands[: 1 if law.operation == "divide" else None]))
    return law.operation == "subtract" and all(x.symbols for x in law.operands)


def _disturbs(first: Event, second: Event) -> bool:
    """Whether what `second` does may depend on whether `first` came before it."""
    read = set(second.assignments)
    if not second.persists:
        read |= second.trigger.symbols
    if not second.uses_trigger_time:
        read = read.union(*(x.symbols for x in second.assignments.values()))
    return not read.isdisjoint(first.assignments)
