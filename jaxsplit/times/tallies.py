"""Paths that add up their time in the event, and how often they enter it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.records import evolve
from ..base.types import Floats, Tree, real
from ..processes.dynamics import Stepper, rewound
from ..processes.passage import Passage
from ..processes.problems import orient
from ..processes.wrapped import Wrapped
from .cycles import FromEntrances, InCycle


class Tally(NamedTuple):
    inner: Tree
    time: Floats
    onsets: Floats

    @staticmethod
    def begun(states: InCycle) -> "Tally":
        return Tally(
            states, np.zeros(len(states.lane), real()), np.zeros(len(states.lane), np.int32)
        )


class Tallied(Wrapped):
    """The `inner` dynamics. A state counts for as long as the step from it lasts."""

    event: Passage
    """It says which states are in the event."""
    state_type = Tally

    def begin(self, x: Tree) -> Tally:
        return Tally(self.inner.begin(x), jnp.zeros((), real()), jnp.int32(0))

    def _holds(self, state: Tree) -> Array:
        return self.event.height_of(self.inner.observe(state)) >= self.event.target

    def arrive(self, x: Tally, inner: Tree) -> Tally:
        held = self._holds(x.inner)
        lasted = self.inner.time(jnp.int32(1), inner) - self.inner.time(jnp.int32(0), x.inner)
        return Tally(inner, x.time + held * lasted, x.onsets + (~held & self._holds(inner)))

    def stepper(self) -> Stepper:
        stepper = super().stepper()
        return stepper._replace(weight=stepper.weight + 2 * self.event.score.program.weight + 10)


def endless(passage: Passage) -> Passage:
    """The same paths, which the event does not stop."""
    return evolve(passage, threshold=real().type(orient(passage.event) * np.inf))


def tallied(cycles: Passage, event: Passage) -> Passage:
    """The passage whose paths run to the end of their cycles, and keep a tally."""
    dynamics = Tallied(cycles.dynamics.axis, cycles.dynamics, event)
    return evolve(endless(cycles), dynamics=dynamics)


class KeepingHits(FromEntrances):
    """Its results keep the whole state of each hit, from which its cycle can go on."""

    def sample_of(self, state: InCycle) -> InCycle:  # type: ignore[override]
        return rewound(self.dynamics, state)
