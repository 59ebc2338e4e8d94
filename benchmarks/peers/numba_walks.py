"""The last particle on a normal tail, and fixed-effort counting, as scalar loops in Numba."""

import heapq
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

import jaxsplit as js

from ..tools import Outcome


def _generator(seed: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(seed))


@numba.njit(fastmath=True)
def _last_particle(rng: Any, n: int, top: float) -> tuple[float, int]:
    heap = [rng.standard_normal() for _ in range(n)]
    heapq.heapify(heap)
    moves, step = 0, 0.6
    while heap[0] < top:
        level, x, accepted = heap[0], heap[1 + int(rng.random() * (n - 1))], 0
        shrink = np.sqrt(1 - step**2)
        for _ in range(10):
            proposal = shrink * x + step * rng.standard_normal()
            if proposal >= level:
                x, accepted = proposal, accepted + 1
        heapq.heapreplace(heap, x)
        moves, step = moves + 1, min(step * (1 + 0.002 * (accepted - 4.2)), 1)
    return (1 - 1 / n) ** moves, n + 10 * moves


def last_particle(n: int, top: float) -> Callable[[int], Outcome]:
    """Ten self-tuning pCN steps a move, on a heap."""
    return lambda seed: Outcome(*_last_particle(_generator(seed), n, top))


@numba.njit
def _sweep(rng: Any, row: Any, tally: Any, score: int, level: int, index: Any) -> int:
    starts, clauses, signs = index
    coins = 0
    for v in range(row.size):
        coins = coins >> 1 if v % 32 else int(rng.random() * 2**32)
        if coins & 1:
            gain, way = 0, 1 - 2 * row[v]
            for k in range(starts[v], starts[v + 1]):
                before = tally[clauses[k]]
                gain += (before == 0) - (before + way * signs[k] == 0)
            if score + gain >= level:
                score, row[v] = score + gain, 1 - row[v]
                for k in range(starts[v], starts[v + 1]):
                    tally[clauses[k]] += way * signs[k]
    return score


@numba.njit
def _fixed_effort(rng: Any, n: int, sweeps: int, none: Any, index: Any) -> tuple[float, int]:
    rows, tallies = np.zeros((n, index[0].size - 1), np.int8), np.zeros((n, none.size), np.int8)
    scores, p, draws = np.zeros(n, np.int64), 1.0, n
    for i in range(n):
        tallies[i] = none
        scores[i] = _sweep(rng, rows[i], tallies[i], np.sum(none > 0), 0, index)
    while True:
        level = min(int(np.median(scores)) + 1, none.size)
        alive = np.flatnonzero(scores >= level)
        p *= alive.size / n
        if level == none.size or not p:
            return p, draws
        parents = alive[(np.arange(n) + int(rng.random() * n)) % alive.size]
        rows, tallies, scores, draws = rows[parents], tallies[parents], scores[parents], draws + n
        for i in range(n):
            for _ in range(sweeps):
                scores[i] = _sweep(rng, rows[i], tallies[i], scores[i], level, index)


def fixed_effort(formula: js.Formula, n: int, sweeps: int) -> Callable[[int], Outcome]:
    """Gibbs sweeps that update only the clauses that a flip touches. `p` is the count."""
    pairs = sorted((abs(x) - 1, i, np.sign(x)) for i, c in enumerate(formula.clauses) for x in c)
    variables, clauses, signs = np.array(pairs).T.copy()
    starts = np.searchsorted(variables, np.arange(formula.variables + 1))
    none = np.bincount(clauses, signs < 0).astype(np.int8)
    index = starts.astype(np.uint32), clauses.astype(np.uint32), signs.astype(np.int8)

    def estimate(seed: int) -> Outcome:
        p, draws = _fixed_effort(_generator(seed), n, sweeps, none, index)
        return Outcome(p * 2.0**formula.variables, draws)

    return estimate
