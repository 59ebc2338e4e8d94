"""Two cores, the price of progress and checkpoints, and how time grows with n."""

import contextlib
import io
import os
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxsplit as js

from . import tools
from .tools import key, say, table

TURNS = 1
"""Raise it on a noisy machine. A turn is itself the median of three calls."""
ON_CORES = {
    "Four replicas of `AMS(10_000)`": "js.AMS(10_000), replicas=4",
    "One `WeightedEnsemble(100_000)`": "js.WeightedEnsemble(100_000)",
}
GROWING = [
    ("`SubsetSimulation`", js.SubsetSimulation, 2, (10**4, 10**5, 10**6)),
    ("`SubsetSimulation`", js.SubsetSimulation, 100, (10**3, 10**4, 10**5)),
    ("`ImportanceSampling`", js.ImportanceSampling, 100, (10**4, 10**5, 10**6)),
]


def on_cores(arguments: str, cores: int) -> tuple[float, list[float]]:
    """The seconds of a call, and its answers for three keys."""
    code = f"""
        import jaxsplit as js
        from benchmarks.tools import key, race
        problem = js.models.drifted_brownian(12.0).problem
        answer = race([lambda seed: js.estimate(key(seed), problem, {arguments}).p], 3)[0]
    """
    return tools.in_new_process(code, cores=cores)


def two_cores() -> Iterator[list[Any]]:
    for name, arguments in ON_CORES.items():
        turns = [[on_cores(arguments, cores) for cores in (1, 2)] for _ in range(TURNS)]
        seconds = np.array([[one[0], two[0]] for one, two in turns])
        same = all(one[1] == two[1] for one, two in turns)
        gain = np.median(seconds[:, 0] / seconds[:, 1])
        yield [name, *np.median(seconds, 0), f"{gain:.2f}", "yes" if same else "no"]


def growth() -> Iterator[list[Any]]:
    for name, method, inputs, sizes in GROWING:
        problem = js.models.linear(inputs).problem
        laps = tools.race([tools.outcomes(problem, method(n)) for n in sizes], 3)
        for n, smaller, larger in zip(sizes, laps, laps[1:], strict=False):
            ratio = f"{larger.seconds / smaller.seconds:.1f}"
            yield [name, inputs, f"{n:,}", smaller.seconds, larger.seconds, ratio]


def main() -> None:
    say("Brownian motion to 12, with no setting changed: the process is given one core, or two.")
    table("Run | One core, s | Two cores, s | Times faster | Same answers", two_cores())
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    problem = js.models.drifted_brownian(12.0).problem
    (lap,) = tools.race([tools.estimator(problem)], 3)
    method = js.AMS(int(round(10_000 * 10 / lap.seconds, -4)))

    def attended(seed: int) -> float:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
            path = f"{folder}/run"
            return js.estimate(key(seed), problem, method, progress=True, checkpoint=path).p

    plain, watched = tools.race([tools.estimator(problem, method), attended], 3)
    say("The price of watching `AMS` on the same problem.")
    table(
        "Run | Seconds | Ratio",
        [
            [f"One replica of n = {method.n:,}", plain.seconds, ""],
            [
                "... with progress and checkpoints",
                watched.seconds,
                f"{watched.seconds / plain.seconds - 1:+.1%}",
            ],
        ],
    )
    say("Ten times the population, on the linear problem.")
    table("Method | Inputs | n | Seconds | Seconds for 10 n | Ratio", growth())


if __name__ == "__main__":
    main()
