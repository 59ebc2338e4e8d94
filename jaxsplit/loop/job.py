"""A method and a traced problem, and the pure loop over them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import checks
from ..core.lifting import lifted
from ..core.records import Record, evolve, static
from ..core.tracing import traced_in
from ..core.types import Real, T, Tree, real
from ..engine.noise import Stream, derive, root
from ..engine.precision import lost_number
from ..host.function import HostFunction, with_host_functions
from ..kernels.target import Target
from ..particles.protocol import Space
from ..problems.kinds import FirstPassage, Problem
from ..processes.jumps.thinning import draws_sizes
from .abilities import Forks, SharesFit
from .audit import audited
from .method import Method
from .outcome import Request, Run
from .state import State
from .systems import measure_margins, with_contributions, with_knots


class Job(Record):
    method: Method
    space: Space
    log_p_stop: Any
    request: Request = static()
    scouts: bool = static()
    """Whether to search for failures that the score hides."""
    plain_loops: bool = static(default=False)
    """Whether it is compiled with plain loops and with its numbers written in, as paths must be if
    they were begun so."""

    @property
    def blackbox(self) -> HostFunction | None:
        return self.space.problem.blackbox

    @property
    def draws_sizes(self) -> bool:
        """Whether its process has jumps of random size."""
        return self.request.paths and draws_sizes(self.space.problem.dynamics)

    @property
    def simple_loops(self) -> bool:
        if self.plain_loops and self.request.paths:  # Only single numbers then counted as simple.
            return all(x.size == 1 for x in jax.tree.leaves(self.space.problem.start.output))
        return self.space.simple_loops

    @property
    def suits_native_loops(self) -> bool:
        return self.space.suits_native_loops and not self.plain_loops

    @property
    def shared_fit(self) -> SharesFit | None:
        """The method, if its replicas can share a fit."""
        method = self.method
        return method if isinstance(method, SharesFit) and method.has_fit else None

    @property
    def forks(self) -> Forks | None:
        """The method, if threads can share one of its replicas."""
        method = self.method
        return method if isinstance(method, Forks) and method.parts > 1 else None

    def for_any_numbers(self) -> "Job":
        """The same job, in a form that does not change with the numbers in its functions."""
        return self if self.plain_loops else lifted(self)

    def within(self, base: Space) -> "Job":
        """The same job on other paths or points."""
        return evolve(self, space=self.space.with_base(base))

    @property
    def _is_system(self) -> bool:
        return isinstance(self.space.problem, Target) and self.space.problem.system is not None

    def space_of(self, state: State) -> Space:
        """The space, in the levels that the run has."""
        return self.space if state.knots is None else with_knots(self.space, state.knots)

    def init(self, key_data: Array, replica: Array, fit: Tree = None) -> State:
        stream = derive(root(key_data), replica)
        if not self._is_system:
            return self._init(self.space, stream, fit)
        knots = measure_margins(self.space.problem, goes_far=self.scouts)
        return self._init(with_knots(self.space, knots), stream, fit)._replace(knots=knots)

    def _init(self, space: Space, stream: Stream, fit: Tree) -> State:
        if fit is None or self.shared_fit is None:
            return self.method.init(space, stream, self.log_p_stop)
        return self.shared_fit.init_from(space, stream, self.log_p_stop, fit)

    def advance(self, state: State, steps: Array | None = None) -> State:
        """Step until the run ends, or at most `steps` times and only until it can fork."""

        def going(carry: tuple[Array, State]) -> Array:
            taken, now = carry
            if steps is None:
                return now.history.running
            unchanged = self.forks is None or self.forks.can_fork(now) == self.forks.can_fork(state)
            return now.history.running & (taken < steps) & unchanged

        def step(carry: tuple[Array, State]) -> tuple[Array, State]:
            return carry[0] + 1, self.method.step(self.space_of(carry[1]), carry[1])

        return lax.while_loop(going, step, (jnp.int32(0), state))[1]

    def finish(self, state: State) -> Run:
        space = self.space_of(state)
        run = audited(self.method.finish(space, state), self.method, space, state, self.scouts)
        return with_contributions(run, space.problem, self.scouts) if self._is_system else run


def over_replicas(function: Callable[[Array], T], replicas: int) -> T:
    """Stack `function(replica)`. Replicas take turns: under `vmap` each would wait for the last."""
    if replicas == 1:
        return jax.tree.map(lambda x: x[None], function(jnp.uint32(0)))
    return lax.map(function, jnp.arange(replicas, dtype=jnp.uint32))


def run_replicas(job: Job, key_data: Array, replicas: int) -> Run:
    return over_replicas(lambda i: job.finish(job.advance(job.init(key_data, i))), replicas)


def make_job(
    problem: Problem, method: Method, log_p_stop: Real = -np.inf, scouts: bool = False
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
    job = Job(method, space, log_p_stop, request, scouts)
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
