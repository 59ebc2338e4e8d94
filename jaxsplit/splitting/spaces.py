"""From a problem and a method's options to a space of particles, which may be renewed exactly."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..backend.precision import Rounding
from ..base.arrays import count, indices, put, take, zeros
from ..base.noise import Stream, derive
from ..base.records import evolve, static
from ..base.status import Status
from ..base.types import Function, Tree, real
from ..inputs import Bernoulli, Categorical
from ..inputs.law import Constant, Law
from ..kernels import PCN, Gibbs, RandomWalk, Rejection
from ..kernels.kernel import Kernel
from ..kernels.metropolis import PartialGibbs
from ..kernels.target import Target, trace_target
from ..parallel.selection import positions
from ..processes.passage_tracing import trace_passage
from ..processes.problems import Exceedance, Problem
from .paths import Paths
from .points import Points
from .space import Mutated, Offspring, Particles, Report, Space, TracedProblem, first_generation

_FEW_VALUES = 4
"""With no more, an input has no steps by which to climb into its tail."""


class _Search(NamedTuple):
    attempt: Array
    waiting: Array
    particles: Particles
    report: Report


class Rejecting(Space[TracedProblem]):
    """A space whose children are drawn afresh until they lie above their level."""

    inner: Space[TracedProblem]
    max_tries: int = static()

    @property
    def problem(self) -> TracedProblem:
        return self.inner.problem

    def with_problem(self, problem: TracedProblem) -> Self:
        return evolve(self, inner=self.inner.with_problem(problem))

    @property
    def base(self) -> Space:
        return self.inner

    def with_base(self, base: Space) -> Space:
        return evolve(self, inner=base)

    @property
    def simple_loops(self) -> bool:
        return self.inner.simple_loops

    @property
    def exact(self) -> bool:
        return True

    def outcome(self, particles: Particles) -> tuple[Tree, Array | None]:
        return self.inner.outcome(particles)

    def faulty_state(self, report: Report) -> Tree:
        return self.inner.faulty_state(report)

    def rounding(
        self, particles: Particles, ancestor: Array, used: Array, boundary: Array
    ) -> Rounding:
        return self.inner.rounding(particles, indices(ancestor.size), used, boundary)

    def sample(self, stream: Stream, n: int, total: Array | int) -> Mutated:
        return self.inner.sample(stream, n, total)

    def init(self, stream: Stream, n: int) -> tuple[Mutated, Offspring]:
        return self.inner.init(stream, n)

    def mutate(
        self,
        stream: Stream,
        tuning: Tree,
        source: Particles,
        into: Particles,
        offspring: Offspring,
        ceiling: Array | None = None,
    ) -> Mutated:
        jobs = offspring.slots.size
        width = min(max(jobs, 256), 4096)

        def attempt(search: _Search) -> _Search:
            # The draws are dealt round the waiting jobs, and each job keeps its first success.
            total = jnp.where(searching(search), width, 0)  # Under `vmap` the loop outlasts some.
            drawn, _, report = self.sample(derive(stream, search.attempt), width, total)
            owner = positions(search.waiting)[
                indices(width) % jnp.maximum(count(search.waiting), 1)
            ]
            success = jnp.where(drawn.level >= offspring.targets[owner], indices(width), width)
            winner = jnp.full(jobs, width, jnp.int32).at[owner].min(success)
            found = search.waiting & (winner < width)
            particles = put(search.particles, offspring.slots, take(drawn, winner), found)
            return _Search(
                search.attempt + 1, search.waiting & ~found, particles, search.report.plus(report)
            )

        def searching(search: _Search) -> Array:
            allowed = search.attempt * float(width) < self.max_tries * offspring.total.astype(
                real()
            )
            return jnp.any(search.waiting) & search.report.ok & allowed

        empty = Report.empty(
            zeros(jax.eval_shape(lambda: self.sample(stream, 1, 1)).report.faulty_state)
        )
        start = _Search(jnp.int32(0), indices(jobs) < offspring.total, into, empty)
        _, waiting, particles, report = lax.while_loop(searching, attempt, start)
        status = jnp.where(report.ok & jnp.any(waiting), Status.TRY_LIMIT, report.status)
        return Mutated(particles, tuning, report._replace(status=status.astype(jnp.int32)))

    def chains(
        self,
        stream: Stream,
        tuning: Tree,
        source: Particles,
        seeds: Array,
        bound: Array,
        live: Array,
    ) -> Mutated:
        n = source.level.size
        offspring = first_generation(n, jnp.where(live, n, 0))._replace(targets=jnp.full(n, bound))
        return self.mutate(stream, tuning, source, source, offspring)


def _has_few_values(law: Law) -> bool:
    if isinstance(law, Categorical):
        return len(law.probs) <= _FEW_VALUES
    return isinstance(law, Bernoulli | Constant)


def _default_kernel(target: Target) -> Kernel:
    if not target.law.gaussian:
        return RandomWalk()
    if not target.law.discrete or target.law.size == 1:
        return PCN()
    return Gibbs() if all(map(_has_few_values, target.law.parts)) else PartialGibbs()


def make_space(
    problem: Problem, guide: Function | None, kernel: Kernel | Rejection | None, lanes: int | None
) -> Space:
    """Trace the problem. An option that does not apply to its kind is refused."""
    if isinstance(kernel, Rejection):
        return Rejecting(make_space(problem, guide, None, lanes), kernel.max_tries)
    if isinstance(problem, Exceedance):
        if guide is not None:
            raise ValueError(
                "`guide` orders paths, so it applies to `FirstPassage` problems. For an "
                "`Exceedance`, leave it out and put what you know into the score."
            )
        target = trace_target(problem)
        return Points(target, (kernel or _default_kernel(target)).bind(target), lanes)
    if kernel is not None:
        raise ValueError(
            f"`kernel={type(kernel).__name__}()` moves the inputs of an `Exceedance`. Paths are "
            "renewed by branching: leave `kernel` out, or pass `js.kernels.Rejection()`."
        )
    return Paths(trace_passage(problem, guide), lanes)
