"""Which method runs when none is named.

On paths, `AMS` is the quickest to compile, and has levels and a tail curve. But its score may
mislead it, and it cannot take a rare jump. The weighted ensemble has neither fault. So a trial of
`AMS` decides between them. It has a key of its own and never enters the estimate: one that was kept
whenever it passed would mostly be too low.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base import checks
from ..base.arrays import size
from ..base.status import Status
from ..base.types import Floats
from ..ensemble import WeightedEnsemble
from ..files.checkpoint import Checkpoint
from ..files.places import Place
from ..processes.chain import MarkovChain
from ..processes.passage import Passage
from ..processes.problems import Exceedance, Problem
from ..results.result import Result, replicas_of
from ..splitting.method import Method
from .arguments import DEFAULT_N, Call, choose_method
from .driver import Plan

ENSEMBLE = WeightedEnsemble(DEFAULT_N)
_LARGEST_ERROR = 0.08
"""After a trial with no more relative error, the run itself will seldom have over a tenth."""
_LARGEST_MISS = 0.03
"""Rare jumps may add this share to a trial's estimate, which is far less than its error."""
_HOPELESS_ERROR = 0.2
"""A trial ends at the level where its error passes this."""
_TRIAL = np.uint32(0x9E3779B9)
"""Any word will do that sets the trial's key apart."""


class Choice(NamedTuple):
    method: Method
    trial: Result | None = None


def _score_orders_paths(passage: Passage) -> bool:
    """Whether of two paths the one with the higher score is always the likelier to succeed."""
    is_scalar = size(passage.start.output) == 1 and passage.has_linear_score
    is_plain = passage.horizon is None and passage.after is None and not passage.latent_size
    return passage.is_diffusion and is_scalar and is_plain


def by_kind(problem: Problem) -> Method:
    """The method that is safe with no trial: what it could miss, it would at least flag."""
    splitting = choose_method(problem, None)
    if isinstance(problem, Exceedance):
        return splitting
    if isinstance(problem.process, MarkovChain):  # Its steps may be unable to repeat themselves.
        return ENSEMBLE if getattr(problem.process.step, "own_noise", False) else splitting
    return ENSEMBLE if splitting.make_space(problem).problem.is_jump_process else splitting


def _trial_of(call: Call) -> Call:
    """The call of `AMS` that comes first."""
    key_data: Floats = call.key_data ^ _TRIAL
    plan = Plan(1, log_p_min=call.plan.log_p_min, most_variance=math.log1p(_HOPELESS_ERROR**2))
    method = choose_method(call.problem, None)
    return call._replace(key_data=key_data, method=method, plan=plan, checkpoint=None)


def chosen(call: Call, run: Callable[[Call], Result]) -> Choice:
    """The method for a `call` that names none. A trial, if one is due, is made by `run`."""
    problem = call.problem
    splitting = choose_method(problem, None)
    if isinstance(problem, Exceedance):
        return Choice(splitting)
    passage = splitting.make_space(problem).problem
    # A simulator's steps are too dear for a trial.
    if passage.blackbox is not None or _score_orders_paths(passage):
        return Choice(by_kind(problem))
    if checks.under_trace(call.key_data, passage, call.plan.log_p_min):
        if (method := by_kind(problem)) is not ENSEMBLE:
            return Choice(method)
        # One program cannot choose, so this trial only gives the tail curve.
        return Choice(method, run(_trial_of(call)))
    trial = run(_trial_of(call))
    is_bound = trial.status == Status.BELOW_MINIMUM
    is_whole = replicas_of(trial).runs.finding("missed_jump") <= _LARGEST_MISS
    passes = trial.reliable and is_whole and (is_bound or trial.rel_error <= _LARGEST_ERROR)
    passes = passes or trial.status >= Status.NAN
    place = Place.of(call.checkpoint)
    if place is not None and place.exists():  # An earlier release may have chosen otherwise.
        passes = Checkpoint.is_by(place, splitting)
    return Choice(splitting if passes else ENSEMBLE, trial)
