"""Holding the tilts of a jump process for several jumps.

The guide costs several times as much as the jump that it steers, and on a long path one jump hardly
changes its tilts. Weights take the tilts that were used, so stale ones cost variance alone. The
lessons show how much, and so for how long tilts may be held.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..base.arrays import count, when, zeros
from ..base.types import Function, T, Tree
from ..processes.dynamics import offered
from ..processes.jumps.clocked import ClockedDynamics, JumpState
from ..processes.jumps.thinning import draws_sizes
from ..processes.jumps.tilting import lifetime
from ..processes.passage import Passage
from .proposals import StateGuide, Step, for_successors, in_columns
from .tangents import is_large_network

MOST_DOUBLINGS = 3
"""Tilts serve for 1, 2, 4 or 8 jumps, which all divide a block of steps."""
_ADDED_SHARE = 0.1
_MOST_ADDED = 0.2
"""Holding may add that share to the variance of a path's log weight, and at most so much."""
PROBES = 2048
"""So many lessons show how fast tilts go stale."""


class Tilts(NamedTuple):
    """What a guide says at the state of each lane. The lanes lie last."""

    value: Array
    factors: Array
    """There is a row for each reaction."""
    longest_wait: Array | None


def can_hold(passage: Passage) -> bool:
    """Whether each reaction has one outcome, at which the guide can be asked even if the reaction
    cannot fire. A user's loop might not return from there."""
    jumps = passage.dynamics
    if not isinstance(jumps, ClockedDynamics) or draws_sizes(jumps) or jumps.stepper().loops:
        return False
    programs = [x.program for x in (passage.score, passage.stop) if x is not None]
    return not any(x.uses("while") or x.calls_host for x in programs)


def _in_lanes(passage: Passage, function: Function) -> Function:
    return in_columns(function) if is_large_network(passage) else jax.vmap(function)


def tilts_at(
    passage: Passage, guide_of: Callable[[T], StateGuide], settings: T, states: JumpState
) -> Tilts:
    """The tilts of each lane, by the guide of its own row of `settings`."""

    def of_one(setting: T, x: JumpState) -> Tilts:
        guide = for_successors(passage, guide_of(setting), x.clock.value, x)
        factors = offered(passage.dynamics, ClockedDynamics).tilts_towards(guide, x)
        return Tilts(value=guide(x), factors=factors, longest_wait=lifetime(guide))

    return jax.tree.map(jnp.transpose, _in_lanes(passage, of_one)(settings, states))


def steered(passage: Passage, tilts: Tilts, states: JumpState, draws: Any) -> tuple[Tree, Array]:
    """The next state of each lane, and the log likelihood ratio of its step."""
    steer = offered(passage.dynamics, ClockedDynamics).steer_by
    return _in_lanes(passage, steer)(states, draws, tilts.factors.T, tilts.longest_wait)


def holding_loop(
    step: Callable[[Tilts, Array, T], T],
    look: Callable[[T], Tilts],
    carry: T,
    length: int,
    doublings: Array,
) -> T:
    """A block of `step(tilts, index, carry)`, with a new `look` every 2**doublings steps."""
    look = jax.jit(look)  # It is then traced only once.

    def held_step(index: Array, both: tuple[Tilts, T]) -> tuple[Tilts, T]:
        tilts, now = both
        tilts = when(index % 2**doublings == 0, functools.partial(look, now), tilts)
        return tilts, step(tilts, index, now)

    blank = zeros(jax.eval_shape(look, carry))
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(length), held_step, (blank, carry))[1]


def doublings_for(
    passage: Passage, guide: StateGuide, steps: Step, stands_for: Array, evenness: Array
) -> Array:
    """How long `guide` may be held, on paths in which each of the `steps` stands for so many.
    The `evenness` of those paths' weights shows how much variance they have already."""
    both = jax.tree.map(lambda *x: jnp.concatenate(x), steps.before, steps.after)
    factors = tilts_at(passage, lambda _: guide, None, both).factors
    stale, fresh = jnp.split(factors, 2, axis=1)
    rates = _in_lanes(passage, offered(passage.dynamics, ClockedDynamics).steady_rates)
    wanted = rates(steps.after).T * fresh
    # This is the chi-square divergence of a step that has the tilts of the step before it.
    divergence = jnp.sum(wanted * (stale / fresh + fresh / stale - 2), axis=0) / wanted.sum(axis=0)
    level, ended = jax.vmap(passage.evaluate)(steps.number + 1, steps.after)
    goes_on = ~ended & (level < passage.goal) & (wanted.sum(axis=0) > 0)
    of_a_path = jnp.mean(jnp.where(goes_on & (stands_for > 0), stands_for * divergence, 0))
    # Tilts stray as a random walk does, so the divergence grows with their age.
    mean_ages = (2 ** jnp.arange(1, MOST_DOUBLINGS + 1) - 1) / 2
    allowed = jnp.minimum(-_ADDED_SHARE * jnp.log(evenness), _MOST_ADDED)
    return count(mean_ages * of_a_path <= allowed)
