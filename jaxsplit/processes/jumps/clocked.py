"""What all jump processes share: a state with a clock, and reactions that can be listed."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ...backend import lattices
from ...backend.lattices import Units
from ...backend.tracing import Traced
from ...base.arrays import Sum, choose, indices, take
from ...base.derivatives import any_flagged, no_derivative
from ...base.records import evolve
from ...base.schema import stored
from ...base.types import Real, Tree
from ..abilities import (
    Idling,
    Lattice,
    Likelihood,
    OwnClock,
    StateFunction,
    Steering,
    Tabulation,
    Tangent,
)
from ..dynamics import BlockSizes, Draw, Dynamics
from ..states import is_broken
from .increments import SparseTables, rises
from .tilting import lifetime, tilt_for

HALTED = -1
PAUSED = -2
"""The `reaction` of a step in which only time has passed."""


@stored("JumpState", "x clock reaction", added="memory")
class JumpState(NamedTuple):
    x: Tree
    clock: Sum
    """NaN once a rate was no rate."""
    reaction: Array
    """The last that fired; or `HALTED`, at the horizon or with no rate left."""
    memory: Tree = None
    """That of an `Agenda`, if there is one."""


class Neighbours(NamedTuple):
    """Every field has a row for each reaction."""

    rates: Array
    states: Tree
    """The user's state after it, even if it cannot fire."""
    reached: JumpState
    rates_after: Array
    """The whole state and all the rates after it. One that cannot fire leaves them as they are."""


class ClockedDynamics(
    Dynamics[JumpState, Draw], OwnClock, Idling, Steering, Tabulation, Likelihood, Lattice
):
    """Dynamics whose state has a clock of its own, which a horizon stops."""

    jump: Traced
    """It gives the next state, which is its last argument too."""
    tables: SparseTables | None
    """The increments of a large network, if they are known and sparse."""

    sizes = BlockSizes(longest=32, lane_multiple=3, ensemble=8)

    def begin(self, x: Tree) -> JumpState:
        return JumpState(x, Sum.zero(), jnp.int32(0))

    def observe(self, x: JumpState) -> Tree:
        return x.x

    def rewound(self, x: JumpState) -> JumpState:
        return x._replace(clock=jax.tree.map(jnp.zeros_like, x.clock))

    def has_halted(self, x: JumpState) -> Array:
        return x.reaction == HALTED

    def time(self, step: Array, x: JumpState) -> Array:
        return x.clock.value

    def until(self, horizon: Real) -> tuple[Self, None]:
        return evolve(self, horizon=horizon), None

    def on_lattice(self, start: list[Units]) -> tuple[Self, list[Units]]:
        units = lattices.steady_units(self.jump, start)
        return evolve(self, jump=lattices.snapped(self.jump, units, is_update=True)), units

    def broken(self, x: JumpState, before: JumpState) -> Array:
        return jnp.isnan(x.clock.value) | is_broken(self.jump, x.x, before.x)

    def check_derivative(self, flags: Self) -> None:
        if any_flagged(flags.jump):
            raise no_derivative("`jumps`", "only the rates have one. Use finite differences.")

    @abstractmethod
    def steady_rates(self, x: JumpState) -> Array:
        """Those at which events are proposed, until the next step."""

    @abstractmethod
    def successors(self, x: Tree) -> Tree:
        """The user's state after each outcome. The first outcomes are the reactions, in order."""

    @abstractmethod
    def steer_by(
        self, x: JumpState, draw: Draw, tilts: Array, longest_wait: Array | None
    ) -> tuple[JumpState, Array]:
        """A step with these factors on the rates, and its log likelihood ratio."""

    @abstractmethod
    def _tilts(self, x: JumpState, draw: Draw, guide: StateFunction) -> Any:
        """The factors for this one step, which ask the guide only about states that may follow."""

    def steer(
        self, step: Array, x: JumpState, draw: Draw, guide: StateFunction
    ) -> tuple[JumpState, Array, Draw]:
        return *self.steer_by(x, draw, self._tilts(x, draw, guide), lifetime(guide)), draw

    def tilts_towards(self, guide: StateFunction, x: JumpState) -> Array:
        """The factor on each rate, even that of a reaction which cannot fire until later."""
        states = self.successors(x.x)

        def reached_by(state: Tree, reaction: Array) -> JumpState:
            return x._replace(x=state, reaction=reaction)

        successors = jax.vmap(reached_by)(states, indices(len(jax.tree.leaves(states)[0])))
        return tilt_for(self._changes_of(guide, x, successors))

    def neighbours(self, x: JumpState) -> Neighbours:
        """What each reaction would do to the state and to the rates."""
        rates = self.steady_rates(x)
        states = take(self.successors(x.x), indices(rates.size))

        def reached_by(rate: Array, state: Tree, reaction: Array) -> JumpState:
            return x._replace(x=choose(rate > 0, state, x.x), reaction=reaction)

        reached = jax.vmap(reached_by)(rates, states, indices(rates.size))
        after = jax.vmap(lambda y: self.steady_rates(x._replace(x=y)))(reached.x)
        return Neighbours(rates, states, reached, rates_after=after)

    def _changes_of(self, guide: StateFunction, x: JumpState, successors: JumpState) -> Array:
        """How the `guide` changes from `x` to each successor."""
        if isinstance(guide, Tangent) and self.tables is not None:
            return rises(self.tables, guide.slope) + jax.vmap(guide.rest)(successors)
        return jax.vmap(guide)(successors) - guide(x)

    def is_differentiable(
        self, rebuild: Callable[[Array], Self], vector: Array, steps: Array, states: JumpState
    ) -> Array:
        """A rate that would rise from zero opens paths that no run has taken."""
        direction = jnp.sqrt(jnp.arange(2, 2 + vector.size, dtype=vector.dtype))
        rates, slopes = jax.jvp(
            lambda moved: jax.vmap(rebuild(moved).steady_rates)(states), [vector], [direction]
        )
        return ~jnp.any((rates == 0) & (jnp.abs(slopes) > 0))
