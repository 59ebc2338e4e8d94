"""Where to call the model next."""

from typing import NamedTuple

import numpy as np

from .band import Band, Optimist

_EXPLORING = 0.2
"""This share of the calls looks for failures where the surrogate expects none."""
_EXPLORING_BLINDLY = 0.6
"""This share does, while some component has shown nothing but a plateau."""
_BEYOND = 1.5
"""They go so many deviations beyond the nearest failure. What lies further is a hundredth as
likely."""
_LONGEST_STRIDE = 2.0
"""No call lies more deviations beyond all the earlier ones, since a model may fail out there."""
_FURTHEST = 12.0
"""The built-in laws are accurate this far out."""
_SHORTLIST = 100
"""A batch is spread over so many points, which are drawn by their chance of being misjudged."""


class Scouting(NamedTuple):
    """The calls that look for failures where the surrogate expects none."""

    share: float
    beyond: float
    """How many deviations past the nearest failure they go."""


def scouting(wanted: bool, for_flat_component: bool, inputs: int) -> Scouting:
    if not wanted:
        return Scouting(share=0.0, beyond=0.0)
    if not for_flat_component:
        return Scouting(_EXPLORING, _BEYOND)
    # A blind direction spends most of its length on the inputs that do not matter.
    return Scouting(_EXPLORING_BLINDLY, _BEYOND + inputs**0.5)


def _spread_out(features: np.ndarray, known: np.ndarray, total: int) -> list[int]:
    """Rows of `features`, each as far as can be from the `known` points and from each other."""
    from scipy.spatial.distance import cdist

    nearest = cdist(features, known).min(axis=1)
    chosen = []
    for _ in range(total):
        chosen.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, np.linalg.norm(features - features[chosen[-1]], axis=1))
    return chosen


def _within(points: np.ndarray, radius: float) -> np.ndarray:
    return (
        points * np.minimum(1, radius / np.maximum(np.linalg.norm(points, axis=1), radius))[:, None]
    )


def next_points(
    generator: np.random.Generator,
    optimist: Optimist,
    band: Band | None,
    known: np.ndarray,
    farthest: float,
    total: int,
    scouts: Scouting,
) -> np.ndarray:
    """Most of a batch lies where the surrogate is likeliest to misjudge, and the rest far from
    the `known` features. No earlier point was longer than `farthest`."""
    from scipy.special import ndtr

    space = optimist.space
    reach = min(farthest + _LONGEST_STRIDE, _FURTHEST + space.law.size**0.5)
    chosen = np.zeros((0, space.law.size))
    radius = reach
    if band is not None:
        radius = min(np.linalg.norm(band.points, axis=1).min() + scouts.beyond, reach)
        chances = band.weights * ndtr(-band.verdicts.certainty / 2)
        exploring = int(scouts.share * total + generator.random())
        if chances.sum() > 0:
            shortlist = band.points[
                generator.choice(len(chances), max(_SHORTLIST, total), p=chances / chances.sum())
            ]
            shortlist = np.unique(
                _within(shortlist, reach) if space.law.gaussian else shortlist, axis=0
            )
            wanted = min(total - exploring, len(shortlist))
            rows = _spread_out(space.rows_of_features(shortlist), known, wanted)
            chosen = shortlist[rows]
    candidates = space.far_and_near(generator, radius)
    taken = np.vstack([known, space.rows_of_features(chosen)]) if len(chosen) else known
    rows = _spread_out(space.rows_of_features(candidates), taken, total - len(chosen))
    return np.vstack([chosen, candidates[rows]])


def check_points(generator: np.random.Generator, band: Band, total: int) -> np.ndarray:
    """Independent draws from the inputs' law within the band."""
    chances = band.weights * band.in_doubt
    return band.points[generator.choice(len(chances), total, p=chances / chances.sum())]
