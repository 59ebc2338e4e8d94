"""A formula as a product of whole powers, in which equal factors above and below cancel."""

from typing import NamedTuple

from .formulas import Formula, apply

_LARGEST_POWER = 8
"""A higher one stays a factor of its own, since it would be written out as a product."""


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
