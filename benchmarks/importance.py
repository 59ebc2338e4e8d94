"""Importance sampling: beside OpenTURNS, and its calibration."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxsplit as js
from jaxsplit.models import Model

from . import tools
from .calibration import STATIC
from .peers.openturns_methods import linear
from .tools import QUALITY, say, table

METHOD, RUNS = js.ImportanceSampling(20_000), 400
CROSS_ENTROPY = "StandardSpaceCrossEntropyImportanceSampling"


def compare(d: int, peers: dict[str, tuple[Any, int]], *methods: Any) -> Iterator[list[Any]]:
    model = js.models.linear(d)
    contenders = {
        f"jaxsplit, n = {x.n:,}, pilot {x.pilot:,}": (tools.outcomes(model.problem, x), 200)
        for x in methods
    }
    unit = None
    for name, (contender, runs) in (contenders | peers).items():
        ((seconds, got),) = tools.race([contender], runs)
        error, calls = tools.mse(got, model.p), tools.cost(got)
        unit = unit or error * seconds
        covered = tools.coverage((x.interval for x in got), model.p)
        yield [
            d,
            name,
            runs,
            f"{calls:,.0f}",
            seconds,
            covered,
            error * calls,
            error * seconds / unit,
        ]


def beside_openturns() -> Iterator[list[Any]]:
    peers = {
        "cross-entropy, 10,000 a level": (linear(CROSS_ENTROPY, 2), 200),
        "cross-entropy, 400 a level": (linear(CROSS_ENTROPY, 2, 400, 400), 200),
        "NAIS, 1,000 a level": (linear("NAIS", 2, 1000, 1000), 30),
    }
    yield from compare(2, peers, METHOD, js.ImportanceSampling(1000, pilot=200))
    peers = {"cross-entropy, 10,000 a level": (linear(CROSS_ENTROPY, 100), 10)}
    yield from compare(100, peers, METHOD)


def hard_problems() -> dict[str, Model]:
    def normals(score: Any, d: int, threshold: float) -> js.Exceedance:
        return js.Exceedance(score, js.inputs.Normal(shape=d), threshold)

    def in_band(x: float) -> float:
        return stats.norm.pdf(x) * -np.diff(stats.norm.sf(np.array([3.99, 4.01]) + x**2 / 4))[0]

    box = js.blackbox(lambda x: x.sum(1) / 10, vectorized=True)
    band = normals(lambda x: -jnp.abs(x[1] - 4 - x[0] ** 2 / 4), 2, -0.01)
    return {
        "Linear, d = 100, a black box": Model(normals(box, 100, 6.0), stats.norm.sf(6)),
        "A thin curved band": Model(band, integrate.quad(in_band, -8, 8, epsabs=0)[0]),
        "The norm of 50 normals": Model(
            normals(lambda x: x @ x, 50, 120.0), stats.chi2.sf(120, 50)
        ),
    }


def calibration() -> Iterator[list[Any]]:
    for name, model in (STATIC | hard_problems()).items():
        runs = tools.repeat(model.problem, METHOD, RUNS // 2 if "box" in name else RUNS)
        work = tools.mse(runs, model.p) * tools.cost(runs)
        yield [name, *tools.quality(runs, model.p), tools.honesty(runs, model.p), work]
        jax.clear_caches()


def main() -> None:
    say("""The linear problem, p = 9.87e-10, beside OpenTURNS on a `SymbolicFunction`. Calls include
    pilots and gradients. The last column is relative to the first row of each d, so above 1
    jaxsplit is ahead.""")
    header = "d | Method | Runs | Calls | Seconds | Covered | MSE x calls | MSE x seconds"
    table(header, beside_openturns())
    say(f"`ImportanceSampling(20_000)`, {RUNS} runs each, and {RUNS // 2} of the black box.")
    table(f"Problem | {QUALITY} | Covered or flagged | MSE x calls", calibration())


if __name__ == "__main__":
    main()
