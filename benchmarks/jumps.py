"""Jump processes and mean passage times: their accuracy, and the speed of a jump."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxsplit as js

from . import tools
from .peers import numba_gillespie
from .tools import QUALITY, Outcome, key, say, table

METHOD = js.WeightedEnsemble(2000)
CELLS = js.JumpProcess(lambda n: [0.5 * n, 1.0 * n], [1, -1])
IMMIGRATION = js.JumpProcess(lambda n: [1.0, 0.025 * n], [1, -1])
QUEUE = js.JumpProcess(lambda n: [1.0, 2.0 * (n > 0)], [1, -1])
SPRING = js.Diffusion(lambda t, x: -x, 1.0, 0.001)
WELL = js.Diffusion(lambda t, x: -4 * x * (x**2 - 1), 0.2**0.5, 0.005)


def passage(process: Any, start: Any, threshold: float, **options: Any) -> js.FirstPassage:
    return js.FirstPassage(process, start, lambda x: x, threshold, **options)


def one_run(problem: js.FirstPassage, seed: int) -> Outcome:
    if problem.horizon is not None:
        return tools.outcome(js.estimate(key(seed), problem, METHOD))
    found = js.passage_time(key(seed), problem, METHOD)
    return Outcome(found.value, found.cost, found.interval(), found.reliable)


def accuracy() -> Iterator[list[Any]]:
    repairs = js.models.repairable_system
    near, far = (passage(SPRING, 0.0, b / 2**0.5, monitor="continuous") for b in (5, 7))
    for name, problem, truth, runs in [
        ("Births 0.5 n, deaths n: 1 to 12 by 1", passage(CELLS, 1, 12, horizon=1), 7.75647e-7, 400),
        (
            "Births 1, deaths 0.025 n: 40 to 80 by 100",
            passage(IMMIGRATION, 40, 80, horizon=100),
            2.985961e-7,
            400,
        ),
        ("Four units, all down by 1,000", repairs().problem, 2.391604e-12, 400),
        ("... the mean time", repairs(horizon=None).problem, 4.16876e14, 400),
        ("Queue, the mean time from 0 to 30", passage(QUEUE, 0, 30), 2.0**31 - 32, 400),
        ("Drift -x, the mean time to 5 / sqrt(2)", near, 1.40741e5, 150),
        ("... to 7 / sqrt(2)", far, 1.598e10, 150),
        ("Double well, the mean time from -1 to 0.9", passage(WELL, -1.0, 0.9), 25_385.7, 400),
    ]:
        jax.clear_caches()
        marks, found = [time.perf_counter()], []
        for seed in range(runs):
            found.append(one_run(problem, seed))
            marks.append(time.perf_counter())
        seconds = np.diff(marks)
        yield [name, truth, runs, *tools.quality(found, truth), seconds[0], np.median(seconds)]


def speed() -> Iterator[list[Any]]:
    for name, problem, network, top in [
        ("Births and deaths", passage(IMMIGRATION, 40, 60, horizon=100), "immigration", 60),
        ("Gene expression", js.models.gene_expression(20).problem, "gene expression", 20),
    ]:
        peers = numba_gillespie.estimators(network, 100_000, top)
        laps = tools.race([tools.estimator(problem, js.MonteCarlo(100_000)), *peers], 9)
        each = [1e9 * seconds / tools.cost(runs) for seconds, runs in laps]
        codes = "jaxsplit", "Numba, any network", "Numba, this network"
        for code, lap, ns in zip(codes, laps, each, strict=True):
            yield [name, code, tools.mean(tools.ratios(lap.outputs, 1), 4), ns, ns / each[0]]


def main() -> None:
    say("""By `WeightedEnsemble(2000)`. A relative MSE of 0.0025 is a 5% error. Drift -x has noise
    1, continuous monitoring and dt 0.001, and its truth is the limit as dt shrinks: Euler's scheme
    should give 0.994 and 0.988 of it. The double well has drift -4x(x^2 - 1), noise sqrt(0.2) and
    dt 0.005. The first run includes compilation.""")
    table(f"Problem | Truth | Runs | {QUALITY} | First run, s | Later runs, s", accuracy())
    say("""`MonteCarlo(100_000)` on a `JumpProcess`, beside two Gillespie loops in Numba, 9 runs
    each. One takes a rate function and a table of jumps, as `JumpProcess` does. The other is
    written out for its network, with no arrays and no branch in the choice of a reaction.""")
    table("Network | Code | p | ns a jump | Our speed / its", speed())


if __name__ == "__main__":
    main()
