"""Published path models that were chosen after the learner's settings were fixed.

The models are the papers'. The parameters and the events are ours, and so are the solutions, which
share no code with the library.
"""

import jax.numpy as jnp
import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import jaxsplit as js
from jaxsplit.models import Model


def moves_in_box(rates, jumps, limits):
    """All the counts from 0 to their `limits`, one a column, and the rates between them."""
    shape = np.add(limits, 1)
    states = np.indices(shape).reshape(len(shape), -1)
    here = np.arange(states.shape[1])
    moves = sparse.csr_array((here.size, here.size))
    for rate, jump in zip(rates(states), jumps, strict=True):
        after = states + np.array(jump)[:, None]
        allowed = np.all((after >= 0) & (after < shape[:, None]), axis=0)
        there = np.ravel_multi_index(after, shape, mode="clip")
        moves += sparse.csr_array((rate * allowed, (here, there)), moves.shape)
    return states, moves


def chance_by(rates, jumps, start, is_hit, horizon, limits) -> float:
    """By uniformisation, on counts from 0 to their `limits`."""
    shape = np.add(limits, 1)
    states, moves = moves_in_box(rates, jumps, limits)
    moves = sparse.diags_array(1.0 * ~is_hit(states)) @ moves
    leaving = moves.sum(axis=1)
    fastest = leaving.max()
    step = (moves + sparse.diags_array(fastest - leaving)) / fastest
    ticks = stats.poisson(fastest * horizon)
    chance = is_hit(states).astype(float)
    total = 0.0
    for weight in ticks.pmf(np.arange(ticks.isf(1e-15))):
        total += weight * chance[np.ravel_multi_index(start, shape)]
        chance = step @ chance
    return total


def toggle_switch() -> Model:
    """Two genes that repress each other (Gardner, Cantor and Collins) flip within a time."""

    def rates(x):
        return [30 / (1 + (x[1] / 6) ** 2), 1.0 * x[0], 30 / (1 + (x[0] / 6) ** 2), 1.0 * x[1]]

    def lead(x):
        return x[1] - x[0]

    jumps = [[1, 0], [-1, 0], [0, 1], [0, -1]]
    problem = js.FirstPassage(
        js.JumpProcess(rates, jumps), np.array([29, 1]), lead, 25, horizon=4.0
    )
    return Model(problem, chance_by(rates, jumps, (29, 1), lambda x: lead(x) >= 25, 4.0, (90, 90)))


def epidemic() -> Model:
    """A subcritical epidemic with waning immunity (Kermack and McKendrick) infects 30 at once."""

    def rates(x):
        ill, immune = x
        return [0.008 * (100 - ill - immune) * ill * (ill + immune < 100), 1.0 * ill, 0.1 * immune]

    jumps = [[1, 0], [-1, 1], [0, -1]]
    process = js.JumpProcess(rates, jumps)
    problem = js.FirstPassage(process, np.array([1, 0]), lambda x: x[0], 30, floor=0, horizon=20.0)
    return Model(problem, chance_by(rates, jumps, (1, 0), lambda x: x[0] >= 30, 20.0, (30, 100)))


def maier_stein() -> Model:
    """The flow of Maier and Stein, which is no gradient, and has two paths of escape."""
    dt, noise, floor, top = 0.02, 0.025**0.5, -1.0, 0.3

    def drift(x, y):
        return x - x**3 - 10 * x * y**2, -(1 + x**2) * y

    process = js.Diffusion(lambda t, z: jnp.stack(drift(*z)), noise, dt)
    problem = js.FirstPassage(process, np.array([-0.9, 0.0]), lambda z: z[0], top, floor=floor)

    # Nystrom's method, with Gauss's nodes in x and even ones in y. The last row is the start.
    spread = noise * dt**0.5
    nodes, weights = np.polynomial.legendre.leggauss(110)
    xs = floor + (nodes + 1) * (top - floor) / 2
    ys = spread * np.arange(-36, 37)
    x, y = (np.append(g, s) for g, s in zip(np.meshgrid(xs, ys), (-0.9, 0), strict=True))
    mean_x, mean_y = (z + dt * move for z, move in zip((x, y), drift(x, y), strict=True))
    along_x = stats.norm.pdf(xs, mean_x[:, None], spread) * weights * (top - floor) / 2
    along_y = stats.norm.pdf(ys, mean_y[:, None], spread) * spread
    along_x, along_y = (sparse.csr_array(a * (a > 1e-11)) for a in (along_x, along_y))
    rows = [sparse.kron(along_y[[i]], along_x[[i]]) for i in range(x.size)]
    kernel = sparse.hstack([sparse.vstack(rows), sparse.csr_array((x.size, 1))])
    chances = spsolve(
        (sparse.eye_array(x.size) - kernel).tocsc(), stats.norm.sf(top, mean_x, spread)
    )
    return Model(problem, chances[-1])


MODELS = (toggle_switch, epidemic, maier_stein)
