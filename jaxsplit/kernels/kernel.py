"""What a Markov kernel provides, and the choice of exact sampling in place of one."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import ClassVar, Generic, NamedTuple, TypeVar, cast

import jax.numpy as jnp
from jax import Array

from ..base import checks
from ..base.arrays import choose
from ..base.noise import Stream
from ..base.records import Record, set_fields, static
from ..base.types import Tree
from .flat_boundary import FlatBoundary
from .target import Target

Chain = TypeVar("Chain")
"""The state of a Markov chain, or a row of such."""
Adaptation = TypeVar("Adaptation")
"""What a kernel learns as a run goes on, such as the size of its steps."""


class Moved(NamedTuple):
    states: Tree
    levels: Array
    changed: Array
    called: Array
    """The rows whose score was worked out."""


class Kernel(Record, Generic[Chain, Adaptation]):
    """The base of the kernels. Its methods act on a batch of chains."""

    _: KW_ONLY
    steps: int | None = static(default=None)
    default_steps: ClassVar[int] = 10
    latent: ClassVar[bool] = True
    """Whether a chain's state is the law's latent vector."""
    simple_loops: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.steps is not None:
            set_fields(self, steps=checks.integer("steps", self.steps))

    def bind(self, target: Target) -> "Kernel":
        """Check that the kernel suits `target`, and trace the user's functions."""
        return self

    def encode(self, target: Target, latent: Array) -> Chain:
        """The chain's state at a latent vector."""
        return cast(Chain, latent)

    def decode(self, target: Target, state: Chain) -> Tree:
        """The user's input at a chain's state."""
        return target.law.decode(cast(Array, state))

    def init_tuning(self, target: Target) -> Adaptation:
        return cast(Adaptation, ())

    def fit_scale(self, tuning: Adaptation, states: Chain, alive: Array) -> Adaptation:
        """Adapt to where the particles are."""
        return tuning

    def fit_boundary(self, states: Chain, levels: Array, alive: Array) -> FlatBoundary | None:
        """A direction for long chains to redraw along, if the kernel can use one."""
        return None

    def tune(self, tuning: Adaptation, accepted: Array, proposed: Array) -> Adaptation:
        """Adapt to how many proposals were accepted."""
        return tuning

    def noise(self, streams: Stream, moves: Array, states: Chain) -> Array | None:
        """The normals of several moves at once, if the kernel's proposal can take them so."""
        return None

    def proposal(
        self,
        target: Target,
        tuning: Adaptation,
        streams: Stream,
        index: Array,
        states: Chain,
        noise: Array | None,
    ) -> tuple[Chain, Array]:
        """Proposals, and which of them pass the Metropolis test of the inputs' own law."""
        raise NotImplementedError

    def move(
        self,
        target: Target,
        tuning: Adaptation,
        streams: Stream,
        index: Array,
        states: Chain,
        levels: Array,
        bounds: Array,
        active: Array,
        noise: Array | None,
        levels_of: Callable[[Chain, Array], Array],
    ) -> Moved:
        """One step of the active chains, within `level >= bounds`."""
        proposals, allowed = self.proposal(target, tuning, streams, index, states, noise)
        called = active & allowed
        proposed = levels_of(proposals, called)
        # A NaN is accepted and then kept, so that the caller finds the input at fault.
        changed = called & ~(proposed < bounds) & ~jnp.isnan(levels)
        states, levels = choose(changed, (proposals, proposed), (states, levels))
        return Moved(states, levels, changed, called)


class Rejection(Record):
    """Exact conditional sampling: draw afresh until the level holds (Walter, Algorithm 2).

    It serves both problem kinds. A particle costs 1 / p draws, so it is for checking theory on
    events that are not very rare.

    Args:
        max_tries: More draws than this for each particle, on average at one level, is a fault.

    Examples:
        >>> import jaxsplit as js
        >>> method = js.LastParticle(1000, kernel=js.kernels.Rejection(max_tries=5000))
        >>> method.kernel.max_tries
        5000
    """

    max_tries: int = static(default=100_000)

    def __post_init__(self) -> None:
        set_fields(self, max_tries=checks.integer("max_tries", self.max_tries))
