"""A first-passage problem, traced: where paths start, how they are ranked and when they end."""

from dataclasses import field
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend import lattices
from ..backend.linearity import is_affine
from ..backend.traced import Traced
from ..base import purposes
from ..base.arrays import indices, size
from ..base.noise import Stream, derive, normals, uniform
from ..base.records import Record, static, stored
from ..base.types import Floats, Real, Tree, real
from ..host.steps import HostStep
from ..inputs.tails import Tails
from ..parallel.selection import flushed, successor
from .abilities import ContinuousPaths, Idling, OwnClock, Steering
from .chain import SimulatedChain
from .dynamics import Dynamics, X, offered, run_block
from .problems import FirstPassage, orient
from .states import has_floats, without_new_infinities

OVERSHOOT = 0.5825971579390107
"""-zeta(1/2) / sqrt(2 pi): the mean overshoot of a Gaussian walk, in steps' deviations."""


@stored("PathPoint", "state step level ended=over")
class PathPoint(NamedTuple, Generic[X]):
    """A place on a path."""

    state: X
    step: Array
    level: Array
    ended: Array
    """Whether the path ends here, by floor, stop or horizon."""


class Arrival(NamedTuple, Generic[X]):
    """How a path came to a state: from where, and with which spare random bits."""

    before: X
    bits: Stream


class Passage(Record, Generic[X]):
    """A `FirstPassage` whose functions have been traced."""

    dynamics: Dynamics[X, Any]
    start: Traced
    score: Traced
    stop: Traced | None
    guide: Traced | None
    threshold: Real
    floor: Real | None
    horizon: Real | None
    last_step: Floats | None
    after: Real | None
    first_step: Floats | None
    """Crossings count from the time `after` on; or from this step on, if the steps are known."""
    from_latent: Traced | None
    """If the start has a law in normal space, the map from there."""
    tails: Tails | None
    """And the tails of that space."""
    continuous: bool = static()
    max_steps: int = static()
    event: str = static()
    bridge: bool = static()
    """Whether crossings between steps come from a Brownian bridge, in place of a shift.

    The shift assumes that a path has time to spare, which against a horizon it has not.
    """
    slack: float = static()
    """A score with atoms lies on the threshold or the floor if it misses it by this share."""
    lowered: Array | None = field(default=None, kw_only=True)
    """A level that is the goal, if it is the lower; see `splitting.minimum`."""

    @property
    def target(self) -> Array:
        """The least height of the event. A height is the score, signed to rise towards it."""
        target = orient(self.event) * jnp.asarray(self.threshold, real())
        target = target if self.event.endswith("=") else successor(target)
        return self._capped(target) if self.guide is None else target

    @property
    def goal(self) -> Array:
        return self.target if self.guide is None else self._capped(jnp.asarray(jnp.inf, real()))

    def _capped(self, level: Array) -> Array:
        return level if self.lowered is None else jnp.minimum(level, self.lowered)

    @property
    def blackbox(self) -> HostStep | None:
        chain = self.dynamics.ability(SimulatedChain)
        return None if chain is None else chain.simulator

    @property
    def is_diffusion(self) -> bool:
        return self.dynamics.ability(ContinuousPaths) is not None

    @property
    def is_jump_process(self) -> bool:
        return self.dynamics.ability(OwnClock) is not None

    @property
    def has_linear_score(self) -> bool:
        return is_affine(*self.score.as_written)

    @property
    def has_numbered_states(self) -> bool:
        """Whether the state is one integer that the score may not tell from every other."""
        (first, *others) = jax.tree.leaves(self.start.output)
        is_integer = not others and first.size == 1 and first.dtype.kind in "iu"
        return is_integer and not self.has_linear_score

    @property
    def can_be_steered(self) -> bool:
        return self.dynamics.ability(Steering) is not None

    def spread(self, step: Array, state: X) -> Array:
        """For a diffusion, the standard deviation of one step of the score."""
        return offered(self.dynamics, ContinuousPaths).spread(step, state, self.score)

    def numbers(self, problem: FirstPassage) -> dict[str, Tree]:
        """The user's numbers that the run must be able to hold. A huge floor is an infinite one."""
        huge = isinstance(problem.floor, float) and abs(problem.floor) > 1
        floor = None if huge else problem.floor
        return {"floor": floor, "start": problem.start, "process": problem.process}

    @property
    def weight(self) -> int:
        """`Program.weight` of `evaluate`, with the bookkeeping of a step."""
        own = sum(f.program.weight for f in (self.score, self.stop, self.guide) if f is not None)
        return (3 * own + 30 if self.continuous else own) + 10 + size(self.start.output)

    @property
    def example(self) -> X:
        """The shapes of one state of the dynamics."""
        return jax.eval_shape(self.dynamics.begin, self.start.output)

    def height(self, state: X) -> Array:
        return self.height_of(self.dynamics.observe(state))

    def height_of(self, x: Tree) -> Array:
        """The height of the user's own state."""
        score = self.score(x).astype(real())
        for mark in (self.threshold, self.floor) if self.slack else ():
            if mark is not None:
                score = lattices.pinned(score, mark, self.slack * self._size_near(mark))
        return score if orient(self.event) > 0 else -score

    def _size_near(self, mark: Real) -> Array:
        """The size of the numbers whose rounding a score near `mark` carries."""
        if self.blackbox is None:
            return jnp.abs(mark)
        # A simulator's sums are not kept on their lattice, so at zero they miss by what they lost
        # on their way from the start.
        zero = jnp.uint32(0)
        at_start = self.score(self.start(Stream(zero, zero), zero)).astype(real())
        return jnp.abs(jnp.where(mark == 0, at_start, mark))

    def broken(self, state: X, before: X) -> Array:
        """Whether `state`, which came from `before`, is a fault.

        A state may hold infinities, as for the time of an event that is not due. But if a new one
        is all that makes the path a hit, then the step has blown up.
        """
        broken = self.dynamics.broken(state, before)
        blows_up_unseen = has_floats(self.start.output) and not self.is_diffusion
        if not blows_up_unseen or self.score.program.looks_for_infinities:
            return broken
        mended = self.height(without_new_infinities(state, before))
        return broken | ((self.height(state) >= self.target) & (mended < self.target))

    def secured_height(self, state: X) -> Array:
        """The height that a path has, or is sure to reach before it can end."""
        return self.height(state)

    def sample_of(self, state: X) -> Tree:
        """What a result keeps of a hit."""
        return self.dynamics.observe(state)

    @property
    def can_absorb(self) -> bool:
        """Whether `is_absorbed` may hold anywhere."""
        return self.floor is not None or self.stop is not None

    def is_absorbed(self, state: X) -> Array:
        """Whether the floor or `stop` ends a path that steps to this state."""
        stops = jnp.array(False) if self.stop is None else self.stop(self.dynamics.observe(state))
        return (
            stops
            if self.floor is None
            else stops | (self.height(state) <= orient(self.event) * self.floor)
        )

    @property
    def latent_size(self) -> int:
        """How many normals make up a start that is drawn from a law; or zero."""
        return 0 if self.from_latent is None else size(self.from_latent.program.inputs[-1])

    def latent(self, stream: Stream) -> Array:
        """The normals of the start that `origin` draws."""
        return normals(start_streams(stream), 0, self.latent_size)[0]

    def origin_at(self, latent: Array) -> PathPoint:
        assert self.from_latent is not None
        return self.point_at(self.dynamics.begin(self.from_latent(latent)))

    def is_due(self, step: Array, state: X) -> Array | bool:
        """Whether a crossing counts by now."""
        if self.first_step is not None:
            return step >= self.first_step
        return self.after is None or self.dynamics.time(step, state) >= self.after

    def origin(self, stream: Stream) -> PathPoint:
        """Where a new path starts."""
        return self.point_at(self.dynamics.begin(self.start(stream, jnp.uint32(0))))

    def point_at(self, state: X) -> PathPoint:
        """The start of a path. It ends at once only if there is no time for a step."""
        step = jnp.int32(0)
        ended = jnp.array(False) if self.last_step is None else step >= self.last_step
        return PathPoint(state, step, self._rank(step, state, self.height(state)), ended)

    def evaluate(
        self, step: Array, state: X, arrival: Arrival | None = None
    ) -> tuple[Array, Array]:
        """The level of a state, which is NaN if the model is, and whether the path ends there."""
        highest = lowest = height = self.height(state)
        if self.continuous and not self.bridge:
            shift = OVERSHOOT * self.spread(step, state)
            highest = height + shift
            lowest = height - shift
        elif arrival is not None:
            before = self.height(arrival.before)
            spread = self.spread(step - 1, arrival.before)
            up, down = (
                jnp.sqrt((height - before) ** 2 - 2 * spread**2 * jnp.log(uniform(Stream(*bits))))
                for bits in (arrival.bits, arrival.bits[::-1])
            )
            highest = (before + height + up) / 2
            lowest = (before + height - down) / 2
        if self.first_step is not None:  # What came before that step's end was too early.
            highest = jnp.where(step > self.first_step, highest, height)
        ended = jnp.asarray(self.dynamics.has_halted(state))
        idling = self.dynamics.ability(Idling)
        moved = True if idling is None else ~idling.has_idled(state)
        if self.floor is not None:
            ended |= moved & (lowest <= orient(self.event) * self.floor)
        if self.stop is not None:
            ended |= moved & self.stop(self.dynamics.observe(state))
        if self.last_step is not None:
            ended |= step >= self.last_step
        return self._rank(step, state, highest), ended

    def _rank(self, step: Array, state: X, height: Array) -> Array:
        if self.after is not None:  # Until then, paths are ranked as usual, but none is a hit.
            just_short = -successor(-self.target)
            height = jnp.where(self.is_due(step, state), height, jnp.minimum(height, just_short))
        if self.guide is None:
            return flushed(height)
        largest = jnp.finfo(real()).max
        level = jnp.clip(
            self.guide(self.dynamics.time(step, state), self.dynamics.observe(state)),
            -largest,
            largest,
        )
        return jnp.where(
            height >= self.target, jnp.inf, jnp.where(jnp.isnan(height), height, flushed(level))
        )

    def before_fault(self, state: X, site: np.ndarray) -> tuple[Tree, float]:
        """The last finite state, and its time, of a path that was at `state` a block earlier."""
        step, age = site[:2, None].astype(np.int32)
        if age < 0 or self.blackbox is not None:  # The state is the last finite one already.
            return self.dynamics.observe(state), float(
                self.dynamics.time(jnp.asarray(step[0]), state)
            )
        states = run_block(
            self.dynamics,
            jax.tree.map(lambda x: np.asarray(x)[None], state),
            step,
            Stream(*site[2:, None]),
            age,
            64,
            lambda step, rows: jax.vmap(self.dynamics.broken)(rows, rows),
        )
        states = jax.tree.map(
            lambda x: np.take(np.asarray(x), 0, 1 if self.dynamics.axis == 0 else -1), states
        )
        broken = np.asarray(jax.vmap(self.broken, (0, None))(states, state))
        sound = int(np.argmax(broken)) if np.isfinite(self.height(state)) else 0
        if sound:
            state = jax.tree.map(lambda x: x[sound - 1], states)
        return self.dynamics.observe(state), float(
            self.dynamics.time(jnp.asarray(step[0] + sound), state)
        )


def start_streams(stream: Stream) -> Stream:
    """A row of one stream for a path's start, apart from that of its steps."""
    return derive(stream, indices(1), purposes.START)
