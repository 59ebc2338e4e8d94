"""Circular thresholds in the plane, deformed until they are hit evenly (section 6, Appendix C)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.ndimage import map_coordinates

from ..base import checks
from ..base.records import Record
from ..base.types import Floats, Function, Real, real
from ..processes.problems import FirstPassage
from .crossings import hitting_states

_GRID = 512
_CELLS = 257
"""The side of the table that holds a deformation's guide."""
_ANGLES = np.arange(_GRID) * 2 * np.pi / _GRID


class CircularDensity(Record):
    """A density of angles. Call it on angles in radians."""

    values: Floats
    concentration: Real

    def __call__(self, angles: Floats) -> Real:
        return np.interp(angles, _ANGLES, self.values, period=2 * np.pi)

    @property
    def distance(self) -> float:
        """The distance in total variation from the uniform law."""
        return float(np.abs(2 * np.pi * self.values - 1).mean() / 2)


def von_mises(angles: Floats, concentration: float | None = None) -> CircularDensity:
    """The kernel estimate of a density of angles, under a von Mises kernel.

    Args:
        angles: A sample of at least ten, in radians.
        concentration: That of the kernel. By default it minimises the cross-validated squared
            error, up to 200.

    Returns:
        The density, to be called on angles.

    Examples:
        >>> import jaxsplit as js
        >>> density = js.placement.von_mises([-0.2, 0.0, 0.2] * 4, concentration=2.0)
        >>> bool(density(0.0) > density(3.0))
        True
    """
    from scipy.special import ive

    angles = np.ravel(checks.numbers("angles", angles))
    if (n := angles.size) < 10:
        raise ValueError(f"`angles` must hold at least 10 angles, not {n}.")
    bins = np.bincount(np.round(angles / _ANGLES[1]).astype(int) % _GRID, None, _GRID)
    moments = np.fft.rfft(bins / n)
    orders = np.arange(_GRID // 2 + 1)
    tried: Any = np.geomspace(0.01, 200, 80)
    if concentration is not None:
        tried = np.array([checks.scalar("concentration", concentration, checks.positives)])
    damping = ive(orders, tried[:, None]) / ive(0, tried[:, None])
    power = np.abs(moments) ** 2
    best = np.argmin((damping**2 * power - 2 * damping * (n * power - 1) / (n - 1)).sum(1))
    values = np.fft.irfft(moments * damping[best], _GRID) * _GRID / (2 * np.pi)
    return CircularDensity(np.maximum(values, 1e-12), tried[best])


class ConformalMap(Record):
    """A conformal map of the disc of `radius`. Call it on complex points of that disc.

    Examples:
        >>> import jaxsplit as js
        >>> density = js.placement.von_mises([0.0, 0.1] * 5, concentration=0.5)
        >>> stretch = js.placement.conformal_map(density, 1.0)
        >>> bool(abs(stretch(1 + 0j)) > abs(stretch(-1 + 0j)))
        True
    """

    coefficients: Floats
    radius: Any

    def __call__(self, z: Floats) -> Floats:
        return np.polynomial.polynomial.polyval(np.asarray(z) / self.radius, self.coefficients)

    @property
    def boundary(self) -> np.ndarray:
        """Points around the deformed threshold, shaped (512, 2)."""
        image = self(self.radius * np.exp(1j * _ANGLES))
        return np.stack([image.real, image.imag], 1)

    def _outline(self) -> tuple[np.ndarray, np.ndarray]:
        """Evenly spaced points on the boundary, and how far along it each lies, as an angle."""
        closed = np.vstack([self.boundary, self.boundary[:1]])
        lengths = np.cumsum(np.append(0, np.linalg.norm(np.diff(closed, axis=0), axis=1)))
        shares = np.arange(8 * _GRID) / (8 * _GRID)
        points = np.column_stack([np.interp(shares * lengths[-1], lengths, x) for x in closed.T])
        return points, 2 * np.pi * shares

    def _nearest(self, points: Floats) -> tuple[np.ndarray, np.ndarray]:
        from scipy.spatial import KDTree

        outline, angles = self._outline()
        distances, rows = KDTree(outline, leafsize=64).query(points)
        return distances, angles[rows]

    def arc(self, points: Floats) -> np.ndarray:
        """How far along the boundary each point lies, as an angle: uniform if it is hit evenly."""
        return self._nearest(points)[1]

    def signed_distances(self, axis: np.ndarray) -> np.ndarray:
        """From the boundary to each node of a square grid; negative inside."""
        (x, y) = self.boundary.T
        (next_x, next_y) = np.roll(self.boundary, -1, 0).T
        winding = np.zeros((axis.size, axis.size))
        for column, height in enumerate(axis):
            turns = (next_y > height) * 1 - (y > height)
            at = np.flatnonzero(turns)
            cuts = x[at] + (next_x - x)[at] * (height - y[at]) / (next_y - y)[at]
            winding[:, column] = (cuts > axis[:, None]) @ turns[at]
        nodes = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1)
        return np.where(winding == 0, 1, -1) * self._nearest(nodes)[0]


def conformal_map(density: Function, radius: float) -> ConformalMap:
    """The map that carries `density` on a circle to the uniform law on a curve of equal length.

    |phi'| on the circle is 2 pi times the density. The Schwarz integral for log phi', and the
    integral of phi', are taken term by term on Fourier series.

    Args:
        density: `density(angles)`, such as `von_mises` returns.
        radius: That of the circle.

    Returns:
        The `ConformalMap`.

    Examples:
        >>> import jaxsplit as js, numpy as np
        >>> even = js.placement.conformal_map(lambda a: np.ones_like(a) / (2 * np.pi), 2.0)
        >>> round(float(abs(even(2j))), 3)
        2.0
    """
    checks.function("density", density, "density(angles)")
    radius = checks.scalar("radius", radius, checks.positives)
    values = checks.positives("density", density(_ANGLES))
    series = np.fft.fft(np.log(values / values.mean()))
    series[1 : _GRID // 2] *= 2
    series[_GRID // 2 :] = 0
    slope = np.fft.fft(np.exp(np.fft.ifft(series)))[: _GRID // 2] / _GRID
    return ConformalMap(radius * np.append(0, slope / np.arange(1, slope.size + 1)), radius)


def _starlike_map(density: CircularDensity, radius: float) -> ConformalMap:
    """The map of the density, mixed with as little of the uniform one as keeps it starlike."""
    for share in np.linspace(0, 1, 21):
        mixed = (1 - share) * density.values + share / (2 * np.pi)
        found = conformal_map(CircularDensity(mixed, density.concentration), radius)
        x, y = found.boundary.T
        if np.all(np.diff(np.unwrap(np.arctan2(y, x))) > 0):
            break
    return found


class Deformation(Record):
    """A guide whose level sets at `levels` are deformed circles. `deform` makes one.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.models.ornstein_uhlenbeck(1.0).problem
        >>> guide = js.placement.deform(jax.random.key(0), problem, [0.3, 0.6], 300)
        >>> js.Branching(1000, [0.3, 0.6], 1.5, guide=guide).guide is guide
        True
    """

    levels: Floats
    centre: Floats
    densities: list[CircularDensity]
    """The hitting density on each circle, before it was deformed."""
    _boundaries: list[Any]
    _table: Floats
    _extent: Real

    @property
    def maps(self) -> list[ConformalMap]:
        """The map of each circle, about `centre`."""
        pairs = zip(self._boundaries, self.levels, strict=True)
        return [ConformalMap(np.asarray(c[0]) + 1j * np.asarray(c[1]), r) for c, r in pairs]

    def __call__(self, t: Array, x: Floats) -> Array:
        point = ravel_pytree(x)[0] - self.centre
        within = jnp.clip(point, -self._extent, self._extent)
        place = (within / self._extent + 1) * (_CELLS - 1) / 2
        level = map_coordinates(jnp.asarray(self._table), list(place), 1, "nearest")
        return level + jnp.abs(point[0] - within[0]) + jnp.abs(point[1] - within[1])


def _tabulate(maps: list[ConformalMap]) -> tuple[np.ndarray, float]:
    """A function that is linear in the distance from one threshold to the next.

    It is a table because the distance to such a curve has no formula.
    """
    extent = 1.5 * max(np.abs(m.boundary).max() for m in maps)
    axis = np.linspace(-extent, extent, _CELLS)
    inner = np.hypot(axis, axis[:, None])
    below = 0.0
    table = np.zeros((_CELLS, _CELLS))
    for m in maps:
        # Thresholds must nest, so one that would cut the last is pushed a little outside it.
        outer = np.minimum(m.signed_distances(axis), inner - (m.radius - below) / 10)
        table += (m.radius - below) * np.clip(inner / (inner - outer), 0, 1)
        inner = outer
        below = m.radius
    return (table + np.maximum(inner, 0)).astype(real()), extent


def deform(
    key: jax.Array,
    problem: FirstPassage,
    levels: Floats,
    n: int = 10_000,
    *,
    centre: Any = (0.0, 0.0),
    concentration: float | None = None,
) -> Deformation:
    """Deform the circles of radii `levels`, for a process in the plane.

    A pilot of `n` paths a circle gives each hitting density, and so each conformal map. A
    density so peaked that its curve would fold back on itself is first mixed with the uniform one.
    Run the result as `js.Branching(n, levels, splits, guide=deformation)`.

    Args:
        key: A JAX random key.
        problem: A `FirstPassage` whose state is a point of the plane.
        levels: The radii of the circles.
        n: The number of paths that try for each.
        centre: That of the circles.
        concentration: As in `von_mises`.

    Returns:
        A `Deformation`, to be the `guide` of a `Branching` with these `levels`.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.models.ornstein_uhlenbeck(1.0).problem
        >>> len(js.placement.deform(jax.random.key(0), problem, [0.3, 0.6], 300).maps)
        2
    """
    levels = np.atleast_1d(checks.positives("levels", levels))
    centre = checks.numbers("centre", centre)
    checks.ladder(levels, 1, None)
    if np.shape(centre) != (2,):
        raise ValueError(f"`centre` must be a point of the plane, not {centre}.")

    def distance(t: Array, x: Floats) -> Array:
        point = ravel_pytree(x)[0]
        if point.size != 2:
            raise ValueError(
                f"`deform` needs states of two numbers, not {point.size}. In any other dimension, "
                "use `js.placement.learn_guide`."
            )
        return jnp.sqrt((point[0] - centre[0]) ** 2 + (point[1] - centre[1]) ** 2)

    densities = []
    maps = []
    for states, level in zip(
        hitting_states(key, problem, levels, n, guide=distance), levels, strict=True
    ):
        x, y = (np.column_stack(jax.tree.leaves(states)) - centre).T
        densities.append(von_mises(np.arctan2(y, x), concentration))
        maps.append(_starlike_map(densities[-1], level))
    parts = [np.stack([m.coefficients.real, m.coefficients.imag]) for m in maps]
    return Deformation(levels, centre, densities, parts, *_tabulate(maps))
