"""What a process must provide: a description, and the dynamics that it is traced into."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.columns import lanes_last
from ..backend.hoisting import Hoisted, hoist
from ..backend.traced import Traced
from ..base import checks, platforms
from ..base.arrays import choose, count, in_memory, indices, size
from ..base.noise import Stream
from ..base.records import Record, static
from ..base.types import Floats, Real, T, Tree, real
from .abilities import OwnClock, Steering, Transitions
from .states import has_new_nan

X = TypeVar("X")
"""The dynamics' own state: the user's, with whatever else a step needs. Or a row of such."""
Draw = TypeVar("Draw")
"""The noise of one step, or of a block of steps."""
Ended = Callable[[Array, X], Array]
"""From the step numbers and the states of some lanes, whether each path has ended."""


def _row(draws: Draw, index: Array | int) -> Draw:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), draws)


class Stepper(NamedTuple, Generic[X, Draw]):
    """The two halves of a step: drawing its noise, and moving by that noise."""

    draws: Callable[[Stream, Array, int], Draw]
    """(streams, their ages, length) -> the noise of that many steps, in one kernel."""
    move: Callable[[Array, X, Draw], X] | None
    """(step number, state, one step's noise) -> the next state, for one lane."""
    weight: int
    """`Program.weight` of `move`."""
    loops: bool
    """Whether `move` has a loop of the user's, which must not see a path that has ended."""
    pick: Callable[[Draw, Array | int], Draw] = _row
    """(noise, index) -> the noise of one step, with the lanes at the dynamics' `axis`."""
    move_active: Callable[[X, Draw, Array], X] | None = None
    """(states, noise, mask) -> the next states, in place of `move`, for a step on the host."""
    is_wide: bool = False
    """Whether `move` works on long vectors, within which the lanes must be kept last."""

    def move_lanes(self, axis: int, steps: Array, states: X, noise: Draw, active: Array) -> X:
        """One step of every lane, with the lanes first. What inactive ones get is arbitrary."""
        if self.move_active is not None:
            return self.move_active(states, noise, active)
        assert self.move is not None
        return jax.vmap(self.move, (0, 0, axis))(steps, states, noise)


class Process(Record):
    """A Markov process as the user describes it."""

    has_continuous_paths: ClassVar[bool] = False

    def widened_start(self, start: Tree) -> Tree:
        """The user's `start`, in the types in which paths should hold it."""
        return start

    @abstractmethod
    def trace(self, start: Tree) -> tuple["Dynamics", Tree]:
        """The dynamics from states like `start`, and the shapes of those states."""

    def trace_for_any_time(self, start: Tree) -> tuple["Dynamics", Tree]:
        """As `trace`, for dynamics on which `seen_from` will be called."""
        return self.trace(start)


class ReadFromFile:
    """A process that comes from a file, and has something to say of the results."""

    doubt: str | None
    """Why it may not be the one that was meant."""

    @property
    def if_never_reached(self) -> str | None:
        """What in the file may keep every path from the event."""
        return None


class BlockSizes(NamedTuple):
    longest: int = 16
    """The most steps in a block on a CPU."""
    lane_multiple: int = 1
    """A step that is many small kernels needs this many times the usual lanes to repay them."""
    ensemble: int = 4
    """The most steps that a weighted path takes between two checks of the population."""


class Dynamics(Record, Generic[X, Draw]):
    """A process, traced for one shape of state. Its noise is a function of a stream and an age.

    This is what every process has. What only some can do is in `abilities`.
    """

    axis: int = static()
    """Where the lanes lie in the arrays of a block."""
    sizes: ClassVar[BlockSizes] = BlockSizes()

    def ability(self, kind: type[T] | Callable[..., T]) -> T | None:
        """These dynamics as one of the `abilities`, or None if they do not offer it."""
        return cast(T, self) if isinstance(self, cast(type, kind)) else None

    def begin(self, x: Tree) -> X:
        """The dynamics' own state, from the user's at the start."""
        return cast(X, x)

    def observe(self, x: X) -> Tree:
        """The user's state."""
        return x

    @abstractmethod
    def stepper(self) -> Stepper[X, Draw]:
        """The two halves of a step."""

    @abstractmethod
    def time(self, step: Array, x: X) -> Array:
        """The time of a path that is at `x` after `step` steps."""

    @abstractmethod
    def until(self, horizon: Real) -> tuple[Self, Floats | None]:
        """The dynamics that stop at `horizon`, and how many steps that takes if it is known."""

    @abstractmethod
    def seen_from(self, after: Real) -> tuple[Self, Floats | None]:
        """The dynamics whose state at the time `after` is seen; and the first step that ends at
        that time or later, if it is known."""

    def has_halted(self, x: X) -> Array | bool:
        """Whether the process itself has come to an end."""
        return False

    def broken(self, x: X, before: X) -> Array:
        """Whether `x`, which came from `before`, is a fault."""
        return has_new_nan(x, before)

    def explain_fault(self, x: Tree, time: float) -> str | None:
        """The cause and the remedy, if the dynamics can tell why they broke at the user's `x`."""
        return None


def offered(dynamics: Dynamics, kind: type[T] | Callable[..., T]) -> T:
    """An ability that the dynamics are known to have."""
    ability = dynamics.ability(kind)
    assert ability is not None
    return ability


def steering_obstacle(dynamics: Dynamics, guide: Traced) -> str | None:
    """Why steps cannot be steered by a function like `guide`, if they cannot."""
    if (steering := dynamics.ability(Steering)) is None:
        return "the steps of a `js.MarkovChain` are your own, so it gets weight windows alone"
    return steering.obstacle(guide)


def for_network(dynamics: Dynamics) -> Dynamics:
    """The same dynamics, set to be steered by a large function if they can be steered."""
    steering = dynamics.ability(Steering)
    return dynamics if steering is None else cast(Dynamics, steering.for_network())


def steering_with(dynamics: Dynamics, forcing: Real | None) -> Steering:
    """The steering of dynamics that have it, with this chance of a forced jump."""
    return offered(cast(Dynamics, offered(dynamics, Steering).with_forcing(forcing)), Steering)


def time_like(dynamics: Dynamics, start: Tree) -> jax.ShapeDtypeStruct:
    """The type of the time of a path from a start with these shapes."""
    time = jax.eval_shape(lambda x: dynamics.time(jnp.int32(0), dynamics.begin(x)), start)
    return jax.ShapeDtypeStruct((), time.dtype)


def rewound(dynamics: Dynamics[X, Draw], x: X) -> X:
    """The same state, with any clock of its own back at zero."""
    return x if (clock := dynamics.ability(OwnClock)) is None else clock.rewound(x)


def sampled_transitions(
    dynamics: Dynamics, draws: int, steps: Array, states: Tree, streams: Stream, active: Array
) -> Transitions:
    """`Tabulation.transitions` for any dynamics, from this many `draws` of a step."""
    stepper = dynamics.stepper()
    noise = stepper.draws(streams, jnp.zeros_like(steps), draws)
    after = lax.map(
        lambda i: stepper.move_lanes(dynamics.axis, steps, states, stepper.pick(noise, i), active),
        indices(draws),
    )
    duration = dynamics.time(jnp.int32(1), states) - dynamics.time(jnp.int32(0), states)
    rates = jnp.full((draws, steps.size), 1 / (draws * duration), real())
    return Transitions(after, rates, draws * count(active))


def keyed_stepper(step: Traced, axis: int) -> Stepper:
    """The stepper of `step(stream, position, x)`."""
    # A GPU's kernels may have several outputs, so there the generator runs once anyway.
    parts = hoist(step, 3, None if platforms.settings().fused_operations else in_memory)
    if parts.numbers > 16 + 4 * size(step.output):  # Too many to hold for a whole block.
        parts = Hoisted(
            lambda *key: list(key), lambda key, x: step(*key, x), 3, step.program.weight
        )

    def draws(streams: Stream, age: Array, length: int) -> Tree:
        positions = (age + indices(length)[:, None]).astype(jnp.uint32)
        draw = jax.vmap(jax.vmap(parts.draw, 0, axis), (None, 0))
        return lax.optimization_barrier(draw(streams, positions))

    return Stepper(
        draws, lambda _, x, drawn: parts.use(drawn, x), parts.weight, step.program.uses("while")
    )


def whole_steps(horizon: Real, dt: Real, round_up: bool) -> tuple[Floats, Floats]:
    """The number of steps in `horizon`, and whether they fill it exactly."""
    xp = jnp if checks.is_traced((horizon, dt)) else np
    # In float32, 1 / 0.01 may come to a little over 100.
    ratio = xp.minimum(horizon / dt, 2.0**30 + 128)
    slack = 3 * np.finfo(np.float32).eps
    whole = xp.abs(ratio - xp.round(ratio)) <= slack * ratio
    nearest = xp.ceil(ratio) if round_up else xp.floor(ratio)
    return xp.where(whole, xp.round(ratio), nearest).astype(np.int32), whole


def lane_axis(state: Tree) -> int:
    """Small states run with their lanes last, where the lanes fill the vector unit."""
    return -1 if size(state) < 16 else 0


def run_block(
    dynamics: Dynamics,
    state: X,
    step: Array,
    streams: Stream,
    age: Array,
    length: int,
    ended: Ended,
) -> X:
    """The states after each of `length` steps, with the lanes at the dynamics' axis of each."""
    axis = dynamics.axis
    stepper = dynamics.stepper()
    draws = stepper.draws(streams, age, length)

    def on_host(carry: tuple[X, Array], index: Array) -> tuple[tuple[X, Array], X]:
        x, going = carry
        going &= (step + index == 0) | ~ended(step + index, x)
        x = stepper.move_lanes(axis, step + index, x, stepper.pick(draws, index), going)
        return (x, going), x

    if stepper.move is None:
        return lax.scan(on_host, (state, jnp.ones(step.shape, bool)), indices(length))[1]
    advance = jax.vmap(stepper.move, (0, axis, axis), axis)
    if stepper.is_wide:
        advance = lanes_last(stepper.move)

    def move(tree: X, source: int, destination: int) -> X:
        return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), tree)

    # Lanes run on to the end of a block after their paths have ended, since masks would cost
    # more than the steps. A user's own loop might never return from such a state, so with one
    # those lanes go back to the state that began the block.
    def one(x: X, index: Array) -> tuple[X, X]:
        x = advance(step + index, x, stepper.pick(draws, index))
        if not stepper.loops:
            return x, x
        rows = move(x, axis, 0)
        return move(choose(ended(step + index + 1, rows), state, rows), 0, axis), x

    return lax.scan(one, move(state, 0, axis), indices(length))[1]
