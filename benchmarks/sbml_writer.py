"""Small SBML files from a few lines, and large ones at random. The tests use it too."""

import io
import re
from collections.abc import Mapping, Sequence
from typing import Any

import libsbml
import numpy as np


def _set(element: Any, **attributes: Any) -> Any:
    for name, value in attributes.items():
        getattr(element, f"set{name[0].upper()}{name[1:]}")(value)
    return element


def _math(element: Any, formula: str) -> Any:
    return _set(element, math=libsbml.parseL3Formula(formula))


def _reaction(model: Any, name: str, line: str) -> None:
    equation, law, *local = line.split(";")
    reaction = _set(model.createReaction(), id=name, reversible="<->" in equation, fast=False)
    sides = re.split("<?->", equation)
    for side, create in zip(sides, (reaction.createReactant, reaction.createProduct), strict=True):
        for count, species in re.findall(r"([\d.]*)\s*([A-Za-z]\w*)", side):
            _set(create(), species=species, stoichiometry=float(count or 1), constant=True)
    law = _math(reaction.createKineticLaw(), law)
    for parameter, value in (x.split("=") for x in local):
        create = law.createLocalParameter if model.getLevel() > 2 else law.createParameter
        _set(create(), id=parameter.strip(), value=float(value))


def _event(model: Any, name: str, trigger: str, changes: Mapping[str, str], **options: Any) -> None:
    event = _set(model.createEvent(), id=name, useValuesFromTriggerTime=options.get("early", True))
    flags = {"initialValue": options.get("was", True), "persistent": options.get("persists", True)}
    _set(_math(event.createTrigger(), trigger), **flags)
    for target, formula in changes.items():
        _math(_set(event.createEventAssignment(), variable=target), formula)
    for part, create in (("priority", event.createPriority), ("delay", event.createDelay)):
        if part in options:
            _math(create(), str(options[part]))


def sbml(
    species: Mapping[str, Any],
    reactions: Sequence[str],
    parameters: Mapping[str, float | None] | None = None,
    *,
    events: Sequence[tuple] = (),
    volume: float = 1.0,
    level: tuple[int, int] = (3, 2),
    unit: str = "",
    **formulas: Mapping[str, str],
) -> io.StringIO:
    """An open file.

    Args:
        species: An amount for each, or a dict of libsbml's attributes.
        reactions: Lines such as `"2 A -> B; k * A * (A - 1); k = 0.5"`. They are named r0, r1, ...
        events: Each is a trigger, a dict of assignments, and perhaps a dict of options.
        unit: That of the amounts: "item", "mole", or a power of ten of a mole, as in "-9 mole".
        formulas: By id, `functions`, `initial` assignments, `rules`, and `rate_rules`.
    """
    document = libsbml.SBMLDocument(*level)
    model = document.createModel()
    _set(model.createCompartment(), id="cell", size=volume, constant=True)
    if unit:
        *scale, kind = unit.split()
        part = _set(model.createUnitDefinition(), id="substance").createUnit()
        kind_code = libsbml.UnitKind_forName(kind)
        _set(part, kind=kind_code, scale=int(*scale), exponent=1, multiplier=1)
        _set(model, substanceUnits="substance", extentUnits="substance")
    usual = {"hasOnlySubstanceUnits": True, "boundaryCondition": False, "constant": False}
    for name, given in species.items():
        attributes = given if isinstance(given, dict) else {"initialAmount": float(given)}
        _set(model.createSpecies(), id=name, compartment="cell", **usual | attributes)
    for name, value in (parameters or {}).items():
        known = {} if value is None else {"value": float(value)}
        _set(model.createParameter(), id=name, constant=False, **known)
    creators = {
        "functions": (model.createFunctionDefinition, "id"),
        "initial": (model.createInitialAssignment, "symbol"),
        "rules": (model.createAssignmentRule, "variable"),
        "rate_rules": (model.createRateRule, "variable"),
    }
    for kind, (create, attribute) in creators.items():
        for name, formula in formulas.get(kind, {}).items():
            _math(_set(create(), **{attribute: name}), formula)
    for place, line in enumerate(reactions):
        _reaction(model, f"r{place}", line)
    for place, (trigger, changes, *options) in enumerate(events):
        _event(model, f"e{place}", trigger, changes, **dict(*options))
    return io.StringIO(libsbml.writeSBMLToString(document))


def random_network(reactions: int, seed: int = 0) -> io.StringIO:
    """Half as many species, from 100 each. Conversions, pairings, splittings and saturating
    catalysis, each at a rate of about 1."""
    rng = np.random.default_rng(seed)
    names = [f"S{i}" for i in range(max(reactions // 2, 3))]
    forms = (
        "{0} -> {1}; {k} * {0} / 100",
        "{0} + {1} -> {2}; {k} * {0} * {1} / 10000",
        "{0} -> {1} + {2}; {k} * {0} / 100",
        "{0} -> {1}; {k} * {2} * {0} / (100 + {0}) / 50",
        "2 {0} -> {1}; {k} * {0} * ({0} - 1) / 10000",
    )
    lines = [
        forms[i % len(forms)].format(*rng.choice(names, 3, replace=False), k=f"k{i}")
        for i in range(reactions)
    ]
    constants = {f"k{i}": rng.uniform(0.5, 1.5) for i in range(reactions)}
    return sbml(dict.fromkeys(names, 100), lines, constants)
