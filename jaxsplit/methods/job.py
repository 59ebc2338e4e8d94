"""A method and a traced problem, and the pure loop over them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..blackboxes import Blackbox
from ..engine.arrays import real, size
from ..engine.noise import derive, root
from ..kernels.metropolis import SelfTuning
from ..particles.dynamics import Euler
from ..particles.points import Points
from ..particles.rejecting import Rejecting
from ..particles.spaces import innermost, make_space
from ..precision import lost_number
from ..problems import Exceedance, FirstPassage, Problem
from ..records import Record, evolve, static
from ..summary import Request, Run
from ..tracing import traced_in
from .ams import AMS
from .fixed_levels import FixedLevels
from .method import Method, Stage
from .subset import SubsetSimulation


class Job(Record):
    method: Method
    space: Any
    log_enough: Any
    request: Request = static()

    @property
    def blackbox(self) -> Blackbox | None:
        space = innermost(self.space)
        score = space.target.score if isinstance(space, Points) else None
        return score if isinstance(score, Blackbox) else None

    @property
    def plain(self) -> bool:
        """Whether XLA's quicker code generator serves; see `platforms.compiler_options`."""
        space = innermost(self.space)
        if isinstance(space, Points):
            return isinstance(space.kernel, SelfTuning)
        return isinstance(space.course.dynamics, Euler) and size(space.course.start.output) == 1

    def example(self) -> Any:
        """The shapes of one input of an `Exceedance`."""
        space: Any = innermost(self.space)
        return space.target.example

    def within(self, inner: Any) -> "Job":
        """The same job on other paths or points."""
        wrapped = isinstance(self.space, Rejecting)
        return evolve(self, space=evolve(self.space, inner=inner) if wrapped else inner)

    def begin(self, words: Array, replica: Array) -> Stage:
        return self.method._init(self.space, derive(root(words), replica), self.log_enough)

    def advance(self, stage: Stage, steps: Array | None = None) -> Stage:
        """Step until the run ends, or at most `steps` times."""

        def going(carry: tuple[Array, Stage]) -> Array:
            return carry[1].ledger.running & (True if steps is None else carry[0] < steps)

        def step(carry: tuple[Array, Stage]) -> tuple[Array, Stage]:
            return carry[0] + 1, self.method._step(self.space, carry[1])

        return lax.while_loop(going, step, (jnp.int32(0), stage))[1]

    def finish(self, stage: Stage) -> Run:
        return self.method._finish(self.space, stage)


def over_replicas(function: Any, replicas: int) -> Any:
    """Stack `function(replica)`. Replicas take turns: under `vmap` each would wait for the last."""
    if replicas == 1:
        return jax.tree.map(lambda x: x[None], function(jnp.uint32(0)))
    return lax.map(function, jnp.arange(replicas, dtype=jnp.uint32))


def run_replicas(job: Job, words: Array, replicas: int) -> Run:
    return over_replicas(lambda i: job.finish(job.advance(job.begin(words, i))), replicas)


def check_problem(problem: Any, needs_threshold: bool = True) -> None:
    if not isinstance(problem, Exceedance | FirstPassage):
        hint = " Pass its `.problem`." if hasattr(problem, "problem") else ""
        raise TypeError(
            "`problem` must be a `js.Exceedance` or a `js.FirstPassage`, not "
            f"{type(problem).__name__}.{hint}"
        )
    if needs_threshold and problem.threshold is None:
        raise ValueError("The problem has no `threshold`. Give it one, or call `js.quantile`.")


def choose_method(problem: Problem, method: Any) -> Method:
    """The user's method, checked against the problem; or the default for its kind."""
    if method is None:
        return SubsetSimulation(10_000) if isinstance(problem, Exceedance) else AMS(10_000)
    if not isinstance(method, Method):
        raise TypeError(f"`method` must be a method such as `js.AMS(n=10_000)`, not {method!r}.")
    method._check(problem)
    return method


def make_job(problem: Problem, method: Method, log_enough: Any = -np.inf) -> Job:
    options = method.__dict__
    space = make_space(problem, options.get("guide"), options.get("kernel"), options.get("lanes"))
    request = Request(
        type(method).__name__,
        options["n"],
        problem.event,
        isinstance(problem, FirstPassage),
        options.get("guide") is not None,
        options.get("estimator"),
        _lost_number(problem, options.get("levels"), space),
    )
    method = evolve(method, **{name: None for name in ("guide", "kernel") if name in options})
    if isinstance(method, FixedLevels):
        method = method._oriented(request.sign)
    job = Job(method, space, log_enough, request)
    # A Python float and a float32 array would each get a compiled program of their own.
    if job.blackbox is not None:
        job.blackbox.reset()
    with np.errstate(over="ignore"):
        return jax.tree.map(_strong, job)


def _lost_number(problem: Problem, levels: Any, space: Any) -> str | None:
    parameters = [(function.parameters, function.lost) for function in traced_in(space)]
    named = {"threshold": problem.threshold, "levels": levels, "a parameter": parameters}
    if isinstance(problem, FirstPassage):
        # A huge floor or horizon only stands for an infinite one.
        floor = (
            None if isinstance(problem.floor, float) and abs(problem.floor) > 1 else problem.floor
        )
        return lost_number(**named, floor=floor, start=problem.start, process=problem.process)
    laws = [
        law.factor if getattr(law, "factor", None) is not None else law
        for law in innermost(space).target.law.parts  # type: ignore[union-attr]
    ]
    return lost_number(**named, inputs=laws)


def _strong(leaf: Any) -> Any:
    return real().type(leaf) if isinstance(leaf, float) else leaf


_probe = jax.jit(lambda: 0)


def under_trace(*trees: Any) -> bool:
    """Whether the caller is inside `jit`, `vmap` or `grad`, even with constant arguments."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((trees, _probe())))


def refuse_tracers(name: str, *trees: Any) -> None:
    """For the functions whose work is done on the host."""
    if under_trace(*trees):
        raise TypeError(f"`{name}` works on the host. Call it outside `jit`, `vmap` and `grad`.")
