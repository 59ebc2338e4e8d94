"""What `sweep` returns."""

from collections.abc import Iterator
from typing import Any, overload

import numpy as np

from ..base.formatting import Table, bracket, describe, scientific
from ..base.records import Record, stored
from .result import Result


@stored("Sweep", "values results")
class Sweep(Table, Record):
    """A sequence of results, one for each value. Its figures are arrays over the values.

    Examples:
        >>> import jax, jaxsplit as js
        >>> def make_problem(threshold):
        ...     return js.Exceedance(lambda x: x, js.inputs.Normal(), threshold)
        >>> curve = js.sweep(jax.random.key(0), make_problem, [-1.0, 0.0], js.MonteCarlo(10_000))
        >>> len(curve), curve.p.round(1).tolist(), curve[0].reliable
        (2, [0.8, 0.5], True)
    """

    values: tuple[Any, ...]
    results: tuple[Result, ...]

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Result]:
        return iter(self.results)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> "Sweep": ...
    def __getitem__(self, index: int | slice) -> "Result | Sweep":
        if isinstance(index, slice):
            return Sweep(self.values[index], self.results[index])
        return self.results[index]

    @property
    def p(self) -> np.ndarray:
        """The estimates."""
        return np.array([result.p for result in self])

    @property
    def log_p(self) -> np.ndarray:
        """Their natural logarithms."""
        return np.array([result.log_p for result in self], float)

    @property
    def rel_error(self) -> np.ndarray:
        """Their relative standard errors."""
        return np.array([result.rel_error for result in self])

    @property
    def reliable(self) -> np.ndarray:
        """For each, false when its own diagnostics say not to trust its interval."""
        return np.array([result.reliable for result in self], bool)

    @property
    def cost(self) -> int:
        """Score calls or process steps, all told. Each result counts those made for its value."""
        return sum(int(result.cost) for result in self)

    def interval(self, confidence: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """The ends of each value's own confidence interval."""
        low, high = np.reshape([result.interval(confidence) for result in self], (-1, 2)).T
        return low, high

    @property
    def warning(self) -> str | None:
        """What to beware of, with the values that it concerns; or None."""
        concerned: dict[str, list[str]] = {}
        for value, result in zip(self.values, self.results, strict=True):
            if result.warning:
                concerned.setdefault(result.warning, []).append(_label(value))
        return " ".join(f"At {', '.join(at)}: {text}" for text, at in concerned.items()) or None

    def table_rows(self) -> list[tuple[str, str]]:
        rows = [("value", f"{'p':<11}{'95% interval':<24}relative error")]
        for value, result in zip(self.values, self.results, strict=True):
            interval = bracket(*map(float, result.log_interval()))
            error = f"{result.rel_error:.1%}" if result.rel_error < np.inf else "undefined"
            flag = "" if result.reliable else ", not reliable"
            figures = f"{scientific(float(result.log_p)):<10} {interval:<23} {error}{flag}"
            rows.append((_label(value), figures))
        rows.append(("cost", f"{self.cost:,}"))
        return rows + ([("warning", self.warning)] if self.warning else [])


def _label(value: object) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.6g}"
    return describe(value)
