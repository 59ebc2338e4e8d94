"""AMS as a scalar loop in Numba.

Each path stores its record states, so a child starts at its branching point without a replay.
Noise comes from NumPy's ziggurat on SFC64, the fastest generator that Numba has.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ..tools import Outcome

f32 = np.float32
inline = numba.njit(inline="always", fastmath=True)
_RECORDS = 1024


@inline
def same(x: Any) -> Any:
    return x


def build(
    step: Any, score: Any, start: Any, floor: float, top: float, n: int, copy: Any = same
) -> Callable[[int], Outcome]:
    states = np.zeros((n, _RECORDS, *np.shape(start)), np.asarray(start).dtype)
    heights, counts = np.zeros((n, _RECORDS), f32), np.zeros(n, np.int32)

    @numba.njit(fastmath=True)
    def run(rng: Any, start: Any, states: Any, heights: Any, counts: Any) -> tuple[float, int]:
        best, killed, alive = np.zeros(n, f32), np.arange(n), np.arange(0)
        p, steps, level = 1.0, 0, f32(-np.inf)
        while True:
            for turn, i in enumerate(killed):
                x = copy(start)
                if alive.size:
                    parent, k = alive[turn % alive.size], 0
                    while heights[parent, k] <= level:
                        k += 1
                    x = copy(states[parent, k])
                high = height = score(x)
                states[i, 0], heights[i, 0], k = x, high, 1
                while floor < height < top:
                    x = step(rng, x)
                    height, steps = score(x), steps + 1
                    if height > high:
                        if k == _RECORDS:
                            raise ValueError("A path has more records than there is room for.")
                        states[i, k], heights[i, k], high, k = x, height, height, k + 1
                best[i], counts[i] = high, k
            level = np.partition(best, n // 4 - 1)[n // 4 - 1]
            if level >= top:
                return p * np.mean(best >= top), steps
            killed, alive = np.flatnonzero(best <= level), np.flatnonzero(best > level)
            if not alive.size:
                return 0.0, steps
            alive = np.roll(alive, int(rng.random() * alive.size))
            p *= alive.size / n

    def estimate(seed: int) -> Outcome:
        return Outcome(
            *run(np.random.Generator(np.random.SFC64(seed)), start, states, heights, counts)
        )

    return estimate


def brownian(top: float, n: int) -> Callable[[int], Outcome]:
    @inline
    def step(rng: Any, x: Any) -> Any:
        return x + (f32(0.1) * f32(rng.standard_normal()) - f32(0.01))

    return build(step, same, f32(1), 0, top, n)


def queue(top: int, n: int) -> Callable[[int], Outcome]:
    @inline
    def step(rng: Any, x: Any) -> Any:
        return x + 2 * (rng.random() < 1 / 3) - 1

    return build(step, same, np.int64(1), 0, top, n)


def ornstein_uhlenbeck(
    top: float, n: int, start: float = 0.05, floor: float = 0.01
) -> Callable[[int], Outcome]:
    """The plane is held as a complex number, and the score is the squared radius."""

    @inline
    def step(rng: Any, z: Any) -> Any:
        x = 0.99 * z.real + 0.03 * rng.standard_normal()
        return complex(x, 0.998 * z.imag + 0.03 * rng.standard_normal())

    @inline
    def score(z: Any) -> Any:
        return f32(z.real**2 + z.imag**2)

    return build(step, score, start + 0j, floor**2, top**2, n)


def hundred(top: float, n: int) -> Callable[[int], Outcome]:
    @inline
    def step(rng: Any, x: Any) -> Any:
        for i in range(100):
            x[i] += f32(0.1) * f32(rng.standard_normal()) - f32(0.001)
        return x

    @inline
    def score(x: Any) -> Any:
        return x.sum() / f32(10)

    return build(step, score, np.full(100, 0.1, f32), 0, top, n, inline(lambda x: x.copy()))
