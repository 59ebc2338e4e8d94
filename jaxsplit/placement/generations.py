"""A profile from the generations of an adaptive run, for particles that Markov chains renew."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from ..base import checks
from ..base.status import SimulationError, Status
from ..base.types import Floats, real
from ..parallel.selection import successor
from ..processes.problems import Problem
from ..run.arguments import check_problem, choose_method, refuse_tracers
from ..run.stepwise import StepwiseRun
from ..splitting.ams import AMS
from ..splitting.job import Job, make_job
from ..splitting.method import Method
from ..splitting.space import Space
from ..splitting.stages import resample_all
from ..splitting.state import State

_LOOKAHEADS = (6.0, 2.5, 1.0)
"""How far descendants are followed to judge a particle, in log probability."""


class ResampleAll(AMS):
    """AMS in which the survivors too are replaced by children, as they are in `Branching`."""

    def step(self, space: Space, state: State) -> State:
        state, survivors, level = self.select_survivors(space, state)
        return resample_all(state, survivors, successor(level))


def stepwise(name: str, key: jax.Array, problem: Problem, method: Method) -> StepwiseRun:
    key_data = checks.key(key)
    check_problem(problem)
    job = make_job(problem, choose_method(problem, method))
    refuse_tracers(name, key_data, job)
    return StepwiseRun(job, key_data)


def died_out(name: str) -> SimulationError:
    return SimulationError(
        f"The run of `{name}` died out before the event. Raise `n`, or check that the event can "
        "happen and that no stage is too hard.",
        Status.EXTINCT,
    )


class Generation(NamedTuple):
    """A population, all of it at or above `level`."""

    level: float
    log_reach: float
    parents: np.ndarray
    cost: float
    values: np.ndarray | None
    """Its distinct levels, if they are few."""
    hits: np.ndarray
    variance: float
    """That of `log_reach`."""


def generations(run: StepwiseRun) -> Iterator[Generation]:
    goal = np.asarray(run.job.space.goal)
    for before, after in run:
        levels = after.particles.level
        made = before.offspring.slots[: before.offspring.total]
        parents = np.arange(len(levels), dtype=np.int32)
        parents[made] = before.offspring.parents[: len(made)]
        if run.job.request.paths and not run.job.space.exact:
            cost = np.mean((after.particles.body.end.step - after.particles.body.birth.step)[made])
        else:
            spent = int(after.history.report.cost.low) - int(before.history.report.cost.low)
            cost = spent % 2**32 / len(made) if len(made) else 1.0
        values = np.unique(levels)
        few = values if len(values) < len(levels) / 20 else None
        log_reach = float(before.history.log_weight.value)
        hits = levels >= goal
        if not hits.all():  # On a lattice, the last generation is born in the event.
            variance = float(before.history.variance)
            yield Generation(levels.min(), log_reach, parents, cost, few, hits, variance)


def _shape_terms(history: list[Generation], hits: np.ndarray, ahead: float) -> np.ndarray:
    """E(f**2) / E(f)**2 - 1 in each generation but the first, and its variance.

    Siblings share their f and are otherwise independent, so the product of their numbers of
    descendants estimates f**2.
    """
    depth = -np.array([g.log_reach for g in history])
    n = len(hits)
    rows = []
    for index in range(1, len(history)):
        last = min(int(np.searchsorted(depth, depth[index] + ahead)), len(history))
        offspring = hits * 1.0 if last == len(history) else np.ones(n)
        for later in history[last:index:-1]:
            offspring = np.bincount(later.parents, offspring, n)
        offspring /= offspring.mean()
        size, total, squares = (
            np.bincount(history[index].parents, offspring**k, n) for k in range(3)
        )
        products = total**2 - squares
        pairs = size * (size - 1)
        mean = products.sum() / pairs.sum()
        rows.append((mean - 1, np.sum((products - mean * pairs) ** 2) / pairs.sum() ** 2))
    return np.array(rows).T


def _shape_term(history: list[Generation]) -> np.ndarray:
    """By the shortest lookahead that a longer one does not overrule, since it has least noise."""
    hits = history[-1].hits
    best = _shape_terms(history, hits, _LOOKAHEADS[0])
    for ahead in _LOOKAHEADS[1:]:
        shorter = _shape_terms(history, hits, ahead)
        if np.sum(best[0] - shorter[0]) > 3 * math.sqrt(best[1].sum()):
            break
        best = shorter
    return best


def _smooth(
    x: np.ndarray, y: np.ndarray, weights: Floats, width: float, at: np.ndarray
) -> np.ndarray:
    """A local linear fit under a Gaussian window."""
    gaps = (x - at[:, None]) / width
    window = np.exp(-(gaps**2 - (gaps**2).min(1, keepdims=True)) / 2) * weights
    s0, s1, s2, t0, t1 = ((window * z).sum(1) for z in (1, gaps, gaps**2, y, gaps * y))
    s2 = s2 + 0.05 * s0  # The ridge steadies the slope where the window holds few points.
    return (s2 * t0 - s1 * t1) / (s0 * s2 - s1**2)


class Fit(NamedTuple):
    """As in a `Profile`."""

    knots: Floats
    pieces: Floats
    errors: Floats


class Shapes(NamedTuple):
    """The shape terms of a run's generations, over the share of each that will fail."""

    depth: np.ndarray
    failing: np.ndarray
    terms: np.ndarray
    variances: np.ndarray

    @staticmethod
    def of(history: list[Generation], log_p: float) -> "Shapes":
        log_reach = np.array([g.log_reach for g in history[1:]])
        failing = -np.expm1(log_p - log_reach)
        terms, variances = _shape_term(history)
        return Shapes(-log_reach, failing, terms / failing, variances)


def fit(history: list[Generation], shapes: Shapes, log_p: float, job: Job) -> Fit:
    from scipy.interpolate import PchipInterpolator

    figures = [(g.level, g.log_reach, g.cost, g.variance) for g in history]
    levels, log_reach, costs, variances = np.array(figures).T
    failing = -np.expm1(log_p - log_reach[1:])
    costs = np.log(np.maximum(costs[1:], 1e-3) / (failing if job.request.paths else 1))

    # Knots are close at both ends, and spaced out between to keep noise out of the slopes.
    index = np.arange(len(history))
    goal = float(job.space.goal)
    kept = (index % max(1, len(index) // 24) == 0) | (index < 3) | (index > len(index) - 3)
    knots = np.append(levels[kept], goal)
    heights = np.append(log_reach[kept], log_p)
    knots = knots.astype(real())
    usable = np.isfinite(knots) & (np.diff(knots, prepend=-np.inf) > 0)
    knots = knots[usable]
    heights = heights[usable]
    width = max(0.5, -log_p / 8)
    shape = _smooth(shapes.depth, shapes.terms, shapes.failing**2, width, -heights).clip(0)
    cost = _smooth(-log_reach[1:], costs, failing, 0.3, -heights)
    curves = np.stack([heights, shape, cost], 1)
    of_reach = np.interp(-heights, -log_reach, variances).clip(0)
    of_shape = np.interp(-heights, shapes.depth, shapes.variances) / (1 + shape) ** 2
    errors = np.sqrt(np.stack([of_reach + of_shape, of_reach], 1)).astype(real())
    return Fit(knots, PchipInterpolator(knots.astype(float), curves).c.astype(real()), errors)
