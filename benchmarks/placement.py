"""Predicted against measured variance and cost, and deformed thresholds."""

from collections.abc import Iterator
from typing import Any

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


def main() -> None:
    say("""`Branching` at a budget of a million steps, 1,500 runs each, against what one default
    pilot predicts.""")
    header = "Variance / predicted | Cost / predicted | Relative variance x steps"
    table(f"Problem | Levels | How many | {header}", predictions())
    say("""The Ornstein-Uhlenbeck experiment of Lagnoux and Lezaud: 300 roots, splits of 2, 1,500
    runs. Distances are those of the hitting density from uniform, in total variation.""")
    header = "Distance at 0.5 | Distance at 1 | Relative variance | Steps | Their product"
    table(f"Thresholds | {header}", deformation())


if __name__ == "__main__":
    main()
