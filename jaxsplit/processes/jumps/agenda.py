"""What befalls a jump process apart from its reactions: changes and breaks at set times."""

from abc import abstractmethod
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...backend.lattices import Units
from ...backend.precision import remedy
from ...base.arrays import Sum
from ...base.records import Record
from ...base.types import Real, Tree, real

_MARGIN = 4
"""Rates are read so many gaps between floats from a break, where rounding cannot carry a
comparison with the time to the wrong side."""
_SAME_TIME = 1e-12
"""Times that differ by this share, as 3 * 0.1 and 0.3 do, are meant to be one."""


def _margin() -> float:
    return _MARGIN * float(np.finfo(real()).eps)


def just_after(time: Real) -> Array:
    return jnp.maximum(time * (1 + _margin()), np.finfo(real()).tiny / _margin())


def in_two_floats(times: np.ndarray) -> Sum:
    """Times with what float32 loses of them, which would be a part in fifty of a short pulse."""
    value = times.astype(real())
    lost = np.subtract(times, value, out=np.zeros_like(times), where=np.isfinite(value))
    return Sum(value, lost.astype(real()))  # type: ignore[arg-type]


def are_distinct(times: np.ndarray) -> np.ndarray:
    """Whether each of some sorted times differs from the one before."""
    return np.diff(times, prepend=-1) > _SAME_TIME * times


def require_resolved(times: np.ndarray) -> None:
    """Refuse sorted breaks with no room between them in which to read the rates."""
    times = times[are_distinct(times)]
    if (close := np.flatnonzero(np.diff(times) < 3 * _margin() * times[1:])).size:
        first, second = times[close[0] : close[0] + 2].tolist()
        raise ValueError(
            f"The times {first!r} and {second!r} are too close for {real()} to tell what the rates "
            f"are between them. {remedy(real())}"
        )


class Piece(NamedTuple):
    """The time from one break to the next."""

    since: Array
    until: Sum

    def inside(self, time: Array) -> Array:
        """The nearest time that is surely on this side of both breaks."""
        return jnp.clip(time, self.since * (1 + _margin()), self.until.value * (1 - _margin()))


class Followed(NamedTuple):
    x: Tree
    memory: Tree
    sound: Array | bool


class Agenda(Record):
    """A path pauses at each of its times. How far it has come is in its `memory`, and is never
    read off the clock: a jump whose time rounded past a dose would then skip it."""

    @abstractmethod
    def begin(self, x: Tree) -> Tree:
        """The memory of a path that starts at `x`."""

    @abstractmethod
    def times(self, x: Tree) -> Array:
        """All the breaks that a path at `x` knows of. There may be none."""

    @abstractmethod
    def piece(self, x: Tree, memory: Tree) -> Piece:
        """The one that a path is in."""

    @abstractmethod
    def follow(self, x: Tree, memory: Tree, time: Array, is_due: Array) -> Followed:
        """What comes of a step that led to `x`. It `is_due` if it came to the end of its piece."""

    def on_lattice(self, units: list[Units]) -> tuple[Self, list[Units]]:
        """As `Lattice.on_lattice`."""
        return self, units

    def broken(self, x: Tree, before: Tree) -> Array | bool:
        return False

    def piece_at(self, time: Array, x: Tree) -> Piece:
        """For a check that follows no path."""
        times = self.times(x)
        until = jnp.min(times, initial=jnp.inf, where=times > time)
        return Piece(jnp.max(times, initial=0, where=times <= time), Sum(until, 0 * time))
