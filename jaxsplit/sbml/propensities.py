"""From kinetic laws to propensities: a net rate becomes two reactions, and a power counts pairs."""

import dataclasses
import functools

import numpy as np

from .algebra import (
    Grid,
    Monomial,
    as_difference,
    counts_what_is_left,
    deciding_factor,
    total,
    value_of,
)
from .description import Description, Reaction
from .documents import Faults
from .formulas import ONE, Formula, apply, number, symbol

_MOST_TAKEN = 40
"""A law's order is read at a tiny amount, of which a higher power would underflow."""


class _Converter:
    def __init__(self, model: Description, faults: Faults) -> None:
        self.model = model
        self.faults = faults
        self.known = {name: float(x) for name, x in model.values({}).items()}
        self.split: list[str] = []
        self.paired: list[str] = []
        self.doubts: list[str] = []

    def propensities(self, reaction: Reaction) -> list[Reaction]:
        takes_several = any(value_of(x, self.known) > 1 for x in reaction.reactants.values())
        if not (takes_several or self._may_be_negative(reaction.law)):
            return [reaction]
        grid = Grid(self.model, self.known, reaction)
        return [self._in_pairs(x, grid) for x in self._directions(reaction, grid)]

    def _may_be_negative(self, formula: Formula) -> bool:
        if formula.operation in ("sum", "product", "divide", "power"):
            return any(map(self._may_be_negative, formula.operands))
        return bool(formula.operands) or not value_of(formula, self.known) >= 0

    @functools.cached_property
    def _moves(self) -> set[tuple[str, bool]]:
        """Each species, with whether some reaction raises it, and whether one lowers it."""
        changes = (item for x in self.model.reactions for item in x.changes.items())
        return {(name, value_of(change, self.known) > 0) for name, change in changes}

    @functools.cached_property
    def _marks_all_reversible(self) -> bool:
        """Whether the mark says nothing, since plain one-way laws have it too."""
        one_way = [x for x in self.model.reactions if not self._may_be_negative(x.law)]
        return bool(one_way) and all(x.is_reversible for x in one_way)

    def _is_pool(self, reaction: Reaction, grid: Grid) -> bool:
        """Whether the law may as well be a rate for each of the molecules that are left."""
        deciding = deciding_factor(reaction.law, grid)
        if deciding is None or not counts_what_is_left(deciding[0], grid):
            return False
        undoing = [(name, name in grid.consumed) for name in reaction.changes]
        return bool(deciding[1].powers) or self._moves.issuperset(undoing)

    def _directions(self, reaction: Reaction, grid: Grid) -> list[Reaction]:
        if not reaction.changes or grid.sign(reaction.law) > 0:
            return [reaction]
        is_pool = self._is_pool(reaction, grid)
        if is_pool and not reaction.is_reversible:
            return [reaction]
        if (difference := as_difference(reaction.law, grid)) is None:
            sides = (grid.consumed, grid.produced)
            weighs_both = not any(map(reaction.law.symbols.isdisjoint, sides))
            if reaction.is_reversible or weighs_both:
                return self._refused(reaction, "it is no difference of two rates")
            return self._doubted(reaction)
        forward, reverse = map(total, difference)
        stops = all(grid.needs(forward, x) for x in grid.consumed)
        stops &= all(grid.needs(reverse, x) for x in grid.produced)
        if not stops and is_pool:
            return [reaction]
        if not stops and reaction.is_reversible:
            return self._refused(reaction, "one direction would go on with nothing to consume")
        # The reverse of a reaction does not need what it makes, so such a term rather inhibits.
        inhibits = any(
            grid.needs(reverse, x) and not grid.needs(reverse, x, 1) for x in grid.consumed
        )
        if not reaction.is_reversible and (inhibits or not stops):
            return self._doubted(reaction)
        if is_pool and self._marks_all_reversible:
            self.doubts.append(
                f"The law of `{reaction.id}` was split as a net rate, but the file marks every "
                "reaction reversible, and this one may only count the molecules that are left. If "
                "so, mark it irreversible. If not, write a reaction for each direction."
            )
        self.split.append(reaction.id)
        return [reaction._replace(law=forward), reaction.reversed(reverse)]

    def _doubted(self, reaction: Reaction) -> list[Reaction]:
        self.doubts.append(
            f"The law of `{reaction.id}` is negative at some counts, but shows no reverse "
            "reaction, so it fires one way only. If it is a net rate, write a reaction for each "
            "direction. If not, write it as `max(..., 0)`."
        )
        return [reaction]

    def _refused(self, reaction: Reaction, why: str) -> list[Reaction]:
        self.faults.add(
            f"the law of `{reaction.id}` turns negative, as a net rate does, and cannot be split: "
            f"{why}. Write a reaction for each direction, with a rate that is zero when what it "
            "consumes has run out."
        )
        return [reaction]

    def _in_pairs(self, reaction: Reaction, grid: Grid) -> Reaction:
        """A^m becomes A (A - 1) ... (A - m + 1), where m molecules of A react, as in COPASI."""
        law = reaction.law
        for name, stoichiometry in reaction.reactants.items():
            taken = np.round(value_of(stoichiometry, self.known))
            if not 2 <= taken <= _MOST_TAKEN or name not in law.symbols & self.model.counted_set:
                continue
            if not grid.needs(law, name, taken - 1) and taken <= grid.order(law, name) < np.inf:
                law = _falling(law, name, int(taken))
        if law is not reaction.law:
            self.paired.append(reaction.id)
        return reaction._replace(law=law)


def _falling(law: Formula, name: str, taken: int) -> Formula:
    count = symbol(name)
    whole = Monomial.of(law)
    is_factor = any(x.base.value == name and x.exponent >= taken for x in whole.powers.values())
    divisor = Monomial.of(count if is_factor else apply("maximum", count, ONE))
    others = (Monomial.of(apply("subtract", count, number(i))) for i in range(1, taken))
    return whole.times(divisor.raised(1 - taken), *others).formula()


def with_propensities(model: Description, faults: Faults) -> Description:
    converter = _Converter(model, faults)
    reactions = tuple(x for each in model.reactions for x in converter.propensities(each))
    return dataclasses.replace(
        model,
        reactions=reactions,
        split=tuple(converter.split),
        paired=tuple(converter.paired),
        doubts=(*model.doubts, *converter.doubts),
    )
