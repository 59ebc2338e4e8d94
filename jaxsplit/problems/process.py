"""What a process must provide: a description, and the dynamics that it is traced into."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core import checks
from ..core.hoisting import Hoisted, hoist
from ..core.lattices import Units
from ..core.records import Record, static
from ..core.tracing import Traced
from ..core.types import Floats, Real, Tree, real
from ..engine import platforms
from ..engine.arrays import choose, count, in_memory, indices, size
from ..engine.noise import Stream
from ..host.steps import HostStep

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

    def move_lanes(self, axis: int, steps: Array, states: X, noise: Draw, active: Array) -> X:
        """One step of every lane, with the lanes first. What inactive ones get is arbitrary."""
        if self.move_active is not None:
            return self.move_active(states, noise, active)
        assert self.move is not None
        return jax.vmap(self.move, (0, 0, axis))(steps, states, noise)


class Transitions(NamedTuple, Generic[X]):
    """Some states that may follow each of a row of states, shaped (successors, row)."""

    states: X
    rates: Array
    """Per unit of time."""
    cost: Array


class Appraisal(NamedTuple):
    """How well a guide fits a step that has been taken."""

    log_ratio: Array
    """The log likelihood of the step, minus that with steering by the guide."""
    residual: Array
    """By how much, in logarithm, exp(guide) misses being a martingale over the step."""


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


class Dynamics(Record, Generic[X, Draw]):
    """A process, traced for one shape of state. Its noise is a function of a stream and an age."""

    axis: int = static()
    """Where the lanes lie in the arrays of a block."""

    @property
    def longest_block(self) -> int:
        return 16

    @property
    def lane_multiple(self) -> int:
        """A step that is many small kernels needs so many times the usual lanes to repay them."""
        return 1

    @property
    def ensemble_block(self) -> int:
        """The most steps that a weighted path takes between two checks of the population."""
        return 4

    @property
    def has_continuous_paths(self) -> bool:
        return False

    @property
    def jumps_in_continuous_time(self) -> bool:
        return False

    @property
    def suits_a_table(self) -> bool:
        """Whether a guide can be found as a table over the score and the time."""
        return True

    @property
    def has_timed_rates(self) -> bool:
        return False

    @property
    def blackbox(self) -> HostStep | None:
        return None

    def begin(self, x: Tree) -> X:
        """The dynamics' own state, from the user's at the start."""
        return cast(X, x)

    def observe(self, x: X) -> Tree:
        """The user's state."""
        return x

    def rewound(self, x: X) -> X:
        """The same state, with any clock of its own back at zero."""
        return x

    def depends_on_time(self, states: X) -> Array:
        """Whether the law of a step from any of these states changes with time."""
        return jnp.array(False)

    def on_lattice(self, start: list[Units]) -> tuple[Self, list[Units]]:
        """These dynamics with their sums kept on their lattice, and the units of their states."""
        return self, [None] * len(start)

    @property
    def ignores_its_key(self) -> bool:
        """Whether a step draws random numbers, and none of them from its own key."""
        return False

    @property
    def may_overflow(self) -> bool:
        """Whether an integer in the state might outgrow its type."""
        return False

    def explain_fault(self, x: Tree, time: float) -> str | None:
        """The cause and the remedy, if the dynamics can tell why they broke at the user's `x`."""
        return None

    def has_halted(self, x: X) -> Array | bool:
        """Whether the process itself has come to an end."""
        return False

    @property
    def time_like(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((), real())

    @abstractmethod
    def time(self, step: Array, x: X) -> Array:
        """The time of a path that is at `x` after `step` steps."""

    def until(self, horizon: Real) -> tuple[Self, Floats | None]:
        """The dynamics that stop at `horizon`, and how many steps that takes if it is known."""
        raise NotImplementedError

    def seen_from(self, after: Real) -> tuple[Self, Floats | None]:
        """The dynamics whose state at the time `after` is seen; and the first step that ends at
        that time or later, if it is known."""
        raise NotImplementedError

    @abstractmethod
    def stepper(self) -> Stepper[X, Draw]:
        """The two halves of a step."""

    def block(
        self, state: X, step: Array, streams: Stream, age: Array, length: int, ended: Ended
    ) -> X:
        """The states after each of `length` steps, with the lanes at `axis` of each."""
        stepper = self.stepper()
        draws = stepper.draws(streams, age, length)
        if stepper.move is None:

            def masked(carry: tuple[X, Array], index: Array) -> tuple[tuple[X, Array], X]:
                x, going = carry
                going &= (step + index == 0) | ~ended(step + index, x)
                x = stepper.move_lanes(
                    self.axis, step + index, x, stepper.pick(draws, index), going
                )
                return (x, going), x

            return lax.scan(masked, (state, jnp.ones(step.shape, bool)), indices(length))[1]
        move = jax.vmap(stepper.move, (0, self.axis, self.axis), self.axis)

        def one(index: Array, x: X) -> X:
            return move(step + index, x, stepper.pick(draws, index))

        return run_steps(one, state, length, self.axis, ended if stepper.loops else None, step)

    @abstractmethod
    def broken(self, x: X, before: X) -> Array:
        """Whether `x`, which came from `before`, is a fault."""

    def spread(self, step: Array, x: X, score: Traced) -> Array:
        """For continuous paths, the standard deviation of one step of the score."""
        raise NotImplementedError

    # What the weighted ensemble asks.

    def steering_obstacle(self, guide: Traced) -> str | None:
        """Why steps cannot be steered by a function like `guide`, if they cannot."""
        return "the steps of a `js.MarkovChain` are your own, so it gets weight windows alone"

    def steer(
        self, step: Array, x: X, draw: Draw, guide: Callable[[X], Array]
    ) -> tuple[X, Array, Draw]:
        """A step that is tilted up `guide(x)`: the next state, the log likelihood ratio, and the
        draw that would have made the same step untilted."""
        raise NotImplementedError

    def for_network(self) -> Self:
        """The same dynamics, set to be steered by a guide that is a large function."""
        return self

    def appraise(
        self,
        step: Array,
        x: X,
        after: X,
        draw: Draw,
        guide: Callable[[X], Array],
        later: Callable[[X], Array],
    ) -> Appraisal:
        """Judge a guide by the step from `x` to `after`. `later` is the guide at the step's end."""
        raise NotImplementedError

    def exploring(self, height: Callable[[X], Array]) -> Self:
        """The dynamics for a pilot, which must get to every height."""
        return self

    def transitions(
        self, steps: Array, states: X, streams: Stream, active: Array
    ) -> Transitions[X]:
        """Successors of each state, by which to measure how the score moves there."""
        stepper = self.stepper()
        draws = 32 if self.blackbox is None else 2
        noise = stepper.draws(streams, jnp.zeros_like(steps), draws)
        after = lax.map(
            lambda i: stepper.move_lanes(self.axis, steps, states, stepper.pick(noise, i), active),
            indices(draws),
        )
        duration = self.time(jnp.int32(1), states) - self.time(jnp.int32(0), states)
        return Transitions(
            after,
            jnp.full((draws, steps.size), 1 / (draws * duration), real()),
            draws * count(active),
        )

    # What the checks of precision ask.

    def direction(self, step: Array, x: X) -> Tree | None:
        """A way in which the noise moves `x` smoothly; None if states may lie on a lattice."""
        return None

    def too_fine(self, steps: Array, states: X, streams: Stream) -> Array:
        """For each state and coordinate, whether a step moves it by only a few floats."""
        return jnp.zeros((steps.size, 1), bool)

    def unresolved_chance(self, stream: Stream, x: X) -> Array:
        """Whether the step from `x` draws an event that is too unlikely for its uniform."""
        return jnp.array(False)

    @property
    def draws_sizes(self) -> bool:
        """Whether its jumps have random sizes."""
        return False

    def tail_jumps(self, x: X, stream: Stream, chance: float) -> X:
        """If so, the states after the jumps from `x` that lie this far out in either tail."""
        raise NotImplementedError

    # What gradients ask. `moved` is these dynamics, with the parameters being differentiated.

    def check_derivative(self, flags: Self) -> None:
        """Refuse a derivative in the flagged leaves that cannot be estimated."""

    def log_likelihood(self, moved: Self, step: Array, x: X, after: X, draw: Draw) -> Array:
        """A function of `moved` with the gradient of the log probability of this step."""
        raise NotImplementedError

    def is_differentiable(
        self, rebuild: Callable[[Array], Self], vector: Array, steps: Array, states: X
    ) -> Array:
        """Whether `log_likelihood` sees all that `rebuild(vector)` changes, at these states."""
        return jnp.array(True)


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


def run_steps(
    advance: Callable[[Array, X], X],
    state: X,
    length: int,
    axis: int,
    ended: Ended | None,
    step: Array,
) -> X:
    # Lanes run on to the end of a block after their paths have ended, since masks would cost
    # more than the steps. A user's own loop might never return from such a state, so with
    # `ended` those lanes go back to the state that began the block.
    def move(tree: X, source: int, destination: int) -> X:
        return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), tree)

    def one(x: X, index: Array) -> tuple[X, X]:
        x = advance(index, x)
        if ended is None:
            return x, x
        rows = move(x, axis, 0)
        return move(choose(ended(step + index + 1, rows), state, rows), 0, axis), x

    return lax.scan(one, move(state, 0, axis), indices(length))[1]
