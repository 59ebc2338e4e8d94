"""From libsbml's trees of MathML to formulas."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

from .documents import Unreadable
from .formulas import ONE, TIME, Formula, apply, number, substitute, symbol

AVOGADRO = 6.02214179e23
"""SBML fixes this value, and not the later one of the SI."""
_CONSTANTS = {
    "CONSTANT_E": math.e,
    "CONSTANT_PI": math.pi,
    "CONSTANT_TRUE": 1,
    "CONSTANT_FALSE": 0,
    "NAME_AVOGADRO": AVOGADRO,
}
_COMPARISONS = {
    "RELATIONAL_EQ": "equal",
    "RELATIONAL_NEQ": "not_equal",
    "RELATIONAL_LT": "less",
    "RELATIONAL_LEQ": "less_equal",
    "RELATIONAL_GT": "greater",
    "RELATIONAL_GEQ": "greater_equal",
}
_INEXACT = {
    "FUNCTION_DELAY": "it uses `delay`, and a jump process has no memory. Replace the delay by a "
    "chain of reactions.",
    "FUNCTION_RATE_OF": "it uses `rateOf`, and a count has no rate of change. Use the ids of the "
    "reactions, which stand for their rates.",
}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan"}
_RECIPROCALS |= {f"{name}h": f"{other}h" for name, other in _RECIPROCALS.items()}


def _inverse(x: Formula) -> Formula:
    return apply("divide", ONE, x)


def _folded(operation: str, empty: float) -> Callable[..., Formula]:
    return lambda *x: functools.reduce(functools.partial(apply, operation), x, number(empty))


def _fixed(operation: str, count: int) -> Callable[..., Formula]:
    unary = lambda x: apply(operation, x)  # noqa: E731
    return unary if count == 1 else lambda x, y: apply(operation, x, y)


def _minus(x: Formula, y: Formula | None = None) -> Formula:
    return apply("product", number(-1), x) if y is None else apply("subtract", x, y)


def _quotient(x: Formula, y: Formula) -> Formula:
    return apply("trunc", apply("divide", x, y))


def _remainder(x: Formula, y: Formula) -> Formula:
    return apply("subtract", x, apply("product", y, _quotient(x, y)))


def _chain(operation: str) -> Callable[..., Formula]:
    def compare(first: Formula, second: Formula, *others: Formula) -> Formula:
        pairs = itertools.pairwise([first, second, *others])
        return functools.reduce(_fixed("logical_and", 2), (apply(operation, *x) for x in pairs))

    return compare


def _operations() -> dict[str, Callable[..., Formula]]:
    """By libsbml's name for each. It gives `log` and `root` their base or degree first."""
    plain = ["abs", "exp", "floor", "factorial", *_RECIPROCALS.values()]
    plain += [f"arc{name}" for name in _RECIPROCALS.values()]
    table = {f"FUNCTION_{name.upper()}": _fixed(name, 1) for name in plain}
    for name, other in _RECIPROCALS.items():
        table[f"FUNCTION_{name.upper()}"] = lambda x, of=other: _inverse(apply(of, x))
        table[f"FUNCTION_ARC{name.upper()}"] = lambda x, of=other: apply(f"arc{of}", _inverse(x))
    return table | {
        **{name: _chain(operation) for name, operation in _COMPARISONS.items()},
        "PLUS": functools.partial(apply, "sum"),
        "TIMES": functools.partial(apply, "product"),
        "MINUS": _minus,
        "DIVIDE": _fixed("divide", 2),
        "POWER": _fixed("power", 2),
        "FUNCTION_POWER": _fixed("power", 2),
        "FUNCTION_ROOT": lambda degree, x: apply("power", x, _inverse(degree)),
        "FUNCTION_LN": _fixed("log", 1),
        "FUNCTION_LOG": lambda base, x: apply("divide", apply("log", x), apply("log", base)),
        "FUNCTION_CEILING": _fixed("ceil", 1),
        "FUNCTION_REM": _remainder,
        "FUNCTION_QUOTIENT": _quotient,
        "FUNCTION_MAX": _folded("maximum", -math.inf),
        "FUNCTION_MIN": _folded("minimum", math.inf),
        "FUNCTION_PIECEWISE": lambda *x: apply("piecewise", *x, *[number(math.nan)][len(x) % 2 :]),
        "LOGICAL_AND": _folded("logical_and", 1),
        "LOGICAL_OR": _folded("logical_or", 0),
        "LOGICAL_XOR": _folded("logical_xor", 0),
        "LOGICAL_NOT": _fixed("logical_not", 1),
        "LOGICAL_IMPLIES": lambda x, y: apply("logical_or", apply("logical_not", x), y),
    }


class MathReader:
    """Reads the mathematics of one model, and writes out the calls of its function definitions."""

    def __init__(self, libsbml: Any, model: Any) -> None:
        self.kinds = {x: name[4:] for name, x in vars(libsbml).items() if name.startswith("AST_")}
        self.operations = _operations()
        self.definitions = {x.getId(): x for x in model.getListOfFunctionDefinitions()}
        self.bodies: dict[str, Formula | None] = {}
        """None marks one that is being read."""

    def formula(self, node: Any) -> Formula:
        if node is None:
            raise Unreadable("it has no formula. Give it one.")
        kind = self.kinds.get(node.getType(), "")
        if kind in _CONSTANTS:
            return number(_CONSTANTS[kind])
        if node.isNumber():
            return number(node.getValue())
        if kind in ("NAME", "NAME_TIME"):
            return symbol(node.getName()) if kind == "NAME" else TIME
        if kind in _INEXACT:
            raise Unreadable(_INEXACT[kind])
        operands = [self.formula(child) for child in _children(node, kind in ("PLUS", "TIMES"))]
        if kind == "FUNCTION":
            return self._call(node.getName(), operands)
        name = node.getName() or kind.lower()
        if kind not in self.operations:
            raise Unreadable(f"it uses `{name}`, which is not of SBML's core. Write that out.")
        try:
            return self.operations[kind](*operands)
        except TypeError:
            raise Unreadable(f"it gives `{name}` {len(operands)} arguments. Mend that.") from None

    def _call(self, name: str, arguments: list[Formula]) -> Formula:
        if name not in self.definitions:
            raise Unreadable(f"it calls `{name}`, which the file does not define. Define it.")
        definition = self.definitions[name]
        if name not in self.bodies:
            if "sbml.org/annotations/distribution" in definition.getAnnotationString():
                raise Unreadable(f"`{name}` draws a random number. Write the model by hand.")
            self.bodies[name] = None
            try:
                self.bodies[name] = self.formula(definition.getBody())
            except ValueError:
                del self.bodies[name]  # The next call must not take it for one that calls itself.
                raise
        if (body := self.bodies[name]) is None:
            raise Unreadable(f"the function `{name}` calls itself. Write it without.")
        names = [definition.getArgument(i).getName() for i in range(definition.getNumArguments())]
        if len(names) != len(arguments):
            raise Unreadable(f"it gives `{name}` {len(arguments)} arguments, not {len(names)}.")
        return substitute(body, dict(zip(names, arguments, strict=True)))


def _children(node: Any, flatten: bool) -> Iterator[Any]:
    """libsbml nests a long sum in pairs, deeper than Python can follow by calling itself."""
    pending = [node]
    while pending:
        part = pending.pop()
        if part is node or (flatten and part.getType() == node.getType()):
            pending += [part.getChild(i) for i in reversed(range(part.getNumChildren()))]
        else:
            yield part
