"""A method and a traced problem, and the pure loop over them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.records import Record, evolve, static
from ..core.tracing import traced_in
from ..core.types import Real, T, Tree, real
from ..engine.noise import derive, root
from ..engine.precision import lost_number
from ..host.function import HostFunction, with_host_functions
from ..particles.protocol import Space
from ..problems.kinds import FirstPassage, Problem
from .audit import audited
from .method import Method
from .outcome import Request, Run
from .state import State


class Job(Record):
    method: Method
    space: Space
    log_p_stop: Any
    request: Request = static()
    scouts: bool = static()
    """Whether to search for failures that the score hides."""

    @property
    def blackbox(self) -> HostFunction | None:
        return self.space.problem.blackbox

    def within(self, base: Space) -> "Job":
        """The same job on other paths or points."""
        return evolve(self, space=self.space.with_base(base))

    def init(self, key_data: Array, replica: Array, fit: Tree = None) -> State:
        stream = derive(root(key_data), replica)
        if fit is None:
            return self.method.init(self.space, stream, self.log_p_stop)
        return self.method.init_from(self.space, stream, self.log_p_stop, fit)

    def advance(self, state: State, steps: Array | None = None) -> State:
        """Step until the run ends, or at most `steps` times."""

        def going(carry: tuple[Array, State]) -> Array:
            return carry[1].history.running & (True if steps is None else carry[0] < steps)

        def step(carry: tuple[Array, State]) -> tuple[Array, State]:
            return carry[0] + 1, self.method.step(self.space, carry[1])

        return lax.while_loop(going, step, (jnp.int32(0), state))[1]

    def finish(self, state: State) -> Run:
        run = self.method.finish(self.space, state)
        return audited(run, self.method, self.space, state, self.scouts)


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
    if not isinstance(scouts, bool):
        raise TypeError(f"`scouts` must be True or False, not {scouts!r}.")
    space = method.make_space(problem)
    numbers = {"threshold": problem.threshold, **space.problem.numbers(problem)}
    functions = [(function.parameters, function.lost) for function in traced_in(space)]
    request = Request(
        method=type(method).__name__,
        n=method.n,
        event=problem.event,
        paths=isinstance(problem, FirstPassage),
        guided=method.guide is not None,
        estimator=method.estimator,
        weighted=method.weighted,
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


def _require_replayable(step: HostFunction, method: Method) -> None:
    if step.box.own_noise:
        raise ValueError(
            f"`{type(method).__name__}` replays paths, and a step with `own_noise=True` cannot be "
            "replayed. Use `js.WeightedEnsemble`, or draw from the `rng` that the step is given."
        )


def _strong(leaf: Tree) -> Tree:
    return real().type(leaf) if isinstance(leaf, float) else leaf
