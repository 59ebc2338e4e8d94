"""The protocol between methods and problems.

A method sees only levels, which rise towards `goal`, and every comparison is `level >= target`:
direction, strictness and guides are settled here and below.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array

from ..engine.arrays import Counter, Tree, choose, indices, put, real
from ..engine.noise import Stream
from ..precision import Rounding
from ..status import Status


class Particles(NamedTuple):
    level: Array
    body: Tree
    """Whatever the space needs to make a child: a point, or the seed of a path."""


class Order(NamedTuple):
    """Particles to be made. Only the first `total` entries count."""

    slots: Array
    parents: Array
    targets: Array
    """Each child is drawn given `level >= target`. Its parent meets that condition."""
    total: Array

    def place(self, into: Tree, values: Tree) -> Tree:
        """Put each child's row of `values` in its slot."""
        return put(into, self.slots, values, indices(self.slots.size) < self.total)


def founding_order(n: int, total: Array | int) -> Order:
    """The order that runs the first `total` particles as they are."""
    return Order(indices(n), indices(n), jnp.full(n, -jnp.inf, real()), jnp.int32(total))


class Report(NamedTuple):
    """What some work cost, and whether it met a fault."""

    cost: Counter
    lane_steps: Array
    """Steps that the lanes took, useful or not."""
    accepted: Array
    proposed: Array
    status: Array
    culprit: Tree
    """The state or input at fault."""
    site: Array
    """For a path, its step, its age and the two words of its stream there."""

    @staticmethod
    def empty(culprit: Tree) -> "Report":
        zero = jnp.zeros((), real())
        return Report(
            Counter.of(0),
            zero,
            zero,
            zero,
            jnp.int32(Status.RUNNING),
            culprit,
            jnp.zeros(4, jnp.uint32),
        )

    @property
    def sound(self) -> Array:
        return self.status == Status.RUNNING

    def plus(self, later: "Report") -> "Report":
        """Add the costs, and keep the first fault."""
        return Report(
            self.cost.plus(later.cost),
            self.lane_steps + later.lane_steps,
            self.accepted + later.accepted,
            self.proposed + later.proposed,
            *choose(self.sound, later[4:], self[4:]),
        )


class Renewed(NamedTuple):
    particles: Particles
    tuning: Tree
    report: Report

    def bequeath(self, heritage: Tree) -> "Renewed":
        """The same paths, with this heritage."""
        level, body = self.particles
        return self._replace(particles=Particles(level, body._replace(heritage=heritage)))


class Space(Protocol):
    """A problem, as a source of particles."""

    @property
    def goal(self) -> Array:
        """A particle is in the event when `level >= goal`."""

    @property
    def exact(self) -> bool:
        """Whether children are independent of their parents."""

    def fresh(self, stream: Stream, n: int, total: Array | int) -> Renewed:
        """`n` slots, the first `total` of them independent particles."""

    def begin(self, stream: Stream, n: int) -> tuple[Renewed, Order]:
        """`n` independent particles, some of which the returned order has yet to run."""

    def renew(
        self,
        stream: Stream,
        tuning: Tree,
        source: Particles,
        into: Particles,
        order: Order,
        ceiling: Array | None = None,
    ) -> Renewed:
        """Make the children of `source` that `order` asks for, in the slots of `into`.

        With a `ceiling`, a path stops on reaching it, and children go on from where their
        parents stopped.
        """

    def outcome(self, particles: Particles) -> tuple[Any, Array | None]:
        """The states or inputs in the user's units, and for paths their durations."""

    def culprit(self, report: Report) -> Tree:
        """The state or input at fault, in the user's units."""

    def rounding(
        self, particles: Particles, family: Array, used: Array, boundary: Array
    ) -> Rounding:
        """How much rounding decides which of the `used` particles reach the level `boundary`."""
