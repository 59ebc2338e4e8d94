"""The protocol between methods and problems.

Levels rise towards `goal`, and every comparison is `level >= target`: direction, strictness and
guides are settled here and below. A splitting method sees only those levels. The two weighted
methods also reach through `Space.problem`, to the dynamics or to the law.
"""

from abc import abstractmethod
from typing import Generic, NamedTuple, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from ..backend.precision import Rounding
from ..base.arrays import Counter, choose, indices, put
from ..base.noise import Stream
from ..base.records import Record, stored
from ..base.status import Status
from ..base.types import T, Tree, real
from ..kernels.target import Target
from ..processes.passage import Passage

Body = TypeVar("Body")
"""Whatever a space needs to make a child: a point, or the seed of a path."""
TracedProblem = TypeVar("TracedProblem", bound=Target | Passage)
"""A traced problem."""


@stored("Particles", "level body")
class Particles(NamedTuple, Generic[Body]):
    """A population. Each array has a row for each particle."""

    level: Array
    body: Body


@stored("Offspring", "slots parents targets total")
class Offspring(NamedTuple):
    """Particles to be made. Only the first `total` entries count."""

    slots: Array
    parents: Array
    targets: Array
    """Each child is drawn given `level >= target`. Its parent meets that condition."""
    total: Array

    def place(self, into: T, values: T) -> T:
        """Put each child's row of `values` in its slot."""
        return put(into, self.slots, values, indices(self.slots.size) < self.total)


def first_generation(n: int, total: Array | int) -> Offspring:
    """The offspring that run the first `total` particles as they are."""
    return Offspring(indices(n), indices(n), jnp.full(n, -jnp.inf, real()), jnp.int32(total))


@stored("Report", "cost lane_steps accepted proposed status faulty_state=culprit", added="site")
class Report(NamedTuple):
    """What some work cost, and whether it met a fault."""

    cost: Counter
    lane_steps: Array
    """Steps that the lanes took, useful or not."""
    accepted: Array
    proposed: Array
    status: Array
    faulty_state: Tree
    """The state or input at fault."""
    site: Array
    """For a path, its step, its age and the two words of its stream there."""

    @staticmethod
    def empty(faulty_state: Tree) -> "Report":
        zero = jnp.zeros((), real())
        return Report(
            cost=Counter.of(0),
            lane_steps=zero,
            accepted=zero,
            proposed=zero,
            status=jnp.int32(Status.RUNNING),
            faulty_state=faulty_state,
            site=jnp.zeros(4, jnp.uint32),
        )

    @property
    def ok(self) -> Array:
        return self.status == Status.RUNNING

    def plus(self, later: "Report") -> "Report":
        """Add the costs, and keep the first fault."""
        return Report(
            self.cost.plus(later.cost),
            self.lane_steps + later.lane_steps,
            self.accepted + later.accepted,
            self.proposed + later.proposed,
            *choose(self.ok, later[4:], self[4:]),
        )


class Mutated(NamedTuple):
    particles: Particles
    tuning: Tree
    report: Report

    def with_inherited(self, inherited: Tree) -> "Mutated":
        """The same paths, with this inheritance."""
        level, body = self.particles
        return self._replace(particles=Particles(level, body._replace(inherited=inherited)))


class Space(Record, Generic[TracedProblem]):
    """A problem, as a source of particles."""

    @property
    @abstractmethod
    def problem(self) -> TracedProblem:
        """The traced problem, a `Target` or a `Passage`: all that the probability depends on."""

    @abstractmethod
    def with_problem(self, problem: TracedProblem) -> Self:
        """The same space for another traced problem."""

    @property
    def base(self) -> "Space":
        """The paths or points beneath any wrapper."""
        return self

    def with_base(self, base: "Space") -> "Space":
        return base

    @property
    def simple_loops(self) -> bool:
        """Whether XLA's quicker code generator serves; see `platforms.compiler_options`."""
        return False

    @property
    def suits_native_loops(self) -> bool:
        """Whether its hot loops gain from being compiled whole; see `backend.native`."""
        return self.simple_loops and self.problem.blackbox is None

    @property
    def goal(self) -> Array:
        """A particle is in the event when `level >= goal`."""
        return self.problem.goal

    @property
    def exact(self) -> bool:
        """Whether children are independent of their parents."""
        return False

    @abstractmethod
    def sample(self, stream: Stream, n: int, total: Array | int) -> Mutated:
        """`n` slots, the first `total` of them independent particles."""

    @abstractmethod
    def init(self, stream: Stream, n: int) -> tuple[Mutated, Offspring]:
        """`n` independent particles, some of which the returned offspring have yet to run."""

    @abstractmethod
    def mutate(
        self,
        stream: Stream,
        tuning: Tree,
        source: Particles,
        into: Particles,
        offspring: Offspring,
        ceiling: Array | None = None,
    ) -> Mutated:
        """Make the children of `source` that `offspring` asks for, in the slots of `into`.

        With a `ceiling`, a path stops on reaching it, and children go on from where their
        parents stopped.
        """

    @abstractmethod
    def outcome(self, particles: Particles) -> tuple[Tree, Array | None]:
        """The states or inputs in the user's units, and for paths their durations."""

    @abstractmethod
    def faulty_state(self, report: Report) -> Tree:
        """The state or input at fault, in the user's units."""

    @abstractmethod
    def rounding(
        self, particles: Particles, ancestor: Array, used: Array, boundary: Array
    ) -> Rounding:
        """How much rounding decides which of the `used` particles reach the level `boundary`."""

    def score(self, latent: Array, active: Array) -> tuple[Particles, Report]:
        """The particles at these points of standard normal space. Inputs only."""
        raise NotImplementedError

    def chains(
        self,
        stream: Stream,
        tuning: Tree,
        source: Particles,
        seeds: Array,
        bound: Array,
        live: Array,
    ) -> Mutated:
        """A population as large as `source` above `bound`, grown from the `seeds`. Inputs only."""
        raise NotImplementedError
