"""A method and a traced problem, and the pure loop over them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.precision import lost_number
from ..backend.traced import traced_in
from ..base import checks, platforms
from ..base.arrays import size
from ..base.noise import Stream, derive, root
from ..base.records import Record, evolve, static
from ..base.status import Status
from ..base.types import Real, T, Tree, real
from ..host.function import HostFunction, with_host_functions
from ..kernels.target import Target
from ..parallel import batching
from ..processes.dynamics import ReadFromFile
from ..processes.jumps.thinning import draws_sizes
from ..processes.problems import FirstPassage, Problem
from . import minimum
from .audits.audit import (
    audited,
    measure_margins,
    needs_scouts_for_jumps,
    with_contributions,
    with_knots,
)
from .method import Bounds, Forks, Method, SharesFit, Trains
from .outcome import Request, Run
from .space import Space
from .state import State, stop

_NUMBERS_SIDE_BY_SIDE = 2**24
"""Replicas that advance together hold no more state than this. Their blocks of noise may be thirty
times as large, which is 2 GB."""


class Job(Record):
    method: Method
    space: Space
    log_p_stop: Any
    request: Request = static()
    scouts: bool = static()
    """Whether to search for failures that the score hides."""
    log_p_min: Any = None
    """Below this, a bound will do."""
    most_variance: Any = np.inf
    """A trial ends at the level where the variance of log p has passed this."""

    @property
    def blackbox(self) -> HostFunction | None:
        return self.space.problem.blackbox

    @property
    def draws_sizes(self) -> bool:
        """Whether its process has jumps of random size."""
        return self.request.paths and draws_sizes(self.space.problem.dynamics)

    @property
    def scouts_jumps(self) -> bool:
        """Whether scouts look for rare jumps after the run."""
        return self.scouts and needs_scouts_for_jumps(self.method, self.space.problem)

    @property
    def shared_fit(self) -> SharesFit | None:
        """The method, if its replicas can share a fit."""
        method = self.method
        return method if isinstance(method, SharesFit) and method.has_fit else None

    @property
    def trains(self) -> Trains | None:
        """The method, if its run begins with training."""
        method = self.method
        return method if isinstance(method, Trains) and method.has_fit else None

    @property
    def forks(self) -> Forks | None:
        """The method, if threads can share one of its replicas."""
        method = self.method
        return method if isinstance(method, Forks) and method.parts > 1 else None

    def within(self, base: Space) -> "Job":
        """The same job on other paths or points."""
        return evolve(self, space=self.space.with_base(base))

    @property
    def _is_system(self) -> bool:
        return isinstance(self.space.problem, Target) and self.space.problem.system is not None

    def scaled_space(self, state: State) -> Space:
        """The space, in the levels that the run has."""
        return self.space if state.knots is None else with_knots(self.space, state.knots)

    def space_of(self, state: State) -> Space:
        """The same, with the goal that the run has."""
        space = self.scaled_space(state)
        return space if state.lowered is None else minimum.with_goal(space, state.lowered)

    def init(self, key_data: Array, replica: Array, fit: Tree = None) -> State:
        stream = derive(root(key_data), replica)
        knots = measure_margins(self.space.problem, self.scouts) if self._is_system else None
        space = self.space if knots is None else with_knots(self.space, knots)
        lowered = None if self.log_p_min is None else jnp.asarray(jnp.inf, real())
        return self._init(space, stream, fit)._replace(knots=knots, lowered=lowered)

    def _init(self, space: Space, stream: Stream, fit: Tree) -> State:
        if fit is None or self.shared_fit is None:
            return self.method.init(space, stream, self.log_p_stop)
        return self.shared_fit.init_from(space, stream, self.log_p_stop, fit)

    def is_training(self, state: State) -> Array | bool:
        return self.trains is not None and state.history.running & self.trains.is_training(state)

    def train(self, state: State) -> State:
        """One round of training."""
        assert self.trains is not None
        return self._watched(self.trains.train, state)

    def trainer(self) -> "Job":
        """The job as far as `train` needs it, which is the same for every `n`."""
        assert self.trains is not None
        return evolve(self, method=self.trains.trainer(), request=None, scouts=False)

    def step(self, state: State) -> State:
        """One step of a run that is not training."""
        return self._watched(self.method.step, state)

    def _watched(self, step: Callable[[Space, State], State], state: State) -> State:
        space = self.space_of(state)
        state = step(space, state)
        is_hopeless = state.history.variance > self.most_variance
        state = state._replace(history=stop(state.history, is_hopeless, Status.OK))
        if self.log_p_min is None:
            return state
        watched = self.method.watched if isinstance(self.method, Bounds) else minimum.watched
        return watched(space, state, self.log_p_min)

    def advance(self, state: State, steps: Array) -> State:
        """Step until the run ends, but at most `steps` times, and only until it can fork."""

        def going(carry: tuple[Array, State]) -> Array:
            taken, now = carry
            unchanged = self.forks is None or self.forks.can_fork(now) == self.forks.can_fork(state)
            return now.history.running & (taken < steps) & unchanged

        def step(carry: tuple[Array, State]) -> tuple[Array, State]:
            return carry[0] + 1, self.step(carry[1])

        return lax.while_loop(going, step, (jnp.int32(0), state))[1]

    def to_end(self, state: State) -> State:
        """All the rest of the run, as one program."""
        if self.trains is not None:
            state = lax.while_loop(self.is_training, self.train, state)
        return lax.while_loop(lambda now: now.history.running, self.step, state)

    def finish(self, state: State) -> Run:
        space = self.space_of(state)

        def audit(run: Run) -> Run:
            return audited(run, self.method, space, state, self.scouts)

        run = self.method.finish(space, state)
        run = audit(run) if self.log_p_min is None else minimum.audited_bound(run, state, audit)
        return with_contributions(run, space.problem, self.scouts) if self._is_system else run

    def side_by_side(self, replicas: int) -> int:
        """How many of these replicas one device advances together."""
        settings = platforms.settings()
        if replicas == 1 or not settings.side_by_side or self.blackbox is not None:
            return 1
        state = jax.eval_shape(self.init, np.zeros(2, np.uint32), np.int32(0))
        most = min(settings.path_lanes // self.method.n, _NUMBERS_SIDE_BY_SIDE // size(state))
        return batching.even_width(replicas, max(most, 1))

    def over_replicas(self, function: Callable[[Array], T], replicas: int) -> T:
        """Stack `function(replica)`."""
        return batching.stacked(function, replicas, self.side_by_side(replicas))


def run_replicas(job: Job, key_data: Array, replicas: int) -> Run:
    return job.over_replicas(lambda i: job.finish(job.to_end(job.init(key_data, i))), replicas)


def make_job(
    problem: Problem,
    method: Method,
    log_p_stop: Real = -np.inf,
    scouts: bool = False,
    log_p_min: Real | None = None,
) -> Job:
    """Trace the problem, and bind the method to it."""
    checks.boolean("scouts", scouts)
    space = method.make_space(problem)
    numbers = {"threshold": problem.threshold, **space.problem.numbers(problem)}
    functions = [(function.parameters, function.lost) for function in traced_in(space)]
    request = Request(
        method=type(method).__name__,
        n=method.n,
        event=problem.in_levels[0],
        paths=isinstance(problem, FirstPassage),
        guided=method.guide is not None,
        estimator=method.estimator,
        weighted=method.weighted,
        ranking=_ranking(problem),
    )
    method = method.bind(space, request.sign)
    lost = lost_number(**numbers, **{"a parameter": functions}, method=method)
    request = request._replace(lost=lost)
    if isinstance(problem, FirstPassage) and isinstance(source := problem.process, ReadFromFile):
        request = request._replace(doubt=source.doubt, if_extinct=source.if_never_reached)
    job = Job(method, space, log_p_stop, request, scouts, log_p_min=log_p_min)
    if job.blackbox is not None and request.paths and method.replays and not space.exact:
        _require_replayable(job.blackbox, method)
        job = with_host_functions(job, replays=True)
    # A Python float and a float32 array would each get a compiled program of their own.
    with np.errstate(over="ignore"):
        return jax.tree.map(_strong, job)


def _ranking(problem: Problem) -> str | None:
    if isinstance(problem, FirstPassage):
        return "after" if problem.has_end_time else None
    return None if problem.system is None else "system"


def _require_replayable(step: HostFunction, method: Method) -> None:
    if step.box.own_noise:
        raise ValueError(
            f"`{type(method).__name__}` replays paths, and a step with `own_noise=True` cannot be "
            "replayed. Use `js.WeightedEnsemble`, or draw from the `rng` that the step is given."
        )


def _strong(leaf: Tree) -> Tree:
    return real().type(leaf) if isinstance(leaf, float) else leaf
