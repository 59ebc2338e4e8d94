"""Gillespie's direct method in Numba for a large network, with its rates as data.

One loop works out every rate at every jump. The other works out only those that the last jump has
changed (Cao, Li and Petzold, "Efficient formulation of the stochastic simulation algorithm for
chemically reacting systems").
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from jaxsplit.sbml.formulas import evaluate

from ..tools import Outcome


class Tables(NamedTuple):
    """A rate is constant * x[first] * (x[second] - shift), over half + x[second] if half > 0.

    The last entry of a state is always 1.
    """

    constant: np.ndarray
    first: np.ndarray
    second: np.ndarray
    shift: np.ndarray
    half: np.ndarray
    changes: np.ndarray
    places: np.ndarray
    steps: np.ndarray
    """Reaction r changes `places[changes[r]:changes[r + 1]]`."""
    affects: np.ndarray
    affected: np.ndarray


def _tables(network: Any) -> Tables:
    model = network._model
    values = network.values
    place = {name: i for i, name in enumerate(model.counted)}
    rows = []
    for law in model.laws:
        above, below = (
            law.operands if law.operation == "divide" and law.symbols & {*place} else (law, None)
        )
        constant, *factors = above.operands if above.operation == "product" else [above]
        zero = values | dict.fromkeys(place, 0.0)
        special = {*place} & (below.symbols if below else set())
        factors.sort(key=lambda x, special=special: x.operation != "symbol" or x.value in special)
        read = [place[name] for x in factors for name in x.symbols & {*place}]
        assert len(read) == len(factors) <= 2
        shift = -evaluate(factors[-1], zero) if factors else 0
        half = evaluate(below, zero) if below else 0
        rows.append(
            [evaluate(constant, values), *[len(place)] * (2 - len(read)), *read, shift, half]
        )
    constant, first, second, shift, half = np.array(rows, float).T.copy()
    changed = [[place[name] for name in x.changes] for x in model.reactions]
    steps = [evaluate(step, values) for x in model.reactions for step in x.changes.values()]
    affected = [np.flatnonzero(np.isin(first, x) | np.isin(second, x)) for x in changed]

    def ragged(lists: Any) -> list[np.ndarray]:
        return [np.uint32(np.cumsum([0, *map(len, lists)])), np.uint32(np.concatenate(lists))]

    reads = (np.uint32(first), np.uint32(second))
    return Tables(
        constant, *reads, shift, half, *ragged(changed), np.array(steps), *ragged(affected)
    )


@numba.njit(fastmath=True, inline="always")
def _rate(net: Any, x: Any, r: int) -> float:
    second = x[net.second[r]]
    rate = net.constant[r] * x[net.first[r]] * (second - net.shift[r])
    return rate / (net.half[r] + second) if net.half[r] > 0 else rate


@numba.njit(fastmath=True, error_model="numpy")
def _every_rate(
    rng: Any, paths: int, net: Any, start: Any, score: int, top: float, horizon: float
) -> tuple[float, int]:
    hits = jumps = 0
    sums = np.empty(len(net.constant))
    for _ in range(paths):
        x, clock = start.copy(), 0.0
        while x[score] < top:
            total = 0.0
            for r in range(len(sums)):
                total += _rate(net, x, r)
                sums[r] = total
            clock, jumps = clock + rng.standard_exponential() / total, jumps + 1
            if clock > horizon:
                break
            fired = np.searchsorted(sums, rng.random() * total)
            for k in range(net.changes[fired], net.changes[fired + 1]):
                x[net.places[k]] += net.steps[k]
        hits += x[score] >= top
    return hits / paths, jumps


@numba.njit(fastmath=True, error_model="numpy")
def _changed_rates(
    rng: Any, paths: int, net: Any, start: Any, score: int, top: float, horizon: float
) -> tuple[float, int]:
    hits = jumps = 0
    rates = np.empty(len(net.constant))
    for _ in range(paths):
        x, clock = start.copy(), 0.0
        for r in range(len(rates)):
            rates[r] = _rate(net, x, r)
        total = rates.sum()
        while x[score] < top:
            clock, jumps = clock + rng.standard_exponential() / total, jumps + 1
            if clock > horizon:
                break
            left, fired = rng.random() * total - rates[0], 0
            while left > 0 and fired < len(rates) - 1:
                fired += 1
                left -= rates[fired]
            for k in range(net.changes[fired], net.changes[fired + 1]):
                x[net.places[k]] += net.steps[k]
            for k in range(net.affects[fired], net.affects[fired + 1]):
                r = net.affected[k]
                rate = _rate(net, x, r)
                total += rate - rates[r]
                rates[r] = rate
        hits += x[score] >= top
    return hits / paths, jumps


def estimators(
    network: Any, paths: int, score: str, top: float, horizon: float
) -> list[Callable[[int], Outcome]]:
    """The loop over every rate, and the one over those that have changed."""
    counted = network._model.counted
    start = np.array([*map(network.values.get, counted), 1.0])
    question = (paths, _tables(network), start, counted.index(score), float(top), float(horizon))

    def estimator(loop: Any) -> Callable[[int], Outcome]:
        return lambda seed: Outcome(*loop(np.random.Generator(np.random.SFC64(seed)), *question))

    return [estimator(_every_rate), estimator(_changed_rates)]
