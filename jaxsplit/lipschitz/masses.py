"""The probability of each child of a cube, given the cube: exact, or by Metropolis (4.2)."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base import platforms
from ..base.arrays import choose, count, indices
from ..base.noise import Stream, derive, members, root, uniform
from ..base.records import static
from ..base.types import Tree, real
from ..inputs import Density, GaussianCopula
from ..inputs.law import Law
from ..inputs.scipy_laws import Foreign
from ..inputs.structure import Joint
from .domain import Domain, along, axes_of

_NUMBERS = 2**16
"""Coordinates in one batch of chains."""
_MOST_STEPS = 5000
MIXED = 1e-3
"""Chains run until their distance in total variation from the target is estimated below this."""


class Coverage(NamedTuple):
    """How much of the law lies in the box."""

    least_inside: float
    most_inside: float
    outside: float
    draws: int = 0
    """How many draws these are estimated from; 0 if they are bounds."""


def corners(size: int) -> np.ndarray:
    """For each child, whether it takes the upper half of each coordinate."""
    return (np.arange(2**size)[:, None] >> np.arange(size)) & 1


class Exact:
    """For independent inputs with known distribution functions."""

    n = 0
    unmixed = 0.0

    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        inside = float(self._halves(domain.low[None], domain.high[None]).sum(0).prod())
        with np.errstate(divide="ignore"):
            outside = -math.expm1(np.log1p(-np.minimum(domain.tails(), 1)).sum())
        self.coverage = Coverage(inside, inside, abs(outside))

    def _halves(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        cuts = np.concatenate([low, (low + high) / 2, high])
        below, above = (
            along(self.domain.axes, f, cuts).reshape(3, *low.shape) for f in ("cdf", "sf")
        )
        # Each difference is taken in the tail where it keeps its digits.
        return np.maximum(
            np.where(below[1:] < 0.5, np.diff(below, axis=0), -np.diff(above, axis=0)), 0
        )

    def shares(self, low: np.ndarray, high: np.ndarray, first: int) -> np.ndarray:
        halves = self._halves(low, high)
        halves /= np.maximum(halves.sum(0), np.finfo(float).tiny)
        shares = np.ones((len(low), 1))
        for axis in range(low.shape[1]):
            shares = np.hstack([shares * half[:, axis, None] for half in halves])
        return shares


def _host_log_density(law: Any, x: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    axes = axes_of(law)
    rows = np.asarray(x, float).reshape(-1, law.size)
    total = along(axes, "logpdf", rows).sum(1)
    if isinstance(law, GaussianCopula):
        below = along(axes, "cdf", rows)
        above = along(axes, "sf", rows)
        z = np.where(below < 0.5, 1, -1) * ndtri(np.maximum(np.minimum(below, above), 1e-300))
        total -= (z @ (np.linalg.inv(law.correlation) - np.eye(law.size)) * z).sum(1) / 2
    return total.reshape(x.shape[:-1]).astype(x.dtype)


class _OnHost(Law):
    """A law whose density SciPy works out, so that its numbers must not be traced."""

    law: Any = static()

    @property
    def size(self) -> int:
        return self.law.size

    def decode(self, latent: Array) -> Tree:
        return self.law.decode(latent)


def log_likelihood(law: Law, x: Array) -> Array:
    if isinstance(law, Density):
        return law.log_prior(x)
    if isinstance(law, _OnHost):
        return jax.pure_callback(
            lambda x: _host_log_density(law.law, np.asarray(x)),
            jax.ShapeDtypeStruct((), x.dtype),
            x,
            vmap_method="expand_dims",
        )
    return law.log_likelihood(x.reshape(getattr(law, "shape", -1)))


class _Chains(NamedTuple):
    step: Array
    child: Array
    log_density: Array
    peak: Array
    log_total: Array
    """The log of the sum of the density over all proposals so far."""


def _metropolis(
    law: Joint, width: int, steps: int | None, stream: Stream, low: Array, high: Array, live: Array
) -> tuple[Array, Array]:
    """The children in which `live` chains end, counted; and how far they are from mixed."""
    size = low.size
    streams = members(stream, indices(width))

    def propose(step: Array) -> tuple[Array, Array]:
        u = uniform(derive(streams, step, indices(size)[:, None]))
        child = jnp.sum((u > 0.5) << indices(size)[:, None], 0, dtype=jnp.int32)
        x = low[:, None] + (high - low)[:, None] * u
        value = jax.vmap(lambda x: sum(log_likelihood(*pair) for pair in law.split(x)), 1)(x)
        # An infinite density is a rounded end of the support.
        return child, jnp.where(value == jnp.inf, -jnp.inf, value).astype(real())

    def unmixed(chains: _Chains) -> Array:
        """(1 - beta)**t of equation 4.4, with beta estimated from the proposals."""
        beta = jnp.exp(chains.log_total - chains.peak) / (chains.step * float(width))
        return jnp.where(
            chains.peak == -jnp.inf, 0, (1 - jnp.minimum(beta, 1)) ** (chains.step - 1)
        )

    def move(chains: _Chains) -> _Chains:
        child, value = propose(chains.step)
        threshold = jnp.log(uniform(derive(streams, chains.step, size)))
        accepted = value >= chains.log_density + threshold
        child, log_density = choose(accepted, (child, value), (chains.child, chains.log_density))
        return _Chains(
            chains.step + 1,
            child,
            log_density,
            jnp.maximum(chains.peak, value.max()),
            jnp.logaddexp(chains.log_total, jax.nn.logsumexp(value)),
        )

    def going(chains: _Chains) -> Array:
        if steps is not None:
            return chains.step <= steps
        return (chains.step <= 5) | (unmixed(chains) > MIXED) & (chains.step <= _MOST_STEPS)

    none = jnp.array(-jnp.inf, real())
    start = _Chains(jnp.int32(0), jnp.zeros(width, jnp.int32), jnp.full(width, none), none, none)
    chains = lax.while_loop(going, move, start)
    counted = (indices(width) < live) & (chains.log_density > -jnp.inf)
    return jnp.zeros(2**size, jnp.int32).at[chains.child].add(counted.astype(jnp.int32)), unmixed(
        chains
    )


@functools.cache
def _sampler(width: int, steps: int | None) -> Any:
    def run(law: Joint, stream: Stream, cubes: Array, pieces: Array, *boxes: Array) -> Any:
        one = functools.partial(_metropolis, law, width, steps)
        return jax.vmap(one)(derive(stream, cubes, pieces), *boxes)

    return jax.jit(run, compiler_options=platforms.compiler_options())


class Sampled:
    """For any inputs with a density. It never calls the score."""

    def __init__(self, domain: Domain, words: Any, n: int, steps: int | None) -> None:
        self.domain = domain
        self.stream = root(words)
        self.n = n
        self.unmixed = 0.0
        room = max(256, _NUMBERS // domain.size)
        self.pieces = -(-n // room)
        self.width = -(-n // self.pieces)
        self.batch = min(max(1, room // self.width), 16)
        parts = domain.law.parts
        law = Joint([_OnHost(x) if isinstance(x, Foreign | GaussianCopula) else x for x in parts])
        self._run = functools.partial(_sampler(self.width, steps), law, self.stream)
        self.coverage = self._coverage()

    def _coverage(self) -> Coverage:
        domain = self.domain
        if domain.independent:
            return Exact(domain).coverage
        if domain.law.gaussian:  # The union bound, since the coordinates depend on each other.
            outside = min(float(domain.tails().sum()), 1.0)
            return Coverage(1 - outside, 1.0, outside)
        low = jnp.asarray(domain.low)
        high = jnp.asarray(domain.high)
        width = max(256, 4 * _NUMBERS // domain.size)
        aside = derive(self.stream, 2**31)

        def missed(batch: Array) -> Array:
            latent = domain.law.draw(members(derive(aside, batch), indices(width)), 0)
            leaves = jax.tree.leaves(jax.vmap(domain.law.decode)(latent))
            x = jnp.hstack([leaf.reshape(width, -1) for leaf in leaves])
            return count(jnp.any((x < low) | (x > high), 1))

        batches = -(-40 * self.n // width)
        outside = float(np.sum(lax.map(missed, indices(batches)), dtype=float)) / (batches * width)
        draws = 0 if outside == 0 and self._fenced() else batches * width
        return Coverage(1 - outside, 1 - outside, outside, draws)

    def _fenced(self) -> bool:
        """Whether the density is zero just beyond every face of the box."""
        domain = self.domain
        rows = np.arange(256 * self.domain.size)
        u = np.random.default_rng(0).random((rows.size, domain.size))
        u[rows, rows % domain.size] = np.where(rows // domain.size % 2, 1.001, -0.001)
        x = jnp.asarray(domain.low + (domain.high - domain.low) * u)
        beyond = np.zeros(rows.size, bool)
        for law, part in domain.law.split(x):
            if isinstance(law, Density):
                beyond |= ~(np.asarray(jax.vmap(law.log_prior)(part)) > -np.inf)
        known = np.concatenate([[not isinstance(p, Density)] * p.size for p in domain.law.parts])
        return bool(np.all(beyond | (known & (domain.tails() == 0))[rows % domain.size]))

    def shares(self, low: np.ndarray, high: np.ndarray, first: int) -> np.ndarray:
        counts = np.zeros((len(low), 2 ** low.shape[1]))
        cubes, pieces = np.divmod(np.arange(len(low) * self.pieces, dtype=np.int32), self.pieces)
        for start in range(0, len(cubes), self.batch):
            jobs = np.arange(start, min(start + self.batch, len(cubes)))
            padded = np.resize(jobs, self.batch)
            rows = cubes[padded]
            live = self.n - pieces[padded] * self.width
            found, unmixed = self._run(first + rows, pieces[padded], low[rows], high[rows], live)
            if np.isnan(unmixed).any():
                raise ValueError(
                    f"The density of `inputs` is NaN between {low[rows[0]]} and {high[rows[0]]}. "
                    "Make `log_density` return -inf outside its support, or narrow `box`."
                )
            np.add.at(counts, cubes[jobs], np.asarray(found)[: len(jobs)])
            self.unmixed = max(self.unmixed, float(np.max(unmixed)))
        return counts / np.maximum(counts.sum(1, keepdims=True), 1)
