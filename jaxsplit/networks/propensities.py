"""From kinetic laws to propensities: a net rate becomes two reactions, and a power counts pairs.

What a law is shows in its values, whatever its spelling. So it is evaluated on a grid of states.
"""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from .description import Description, Reaction
from .faults import Faults
from .formulas import ONE, TIME, Formula, apply, evaluate, number, symbol
from .monomials import Monomial

_COUNTS = np.array([0, 1, 2, 3, 5, 10, 30, 100, 1e3, 1e4, 1e6, 1e9])
_ROWS = 16
_COLUMNS = 96
"""The counts that a reaction changes vary along a row, and all else from row to row."""
_FOR_ZERO = 0.1
"""Half of the rows have this for a constant that is zero, which `with_values` may yet raise."""
_NEAR_ZERO = 1e-6
"""The order of a law in a species is its power at such an amount."""
_MINUS_ONE = number(-1)


class _Grid:
    """States around one reaction."""

    def __init__(self, model: Description, known: Mapping[str, float], reaction: Reaction) -> None:
        rng = np.random.default_rng(0)
        self.varying = model.varying
        self.values: dict[str, np.ndarray | float] = {}
        for name in sorted(reaction.law.symbols):
            if name in reaction.changes:
                self.values[name] = rng.choice(_COUNTS, _COLUMNS)
            elif name in model.counted_set:
                self.values[name] = rng.choice(_COUNTS[1:-2], (_ROWS, 1))
            elif name == TIME.value:
                self.values[name] = rng.permutation(np.r_[0, np.geomspace(0.01, 1e6, 15)])[:, None]
            else:
                self.values[name] = known.get(name) or np.arange(_ROWS)[:, None] % 2 * _FOR_ZERO
        changes = {k: _number(x, known) for k, x in reaction.changes.items()}
        self.consumed = [name for name, change in changes.items() if change < 0]
        self.produced = [name for name, change in changes.items() if change > 0]

    def at(self, formula: Formula, **counts: float) -> np.ndarray:
        return np.broadcast_to(evaluate(formula, self.values | counts), (_ROWS, _COLUMNS))

    def sign(self, formula: Formula) -> int:
        """0 if the reaction's own counts decide it. Otherwise 1, or -1 if it is never positive."""
        values = np.nan_to_num(self.at(formula), posinf=0, neginf=0)
        positive = (values > 0).any(axis=1)
        negative = (values < 0).any(axis=1)
        if np.any(positive & negative):
            return 0
        return -1 if negative.any() and not positive.any() else 1

    def needs(self, formula: Formula, name: str, count: float = 0) -> bool:
        """Whether it is never positive at this count of a species."""
        return not np.any(self.at(formula, **{name: count}) > 0)

    def order(self, formula: Formula, name: str) -> float:
        """The least power by which it falls as a species runs out."""
        low, high = (self.at(formula, **{name: x}) for x in (_NEAR_ZERO, 2 * _NEAR_ZERO))
        with np.errstate(all="ignore"):
            orders = np.log2(high / low)
        return float(np.min(orders, where=np.isfinite(orders), initial=np.inf).round(2))


def _number(formula: Formula, known: Mapping[str, float]) -> float:
    return float(evaluate(formula, {name: known.get(name, 1.0) for name in formula.symbols}))


class _Difference(NamedTuple):
    """Two sums of terms, none of which is negative."""

    gains: list[Monomial]
    losses: list[Monomial]

    def negated(self) -> "_Difference":
        return _Difference(self.losses, self.gains)

    def times(self, factor: Monomial) -> "_Difference":
        return _Difference(*([term.times(factor) for term in side] for side in self))


def _total(terms: Iterable[Monomial]) -> Formula:
    return apply("sum", *(term.formula() for term in terms))


def _signed_terms(formula: Formula) -> list[tuple[int, Formula]]:
    if formula.operation == "subtract":
        first, second = map(_signed_terms, formula.operands)
        return first + [(-sign, term) for sign, term in second]
    if formula.operation == "sum":
        return [x for operand in formula.operands for x in _signed_terms(operand)]
    return [(1, formula)]


def _difference(formula: Formula, grid: _Grid) -> _Difference | None:
    """The formula as a difference, if its spelling shows one."""
    if sign := grid.sign(formula):
        size = formula if sign > 0 else apply("product", _MINUS_ONE, formula)
        whole = _Difference([Monomial.of(size)], [])
        return whole if sign > 0 else whole.negated()
    if formula.operation in ("sum", "subtract"):
        total = _Difference([], [])
        for sign, term in _signed_terms(formula):
            if (part := _difference(term, grid)) is None:
                return None
            gains, losses = part if sign > 0 else part.negated()
            total = _Difference(total.gains + gains, total.losses + losses)
        return total
    if formula.operation == "piecewise":
        return _by_pieces(formula, grid)
    if (split := _deciding_factor(formula, grid)) is None:
        return None
    factor, rest = split
    inner = _difference(factor, grid)
    outer = _difference(rest.formula(), grid)
    if inner is None or outer is None:
        return None
    return inner.times(outer.gains[0]) if outer.gains else inner.negated().times(outer.losses[0])


def _deciding_factor(formula: Formula, grid: _Grid) -> tuple[Formula, Monomial] | None:
    """The one factor that changes the sign of a product, and the rest of it."""
    whole = Monomial.of(formula)
    for key, (base, exponent) in whole.powers.items():
        is_open = exponent == 1 and base.operation in ("sum", "subtract", "piecewise")
        if is_open and grid.sign(whole.without(key).formula()):
            return base, whole.without(key)
    return None


def _by_pieces(formula: Formula, grid: _Grid) -> _Difference | None:
    sides = [list(formula.operands), list(formula.operands)]
    for place in range(0, len(formula.operands), 2):
        if (piece := _difference(formula.operands[place], grid)) is None:
            return None
        for operands, terms in zip(sides, piece, strict=True):
            operands[place] = _total(terms)
    return _Difference(*([Monomial.of(apply("piecewise", *operands))] for operands in sides))


def _counts_what_is_left(factor: Formula, grid: _Grid) -> bool:
    """Whether a difference is such as `N - X`, `100 - 2 D` or `1 - X / K`: the number of molecules
    or places that are left. The counts in it have no rate constant, and it cannot pass zero."""
    own = {*grid.consumed, *grid.produced}
    signs = set()
    for sign, term in _signed_terms(factor):
        if term.symbols.isdisjoint(own):
            continue
        powers = Monomial.of(term).powers.values()
        named = [x for x in powers if x.base.symbols & grid.varying or x.exponent > 0]
        named = [x for x in named if x.base.symbols or not _number(x.base, {}).is_integer()]
        if len(named) != 1 or named[0].base.operation != "symbol" or named[0].exponent != 1:
            return False
        signs.add(sign * grid.sign(term))
    return len(signs) == 1


class _Converter:
    def __init__(self, model: Description, faults: Faults) -> None:
        self.model = model
        self.faults = faults
        self.known = {name: float(x) for name, x in model.values({}).items()}
        self.split: list[str] = []
        self.paired: list[str] = []
        self.doubts: list[str] = []

    def propensities(self, reaction: Reaction) -> list[Reaction]:
        takes_several = any(_number(x, self.known) > 1 for x in reaction.reactants.values())
        if not (takes_several or self._may_be_negative(reaction.law)):
            return [reaction]
        grid = _Grid(self.model, self.known, reaction)
        return [self._in_pairs(x, grid) for x in self._directions(reaction, grid)]

    def _may_be_negative(self, formula: Formula) -> bool:
        if formula.operation in ("sum", "product", "divide", "power"):
            return any(map(self._may_be_negative, formula.operands))
        return bool(formula.operands) or not _number(formula, self.known) >= 0

    @functools.cached_property
    def _moves(self) -> set[tuple[str, bool]]:
        """Each species, with whether some reaction raises it, and whether one lowers it."""
        changes = (item for x in self.model.reactions for item in x.changes.items())
        return {(name, _number(change, self.known) > 0) for name, change in changes}

    @functools.cached_property
    def _marks_all_reversible(self) -> bool:
        """Whether the mark says nothing, since plain one-way laws have it too."""
        one_way = [x for x in self.model.reactions if not self._may_be_negative(x.law)]
        return bool(one_way) and all(x.is_reversible for x in one_way)

    def _is_pool(self, reaction: Reaction, grid: _Grid) -> bool:
        """Whether the law may as well be a rate for each of the molecules that are left."""
        deciding = _deciding_factor(reaction.law, grid)
        if deciding is None or not _counts_what_is_left(deciding[0], grid):
            return False
        undoing = [(name, name in grid.consumed) for name in reaction.changes]
        return bool(deciding[1].powers) or self._moves.issuperset(undoing)

    def _directions(self, reaction: Reaction, grid: _Grid) -> list[Reaction]:
        if not reaction.changes or grid.sign(reaction.law) > 0:
            return [reaction]
        is_pool = self._is_pool(reaction, grid)
        if is_pool and not reaction.is_reversible:
            return [reaction]
        if (difference := _difference(reaction.law, grid)) is None:
            sides = (grid.consumed, grid.produced)
            weighs_both = not any(map(reaction.law.symbols.isdisjoint, sides))
            if reaction.is_reversible or weighs_both:
                return self._refused(reaction, "it is no difference of two rates")
            return self._doubted(reaction)
        forward, reverse = map(_total, difference)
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

    def _in_pairs(self, reaction: Reaction, grid: _Grid) -> Reaction:
        """A^m becomes A (A - 1) ... (A - m + 1), where m molecules of A react, as in COPASI."""
        law = reaction.law
        for name, stoichiometry in reaction.reactants.items():
            taken = round(_number(stoichiometry, self.known))
            if taken < 2 or name not in law.symbols or name not in self.model.counted_set:
                continue
            if not grid.needs(law, name, taken - 1) and taken <= grid.order(law, name) < np.inf:
                law = _falling(law, name, taken)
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
