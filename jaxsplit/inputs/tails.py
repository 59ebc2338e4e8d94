"""The tails of a law's latent normals, from which its rare parts can be drawn on purpose."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from ..base import checks
from ..base.arrays import count, indices
from ..base.noise import Stream, derive, uniform
from ..base.types import Real, Tree, real
from .discrete import Categorical
from .law import Law, Marginal
from .structure import Joint, is_law

_BANDS = 12
_CELLS = 9
_GRID = 1.25 + np.arange(_BANDS * _CELLS + 1) / 16
"""Each side of a normal has a tail in each of this many bands, out to eight deviations. For a
discrete input it begins at the cell of its band in which the value first changes."""
_SIDES = np.repeat([1, -1], _BANDS)
_CLOSED = 99.0
"""The depth of a tail that is no different from a nearer one."""
_AT_ONCE = (1.0, 2.0, 4.0)
_MOST_SCOUTING = 0.7
"""A scout draws about this many of its normals from their tails, each with at most this chance."""
_BURIED = 1e-3
"""A category is buried if it is so much rarer than those before it, and than those after it."""


class Tails(NamedTuple):
    """A tail is the part of one normal beyond some depth. Arrays over the tails are shaped
    (normals, tails): first the upper ones going outwards, and then the lower."""

    depths: Array

    @staticmethod
    def of(laws: Tree) -> "Tails":
        parts = [part for part in Joint(laws).parts if part.size]
        return Tails(jnp.concatenate([_depths(part) for part in parts]))

    @property
    def masses(self) -> Array:
        return ndtr(-self.depths)

    def masses_under(self, mean: Array, scale: Array) -> Array:
        """The chance of each tail under other normals."""
        return ndtr((_SIDES * mean[:, None] - self.depths) / scale[:, None])

    def holding(self, latent: Array) -> Array:
        """Which tails one latent vector lies in."""
        return _SIDES * latent[:, None] >= self.depths

    def deepest(self, latent: Array) -> Array:
        """Of those, the outermost for each normal."""
        depths = jnp.where(self.holding(latent), self.depths, 0)
        return (depths > 0) & (depths == depths.max(axis=1, keepdims=True))

    def inwards(self, shares: Array, part: float) -> Array:
        """`shares`, with this part of each moved to the next tail inwards, if that is open."""
        has_inner = (jnp.roll(self.depths, 1, axis=1) < _CLOSED) & (
            indices(_SIDES.size) % _BANDS > 0
        )
        moved = jnp.where(has_inner, part * shares, 0)
        return shares - moved + jnp.roll(moved, -1, axis=1)

    def scouting(self, stream: Stream, least_mass: Real) -> Array:
        """The shares for one scout, spread over the tails that are no rarer than `least_mass`."""
        useful = (self.depths < _CLOSED) & (self.masses >= least_mass)
        each = count(useful, axis=1)
        at_once = jnp.array(_AT_ONCE, real())[derive(stream, 0).high % len(_AT_ONCE)]
        chance = jnp.minimum(at_once / jnp.maximum(count(each > 0), 1), _MOST_SCOUTING)
        return useful * (chance / jnp.maximum(each, 1))[:, None]

    def draw(self, stream: Stream, shares: Array, usual: Array) -> Array:
        """One latent vector. Each normal comes from a tail with that tail's share, and otherwise
        from `usual`."""
        normals = indices(usual.size)
        chance = uniform(derive(stream, 1, normals))
        which = count(jnp.cumsum(shares, axis=1) < chance[:, None], axis=1)
        tail = jnp.minimum(which, _SIDES.size - 1)
        depth = self.depths[normals, tail]
        beyond = -ndtri(uniform(derive(stream, 2, normals)) * ndtr(-depth))
        drawn = jnp.asarray(_SIDES, real())[tail] * jnp.maximum(beyond, depth)
        return jnp.where((which < _SIDES.size) & (depth < _CLOSED), drawn, usual)

    def densities(self, shares: Array, latent: Array) -> Array:
        """What each tail adds to the density of `draw` at `latent`, over that of a plain normal."""
        return jnp.where(self.holding(latent), shares / self.masses, 0)


def _depths(law: Law) -> Array:
    if law.discrete and isinstance(law, Marginal):
        return _depths_of_steps(law)
    return jnp.asarray(np.tile(_GRID[:-1:_CELLS], (law.size, 2)), real())


@jax.jit
def _depths_of_steps(law: Marginal) -> Array:
    def of_side(side: int) -> Array:
        latent = jnp.asarray(side * _GRID, real())[:, None] * jnp.ones(law.size, real())
        values = jax.vmap(law.decode)(latent).reshape(latent.shape)
        changes = jnp.where(values[1:] != values[:-1], _GRID[:-1, None], _CLOSED)
        return changes.reshape(_BANDS, _CELLS, law.size).min(axis=1).T

    return jnp.hstack([of_side(1), of_side(-1)]).astype(real())


class _RarestLast(Categorical):
    """Categories in order of their chances, whose values are their places in the user's order."""

    places: Any = None

    def transform(self, z: Array) -> Array:
        return jnp.asarray(self.places)[super().transform(z)]


def with_rare_categories_in_tails(laws: Tree) -> Tree:
    """The same laws. A rare category between two common ones is a thin slice of its normal, which
    nothing could find and float32 cannot hold, so such a law is put in another order."""

    def reordered(law: Tree) -> Tree:
        if not isinstance(law, Categorical) or checks.is_traced(law):
            return law
        probs = np.asarray(law.probs, float)
        around = np.minimum(np.cumsum(probs), np.cumsum(probs[::-1])[::-1])
        if not np.any((probs > 0) & (probs < _BURIED * around)):
            return law
        order = np.argsort(-probs, kind="stable")
        return _RarestLast(probs[order], law.shape, order.astype(np.int32))

    return jax.tree.map(reordered, laws, is_leaf=is_law)
