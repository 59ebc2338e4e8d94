"""What a law is, whatever its spelling: its factors, its values, and its two directions."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from .description import Description, Reaction
from .formulas import TIME, Formula, apply, evaluate, number

_LARGEST_POWER = 8
"""A higher one stays a factor of its own, since it would be written out as a product."""
_COUNTS = np.array([0, 1, 2, 3, 5, 10, 30, 100, 1e3, 1e4, 1e6, 1e9])
_OTHER_COUNTS = np.array([0, 0, 0, 1, 1, 1, 2, 5, 30, 1e3])
"""A species that the reaction leaves alone is often a switch, as in `k (1 - G)`."""
_ROWS = 48
_RANDOM_COLUMNS = 64
"""The counts that a reaction changes vary along a row, and all else from row to row. A row begins
with each count of all that it consumes, beside each count of all that it produces."""
_FOR_ZERO = 0.1
"""Half of the rows have this for a constant that is zero, which `with_values` may yet raise."""
_NEAR_ZERO = 1e-6
"""The order of a law in a species is its power at such an amount."""
_MINUS_ONE = number(-1)


class Power(NamedTuple):
    base: Formula
    exponent: int


def _spelling(formula: Formula) -> str:
    operands = " ".join(map(_spelling, formula.operands))
    return f"{formula.operation}({operands or formula.value})"


class Monomial(NamedTuple):
    powers: dict[str, Power]
    """By the spelling of their bases."""

    @staticmethod
    def of(formula: Formula) -> "Monomial":
        operands = formula.operands
        if formula.operation == "product":
            return Monomial({}).times(*map(Monomial.of, operands))
        if formula.operation == "divide":
            return Monomial.of(operands[0]).times(Monomial.of(operands[1]).raised(-1))
        if formula.operation == "power" and operands[1].operation == "number":
            exponent = operands[1].value
            if exponent.is_integer() and abs(exponent) <= _LARGEST_POWER:
                raised = Monomial.of(operands[0]).raised(int(exponent))
                if all(abs(x.exponent) <= _LARGEST_POWER for x in raised.powers.values()):
                    return raised
        return Monomial({_spelling(formula): Power(formula, 1)})

    def raised(self, exponent: int) -> "Monomial":
        return Monomial({k: Power(x.base, x.exponent * exponent) for k, x in self.powers.items()})

    def times(self, *others: "Monomial") -> "Monomial":
        powers = dict(self.powers)
        for key, (base, exponent) in (item for x in others for item in x.powers.items()):
            powers[key] = Power(base, exponent + (powers[key].exponent if key in powers else 0))
        return Monomial({key: x for key, x in powers.items() if x.exponent})

    def without(self, key: str) -> "Monomial":
        return Monomial({k: x for k, x in self.powers.items() if k != key})

    def formula(self) -> Formula:
        above, below = (
            [base for base, exponent in self.powers.values() for _ in range(sign * exponent)]
            for sign in (1, -1)
        )
        product = apply("product", *above)
        return apply("divide", product, apply("product", *below)) if below else product


class Grid:
    """States around one reaction."""

    def __init__(self, model: Description, known: Mapping[str, float], reaction: Reaction) -> None:
        rng = np.random.default_rng(0)
        changes = {k: value_of(x, known) for k, x in reaction.changes.items()}
        self.consumed = [name for name, change in changes.items() if change < 0]
        self.produced = [name for name, change in changes.items() if change > 0]
        self.varying = model.varying
        self.values: dict[str, np.ndarray | float] = {}
        for name in sorted(reaction.law.symbols):
            if name in reaction.changes:
                spread = np.repeat if name in self.consumed else np.tile
                in_step = spread(_COUNTS, _COUNTS.size)
                self.values[name] = np.append(in_step, rng.choice(_COUNTS, _RANDOM_COLUMNS))
            elif name in model.counted_set:
                self.values[name] = rng.choice(_OTHER_COUNTS, (_ROWS, 1))
            elif name == TIME.value:
                self.values[name] = rng.choice([0, *np.geomspace(0.01, 1e6, 9)], (_ROWS, 1))
            elif name in model.varying:
                self.values[name] = rng.choice([known.get(name, 1), 0, 1], (_ROWS, 1))
            else:
                self.values[name] = known.get(name) or np.arange(_ROWS)[:, None] % 2 * _FOR_ZERO

    def at(self, formula: Formula, **counts: float) -> np.ndarray:
        return np.atleast_2d(evaluate(formula, self.values | counts))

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


def value_of(formula: Formula, known: Mapping[str, float]) -> float:
    return float(evaluate(formula, {name: known.get(name, 1.0) for name in formula.symbols}))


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
