"""The entry point, and what it returns."""

import math
import warnings
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..base import checks
from ..base.arrays import size
from ..base.formatting import Table, named_numbers
from ..base.records import Record, evolve, static, stored
from ..base.status import ReliabilityWarning, SimulationError, Status
from ..base.types import Tree, float64
from ..inputs.structure import GaussianCopula, Joint
from ..kernels.target import Target, calls_to_trace, example, trace_target
from ..processes.problems import Exceedance, orient
from ..run.arguments import check_problem, refuse_tracers
from ..run.stepwise import StepwiseRun
from ..splitting.importance_sampling import ImportanceSampling
from ..splitting.job import make_job
from .search import Margin, Search, decode_rows, search
from .systems import Margins, corner_chance, search_system

_PILOT = 500
_LARGEST_PILOT = 2000
_CALLS_AN_INPUT = 5
"""Each level of the pilot takes this many calls for each input, within the two limits above."""
_AT_ORIGIN = 1e-6
"""A design point this near the origin shows no direction, so the gradient stands for it."""
_UNSETTLED = (
    "The search did not settle on separate points: the score may jump or have too few "
    "digits, or the boundary may be nearly as close in many directions. The first-order "
    "figures may be far off. For a noisy score, print more digits or try a larger `step`."
)


@stored("DesignPoints", "beta points importance p cost warning")
class DesignPoints(Table, Record):
    """The most likely ways to fail, by the first-order reliability method.

    Examples:
        >>> import jax, jaxsplit as js
        >>> found = js.design_points(jax.random.key(0), js.models.rp111().problem)
        >>> found.importance.round(2).tolist(), found.reliable
        ([0.5, 0.5], True)
    """

    beta: np.ndarray
    """Each point's distance in normal space, nearest first; negative if the median input fails."""
    points: Tree
    """In the inputs' structure and units, with a leading axis."""
    importance: Tree
    """Each input's share at the nearest point, in the inputs' structure. They sum to 1."""
    p: float
    """The chance of lying beyond any point's tangent plane. It is an approximation."""
    cost: int
    warning: str | None = static(default=None)

    @property
    def reliable(self) -> bool:
        """False if a search did not converge. It says nothing of how good `p` is."""
        return self.warning is None

    def table_rows(self) -> list[tuple[str, str]]:
        rows = [
            ("beta", ", ".join(f"{x:.5g}" for x in self.beta[:8]) + ", ..." * (len(self.beta) > 8)),
            ("p", f"{self.p:.4g}, a first-order approximation; `js.estimate` gives p itself"),
            ("cost", f"{self.cost:,} score calls"),
        ]
        values = dict(named_numbers(jax.tree.map(lambda x: x[0], self.points)))
        shares = sorted(named_numbers(self.importance), key=lambda row: -row[1])
        for name, share in shares[:20]:
            rows.append(
                (
                    name,
                    f"{share:6.1%} of the importance"
                    + (f", at {values[name]:.6g}" if name in values else ""),
                )
            )
        if shares[20:]:
            rows.append(
                (
                    f"{len(shares) - 20} others",
                    f"{sum(x for _, x in shares[20:]):6.1%} of the importance",
                )
            )
        return rows + ([("warning", self.warning)] if self.warning else [])


def _first_order(points: np.ndarray) -> float:
    """Ditlevsen's upper bound on the union of the half-spaces, which is exact for two."""
    from scipy.special import ndtr

    beta = np.linalg.norm(points, axis=1)
    units = points / np.maximum(beta, 1e-300)[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(100)
    total = ndtr(-beta[0])
    for i in range(1, len(beta)):
        t = beta[i] + 4 * (nodes + 1)
        rho = np.clip(units[:i] @ units[i], -1 + 1e-9, 1 - 1e-9)[:, None]
        both = ndtr((rho * t - beta[:i, None]) / np.sqrt(1 - rho**2)) @ (
            4 * weights * np.exp(-(t**2) / 2)
        )
        total += max(ndtr(-beta[i]) - both.max() / math.sqrt(2 * math.pi), 0)
    return min(float(total), 1.0)


def _importance(law: Joint, direction: np.ndarray) -> Tree:
    """The squared slopes in each input's own normal score, so that no order of inputs counts."""
    parts = []
    for part, slope in law.split(direction):
        if (scores := part.normal_scores()) is not None:
            matrix = np.asarray(scores, float)
            slope = np.linalg.lstsq(matrix.T, slope, 1e-6)[0] * np.linalg.norm(matrix, axis=1)
        shapes = example(Joint(part))
        if size(shapes) == slope.size:
            leaves, structure = jax.tree.flatten(shapes)
            pieces = np.split(slope**2, np.cumsum([x.size for x in leaves])[:-1])
            parts.append(
                jax.tree.unflatten(
                    structure,
                    [x.reshape(leaf.shape) for x, leaf in zip(pieces, leaves, strict=True)],
                )
            )
        else:  # A constant has no share, and a transform's are those of its normals.
            parts.append(slope**2 if slope.size else np.zeros(shapes.shape))
    total = sum(x.sum() for x in jax.tree.leaves(parts))
    return jax.tree.map(lambda x: (x / total)[()], law.assemble(parts))


def _require_continuous(law: Joint) -> None:
    marginals = [
        x
        for part in law.parts
        for x in (Joint(part.marginals).parts if isinstance(part, GaussianCopula) else [part])
    ]
    if not law.gaussian or any(x.discrete and x.size for x in marginals):
        raise ValueError(
            "`design_points` needs continuous `inputs` with a map to normal space: no discrete law "
            "and no `Density`. Read the `samples` of `js.estimate` for the likely failures."
        )


def _flipped(problem: Exceedance, side: int) -> Exceedance:
    """The problem whose event lies across the boundary from the median, on this `side`."""
    rising = orient(problem.event) * side > 0
    system = problem.system
    if system is not None and side < 0:  # A series is safe if all are, and a parallel if any is.
        system = "parallel" if system == "series" else "series"
    return evolve(problem, event=">" if rising else "<", system=system)


class _Pilot(NamedTuple):
    points: np.ndarray
    """Those across the boundary, in normal space."""
    calls: int
    target: Target


def _pilot(key_data: Array, problem: Exceedance, side: int) -> _Pilot:
    calls = np.clip(_CALLS_AN_INPUT * Joint(problem.inputs).size, _PILOT, _LARGEST_PILOT)
    method = ImportanceSampling(_PILOT, pilot=calls)
    run = StepwiseRun(make_job(_flipped(problem, side), method, scouts=False), key_data)
    *_, (_, state) = run
    populations = state.particles, state.extra.tried, state.extra.pilot.particles
    drawn = jax.tree.map(lambda *x: np.concatenate(x), *populations)
    points = drawn.body[drawn.level >= np.asarray(run.job.space.goal)]
    if not len(points):
        raise SimulationError(
            f"The pilot found no {'failure' if side > 0 else 'safe input'}, so there is no "
            "design point. Check that `threshold` can be crossed.",
            Status.EXTINCT,
        )
    return _Pilot(
        points, int(run.result.cost) + calls_to_trace(problem), run.job.space_of(state).problem
    )


class _Found(NamedTuple):
    side: int
    """It is -1 if the median fails. The design points are then the nearest safe ones."""
    search: Search
    direction: np.ndarray
    p: float
    """The first-order chance of lying on the far side."""
    calls: int


def _of_one_score(key_data: Array, problem: Exceedance, step: float | None) -> _Found:
    margin = Margin(problem, step)
    side = -1 if margin(np.zeros(margin.target.law.size)) > 0 else 1
    pilot = _pilot(key_data, problem, side)
    found = search(margin, side, pilot.points)
    nearest = found.points[0]
    direction = margin.gradient(nearest) if np.linalg.norm(nearest) <= _AT_ORIGIN else nearest
    return _Found(side, found, direction, _first_order(found.points), margin.calls + pilot.calls)


def _of_system(key_data: Array, problem: Exceedance, step: float | None) -> _Found:
    unscaled = Margins(trace_target(problem), step)
    fails = unscaled(np.zeros(unscaled.target.law.size)) > 0
    side = -1 if (fails.any() if problem.system == "series" else fails.all()) else 1
    pilot = _pilot(key_data, problem, side)
    margins = Margins(pilot.target, step)
    found = search_system(margins, pilot.points)
    if _flipped(problem, side).system == "series":
        p = _first_order(found.points)
    else:
        p = min(sum(corner_chance(margins, z) for z in found.points), 1.0)
    calls = calls_to_trace(problem) + unscaled.calls + pilot.calls + margins.calls
    return _Found(side, found, found.points[0], p, calls)


def design_points(key: Array, problem: Exceedance, *, step: float | None = None) -> DesignPoints:
    """The most likely points of failure, their reliability indices, and the inputs' importance.

    A pilot finds failures in every mode that it can. From those, the distance to the origin of
    standard normal space is minimised in float64: with exact gradients, or for a black box with
    differences. The inputs must be continuous.

    Args:
        key: A JAX random key, for the pilot.
        problem: An `Exceedance` with a threshold. For a series system the points are those of its
            components, and for a parallel one the corners at which all fail.
        step: The step of central differences, in standard deviations. By default it follows the
            noise that the score shows, such as the last digit of a solver's printed output.

    Returns:
        `DesignPoints`, with `beta`, `points` and `importance`.

    Examples:
        >>> import jax, jaxsplit as js
        >>> found = js.design_points(jax.random.key(0), js.models.rp111().problem)
        >>> found.beta.round(4).tolist()
        [5.0, 5.0, 5.0, 5.0]

    References:
        Hasofer and Lind, "Exact and invariant second-moment code format".
    """
    key_data = checks.key(key)
    check_problem(problem)
    refuse_tracers("design_points", key_data, problem)
    if not isinstance(problem, Exceedance):
        raise TypeError("`problem` must be a `js.Exceedance`. For paths, see `js.reactive_paths`.")
    if step is not None:
        step = checks.scalar("step", step, checks.positives)
    law = Joint(problem.inputs)
    _require_continuous(law)
    with float64():
        find = _of_one_score if problem.system is None else _of_system
        side, (points, settled), direction, p, calls = find(key_data, problem, step)
        importance = _importance(law, direction)
        values = jax.device_get(decode_rows(law, points))
    if not settled:
        warnings.warn(_UNSETTLED, ReliabilityWarning, stacklevel=2)
    return DesignPoints(
        beta=side * np.linalg.norm(points, axis=1),
        points=values,
        importance=importance,
        p=p if side > 0 else 1 - p,
        cost=calls,
        warning=None if settled else _UNSETTLED,
    )
