"""Bias and coverage, over repeated runs on problems with known answers."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsplit as js
from jaxsplit import models

from . import tools
from .tools import QUALITY, key, quality, repeat, say, table

RUNS = 400
brownian = models.drifted_brownian
STATIC = {
    "Linear, d = 2": models.linear(2),
    "Linear, d = 100": models.linear(100),
    "Four-branch": models.four_branch(),
    **{f"RP{i}": getattr(models, f"rp{i}")() for i in (8, 25, 31, 53, 77, 110, 111)},
}


def static() -> Iterator[list[Any]]:
    for name, model in STATIC.items():
        # A figure from 400 runs could not tell RP110's bias from its noise.
        runs = repeat(
            model.problem, js.SubsetSimulation(10_000), RUNS if "100" in name else 5 * RUNS
        )
        found = (js.quantile(key(seed), model.problem, model.p).interval() for seed in range(RUNS))
        yield [name, model.p, len(runs), *quality(runs, model.p), tools.coverage(found, 0.0)]
        jax.clear_caches()


def path_problems() -> dict[str, models.Model]:
    grid = [(12, 0.01), (12, 0.1), (6, 0.01), (6, 0.1), (2, 0.01)]
    return {
        **{f"Brownian to {b}, dt {dt}": brownian(float(b), dt=dt) for b, dt in grid},
        "Double well": models.double_well(),
        **{f"Ornstein-Uhlenbeck to {r}": models.ornstein_uhlenbeck(r) for r in (0.5, 1.0, 1.5)},
        "Queue to 30": models.queue_overflow(30),
        **{f"Self-avoiding walk of {x}": models.self_avoiding_walk(x) for x in (10, 20, 30, 50)},
        "Tandem (1, 4, 2) to 30": models.tandem_queue(),
        "Tandem (1, 2, 3) to 20": models.tandem_queue((1, 2, 3), 20),
    }


def paths() -> Iterator[list[Any]]:
    for name, model in path_problems().items():
        runs = repeat(model.problem, js.AMS(1000), RUNS)
        yield [name, model.p, *quality(runs, model.p)]
        jax.clear_caches()
    trusted = [run for run in runs if run.reliable]
    yield [f"... its {len(trusted)} unflagged runs", "", *quality(trusted, model.p)]
    guided = js.AMS(1000, guide=lambda t, q: q[1] + q[0] / 2)
    yield ["... guided by q2 + q1 / 2", "", *quality(repeat(model.problem, guided, RUNS), model.p)]


def methods() -> Iterator[list[Any]]:
    for name, model, levels, split in [
        ("RP8", models.rp8(), [180.0, 110.0, 50.0], 6.0),
        ("Brownian to 4", brownian(4.0, dt=0.1), [2.0, 3.0], 7.0),
    ]:
        chosen = [
            js.MonteCarlo(100_000),
            js.AMS(1000),
            js.LastParticle(1000),
            js.FixedEffort(1000, levels),
            js.Branching(1000, levels, split),
        ]
        for method in chosen:
            runs = repeat(model.problem, method, RUNS)
            yield [name, f"`{type(method).__name__}`", *quality(runs, model.p)]
        for option, value in (("replicas", 4), ("replicas", 12), ("rel_error", 0.04)):
            runs = repeat(model.problem, js.AMS(300), RUNS, **{option: value})
            yield [name, f"`AMS(300)`, `{option}={value}`", *quality(runs, model.p)]
        jax.clear_caches()


def _counting(rates: Any, jumps: int, dt: float | None = None, **laws: Any) -> js.FirstPassage:
    process = js.JumpProcess(rates, [{"count": 1}], dt=dt)
    return js.FirstPassage(process, {"count": 0, **laws}, lambda x: x["count"], jumps, horizon=1.0)


def checked_paths() -> Iterator[list[Any]]:
    """Problems on which the scouts of a start, or the search for pulses, have nothing to find."""
    z = np.linspace(-9, 9, 2001)
    chances = stats.norm.pdf(z) * (z[1] - z[0])
    drifting = js.Diffusion(lambda t, x: (x[1], 0.0), (0.2, 0.0), 0.1)
    cases = {
        "A uniform rate": (
            _counting(lambda x: [x["rate"]], 18, rate=js.inputs.Uniform(4, 6)),
            chances @ stats.poisson.sf(17, 4 + 2 * stats.norm.cdf(z)),
        ),
        "A lognormal rate": (
            _counting(lambda x: [x["rate"]], 30, rate=js.inputs.LogNormal(1, 0.5)),
            chances @ stats.poisson.sf(29, np.exp(1 + z / 2)),
        ),
        "A normal drift": (
            js.FirstPassage(
                drifting, (0.0, js.inputs.Normal()), lambda x: x[0], 5, horizon=1, after=1
            ),
            stats.norm.sf(5 / 1.04**0.5),
        ),
        "Rare and idle parts of a start": (
            _counting(lambda x: [5.0], 18, idle=js.inputs.Bernoulli(np.logspace(-6, -2, 10))),
            stats.poisson.sf(17, 5),
        ),
        "A rate with a step and a wave": (
            _counting(lambda t, x: [4 + 2 * (t > 0.5) + jnp.sin(2 * np.pi * t)], 18, dt=0.1),
            stats.poisson.sf(17, 5),
        ),
    }
    for name, (problem, p) in cases.items():
        results = [js.estimate(key(seed), problem, js.AMS(3000)) for seed in range(RUNS // 2)]
        runs = [tools.outcome(result) for result in results]
        warnings = [result.warning or "" for result in results]
        named = np.mean(["rare part" in text or "not smooth" in text for text in warnings])
        yield [name, p, *quality(runs, p), f"{named:.1%}"]
        jax.clear_caches()


def small_populations() -> Iterator[list[Any]]:
    model = models.linear(2)
    for n in (300, 1000, 3000, 10_000):
        runs = repeat(model.problem, js.SubsetSimulation(n), 10 * RUNS)
        yield [f"{n:,}", *quality(runs, model.p)]


def continuous() -> Iterator[list[Any]]:
    for top, n, count in ((2.0, 1000, 1000), (6.0, 1000, 1000), (12.0, 10_000, 100)):
        model = brownian(top, monitor="continuous")
        runs = repeat(model.problem, js.AMS(n), count)
        stages, rest = divmod(np.log(model.p), np.log(0.75))
        shares, theorem = tools.ratios(runs, model.p), (stages / 3 + np.expm1(-rest)) / n
        variance = tools.mean((shares - shares.mean()) ** 2 / theorem, 2)
        yield [top, f"{n:,}", count, tools.mean(shares), variance]


def main() -> None:
    say("""Covered is the share of 95% intervals that hold the truth, and flagged the share of runs
    with `reliable` false. Flagged runs count in every column.""")
    say(f"Inputs, by `SubsetSimulation(10_000)`. The quantile is that of p, in {RUNS} runs.")
    table(f"Problem | p | Runs | {QUALITY} | Quantile covered", static())
    say(f"Paths, by `AMS(1000)`, {RUNS} runs each. The last tandem queue's score misleads.")
    table(f"Problem | p | {QUALITY}", paths())
    say(f"Uncertain starts and rates that change, by `AMS(3000)`, {RUNS // 2} runs each.")
    table(f"Problem | p | {QUALITY} | ... for a rare start or a pulse", checked_paths())
    say(f"Every other method, with n = 1,000 (`MonteCarlo`: 100,000), {RUNS} runs each.")
    table(f"Problem | Method | {QUALITY}", methods())
    say(f"The bias of order 1/n: subset simulation on the linear problem, {10 * RUNS:,} runs each.")
    table(f"n | {QUALITY}", small_populations())
    say("""Brownian motion with `monitor="continuous"` at dt 0.01, against the continuous
    probability and Theorem 2 of Cerou and Guyader.""")
    table("Threshold | n | Runs | Mean / truth | Variance / Theorem 2", continuous())


if __name__ == "__main__":
    main()
