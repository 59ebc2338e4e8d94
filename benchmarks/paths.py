"""AMS on paths: beside Numba and C, and as it grows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxsplit as js

from . import tools
from .peers import c_ams, numba_ams
from .tools import estimator, race, say, table

BROWNIAN = js.models.drifted_brownian(12.0)


def hundred_dimensions(top: float) -> js.models.Model:
    """Drifted Brownian motion along the diagonal, so that the answer is known."""
    process = js.Diffusion(lambda t, x: -0.1, 1.0, 0.01)
    problem = js.FirstPassage(process, np.full(100, 0.1), lambda x: x.sum() / 10, top, floor=0.0)
    return js.models.Model(problem, js.models.drifted_brownian(top).p)


def speed() -> Iterator[list[Any]]:
    for name, model, top, n, peers in [
        ("Brownian motion to 12", BROWNIAN, 12, 10_000, (numba_ams.brownian, c_ams.brownian)),
        (
            "2-D Ornstein-Uhlenbeck",
            js.models.ornstein_uhlenbeck(),
            1.5,
            10_000,
            (numba_ams.ornstein_uhlenbeck,),
        ),
        ("`MarkovChain` queue to 30", js.models.queue_overflow(), 30, 10_000, (numba_ams.queue,)),
        ("100-D diffusion to 6", hundred_dimensions(6.0), 6, 1000, (numba_ams.hundred,)),
    ]:
        laps = race([estimator(model.problem, js.AMS(n)), *(peer(top, n) for peer in peers)], 15)
        for code, (seconds, runs) in zip(("jaxsplit", "Numba", "C"), laps, strict=False):
            use = f"{runs[0].lane_use:.0%}" if code == "jaxsplit" else ""
            row = [
                seconds,
                f"{laps[1].seconds / seconds:.2f}",
                1e9 * seconds / tools.cost(runs),
                use,
            ]
            yield [name, f"{n:,}", code, *row, tools.mean(tools.ratios(runs, model.p), 2)]


def from_cold(n: int, dt: float, top: float = 12.0) -> list[Any]:
    seconds, megabytes = tools.in_new_process(f"""
        import re, time, jax, jaxsplit as js
        process = js.Diffusion(lambda t, x: -1.0, 1.0, {dt})
        problem = js.FirstPassage(process, 1.0, lambda x: x, {top}, floor=0.0)
        started = time.perf_counter()
        js.estimate(jax.random.key(0), problem, js.AMS({n}))
        peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
        answer = time.perf_counter() - started, peak // 1024
    """)
    return [f"{n:,}", dt, seconds, megabytes]


def main() -> None:
    say("""AMS with keep 0.75 and dt 0.01, 15 runs each. The peers store each path's records,
    and so replay nothing; jaxsplit's steps include its replays. C makes its noise in vectorised
    blocks.""")
    header = "Problem | n | Code | Seconds | Speed / Numba's | ns a step | Lane use | Mean / truth"
    table(header, speed())
    say("""Brownian motion to 12, each row in a new process. Paths are ten times longer at dt
    0.001. Memory is the peak of the whole process, JAX and its compiler included.""")
    sizes = [(10_000, 0.001), (100_000, 0.01), (1_000_000, 0.01)]
    table("n | dt | Seconds, with compilation | Memory, MB", (from_cold(*size) for size in sizes))


if __name__ == "__main__":
    main()
