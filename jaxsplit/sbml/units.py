"""How many molecules a declared unit of substance holds."""

import collections
import math
from typing import Any, NamedTuple

from .mathml import AVOGADRO

MOLE = 6.02214076e23
"""As the SI defines it."""
_SIZES = {"mole": MOLE, "avogadro": AVOGADRO, "item": 1.0, "dimensionless": 1.0}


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
