"""The last particle: Walter's laws, the size of a round, and speed."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsplit as js

from . import tools
from .peers import numba_walks
from .tools import QUALITY, key, mean, say, table

N, P, DELTA, RUNS = 300, 0.05916, 0.39560, 3000
SMOOTH = -np.log(P / DELTA)
TAIL = js.Exceedance(lambda x: x, js.inputs.Normal(), 6.0)


def double_well() -> Iterator[list[Any]]:
    found: dict[str, list[Any]] = {"non_strict": [], "poisson": [], "strict": []}
    problem = js.models.double_well().problem
    for walk in ("non_strict", "strict"):
        method = js.LastParticle(N, estimator=walk, kernel=js.kernels.Rejection())
        for seed in range(RUNS):
            result = js.estimate(key(seed), problem, method)
            for name, each in result.estimators.items():
                count = result.poisson_count if name == "poisson" else result.iterations
                found[name].append((count, each.p))
    laws = {
        "non_strict": (1 / DELTA - 1, (1 - DELTA) / DELTA**2, np.expm1((SMOOTH + 1 - DELTA) / N)),
        "poisson": (-np.log(DELTA), -np.log(DELTA), P ** (-1 / N) - 1),
        "strict": (
            1 - DELTA,
            DELTA * (1 - DELTA),
            np.exp(SMOOTH / N) * (1 + (1 - DELTA) / (N * DELTA)) - 1,
        ),
    }
    for name, (extra, spread, variance) in laws.items():
        counts, p = np.array(found[name], float).T
        yield [
            f"`{name}`",
            mean(counts / (N * (SMOOTH + extra))),
            mean((counts - counts.mean()) ** 2 / (N * (SMOOTH + spread)), 2),
            mean(p / P),
            mean(((p - p.mean()) / P) ** 2 / variance, 2),
            np.mean((1 - 1 / N) ** counts) / P,
        ]


def batches() -> Iterator[list[Any]]:
    lattice = js.Exceedance(lambda x: jnp.floor(4 * x), js.inputs.Normal(), 16.0)
    for name, problem, z in (("x >= 6", TAIL, 6), ("floor(4 x) >= 16", lattice, 4)):
        for batch in (1, 10, 50, 100):
            method = js.LastParticle(200, batch=batch)
            runs = tools.repeat(problem, method, 200 if batch == 1 else 600)
            (lap,) = tools.race([tools.estimator(problem, method)], 9)
            yield [name, batch, *tools.quality(runs, stats.norm.sf(z)), lap.seconds]
            jax.clear_caches()


def speed() -> Iterator[list[Any]]:
    for n in (1000, 10_000):
        ours = tools.outcomes(TAIL, js.LastParticle(n))
        laps = tools.race([ours, numba_walks.last_particle(n, 6.0)], 300, burst=10)
        errors = [tools.mse(runs, stats.norm.sf(6)) for _, runs in laps]
        for name, (seconds, runs), error in zip(("jaxsplit", "Numba"), laps, errors, strict=True):
            gain = errors[1] * laps[1].seconds / (error * seconds)
            yield [f"{n:,}", name, f"{tools.cost(runs):,.0f}", error, seconds, f"{gain:.2f}"]


def main() -> None:
    say(f"""Walter's double well with exact sampling, n = {N}, {RUNS:,} runs. Each figure is over
    its value in the paper's formulas. The count M is of moves, and for `poisson` of records; the
    last column is the uncorrected (1 - 1/n)^M.""")
    table(
        "Estimator | Mean of M | Variance of M | Mean of p | Variance of p | Uncorrected",
        double_well(),
    )
    say("Walks in a round (`batch`), with n = 200 and pCN moves. The default is n / 4.")
    table(f"Problem | Batch | {QUALITY} | Seconds", batches())
    say("x >= 6 with ten pCN steps a move, 300 runs, beside a Numba loop on a heap.")
    table("n | Code | Score calls | Relative MSE | Seconds | Numba's MSE x seconds / own", speed())


if __name__ == "__main__":
    main()
