"""Gillespie's direct method in Numba: as one loop for any network, and written out for each."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ..tools import Outcome


@numba.njit(fastmath=True)
def immigration(rng: Any, paths: int, top: int) -> tuple[float, int]:
    hits = steps = 0
    for _ in range(paths):
        n, clock = 40, 0.0
        while n < top:
            total = 1 + 0.025 * n
            clock, steps = clock + rng.standard_exponential() / total, steps + 1
            if clock > 100:
                break
            n += 2 * (rng.random() * total < 1) - 1
        hits += n >= top
    return hits / paths, steps


@numba.njit(fastmath=True)
def gene_expression(rng: Any, paths: int, top: int) -> tuple[float, int]:
    hits = steps = 0
    for _ in range(paths):
        mrna, protein, clock = 2, 8, 0.0
        while protein < top:
            second = 10.0 + 5.0 * mrna
            third = second + 2.0 * mrna
            total = third + 0.5 * protein
            clock, steps = clock + rng.standard_exponential() / total, steps + 1
            if clock > 10:
                break
            chance = rng.random() * total
            mrna += 2 * (chance < 10.0) - (chance < second)
            protein += (chance >= second) - 2 * (chance >= third)
        hits += protein >= top
    return hits / paths, steps


@numba.njit(fastmath=True)
def _any_network(
    rng: Any, paths: int, top: int, fill: Any, jumps: Any, start: Any, horizon: float
) -> tuple[float, int]:
    """`fill(x, rates)` writes the rates. The score is the last species."""
    hits = steps = 0
    x, rates = np.empty_like(start), np.empty(len(jumps))
    for _ in range(paths):
        x[:], clock = start, 0.0
        while x[-1] < top:
            fill(x, rates)
            total = 0.0
            for index in range(len(rates)):
                total += rates[index]
            clock, steps = clock + rng.standard_exponential() / total, steps + 1
            if clock > horizon:
                break
            left, reaction = rng.random() * total - rates[0], 0
            while left > 0 and reaction < len(rates) - 1:
                reaction += 1
                left -= rates[reaction]
            for species in range(len(x)):
                x[species] += jumps[reaction, species]
        hits += x[-1] >= top
    return hits / paths, steps


@numba.njit(fastmath=True)
def _immigration_rates(x: Any, rates: Any) -> None:
    rates[0], rates[1] = 1.0, 0.025 * x[0]


@numba.njit(fastmath=True)
def _expression_rates(x: Any, rates: Any) -> None:
    rates[0], rates[1], rates[2], rates[3] = 10.0, 5.0 * x[0], 2.0 * x[0], 0.5 * x[1]


_NETWORKS = {
    "immigration": (immigration, _immigration_rates, [[1], [-1]], [40], 100.0),
    "gene expression": (
        gene_expression,
        _expression_rates,
        [[1, 0], [-1, 0], [0, 1], [0, -1]],
        [2, 8],
        10.0,
    ),
}


def estimators(network: str, paths: int, top: int) -> list[Callable[[int], Outcome]]:
    """The loop for any network, and the one for this network alone."""
    written_out, fill, jumps, start, horizon = _NETWORKS[network]

    def estimator(loop: Any, *model: Any) -> Callable[[int], Outcome]:
        return lambda seed: Outcome(
            *loop(np.random.Generator(np.random.SFC64(seed)), paths, top, *model)
        )

    general = estimator(_any_network, fill, np.array(jumps), np.array(start), horizon)
    return [general, estimator(written_out)]
