"""The weighted ensemble as a scalar loop in Numba: a pilot, a guide, windows and steering.

It follows one family at a time, on a stack, so no path ever waits for another.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ..tools import Outcome

_CELLS = 512
inline = numba.njit(fastmath=True, forceinline=True)
same = inline(lambda x: x)


def build(
    step: Any, score: Any, start: Any, floor: float, top: float, n: int, window: float = 2.0
) -> Callable[[int], Outcome]:
    """`step(rng, x, slope)` gives the next state and its log weight, for that slope of guide."""
    paths = 1024 if window == 2 else 256  # As jaxsplit has it, with steering and without.

    @numba.njit(fastmath=True)
    def pilot(rng: Any) -> Any:
        states, heights, depths = np.full(paths, start), [score(start) * 1.0], [0.0]
        gap, steps = (top - heights[0]) / 16, 0
        while heights[-1] < top:
            level, passed = min(heights[-1] + gap, top), states[:0].copy()
            for x in states:
                while floor < score(x) < level:
                    x, steps = step(rng, x, 0.0)[0], steps + 1
                if score(x) >= level:
                    passed = np.append(passed, x)
            if passed.size < 8:
                gap /= 2
                continue
            log_share, reached = np.log(passed.size / paths), min([score(x) for x in passed])
            gap = (reached - heights[-1]) * min(max(-0.92 / min(log_share, -1e-3), 0.25), 2.5)
            heights.append(min(reached, top))
            depths.append(depths[-1] - log_share)
            states = passed[np.arange(paths) % passed.size]
        return np.array(heights), np.array(depths), steps

    @numba.njit(fastmath=True)
    def run(rng: Any, values: Any, slopes: Any) -> tuple[float, int]:
        states, weights = np.full(4096, start), np.zeros(4096)
        total, steps, scale, edge = 0.0, 0, _CELLS / (top - floor), np.log(window)
        first = values[int((score(start) - floor) * scale)]
        for _ in range(n):
            states[0], weights[0], waiting = start, 0.0, 1
            while waiting:
                waiting -= 1
                x, log_weight = states[waiting], weights[waiting]
                while True:
                    height = score(x)
                    if height >= top:
                        total += np.exp(log_weight)
                    if height >= top or height <= floor:
                        break
                    cell = int((height - floor) * scale)
                    importance = log_weight + values[cell] - first
                    if importance <= -edge:
                        if rng.random() > np.exp(importance):
                            break
                        log_weight -= importance
                    elif importance >= edge:
                        copies = min(round(np.exp(importance)), 8, 4096 - waiting)
                        log_weight -= np.log(copies)
                        for _ in range(copies - 1):
                            states[waiting], weights[waiting] = x, log_weight
                            waiting += 1
                    x, ratio = step(rng, x, slopes[cell])
                    log_weight, steps = log_weight + ratio, steps + 1
        return total / n, steps

    places = np.linspace(0, 1, 17)
    knots = floor + (0.15 * places + 0.85 * places**2) * (top - floor)
    cells = np.linspace(floor, top, _CELLS + 2)

    def estimate(seed: int) -> Outcome:
        rng = np.random.Generator(np.random.SFC64(seed))
        heights, depths, spent = pilot(rng)
        under = np.minimum(knots - heights[0], 0)
        closer = under / (1.1 * (heights[0] - floor))
        below = under * depths[1] / (heights[1] - heights[0]) + np.log1p(closer) - closer
        values = np.interp(cells, knots, np.interp(knots, heights, depths) + below)
        p, steps = run(rng, values, np.gradient(values, cells))
        return Outcome(p, steps + spent)

    return estimate


def _line(drift: Any, noise: float, dt: float) -> Any:
    spread = noise * dt**0.5

    @inline
    def step(rng: Any, x: Any, slope: Any) -> Any:
        z, shift = rng.standard_normal(), spread * slope
        return x + drift(x) * dt + spread * (z + shift), -shift * (z + shift / 2)

    return step


def brownian(top: float, n: int) -> Callable[[int], Outcome]:
    return build(_line(inline(lambda x: -1.0), 1.0, 0.01), same, 1.0, 0.0, top, n)


def double_well(top: float, n: int) -> Callable[[int], Outcome]:
    step = _line(inline(lambda x: -4 * x * (x * x - 1)), (2 / 15) ** 0.5, 0.001)
    return build(step, same, -0.9, -1.0, top, n)


def queue(top: int, n: int) -> Callable[[int], Outcome]:
    @inline
    def step(rng: Any, x: Any, slope: Any) -> Any:
        return x + 2 * (rng.random() < 1 / 3) - 1, 0.0

    return build(step, same, 1.0, 0.0, top, n, window=3.0)
