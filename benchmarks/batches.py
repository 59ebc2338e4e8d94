"""Eight problems under `jit` of `vmap`, beside a Python loop of plain calls."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxsplit as js

from .tools import key, race, say, table

RUNS = 5
FALLING = js.Diffusion(lambda t, x: -1.0, 1.0, 0.01)


def brownian(threshold: Any) -> js.FirstPassage:
    return js.FirstPassage(FALLING, 1.0, lambda x: x, threshold, floor=0.0)


def linear(threshold: Any) -> js.Exceedance:
    return js.Exceedance(lambda x: x.sum() / 10, js.inputs.Normal(shape=100), threshold)


CASES: dict[str, tuple[Callable[[Any], Any], Any, float, float]] = {
    "`Branching`, Brownian": (brownian, js.Branching(2000, [2, 3, 4, 5], 7.4), 6, 6),
    "`AMS`, Brownian": (brownian, js.AMS(2000), 2, 12),
    "`WeightedEnsemble`, Brownian": (brownian, js.WeightedEnsemble(5000), 2, 12),
    "`SubsetSimulation`, 100 inputs": (linear, js.SubsetSimulation(10_000), 1, 12),
    "`LastParticle`, 100 inputs": (linear, js.LastParticle(500), 1, 6),
}


def seconds(make: Callable[[Any], Any], method: Any, thresholds: np.ndarray) -> list[float]:
    def p(key: jax.Array, threshold: Any) -> Any:
        return js.estimate(key, make(threshold), method).p

    def keys(seed: int) -> jax.Array:
        return jax.random.split(key(seed), thresholds.size)

    batch = jax.jit(jax.vmap(p))
    contenders = [
        lambda seed: list(map(p, keys(seed), thresholds.tolist())),
        lambda seed: batch(keys(seed), thresholds).block_until_ready(),
    ]
    return [lap.seconds for lap in race(contenders, RUNS)]


def rows() -> Iterator[list[Any]]:
    for name, (make, method, first, last) in CASES.items():
        loop, batch = seconds(make, method, np.linspace(first, last, 8))
        yield [name, f"{first} to {last}", loop, batch, f"{batch / loop:.2f}"]


def main() -> None:
    say("""Eight problems, by a Python loop of plain calls and by `jit` of `vmap`. Thresholds from 1
    to 12 on the inputs have probabilities from 0.16 to 2e-33. Only the loop has native loops.""")
    table("Method | Thresholds | Loop, s | Batch, s | Batch / loop", rows())


if __name__ == "__main__":
    main()
