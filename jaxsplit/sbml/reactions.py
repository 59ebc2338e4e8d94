"""A model's reactions and events, as those of a jump process."""

import collections
import itertools
import math
import re
from typing import Any

from .description import Description, Event, Reaction
from .documents import Unreadable
from .formulas import Formula, apply, evaluate, number, symbol
from .meanings import Meanings, stoichiometry_of, unit_named
from .timing import varies_between_switches

_DELAY = re.compile(
    r"<(?:\w+:)?\w*delay\w*\b[^>]*>(?!\s*type\s*=\s*none)|\s(?:\w+:)?\w*delay\w*=\"(?!0(?:\.0*)?\")",
    re.IGNORECASE,
)
"""An element or an attribute of an annotation, such as bioscrape's `DelayType`."""


def description_of(libsbml: Any, meanings: Meanings) -> Description:
    """With its laws as the file has them, but in molecules. Faults are left in `meanings`."""
    model = meanings.model
    faults = meanings.faults
    extent = unit_named(libsbml, model, model.getExtentUnits())
    is_converted = meanings.convention == "units" and model.isSetExtentUnits()
    reactions = []
    for element in model.getListOfReactions():
        with faults.within(element, f"reaction `{element.getId()}`"):
            _refuse_delay(element)
        with faults.within(element, f"reaction `{element.getId()}`"):
            reactions.append(
                _reaction(meanings, element, extent.molecules if is_converted else None)
            )
    initial = dict(meanings.initial)
    counted = {name for reaction in reactions for name in reaction.changes}
    converted = frozenset(x for x in counted if meanings.molecules_in_unit(x) != 1)
    for name in converted:
        if (amount := initial[name]) is not None:
            initial[name] = apply("count", amount)
    found = Description(
        name=faults.name,
        initial={name: initial[name] for name in meanings.in_order(initial)},
        ruled=meanings.ruled,
        species=tuple(meanings.species),
        reactions=tuple(reactions),
        events=_events(meanings),
        names=_unique_names(model),
        converted=converted,
    )
    if not faults.found and not found.counted:
        faults.add("it has no reaction that changes a species, so nothing jumps.")
    for reaction in reactions:
        for name, change in reaction.changes.items():
            if not change.symbols.isdisjoint(found.varying):
                faults.add(
                    f"by how much the reaction `{reaction.id}` changes `{name}` varies along a "
                    "path. Write a reaction for each size."
                )
            elif not change.symbols and (fault := reaction.fault_in(name, evaluate(change, {}))):
                faults.add(fault)
    return found


def _unique_names(model: Any) -> dict[str, str]:
    """By name, the id of each quantity whose name is no id, and is no other's."""
    lists = (model.getListOfSpecies(), model.getListOfParameters(), model.getListOfCompartments())
    named = {x.getId(): x.getName().strip() for each in lists for x in each}
    uses = collections.Counter(named.values())
    return {x: key for key, x in named.items() if x and uses[x] == 1 and x not in named}


def _refuse_delay(reaction: Any) -> None:
    annotated = (x for x in (reaction, reaction.getKineticLaw()) if x and x.isSetAnnotation())
    if any(_DELAY.search(x.getAnnotationString()) for x in annotated):
        raise Unreadable(
            "its annotation gives it a delay, and a jump process has no memory. Remove that, and "
            "let what is delayed pass through a chain of n reactions, each at the rate n / delay."
        )


def _reaction(meanings: Meanings, reaction: Any, extent: float | None) -> Reaction:
    """`extent` is the number of firings in a unit of the law, if the model declares that."""
    sides = {-1: reaction.getListOfReactants(), 1: reaction.getListOfProducts()}
    changed = [(sign, x) for sign, side in sides.items() for x in side if _is_changed(meanings, x)]
    factors = {x.getSpecies(): _conversion_factor(meanings, x.getSpecies()) for _, x in changed}
    if extent is None or not any(factors.values()):  # The law is then in its species' own unit.
        extent = min(map(meanings.molecules_in_unit, factors), default=1.0)
    terms: dict[str, list[Formula]] = {}
    taken: dict[int, dict[str, Formula]] = {-1: {}, 1: {}}
    for sign, reference in changed:
        name = reference.getSpecies()
        scale = meanings.molecules_in_unit(name) / extent
        amount = _stoichiometry(meanings, reference)
        amount = apply("product", amount, *factors[name], *[number(scale)] * (scale != 1))
        is_plain = amount.operation == "number"
        signed = number(sign * amount.value) if is_plain else apply("product", number(sign), amount)
        terms.setdefault(name, []).append(signed)
        earlier = taken[sign].get(name)
        taken[sign][name] = apply("sum", earlier, amount) if earlier else amount
    return Reaction(
        id=reaction.getId(),
        law=apply("product", meanings.of[reaction.getId()], *[number(extent)] * (extent != 1)),
        changes={name: apply("sum", *x) for name, x in terms.items() if not _cancel(x)},
        reactants=taken[-1],
        products=taken[1],
        is_reversible=reaction.isSetReversible() and reaction.getReversible(),
    )


def _is_changed(meanings: Meanings, reference: Any) -> bool:
    name = reference.getSpecies()
    if (species := meanings.species.get(name)) is None:
        raise Unreadable(f"it names the species `{name}`, which the file lacks. Add it.")
    is_held = species.getBoundaryCondition() or species.getConstant()
    if name in meanings.ruled and not is_held:
        raise Unreadable(f"it changes `{name}`, and so does a rule. Make that a boundary species.")
    return not is_held


def _conversion_factor(meanings: Meanings, name: str) -> list[Formula]:
    owners = (x for x in (meanings.species[name], meanings.model) if x.isSetConversionFactor())
    return [meanings.meant(symbol(x.getConversionFactor())) for x in owners][:1]


def _stoichiometry(meanings: Meanings, reference: Any) -> Formula:
    if reference.isSetStoichiometryMath():
        return meanings.formula(reference.getStoichiometryMath())
    if reference.isSetId() and meanings.model.getLevel() > 2:
        return meanings.of[reference.getId()]
    return number(stoichiometry_of(reference))


def _cancel(terms: list[Formula]) -> bool:
    return all(x.operation == "number" for x in terms) and sum(x.value for x in terms) == 0


def _events(meanings: Meanings) -> tuple[Event, ...]:
    ranked = []
    for place, element in enumerate(meanings.model.getListOfEvents(), 1):
        name = element.getId() or f"number {place}"
        with meanings.faults.within(element, f"event `{name}`"):
            if element.isSetTrigger() and element.getTrigger().isSetMath():
                ranked.append((_priority(meanings, element), _event(meanings, name, element)))
    ranked = sorted((x for x in ranked if x[1].assignments), key=lambda x: -x[0])
    for _, tied in itertools.groupby((x for x in ranked if x[0] > -math.inf), lambda x: x[0]):
        for first, second in itertools.combinations([event for _, event in tied], 2):
            if _disturbs(first, second) or _disturbs(second, first):
                meanings.faults.add(
                    f"the events `{first.id}` and `{second.id}` have one priority, so their order "
                    "is random, and it matters. Give them two."
                )
    return tuple(event for _, event in ranked)


def _priority(meanings: Meanings, event: Any) -> float:
    """SBML leaves the order of events with none open. Here they come last, as written."""
    if not (event.isSetPriority() and event.getPriority().isSetMath()):
        return -math.inf
    priority = meanings.formula(event.getPriority())
    if priority.symbols:
        raise Unreadable("its priority is a formula. Make it a number.")
    return float(evaluate(priority, {}))


def _event(meanings: Meanings, name: str, event: Any) -> Event:
    if event.isSetDelay() and event.getDelay().isSetMath():
        delay = meanings.formula(event.getDelay())
        if delay.symbols or evaluate(delay, {}) != 0:
            raise Unreadable(
                "it has a delay, and a jump process has no memory. Let it set a parameter to "
                "the time plus the delay, and let a second event wait for that time."
            )
    trigger = event.getTrigger()
    condition = meanings.formula(trigger)
    if varies_between_switches(condition):
        raise Unreadable(
            "its trigger is not linear in the time, so the moment at which it fires is not "
            "known. Write `time >= next`, and let the event raise `next`."
        )
    given = {x.getVariable(): x for x in event.getListOfEventAssignments() if x.isSetMath()}
    assignments = {}
    volumes = {}
    for target, element in given.items():
        meanings.require_assignable(target)
        assignments[target] = meanings.stored(target, meanings.formula(element))
        if (volume := meanings.volume(target)) is not None:
            volumes[target] = meanings.meant(volume)
            if volume.value in given:
                raise Unreadable(
                    f"it sets both the concentration `{target}` and its volume, which programs "
                    "read in different ways. Give the species `hasOnlySubstanceUnits`."
                )
    # Each flag that Level 3 leaves out is true, as it is in Level 2.
    is_early = event.getUseValuesFromTriggerTime() or not event.isSetUseValuesFromTriggerTime()
    return Event(
        id=name,
        trigger=condition,
        assignments=assignments,
        volumes=volumes,
        was_true=trigger.getInitialValue() or not trigger.isSetInitialValue(),
        persists=trigger.getPersistent() or not trigger.isSetPersistent(),
        uses_trigger_time=is_early,
    )


def _disturbs(first: Event, second: Event) -> bool:
    """Whether what `second` does may depend on whether `first` came before it."""
    read = set(second.assignments).union(*(x.symbols for x in second.volumes.values()))
    if not second.persists:
        read |= second.trigger.symbols
    if not second.uses_trigger_time:
        read = read.union(*(x.symbols for x in second.assignments.values()))
    return not read.isdisjoint(first.assignments)
