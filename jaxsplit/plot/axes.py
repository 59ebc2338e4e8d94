"""What all figures share."""

from typing import Any

import jax
import numpy as np

from ..base import checks
from ..base.types import Tree
from ..results.result import Result, replicas_of


def axes_for(ax: Any, value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"This figure shows a `{kind.__name__}`, not a {type(value).__name__}.")
    if isinstance(value, Result) and (not replicas_of(value).single or np.isnan(value.log_p)):
        raise ValueError("This figure shows one result: no batch, and no run that met a fault.")
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Figures need matplotlib: `pip install matplotlib`.") from error
    return pyplot.subplots(layout="constrained")[1]


def columns(tree: Tree) -> np.ndarray:
    leaves = jax.tree.leaves(tree)
    return np.hstack([np.reshape(x, (len(x), int(np.prod(x.shape[1:])))) for x in leaves])


def pick(rows: np.ndarray, coordinates: tuple[int, int]) -> list[np.ndarray]:
    return [rows[:, checks.integer("coordinates", i, 0, rows.shape[1] - 1)] for i in coordinates]
