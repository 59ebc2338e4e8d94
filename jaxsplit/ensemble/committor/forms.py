"""The forms that a guide can be given: the default network, or a family of the user's."""

from abc import abstractmethod
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...backend.tracing import Traced
from ...base.noise import Stream
from ...base.records import Record
from ...base.types import Tree, real
from .features import Frame
from .network import OUTPUT_SCALE, Network, flat_network

Weights = TypeVar("Weights")
_FEW_NUMBERS = 16
"""A network on no more numbers than this fits little noise."""
_FIRST_GAIN = 0.1
"""It gives a family's parameters a gradient, and hardly steers."""
BEYOND_NOISE = 1.5
"""The noise in a number's weights seldom comes to so many times its usual size."""


class Form(Record, Generic[Weights]):
    """A set of guides, of which some weights pick one."""

    weight_decay: ClassVar[float] = 0.0

    @abstractmethod
    def flat(self, stream: Stream, frame: Frame) -> Weights:
        """The weights from which training starts. Their guide is constant."""

    @abstractmethod
    def value(self, weights: Weights, frame: Frame, time: Array, x: Tree, height: Array) -> Array:
        """The guide at the user's state `x`."""

    @abstractmethod
    def reframed(self, weights: Weights, old: Frame, new: Frame, times: Array, xs: Tree) -> Weights:
        """The same guide, by weights that are of order one in the `new` frame of these states."""

    @abstractmethod
    def off_saddle(self, weights: Weights, frame: Frame, xs: Tree) -> Weights:
        """Weights to start from, where flat ones have no gradient. That is so when the noise does
        not move what they see, as with a position that has inertia."""

    def shrunk(self, weights: Weights, frame: Frame, noise: Array) -> Weights:
        """The weights, less a change of the size that `noise` alone would explain."""
        return weights


class NetworkForm(Form[Network]):
    """The default form."""

    weight_decay = 0.02
    """It keeps the guide simple where no path has been."""

    def flat(self, stream: Stream, frame: Frame) -> Network:
        return flat_network(stream, frame)

    def value(self, weights: Network, frame: Frame, time: Array, x: Tree, height: Array) -> Array:
        return weights(frame, time, x, height)

    def reframed(self, weights: Network, old: Frame, new: Frame, times: Array, xs: Tree) -> Network:
        # A network that is still flat has nothing to keep, and its random weights suit any frame.
        is_flat = jnp.all(weights.output == 0)
        return lax.cond(is_flat, lambda: weights, lambda: weights.reframed(old, new))

    def off_saddle(self, weights: Network, frame: Frame, xs: Tree) -> Network:
        varies = jnp.ptp(jax.vmap(frame.state_features)(xs), axis=0) > 0
        return weights.seeing(varies & jnp.all(weights.output == 0))

    def shrunk(self, weights: Network, frame: Frame, noise: Array) -> Network:
        # A hundred paths cannot fix thousands of weights. So in a large state, a number gets a say
        # only if the lessons show that it matters.
        numbers = frame.centre.size
        if numbers <= _FEW_NUMBERS:
            return weights
        return weights.shrunk(numbers, BEYOND_NOISE * (1 - _FEW_NUMBERS / numbers) * noise)


class FamilyWeights(NamedTuple):
    params: Tree
    gain: Array
    unit: Array
    """Half the range of the family's values. It is measured, and not trained."""

    @property
    def slope(self) -> Array:
        """The factor that turns the family's value into a log chance."""
        return OUTPUT_SCALE * self.gain / lax.stop_gradient(self.unit)


class FamilyForm(Form[FamilyWeights]):
    """A multiple of the user's `family(params, t, x)`."""

    family: Traced
    params: Tree
    """The parameters with which the user starts."""

    def flat(self, stream: Stream, frame: Frame) -> FamilyWeights:
        return FamilyWeights(self.params, gain=jnp.zeros((), real()), unit=jnp.ones((), real()))

    def value(
        self, weights: FamilyWeights, frame: Frame, time: Array, x: Tree, height: Array
    ) -> Array:
        return weights.slope * self.family(weights.params, time, x)

    def reframed(
        self, weights: FamilyWeights, old: Frame, new: Frame, times: Array, xs: Tree
    ) -> FamilyWeights:
        values = jax.vmap(self.family, (None, 0, 0))(weights.params, times, xs)
        spread = (values.max() - values.min()) / 2
        unit = jnp.where(spread > 0, spread, weights.unit)
        return weights._replace(gain=weights.gain * unit / weights.unit, unit=unit)

    def off_saddle(self, weights: FamilyWeights, frame: Frame, xs: Tree) -> FamilyWeights:
        return weights._replace(gain=jnp.where(weights.gain == 0, _FIRST_GAIN, weights.gain))
