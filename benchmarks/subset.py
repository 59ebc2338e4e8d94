"""Subset simulation, through the plain call, beside OpenTURNS."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxsplit as js

from . import tools
from .peers.openturns_methods import linear
from .tools import Outcome, mse, race, say, table

METHOD = js.SubsetSimulation(10_000)


def compare(d: int, runs: int, few: int) -> Iterator[list[Any]]:
    model = js.models.linear(d)
    ours = tools.estimator(model.problem, METHOD)

    def plain(seed: int) -> Outcome:
        result = ours(seed)
        return Outcome(result.p, result.cost)

    laps = race([plain, linear("SubsetSampling", d)], runs, burst=10)
    laps[0] = laps[0]._replace(outputs=tools.repeat(model.problem, METHOD, runs))
    laps += race([linear("SubsetSampling", d, block) for block in (100, 2000)], few)
    names = ["jaxsplit", *(f"subset, blocks of {x}" for x in ("1,000", "100", "2,000"))]
    unit = mse(laps[0].outputs, model.p) * np.array([laps[0].seconds, tools.cost(laps[0].outputs)])
    for name, (seconds, got) in zip(names, laps, strict=True):
        error, calls = mse(got, model.p), tools.cost(got)
        covered = tools.coverage((x.interval for x in got), model.p)
        products = error * np.array([seconds, calls]) / unit
        yield [d, name, len(got), seconds, f"{calls:,.0f}", error, covered, *products]


def main() -> None:
    say("""The linear problem, p = 9.87e-10, with 10,000 calls a level. jaxsplit is timed through
    a plain call of `js.estimate`, tracing included; the other rows are OpenTURNS'
    `SubsetSampling`, on a `SymbolicFunction`. The last two
    columns are relative to jaxsplit, so above 1 jaxsplit is ahead. An MSE from r runs has a
    relative standard error of at least sqrt(2 / r).""")
    header = "d | Method | Runs | Seconds | Calls | Relative MSE | Covered"
    rows = [*compare(2, 1000, 200), *compare(100, 60, 10)]
    table(f"{header} | MSE x seconds | MSE x calls", rows)


if __name__ == "__main__":
    main()
