"""The weighted ensemble on positions with inertia, and on time integrals."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxsplit as js

from . import inertial_models, tools
from .tools import QUALITY, say, table

N = 10_000
RUNS = 40
NEAR = 0.05


def rows() -> Iterator[list[Any]]:
    for make in inertial_models.MODELS:
        model = make()
        (lap,) = tools.race([tools.outcomes(model.problem, js.WeightedEnsemble(N))], RUNS)
        near = np.mean(np.abs(tools.ratios(lap.outputs, model.p) - 1) < NEAR)
        quality = tools.quality(lap.outputs, model.p)
        yield [f"`{make.__name__}`", model.p, f"{near:.1%}", *quality, lap.seconds]
        jax.clear_caches()


def main() -> None:
    say(f"""`WeightedEnsemble({N:_})` with no guide, {RUNS} runs on each model of
    `benchmarks/inertial_models.py`: underdamped Langevin dynamics, and time integrals of an
    Ornstein-Uhlenbeck process. The first two truths come from splitting in Numba, and have errors
    of 0.7%, which the coverage does not allow for. The others are exact.""")
    table(f"Model | Truth | Within {NEAR:.0%} | {QUALITY} | Seconds", rows())


if __name__ == "__main__":
    main()
