"""Processes, traced for one state shape, advancing many lanes by a block of steps."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ..engine.arrays import Tree, choose, indices, real, size
from ..engine.keys import KEY_ARGUMENTS, with_key
from ..engine.noise import Stream, normal_pairs
from ..inputs import matrices
from ..inspection import unresolved_chance
from ..precision import uneven
from ..processes import Diffusion, MarkovChain
from ..records import Record, static
from ..tracing import Traced, like, real_scalar, trace

Ended = Callable[[Array, Tree], Array]


def _lane_axis(state: Tree) -> int:
    """Small states run with their lanes last, where the lanes fill the vector unit."""
    return -1 if size(state) < 16 else 0


class Euler(Record):
    """Euler-Maruyama steps of a diffusion."""

    coefficients: Traced
    """(t, x) -> the flat drift, and the noise as a flat diagonal or a matrix."""
    dt: Any
    axis: int = static()
    last_step: Any = None
    last_dt: Any = None
    """The number and the length of a step that the horizon cuts short."""

    def time(self, step: Array) -> Array:
        time = step.astype(real()) * self.dt
        if self.last_step is None:
            return time
        return time - jnp.where(step > self.last_step, self.dt - self.last_dt, 0)

    def duration(self, step: Array) -> Any:
        """The length of the step that begins after `step` others."""
        if self.last_step is None:
            return self.dt
        return jnp.where(step == self.last_step, self.last_dt, self.dt)

    def _pairs(self, streams: Stream, age: Array, length: int) -> Array:
        motion = jnp.arange(self.coefficients.output[1].shape[-1], dtype=jnp.uint32)
        pair = age // 2 + indices(length // 2)[:, None]
        if self.axis == 0:
            column = Stream(streams.high[:, None], streams.low[:, None])
            return normal_pairs(column, pair[..., None], motion)
        return normal_pairs(streams, pair[:, None], motion[:, None])

    def draws(self, streams: Stream, age: Array, length: int) -> Array:
        """The normals of `length` steps, with the steps first and the lanes at `axis`."""
        pairs = self._pairs(streams, age, length)
        return jnp.stack([pairs.real, pairs.imag], 1).reshape(length, *pairs.shape[1:])

    def _step(self, step: Array, x: Tree, normals: Array) -> Tree:
        drift, noise = self.coefficients(self.time(step), x)
        flat, unravel = ravel_pytree(x)
        dt = self.duration(step)
        return unravel(flat + (drift * dt + apply(noise, normals) * jnp.sqrt(dt)))

    def block(
        self, state: Tree, step: Array, streams: Stream, age: Array, length: int, ended: Ended
    ) -> Tree:
        """The states after each of `length` steps, with the lanes at `axis` of each."""
        advance = jax.vmap(self._step, (0, self.axis, self.axis), self.axis)
        pairs = self._pairs(streams, age, length)

        def one(index: Array, x: Tree) -> Tree:
            pair = lax.dynamic_index_in_dim(pairs, index >> 1, keepdims=False)
            return advance(step + index, x, jnp.where(index & 1, pair.imag, pair.real))

        return _unroll(
            one,
            state,
            length,
            self.axis,
            ended if self.coefficients.program.uses("while") else None,
            step,
        )

    def spread(self, step: Array, x: Tree, score: Traced) -> Array:
        """The standard deviation of one step of the score."""
        slope = ravel_pytree(jax.grad(lambda x: score(x).astype(real()))(x))[0]
        slope = jnp.where(jnp.isnan(slope), 0, slope)  # A norm has no gradient at its centre.
        noise = self.coefficients(self.time(step), x)[1]
        return jnp.sqrt(jnp.sum(apply(noise.T, slope) ** 2) * self.duration(step))

    def broken(self, x: Tree, before: Tree) -> Array:
        return ~jnp.all(jnp.isfinite(ravel_pytree(x)[0]))

    def direction(self, step: Array, x: Tree) -> Tree:
        """A way in which the noise moves `x`."""
        noise = self.coefficients(self.time(step), x)[1]
        return ravel_pytree(x)[1](apply(noise, uneven(noise if noise.ndim == 1 else noise[0])))

    def too_fine(self, steps: Array, states: Tree, streams: Stream) -> Array:
        """For each state and coordinate, whether a step moves it by only a few floats."""
        drift, noise = jax.vmap(self.coefficients)(self.time(steps), states)
        noise = jnp.abs(noise) if noise.ndim == 2 else jnp.abs(noise).max(2)
        move = jnp.where(noise > 0, noise * jnp.sqrt(self.dt), 4 * jnp.abs(drift) * self.dt)
        size = jnp.abs(jax.vmap(lambda x: ravel_pytree(x)[0])(states))
        return ((noise > 0) | (drift != 0)) & (move <= 16 * jnp.finfo(real()).eps * size)

    def unresolved_chance(self, stream: Stream, x: Tree) -> Array:
        return jnp.array(False)


def apply(noise: Array, vector: Array) -> Array:
    """Multiply by a noise matrix, or by its diagonal."""
    if noise.ndim == 1:
        return noise * vector
    if noise.size <= 64:  # Too small to repay a call to a matrix product.
        return jnp.sum(noise * vector, axis=1)
    return jnp.matmul(noise, vector, precision="highest")


class Chain(Record):
    """Steps of a user's Markov chain."""

    step: Traced
    log_prob: Traced | None
    axis: int = static()

    @property
    def dt(self) -> float:
        return 1.0

    def time(self, step: Array) -> Array:
        return step

    def block(
        self, state: Tree, step: Array, streams: Stream, age: Array, length: int, ended: Ended
    ) -> Tree:
        """The states after each of `length` steps, with the lanes at `axis` of each."""
        advance = jax.vmap(self.step, (0, 0, self.axis), self.axis)
        return _unroll(
            lambda i, x: advance(streams, (age + i).astype(jnp.uint32), x),
            state,
            length,
            self.axis,
            ended if self.step.program.uses("while") else None,
            step,
        )

    def broken(self, x: Tree, before: Tree) -> Array:
        """Whether a NaN has appeared. A state may be padded with them from its start."""
        pairs = zip(jax.tree.leaves(x), jax.tree.leaves(before), strict=True)
        new = [jnp.isnan(a).any() & ~jnp.isnan(b).any() for a, b in pairs if a.dtype.kind in "fc"]
        return jnp.stack(new).any() if new else jnp.array(False)

    def direction(self, step: Array, x: Tree) -> None:
        """None: a chain's floats may well lie on a lattice."""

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


def _unroll(
    advance: Callable[[Array, Tree], Tree],
    state: Tree,
    length: int,
    axis: int,
    ended: Ended | None,
    step: Array,
) -> Tree:
    # Lanes run on to the end of a block after their paths have ended, since masks would cost
    # more than the steps. A user's own loop might never return from such a state, so with
    # `ended` those lanes go back to the state that began the block.
    def move(tree: Tree, source: int, destination: int) -> Tree:
        return jax.tree.map(lambda x: jnp.moveaxis(x, source, destination), tree)

    def one(x: Tree, index: Array) -> tuple[Tree, Tree]:
        x = advance(index, x)
        if ended is None:
            return x, x
        rows = move(x, axis, 0)
        return move(choose(ended(step + index + 1, rows), state, rows), 0, axis), x

    return lax.scan(one, move(state, 0, axis), indices(length))[1]


def _require_real(name: str, value: Any) -> None:
    if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(value)):
        raise TypeError(
            f"`{name}` is complex, and a `js.Diffusion` is real. Make the real and imaginary "
            "parts two coordinates of the state, or write the step as a `js.MarkovChain`."
        )


def _flat(name: str, value: Any, x: Tree) -> Array:
    """`value`, one number or shaped like the state `x`, as a flat vector."""
    _require_real(name, value)
    structure: Any
    leaves, structure = jax.tree.flatten(x)
    if structure == jax.tree.structure(value):
        parts = jax.tree.leaves(value)
    else:
        try:
            parts = [jnp.asarray(value, real())] * len(leaves)
        except (TypeError, ValueError):
            parts = []
        if parts and len(leaves) > 1 and parts[0].shape == (size(x),):
            return parts[0]
    if not parts or any(
        np.shape(part) not in ((), leaf.shape) for part, leaf in zip(parts, leaves, strict=True)
    ):
        matrix = f", or a matrix with {size(x)} rows" if name == "noise" else ""
        raise ValueError(
            f"`{name}` must be one number or shaped like the state{matrix}. The state has "
            f"shape {jax.tree.map(np.shape, x)}, and `{name}` {jax.tree.map(np.shape, value)}."
        )
    return jnp.concatenate(
        [
            jnp.broadcast_to(jnp.asarray(part, real()), leaf.shape).ravel()
            for part, leaf in zip(parts, leaves, strict=True)
        ]
    )


def _coefficients(functions: tuple[Any, Any], t: Array, x: Tree) -> tuple[Array, Array]:
    drift, noise = functions
    noise = noise(t, x) if callable(noise) else noise
    _require_real("noise", noise)
    if jax.tree.map(np.shape, noise) != jax.tree.map(np.shape, x):
        try:
            matrix = jnp.asarray(noise, real())
        except (TypeError, ValueError):
            matrix = jnp.zeros(())
        if matrix.ndim == 2 and matrix.shape[0] == size(x) and matrix.size:
            return _flat("drift", drift(t, x), x), matrix
    return _flat("drift", drift(t, x), x), _flat("noise", noise, x)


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
    return Chain(step, log_prob, _lane_axis(state)), state


def _widen(value: Tree, state: Tree) -> Tree:
    def leaf(x: Any, shape: Any) -> Array:
        if jnp.promote_types(jnp.result_type(x), shape.dtype) != shape.dtype:
            raise ValueError(
                f"`step` turns a part of the state from {shape.dtype} into {jnp.result_type(x)}. "
                "Give `start` the dtypes that `step` returns."
            )
        return jnp.asarray(x, shape.dtype)

    return jax.tree.map(leaf, value, state)


def trace_process(process: Diffusion | MarkovChain, start: Tree) -> tuple[Euler | Chain, Tree]:
    """The dynamics of a process from states like `start`, and the shapes of those states."""
    state = like(start)
    if isinstance(process, MarkovChain):
        return _trace_chain(process, state)
    _require_real("start", state)
    state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, real()), state)
    noise = process.noise
    if process.noise_labels and isinstance(state, dict):
        noise = noise[np.array(matrices.places("noise", process.noise_labels, sorted(state)))]
    coefficients = trace(
        "drift` and `noise",
        (process.drift, noise),
        jax.ShapeDtypeStruct((), real()),
        state,
        call=_coefficients,
    )
    return Euler(coefficients, process.dt, _lane_axis(state)), state
