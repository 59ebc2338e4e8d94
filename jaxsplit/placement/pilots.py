"""The pilot: the runs that measure a `Profile`."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base import checks, purposes
from ..base.noise import derive, root
from ..base.records import evolve
from ..base.status import ReliabilityWarning, Status
from ..base.types import Function, real
from ..kernels.kernel import Kernel, Rejection
from ..processes.problems import FirstPassage, Problem, holds_laws
from ..results.result import Result
from ..run.progress import Bar
from ..splitting.ams import AMS
from ..splitting.job import Job
from . import path_pilots
from .generations import Generation, ResampleAll, Shapes, died_out, fit, generations, stepwise
from .path_profiles import PathProfile
from .profiles import Profile

_SURVEY_SHARE = 0.1
_FEWEST_IN_SURVEY = 1000
"""On paths, an adaptive run of this size first shows how likely each level is."""
_USUAL_PASSING = 0.2
"""Good stages are passed with about this chance, and chains that move in fewer stages mix less."""
_MOST_SHAPE_OF_CHAINS = 0.5
"""Beyond this shape term, what a chain forgets depends too much on where the levels lie."""
_MISSED = (
    "The last checks still found ways to the event that the pilot's guide did not know, so the "
    "variance may be far too low."
)
_UNMIXED = (
    "The Markov chains mix so slowly that the predictions hold only for stages that are passed "
    f"with a chance near {_USUAL_PASSING}. Give the `kernel` more `steps`."
)
_MOVED_STARTS = (
    "`Branching` also moves a start that is drawn from a law, and the predictions leave out what "
    "those moves cost and gain. Measure a design by repeated runs."
)


class _Climb(NamedTuple):
    """An adaptive run, and its generations."""

    job: Job
    result: Result
    history: list[Generation]

    @staticmethod
    def of(key: jax.Array, problem: Problem, method: AMS, tasks: Bar) -> "_Climb":
        run = stepwise("pilot", key, problem, method)
        history = []
        for generation in generations(run):
            history.append(generation)
            tasks.show(f"level {run.job.request.sign * generation.level:.4g}")
        return _Climb(run.job, run.result, history)

    def checked(self) -> "_Climb":
        if self.result.status == Status.EXTINCT:
            raise died_out("pilot")
        if len(self.history) < 2:
            raise ValueError(
                f"The pilot reached the event in one stage (p = {self.result.p:.2g}), so there are "
                "no levels to place. Use `js.MonteCarlo`, or give the score more steps."
            )
        return self


def _by_generations(key: jax.Array, problem: Problem, method: AMS, tasks: Bar) -> Profile:
    tasks.begin("fine stages")
    job, result, history = _Climb.of(key, problem, method, tasks).checked()
    log_p = float(result.log_p)
    cost = int(result.cost)
    shapes = Shapes.of(history, log_p)
    doubts = [f"The pilot run is doubtful. {result.warning}"] if result.warning else []
    if isinstance(method, ResampleAll) and not job.space.exact:
        tasks.begin("usual stages")
        coarse = _Climb.of(key, problem, evolve(method, keep=_USUAL_PASSING), tasks)
        cost += int(coarse.result.cost)
        if coarse.result.status == Status.OK and len(coarse.history) > 1:
            shapes = Shapes.of(coarse.history, float(coarse.result.log_p))
        if np.average(shapes.terms, weights=shapes.failing**2) > _MOST_SHAPE_OF_CHAINS:
            doubts.append(_UNMIXED)
    elif not job.space.exact:
        doubts.append(_MOVED_STARTS)
    knots, pieces, errors = fit(history, shapes, log_p, job)
    goal = np.asarray(job.space.goal)
    few = [g.values for g in history if g.values is not None]
    lattice = np.unique(np.concatenate(few)) if len(few) == len(history) else np.zeros(0, real())
    return Profile(
        log_p=real().type(log_p),
        _knots=knots,
        _pieces=pieces,
        _root_cost=real().type(history[0].cost),
        lattice=lattice[(lattice > knots[0]) & (lattice < goal)],
        goal=goal,
        guide=method.guide,
        kernel=method.kernel,
        pilot_cost=cost,
        sign=job.request.sign,
        _paths=job.request.paths,
        _errors=errors,
        _doubt=" ".join(doubts) or None,
    )


def _by_paths(key: jax.Array, problem: FirstPassage, method: AMS, tasks: Bar) -> Profile:
    tasks.begin("a first climb")
    n = method.n
    few = max(int(_SURVEY_SHARE * n), min(n, _FEWEST_IN_SURVEY))
    climb = _Climb.of(key, problem, evolve(method, n=few), tasks)
    if climb.result.status == Status.EXTINCT and few < n:
        climb = _Climb.of(key, problem, method, tasks)
    job, result, history = climb.checked()
    log_p = float(result.log_p)
    levels, log_reach = np.array([(g.level, g.log_reach) for g in history]).T
    survey = path_pilots.Survey(
        levels=np.append(levels, job.space.goal),
        log_reach=np.append(log_reach, log_p),
        log_p=log_p,
        steps_a_path=int(result.cost) / job.method.n,
    )
    stream = derive(root(jnp.asarray(checks.key(key))), 1, purposes.OWN_TRAINING)
    found = path_pilots.measure(stream, job.space.problem, survey, n, tasks)
    return PathProfile.of(
        found.curves,
        log_p=real().type(found.log_p),
        goal=np.asarray(job.space.goal),
        guide=method.guide,
        kernel=None,
        pilot_cost=int(result.cost) + found.cost,
        sign=job.request.sign,
        _doubt=_MISSED if found.may_lack_a_channel else None,
        forests=found.forests,
    )


def pilot(
    key: jax.Array,
    problem: Problem,
    n: int = 20_000,
    *,
    guide: Function | None = None,
    kernel: Kernel | Rejection | None = None,
) -> Profile:
    """Measure a `Profile` of the problem, on which any levels and splits can be tried.

    On paths it learns a guide as `WeightedEnsemble` does, runs paths to the event under it, checks
    the guide by fresh runs from those, and runs plain paths for the cost. It keeps up to about
    100 MB of the paths, for `Profile.reshaped`. On inputs it makes two adaptive runs. A bar appears
    after two seconds, if a person is watching.

    Args:
        key: A JAX random key.
        problem: An `Exceedance` or a `FirstPassage`.
        n: The number of particles.
        guide: As in `AMS`. The profile's levels are then in its units.
        kernel: How inputs are moved; see `js.kernels`.

    Returns:
        The `Profile`. If it should not be trusted, its `warning` is also raised as one.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.models.drifted_brownian(6.0, dt=0.1).problem
        >>> profile = js.placement.pilot(jax.random.key(0), problem)
        >>> bool(0.02 < profile.rel_variance(1000, [2.0, 3.0, 4.0, 5.0], 7.0) < 0.08)
        True
    """
    n = checks.integer("n", n, 100)
    paths = isinstance(problem, FirstPassage)
    method = (AMS if paths else ResampleAll)(n, guide=guide, kernel=kernel)
    if isinstance(problem, FirstPassage) and kernel is None and not holds_laws(problem.start):
        with Bar(None, 1 + path_pilots.TASKS) as tasks:
            profile = _by_paths(key, problem, method, tasks)
    else:
        with Bar(None, 2) as tasks:
            profile = _by_generations(key, problem, method, tasks)
    if profile.warning:
        warnings.warn(profile.warning, ReliabilityWarning, stacklevel=2)
    return profile
