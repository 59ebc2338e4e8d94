"""The structure in which a system's score gives the values of its components."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import checks
from .types import Floats, Tree


class Layout(NamedTuple):
    """The user's structure: an array, a tuple or a dict. Its numbers are the components."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(scores: Tree) -> "Layout":
        leaves, structure = jax.tree.flatten(scores)
        kinds = [np.dtype(getattr(leaf, "dtype", type(leaf))).kind for leaf in leaves]
        layout = Layout(structure, tuple(np.shape(leaf) for leaf in leaves))
        if not layout.size or any(kind not in "biufV" for kind in kinds):
            raise TypeError(
                "With `system`, `score` must return real numbers as an array, a tuple or a dict, "
                f"not {scores!r}."
            )
        return layout

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_row(self) -> bool:
        """Whether the components are one vector, or a plain sequence of numbers."""
        parts = self.unflatten(np.zeros(self.size))
        return np.ndim(parts) == 1 if isinstance(parts, np.ndarray) else _is_sequence(parts)

    def unflatten(self, values: Floats) -> Any:
        """The last axis of `values`, in the user's structure."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        leaves = [
            values[..., start:end].reshape(values.shape[:-1] + shape)[()]
            for start, end, shape in zip(ends, ends[1:], self.shapes, strict=False)
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def describe(self) -> str:
        return str(jax.tree.unflatten(self.structure, [f"shape {s}" for s in self.shapes]))


def _is_sequence(value: Tree) -> bool:
    return isinstance(value, list | tuple) and all(
        jax.tree_util.all_leaves([part]) and np.ndim(part) == 0 for part in value
    )


def flat_thresholds(threshold: Any, layout: Layout) -> Floats:
    """A threshold for each component, from one number or from the structure of the scores."""
    xp = jnp if checks.is_traced(threshold) else np
    if jax.tree_util.all_leaves([threshold]) and np.ndim(threshold) == 0:
        return xp.full(layout.size, threshold, float)
    try:
        if layout.is_row and not isinstance(threshold, dict):
            parts = [xp.asarray(threshold, float)]
            shapes: tuple[tuple[int, ...], ...] = ((layout.size,),)
        else:
            parts = [xp.asarray(x, float) for x in layout.structure.flatten_up_to(threshold)]
            shapes = layout.shapes
        if all(part.shape in ((), shape) for part, shape in zip(parts, shapes, strict=True)):
            filled = map(xp.broadcast_to, parts, shapes)
            return xp.concatenate([part.ravel() for part in filled])
    except (TypeError, ValueError):
        pass
    raise ValueError(
        "`threshold` must be one number, or have the structure of what `score` returns: "
        f"{layout.describe()}. Got {threshold!r}."
    )
