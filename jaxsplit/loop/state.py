"""The loop state that every method shares."""

from typing import NamedTuple

from jax import Array

from ..core.schema import stored
from ..core.types import Tree
from ..engine.arrays import indices
from ..engine.noise import Stream, derive
from ..particles.protocol import Offspring, Particles
from .history import LevelHistory


@stored(
    "State",
    "stream iteration=tick history=ledger particles ancestor=family size "
    "offspring=order tuning extra=own",
)
class State(NamedTuple):
    """The loop state of every method."""

    stream: Stream
    iteration: Array
    history: LevelHistory
    particles: Particles
    ancestor: Array
    size: Array
    """How many slots are in use."""
    offspring: Offspring
    """The children that the next step begins by making."""
    tuning: Tree
    extra: Tree = None
    """Whatever else the method keeps."""

    def draw(self, purpose: int) -> Stream:
        """This step's random numbers for one purpose."""
        return derive(self.stream, self.iteration, purpose)

    @property
    def occupied(self) -> Array:
        return indices(self.ancestor.size) < self.size
