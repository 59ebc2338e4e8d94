"""The accuracy of gradients, of their standard errors, and their cost."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsplit as js

from . import tools
from .tools import key, say, table

brownian = js.models.drifted_brownian


def scaled(params: Any) -> js.Exceedance:
    return js.Exceedance(lambda x: params[0] * x, js.inputs.Normal(params[1], params[2]), params[3])


def falling(params: Any) -> js.models.Model:
    return brownian(params[2], drift=params[0], noise=params[1])


def accuracy() -> Iterator[list[Any]]:
    start, hazard = np.array([-1.0, 1.0, 6.0]), stats.norm.pdf(5) / stats.norm.sf(5)
    steps = 1e-4 * np.eye(3)
    for title, names, make, params, method, truths in [
        (
            "c X >= T, 5 deviations out, n = 100,000",
            "c mean deviation T",
            scaled,
            np.array([2.0, 1.0, 1.5, 17.0]),
            js.SubsetSimulation(100_000),
            hazard * np.array([17 / 6, 2 / 3, 10 / 3, -1 / 3]),
        ),
        (
            "Brownian to 6, n = 20,000",
            "drift noise threshold",
            lambda params: falling(params).problem,
            start,
            js.AMS(20_000),
            [np.log(falling(start + h).p / falling(start - h).p) / 2e-4 for h in steps],
        ),
    ]:
        found = (js.sensitivity(key(seed), make, params, method) for seed in range(100))
        values, errors = np.array([(x.gradient, x.std_error) for x in found]).transpose(1, 2, 0)
        for name, value, error, truth in zip(names.split(), values, errors, truths, strict=True):
            worst, honesty = np.abs(value / truth - 1).max(), value.std() / np.mean(error**2) ** 0.5
            yield [title, name, f"{truth:.5g}", tools.mean(value / truth), f"{worst:.1%}", honesty]


def weighted(params: Any) -> js.Exceedance:
    return js.Exceedance(lambda x: jnp.sum(params * x), js.inputs.Normal(shape=10), 16.0)


def polynomial(params: Any) -> js.FirstPassage:
    def drift(t: Any, x: Any) -> Any:
        value = params[1]
        for coefficient in params[2:]:
            value = value * (x / 6) + coefficient
        return -value / 4

    return js.FirstPassage(js.Diffusion(drift, params[0], 0.01), 1.0, lambda x: x, 6.0, floor=0.0)


def expense() -> Iterator[list[Any]]:
    for name, make in (("A score's weights", weighted), ("A drift and its noise", polynomial)):

        def log_p(params: Any, seed: Any, make: Any = make) -> Any:
            return js.estimate(key(seed), make(params)).log_p

        ones = jnp.ones(10)
        programs = jax.jit(log_p), jax.jit(jax.value_and_grad(log_p))
        calls = [lambda seed, f=f, x=ones: jax.block_until_ready(f(x, seed)) for f in programs]
        plain, both, eager = tools.race([*calls, tools.estimator(make(ones))], 15)
        least = min(plain.seconds, eager.seconds)
        yield [name, least, both.seconds, both.seconds / least]


def main() -> None:
    say("d log p / d parameter, 100 runs each. The last column should be 1, to within 0.07.")
    header = "Truth | Mean / truth | Worst run's error | Scatter / reported error"
    table(f"Problem | Parameter | {header}", accuracy())
    say("""A gradient in ten parameters, by the default method under `jit`, beside the faster of a
    plain run with `jit` and without.""")
    table("Parameters | Run, s | Run and gradient, s | Ratio", expense())


if __name__ == "__main__":
    main()
