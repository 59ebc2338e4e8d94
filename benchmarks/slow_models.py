"""Processes with slow modes or with proof tests, and their exact answers."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsplit as js

from .chains import Chain
from .random_models import Drawn, up_and_down


class Slow(NamedTuple):
    problem: js.FirstPassage
    chain: Any
    """It has `mean_time()` and `share()`."""


def without_horizon(drawn: Drawn) -> Slow:
    return Slow(dataclasses.replace(drawn.problem, horizon=None), drawn.chain)


def _counts(rates: Any, jumps: Any, start: Any, score: Any, top: int, limits: Any) -> Slow:
    problem = js.FirstPassage(js.JumpProcess(rates, np.array(jumps)), np.array(start), score, top)
    return Slow(problem, Chain.in_box(rates, jumps, start, lambda x: score(x) >= top, limits))


def fire() -> Slow:
    """Crashes are common and short, and fires are rare and long."""

    def rates(x: Any) -> list[Any]:
        is_up = 1 - x[0] - x[1]
        return [1e-2 * is_up * (is_up > 0), 60.0 * x[0], 1e-7 * is_up * (is_up > 0), 5e-4 * x[1]]

    return _counts(rates, up_and_down(2), [0, 0], lambda x: x[0] + x[1], 1, (1, 1))


def _three_units(fails: float, faster: float, wears: float, recovers: float) -> Slow:
    def rates(x: Any) -> list[Any]:
        down, worn = x
        failing = fails * (3 - down) * (1 + (faster - 1) * worn)
        return [failing, 1.0 * (down > 0), wears * (1 - worn), recovers * worn]

    return _counts(rates, up_and_down(2), [0, 0], lambda x: x[0], 3, (3, 1))


def harsh_spell() -> Slow:
    """Three units share a crew, and in a rare, long spell they fail ten times as fast."""
    return _three_units(1e-3, 10.0, 1e-8, 1e-7)


def wear() -> Slow:
    """They wear out for good."""
    return _three_units(1e-4, 30.0, 1e-8, 0.0)


def schloegl() -> Slow:
    """After Schloegl, "Chemical reaction models for non-equilibrium phase transitions"."""

    def rates(x: Any) -> list[Any]:
        n = 1.0 * x[0]
        return [0.015 * n * (n - 1) + 200, 1e-4 * n * (n - 1) * (n - 2) / 6 + 3.5 * n]

    return _counts(rates, up_and_down(1), [563], lambda x: x[0], 720, (1200,))


def toggle() -> Slow:
    """Two genes repress each other, and the one that starts on is the weaker."""

    def rates(x: Any) -> list[Any]:
        a, b = 1.0 * x
        return [50 / (1 + (b / 8) ** 3), a, 60 / (1 + (a / 8) ** 3), b]

    return _counts(rates, up_and_down(2), [50, 0], lambda x: x[0], 80, (120, 130))


def fifty_units() -> Slow:
    """Seven of them are down. They wear in rare spells, and a common cause takes the first four."""
    count, fails, faster, wears, recovers, common = 50, 1e-3, 8.0, 1e-9, 1e-6, 1e-10

    def rates(x: Any) -> Any:
        down, worn = x[:-1], x[-1]
        each = jnp.stack([fails * (1 + (faster - 1) * worn) * (1 - down), 1.0 * down], axis=1)
        rare = [wears * (1 - worn), recovers * worn, common * (down[:4].sum() == 0)]
        return jnp.append(each, jnp.array(rare))

    def of_totals(x: Any) -> list[Any]:
        first, others, worn = x
        failing = fails * (1 + (faster - 1) * worn)
        return [
            failing * (4 - first), 1.0 * first, failing * (count - 4 - others), 1.0 * others,
            wears * (1 - worn), recovers * worn, common * (first == 0),
        ]  # fmt: skip

    process = js.JumpProcess(rates, np.vstack([up_and_down(count + 1), np.arange(count + 1) < 4]))
    problem = js.FirstPassage(process, np.zeros(count + 1, int), lambda x: x[:-1].sum(), 7)
    jumps, limits = [*up_and_down(3), [4, 0, 0]], (4, count - 4, 1)
    return Slow(
        problem, Chain.in_box(of_totals, jumps, [0] * 3, lambda x: x[0] + x[1] >= 7, limits)
    )


def uneven_wells() -> Slow:
    """A diffusion starts in the shallower of two wells, and the event lies behind it. The exact
    chain is the Euler scheme on a fine grid."""
    dt, noise, top = 0.01, 0.4, 1.4

    def drift(t: Any, x: Any) -> Any:
        return -4 * x * (x**2 - 1) - 0.2

    edges = np.linspace(-2.2, 2.2, 1101)
    x = (edges[1:] + edges[:-1]) / 2
    chances = stats.norm.pdf(x, (x + dt * drift(0, x))[:, None], noise * dt**0.5)
    moves = np.where(chances > 1e-14, chances, 0) / chances.sum(axis=1, keepdims=True) / dt
    problem = js.FirstPassage(js.Diffusion(drift, noise, dt), 1.0, lambda x: x, top)
    return Slow(problem, Chain(moves, x >= top, int(np.searchsorted(x, 1.0))))


class _TestedPair(NamedTuple):
    rate: float
    period: float

    def _both_down(self) -> np.ndarray:
        times = (np.arange(10_000) + 0.5) / 10_000 * self.period
        return np.expm1(-self.rate * times) ** 2

    def share(self) -> float:
        return float(self._both_down().mean())

    def mean_time(self) -> float:
        return float(self.period * (1 - self.share()) / np.expm1(-self.rate * self.period) ** 2)


def proof_tests(rate: float = 1e-3, period: float = 30.0) -> Slow:
    """Two channels fail unseen, and a test renews both."""
    renewal = [(period, lambda down: 0 * down)]
    process = js.JumpProcess(lambda down: [rate * (2 - down)], [1], schedule=renewal, period=period)
    return Slow(js.FirstPassage(process, 0, lambda down: down, 2), _TestedPair(rate, period))


def rare_proof_tests() -> Slow:
    return proof_tests(2e-6)


MODELS = (
    fire, harsh_spell, wear, schloegl, toggle, fifty_units, uneven_wells, proof_tests,
    rare_proof_tests,
)  # fmt: skip
