"""A process cut into cycles: from an entrance to the basin, up past a mark, and back.

The mark keeps a path that dithers on the boundary from making many tiny cycles. A cycle begins in
the basin, not at the mark, so a rare jump from the basin straight to the threshold is counted.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base import purposes
from ..base.arrays import size, take
from ..base.noise import Stream, below, derive
from ..base.records import evolve
from ..base.types import Floats, Real, Tree, real
from ..processes.dynamics import Stepper
from ..processes.passage import Passage, PathPoint
from ..processes.wrapped import Wrapped

_LEAVING, _RISEN, _BACK = range(3)


class InCycle(NamedTuple):
    inner: Tree
    phase: Floats
    lane: Floats
    """Which of the independent long paths this cycle's start came from."""


class Cycles(Wrapped):
    """The `inner` dynamics, which halt at the end of a cycle."""

    whole: Passage
    """It gives the heights."""
    boundary: Real
    """The basin lies at this height and below."""
    mark: Real
    state_type = InCycle

    def begin(self, x: Tree) -> InCycle:
        return InCycle(self.inner.begin(x), jnp.int32(_LEAVING), jnp.int32(0))

    def arrive(self, x: InCycle, inner: Tree) -> InCycle:
        height = self.whole.height(inner)
        back = (x.phase != _LEAVING) & (height <= self.boundary)
        phase = jnp.where(back, _BACK, jnp.where(height >= self.mark, _RISEN, x.phase))
        return InCycle(inner, phase, x.lane)

    def has_halted(self, x: InCycle) -> Array:
        return (x.phase == _BACK) | super().has_halted(x)

    def stepper(self) -> Stepper:
        stepper = super().stepper()
        return stepper._replace(weight=stepper.weight + self.whole.score.program.weight + 6)


class StateBox(NamedTuple):
    """The least and the greatest value of each number of a state, as the user sees it."""

    low: Tree
    high: Tree

    def bounds_hold(self, state: Tree) -> Tree:
        """Whether each number lies within its own bounds."""
        return jax.tree.map(lambda x, low, high: (low <= x) & (x <= high), state, *self)


class JoinedCycles(Cycles):
    """Runs of successive cycles, up to one that enters the basin at a `usual` state."""

    usual: StateBox

    def arrive(self, x: InCycle, inner: Tree) -> InCycle:
        after = super().arrive(x, inner)
        within = self.usual.bounds_hold(self.inner.observe(inner))
        is_usual = jnp.stack([jnp.all(leaf) for leaf in jax.tree.leaves(within)]).all()
        goes_on = (after.phase == _BACK) & ~is_usual
        return after._replace(phase=jnp.where(goes_on, _LEAVING, after.phase))

    def stepper(self) -> Stepper:
        stepper = super().stepper()
        return stepper._replace(weight=stepper.weight + size(self.usual.low))


def in_cycles(
    whole: Passage, boundary: float, mark: float, usual: StateBox | None = None
) -> Passage:
    """The passage whose paths are single cycles of `whole`, or runs of them to a `usual` state."""
    inner = whole.dynamics
    height = real().type
    parts = inner.axis, inner, whole, height(boundary), height(mark)
    cycles = Cycles(*parts) if usual is None else JoinedCycles(*parts, usual)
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
        return True

    def is_absorbed(self, state: InCycle) -> Array:
        return state.phase == _BACK

    def secured_height(self, state: InCycle) -> Array:
        assert isinstance(self.dynamics, Cycles)
        height = self.height(state)
        return jnp.where(state.phase == _LEAVING, jnp.maximum(height, self.dynamics.mark), height)

    def sample_of(self, state: InCycle) -> Floats:
        return state.lane
