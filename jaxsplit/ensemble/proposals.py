"""Two ways to tilt a step up a guide, and to judge a guide by a step that has been taken."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..backend.columns import lanes_last
from ..backend.traced import Traced
from ..base import purposes
from ..base.arrays import count, indices, take
from ..base.noise import Stream, derive, uniform
from ..base.records import evolve, stored
from ..base.types import Function, T, Tree, real
from ..processes.abilities import Appraisal, Steering
from ..processes.dynamics import for_network, offered, steering_obstacle, steering_with
from ..processes.passage import Passage, PathPoint
from .tangents import SmoothGuide

StateGuide = Callable[[Array, Tree], Array]
"""A guide, as a function of the time and of the dynamics' own state."""
_LOSS = 5
"""A step that ends its path short of the event lowers the guide by this much more."""
_CANDIDATES = 8
"""A step that cannot be steered is drawn this many times. The weights that result have a variance
of about 2 |log p| over this, in logarithm."""


@stored("TakenStep", "number before after draw")
class Step(NamedTuple):
    """A step that a path has taken."""

    number: Array
    before: Tree
    after: Tree
    draw: Any
    """Whatever else it takes to work out the step's likelihood under another guide."""


class Lanes(NamedTuple):
    """The paths that are about to move. Every field but the first has a row for each."""

    guide_of: Callable[[Any], StateGuide]
    """It makes a path's guide from its row of `settings`."""
    settings: Any
    at: PathPoint
    going: Array
    forcing: Array | None = None
    """The chance of a forced jump."""


def for_successors(
    passage: Passage, guide: StateGuide, time: Array, x: Tree
) -> Callable[[Tree], Array]:
    """`guide` at this time, lowered at those successors of `x` at which a path is lost."""

    def loss(y: Tree) -> Array:
        if not passage.can_absorb:
            return jnp.int32(0)
        return _LOSS * (passage.is_absorbed(y) & (passage.height(y) < passage.target))

    if isinstance(guide, SmoothGuide):
        return guide.tangent(time, x, loss)
    here = guide(time, x)  # XLA would merge repeated readings, but not their gradients.

    def lowered(y: Tree) -> Array:
        if y is x:
            return here
        return guide(time, y) if passage.is_diffusion else guide(time, y) - loss(y)

    return lowered


def in_lanes(guide: StateGuide, function: Function, axes: Any = 0, out_axes: Any = 0) -> Function:
    """`jax.vmap` of a `function` that steers by such a guide."""
    # Only jumps are steered by a tangent, and their draws have no axis but that of the lanes.
    is_wide = isinstance(guide, SmoothGuide)
    return in_columns(function) if is_wide else jax.vmap(function, axes, out_axes)


def in_columns(function: Function) -> Function:
    """`jax.vmap` of a `function` that works on the long vectors of a large network."""

    def on_lanes(*arguments: Tree) -> Tree:
        turned = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), arguments)
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), lanes_last(function)(*turned))

    return on_lanes


class Proposal(ABC):
    """The law by which weighted paths move."""

    steps_a_move = 1

    def __init__(self, passage: Passage) -> None:
        self.passage = passage
        self.dynamics = passage.dynamics
        self.stepper = passage.dynamics.stepper()

    def noise(self, streams: Stream, age: Array, length: int) -> Tree:
        """The noise of a block of moves."""
        return self.stepper.draws(streams, age, length)

    @abstractmethod
    def move(self, lanes: Lanes, noise: Any, index: Array) -> tuple[Step, Array]:
        """Move `index` of a block, and its log likelihood ratio, in every lane."""

    def step_like(self, at: PathPoint, streams: Stream) -> Step:
        """The shapes of a step from these points."""

        def step(at: PathPoint) -> Step:
            noise = self.noise(streams, at.step, self.dynamics.sizes.ensemble)
            return self.move(Lanes(lambda _: _flat, at.step, at, ~at.ended), noise, jnp.int32(0))[0]

        return jax.eval_shape(step, at)


def _flat(time: Array, state: Tree) -> Array:
    return jnp.zeros((), real())


class Unsteered(Proposal):
    """The process's own law."""

    def move(self, lanes: Lanes, noise: Any, index: Array) -> tuple[Step, Array]:
        axis = self.dynamics.axis
        at, going = lanes.at, lanes.going
        draw = self.stepper.pick(noise, index)
        after = self.stepper.move_lanes(axis, at.step, at.state, draw, going)
        draw = jax.tree.map(lambda x: jnp.moveaxis(x, axis, 0), draw)
        return Step(at.step, at.state, after, draw), jnp.zeros(going.shape, real())


class Tilting(Proposal):
    """A law that follows a guide."""

    good_share = 0.25
    """A guide is good if the weights of its hits are worth this share of the paths."""
    regression_weight = 0.03
    """How much the third loss of `fitting` counts."""

    @abstractmethod
    def appraise(self, guide: StateGuide, step: Step) -> Appraisal:
        """How well `guide` fits one step."""

    def appraise_all(self, guide: StateGuide, steps: Step) -> Appraisal:
        """The same, for a row of steps."""
        return in_lanes(guide, lambda step: self.appraise(guide, step))(steps)


class Steered(Tilting):
    """The dynamics' own way: a shift of the noise, or a factor on each rate."""

    def step_like(self, at: PathPoint, streams: Stream) -> Step:
        return Unsteered(self.passage).step_like(at, streams)  # That is quicker to trace.

    def move(self, lanes: Lanes, noise: Any, index: Array) -> tuple[Step, Array]:
        dynamics = self.dynamics
        guide_of, settings, at, _, forcing = lanes

        def steer(setting: T, forcing: Any, number: Array, x: Tree, draw: Tree) -> Tree:
            guide = for_successors(self.passage, guide_of(setting), dynamics.time(number, x), x)
            after, log_ratio, draw = steering_with(dynamics, forcing).steer(number, x, draw, guide)
            return Step(number, x, after, draw), log_ratio

        draws = self.stepper.pick(noise, index)
        steer_all = in_lanes(guide_of(settings), steer, (0, 0, 0, 0, dynamics.axis))
        return steer_all(settings, forcing, at.step, at.state, draws)

    def appraise(self, guide: StateGuide, step: Step) -> Appraisal:
        now = self.dynamics.time(step.number, step.before)
        later = self.dynamics.time(step.number + 1, step.after)
        guide_now = for_successors(self.passage, guide, now, step.before)
        steering = offered(self.dynamics, Steering)
        return steering.appraise(*step, guide_now, lambda y: guide(later, y))


class Choosing(Tilting):
    """For any step at all: draw it several times, and choose one in proportion to exp(guide)."""

    steps_a_move = _CANDIDATES
    good_share = 0.04
    """The draw of the candidates spreads the weights, even under the best guide."""
    regression_weight = 1.0
    """With no backward equation, regression alone sets how the guide falls with the time."""

    def noise(self, streams: Stream, age: Array, length: int) -> Tree:
        draws = self.stepper.draws(streams, age * _CANDIDATES, length * _CANDIDATES)
        return draws, uniform(derive(streams, age + indices(length)[:, None], purposes.CHOICE))

    def _log_chances(self, guide: StateGuide, number: Array, x: Tree, candidates: Tree) -> Array:
        later = self.dynamics.time(number + 1, x)
        values = jax.vmap(for_successors(self.passage, guide, later, x))(candidates)
        return jax.nn.log_softmax(jnp.nan_to_num(values))

    def move(self, lanes: Lanes, noise: Any, index: Array) -> tuple[Step, Array]:
        guide_of, settings, at, going, _ = lanes
        draws, chances = noise

        def candidate(which: Array) -> Tree:
            draw = self.stepper.pick(draws, index * _CANDIDATES + which)
            return self.stepper.move_lanes(self.dynamics.axis, at.step, at.state, draw, going)

        def choose(
            setting: T, number: Array, x: Tree, candidates: Tree, chance: Array
        ) -> tuple[Step, Array]:
            log_chances = self._log_chances(guide_of(setting), number, x, candidates)
            chosen = count(jnp.cumsum(jnp.exp(log_chances))[:-1] < chance)
            step = Step(number, x, after=take(candidates, chosen), draw=(candidates, chosen))
            return step, _log_ratio(log_chances, chosen)

        candidates = lax.map(candidate, indices(_CANDIDATES))
        choose_all = jax.vmap(choose, (0, 0, 0, 1, 0))
        return choose_all(settings, at.step, at.state, candidates, chances[index])

    def appraise(self, guide: StateGuide, step: Step) -> Appraisal:
        candidates, chosen = step.draw
        log_chances = self._log_chances(guide, step.number, step.before, candidates)
        # A residual from so few candidates is mostly noise, whose penalty would flatten the guide.
        here = guide(self.dynamics.time(step.number, step.before), step.before)
        return Appraisal(_log_ratio(log_chances, chosen), jnp.zeros((), real()), here)


def _log_ratio(log_chances: Array, chosen: Array) -> Array:
    return -jnp.sum(log_chances, where=indices(_CANDIDATES) == chosen) - math.log(_CANDIDATES)


def with_network(passage: Passage) -> Passage:
    """The same problem, set to be steered by a large function."""
    return evolve(passage, dynamics=for_network(passage.dynamics))


def tilting_of(passage: Passage, guide: Traced) -> Tilting:
    """Steering, if the dynamics allow it for a guide that is made from this function."""
    steers = steering_obstacle(passage.dynamics, guide) is None
    passage = with_network(passage)
    return Steered(passage) if steers else Choosing(passage)
