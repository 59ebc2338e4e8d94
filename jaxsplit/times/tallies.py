"""Paths that add up their time in the event, and how often they enter it.

Their rare jumps are forced, so a rare stay counts by its chance times its length.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.records import evolve
from ..base.types import Floats, Tree, real
from ..processes.dynamics import Stepper, rewound, steering_with
from ..processes.jumps.forcing import usual_chance
from ..processes.passage import Passage
from ..processes.problems import orient
from ..processes.wrapped import Wrapped
from .cycles import FromEntrances, InCycle

_FIRST_CHANCE = 0.25
"""That of a forced jump in a first step. It falls as the square of the step's number, and so about
doubles the variance of a usual cycle. A reliable system's cycles have only a few steps."""


class Tally(NamedTuple):
    inner: Tree
    time: Floats
    onsets: Floats
    log_weight: Floats

    @staticmethod
    def begun(states: InCycle) -> "Tally":
        zero = np.zeros(len(states.lane), real())
        return Tally(states, zero, zero.astype(np.int32), zero)


class Tallied(Wrapped):
    """The `inner` dynamics. A state counts for as long as the step from it lasts."""

    event: Passage
    """It says which states are in the event."""
    state_type = Tally

    def begin(self, x: Tree) -> Tally:
        zero = jnp.zeros((), real())
        return Tally(self.inner.begin(x), zero, jnp.int32(0), zero)

    def _holds(self, state: Tree) -> Array:
        return self.event.height_of(self.inner.observe(state)) >= self.event.target

    def arrive(self, x: Tally, inner: Tree) -> Tally:
        held = self._holds(x.inner)
        lasted = self.inner.time(jnp.int32(1), inner) - self.inner.time(jnp.int32(0), x.inner)
        onsets = x.onsets + (~held & self._holds(inner))
        return Tally(inner, x.time + held * lasted, onsets, x.log_weight)

    def _forced_move(self, step: Array, x: Tally, draw: Tree) -> Tally:
        chance = _FIRST_CHANCE / (1 + step.astype(real()) / 2) ** 2 + usual_chance(step)
        steer = steering_with(self.inner, chance).steer
        inner, log_ratio, _ = steer(step, x.inner, draw, lambda _: jnp.zeros((), real()))
        return self.arrive(x, inner)._replace(log_weight=x.log_weight + log_ratio)

    def stepper(self) -> Stepper:
        stepper = super().stepper()
        if self.event.is_jump_process:
            stepper = stepper._replace(move=self._forced_move, weight=2 * stepper.weight)
        return stepper._replace(weight=stepper.weight + 2 * self.event.score.program.weight + 10)


def endless(passage: Passage) -> Passage:
    """The same paths, which the event does not stop."""
    return evolve(passage, threshold=real().type(orient(passage.event) * np.inf))


def tallied(cycles: Passage, event: Passage) -> Passage:
    """The passage whose paths are those `cycles`, and keep a tally."""
    return evolve(cycles, dynamics=Tallied(cycles.dynamics.axis, cycles.dynamics, event))


class KeepingHits(FromEntrances):
    """Its results keep the whole state of each hit, from which its cycle can go on."""

    def sample_of(self, state: InCycle) -> InCycle:  # type: ignore[override]
        return rewound(self.dynamics, state)
