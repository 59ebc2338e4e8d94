"""What a law is shows in its values, whatever its spelling. So it is evaluated on many states."""

from collections.abc import Mapping

import numpy as np

from .description import Description, Reaction
from .formulas import TIME, Formula, evaluate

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
