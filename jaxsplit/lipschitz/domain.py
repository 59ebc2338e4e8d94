"""The inputs as coordinates of a box."""

from typing import Any

import jax
import numpy as np

from ..base import checks
from ..base.types import Tree
from ..inputs import Density, GaussianCopula, MultivariateNormal, Normal
from ..inputs.law import Constant, Law, Marginal
from ..inputs.scipy_laws import to_scipy
from ..inputs.structure import Joint, as_laws, is_law
from ..kernels.target import example


class Axes:
    """The laws of the coordinates of one input, taken one at a time."""

    def __init__(self, frozen: Any, shape: tuple[int, ...]) -> None:
        self.frozen = frozen
        self.shape = shape

    def __call__(self, name: str, x: np.ndarray) -> np.ndarray:
        """SciPy's function `name`, on rows of coordinates."""
        function = getattr(self.frozen, name, None) or self.frozen.ccdf
        with np.errstate(all="ignore"):
            return function(x.reshape(len(x), *self.shape)).reshape(x.shape)

    def support(self) -> list[np.ndarray]:
        return [np.broadcast_to(end, self.shape).ravel() for end in self.frozen.support()]


def axes_of(law: Law) -> list[Axes]:
    """The one-dimensional laws within `law`."""
    from scipy import stats

    if isinstance(law, GaussianCopula):
        return [axes for part in Joint(law.marginals).parts for axes in axes_of(part)]
    if isinstance(law, MultivariateNormal):
        spread = np.sqrt(np.diag(np.asarray(law.cov, float)))
        return [Axes(stats.norm(np.asarray(law.mean, float), spread), (law.size,))]
    if isinstance(law, Density):  # Its support is unknown; the stand-in is unbounded.
        return [Axes(stats.norm(), (law.size,))]
    if isinstance(law, Marginal) and not law.discrete:
        return [Axes(to_scipy(law), law.array_shape)]
    raise TypeError(
        f"`inputs` must have a density, and a `{type(law).__name__}` has none that is known. Use "
        "continuous laws, and move any transform into the score."
    )


def along(axes: list[Axes], name: str, x: np.ndarray) -> np.ndarray:
    """SciPy's function `name` of each coordinate's own law."""
    ends = np.cumsum([int(np.prod(part.shape)) for part in axes])[:-1]
    return np.hstack([a(name, part) for a, part in zip(axes, np.split(x, ends, 1), strict=True)])


def _constant(law: Law) -> np.ndarray | None:
    if isinstance(law, Normal) and not np.any(law.scale):
        return np.broadcast_to(law.loc, law.shape)
    return np.asarray(law.value) if isinstance(law, Constant) else None


class Domain:
    def __init__(self, inputs: Tree, box: Tree) -> None:
        whole = Joint(as_laws(inputs))
        self.constants = jax.tree.map(_constant, whole.laws, is_leaf=is_law)
        """The inputs' structure, with None in place of each random one."""
        self.law = Joint(whole.assemble([x if _constant(x) is None else None for x in whole.parts]))
        self.axes = [axes for part in self.law.parts for axes in axes_of(part)]
        self.example = example(self.law)
        self.size = self.law.size
        self.low, self.high = map(
            np.concatenate, zip(*(a.support() for a in self.axes), strict=True)
        )
        if box is not None:
            if not isinstance(box, tuple | list | np.ndarray) or len(box) != 2:
                raise ValueError(f"`box` must be a pair (low, high), not {box!r}.")
            self.low = np.maximum(self.low, self.flatten("box", box[0]))
            self.high = np.minimum(self.high, self.flatten("box", box[1]))
        if not np.all(np.isfinite([self.low, self.high])):
            raise ValueError(
                "Some inputs are unbounded, so pass `box=(low, high)`. The probability outside it "
                "goes into the upper bound."
            )
        if not np.all(self.low < self.high):
            raise ValueError("`box` must have low < high, and overlap the range of every input.")

    @property
    def independent(self) -> bool:
        return all(isinstance(part, Marginal) for part in self.law.parts)

    def flatten(self, name: str, value: Any) -> np.ndarray:
        """One number, one for each coordinate, or a pytree like the inputs, as a vector."""
        structure: Any
        leaves, structure = jax.tree.flatten(self.example)

        def vector(part: Any, shape: tuple[int, ...]) -> np.ndarray:
            checked = checks.numbers(name, part, lambda x: ~np.isnan(x), "a number")
            return np.broadcast_to(checked, shape).ravel()

        try:
            parts = structure.flatten_up_to(value)
            return np.concatenate([vector(p, x.shape) for p, x in zip(parts, leaves, strict=True)])
        except (ValueError, TypeError):
            if not isinstance(value, dict) and np.shape(checks.numbers(name, value, np.isreal)) in (
                (),
                (self.size,),
            ):
                return vector(value, (self.size,))
        raise ValueError(
            f"`{name}` needs one number, or one for each of the {self.size} inputs, flat or in "
            f"their structure. Got {value!r}."
        )

    def unflatten(self, rows: Any) -> Tree:
        """Rows of coordinates, in the structure that the score takes."""
        leaves, structure = jax.tree.flatten(self.example)
        ends = np.cumsum([leaf.size for leaf in leaves])
        parts = [
            rows[:, end - leaf.size : end].reshape(len(rows), *leaf.shape)
            for leaf, end in zip(leaves, ends, strict=True)
        ]
        return jax.tree.map(
            lambda fixed, x: (
                x if fixed is None else np.broadcast_to(fixed, (len(rows), *fixed.shape))
            ),
            self.constants,
            jax.tree.unflatten(structure, parts),
            is_leaf=lambda x: x is None,
        )

    def tails(self) -> np.ndarray:
        """The chance that each coordinate falls outside the box."""
        return (along(self.axes, "cdf", self.low[None]) + along(self.axes, "sf", self.high[None]))[
            0
        ]
