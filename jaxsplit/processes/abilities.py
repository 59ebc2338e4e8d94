"""What only some processes can do. Dynamics offer an ability by subclassing it, and are asked for
it with `Dynamics.ability`. In each, `X` is the dynamics' own state."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ..backend.lattices import Units
from ..backend.traced import Traced
from ..base.noise import Stream
from ..base.types import Real, Tree

X = Any
StateFunction = Callable[[X], Array]


@dataclass(frozen=True)
class Tangent:
    """A `StateFunction` near one state, in a form that jumps can read with no successor in hand:
    its change is `slope` times the increment of the user's state, plus `rest` of the successor."""

    function: StateFunction
    slope: Tree
    rest: StateFunction
    lasts: Array | None
    """After this time it is out of date, so a wait that is tilted by it should pause."""

    def __call__(self, x: X) -> Array:
        return self.function(x)


class Appraisal(NamedTuple):
    """How well a guide fits a step that has been taken."""

    log_ratio: Array
    """The log likelihood of the step, minus that with steering by the guide."""
    residual: Array
    """By how much, in logarithm, exp(guide) misses being a martingale over the step."""
    value: Array
    """The guide where the step began."""


class Steering(ABC):
    """Steps that can be tilted up a guide. Without it, an ensemble has weight windows alone."""

    def obstacle(self, guide: Traced) -> str | None:
        """Why steps cannot be steered by a function like `guide`, if they cannot."""
        return None

    def for_network(self) -> Self:
        """The same dynamics, set to be steered by a guide that is a large function."""
        return self

    def with_forcing(self, chance: Real | None) -> Self:
        """The same dynamics, in whose steered step the jumps that a guide would starve share this
        `chance`. Noise has no such part: every direction of it is tried anyway."""
        return self

    @abstractmethod
    def steer(self, step: Array, x: X, draw: Any, guide: StateFunction) -> tuple[X, Array, Any]:
        """A step that is tilted up `guide(x)`: the next state, the log likelihood ratio, and the
        draw that would have made the same step untilted."""

    @abstractmethod
    def appraise(
        self, step: Array, x: X, after: X, draw: Any, guide: StateFunction, later: StateFunction
    ) -> Appraisal:
        """Judge a guide by the step from `x` to `after`. `later` is the guide at the step's end."""


class Transitions(NamedTuple):
    """Some states that may follow each of a row of states, shaped (successors, row)."""

    states: X
    rates: Array
    """Per unit of time."""
    cost: Array


class Tabulation(ABC):
    """Moves from which a guide can be tabulated over the score. Without it, one is learned."""

    table_suffices = True
    """Whether that table is as good as a learned guide, for a scalar state."""

    def exploring(self, height: Callable[[Tree], Array]) -> Self:
        """The dynamics for a pilot, which must get to every `height` of the user's state."""
        return self

    @abstractmethod
    def transitions(self, steps: Array, states: X, streams: Stream, active: Array) -> Transitions:
        """Successors of each state, by which to measure how the score moves there."""


class Likelihood(ABC):
    """Steps with a known probability. Without it, there is no gradient in their parameters."""

    @abstractmethod
    def check_derivative(self, flags: Any) -> None:
        """Refuse a derivative in the flagged leaves that cannot be estimated."""

    @abstractmethod
    def log_likelihood(self, moved: Any, step: Array, x: X, after: X, draw: Any) -> Array:
        """A function of the `moved` dynamics with the gradient of this step's log probability."""

    def is_differentiable(
        self, rebuild: Callable[[Array], Any], vector: Array, steps: Array, states: X
    ) -> Array:
        """Whether `log_likelihood` sees all that `rebuild(vector)` changes, at these states."""
        return jnp.array(True)


class PrecisionChecks(ABC):
    """Ways to see that floats are too coarse for a step."""

    @abstractmethod
    def too_fine(self, steps: Array, states: X, streams: Stream) -> Array:
        """For each state and coordinate, whether a step moves it by only a few floats."""

    def unresolved_chance(self, stream: Stream, x: X) -> Array:
        """Whether the step from `x` draws an event that is too unlikely for its uniform."""
        return jnp.array(False)


class ContinuousPaths(ABC):
    """Noise that moves the state smoothly, so that crossings between steps can be allowed for."""

    @abstractmethod
    def spread(self, step: Array, x: X, score: Traced) -> Array:
        """The standard deviation of one step of the score."""

    @abstractmethod
    def direction(self, step: Array, x: X) -> Tree:
        """A way in which the noise moves the user's state."""


class OwnClock(ABC):
    """Jumps in continuous time, whose state holds the time."""

    @abstractmethod
    def rewound(self, x: X) -> X:
        """The same state, with its clock back at zero."""


class Idling(ABC):
    """Steps in which only time passes. They must not end a path that starts on its floor."""

    @abstractmethod
    def has_idled(self, x: X) -> Array:
        """Whether the step that led to `x` was such."""


class TimeDependence(ABC):
    """Steps whose law may change with time."""

    @abstractmethod
    def depends_on_time(self, states: X) -> Array:
        """Whether that of a step from any of these states does."""


class Lattice(ABC):
    """Sums that can be kept on their lattice."""

    @abstractmethod
    def on_lattice(self, start: list[Units]) -> tuple[Self, list[Units]]:
        """The dynamics that do so from a start with these units, and the units of their states."""
