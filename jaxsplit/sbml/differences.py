"""A law as the difference of two rates, whatever its spelling."""

from collections.abc import Iterable
from typing import NamedTuple

from .formulas import Formula, apply, number
from .grids import Grid, value_of
from .monomials import Monomial

_MINUS_ONE = number(-1)


class Difference(NamedTuple):
    """Two sums of terms, none of which is negative."""

    gains: list[Monomial]
    losses: list[Monomial]

    def negated(self) -> "Difference":
        return Difference(self.losses, self.gains)

    def times(self, factor: Monomial) -> "Difference":
        return Difference(*([term.times(factor) for term in side] for side in self))


def total(terms: Iterable[Monomial]) -> Formula:
    return apply("sum", *(term.formula() for term in terms))


def _signed_terms(formula: Formula) -> list[tuple[int, Formula]]:
    if formula.operation == "subtract":
        first, second = map(_signed_terms, formula.operands)
        return first + [(-sign, term) for sign, term in second]
    if formula.operation == "sum":
        return [x for operand in formula.operands for x in _signed_terms(operand)]
    return [(1, formula)]


def as_difference(formula: Formula, grid: Grid) -> Difference | None:
    """The formula as a difference, if its spelling shows one."""
    if sign := grid.sign(formula):
        size = formula if sign > 0 else apply("product", _MINUS_ONE, formula)
        whole = Difference([Monomial.of(size)], [])
        return whole if sign > 0 else whole.negated()
    if formula.operation in ("sum", "subtract"):
        both = Difference([], [])
        for sign, term in _signed_terms(formula):
            if (part := as_difference(term, grid)) is None:
                return None
            gains, losses = part if sign > 0 else part.negated()
            both = Difference(both.gains + gains, both.losses + losses)
        return both
    if formula.operation == "piecewise":
        return _by_pieces(formula, grid)
    if (split := deciding_factor(formula, grid)) is None:
        return None
    factor, rest = split
    inner = as_difference(factor, grid)
    outer = as_difference(rest.formula(), grid)
    if inner is None or outer is None:
        return None
    return inner.times(outer.gains[0]) if outer.gains else inner.negated().times(outer.losses[0])


def deciding_factor(formula: Formula, grid: Grid) -> tuple[Formula, Monomial] | None:
    """The one factor that changes the sign of a product, and the rest of it."""
    whole = Monomial.of(formula)
    for key, (base, exponent) in whole.powers.items():
        is_open = exponent == 1 and base.operation in ("sum", "subtract", "piecewise")
        if is_open and grid.sign(whole.without(key).formula()):
            return base, whole.without(key)
    return None


def _by_pieces(formula: Formula, grid: Grid) -> Difference | None:
    sides = [list(formula.operands), list(formula.operands)]
    for place in range(0, len(formula.operands), 2):
        if (piece := as_difference(formula.operands[place], grid)) is None:
            return None
        for operands, terms in zip(sides, piece, strict=True):
            operands[place] = total(terms)
    return Difference(*([Monomial.of(apply("piecewise", *operands))] for operands in sides))


def counts_what_is_left(factor: Formula, grid: Grid) -> bool:
    """Whether a difference is such as `N - X`, `100 - 2 D` or `1 - X / K`: the number of molecules
    or places that are left. The counts in it have no rate constant, and it cannot pass zero."""
    own = {*grid.consumed, *grid.produced}
    signs = set()
    for sign, term in _signed_terms(factor):
        if term.symbols.isdisjoint(own):
            continue
        powers = Monomial.of(term).powers.values()
        named = [x for x in powers if x.base.symbols & grid.varying or x.exponent > 0]
        named = [x for x in named if x.base.symbols or not value_of(x.base, {}).is_integer()]
        if len(named) != 1 or named[0].base.operation != "symbol" or named[0].exponent != 1:
            return False
        signs.add(sign * grid.sign(term))
    return len(signs) == 1
