"""The weighted ensemble in one dimension: its work beside AMS and Numba, and its calibration."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy import stats

import jaxsplit as js
from jaxsplit import models

from . import tools
from .calibration import path_problems
from .peers import numba_ensemble
from .tools import QUALITY, say, table

N, RUNS, CALIBRATION_RUNS = 10_000, 400, 1000
WELL = js.Diffusion(lambda t, x: -4 * x * (x**2 - 1), (2 / 15) ** 0.5, 0.001)


def compare(name: str, model: models.Model, runs: int, peer: Any) -> Iterator[Any]:
    methods = (js.AMS(N), js.WeightedEnsemble(N))
    laps = tools.race([*(tools.outcomes(model.problem, x) for x in methods), peer], runs)
    plain, *others = (
        tools.mse(got, model.p) * np.array([tools.cost(got), seconds]) for seconds, got in laps
    )
    for code, (seconds, got), own in zip(("jaxsplit", "Numba"), laps[1:], others, strict=True):
        gains = (f"{x:,.0f}" if x > 10 else f"{x:.2f}" for x in plain / own)
        mean = tools.mean(tools.ratios(got, model.p), 4)
        yield [name, code, runs, mean, tools.mse(got, model.p), tools.cost(got), seconds, *gains]
    jax.clear_caches()


def work() -> Iterator[list[Any]]:
    brownian = models.drifted_brownian(12.0)
    yield from compare("Brownian", brownian, 40, numba_ensemble.brownian(12.0, N))
    well = models.Model(js.FirstPassage(WELL, -0.9, lambda x: x, 0.9, floor=-1.0), 1.194923e-7)
    yield from compare("Double well", well, 40, numba_ensemble.double_well(0.9, N))
    yield from compare("Ruin", models.queue_overflow(30), RUNS, numba_ensemble.queue(30, N))


def calibration() -> Iterator[list[Any]]:
    still = js.Diffusion(lambda t, x: 0.0, 1.0, 0.01)
    timed = js.FirstPassage(still, 0.0, lambda x: x, 5.0, horizon=1.0, monitor="continuous")
    cases = {"Brownian to 5 by time 1": models.Model(timed, 2 * stats.norm.sf(5))}
    for name, model in (cases | path_problems()).items():
        if isinstance(model.problem.start, tuple) or np.ndim(model.problem.start):
            continue  # It learns its guide.
        n = N if isinstance(model.problem.process, js.MarkovChain) else 1000
        runs = tools.repeat(model.problem, js.WeightedEnsemble(n), CALIBRATION_RUNS)
        yield [name, f"{n:,}", *tools.quality(runs, model.p), tools.honesty(runs, model.p)]
        jax.clear_caches()


def main() -> None:
    say("""Each with n = 10,000 and its pilot counted. Brownian is the README's problem. The double
    well has drift -4x(x^2 - 1), noise sqrt(2/15) and dt 0.001, from -0.9 to 0.9 before -1. Ruin is
    the queue to 30, a `MarkovChain`, which gets windows alone. A gain is MSE x steps, or MSE x
    seconds, of our `AMS` over this row's; from r runs it has a relative standard error of at least
    2 / sqrt(r).""")
    header = "Problem | Code | Runs | Mean / truth | Relative MSE | Steps | Seconds"
    table(f"{header} | Gain by steps | Gain by seconds", work())
    say(f"""With the defaults, {CALIBRATION_RUNS:,} runs each, on those problems of
    [Calibration](#calibration) whose state is one number.""")
    table(f"Problem | n | {QUALITY} | Covered or flagged", calibration())


if __name__ == "__main__":
    main()
