"""What a method must provide, what it may declare, and the abilities that only some have."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Generic, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from ..base import checks
from ..base.noise import Stream
from ..base.records import Record, evolve, set_fields, static
from ..base.types import Function, Tree, real
from ..kernels.kernel import Kernel, Rejection
from ..processes.problems import Exceedance, FirstPassage, Problem
from .audits.scouts import Hits
from .outcome import Run
from .space import Particles, Space
from .spaces import make_space
from .stages import summarise
from .state import Extra, State


class Method(Record, Generic[Extra]):
    """A way to estimate a probability: pure `init`, `step` and `finish`, for a driver to call.

    It is generic in what it keeps in `State.extra`.
    A subclass makes fields of the options that it takes. The others keep their values here.
    """

    n: int = static()

    problems: ClassVar[tuple[type, ...]] = (Exceedance, FirstPassage)
    """The kinds of problem that it takes."""
    finds_quantiles: ClassVar[bool] = True
    weighted: ClassVar[bool] = False
    """Whether its hits carry unequal weights. It then has no levels and no lineages to replay."""
    replays: ClassVar[bool] = True
    """Whether it branches a path by running it again from its key."""
    climbs_score: ClassVar[bool] = True
    """Whether the score decides where it looks, and so can lead it past a failure mode."""
    least_n: ClassVar[int] = 2

    @property
    def guide(self) -> Function | None:
        return None

    @property
    def kernel(self) -> Kernel | Rejection | None:
        return None

    @property
    def lanes(self) -> int | None:
        return None

    @property
    def max_levels(self) -> int | None:
        return None

    @property
    def estimator(self) -> str | None:
        return None

    def __post_init__(self) -> None:
        set_fields(self, n=checks.integer("n", self.n, self.least_n))
        for name, value in (("lanes", self.lanes), ("max_levels", self.max_levels)):
            if value is not None:
                set_fields(self, **{name: checks.integer(name, value, most=2**24)})
        if self.guide is not None:
            checks.function("guide", self.guide, "guide(t, x)")
        if not isinstance(self.kernel, Kernel | Rejection | None):
            raise TypeError(
                "`kernel` must come from `js.kernels`, such as `js.kernels.PCN()`, not "
                f"{self.kernel!r}. Wrap your own proposal in `js.kernels.Custom`."
            )

    def check(self, problem: Problem) -> None:
        """Refuse a problem that the method cannot take."""
        if not isinstance(problem, self.problems):
            other = "AMS" if isinstance(problem, FirstPassage) else "SubsetSimulation"
            raise TypeError(
                f"`method` cannot be `{type(self).__name__}` for this `{type(problem).__name__}` "
                f"problem. Use `js.{other}(n)`."
            )

    def make_space(self, problem: Problem) -> Space:
        """Trace the problem, with the method's own functions."""
        return make_space(problem, self.guide, self.kernel, self.lanes)

    def bind(self, space: Space, sign: int) -> Self:
        """The method as it is compiled: in levels, and without what `space` now holds."""
        return evolve(self, guide=None, kernel=None)

    @abstractmethod
    def init(self, space: Space, stream: Stream, log_p_stop: Array) -> State[Extra]:
        """The first state. A quantile's run ends once it is surely past `log_p_stop`."""

    @abstractmethod
    def step(self, space: Space, state: State[Extra]) -> State[Extra]:
        """One step. Under `vmap` it is called on finished runs too, and must then do no work."""

    def finish(self, space: Space, state: State[Extra]) -> Run:
        return summarise(space, state, self.n)

    def particle_weights(self, state: State[Extra]) -> Array | None:
        """The weight of each of the state's particles, unless all weigh the same."""
        return None

    def final_hits(self, space: Space, state: State[Extra]) -> Hits:
        """The particles with which a run on inputs has ended."""
        history = state.history
        last_level = history.levels[jnp.maximum(history.stages - 1, 0)]
        level = jnp.where(jnp.isfinite(space.goal), space.goal, last_level)
        hit = state.occupied & (state.particles.level >= level)
        return Hits(state.particles, hit.astype(real()), level, plain_draws=self.n)

    def share_done(self, space: Space, state: State[Extra]) -> Array:
        """About how much of the run is behind it, for the progress bar."""
        levels = state.history.levels
        stages = state.history.stages
        return (levels[jnp.maximum(stages - 1, 0)] - levels[0]) / (space.goal - levels[0])

    def mutated_size(self, before: State[Extra], after: State[Extra]) -> Array:
        """How many slots hold the particles that a step has made."""
        return after.size

    def spare_parents(self, state: State[Extra]) -> Particles | None:
        """Particles outside the population that may yet have children."""
        return None

    def capacity_message(self, where: str) -> str:
        """The cause of the status `CAPACITY`, and its remedy."""
        return f"The run outgrew its capacity at {where}. Raise `n`."


def check_keep(keep: float, n: int) -> float:
    """Check the share of `n` particles that survives a level."""
    keep = checks.fixed_fraction("keep", keep)
    if not 1 <= round(keep * n) < n:
        raise ValueError(
            f"`keep={keep}` with `n={n}` must keep at least one particle and kill at least one. "
            "Raise `n`, or move `keep` towards 0.5."
        )
    return keep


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


class Steers(ABC):
    """A method that can steer its paths. They then take every enabled jump, however rare."""

    steer: bool | None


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
