"""The space in which the surrogate lives, and points that cover it."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.arrays import as_matrix, indices
from ..base.noise import Stream, members, root
from ..base.records import Record
from ..base.types import T, Tree, real
from ..ensemble.committor.features import numbers_of
from ..inputs.law import Law
from ..inputs.structure import Joint

_REFERENCE_DRAWS = 1000
_CANDIDATES = 2000
_CHUNK = 512
_ONE_DEVIATION = (0.159, 0.5, 0.841)


class Latent(Law):
    """The law of another law's latent vector."""

    law: Joint
    can_be_nan = False

    @property
    def gaussian(self) -> bool:  # type: ignore[override]
        return self.law.gaussian

    @property
    def size(self) -> int:
        return self.law.size

    def decode(self, latent: Array) -> Array:
        return latent

    def draw(self, streams: Stream, counter: int) -> Array:
        return self.law.draw(streams, counter)

    def log_prior(self, latent: Array) -> Array:
        return self.law.log_prior(latent)


def _numbers(law: Joint, latent: Array) -> Array:
    """Normal space; but a discrete input is its own value, in which a score may well be smooth."""
    parts = []
    for part, own in law.split(latent):
        values = jax.tree.leaves(part.decode(own)) if part.discrete and part.size else [own]
        parts += [jnp.ravel(x).astype(real()) for x in values]
    return jnp.concatenate(parts)


class InputSpace(Record):
    """A point is a latent vector of the inputs' law. Its features have mean 0 and deviation 1."""

    law: Joint
    centre: Array
    spread: Array
    draws: Array
    """Some points from the law."""

    @staticmethod
    def of(law: Joint) -> "InputSpace":
        return _measure(law)

    def features(self, point: Array) -> Array:
        return (_numbers(self.law, point) - self.centre) / self.spread

    def rows_of_features(self, points: np.ndarray) -> np.ndarray:
        if self.law.gaussian and not any(x.discrete and x.size for x in self.law.parts):
            return (points - np.asarray(self.centre)) / np.asarray(self.spread)
        return in_chunks(functools.partial(_features, self), points)

    def inputs(self, points: np.ndarray) -> Tree:
        """The user's inputs at some points, along the first axis."""
        return in_chunks(functools.partial(_decode, self.law), points)

    def _widened(self, generator: np.random.Generator, width: float) -> np.ndarray:
        """For a law with no map to normals: its draws, some spread out as far as it has mass."""
        draws = np.asarray(self.draws)
        stretch = generator.uniform(1, width, (len(draws), 1))
        points = draws.mean(0) + stretch * (draws - draws.mean(0))
        inside = np.isfinite(jax.vmap(self.law.log_prior)(points))
        return np.where(inside[:, None], points, draws)

    def first_design(self, generator: np.random.Generator, total: int) -> np.ndarray:
        """A Latin hypercube, widened so that it reaches towards the tails in few dimensions."""
        from scipy.special import ndtri
        from scipy.stats import qmc

        width = 1 + 2 / math.sqrt(self.law.size)
        if not self.law.gaussian:
            return self._widened(generator, width)[:total]
        return width * ndtri(qmc.LatinHypercube(self.law.size, seed=generator).random(total))

    def far_and_near(self, generator: np.random.Generator, radius: float) -> np.ndarray:
        """Candidates in all directions, from half of `radius` out to all of it."""
        if not self.law.gaussian:
            return self._widened(generator, max(radius / 2, 1))
        directions = generator.normal(size=(_CANDIDATES, self.law.size))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return directions * radius * generator.uniform(0.5, 1, (_CANDIDATES, 1))


class UsersSpace(InputSpace):
    """Its features are the user's own numbers, so one surrogate serves several laws of them."""

    columns: Array
    """Which of the numbers vary."""

    @staticmethod
    def shared_by(laws: list[Joint]) -> list["UsersSpace"]:
        spaces = list(map(InputSpace.of, laws))
        drawn = [as_matrix(x.inputs(np.asarray(x.draws))) for x in spaces]
        numbers = np.vstack(drawn).astype(float)
        columns = np.flatnonzero(np.ptp(numbers, axis=0) > 0)
        # A law with heavy tails would set its deviation by a few draws.
        low, centre, high = np.quantile(numbers[:, columns], _ONE_DEVIATION, axis=0)
        spread = np.where(high > low, (high - low) / 2, numbers[:, columns].std(axis=0))
        return [UsersSpace(x.law, centre, spread, x.draws, columns) for x in spaces]  # type: ignore[arg-type]

    def features_of(self, x: Tree) -> Array:
        """Those of one of the user's inputs."""
        return (numbers_of(x)[self.columns] - self.centre) / self.spread

    def features(self, point: Array) -> Array:
        return self.features_of(self.law.decode(point))

    def rows_of_features(self, points: np.ndarray) -> np.ndarray:
        return in_chunks(functools.partial(_features, self), points)


def in_chunks(function: Callable[[np.ndarray], T], points: np.ndarray) -> T:
    """`function(points)`, on the host. It sees rows of one shape, so it compiles once."""
    rows = np.arange(-(-len(points) // _CHUNK) * _CHUNK).reshape(-1, _CHUNK) % len(points)
    parts = [jax.device_get(function(points[chunk])) for chunk in rows]
    return jax.tree.map(lambda *x: np.concatenate(x)[: len(points)], *parts)


@jax.jit
def _measure(law: Joint) -> InputSpace:
    draws = law.draw(members(root(jnp.zeros(2, jnp.uint32)), indices(_REFERENCE_DRAWS)), 0)
    numbers = jax.vmap(lambda point: _numbers(law, point))(draws)
    spread = numbers.std(axis=0)
    return InputSpace(law, numbers.mean(axis=0), jnp.where(spread > 0, spread, 1), draws)


_features = jax.jit(lambda space, points: jax.vmap(space.features)(points))
_decode = jax.jit(lambda law, points: jax.vmap(law.decode)(points))
