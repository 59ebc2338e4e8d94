"""Pilot runs, watched from the host one generation at a time."""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core import checks
from ..core.status import ReliabilityWarning, SimulationError, Status
from ..core.tracing import like, real_scalar, trace
from ..core.types import Floats, Function, Tree, real
from ..engine.selection import successor
from ..kernels.kernel import Kernel
from ..kernels.rejection import Rejection
from ..loop.job import Job, make_job
from ..loop.method import Method
from ..loop.stages import resample_all
from ..loop.state import State
from ..methods.ams import AMS
from ..methods.fixed_levels import FixedEffort
from ..particles.protocol import Space
from ..problems.kinds import FirstPassage, Problem
from ..run.arguments import check_problem, choose_method, refuse_tracers
from ..run.stepwise import StepwiseRun
from .operators import Operators
from .profiles import Profile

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


class _Generation(NamedTuple):
    """A population, all of it at or above `level`."""

    level: float
    log_reach: float
    parents: np.ndarray
    cost: float
    values: np.ndarray | None
    """Its distinct levels, if they are few."""
    hits: np.ndarray


def _generations(run: StepwiseRun) -> Iterator[_Generation]:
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
            yield _Generation(levels.min(), log_reach, parents, cost, few, hits)


def _shape_terms(history: list[_Generation], hits: np.ndarray, ahead: float) -> np.ndarray:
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


def _shape_term(history: list[_Generation], hits: np.ndarray) -> np.ndarray:
    """By the shortest lookahead that a longer one does not overrule, since it has least noise."""
    best, variance = _shape_terms(history, hits, _LOOKAHEADS[0])
    for ahead in _LOOKAHEADS[1:]:
        shorter, noise = _shape_terms(history, hits, ahead)
        if np.sum(best - shorter) > 3 * math.sqrt(variance.sum()):
            break
        best = shorter
        variance = noise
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


def _fit(
    history: list[_Generation], hits: np.ndarray, log_p: float, job: Job
) -> tuple[Floats, Floats]:
    from scipy.interpolate import PchipInterpolator

    levels, log_reach, costs = np.array([(g.level, g.log_reach, g.cost) for g in history]).T
    failing = -np.expm1(log_p - log_reach[1:])
    depth = -log_reach[1:]
    shapes = _shape_term(history, hits) / failing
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
    shape = _smooth(depth, shapes, failing**2, max(0.5, -log_p / 8), -heights)
    cost = _smooth(depth, costs, failing, 0.3, -heights)
    curves = np.stack([heights, np.maximum(shape, 0), cost], 1)
    return knots, PchipInterpolator(knots.astype(float), curves).c.astype(real())


def pilot(
    key: jax.Array,
    problem: Problem,
    n: int = 20_000,
    *,
    guide: Function | None = None,
    kernel: Kernel | Rejection | None = None,
) -> Profile:
    """Measure a `Profile` of the problem, by one adaptive run.

    Args:
        key: A JAX random key.
        problem: An `Exceedance` or a `FirstPassage`.
        n: The number of particles.
        guide: As in `AMS`. The profile's levels are then in its units.
        kernel: How inputs are moved; see `js.kernels`.

    Returns:
        The `Profile`.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.models.drifted_brownian(6.0, dt=0.1).problem
        >>> profile = js.placement.pilot(jax.random.key(0), problem)
        >>> bool(0.02 < profile.rel_variance(1000, [2.0, 3.0, 4.0, 5.0], 7.0) < 0.08)
        True
    """
    paths = isinstance(problem, FirstPassage)
    n = checks.integer("n", n, 100)
    run = stepwise(
        "pilot", key, problem, (AMS if paths else ResampleAll)(n, guide=guide, kernel=kernel)
    )
    history = list(_generations(run))
    result = run.result
    if result.status == Status.EXTINCT:
        raise died_out("pilot")
    if len(history) < 2:
        raise ValueError(
            f"The pilot reached the event in one stage (p = {result.p:.2g}), so there are no "
            "levels to place. Use `js.MonteCarlo`, or give the score more steps."
        )
    if result.warning:
        warnings.warn(
            f"The pilot run is doubtful. {result.warning}", ReliabilityWarning, stacklevel=2
        )
    goal = np.asarray(run.job.space.goal)
    log_p = float(result.log_p)
    knots, pieces = _fit(history, history[-1].hits, log_p, run.job)
    few = [g.values for g in history if g.values is not None]
    lattice = np.unique(np.concatenate(few)) if len(few) == len(history) else np.zeros(0, real())
    return Profile(
        real().type(log_p),
        knots,
        pieces,
        real().type(history[0].cost),
        lattice[(lattice > knots[0]) & (lattice < goal)],
        goal,
        guide,
        kernel,
        int(result.cost),
        run.job.request.sign,
        paths,
    )


class _Crossing(NamedTuple):
    parents: np.ndarray
    reached: np.ndarray
    states: Tree


def _crossings(
    name: str, key: jax.Array, problem: Problem, method: FixedEffort
) -> Iterator[_Crossing]:
    """Each stage of a fixed-effort run, the last being the one that ends in the event."""
    run = stepwise(name, key, problem, method)
    ladder = np.append(run.job.request.sign * method.levels, run.job.space.goal).astype(real())
    for level, (before, after) in zip(ladder, run, strict=False):
        if after.history.status == Status.EXTINCT:
            raise died_out(name)
        reached = after.particles.level >= level
        states = jax.device_get(run.job.space.outcome(after.particles)[0])
        yield _Crossing(before.offspring.parents, reached, states)


def hitting_states(
    key: jax.Array,
    problem: Problem,
    levels: Floats,
    n: int = 10_000,
    *,
    guide: Function | None = None,
) -> list[Tree]:
    """For each level, the states at which paths first reached it, from `n` tries at each.

    Args:
        key: A JAX random key.
        problem: A `FirstPassage`.
        levels: The intermediate thresholds.
        n: The number of paths that try for each.
        guide: `guide(t, x)` orders paths in place of the score. It never changes the event.

    Returns:
        For each level, the states along the first axis.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.models.queue_overflow(8).problem
        >>> states = js.placement.hitting_states(jax.random.key(0), problem, [3, 5], 500)
        >>> [int(each.max()) for each in states]
        [3, 5]
    """
    crossings = _crossings("hitting_states", key, problem, FixedEffort(n, levels, guide=guide))
    return [jax.tree.map(lambda x, c=c: x[c.reached], c.states) for c in crossings][:-1]


def pilot_operators(
    key: jax.Array,
    problem: Problem,
    levels: Floats,
    partition: Function,
    n: int = 10_000,
    *,
    guide: Function | None = None,
    kernel: Kernel | Rejection | None = None,
) -> Operators:
    """Estimate the operators P_k between `levels`.

    They take a particle's future to depend on its subset alone.

    Args:
        key: A JAX random key.
        problem: An `Exceedance` or a `FirstPassage`.
        levels: The intermediate thresholds.
        partition: `partition(x)` gives the subset of a state or input, as an integer from 0 to 999.
        n: The number of particles at each level.
        guide: `guide(t, x)` orders paths in place of the score. It never changes the event.
        kernel: How inputs are moved; see `js.kernels`.

    Returns:
        The `Operators`.

    Examples:
        >>> import jax, jaxsplit as js
        >>> model = js.models.queue_overflow(8)
        >>> key = jax.random.key(0)
        >>> operators = js.placement.pilot_operators(key, model.problem, [3, 5], lambda n: 0, 500)
        >>> bool(0.4 < operators.p / model.p < 2.5)
        True
    """
    checks.function("partition", partition, "partition(x)")
    method = FixedEffort(n, levels, guide=guide, kernel=kernel)
    crossings = list(_crossings("pilot_operators", key, problem, method))
    one = like(jax.tree.map(lambda x: x[0], crossings[0].states))
    subset = trace("partition", partition, one, call=lambda f, x: real_scalar("partition", f(x)))
    labels = [np.where(c.reached, jax.vmap(subset)(c.states), 0) for c in crossings[:-1]]
    if subset.output.dtype.kind not in "biu" or any(x.min() < 0 or x.max() > 999 for x in labels):
        raise ValueError("`partition` must return an integer from 0 to 999. Round or clip it.")
    sizes = [1, *[1 + max(int(x.max()) for x in labels) for _ in labels], 1]
    labels = [np.zeros(method.n, int), *labels, np.zeros(len(crossings[-1].reached), int)]
    transitions = []
    for k, (parents, reached, _) in enumerate(crossings):
        counts = np.zeros(sizes[k : k + 2])
        rows = labels[k][parents]
        np.add.at(counts, (rows, labels[k + 1]), reached)
        transitions.append(jnp.asarray(counts / np.bincount(rows, None, sizes[k]).clip(1)[:, None]))
    return Operators(transitions)
