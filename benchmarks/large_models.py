"""Path models that are large, or whose score misleads. No solution shares code with the library.

The learner's settings were chosen on `MODELS`. Those of `HELD_OUT` were chosen afterwards.
"""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import jaxsplit as js
from jaxsplit.models import Model

from .held_out import chance_by


def _switches(count: int) -> np.ndarray:
    """The jumps that turn each bit on, and then those that turn each off."""
    one = np.eye(count, dtype=int)
    return np.vstack([one, -one])


def _chance_of_top(up: np.ndarray, down: np.ndarray, start: int, horizon: float) -> float:
    """That a chain of births and deaths passes its last state within a time."""
    moves = np.diag(up, 1) + np.diag(np.append(down[1:], 0), -1)
    return linalg.expm(horizon * (moves - np.diag(moves.sum(axis=1))))[start, -1]


def units(count: int) -> Model:
    """Six of many unlike units, each with its own repair, are down at time 10."""
    fail = np.geomspace(1e-3, 1e-2, count) * 30 / count
    mend = np.linspace(0.5, 2, count)
    law = np.ones(1)
    for down in fail / (fail + mend) * -np.expm1(-(fail + mend) * 10):
        law = np.convolve(law, [1 - down, down])
    process = js.JumpProcess(
        lambda x: jnp.concatenate([fail * (1 - x), mend * x]), _switches(count)
    )
    problem = js.FirstPassage(process, np.zeros(count, int), jnp.sum, 6, horizon=10.0, after=10.0)
    return Model(problem, law[6:].sum())


def _lines(inflows: list[float], speeds: np.ndarray, top: int) -> Model:
    """Molecules pass through the stages of parallel lines, and one last stage is full at time 3.
    Each count is Poisson."""
    stages = speeds.size
    flow = np.diag(-speeds) + np.diag(speeds[:-1], -1)
    filled = np.linalg.solve(flow, linalg.expm(3 * flow) - np.eye(stages))[-1, 0]
    one = np.eye(stages * len(inflows), dtype=int)
    onward = linalg.block_diag(*[np.eye(stages, k=1, dtype=int)] * len(inflows)) - one

    def rates(x: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.array(inflows), np.tile(speeds, len(inflows)) * x])

    def fullest(x: jax.Array) -> jax.Array:
        return x[-1] if len(inflows) == 1 else x[stages - 1 :: stages].max()

    process = js.JumpProcess(rates, np.vstack([one[::stages], onward]))
    problem = js.FirstPassage(process, 0 * one[0], fullest, top, horizon=3.0, after=3.0)
    log_spared = np.log1p(-stats.poisson.sf(top - 1, filled * np.array(inflows))).sum()
    return Model(problem, -np.expm1(log_spared))


def pipeline(count: int) -> Model:
    """One line of many stages."""
    return _lines([5.0], np.append(np.linspace(count / 2, count, count)[:-1], 0.5), top=24)


def two_lines() -> Model:
    """Two lines of ten stages. The first carries 35% of p."""
    return _lines([4.0, 4.15], np.append(np.full(9, 8.0), 0.5), top=22)


def eight_queues() -> Model:
    """The longest of eight independent queues reaches 18 by time 30."""
    loads = np.linspace(0.46, 0.5, 8)
    chances = [_chance_of_top(np.full(18, load), np.ones(18), 0, 30.0) for load in loads]
    process = js.JumpProcess(lambda q: jnp.concatenate([loads, 1.0 * (q > 0)]), _switches(8))
    problem = js.FirstPassage(process, np.zeros(8, int), jnp.max, 18, horizon=30.0)
    return Model(problem, 1 - np.prod(1 - np.array(chances)))


def curie_weiss() -> Model:
    """Glauber's dynamics on 24 spins. The number that are up is a chain by itself."""
    n, beta, steps, top = 24, 1.6, 300, 18

    def chance_of_up(others: jax.Array | np.ndarray) -> jax.Array | np.ndarray:
        return 1 / (1 + np.e ** (-2 * beta * (2 * others - (n - 1)) / n))

    def step(key: jax.Array, spins: jax.Array) -> jax.Array:
        which, coin = jax.random.split(key)
        i = jax.random.randint(which, (), 0, n)
        is_up = jax.random.uniform(coin) < chance_of_up(spins.sum() - spins[i])
        return spins.at[i].set(is_up.astype(spins.dtype))

    k = np.arange(top)
    rises = (n - k) / n * chance_of_up(k)
    falls = k / n * (1 - chance_of_up(k - 1))
    move = np.diag(rises, 1) + np.diag(np.append(falls[1:], 0), -1)
    move += np.diag(1 - move.sum(axis=1))
    start = np.zeros(n, np.int32)
    problem = js.FirstPassage(js.MarkovChain(step), start, jnp.sum, top, horizon=steps)
    return Model(problem, np.linalg.matrix_power(move, steps)[0, top])


def hill_toggle() -> Model:
    """Two genes that repress each other are both on, from the Quantitative Verification Benchmark
    Set. Nearly all of p comes from paths whose first count falls to 1 or 0."""

    def rates(x: jax.Array) -> list[jax.Array]:
        first, second = 1.0 * x
        return [30 / (1 + second**10), first, 30 / (1 + first**10), second]

    def shortfall(x: jax.Array) -> jax.Array:
        return -jnp.maximum(6 - x, 0).sum()

    jumps = [[1, 0], [-1, 0], [0, 1], [0, -1]]
    process = js.JumpProcess(rates, jumps)
    problem = js.FirstPassage(process, np.array([10, 0]), shortfall, 0, horizon=10.0)
    return Model(problem, chance_by(rates, jumps, (10, 0), lambda x: x.min(0) >= 6, 10.0, (89, 89)))


def contagion() -> Model:
    """An infection among 60 people, each a bit, reaches 30. Their number is a chain by itself."""
    n, top, contact, outside, horizon = 60, 30, 0.8 / 60, 0.002, 20.0

    def rates(ill: jax.Array) -> jax.Array:
        return jnp.concatenate([(contact * ill.sum() + outside) * (1 - ill), 1.0 * ill])

    process = js.JumpProcess(rates, _switches(n))
    problem = js.FirstPassage(process, np.zeros(n, int), jnp.sum, top, horizon=horizon)
    k = np.arange(top)
    return Model(problem, _chance_of_top((contact * k + outside) * (n - k), 1.0 * k, 0, horizon))


def redundant_groups() -> Model:
    """One of twelve groups has all four of its unlike parts down. The groups are independent."""
    groups, parts, horizon = 12, 4, 100.0
    fail, mend = np.random.default_rng(0).uniform(0.5, 1.5, (2, groups, parts))
    fail *= 2e-3
    states = np.array(list(itertools.product((0, 1), repeat=parts)))
    differs = states[:, None] != states
    total = 0.0
    for failing, mending in zip(fail, mend, strict=True):
        flipping = np.where(states, mending, failing)[:, None]
        moves = np.sum(differs * flipping, axis=2) * (differs.sum(axis=2) == 1)
        moves[-1] = 0
        total += np.log1p(-linalg.expm(horizon * (moves - np.diag(moves.sum(axis=1))))[0, -1])

    def rates(x: jax.Array) -> jax.Array:
        return jnp.concatenate([fail.ravel() * (1 - x), mend.ravel() * x])

    def worst(x: jax.Array) -> jax.Array:
        return x.reshape(groups, parts).sum(axis=1).max()

    process = js.JumpProcess(rates, _switches(groups * parts))
    start = np.zeros(groups * parts, int)
    return Model(js.FirstPassage(process, start, worst, parts, horizon=horizon), -np.expm1(total))


def polymer() -> Model:
    """Rouse's chain of 50 beads is stretched either way at time 4. Euler's steps are Gaussian."""
    beads, dt, steps, length = 50, 0.02, 200, 11.0
    bonds = np.diff(np.eye(beads), axis=0)
    pull = -4 * bonds.T @ bonds
    step = np.eye(beads) + dt * pull
    ends = bonds.sum(axis=0)
    variance = sum(dt * np.sum((np.linalg.matrix_power(step, k) @ ends) ** 2) for k in range(steps))
    process = js.Diffusion(lambda t, x: pull @ x, 2.0, dt)
    problem = js.FirstPassage(
        process, np.zeros(beads), lambda x: jnp.abs(x[-1] - x[0]), length, horizon=4.0, after=4.0
    )
    return Model(problem, 2 * stats.norm.sf(length / (2 * variance**0.5)))


MODELS: dict[str, Callable[[], Model]] = {
    "units30": functools.partial(units, 30),
    "units100": functools.partial(units, 100),
    "pipeline30": functools.partial(pipeline, 30),
    "pipeline100": functools.partial(pipeline, 100),
    **{x.__name__: x for x in (two_lines, eight_queues, curie_weiss, hill_toggle)},
}
HELD_OUT = {x.__name__: x for x in (contagion, redundant_groups, polymer)}
BIOMODELS = {
    "462": ("AbP", 10, 1e6, 1.567e-5, 0.003),
    "035": ("C", 44, 0.5, 1.22e-6, 0.034),
    "091": ("ROS", 103, 0.25, 2.508e-6, 0.0),
    "105": ("MisP_Ub8", 6, 200.0, 2.161e-7, 0.004),
}
"""A species, its threshold, the horizon, p, and the relative error of that. The first is from the
master equation, the second from splitting in Numba, the third from a matrix exponential, and the
last from `peers/numba_ubiquitin.py`."""


def biomodel_file(folder: Path, number: str) -> Path:
    return folder / "biomodels" / f"BIOMD0000000{number}.xml"


def biomodel(folder: Path, number: str) -> Model:
    species, threshold, horizon, p, _ = BIOMODELS[number]
    network = js.read_sbml(biomodel_file(folder, number))
    return Model(network.passage(species, threshold, horizon=horizon), p)
