"""The built-in Markov kernels."""

from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend.keys import KEY_ARGUMENTS, with_key
from ..backend.tracing import real_scalar, trace
from ..base import checks, platforms
from ..base.arrays import choose, count, in_memory, indices
from ..base.noise import Stream, below, derive, normals, normals_of_many, uniform
from ..base.records import evolve, set_fields, static, stored
from ..base.types import Function, Real, Tree, real
from . import flat_boundary
from .kernel import Kernel
from .target import Target

_ASIDE = 2**30
"""The second counter word of draws other than the proposal's normals."""
_PARTIAL_SHARE = 0.8
_PARTIAL_STEP = 0.55
"""With these, maxima and sums of counts have about the error of the better of `PCN` and `Gibbs`."""


@stored("Tuning", "step scale boundary=aim")
class Tuning(NamedTuple):
    step: Array
    scale: Array | None = None
    boundary: flat_boundary.FlatBoundary | None = None


class SelfTuning(Kernel[Array, Tuning]):
    """A kernel whose `step` follows the acceptance rate, unless `adapt` is false."""

    step: Real = 0.6
    _: KW_ONLY
    adapt: bool = static(default=True)
    _acceptance: ClassVar[float] = 0.42
    _largest: ClassVar[float] = 1.0
    _gaussian_only: ClassVar[bool] = True
    simple_loops = True

    def __post_init__(self) -> None:
        super().__post_init__()
        wanted = f"above 0 and at most {self._largest:g}"
        step = checks.numbers("step", self.step, lambda x: (x > 0) & (x <= self._largest), wanted)
        set_fields(self, step=checks.scalar("step", step))

    def bind(self, target: Target) -> Kernel:
        if self._gaussian_only and not target.law.gaussian:
            raise ValueError(
                f"`kernel={type(self).__name__}()` cannot move a `js.inputs.Density`. "
                "Use `js.kernels.RandomWalk()`, or leave `kernel` out."
            )
        return self

    def init_tuning(self, target: Target) -> Tuning:
        return Tuning(jnp.asarray(self.step, real()))

    def tune(self, tuning: Tuning, accepted: Array, proposed: Array) -> Tuning:
        if not self.adapt:
            return tuning
        # Two thirds of a Newton step on the acceptance rate, and less after few proposals.
        change = 2 * (accepted - self._acceptance * proposed) / (proposed + 100)
        return tuning._replace(step=jnp.clip(tuning.step * jnp.exp(change), 1e-5, self._largest))


class PCN(SelfTuning):
    """Preconditioned Crank-Nicolson moves in standard normal space: the default.

    z' = sqrt(1 - step**2) z + step * noise leaves the normal law unchanged, so acceptance does
    not fall with the dimension, and the kernel treats every direction alike (Cotter, Roberts,
    Stuart and White, "MCMC methods for functions"). In `SubsetSimulation`, where the level's
    boundary is nearly flat, three moves in four also redraw the coordinate across it exactly.

    Args:
        step: The first step size, in (0, 1].
        steps: Moves for each new particle: by default 10, and 1 in `SubsetSimulation`.
        adapt: Whether the step size follows the acceptance rate, and flat boundaries are used.

    Examples:
        >>> import jaxsplit as js
        >>> method = js.AMS(1000, kernel=js.kernels.PCN(0.3, adapt=False, steps=20))
        >>> method.kernel.steps
        20
    """

    def proposal(
        self,
        target: Target,
        tuning: Tuning,
        streams: Stream,
        index: Array,
        states: Array,
        noise: Array | None,
    ) -> tuple[Array, Array]:
        noise = normals(streams, index, states.shape[1]) if noise is None else noise
        proposals = jnp.sqrt(1 - tuning.step**2) * states + tuning.step * noise
        if (boundary := tuning.boundary) is None:
            return proposals, jnp.array(True)

        def redraw() -> tuple[Array, Array]:
            uniforms = in_memory(
                lambda: uniform(derive(streams, index, _ASIDE + indices(2)[:, None]))
            )
            return flat_boundary.redraw(boundary, states, proposals, uniforms)

        moves = jnp.ones(len(states) if states.shape[1] == 1 else (), bool)
        if platforms.settings().fused_operations:  # There a branch costs more than the redraw.
            return choose(boundary.good, redraw(), (proposals, moves))
        return lax.cond(boundary.good, redraw, lambda: (proposals, moves))

    def noise(self, streams: Stream, moves: Array, states: Array) -> Array | None:
        if moves.size * states.size > platforms.settings().block_numbers:
            return None
        return normals_of_many(streams, moves, states.shape[1])

    def fit_boundary(
        self, states: Array, levels: Array, alive: Array
    ) -> flat_boundary.FlatBoundary | None:
        usable = self.adapt and states.shape[1] <= min(flat_boundary.MOST_INPUTS, len(states) // 20)
        return flat_boundary.fit(states, levels, alive) if usable else None


class Gibbs(SelfTuning):
    """Redraws some inputs from their own laws, and keeps the draw if the level still holds.

    It suits inputs with few values, on which small continuous moves change nothing.

    Args:
        step: One input, chosen at random, is always redrawn. Each other is with this probability.
        steps: Moves for each new particle: by default 10, and 1 in `SubsetSimulation`.
        adapt: Whether `step` follows the acceptance rate.

    Examples:
        >>> import jaxsplit as js
        >>> method = js.AMS(1000, kernel=js.kernels.Gibbs(0.1))
        >>> method.kernel.step
        0.1
    """

    step: Real = 0.3

    def proposal(
        self,
        target: Target,
        tuning: Tuning,
        streams: Stream,
        index: Array,
        states: Array,
        noise: Array | None,
    ) -> tuple[Array, Array]:
        width = states.shape[1]
        chosen = _some_inputs(streams, index, width, tuning.step)
        return jnp.where(chosen, normals(streams, index, width), states), jnp.array(True)


def _some_inputs(streams: Stream, index: Array, width: int, chance: Array) -> Array:
    """For each chain one input, and each other with this chance."""
    column = Stream(streams.high[:, None], streams.low[:, None])
    chosen = indices(width) == below(derive(column, index, _ASIDE), jnp.int32(width))
    return chosen | (uniform(derive(column, index, _ASIDE + 1 + indices(width))) < chance)


class PartialGibbs(Gibbs):
    """The default for discrete inputs with many values. Most of its moves shift the chosen inputs
    only partly, as `PCN` does, and the others are those of `Gibbs`.

    A count far out in its tail is hardly ever redrawn so far out, and so can only climb by steps.
    But many inputs that are mostly zero need to be redrawn whole.
    """

    def proposal(
        self,
        target: Target,
        tuning: Tuning,
        streams: Stream,
        index: Array,
        states: Array,
        noise: Array | None,
    ) -> tuple[Array, Array]:
        width = states.shape[1]
        is_partial = uniform(derive(streams, index, _ASIDE - 1))[:, None] < _PARTIAL_SHARE
        size = jnp.where(is_partial, _PARTIAL_STEP, 1).astype(real())
        # A partial move takes more inputs, so that it goes as far in all.
        chance = jnp.where(is_partial, jnp.maximum(tuning.step, 1 / width) / size**2, tuning.step)
        moved = jnp.sqrt(1 - size**2) * states + size * normals(streams, index, width)
        return jnp.where(_some_inputs(streams, index, width, chance), moved, states), jnp.array(
            True
        )


class RandomWalk(SelfTuning):
    """Random-walk Metropolis: the default when the inputs hold a `Density`.

    A proposal that the density rejects costs no score call.

    Args:
        step: A proposal adds normal noise of this times the particles' spread along each
            coordinate; with `adapt=False`, of this itself.
        steps: Moves for each new particle: by default 10, and 1 in `SubsetSimulation`.
        adapt: Whether `step` follows the acceptance rate.

    Examples:
        >>> import jaxsplit as js
        >>> method = js.SubsetSimulation(1000, kernel=js.kernels.RandomWalk(0.5))
        >>> method.kernel.step
        0.5
    """

    step: Real = 1.0
    _acceptance = 0.33
    _largest = 1e6
    _gaussian_only = False

    def init_tuning(self, target: Target) -> Tuning:
        return Tuning(jnp.asarray(self.step, real()), jnp.ones(target.law.size, real()))

    def fit_scale(self, tuning: Tuning, states: Array, alive: Array) -> Tuning:
        if not self.adapt:
            return tuning
        assert tuning.scale is not None
        spread = jnp.std(states, axis=0, where=alive[:, None])
        return tuning._replace(
            scale=jnp.where((spread > 0) & (count(alive) > 4), spread, tuning.scale)
        )

    def proposal(
        self,
        target: Target,
        tuning: Tuning,
        streams: Stream,
        index: Array,
        states: Array,
        noise: Array | None,
    ) -> tuple[Array, Array]:
        assert tuning.scale is not None
        proposals = states + tuning.step * tuning.scale * normals(streams, index, states.shape[1])
        log_prior = jax.vmap(target.law.log_prior)
        return proposals, _metropolis(streams, index, log_prior(proposals) - log_prior(states))


def _metropolis(streams: Stream, index: Array, log_ratio: Array) -> Array:
    return jnp.log(uniform(derive(streams, index, _ASIDE))) <= log_ratio


class Custom(Kernel[Tree, Tree]):
    """Your own proposal, in your own units. The library adds the test of the level.

    Args:
        propose: `propose(key, x)` returns a new input with the structure of `x`.
        steps: Moves for each new particle: by default 10, and 1 in `SubsetSimulation`.
        log_ratio: `log_ratio(x, y)` is log [f(y) q(x | y)] / [f(x) q(y | x)], for the inputs'
            density f and the proposal's q. Leave it out if the proposal is reversible for f.

    Examples:
        >>> import jax, jaxsplit as js
        >>> kernel = js.kernels.Custom(
        ...     lambda key, x: x + jax.random.normal(key), log_ratio=lambda x, y: (x**2 - y**2) / 2
        ... )
        >>> problem = js.Exceedance(lambda x: x, js.inputs.Normal(), 3.0)
        >>> result = js.estimate(jax.random.key(0), problem, js.AMS(2000, kernel=kernel))
        >>> bool(1e-3 < result.p < 1.8e-3)
        True
    """

    propose: Function
    _: KW_ONLY
    log_ratio: Function | None = None
    latent = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.function("propose", self.propose, "propose(key, x)")
        if self.log_ratio is not None:
            checks.function("log_ratio", self.log_ratio, "log_ratio(x, y)")

    def bind(self, target: Target) -> Kernel:
        x = target.example
        propose = trace("propose", self.propose, *KEY_ARGUMENTS, x, call=with_key)
        wanted, got = (
            jax.tree.map(lambda a: f"{a.dtype}{list(a.shape)}", t) for t in (x, propose.output)
        )
        if wanted != got:
            raise ValueError(f"`propose` must return an input like {wanted}, not {got}.")
        log_ratio = self.log_ratio
        if log_ratio is not None:
            log_ratio = trace(
                "log_ratio", log_ratio, x, x, call=lambda f, *xs: real_scalar("log_ratio", f(*xs))
            )
        return evolve(self, propose=propose, log_ratio=log_ratio)

    def encode(self, target: Target, latent: Array) -> Tree:
        return target.law.decode(latent)

    def decode(self, target: Target, state: Tree) -> Tree:
        return state

    def proposal(
        self,
        target: Target,
        tuning: Tree,
        streams: Stream,
        index: Array,
        states: Tree,
        noise: Array | None,
    ) -> tuple[Tree, Array]:
        proposals = jax.vmap(self.propose, (0, None, 0))(streams, index.astype(np.uint32), states)
        # A proposal that stays put is no move: it costs no call, and shows in the acceptance.
        differs = jax.tree.map(lambda a, b: (a != b).reshape(len(a), -1).any(1), proposals, states)
        allowed = jnp.stack(jax.tree.leaves(differs)).any(0)
        if self.log_ratio is not None:
            allowed &= _metropolis(streams, index, jax.vmap(self.log_ratio)(states, proposals))
        return proposals, allowed
