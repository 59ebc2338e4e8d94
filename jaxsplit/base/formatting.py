"""Numbers and tables as text. Probabilities come as logarithms, so that 1e-400 prints."""

import html
import math

import jax
import numpy as np

from .types import Tree


def describe(point: Tree) -> str:
    """An input or a state, in full digits, for a message."""
    return str(jax.tree.map(lambda x: np.asarray(x).tolist(), point))


def scientific(log_value: float, digits: int = 3) -> str:
    """exp(log_value), to `digits` decimals of its mantissa."""
    if not math.isfinite(log_value):
        return "0" if log_value < 0 else str(log_value)
    if -7 < log_value < 13:
        return f"{math.exp(log_value):.{max(digits + 1, int(log_value / math.log(10)) + 1)}g}"
    exponent = math.floor(log_value / math.log(10))
    mantissa = round(math.exp(log_value - exponent * math.log(10)), digits)
    if mantissa >= 10:
        mantissa = mantissa / 10
        exponent = exponent + 1
    return f"{mantissa:.{digits}f}e{exponent:+03d}"


def bracket(log_low: float, log_high: float) -> str:
    return f"[{scientific(log_low)}, {scientific(log_high)}]"


class Table:
    """Shows the rows of `table_rows` in a terminal and in a notebook."""

    def table_rows(self) -> list[tuple[str, str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        rows = self.table_rows()
        width = max(len(label) for label, _ in rows)
        return "\n".join(f"{label:<{width}}  {text}" for label, text in rows)

    def _repr_html_(self) -> str:
        style = ' style="text-align:left"'
        cells = (
            f"<tr><th{style}>{html.escape(label)}</th><td{style}>{html.escape(text)}</td></tr>"
            for label, text in self.table_rows()
        )
        return f"<table>{''.join(cells)}</table>"


def named_numbers(tree: Tree, whole: str = "x") -> list[tuple[str, float]]:
    """Each number of a pytree, with a name such as `load[2]`; or if it has none, `whole[2]`."""
    rows = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        name = f"{whole}{jax.tree_util.keystr(path)}" if not name or name[0].isdigit() else name
        rows += [
            (name + (str(list(index)) if index else ""), float(x))
            for index, x in np.ndenumerate(leaf)
        ]
    return rows
