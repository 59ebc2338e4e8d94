"""A network on a wide state, in coordinates in which a fit moves it mostly along the adjoint
directions."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...base.arrays import product
from ...base.noise import Stream
from ...base.types import Real, Tree, real
from ...parallel.factors import cholesky
from .features import Frame
from .fitting import Gradients, Optimisation, fit
from .network import BEYOND_NOISE, Layer, Network
from .samples import Samples

_SPREAD = 0.5
"""That of the samples along each axis, which is about that of any other feature."""
_ROUNDING = 1e-4
"""Features that spread by less are constant, but for the rounding of their mean. One that differs
in a single sample spreads by a hundred times as much."""
_LEAST_VARIANCE = 0.01
"""An axis is not stretched as if the others left less than this share of its variance to it."""
_FREEDOM = 0.03
"""A number's own weights move at this share of the rate. With none, a guide misses what the drift
does not show, such as a reaction that waits for a last molecule. With a tenth, a guide for a
hundred units learns its own noise, and steers away from those that no path happened to use."""


class Split(NamedTuple):
    """A network, with the weights of the state's numbers in two parts."""

    along_axes: Array
    rest: Network


class Axes(NamedTuple):
    """Combinations of the state's features that are about uncorrelated over the samples."""

    rows: Array
    mean: Array
    covariance: Array
    """These two are those of the features."""
    pace: Real = 1.0
    """All the weights of the state move at this share of the rate."""

    @staticmethod
    def spanning(directions: Array, frame: Frame, xs: Tree) -> "Axes":
        """Axes for these slopes by the state's numbers, over a row of the user's states."""
        features = jax.vmap(frame.state_features)(xs)
        mean = features.mean(axis=0)
        covariance = product((features - mean).T, features - mean) / len(features)
        rows = directions * frame.unit
        spreads = jnp.sqrt(jnp.sum(product(rows, covariance) * rows, axis=1, keepdims=True))
        varies = spreads > _ROUNDING * jnp.linalg.norm(rows, axis=1, keepdims=True)
        rows = jnp.where(varies, rows / spreads, 0)
        correlation = product(product(rows, covariance), rows.T)
        whitening = cholesky(correlation + _LEAST_VARIANCE * jnp.eye(len(rows), dtype=real()))[1]
        rows = _SPREAD * product(whitening, rows)
        return Axes(jnp.where(jnp.isfinite(rows), rows, 0), mean, covariance)

    def split(self, network: Network) -> Split:
        """The same function. The axes take about as much of it as they can explain."""
        matrix, bias = network.first
        weights = matrix[: self.mean.size]
        along = product(product(self.rows, self.covariance), weights) / _SPREAD**2
        free = (weights - product(self.rows.T, along)) / _FREEDOM
        # A network that is still flat has only random weights, which would stay in it as noise.
        free = jnp.where(jnp.all(network.output == 0), 0, free)
        matrix = matrix.at[: self.mean.size].set(free / self.pace)
        first = Layer(matrix, bias + product(self.mean, weights))
        return Split(along / self.pace, rest=network._replace(first=first))

    def joined(self, split: Split) -> Network:
        """The inverse of `split`."""
        matrix, bias = split.rest.first
        weights = _FREEDOM * matrix[: self.mean.size] + product(self.rows.T, split.along_axes)
        weights *= self.pace
        first = Layer(matrix.at[: self.mean.size].set(weights), bias - product(self.mean, weights))
        return split.rest._replace(first=first)

    def shrunk(self, split: Split, noise: Array) -> Split:
        """As `Form.shrunk`, for the numbers' own weights."""
        return split._replace(rest=split.rest.shrunk(self.mean.size, BEYOND_NOISE * noise))

    def fit(
        self,
        stream: Stream,
        loss_of: Callable[[Network, Samples], Array],
        network: Network,
        samples: Samples,
        settings: Optimisation,
    ) -> tuple[Network, Gradients]:
        """As `fitting.fit`, in these coordinates."""

        def split_loss(split: Split, batch: Samples) -> Array:
            return loss_of(self.joined(split), batch)

        start = self.split(network)
        fitted, gradients = fit(stream, split_loss, self.shrunk, start, None, samples, settings)
        return self.joined(fitted), gradients
