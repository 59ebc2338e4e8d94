"""Predicted against measured variance and cost; deformed thresholds; learned guides."""

import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js
from jaxsplit import placement

from . import tools
from .tools import key, mean, say, table

PLANE, CIRCLES = js.models.ornstein_uhlenbeck(), [0.5, 1.0]
PILOT = key(10**6)


def measure(problem: Any, method: Any, count: int) -> tuple[np.ndarray, float]:
    """Each run's squared relative deviation, and the mean cost."""
    runs = tools.repeat(problem, method, count)
    p = tools.ratios(runs, 1)
    return (p / p.mean() - 1) ** 2, tools.cost(runs)


def predictions() -> Iterator[list[Any]]:
    brownian = js.models.drifted_brownian(6.0).problem
    for name, problem, budget, bad in [
        ("Brownian to 6", brownian, 1e6, ([1.5, 4.0, 4.5], [6.5, 20.0, 4.0])),
        ("Ornstein-Uhlenbeck", PLANE.problem, 1e6, ([0.2, 0.3], [3.0, 0.5])),
    ]:
        profile = placement.pilot(PILOT, problem)
        poor = js.Branching(int(budget / profile.cost(1, *bad)), *bad)
        for label, method in (("bad", poor), ("optimised", placement.optimize(profile, budget))):
            design = method.n, method.levels, method.splits
            squares, cost = measure(problem, method, 1500)
            variance = mean(squares / float(profile.rel_variance(*design)), 2)
            spent = cost / float(profile.cost(*design))
            yield [name, label, len(method.levels), variance, spent, squares.mean() * cost]


def deformation() -> Iterator[list[Any]]:
    guide = placement.deform(PILOT, PLANE.problem, CIRCLES)
    hits = placement.hitting_states(key(1), PLANE.problem, CIRCLES, guide=guide)
    after = [placement.von_mises(m.arc(x)) for m, x in zip(guide.maps, hits, strict=True)]
    for name, densities, chosen in (("circles", guide.densities, None), ("deformed", after, guide)):
        squares, cost = measure(PLANE.problem, js.Branching(300, CIRCLES, 2, guide=chosen), 1500)
        distances = (density.distance for density in densities)
        yield [name, *distances, mean(squares, 4), cost, mean(squares * cost, 0)]


def lagging() -> js.FirstPassage:
    """The score follows a second coordinate, which it does not show."""
    process = js.Diffusion(lambda t, x: jnp.array([x[1] - x[0], -x[1]]), np.array([0.1, 1.0]), 0.05)
    return js.FirstPassage(process, np.zeros(2), lambda x: x[0], 2.6, horizon=4.0)


def guides() -> Iterator[list[Any]]:
    tandem = js.models.tandem_queue((1, 2, 3), 20)
    for name, problem, p in (("Tandem (1, 2, 3)", tandem.problem, tandem.p), ("Lag", lagging(), 0)):
        jax.clear_caches()
        started = time.perf_counter()
        guide = placement.learn_guide(PILOT, problem)
        training = [f"{time.perf_counter() - started:.0f}", float(guide.cost)]
        plain, guided = (tools.repeat(problem, js.AMS(1000, guide=g), 400) for g in (None, guide))
        truth = p or tools.ratios(guided, 1).mean()
        yield [name, "score", *tools.quality(plain, truth), tools.cost(plain), "", ""]
        yield [name, "learned", *tools.quality(guided, truth), tools.cost(guided), *training]


def main() -> None:
    say("""`Branching` at a budget of a million steps, 1,500 runs each, against what one default
    pilot predicts.""")
    header = "Variance / predicted | Cost / predicted | Relative variance x steps"
    table(f"Problem | Levels | How many | {header}", predictions())
    say("""The Ornstein-Uhlenbeck experiment of Lagnoux and Lezaud: 300 roots, splits of 2, 1,500
    runs. Distances are those of the hitting density from uniform, in total variation.""")
    header = "Distance at 0.5 | Distance at 1 | Relative variance | Steps | Their product"
    table(f"Thresholds | {header}", deformation())
    say("""`AMS(1000)` under the default learned guide, 400 runs. Training time includes
    compilation. Lag is a 2-D diffusion whose score trails its other coordinate; its truth is
    taken to be the mean of the guided runs.""")
    table(f"Problem | Guide | {tools.QUALITY} | Steps | Training, s | Training steps", guides())


if __name__ == "__main__":
    main()
