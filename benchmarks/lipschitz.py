"""Calls against width, convergence rates, and the variance of sampled masses."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

import jaxsplit as js

from . import tools
from .tools import key, say, table

P = stats.norm.sf(3.5)
WIDTHS = (1.0, 0.3, 0.1)


def widths() -> Iterator[list[Any]]:
    for d in range(1, 6):
        score = js.blackbox(lambda x, d=d: x.sum(1) / d**0.5, vectorized=True)
        inputs, budget = js.inputs.Normal(shape=d), 500_000
        for order in ("mass", "level"):
            options = {"budget": budget, "box": (-6, 6), "order": order, "width": WIDTHS[-1] * P}
            history = js.lipschitz_bounds(score, inputs, 3.5, lipschitz=d**0.5, **options).history
            met = (np.flatnonzero(history.upper - history.lower <= w * P) for w in WIDTHS)
            yield [d, order, *(f"{x[0] + 1:,}" if x.size else f"> {budget:,}" for x in met)]
        runs = tools.repeat(js.models.linear(d, 3.5).problem, js.SubsetSimulation(2000), 400)
        work = tools.mse(runs, P) * tools.cost(runs) * (2 * 1.96) ** 2
        yield [d, "subset simulation", *(f"{round(work / w**2, -2):,.0f}" for w in WIDTHS)]


def rates() -> Iterator[list[Any]]:
    score = js.blackbox(lambda x: np.linalg.norm(x - 0.47, axis=1), vectorized=True)
    for d, first, budget in ((1, 10, 120), (2, 1000, 60_000), (3, 1000, 60_000)):
        law, options = js.inputs.Uniform(shape=d), {"budget": budget, "order": "level"}
        history = js.lipschitz_bounds(score, law, 0.3, lipschitz=d**0.5, **options).history
        calls = np.geomspace(first, budget - 1, 30).astype(int)
        gaps = np.log2((history.upper - history.lower)[calls])
        slope = np.polyfit(np.log2(calls) if d > 1 else calls, gaps, 1)[0]
        # In one dimension the boundary is two points, and each takes two calls a level.
        yield (
            [d, f"calls^{slope:.2f}", f"calls^{-1 / (d - 1):.2f}"]
            if d > 1
            else [
                d,
                f"2^({slope:.3f} calls)",
                "2^(-0.250 calls)",
            ]
        )


def sampled() -> None:
    example = js.models.lipschitz_example().problem

    def run(seed: int, budget: int, **options: Any) -> js.Bounds:
        options |= {"budget": budget, "key": key(seed), "masses": "sampled", "order": "level"}
        return js.lipschitz_bounds(example.score, example.inputs, 1.3, lipschitz=1.61, **options)

    ((seconds, runs),) = tools.race([lambda seed: run(seed, 35, n=100_000, steps=25)], 5)
    radius = np.mean([np.diff(bounds.interval()) for bounds in runs]) / 2
    runs = [run(seed, 12, n=4000) for seed in range(1500)]
    ends = np.array([(bounds.lower, bounds.upper) for bounds in runs])
    formula = np.mean([bounds.std_errors**2 for bounds in runs], 0)
    lower, upper = (tools.mean(x, 2) for x in ((ends - ends.mean(0)) ** 2 / formula).T)
    say(f"""Sampled masses, on the example of Bernard et al.: 35 calls, 100,000 chains and 25 steps
    give a radius of {radius:.2g} in {seconds:.1f} s. Over 1,500 runs of 12 calls and 4,000 chains,
    the variance is {lower} times that of Theorem 4.4 for the lower bound, and {upper} for the
    upper.""")


def main() -> None:
    say(f"""Calls to bring upper - lower down to a multiple of p, on a half-space of d normals with
    p = {P:.2g} and the exact constant. For subset simulation the width is that of a 95% interval,
    which is no guarantee, scaled from its error at n = 2,000.""")
    table("d | Order | Width p | 0.3 p | 0.1 p", widths())
    say("The width's rate of fall, on a ball in the unit cube, in level order.")
    table("d | Measured | Theorem 2.2", rates())
    sampled()


if __name__ == "__main__":
    main()
