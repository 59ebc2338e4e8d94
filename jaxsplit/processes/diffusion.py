"""Diffusions, by the Euler-Maruyama scheme."""

import math
from collections.abc import Callable, Hashable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ..backend.precision import uneven
from ..backend.traced import Traced
from ..backend.tracing import like, trace
from ..base import checks
from ..base.arrays import count, indices, once, product, size, take
from ..base.derivatives import no_derivative
from ..base.noise import Stream, normal_pairs, normals_of_many
from ..base.records import derived, evolve, set_fields
from ..base.types import Floats, Function, Real, Tree, real
from ..inputs import matrices
from ..parallel.fusing import by_components
from .abilities import (
    Appraisal,
    ContinuousPaths,
    Likelihood,
    PrecisionChecks,
    StateFunction,
    Steering,
    Tabulation,
    TimeDependence,
    Transitions,
)
from .dynamics import BlockSizes, Dynamics, Process, Stepper, lane_axis, whole_steps

_LARGEST_SHIFT = 4.0
"""A shift is at most this many standard deviations. The weight windows make up the rest."""
_SAME_COEFFICIENT = 1e-5
"""Coefficients that differ by less than this share at two times differ only by rounding."""
_FEWEST_FLOATS = 16
"""A step that spans no more gaps between floats than this is distorted by rounding."""
_NEGLIGIBLE_PUSH = 1e-3
"""A parameter may push a part of the state that has no noise by this share, which is rounding."""
_SMALL_MATRIX = 64
"""A matrix with no more entries does not repay a call to a matrix product."""


class Diffusion(Process):
    """dX = drift(t, X) dt + noise dW, by the Euler-Maruyama scheme.

    Args:
        drift: `drift(t, x)`, shaped like the state, or one number for all its parts.
        noise: One number; a diagonal, shaped like the state; a matrix with a row for each number in
            the state and a column for each Brownian motion; or `noise(t, x)` returning any of
            these. The rows for a dict follow its sorted keys, or their own pandas labels.
        dt: The time step.

    Examples:
        >>> import jaxsplit as js
        >>> ornstein_uhlenbeck = js.Diffusion(drift=lambda t, x: -x, noise=1.0, dt=0.01)
        >>> js.FirstPassage(ornstein_uhlenbeck, 0.0, lambda x: x, 3.5, horizon=5.0).process.dt
        0.01
    """

    drift: Function
    noise: Any
    dt: Real
    noise_labels: tuple[Hashable, ...] | None = derived(default=None, static=True)
    has_continuous_paths = True

    def __post_init__(self) -> None:
        checks.function("drift", self.drift, "drift(t, x)")
        set_fields(self, dt=checks.scalar("dt", self.dt, checks.positives))
        if callable(self.noise):
            checks.function("noise", self.noise, "noise(t, x)")
        else:
            labels = matrices.labels(self.noise)
            set_fields(self, noise_labels=labels and tuple(labels))
            checked = jax.tree.map(
                lambda x: checks.numbers("noise", x), self.noise, is_leaf=lambda x: x is None
            )
            set_fields(self, noise=checked)

    def trace(self, start: Tree) -> tuple["Euler", Tree]:
        state = like(start)
        _require_real("start", state)
        state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, real()), state)
        noise = self.noise
        if self.noise_labels and isinstance(state, dict):
            noise = noise[np.array(matrices.places("noise", self.noise_labels, sorted(state)))]
        coefficients = trace(
            "drift` and `noise",
            (self.drift, noise),
            jax.ShapeDtypeStruct((), real()),
            state,
            call=_coefficients,
        )
        return Euler(lane_axis(state), coefficients, self.dt), state


class Euler(
    Dynamics[Tree, Array],
    Steering,
    Tabulation,
    Likelihood,
    PrecisionChecks,
    ContinuousPaths,
    TimeDependence,
):
    """Euler-Maruyama steps of a diffusion."""

    coefficients: Traced
    """(t, x) -> the flat drift, and the noise as a flat diagonal or a matrix."""
    dt: Real
    last_step: Floats | None = None
    last_dt: Floats | None = None
    """The number and the length of a step that the horizon cuts short."""

    sizes = BlockSizes(longest=64, ensemble=16)

    def until(self, horizon: Real) -> tuple[Self, Floats]:
        steps, whole = whole_steps(horizon, self.dt, round_up=True)
        xp = jnp if checks.is_traced(whole) else np
        if xp is np and whole:
            return self, steps
        rest = xp.where(whole, self.dt, horizon - (steps - 1) * self.dt)
        return evolve(self, last_step=steps - 1, last_dt=xp.asarray(rest, real())), steps

    def seen_from(self, after: Real) -> tuple[Self, Floats]:
        return self, whole_steps(after, self.dt, round_up=True)[0]

    def time(self, step: Array, x: Tree = None) -> Array:
        time = step.astype(float) * self.dt  # In float64 for steps on the host.
        if self.last_step is None or self.last_dt is None:
            return time
        return time - jnp.where(step > self.last_step, self.dt - self.last_dt, 0)

    def duration(self, step: Array) -> Real:
        """The length of the step that begins after `step` others."""
        if self.last_step is None or self.last_dt is None:
            return self.dt
        return jnp.where(step == self.last_step, self.last_dt, self.dt)

    def depends_on_time(self, states: Tree) -> Array:
        times = jnp.asarray(np.append(0, np.geomspace(1, 1e15, 128)), real()) * self.dt
        first = jax.vmap(self.coefficients, (None, 0))(times[0], states)

        def differs(time: Array) -> Array:
            pairs = zip(jax.vmap(self.coefficients, (None, 0))(time, states), first, strict=True)
            return jnp.stack(
                [jnp.any(jnp.abs(a - b) > _SAME_COEFFICIENT * jnp.abs(b).max()) for a, b in pairs]
            )

        return jnp.any(lax.map(differs, times))

    def _pairs(self, streams: Stream, age: Array, length: int) -> Array:
        motion = jnp.arange(self.coefficients.output[1].shape[-1], dtype=jnp.uint32)
        pair = age // 2 + indices(length // 2)[:, None]
        if self.coefficients.output[1].size == 1:
            return normal_pairs(streams, pair, 0)
        if self.axis == 0:
            column = Stream(streams.high[:, None], streams.low[:, None])
            return normal_pairs(column, pair[..., None], motion)
        return normal_pairs(streams, pair[:, None], motion[:, None])

    def _step(self, step: Array, x: Tree, normals: Array) -> Tree:
        drift, noise = self.coefficients(self.time(step), x)
        flat, unravel = ravel_pytree(x)
        dt = self.duration(step)
        if normals.ndim == 0:  # An axis of length one would keep a GPU from fusing steps.
            move = drift.reshape(()) * dt + noise.reshape(()) * normals * jnp.sqrt(dt)
            return jax.tree.map(lambda x: x + move, x)
        kick = apply(noise, normals)
        if by_components(flat):
            parts = ((flat[i], drift[i], kick[i]) for i in range(flat.size))
            return unravel(jnp.stack([x + (a * dt + b * jnp.sqrt(dt)) for x, a, b in parts]))
        return unravel(flat + (drift * dt + kick * jnp.sqrt(dt)))

    def stepper(self) -> Stepper:
        def pick(pairs: Array, index: Array | int) -> Array:
            pair = lax.dynamic_index_in_dim(pairs, index >> 1, keepdims=False)
            return jnp.where(index & 1, pair.imag, pair.real)

        program = self.coefficients.program
        return Stepper(self._pairs, self._step, program.weight + 3, program.uses("while"), pick)

    def obstacle(self, guide: Traced) -> str | None:
        if guide.program.calls_host or guide.program.uses("while"):
            return "the guide, or the score that stands for it, has no gradient that JAX can take"
        return None

    def steer(
        self, step: Array, x: Tree, draw: Array, guide: StateFunction
    ) -> tuple[Tree, Array, Array]:
        shift = self._shift(step, x, draw, guide)
        if shift.ndim == 0:
            shift = once(jnp.clip(shift, -_LARGEST_SHIFT, _LARGEST_SHIFT))
        else:
            shift = once(shift)
            shift *= jnp.minimum(1, _LARGEST_SHIFT * lax.rsqrt(jnp.sum(shift**2)))
        return self._step(step, x, draw + shift), -jnp.sum(shift * (draw + shift / 2)), draw + shift

    def _shift(self, step: Array, x: Tree, draw: Array, guide: StateFunction) -> Array:
        """How far `guide` moves the normals of a step, in the shape of `draw`."""
        noise = self.coefficients(self.time(step), x)[1]
        slope = ravel_pytree(jax.grad(guide)(x))[0]
        shift = apply(noise.T, slope) if draw.ndim else noise.reshape(()) * slope.reshape(())
        return jnp.where(jnp.isfinite(shift), shift, 0) * jnp.sqrt(self.duration(step))

    def appraise(
        self,
        step: Array,
        x: Tree,
        after: Tree,
        draw: Array,
        guide: StateFunction,
        later: StateFunction,
    ) -> Appraisal:
        shift = self._shift(step, x, draw, guide)
        noise = self.coefficients(self.time(step), x)[1]
        flat, unravel = ravel_pytree(after)

        def log_ratio(normals: Array) -> Array:
            return jnp.sum(shift * (shift / 2 - normals))

        def weighed_later(normals: Array) -> Array:
            """The guide where these normals would have led, plus their log weight."""
            change = apply(noise, jnp.atleast_1d(normals - draw)) * jnp.sqrt(self.duration(step))
            return later(unravel(flat + change)) + log_ratio(normals)

        # An opposite pair of signs has the normals' first two moments, with less noise. Their part
        # along the shift is made exactly one, since a guide curves most that way.
        signs = jnp.sign(draw - shift)
        along = shift * lax.rsqrt(jnp.sum(shift**2) + jnp.finfo(real()).tiny)
        kick = lax.stop_gradient(signs + along * (1 - jnp.sum(along * signs)))
        ahead = jnp.logaddexp(*jax.vmap(weighed_later)(jnp.stack([shift + kick, shift - kick])))
        return Appraisal(log_ratio(draw), residual=ahead - math.log(2) - guide(x), value=guide(x))

    def transitions(
        self, steps: Array, states: Tree, streams: Stream, active: Array
    ) -> Transitions:
        # Opposite pairs of random signs have the normals' first two moments, with less noise.
        width = self.coefficients.output[1].shape[-1]
        signs = jnp.sign(normals_of_many(streams, indices(4), width))
        step = jax.vmap(jax.vmap(evolve(self, last_step=None)._step), (None, None, 0))
        after = step(steps, states, jnp.concatenate([signs, -signs]))
        return Transitions(
            after, jnp.full((8, steps.size), 1 / (8 * self.dt), real()), 8 * count(active)
        )

    def spread(self, step: Array, x: Tree, score: Traced) -> Array:
        slope = ravel_pytree(jax.grad(lambda x: score(x).astype(real()))(x))[0]
        slope = jnp.where(jnp.isnan(slope), 0, slope)  # A norm has no gradient at its centre.
        noise = self.coefficients(self.time(step), x)[1]
        return jnp.sqrt(jnp.sum(apply(noise.T, slope) ** 2) * self.duration(step))

    def broken(self, x: Tree, before: Tree) -> Array:
        return ~jnp.all(jnp.isfinite(ravel_pytree(x)[0]))

    def direction(self, step: Array, x: Tree) -> Tree:
        noise = self.coefficients(self.time(step), x)[1]
        return ravel_pytree(x)[1](apply(noise, uneven(noise if noise.ndim == 1 else noise[0])))

    def too_fine(self, steps: Array, states: Tree, streams: Stream) -> Array:
        drift, noise = jax.vmap(self.coefficients)(self.time(steps), states)
        noise = jnp.abs(noise) if noise.ndim == 2 else jnp.abs(noise).max(2)
        move = jnp.where(noise > 0, noise * jnp.sqrt(self.dt), 4 * jnp.abs(drift) * self.dt)
        size = jnp.abs(jax.vmap(lambda x: ravel_pytree(x)[0])(states))
        return ((noise > 0) | (drift != 0)) & (
            move <= _FEWEST_FLOATS * jnp.finfo(real()).eps * size
        )

    def check_derivative(self, flags: Self) -> None:
        if flags.dt:
            raise no_derivative("`dt`", "the number of steps changes by jumps.")

    def log_likelihood(self, moved: Self, step: Array, x: Tree, after: Tree, draw: Array) -> Array:
        return _euler_score(self, moved, step, x, jnp.atleast_1d(draw))[0]

    def is_differentiable(
        self, rebuild: Callable[[Array], Self], vector: Array, steps: Array, states: Tree
    ) -> Array:
        z = jnp.cos(2.0 + indices(self.coefficients.output[1].shape[-1]))

        def scores(point: tuple[Array, Tree]) -> tuple[Array, Array]:
            return jax.jacrev(lambda v: _euler_score(self, rebuild(v), point[0], point[1], z))(
                vector
            )

        seen, unseen = (jnp.nanmax(jnp.abs(x), 0) for x in lax.map(scores, (steps, states)))
        noise = self.coefficients(self.time(steps[0]), take(states, jnp.int32(0)))[1]
        return ~jnp.any(unseen > _NEGLIGIBLE_PUSH * jnp.max(jnp.abs(noise)) * seen)


def _pseudo_inverse(noise: Array) -> Array:
    if noise.ndim == 2:
        return jnp.linalg.pinv(noise)
    return jnp.where(noise == 0, 0, 1 / noise)


def _euler_score(fixed: Euler, moved: Euler, step: Array, x: Tree, z: Array) -> tuple[Array, Array]:
    """Two functions of `moved`, to be differentiated where it equals `fixed`.

    The first has the gradient of the step's log density. The second has a gradient only where
    the parameters push the state in a direction that has no noise.
    """
    noise = fixed.coefficients(fixed.time(step), x)[1]
    drift, new = moved.coefficients(fixed.time(step), x)
    inverse = _pseudo_inverse(noise)
    push = drift * jnp.sqrt(fixed.duration(step)) + apply(new, z)
    shift = apply(inverse, push)
    pattern = jnp.cos(1.0 + indices(push.size))
    unmatched = push - apply(noise, shift)
    return product(z, shift) - jnp.sum(inverse.T * new), product(pattern, unmatched)


def apply(noise: Array, vector: Array) -> Array:
    """Multiply by a noise matrix, or by its diagonal."""
    if noise.ndim == 1:
        return noise * vector
    if noise.size <= _SMALL_MATRIX:
        return jnp.sum(noise * vector, axis=1)
    return product(noise, vector)


def _require_real(name: str, value: Tree) -> None:
    if any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(value)):
        raise TypeError(
            f"`{name}` is complex, and a `js.Diffusion` is real. Make the real and imaginary "
            "parts two coordinates of the state, or write the step as a `js.MarkovChain`."
        )


def _flat(name: str, value: Tree, x: Tree) -> Array:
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


def _coefficients(functions: tuple[Function, Tree], t: Array, x: Tree) -> tuple[Array, Array]:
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
