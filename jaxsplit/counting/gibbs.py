"""The systematic Gibbs sampler on truth assignments (Walter, Algorithm 3).

Each clause keeps its number of true literals, so a flip reads and updates only the clauses that
it touches. Chains lie along the last axis, where one clause of all of them is one row of memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..core.records import Record, static
from ..core.types import Tree, real
from ..engine.arrays import count, indices
from ..engine.noise import Stream, derive
from ..kernels.kernel import Kernel, Moved
from ..kernels.target import Target


class Group(NamedTuple):
    """Variables with about as many clauses each. Padding has sign 0 and a spare clause."""

    variables: Array
    clauses: Array
    signs: Array


class Clauses(Record):
    """A formula as arrays. Called on an assignment, it returns the number of true clauses."""

    owners: Array
    variables: Array
    positive: Array
    groups: list[Group]
    total: int = static()
    dtype: str = static()

    def tallies(self, bits: Array) -> Array:
        """The true literals of each clause, and of the spare one, which is never true."""
        true = (bits[self.variables] == self.positive[:, None]).astype(self.dtype)
        return jax.ops.segment_sum(true, self.owners, self.total + 1, indices_are_sorted=True)

    def __call__(self, bits: Array) -> Array:
        return count(self.tallies(bits[:, None] > 0) > 0)


def index(clauses: list[tuple[int, ...]]) -> tuple[Clauses, np.ndarray]:
    """The arrays of a reduced formula, and the numbers of the variables that it uses."""
    literals = np.concatenate(clauses)
    lengths = np.array([len(clause) for clause in clauses])
    owners = np.repeat(np.arange(len(clauses), dtype=np.int32), lengths)
    used, variables, degrees = np.unique(np.abs(literals), return_inverse=True, return_counts=True)
    order = np.argsort(variables, kind="stable")
    starts = np.cumsum(degrees) - degrees
    dtype = "int8" if lengths.max() < 128 else "int32"
    sizes = np.log2(degrees.max() / degrees).astype(int)
    groups = []
    for size in np.unique(sizes):
        members = np.flatnonzero(sizes == size)
        column = np.arange(degrees[members].max())
        real_ = column < degrees[members, None]
        places = order[np.where(real_, starts[members, None] + column, 0)]
        rows = np.where(real_, owners[places], len(clauses)).astype(np.int32)
        signs = (np.sign(literals[places]) * real_).astype(dtype)
        groups.append(Group(*map(jnp.asarray, (members.astype(np.int32), rows, signs))))
    arrays = map(jnp.asarray, (owners, variables.astype(np.int32), literals > 0))
    return Clauses(*arrays, groups, len(clauses), dtype), used  # type: ignore[call-arg,arg-type]


class _Sweep(NamedTuple):
    bits: Array
    tallies: Array
    levels: Array


class ClauseGibbs(Kernel[Array, Tree]):
    """Redraws each variable in turn, given that enough clauses stay true."""

    clauses: Clauses
    sweeps: int = static()
    default_steps = 1
    latent = False

    def encode(self, target: Target, latent: Array) -> Array:
        return latent > 0

    def decode(self, target: Target, state: Array) -> Array:
        return state.astype(jnp.int32)

    def move(
        self,
        target: Target,
        tuning: Tree,
        streams: Stream,
        index: Array,
        states: Array,
        levels: Array,
        bounds: Array,
        active: Array,
        noise: Array | None,
    ) -> Moved:
        def sweep(number: Array, chains: _Sweep) -> _Sweep:
            words = derive(streams, index * self.sweeps + number, indices(-(-size // 32))[:, None])
            for group in self.clauses.groups:
                chains = lax.scan(
                    lambda c, g: (_redraw(c, g, words.high, bounds), None), chains, group
                )[0]
            return chains

        size = states.shape[1]
        start = _Sweep(states.T, self.clauses.tallies(states.T), levels)
        bits, _, levels = lax.fori_loop(jnp.int32(0), jnp.int32(self.sweeps), sweep, start)
        return Moved(bits.T, levels, active & jnp.any(bits != states.T, 0), active)


def _redraw(chains: _Sweep, one: Group, coins: Array, bounds: Array) -> _Sweep:
    variable = one.variables
    signs = one.signs[:, None]
    bit = chains.bits[variable]
    before = chains.tallies[one.clauses]
    change = jnp.where(bit, -signs, signs)
    gain = (before + change > 0).astype(real()) - (before > 0)
    levels = chains.levels + gain.sum(0)
    heads = (coins[variable // 32] >> (variable % 32).astype(jnp.uint32)) & 1 == 1
    flip = heads & (levels >= bounds)
    return _Sweep(
        chains.bits.at[variable].set(bit ^ flip),
        chains.tallies.at[one.clauses].set(jnp.where(flip, before + change, before)),
        jnp.where(flip, levels, chains.levels),
    )
