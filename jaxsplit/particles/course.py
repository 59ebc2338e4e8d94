"""A first-passage problem, traced: where paths start, how they are ranked and when they end."""

import contextlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from ..engine.arrays import Tree, real
from ..engine.keys import KEY_ARGUMENTS, with_key
from ..engine.noise import Stream, uniform
from ..engine.selection import successor
from ..precision import beside_integers
from ..problems import FirstPassage, orient
from ..records import Record, evolve, static
from ..tracing import Traced, real_scalar, trace, with_derivative_rules
from .dynamics import Chain, Euler, trace_process

_OVERSHOOT = 0.5825971579390107
"""-zeta(1/2) / sqrt(2 pi): the mean overshoot of a Gaussian walk, in steps' deviations."""
_MAX_STEPS = 1_000_000


class Point(NamedTuple):
    """A place on a path."""

    state: Tree
    step: Array
    level: Array
    over: Array
    """Whether the path ends here, by floor, stop or horizon."""


class Arrival(NamedTuple):
    """How a path came to a state: from where, and with which spare random bits."""

    before: Tree
    bits: Stream


class Course(Record):
    dynamics: Euler | Chain
    start: Traced
    score: Traced
    stop: Traced | None
    guide: Traced | None
    threshold: Any
    floor: Any
    horizon: Any
    last_step: Any
    continuous: bool = static()
    max_steps: int = static()
    event: str = static()
    bridge: bool = static()
    """Whether crossings between steps come from a Brownian bridge, in place of a shift.

    The shift assumes that a path has time to spare, which against a horizon it has not.
    """

    @property
    def target(self) -> Array:
        """The least height of the event. A height is the score, signed to rise towards it."""
        target = orient(self.event) * jnp.asarray(self.threshold, real())
        return target if self.event.endswith("=") else successor(target)

    @property
    def goal(self) -> Array:
        return self.target if self.guide is None else jnp.asarray(jnp.inf, real())

    def height(self, state: Tree) -> Array:
        score = self.score(state).astype(real())
        return score if orient(self.event) > 0 else -score

    def origin(self, stream: Stream) -> Point:
        """Where a new path starts. It ends at once only if there is no time for a step."""
        state, step = self.start(stream, jnp.uint32(0)), jnp.int32(0)
        over = jnp.array(False) if self.last_step is None else step >= self.last_step
        return Point(state, step, self._rank(step, state, self.height(state)), over)

    def judge(
        self, step: Array, state: Tree, arrival: Arrival | None = None
    ) -> tuple[Array, Array]:
        """The level of a state, which is NaN if the model is, and whether the path ends there."""
        highest = lowest = height = self.height(state)
        if self.continuous and isinstance(self.dynamics, Euler) and not self.bridge:
            shift = _OVERSHOOT * self.dynamics.spread(step, state, self.score)
            highest, lowest = height + shift, height - shift
        elif arrival is not None and isinstance(self.dynamics, Euler):
            before = self.height(arrival.before)
            spread = self.dynamics.spread(step - 1, arrival.before, self.score)
            up, down = (
                jnp.sqrt((height - before) ** 2 - 2 * spread**2 * jnp.log(uniform(Stream(*bits))))
                for bits in (arrival.bits, arrival.bits[::-1])
            )
            highest, lowest = (before + height + up) / 2, (before + height - down) / 2
        over = jnp.array(False)
        if self.floor is not None:
            over |= lowest <= orient(self.event) * self.floor
        if self.stop is not None:
            over |= self.stop(state)
        if self.last_step is not None:
            over |= step >= self.last_step
        return self._rank(step, state, highest), over

    def _rank(self, step: Array, state: Tree, height: Array) -> Array:
        if self.guide is None:
            return height
        largest = jnp.finfo(real()).max
        level = jnp.clip(self.guide(self.dynamics.time(step), state), -largest, largest)
        return jnp.where(
            height >= self.target, jnp.inf, jnp.where(jnp.isnan(height), height, level)
        )

    def before_fault(self, state: Tree, site: np.ndarray) -> tuple[Tree, float]:
        """The last finite state, and its time, of a path that was at `state` a block earlier."""
        step, age = site[:2, None].astype(np.int32)
        states = self.dynamics.block(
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
        broken = np.asarray(jax.vmap(self.dynamics.broken, (0, None))(states, state))
        sound = int(np.argmax(broken)) if np.isfinite(self.height(state)) else 0
        if sound:
            state = jax.tree.map(lambda x: x[sound - 1], states)
        return state, float(self.dynamics.time(jnp.asarray(step[0] + sound)))


def _clock(dynamics: Euler | Chain, horizon: Any) -> tuple[Euler | Chain, Any]:
    """The dynamics, with any step that the horizon cuts short; and the number of steps."""
    if horizon is None:
        return dynamics, None
    xp: Any = jnp if checks.is_traced((horizon, dynamics.dt)) else np
    # In float32, 1 / 0.01 may come to a little over 100.
    ratio, slack = xp.minimum(horizon / dynamics.dt, 2.0**30 + 128), 3 * np.finfo(np.float32).eps
    whole = xp.abs(ratio - xp.round(ratio)) <= slack * ratio
    cut = xp.ceil if isinstance(dynamics, Euler) else xp.floor
    steps = xp.where(whole, xp.round(ratio), cut(ratio)).astype(np.int32)
    if isinstance(dynamics, Euler) and (xp is jnp or not whole):
        rest = xp.where(whole, dynamics.dt, horizon - (steps - 1) * dynamics.dt)
        dynamics = evolve(dynamics, last_step=steps - 1, last_dt=xp.asarray(rest, real()))
    return dynamics, steps


def _state(value: Any) -> Tree:
    leaves = jax.tree.leaves(value)
    if not leaves or any(isinstance(leaf, str) or callable(leaf) for leaf in leaves):
        raise TypeError(
            f"`start` must be a pytree of numbers, or `start(key)` returning one, not {value!r}."
        )
    return jax.tree.map(jnp.asarray, value)


def _draw_start(start: Any, stream: Stream, position: Array) -> Tree:
    return _state(with_key(start, stream, position) if callable(start) else start)


def _stops(stop: Any, state: Tree) -> Array:
    answer = real_scalar("stop", stop(state))
    if answer.dtype != bool:
        raise TypeError(f"`stop` must return a boolean, such as `x < 0`, not {answer.dtype}.")
    return answer


def trace_course(problem: FirstPassage, guide: Any) -> Course:
    """Trace every function of a problem, so that a mistake shows before anything compiles."""
    try:
        return _trace_course(problem, guide)
    except (TypeError, ValueError, AttributeError):
        # A list of numbers is a pytree, but people write it for an array too.
        start = problem.start
        if type(start) not in (list, tuple) or any(
            isinstance(x, dict) or callable(x) for x in start
        ):
            raise
        with contextlib.suppress(Exception):
            return _trace_course(evolve(problem, start=jnp.asarray(start)), guide)
        raise


def _trace_course(problem: FirstPassage, guide: Any) -> Course:
    start = trace("start", problem.start, *KEY_ARGUMENTS, call=_draw_start)
    dynamics, state = trace_process(problem.process, start.output)
    if [x.dtype for x in jax.tree.leaves(start.output)] != [
        x.dtype for x in jax.tree.leaves(state)
    ]:
        start = trace(
            "start",
            problem.start,
            *KEY_ARGUMENTS,
            call=lambda *args: jax.tree.map(
                lambda x, shape: x.astype(shape.dtype), _draw_start(*args), state
            ),
        )
    score = trace("score", problem.score, state, call=lambda f, x: real_scalar("score", f(x)))
    if problem.monitor == "continuous" and score.output.dtype.kind != "f":
        raise ValueError(
            '`monitor="continuous"` needs the gradient of `score`, which returns '
            f'{score.output.dtype}. Return a smooth float, or use `monitor="steps"`.'
        )
    if guide is not None:
        guide = trace(
            "guide",
            guide,
            jax.ShapeDtypeStruct((), real() if isinstance(dynamics, Euler) else jnp.int32),
            state,
            call=lambda f, t, x: real_scalar("guide", f(t, x)).astype(real()),
        )
    continuous = problem.monitor == "continuous"
    dynamics, last_step = _clock(dynamics, problem.horizon)
    return Course(
        dynamics,
        start,
        with_derivative_rules(score) if continuous else score,
        None if problem.stop is None else trace("stop", problem.stop, state, call=_stops),
        guide,
        beside_integers(problem.threshold),
        beside_integers(problem.floor),
        problem.horizon,
        last_step,
        continuous,
        problem.max_steps or (_MAX_STEPS if problem.horizon is None else 2**30),
        problem.event,
        continuous and problem.horizon is not None,
    )
