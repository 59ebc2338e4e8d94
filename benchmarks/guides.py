"""The weighted ensemble with the guide that it learns, on models of several dimensions."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxsplit as js

from . import held_out, path_models, tools
from .tools import QUALITY, say, table

N = 10_000
RUNS = 16
HELD_OUT_RUNS = 8


def work(lap: tools.Lap, truth: float) -> np.ndarray:
    """The relative MSE, times the steps and times the seconds."""
    return tools.mse(lap.outputs, truth) * np.array([tools.cost(lap.outputs), lap.seconds])


def beside_ams() -> Iterator[list[Any]]:
    gains = []
    for make in path_models.MODELS:
        model = make()
        (ours,) = tools.race([tools.outcomes(model.problem, js.WeightedEnsemble(N))], RUNS)
        (ams,) = tools.race([tools.outcomes(model.problem, js.AMS(N))], RUNS)
        gains.append(work(ams, model.p) / work(ours, model.p))
        spent = [tools.cost(ours.outputs), ours.seconds, work(ams, model.p)[0]]
        quality = tools.quality(ours.outputs, model.p)
        yield [f"`{make.__name__}`", model.p, *quality, *spent, *map(rounded, gains[-1])]
        jax.clear_caches()
    yield ["Geometric mean", *[""] * 8, *map(rounded, np.exp(np.mean(np.log(gains), axis=0)))]


def rounded(gain: float) -> str:
    return f"{gain:,.0f}" if gain > 10 else f"{gain:.1f}"


def unseen() -> Iterator[list[Any]]:
    for make in held_out.MODELS:
        model = make()
        runs = tools.repeat(model.problem, js.WeightedEnsemble(N), HELD_OUT_RUNS)
        quality = tools.quality(runs, model.p)
        yield [f"`{make.__name__}`", model.p, *quality, tools.honesty(runs, model.p)]
        jax.clear_caches()


def main() -> None:
    say(f"""`WeightedEnsemble({N:_})` with no guide, {RUNS} runs on each model of
    `benchmarks/path_models.py`. Steps and seconds include the training. A gain is MSE x steps, or
    MSE x seconds, of as many runs of `AMS({N:_})` over the ensemble's, and has a relative standard
    error of at least 50%. The learner's settings were chosen on these models.""")
    spent = "Steps | Seconds | AMS: MSE x steps"
    table(f"Model | Truth | {QUALITY} | {spent} | Gain by steps | Gain by seconds", beside_ams())
    say(
        f"The models of `benchmarks/held_out.py` were chosen afterwards. {HELD_OUT_RUNS} runs each."
    )
    table(f"Model | Truth | {QUALITY} | Covered or flagged", unseen())


if __name__ == "__main__":
    main()
