"""A mode cut into cycles: from an entrance to its basin, up past a mark, and back to a usual state.

The mark keeps a path that dithers on the boundary from making many tiny cycles. A cycle begins in
the basin, not at the mark, so a rare jump from the basin straight to the threshold is counted.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base import purposes
from ..base.arrays import size, take
from ..base.noise import Stream, below, derive
from ..base.records import evolve
from ..base.types import Floats, Real, Tree, real
from ..ensemble.tangents import is_large_network
from ..processes.dynamics import Stepper
from ..processes.jumps.thinning import is_in_phase
from ..processes.passage import Passage, PathPoint
from ..processes.wrapped import Wrapped
from .boxes import Cores, StateBox

_LEAVING, _RISEN, _BACK = range(3)


class Ending(NamedTuple):
    """Where a cycle ends."""

    boundary: Real
    """The basin lies at this height and below."""
    mark: Real
    usual: StateBox

    @staticmethod
    def within(box: StateBox) -> "Ending":
        """At any step into the box, whatever the score does."""
        return Ending(np.inf, -np.inf, box)

    @staticmethod
    def never(example: Tree) -> "Ending":
        return Ending(-np.inf, np.inf, StateBox.of_all(example))


class InCycle(NamedTuple):
    inner: Tree
    phase: Floats
    lane: Floats
    """Which of the independent long paths this cycle's start came from."""

    @property
    def is_back(self) -> Any:
        return self.phase == _BACK


class Cycles(Wrapped):
    """The `inner` dynamics, which halt at the end of a cycle, or in the core of another mode. With
    a periodic schedule, they do so only at the end of a period."""

    whole: Passage
    """It gives the heights."""
    ending: Ending
    others: Cores | None
    state_type = InCycle

    def begin(self, x: Tree) -> InCycle:
        return InCycle(self.inner.begin(x), jnp.int32(_LEAVING), jnp.int32(0))

    def arrive(self, x: InCycle, inner: Tree) -> InCycle:
        boundary, mark, usual = self.ending
        height = self.whole.height(inner)
        has_risen = (x.phase != _LEAVING) | (mark == -jnp.inf)
        enters = has_risen & (height <= boundary)
        is_usual = usual.holds(self.inner.observe(inner)) & is_in_phase(self.inner, inner)
        on_its_way = jnp.where(height >= mark, _RISEN, x.phase)
        phase = jnp.where(enters, jnp.where(is_usual, _BACK, _LEAVING), on_its_way)
        return InCycle(inner, phase.astype(jnp.int32), x.lane)

    def has_halted(self, x: InCycle) -> Array:
        has_halted = x.is_back | super().has_halted(x)
        if self.others is None:
            return has_halted
        has_left = self.others.hold(self.observe(x)).any() & is_in_phase(self.inner, x.inner)
        return has_halted | has_left

    def stepper(self) -> Stepper:
        stepper = super().stepper()
        own = self.whole.score.program.weight + size(self.whole.start.output) + 6
        return stepper._replace(weight=stepper.weight + own)


def in_cycles(whole: Passage, ending: Ending, others: Cores | None = None) -> Passage:
    """The passage whose paths are single cycles of `whole`."""
    inner = whole.dynamics
    ending = Ending(real().type(ending.boundary), real().type(ending.mark), ending.usual)
    cycles = Cycles(inner.axis, inner, whole, ending, others)
    return evolve(whole, from_latent=None, dynamics=cycles)


def cycle_starts(states: Tree, lanes: Floats) -> InCycle:
    return InCycle(states, np.full(len(lanes), _LEAVING, np.int32), np.asarray(lanes, np.int32))


class FromEntrances(Passage[InCycle]):
    """Cycles that start at one of the first `size` of some `entrances`, drawn at random."""

    entrances: InCycle
    size: Array

    @classmethod
    def of(cls, passage: Passage, entrances: InCycle, size: int) -> Self:
        return cls(**vars(passage), entrances=entrances, size=np.int32(size))  # type: ignore[arg-type]

    def origin(self, stream: Stream) -> PathPoint:
        row = below(derive(stream, 0, purposes.ENTRANCE), self.size)
        return self.point_at(take(self.entrances, row))

    @property
    def can_absorb(self) -> bool:
        # To ask that of every successor would take ten times as long as a large network's step.
        return not is_large_network(self)

    def is_absorbed(self, state: InCycle) -> Array:
        return state.is_back

    def secured_height(self, state: InCycle) -> Array:
        assert isinstance(self.dynamics, Cycles)
        height = self.height(state)
        mark = self.dynamics.ending.mark
        return jnp.where(state.phase == _LEAVING, jnp.maximum(height, mark), height)

    def sample_of(self, state: InCycle) -> Floats:
        return state.lane
