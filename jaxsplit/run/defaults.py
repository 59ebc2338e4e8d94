"""Which method runs when none is named.

Splitting is the quickest to compile, and has levels and a tail curve. But its score may mislead it
or hide a way to fail, and it cannot take a rare jump. So a trial of it decides what runs. A trial
has a key of its own and never enters the estimate: one that was kept whenever it passed would
mostly be too low.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..base import checks
from ..base.arrays import size
from ..base.records import evolve
from ..base.status import Status
from ..base.types import real
from ..ensemble import WeightedEnsemble
from ..files.checkpoint import Checkpoint
from ..files.places import Place
from ..processes.chain import MarkovChain
from ..processes.passage import Passage
from ..processes.problems import Exceedance, FirstPassage, Problem
from ..results import tails
from ..results.result import Result, replicas_of
from ..results.trials import with_trials
from ..splitting.directional import FRACTIONS, DirectionalSubsetSimulation
from ..splitting.job import Job
from ..splitting.method import Method
from ..splitting.outcome import Curve
from .arguments import DEFAULT_N, Call, choose_method, job_of
from .driver import Plan

ENSEMBLE = WeightedEnsemble(DEFAULT_N)
_LARGEST_ERROR = 0.08
"""After a trial of `AMS` with no more relative error, the run will seldom have over a tenth."""
_LARGEST_MISS = 0.03
"""Rare jumps may add this share to a trial's estimate, which is far less than its error."""
_HOPELESS_ERROR = 0.2
"""A trial of `AMS` ends at the level where its error passes this."""
_SIZES = {DEFAULT_N: 0.1, 4 * DEFAULT_N: 0.18, 16 * DEFAULT_N: np.inf}
"""The `n` of subset simulation, and the largest error of a trial that it brings under a tenth.
Each size is a program to compile, so they are few."""
_MOST_NUMBERS = 2**25
"""A population is not enlarged past this many numbers, which take 128 MB."""
_REACH = 2.0
"""Rays end this many standard deviations beyond the distance of the trial's failures."""
_TRIAL = np.uint32(0x9E3779B9)
"""Any word will do that sets the trials' key apart."""

Run = Callable[[Call, Job], Result]


class Choice(NamedTuple):
    method: Method
    trials: list[Result]


def _score_orders_paths(passage: Passage) -> bool:
    """Whether of two paths the one with the higher score is always the likelier to succeed."""
    is_scalar = size(passage.start.output) == 1 and passage.has_linear_score
    is_plain = passage.horizon is None and passage.after is None and not passage.latent_size
    return passage.is_diffusion and is_scalar and is_plain


def by_kind(problem: Problem) -> Method:
    """The method that is safe with no trial: what it could miss, it would at least flag."""
    splitting = choose_method(problem, None)
    if isinstance(problem, Exceedance) or problem.process.has_continuous_paths:
        return splitting
    if isinstance(problem.process, MarkovChain):  # Its steps may be unable to repeat themselves.
        return ENSEMBLE if getattr(problem.process.step, "own_noise", False) else splitting
    return ENSEMBLE


def _began_with(call: Call, methods: list[Method]) -> Method | None:
    """That of the call's checkpoint. Another release or machine may have chosen otherwise."""
    place = Place.of(call.checkpoint)
    if place is None or not place.exists():
        return None
    return next((method for method in methods if Checkpoint.is_by(place, method)), None)


def _trial(call: Call, job: Job, run: Run) -> Result:
    plan = Plan(1, log_p_min=call.plan.log_p_min)
    return run(call._replace(key_data=call.key_data ^ _TRIAL, plan=plan, checkpoint=None), job)


def _along_rays(trial: Result) -> Method:
    """A fraction of the way to a failure is worth the score that is as rare as that fraction of the
    trial's reliability index."""
    from scipy.special import log_ndtr, ndtri_exp  # Here, since it takes a while.

    runs = replicas_of(trial).runs
    index = -ndtri_exp(runs.climbed.log_reached[0])
    curve = Curve(*(x[0] for x in tails.pooled_curve(np, runs)))
    marks = np.array([tails.invert(np, curve, log_p) for log_p in log_ndtr(-index * FRACTIONS)])
    goal = runs.goal[0]
    just_short = min(np.nextafter(goal, -np.inf), goal - np.finfo(goal.dtype).tiny)
    marks = np.where(FRACTIONS > 0, np.minimum(marks, just_short), -np.inf).astype(goal.dtype)
    return evolve(DirectionalSubsetSimulation(DEFAULT_N), rays=(marks, float(index + _REACH)))


def _may_hide_a_mode(trial: Result) -> bool:
    """Scouts can tell little where the hits lie in many directions. A trial that is precise there
    has seen them all often."""
    runs = replicas_of(trial).runs
    is_rough = trial.rel_error > _SIZES[DEFAULT_N]
    return bool(runs.finding("unfamiliar") or (is_rough and runs.finding("scattered")))


def _for_inputs(call: Call, job: Job, run: Run) -> Choice:
    kinds = [choose_method(call.problem, None)]
    trials = [_trial(call, job, run)]
    if not np.isfinite(trials[0].log_p):
        return Choice(kinds[0], trials)
    if _may_hide_a_mode(trials[0]):
        kinds.append(_along_rays(trials[0]))
        trials.append(_trial(call, job_of(call._replace(method=kinds[-1])), run))
    sizes = [n for n in _SIZES if n == DEFAULT_N or n * job.space.problem.law.size <= _MOST_NUMBERS]
    n = next((n for n in sizes if trials[-1].rel_error <= _SIZES[n]), sizes[-1])
    begun = _began_with(call, [evolve(kind, n=n) for kind in kinds for n in sizes])
    return Choice(begun or evolve(kinds[-1], n=n), trials)


def _for_paths(call: Call, job: Job, run: Run) -> Choice:
    problem = call.problem
    method = by_kind(problem)
    splitting = choose_method(problem, None)
    if _score_orders_paths(job.space.problem):
        return Choice(method, [])
    job = evolve(job, most_variance=real().type(math.log1p(_HOPELESS_ERROR**2)))
    if checks.under_trace(call.key_data, job):
        # One program cannot choose, so this trial only gives the tail curve. It has no derivative.
        lacks_curve = method is ENSEMBLE
        return Choice(
            method, [_trial(call, jax.lax.stop_gradient(job), run)] if lacks_curve else []
        )
    trial = _trial(call, job, run)
    is_bound = trial.status == Status.BELOW_MINIMUM
    is_whole = replicas_of(trial).runs.finding("missed_jump") <= _LARGEST_MISS
    passes = trial.reliable and is_whole and (is_bound or trial.rel_error <= _LARGEST_ERROR)
    method = splitting if passes or trial.status >= Status.NAN else ENSEMBLE
    return Choice(_began_with(call, [splitting, ENSEMBLE]) or method, [trial])


def by_default(call: Call, run: Run) -> Result:
    """The result of a `call` that names no method. It and its trials are made by `run`."""
    problem = call.problem
    if isinstance(problem, FirstPassage) and isinstance(problem.process, MarkovChain):
        call = call._replace(method=by_kind(problem))
    job = job_of(call)
    if job.blackbox is not None:  # Its calls are too dear for a trial.
        return run(call, job)
    if job.request.paths:
        method, trials = _for_paths(call, job, run)
    elif checks.under_trace(call.key_data, job):
        return run(call, job)
    else:
        method, trials = _for_inputs(call, job, run)
    is_same = type(method) is type(job.method) and method.n == job.method.n
    call = call._replace(method=method)
    return with_trials(run(call, job if is_same else job_of(call)), trials)
