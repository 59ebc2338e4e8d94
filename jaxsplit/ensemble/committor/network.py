"""The forms of a guide: by default a small network on the state, the score and the time.

It has a few hundred weights and runs at every step, so it is written out here, where it fuses with
the step, and needs no library of layers.
"""

from abc import abstractmethod
from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...backend.traced import Traced
from ...base.arrays import count, indices, product
from ...base.noise import Stream, members, normals
from ...base.records import Record, stored
from ...base.types import Tree, real
from .chernoff import Chernoff
from .features import Frame, numbers_of

_WIDTH = 16
_SQUARES = 4
"""This many units of the first layer are squares. The log chance is near a quadratic form wherever
the dynamics are near linear, and ramps would need many units to draw one."""
_INDICATORS = 64
"""States whose numbers differ by a multiple of this share an indicator."""
_ESTABLISHED = 0.15
"""Weights of this size have shown that they matter, and are not shrunk."""
_FIRST_WEIGHTS = 0.5
_FEW_NUMBERS = 4
"""The deviation of a feature's first weights. More numbers of the state than this share it."""
OUTPUT_SCALE = 3.0
"""A guide spans tens, and this lets a few hundred steps of Adam get there."""
Weights = TypeVar("Weights")
_LOW_DIMENSION = 16
"""A network on no more numbers than this fits little noise."""
_FIRST_GAIN = 0.1
"""It gives a family's parameters a gradient, and hardly steers."""
BEYOND_NOISE = 1.5
"""The noise in a number's weights seldom comes to this many times its usual size."""


@stored("Layer", "matrix bias")
class Layer(NamedTuple):
    matrix: Array
    """It is shaped (inputs, units)."""
    bias: Array


@stored("Network", "first second output", added="by_state")
class Network(NamedTuple):
    """Two hidden layers, both of which feed the output."""

    first: Layer
    second: Layer
    output: Array
    """It has a row for the second layer, and one for the first."""
    by_state: Array | None = None
    """If states are numbered, what each adds to the first layer. A state's number says nothing of
    its neighbours', so each gets an indicator of its own."""

    @jax.jit  # A run reads its guide in many places, and so traces it only once.
    def __call__(
        self, frame: Frame, time: Array, x: Tree, height: Array, chernoff: Chernoff | None = None
    ) -> Array:
        # Each product has the matrix on its right. Under `vmap` the lanes then lie first in every
        # array, and none has to be transposed.
        state, score = frame.place(x, height)
        ahead = () if chernoff is None else (chernoff.feature(frame, time, x),)
        features = jnp.concatenate([state, jnp.stack([score, *ahead, *frame.clock(time)])])
        sums = product(features, self.first.matrix) + self.first.bias
        if self.by_state is not None:
            number = numbers_of(x)[0] % _INDICATORS
            sums += product((indices(_INDICATORS) == number).astype(real()), self.by_state)
        unit = indices(_WIDTH)
        is_linear = unit == _WIDTH - 1
        shallow = jnp.where(unit < _SQUARES, sums**2 / 2, jnp.where(is_linear, sums, _ramp(sums)))
        deep = _ramp(product(shallow, self.second.matrix) + self.second.bias)
        return OUTPUT_SCALE * (product(deep, self.output[0]) + product(shallow, self.output[1]))

    def with_indicators(self) -> "Network":
        return self._replace(by_state=jnp.zeros((_INDICATORS, _WIDTH), real()))

    def reframed(self, old: Frame, new: Frame) -> "Network":
        """The same function of the state's numbers, for their features in another frame."""
        numbers = old.centre.size
        rows = self.first.matrix[:numbers]
        matrix = self.first.matrix.at[:numbers].set(rows * (new.unit / old.unit)[:, None])
        bias = self.first.bias + product((new.centre - old.centre) / old.unit, rows)
        return self._replace(first=Layer(matrix, bias))

    def sees_state(self, frame: Frame) -> Array:
        """Whether any number of the state has a weight."""
        return self.first.matrix[: frame.centre.size].any()

    def seeing(self, numbers: Array) -> "Network":
        """With uneven weights on the state's numbers that this mask picks."""
        rows = self.first.matrix[: numbers.size]
        size = _FIRST_WEIGHTS * jnp.sqrt(_FEW_NUMBERS / jnp.maximum(count(numbers), _FEW_NUMBERS))
        # Draws from a fixed seed are constants, and spare the program a copy of the generator.
        uneven = np.random.default_rng(0).normal(size=rows.shape).astype(real())
        rows = jnp.where(numbers[:, None], size * uneven, rows)
        matrix = self.first.matrix.at[: numbers.size].set(rows)
        return self._replace(first=self.first._replace(matrix=matrix))

    def blind(self, frame: Frame) -> "Network":
        """With no weight on any number of the state."""
        matrix = self.first.matrix.at[: frame.centre.size].set(0)
        return self._replace(first=self.first._replace(matrix=matrix))

    def shrunk(self, numbers: int, amount: Array) -> "Network":
        """With the weights of each of the state's `numbers` moved towards zero together, by about
        `amount` each: a step of the group lasso."""
        rows = self.first.matrix[:numbers]
        size = jnp.sqrt(jnp.mean(rows**2, axis=1, keepdims=True))
        amount *= jnp.maximum(1 - size / _ESTABLISHED, 0)
        kept = jnp.where(size > amount, 1 - amount / size, 0)
        matrix = self.first.matrix.at[:numbers].set(rows * kept)
        return self._replace(first=self.first._replace(matrix=matrix))


def _ramp(x: Array) -> Array:
    """A smooth rectifier, which is cheaper than softplus."""
    return (x + jnp.sqrt(x**2 + 1)) / 2


def flat_network(stream: Stream, frame: Frame, chernoff: Chernoff | None = None) -> Network:
    """A network with random hidden layers, whose value is zero everywhere."""
    numbers = frame.centre.size
    features = numbers + 1 + (chernoff is not None) + len(frame.clock(jnp.zeros((), real())))
    rows = normals(members(stream, indices(features + _WIDTH + 1)), 0, _WIDTH)
    # A random weight on a number that the samples never move would stay in the guide as noise.
    scale = jnp.where(indices(features) < numbers, 0, _FIRST_WEIGHTS)
    return Network(
        first=Layer(matrix=rows[:features] * scale[:, None], bias=rows[-1] / 2),
        second=Layer(matrix=rows[features:-1] / _WIDTH**0.5, bias=jnp.zeros(_WIDTH, real())),
        output=jnp.zeros((2, _WIDTH), real()),
    )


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
        # only if the samples show that it matters.
        numbers = frame.centre.size
        if numbers <= _LOW_DIMENSION:
            return weights
        return weights.shrunk(numbers, BEYOND_NOISE * (1 - _LOW_DIMENSION / numbers) * noise)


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
