"""Markov chains in discrete time, whose step the user writes."""

import itertools
from dataclasses import KW_ONLY
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core import checks
from ..core.derivatives import any_flagged, no_derivative
from ..core.inspection import unresolved_chance
from ..core.tracing import Traced, like, real_scalar, trace
from ..core.types import Floats, Function, Real, Tree, real
from ..engine.keys import KEY_ARGUMENTS, with_key
from ..engine.noise import Stream
from .process import (
    Dynamics,
    Process,
    Stepper,
    keyed_stepper,
    lane_axis,
    whole_steps,
)


class MarkovChain(Process):
    """A chain in discrete time, whose time is the number of steps.

    Args:
        step: `step(key, x)` returns the next state. It must be a pure function of the two,
            because paths are replayed from their keys.
        log_prob: `log_prob(x, x_next)`, the log probability or density of a step. Only
            derivatives with respect to the chain's parameters need it.
    """

    step: Function
    _: KW_ONLY
    log_prob: Function | None = None

    def __post_init__(self) -> None:
        checks.function("step", self.step, "step(key, x)")
        if self.log_prob is not None:
            checks.function("log_prob", self.log_prob, "log_prob(x, x_next)")

    def trace(self, start: Tree) -> tuple["Chain", Tree]:
        return _trace_chain(self, like(start))


class Chain(Dynamics):
    """Steps of a user's Markov chain."""

    step: Traced
    log_prob: Traced | None

    @property
    def time_like(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((), jnp.int32)

    def time(self, step: Array, x: Tree) -> Array:
        return step

    def until(self, horizon: Real) -> tuple[Self, Floats]:
        return self, whole_steps(horizon, 1.0, round_up=False)[0]

    def check_derivative(self, flags: Self) -> None:
        if any_flagged(flags.step) and not any_flagged(flags.log_prob):
            raise no_derivative(
                "a parameter of `step`",
                "that needs the probability of a step, as a function of the same parameter. Pass "
                "`js.MarkovChain(step, log_prob=...)`.",
            )

    def log_likelihood(self, moved: Self, step: Array, x: Tree, after: Tree, draw: Tree) -> Array:
        assert moved.log_prob is not None
        return moved.log_prob(x, after)

    def stepper(self) -> Stepper:
        return keyed_stepper(self.step, self.axis)

    def broken(self, x: Tree, before: Tree) -> Array:
        """Whether a NaN has appeared. A state may be padded with them from its start."""
        pairs = zip(jax.tree.leaves(x), jax.tree.leaves(before), strict=True)
        new = [jnp.isnan(a).any() & ~jnp.isnan(b).any() for a, b in pairs if a.dtype.kind in "fc"]
        return jnp.stack(new).any() if new else jnp.array(False)

    def too_fine(self, steps: Array, states: Tree, streams: Stream) -> Array:
        """For each state and coordinate, whether its steps move it by only a few floats."""
        floats = [x.dtype.kind == "f" for x in jax.tree.leaves(states)]
        if not any(floats) or self.step.program.calls_host:
            return jnp.zeros((steps.size, 1), bool)

        def rows(tree: Tree) -> Array:
            leaves = itertools.compress(jax.tree.leaves(tree), floats)
            return jnp.hstack([x.reshape(steps.size, -1) for x in leaves])

        x, after = (
            rows(states),
            rows(jax.vmap(self.step, (0, None, 0))(streams, jnp.uint32(0), states)),
        )
        move, eps = jnp.abs(after - x).max(0), jnp.finfo(x.dtype).eps
        whole = (
            (x == jnp.round(x)).all(0) & (after == jnp.round(after)).all(0) & (jnp.abs(x) < 1 / eps)
        )
        return (move > 0) & (move <= 32 * eps * jnp.abs(x)) & ~whole

    def unresolved_chance(self, stream: Stream, x: Tree) -> Array:
        return unresolved_chance(self.step, stream, jnp.uint32(0), x)


def _trace_chain(chain: MarkovChain, state: Tree) -> tuple[Chain, Tree]:
    def traced(state: Tree) -> Traced:
        step = trace("step", chain.step, *KEY_ARGUMENTS, state, call=with_key)
        if jax.tree.map(np.shape, step.output) != jax.tree.map(np.shape, state):
            raise ValueError(
                "`step` must return a state with the structure and shapes of `start`: "
                f"{jax.tree.map(np.shape, state)}, not {jax.tree.map(np.shape, step.output)}."
            )
        return step

    def dtypes(tree: Tree) -> list[Any]:
        return [leaf.dtype for leaf in jax.tree.leaves(tree)]

    # A start of 0 may step to 0.3. The state takes the wider type, so that nothing is cut.
    step = traced(state)
    if dtypes(step.output) != dtypes(state):
        state = jax.tree.map(
            lambda a, b: jax.ShapeDtypeStruct(a.shape, jnp.promote_types(a.dtype, b.dtype)),
            state,
            step.output,
        )
        step = trace(
            "step",
            chain.step,
            *KEY_ARGUMENTS,
            state,
            call=lambda *args: _widen(with_key(*args), state),
        )
    log_prob = None
    if chain.log_prob is not None:
        log_prob = trace(
            "log_prob",
            chain.log_prob,
            state,
            state,
            call=lambda f, x, y: real_scalar("log_prob", f(x, y)).astype(real()),
        )
    return Chain(lane_axis(state), step, log_prob), state


def _widen(value: Tree, state: Tree) -> Tree:
    def leaf(x: Any, shape: Any) -> Array:
        if jnp.promote_types(jnp.result_type(x), shape.dtype) != shape.dtype:
            raise ValueError(
                f"`step` turns a part of the state from {shape.dtype} into {jnp.result_type(x)}. "
                "Give `start` the dtypes that `step` returns."
            )
        return jnp.asarray(x, shape.dtype)

    return jax.tree.map(leaf, value, state)
