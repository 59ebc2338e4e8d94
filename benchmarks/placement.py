"""Predicted against measured variance and cost, and deformed thresholds."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxsplit as js
from jaxsplit import placement

from . import placement_models as models
from . import tools
from .tools import key, mean, say, table

PLANE, CIRCLES = js.models.ornstein_uhlenbeck(), [0.5, 1.0]
PILOT = key(10**6)
RUNS = 600


def measure(problem: Any, method: Any, count: int) -> tuple[np.ndarray, float]:
    """Each run's squared relative deviation, and the mean cost."""
    runs = tools.repeat(problem, method, count, scouts=False)
    p = tools.ratios(runs, 1)
    return (p / p.mean() - 1) ** 2, tools.cost(runs)


def _row(problem: Any, profile: Any, method: Any) -> list[Any]:
    design = method.n, method.levels, method.splits
    squares, cost = measure(problem, method, RUNS)
    variance = mean(squares / float(profile.rel_variance(*design)), 2)
    spent = cost / float(profile.cost(*design))
    warns = "" if profile.reliable else "yes"
    return [len(method.levels), variance, spent, warns, f"{squares.mean() * cost:,.0f}"]


def predictions() -> Iterator[list[Any]]:
    for name, problem, budget, family, params in [
        ("Plane", models.plane(), 4e5, models.plane_shape, models.PLANE_PARAMS),
        ("Tandem queue", models.tandem(), 2e5, models.tandem_shape, 0.0),
        ("Brownian to 6", js.models.drifted_brownian(6.0).problem, 2e5, None, None),
        ("20 random inputs", models.curved(), 1e5, None, None),
    ]:
        profile = placement.pilot(PILOT, problem)
        yield [name, "the score's", *_row(problem, profile, placement.optimize(profile, budget))]
        if family is not None:
            method = placement.optimize(profile, budget, family=family, params=params)
            yield [name, "fitted", *_row(problem, profile.reshaped(method.guide), method)]


def deformation() -> Iterator[list[Any]]:
    guide = placement.deform(PILOT, PLANE.problem, CIRCLES)
    hits = placement.hitting_states(key(1), PLANE.problem, CIRCLES, guide=guide)
    after = [placement.von_mises(m.arc(x)) for m, x in zip(guide.maps, hits, strict=True)]
    for name, densities, chosen in (("circles", guide.densities, None), ("deformed", after, guide)):
        squares, cost = measure(PLANE.problem, js.Branching(300, CIRCLES, 2, guide=chosen), RUNS)
        distances = (density.distance for density in densities)
        yield [name, *distances, mean(squares, 4), cost, mean(squares * cost, 0)]


def main() -> None:
    say(f"""The `Branching` that `optimize` returns, in {RUNS:,} runs, against what one default
    pilot predicts. The models and their families of shapes are in
    `benchmarks/placement_models.py`.""")
    header = "Variance / predicted | Cost / predicted | It warns | Relative variance x cost"
    table(f"Problem | Shape | Levels | {header}", predictions())
    say(f"""The Ornstein-Uhlenbeck experiment of Lagnoux and Lezaud: 300 roots, splits of 2, {RUNS}
    runs. Distances are those of the hitting density from uniform, in total variation.""")
    header = "Distance at 0.5 | Distance at 1 | Relative variance | Steps | Their product"
    table(f"Thresholds | {header}", deformation())


if __name__ == "__main__":
    main()
