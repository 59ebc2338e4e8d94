"""A first-passage problem, traced: where paths start, how they are ranked and when they end."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine.arrays import Tree, real
from ..engine.keys import KEY_ARGUMENTS, with_key
from ..engine.noise import Stream
from ..problems import FirstPassage
from ..records import Record, static
from ..tracing import Traced, real_scalar, trace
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


class Course(Record):
    dynamics: Euler | Chain
    start: Traced
    score: Traced
    stop: Traced | None
    guide: Traced | None
    threshold: Any
    floor: Any
    horizon: Any
    continuous: bool = static()
    max_steps: int = static()

    @property
    def goal(self) -> Array:
        return jnp.asarray(self.threshold if self.guide is None else jnp.inf, real())

    def origin(self, stream: Stream) -> Point:
        """Where a new path starts. It cannot end before its first step."""
        state, step = self.start(stream, jnp.uint32(0)), jnp.int32(0)
        level = self._rank(step, state, self.score(state).astype(real()))
        return Point(state, step, level, jnp.array(False))

    def judge(self, step: Array, state: Tree) -> tuple[Array, Array]:
        """The level of a state, which is NaN if the model is, and whether the path ends there."""
        score = self.score(state).astype(real())
        shift: Any = 0.0
        if self.continuous and isinstance(self.dynamics, Euler):
            shift = _OVERSHOOT * self.dynamics.spread(step, state, self.score)
        over = jnp.array(False)
        if self.floor is not None:
            over |= score - shift <= self.floor
        if self.stop is not None:
            over |= self.stop(state)
        if self.horizon is not None:
            # In float32, 1 / 0.01 may come to a little over 100.
            steps = jnp.ceil(self.horizon / self.dynamics.dt * (1 - 3 * np.finfo(real()).eps))
            over |= step >= jnp.minimum(steps, 2.0**30 + 128).astype(jnp.int32)
        return self._rank(step, state, score + shift), over

    def _rank(self, step: Array, state: Tree, score: Array) -> Array:
        if self.guide is None:
            return score
        largest = jnp.finfo(real()).max
        level = jnp.clip(self.guide(self.dynamics.time(step), state), -largest, largest)
        return jnp.where(
            score >= self.threshold, jnp.inf, jnp.where(jnp.isnan(score), score, level)
        )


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
    return Course(
        dynamics,
        start,
        score,
        None if problem.stop is None else trace("stop", problem.stop, state, call=_stops),
        guide,
        problem.threshold,
        problem.floor,
        problem.horizon,
        problem.monitor == "continuous",
        problem.max_steps or (_MAX_STEPS if problem.horizon is None else 2**30),
    )
