"""Models for threshold placement. For two of them the figures of a `Branching` are known."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import jaxsplit as js

DT, STEPS, NOISE, TOP = 0.05, 60, 0.5, 2.6
_CELL = 0.025
"""Levels of the plane's exact figures must be multiples of this."""
RATES = np.array([1, 2, 3]) / 6
CAPACITY = 14


class Figures(NamedTuple):
    p: float
    rel_variance: float
    cost: float
    """These two are one root's, for whole splits."""


def _figures(p: float, squares: list[float], steps: list[float], splits: np.ndarray) -> Figures:
    """From each level's E[f**2; it is reached], and the mean steps after it, the start's first."""
    copies = np.cumprod(np.append(1, splits))
    variance = np.diff([p**2, *squares, p]) @ (1 / copies) / p**2
    return Figures(p, variance, -np.diff([*steps, 0]) @ copies)


def _drift(x, y):
    return 0.9 * y - x, -0.6 * y - 0.1 * x


def plane() -> js.FirstPassage:
    """A slow variable drives the score against a horizon, so the score is a poor guide."""
    process = js.Diffusion(lambda t, z: jnp.stack(_drift(*z)), NOISE, DT)
    return js.FirstPassage(process, np.zeros(2), lambda z: z[0], TOP, horizon=STEPS * DT)


def plane_figures(levels: np.ndarray, splits: np.ndarray) -> Figures:
    """By the backward equations on a grid, for levels of the score."""
    xs = np.arange(-1.6 + _CELL / 2, TOP, _CELL)
    ys = np.arange(-2.0, 4.2, 0.1)
    x, y = (np.append(axis, 0) for axis in np.meshgrid(xs, ys, indexing="ij"))  # The start is last.
    spread = NOISE * DT**0.5
    mean_x, mean_y = (
        (z + DT * move)[:, None] for z, move in zip((x, y), _drift(x, y), strict=True)
    )
    along_x = stats.norm.pdf(xs, mean_x, spread) * _CELL
    along_y = stats.norm.pdf(ys, mean_y, spread) * 0.1
    along_x[along_x < 1e-40] = along_y[along_y < 1e-40] = 0
    hit = stats.norm.sf(TOP, mean_x[:, 0], spread)

    def expected(values: np.ndarray) -> np.ndarray:
        return np.sum(along_x @ values[:-1].reshape(xs.size, ys.size) * along_y, axis=1)

    # A cell that a level cuts counts for its share, which gives the figures a slope in the level.
    passed = np.clip((x - np.asarray(levels)[:, None]) / _CELL + 0.5, 0, 1)
    chance, steps = np.zeros((2, x.size))
    squares, later_steps = np.zeros((2, len(levels), x.size))
    for _ in range(STEPS):
        squares = hit + np.array([*map(expected, passed * chance**2 + (1 - passed) * squares)])
        later_steps = np.array([*map(expected, passed * steps + (1 - passed) * later_steps)])
        chance, steps = hit + expected(chance), 1 + expected(steps)
    return _figures(chance[-1], list(squares[:, -1]), [steps[-1], *later_steps[:, -1]], splits)


def plane_shape(params, t, z):
    """The expected score at the horizon, over about its spread. At first it is the score."""
    left = STEPS * DT - t
    ahead = z[0] * jnp.exp(-params[0] * left) + params[1] * left * z[1]
    return (ahead - TOP) / jnp.sqrt(-jnp.expm1(-jnp.exp(params[2]) * (left + 0.1)))


PLANE_PARAMS = np.array([0.0, 0.0, 2.0])


def tandem() -> js.FirstPassage:
    """The second of two queues overflows. The first is the bottleneck, so the score misleads."""
    return js.models.tandem_queue((1, 2, 3), CAPACITY).problem


def tandem_figures(guide, levels: np.ndarray, splits: np.ndarray) -> Figures:
    """By linear equations, for levels of a `guide` that ignores the time."""
    shape = (10 * CAPACITY, CAPACITY + 1)
    first, second = queues = np.indices(shape).reshape(2, -1)
    rates = RATES[:, None] * [first >= 0, first > 0, second > 0]
    hit = second == CAPACITY
    going = ~hit & (first + second > 0)
    moves = sparse.csr_array((hit.size, hit.size))
    for rate, jump in zip(rates / rates.sum(0), [[1, 0], [-1, 1], [0, -1]], strict=True):
        after = np.ravel_multi_index(queues + np.array(jump)[:, None], shape, mode="clip")
        moves += sparse.csr_array((rate * going, (np.arange(hit.size), after)), moves.shape)

    def at_entrance(reached: np.ndarray, values: np.ndarray) -> np.ndarray:
        free = sparse.diags_array(1.0 * ~reached) @ moves
        return spsolve((sparse.eye_array(hit.size) - free).tocsc(), values)

    start = np.ravel_multi_index((1, 0), shape)
    chance, steps = (at_entrance(hit, 1.0 * values) for values in (hit, going))
    heights = np.asarray(jax.vmap(lambda q: guide(0.0, q))(queues.T))
    passed = [hit | (heights >= level) for level in levels]
    squares, later = ([at_entrance(x, x * y)[start] for x in passed] for y in (chance**2, steps))
    return _figures(chance[start], squares, [steps[start], *later], splits)


def tandem_shape(weight, t, q):
    return q[1] + weight * q[0]


def curved() -> js.Exceedance:
    inputs = js.inputs.Normal(shape=20)
    return js.Exceedance(lambda x: x[0] + 0.05 * jnp.sum(x[1:] ** 2), inputs, 6.0)
