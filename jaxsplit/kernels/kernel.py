"""What a Markov kernel provides: moves that leave the inputs' law, given a level, unchanged."""

from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .. import checks
from ..engine.arrays import Tree, choose
from ..engine.noise import Stream
from ..records import Record, settle, static
from .aiming import Aim
from .target import Target


class Moved(NamedTuple):
    states: Tree
    levels: Array
    changed: Array
    called: Array
    """The rows whose score was worked out."""


class Kernel(Record):
    """The base of the kernels. Its methods act on a batch of chains."""

    _: KW_ONLY
    steps: int | None = static(default=None)
    _default_steps: ClassVar[int] = 10

    def __post_init__(self) -> None:
        if self.steps is not None:
            settle(self, steps=checks.integer("steps", self.steps))

    def _bind(self, target: Target) -> "Kernel":
        """Check that the kernel suits `target`, and trace the user's functions."""
        return self

    def _encode(self, target: Target, latent: Array) -> Tree:
        """The chain's state at a latent vector."""
        return latent

    def _inputs(self, target: Target, state: Tree) -> Tree:
        """The user's input at a chain's state."""
        return target.law._decode(state)

    def _first_tuning(self, target: Target) -> Tree:
        return ()

    def _survey(self, tuning: Tree, states: Tree, alive: Array) -> Tree:
        """Adapt to where the particles are."""
        return tuning

    def _aim(self, states: Tree, levels: Array, alive: Array) -> Aim | None:
        """A direction for long chains to redraw along, if the kernel can use one."""
        return None

    def _tune(self, tuning: Tree, accepted: Array, proposed: Array) -> Tree:
        """Adapt to how many proposals were accepted."""
        return tuning

    def _propose(
        self, target: Target, tuning: Tree, streams: Stream, index: Array, states: Tree
    ) -> tuple[Tree, Array]:
        """Proposals, and which of them pass the Metropolis test of the inputs' own law."""
        raise NotImplementedError

    def _move(
        self,
        target: Target,
        tuning: Tree,
        streams: Stream,
        index: Array,
        states: Tree,
        levels: Array,
        bounds: Array,
        active: Array,
    ) -> Moved:
        """One step of the active chains, within `level >= bounds`."""
        proposals, allowed = self._propose(target, tuning, streams, index, states)
        called = active & allowed
        proposed = target.levels(jax.vmap(lambda s: self._inputs(target, s))(proposals), called)
        # A NaN is accepted and then kept, so that the caller finds the input at fault.
        changed = called & ~(proposed < bounds) & ~jnp.isnan(levels)
        states, levels = choose(changed, (proposals, proposed), (states, levels))
        return Moved(states, levels, changed, called)
