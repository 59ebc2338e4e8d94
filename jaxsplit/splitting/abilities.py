"""What only some methods can do. A method offers one by subclassing it."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

from jax import Array

from ..base.noise import Stream
from ..base.types import Tree
from .space import Space
from .state import State


class SharesFit(ABC):
    """The replicas that `rel_error` adds can begin with the first one's `Run.fit`."""

    @property
    def has_fit(self) -> bool:
        """Whether this problem needs one."""
        return True

    @abstractmethod
    def init_from(self, space: Space, stream: Stream, log_p_stop: Array, fit: Any) -> State:
        """The first state of such a replica."""

    @abstractmethod
    def fit_of(self, state: State) -> Tree:
        """The fit that a replica has so far."""


class Carried(NamedTuple):
    """What a run on a neighbouring problem has found."""

    fit: Tree
    log_p: float


class Trains(SharesFit):
    """A run that needs a fit begins with rounds of training, which do not depend on `n`.

    `Method.step` is called only after them."""

    @abstractmethod
    def is_training(self, state: State) -> Array:
        """Whether another round is due, unless the run has ended."""

    @abstractmethod
    def train(self, space: Space, state: State) -> State:
        """One round. Under `vmap` it is called on trained runs too, and must then do no work."""

    @abstractmethod
    def trainer(self) -> Self:
        """The method as far as `train` needs it, which is the same for every `n`."""

    @abstractmethod
    def with_population(self, state: State, source: State | None) -> State:
        """`state`, with those parts of `source` whose shapes depend on `n`; or with none."""

    @abstractmethod
    def carried_into(self, space: Space, state: State, carried: Carried) -> State:
        """On the host, a first `state` whose training begins with the fit of a neighbouring
        problem; or as it is, if it cannot use that."""


class Bounds(ABC):
    """A method with no levels of its own can tell when p lies below `p_min`; see `minimum`."""

    @abstractmethod
    def watched(self, space: Space, state: State, log_p_min: Array) -> State:
        """The state after a step, which is made to end with a bound once one will do."""


class Forks(ABC):
    """Several threads can share the work of one replica."""

    @property
    @abstractmethod
    def parts(self) -> int:
        """How many, at most."""

    @abstractmethod
    def can_fork(self, state: State) -> Array | bool:
        """Whether the run has come to the work that they can share."""

    @abstractmethod
    def fork(self, state: State, threads: int) -> list[State]:
        """On the host, a state for each thread, whose steps do that thread's share of the work."""

    @abstractmethod
    def join(self, forks: list[State]) -> State:
        """On the host, the state of the run, after its forks have taken any number of steps."""
