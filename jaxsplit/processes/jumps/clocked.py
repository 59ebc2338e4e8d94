"""What all jump processes share: a state with a clock, and listed reactions with tilted rates."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import field
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...backend import lattices
from ...backend.lattices import Units
from ...backend.traced import Traced
from ...base.arrays import Sum, choose, indices, take
from ...base.derivatives import any_flagged, no_derivative
from ...base.records import evolve, stored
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
from .forcing import forced
from .increments import SparseTables, rises
from .reactions import Rates

LEAST_TILT = 0.05
"""No rate is steered below this share of itself, in case the guide is wrong."""
LOG_LARGEST_TILT = 60
"""A larger factor would take a rate beyond float32."""
_MOST_HASTE = 2
"""If waits are cut shorter than by this factor, their weights have infinite variance."""
_LOG_WEIGHT_OF_A_WAIT = 2.0
"""A weight that has grown by this much can still be evened out by one split, into eight."""
_SHORTEST_WAIT = 1e-5
"""As a share of the horizon. A pause must move a clock in float32."""
_MOST_JUMPS_DUE = 64
"""This many more jumps may be hurried into the time that is left."""
HALTED = -1
PAUSED = -2
"""The `reaction` of a step in which only time has passed."""


def tilt_for(change: Array) -> Array:
    """The factor on the rate of a reaction that changes the guide by this much."""
    return jnp.exp(jnp.clip(jnp.nan_to_num(change), np.log(LEAST_TILT), LOG_LARGEST_TILT))


def lifetime(guide: StateFunction) -> Array | None:
    """The longest wait for which the tilts of this guide may stay as they are, if there is one."""
    return guide.lasts if isinstance(guide, Tangent) else None


def longest_safe_wait(rates: Array, tilts: Array, time: Array, horizon: Real) -> Array:
    """After this long a hurried wait should pause, so that the ensemble can split its path.

    Its weight grows exponentially, and would otherwise have so heavy a tail that most runs miss
    much of what passes through a state which the guide underestimates."""
    total = rates.sum()
    raised = jnp.sum(rates * tilts)
    raised *= restraint(total, raised, jnp.maximum(horizon - time, 0))
    wait = jnp.maximum(_LOG_WEIGHT_OF_A_WAIT / (raised - total), _SHORTEST_WAIT * horizon)
    return jnp.where(raised > _MOST_HASTE * total, wait, jnp.inf)


def log_ratio(firing: Array, extra_rate: Array, wait: Array | float) -> Array:
    """The log chance of a step under the true rates, minus that under the tilted ones. The reaction
    that fired adds `firing`, and during the `wait` the total rate was higher by `extra_rate`."""
    return firing + extra_rate * wait


def restraint(total: Array, raised: Array, time_left: Array | None) -> Array:
    """A factor on all the tilted rates, whose sum is `raised` where the true one is `total`.

    The ideal guide hurries a path only to meet a deadline. Where another is too low, it would
    rush a path out of the state with next to no weight, and the ways through it would be lost.
    With no `time_left` the waits cannot matter, and are left as they are."""
    if time_left is None:
        return jnp.where(raised > 0, total / raised, 1)
    most = _MOST_HASTE * total + _MOST_JUMPS_DUE / time_left
    is_rushed = raised > most
    return jnp.where(is_rushed, most, 1) / jnp.where(is_rushed, raised, 1)


class Wait(NamedTuple):
    length: Array
    time_left: Array
    """From its beginning to the next deadline."""


def log_ratio_of(rates: Array, log_tilts: Array, fired: Array, wait: Wait | None) -> Array:
    """The log ratio from every reaction's tilt and a mask of the one that `fired`. With no `wait`
    only the order of the jumps counts, so the tilted rates have the true ones' total."""
    log_tilt = jnp.sum(jnp.where(fired, log_tilts, 0))
    if wait is None:
        return jax.nn.logsumexp(log_tilts + jnp.log(rates / rates.sum())) - log_tilt
    total = rates.sum()
    extra = jnp.sum(rates * jnp.expm1(log_tilts))
    scale = restraint(total, total + extra, wait.time_left)
    firing = -log_tilt - jnp.where(fired.any(), jnp.log(scale), 0)
    return log_ratio(firing, scale * extra + (scale - 1) * total, wait.length)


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
    rates_after: Array
    """All the rates after it. One that cannot fire leaves them as they are."""


class ClockedDynamics(
    Dynamics[JumpState, Draw], OwnClock, Idling, Steering, Tabulation, Likelihood, Lattice
):
    """Dynamics whose state has a clock of its own, which a horizon stops."""

    jump: Traced
    """It gives the next state, which is its last argument too."""
    tables: SparseTables | None
    """The increments of a large network, if they are known and sparse."""
    forcing: Real | None = field(default=None, kw_only=True)
    """The chance of a forced jump in a steered step."""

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

    def with_forcing(self, chance: Real | None) -> Self:
        return evolve(self, forcing=chance)

    def _forced(self, rates: Rates, tilts: Rates, time_left: Array | None) -> Any:
        return tilts if self.forcing is None else forced(rates, tilts, self.forcing, time_left)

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

        def rates_after(rate: Array, state: Tree) -> Array:
            return self.steady_rates(x._replace(x=choose(rate > 0, state, x.x)))

        return Neighbours(rates, states, jax.vmap(rates_after)(rates, states))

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
