"""Gillespie's direct method as a scalar loop in Numba, written out for each network."""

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


def estimator(network: Any, paths: int, top: int) -> Callable[[int], Outcome]:
    return lambda seed: Outcome(*network(np.random.Generator(np.random.SFC64(seed)), paths, top))
