"""Adaptive Kriging in 200 calls: on problems that suit it, on some that do not, and beside UQpy."""

import json
import os
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxsplit as js
from jaxsplit import models
from jaxsplit.models import Model

from . import tools
from .tools import say, table

CALLS = 200
RUNS = 20
PEER_RUNS = 3
Q = stats.norm.sf
PLANE = js.inputs.Normal(shape=2)


def suited() -> dict[str, Model]:
    return {
        "Linear, 2 inputs": models.linear(2),
        "Four branches": models.four_branch(),
        "RP53": models.rp53(),
        "RP111": models.rp111(),
        "RP8": models.rp8(),
        "Linear, 10 inputs": models.linear(10),
    }


def jumping() -> Model:
    """The score jumps by 1.5 across a line that cuts the failure region."""
    problem = js.Exceedance(lambda x: x[0] + 1.5 * (x[1] > 1), PLANE, 4.5)
    return Model(problem, Q(1) * Q(3) + Q(-1) * Q(4.5))


def noisy() -> Model:
    noise = np.random.default_rng(0)
    score = js.blackbox(lambda x: x.sum() / 2**0.5 + 0.1 * noise.normal())
    return Model(js.Exceedance(score, PLANE, 4.0), Q(4 / 1.01**0.5))


def second_region() -> Model:
    """A disc on the far side holds a quarter of p, and shows in the score only near itself."""
    centre, radius = np.array([-3.0, 3.0]), 0.5

    def score(x):
        return jnp.maximum(x[0] - 4, 4 * (radius - jnp.linalg.norm(x - centre)))

    disc = stats.ncx2.cdf(radius**2, 2, centre @ centre)
    return Model(js.Exceedance(score, PLANE, 0.0), Q(4) + disc)


def curved(inputs: int) -> Model:
    """A paraboloid, which bends in every one of the inputs."""
    problem = js.Exceedance(
        lambda x: x[0] + 0.05 * jnp.sum(x[1:] ** 2), js.inputs.Normal(shape=inputs), 5.0
    )
    squares = stats.chi2(inputs - 1)
    return Model(problem, integrate.quad(lambda s: squares.pdf(s) * Q(5 - 0.05 * s), 0, 200)[0])


def unsuited() -> dict[str, Model]:
    return {
        "RP25, a wedge": models.rp25(),
        "A score that jumps": jumping(),
        "A noisy score": noisy(),
        "A small second region": second_region(),
        "Curved, 20 inputs": curved(20),
    }


def median_error(estimates: Any, truth: float) -> str:
    return f"{np.median(np.abs(np.asarray(estimates) / truth - 1)):.1%}"


def rows(problems: dict[str, Model]) -> Iterator[list[Any]]:
    for name, model in problems.items():
        ((seconds, runs),) = tools.race(
            [tools.outcomes(model.problem, js.AdaptiveKriging(CALLS))], RUNS
        )
        error = median_error([run.p for run in runs], model.p)
        covered, flagged = tools.quality(runs, model.p)[2:]
        yield [name, model.p, error, covered, flagged, tools.honesty(runs, model.p), seconds]


def peer_rows(python: str) -> Iterator[list[Any]]:
    script = Path(__file__).parent / "peers" / "uqpy_kriging.py"
    for name, model in list(suited().items())[:4]:
        done = subprocess.run(
            [python, script, name, str(CALLS), str(PEER_RUNS)], stdout=subprocess.PIPE, check=True
        )
        estimates, seconds = json.loads(done.stdout.splitlines()[-1])
        yield [name, median_error(estimates, model.p), seconds]


def main() -> None:
    say(f"""`AdaptiveKriging({CALLS})`, {RUNS} runs each. The seconds are its own, since these
    scores cost nothing. The last five problems suit it badly.""")
    header = "Problem | Truth | Median error | Covered | Flagged | Covered or flagged | Seconds"
    table(header, rows(suited() | unsuited()))
    if python := os.environ.get("UQPY_PYTHON"):
        say(f"""UQpy's `AdaptiveKriging` with the U function, at the same {CALLS} calls,
        {PEER_RUNS} runs each. Its probability is the surrogate's on a million draws, and has no
        interval. It pins old libraries, so `UQPY_PYTHON` names a Python of its own.""")
        table("Problem | Median error | Seconds", peer_rows(python))


if __name__ == "__main__":
    main()
