"""What every input law provides."""

import dataclasses
import math
from abc import abstractmethod
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..backend.precision import uneven
from ..base import checks
from ..base.arrays import indices
from ..base.noise import Stream, members, normals, root
from ..base.records import Record, set_fields
from ..base.types import Real, Shape, Tree, real
from . import matrices


class Law(Record):
    """An input's law, as a transform of a latent vector: standard normal, but for `Density`."""

    gaussian: ClassVar[bool] = True
    """Whether the latent vector is standard normal."""
    discrete: ClassVar[bool] = False
    can_be_nan: ClassVar[bool] = True
    """Whether some values may be NaN although the first generation has none."""
    on_host: ClassVar[bool] = False
    """Whether SciPy works out its values, so that they have no gradient."""
    tilting: ClassVar[tuple[str, ...]] = ()
    """The parameters that leave the support in place, which a likelihood ratio differentiates."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The length of the latent vector."""

    @abstractmethod
    def decode(self, latent: Array) -> Tree:
        """One value, from its flat latent vector."""

    def draw(self, streams: Stream, counter: int) -> Array:
        """A latent vector for each stream."""
        return normals(streams, counter, self.size)

    def log_prior(self, latent: Array) -> Array:
        return -0.5 * (latent**2).sum()

    def log_likelihood(self, x: Array) -> Array:
        """Within the support, up to terms in neither `x` nor the `tilting` parameters."""
        raise NotImplementedError

    def normal_scores(self) -> Array | None:
        """The matrix from the latent vector to dependent inputs' own normal scores."""
        return None

    def rounding(self) -> Array:
        """The gap between neighbouring floats, in units of the law's spread, at its worst."""
        return jnp.zeros((), real())

    def direction(self, latent: Array | None, value: Tree, other: Tree) -> Tree:
        """A way in which `value` can change smoothly, given one `other` value of this law."""
        return jax.tree.map(
            lambda x, y: jnp.where((x != y) & (not self.discrete), x * uneven(x), 0), value, other
        )

    def sample(self, key: Array, n: int) -> Tree:
        """`n` independent values, along the first axis."""
        streams = members(root(checks.key(key)), indices(checks.integer("n", n)))
        return jax.vmap(self.decode)(self.draw(streams, 0))


def coarseness(location: Real, spread: Real) -> Array:
    """The largest gap between floats near `location`, over `spread`. A constant has none."""
    gap = jnp.abs(jnp.asarray(location, real())) * jnp.finfo(real()).eps
    return jnp.max(jnp.where(spread > 0, gap / spread, 0))


class Constant(Law):
    """A number or an array among the inputs."""

    value: ArrayLike
    discrete = True
    can_be_nan = False

    @property
    def size(self) -> int:
        return 0

    def decode(self, latent: Array) -> Array:
        return jnp.asarray(self.value)

    def draw(self, streams: Stream, counter: int) -> Array:
        return jnp.zeros((streams.low.size, 0), real())


def as_shape(shape: Shape) -> tuple[int, ...]:
    """A user's `shape` argument as a tuple."""
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(checks.integer("shape", size) for size in sizes)


class Marginal(Law):
    """An array of independent variables, each a rising function of one standard normal."""

    _positive: ClassVar[tuple[str, ...]] = ()
    _spreads: ClassVar[tuple[str, ...]] = ()
    _checks: ClassVar[dict[str, checks.Check]] = {}

    def __post_init__(self) -> None:
        values = {}
        order = None
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if field.name != "shape":
                usual = checks.positives if field.name in self._positive else checks.numbers
                usual = checks.spreads if field.name in self._spreads else usual
                given = getattr(self, field.name)
                value = self._checks.get(field.name, usual)(field.name, given)
                if found := matrices.labels(given):  # Labelled parameters follow the first of them.
                    order = order or found
                    value = (
                        value
                        if found == order
                        else value[matrices.places(field.name, found, order)]
                    )
                values[field.name] = value
        shape = as_shape(self.array_shape)
        shapes = {k: np.shape(v) for k, v in values.items()}
        try:
            common = np.broadcast_shapes(shape, *shapes.values())
        except ValueError:
            common = None
        if common is None or (shape and common != shape) or 0 in common:
            raise ValueError(
                f"The parameters of `{type(self).__name__}` have shapes {shapes}, which must be "
                f"non-empty and broadcast to `shape` {shape or 'or to each other'}."
            )
        set_fields(self, shape=common, **values)
        low = values.get("low", 0)
        high = values.get("high", 1)
        if not checks.is_traced((low, high)) and not np.all(low < high):
            raise ValueError(f"`low` ({low}) must lie below `high` ({high}).")

    @property
    def array_shape(self) -> tuple[int, ...]:
        return self.shape  # type: ignore[attr-defined]  # Each law has it in its own place.

    @property
    def size(self) -> int:
        return math.prod(self.array_shape)

    def rounding(self) -> Array:
        return coarseness(getattr(self, "loc", 0.0), getattr(self, "scale", 1.0))

    @abstractmethod
    def transform(self, z: Array) -> Array:
        """The value with the same tail probability as the standard normal deviate `z`."""

    def decode(self, latent: Array) -> Array:
        return self.transform(latent.reshape(self.array_shape))
