"""For the owner of a GPU: the main methods on JAX's default device, over a range of lanes.

For the CPU's figures to set beside them, run it again with `JAX_PLATFORMS=cpu`.
"""

from collections.abc import Iterator
from typing import Any

import jax

import jaxsplit as js

from . import tools


def rows() -> Iterator[list[Any]]:
    paths, inputs = js.models.drifted_brownian(6.0), js.models.linear(10)
    on_cpu = jax.default_backend() == "cpu"
    for n in (10_000, 100_000 if on_cpu else 1_000_000):
        widths = (None, 2**10) if on_cpu else (None, 2**10, min(n, 2**17))
        methods = [js.AMS(n, lanes=lanes) for lanes in widths]
        for model, method in [*((paths, m) for m in methods), (inputs, js.SubsetSimulation(n))]:
            ((seconds, runs),) = tools.race([tools.estimator(model.problem, method)], 3)
            lanes = getattr(method, "lanes", None) or "default"
            figures = seconds, 1e9 * seconds / tools.cost(runs), runs[0].p / model.p
            yield [type(method).__name__, f"{n:,}", lanes, *figures]


if __name__ == "__main__":
    tools.say(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}.")
    tools.table("Method | n | Lanes | Seconds | ns a step or call | Estimate / truth", rows())
