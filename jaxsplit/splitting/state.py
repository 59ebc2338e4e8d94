"""The loop state that every method shares."""

import enum
from typing import Any, Generic, NamedTuple, TypeVar

from jax import Array

from ..base.arrays import indices
from ..base.noise import Stream, derive
from ..base.schema import stored
from ..base.types import Tree
from .history import LevelHistory
from .space import Offspring, Particles

Extra = TypeVar("Extra")
"""What a method keeps besides the fields that all methods share."""


class Purpose(enum.IntEnum):
    """What the random numbers of a step are for. Each purpose has a stream of its own."""

    MOVES = 0
    """Simulating paths, or moving or drawing inputs."""
    SELECTION = 1
    """Resampling and splitting; and for the weighted ensemble, fitting its table."""
    PARENTS = 2
    MARKS = 3
    """The last-particle algorithm draws these two: where a walk starts, and its records."""


@stored(
    "State",
    "stream iteration=tick history=ledger particles ancestor=family size "
    "offspring=order tuning extra=own",
    added="knots lowered",
)
class State(NamedTuple, Generic[Extra]):
    """The loop state of every method."""

    stream: Stream
    iteration: Array
    history: LevelHistory
    particles: Particles
    ancestor: Array
    """For each slot, the particle of the first generation from which it descends."""
    size: Array
    """How many slots are in use."""
    offspring: Offspring
    """The children that the next step begins by making."""
    tuning: Tree
    extra: Extra
    knots: Array | None = None
    """For a system, what its pilot found; see `System`."""
    lowered: Any = None
    """With `p_min`, the level to which the goal has been lowered; infinite until it has."""

    def draw(self, purpose: Purpose) -> Stream:
        """This step's random numbers for one purpose."""
        return derive(self.stream, self.iteration, int(purpose))

    @property
    def occupied(self) -> Array:
        return indices(self.ancestor.size) < self.size
