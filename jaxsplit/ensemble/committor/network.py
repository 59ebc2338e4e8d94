"""The default form of a guide: a small network on the state, the score and the time.

It has a few hundred weights and runs at every step, so it is written out here, where it fuses with
the step, and needs no library of layers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.arrays import count, indices, product
from ...base.noise import Stream, members, normals
from ...base.schema import stored
from ...base.types import Tree, real
from .chernoff import Outlook
from .features import Frame

_WIDTH = 16
_SQUARES = 4
"""So many units of the first layer are squares. The log chance is near a quadratic form wherever
the dynamics are near linear, and ramps would need many units to draw one."""
_ESTABLISHED = 0.15
"""Weights of this size have shown that they matter, and are not shrunk."""
_FIRST_WEIGHTS = 0.5
_FEW_NUMBERS = 4
"""The deviation of a feature's first weights. More numbers of the state than this share it."""
OUTPUT_SCALE = 3.0
"""A guide spans tens, and this lets a few hundred steps of Adam get there."""


@stored("Layer", "matrix bias")
class Layer(NamedTuple):
    matrix: Array
    """It is shaped (inputs, units)."""
    bias: Array


@stored("Network", "first second output")
class Network(NamedTuple):
    """Two hidden layers, both of which feed the output."""

    first: Layer
    second: Layer
    output: Array
    """It has a row for the second layer, and one for the first."""

    @jax.jit  # A run reads its guide in many places, and so traces it only once.
    def __call__(
        self, frame: Frame, time: Array, x: Tree, height: Array, outlook: Outlook | None = None
    ) -> Array:
        # Each product has the matrix on its right. Under `vmap` the lanes then lie first in every
        # array, and none has to be transposed.
        state, score = frame.place(x, height)
        ahead = () if outlook is None else (outlook.feature(frame, time, x),)
        features = jnp.concatenate([state, jnp.stack([score, *ahead, *frame.clock(time)])])
        sums = product(features, self.first.matrix) + self.first.bias
        unit = indices(_WIDTH)
        is_linear = unit == _WIDTH - 1
        shallow = jnp.where(unit < _SQUARES, sums**2 / 2, jnp.where(is_linear, sums, _ramp(sums)))
        deep = _ramp(product(shallow, self.second.matrix) + self.second.bias)
        return OUTPUT_SCALE * (product(deep, self.output[0]) + product(shallow, self.output[1]))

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


def flat_network(stream: Stream, frame: Frame, outlook: Outlook | None = None) -> Network:
    """A network with random hidden layers, whose value is zero everywhere."""
    numbers = frame.centre.size
    features = numbers + 1 + (outlook is not None) + len(frame.clock(jnp.zeros((), real())))
    rows = normals(members(stream, indices(features + _WIDTH + 1)), 0, _WIDTH)
    # A random weight on a number that the lessons never move would stay in the guide as noise.
    scale = jnp.where(indices(features) < numbers, 0, _FIRST_WEIGHTS)
    return Network(
        first=Layer(matrix=rows[:features] * scale[:, None], bias=rows[-1] / 2),
        second=Layer(matrix=rows[features:-1] / _WIDTH**0.5, bias=jnp.zeros(_WIDTH, real())),
        output=jnp.zeros((2, _WIDTH), real()),
    )
