"""The systematic Gibbs sampler on truth assignments (Walter, Algorithm 3).

Each clause keeps its number of true literals, so a flip reads and updates only the clauses that
it touches. Chains lie along the last axis, where one clause of all of them is one row of memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backend import native
from ..base.arrays import count, in_memory, indices, row, set_row, take
from ..base.noise import Stream, derive
from ..base.records import Record, static
from ..base.types import Function, Tree, real
from ..kernels.kernel import Kernel, Moved
from ..kernels.target import Target


class Group(NamedTuple):
    """Variables with about as many clauses each. Padding has sign 0 and a spare clause."""

    variables: Array
    clauses: Array
    signs: Array
    degrees: Array
    """How many clauses each has, padding aside."""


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
        fields = (members.astype(np.int32), rows, signs, degrees[members].astype(np.int32))
        groups.append(Group(*map(jnp.asarray, fields)))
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
    simple_loops = True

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
        levels_of: Function,
    ) -> Moved:
        variables = states.shape[1]

        def sweep(number: Array, chains: _Sweep) -> _Sweep:
            counter = index * self.sweeps + number
            coins = in_memory(
                lambda: derive(streams, counter, indices(-(-variables // 32))[:, None]).high
            )
            for group in self.clauses.groups:
                chains = _redraw_group(chains, group, coins, bounds)
            return chains

        start = _Sweep(states.T, self.clauses.tallies(states.T), levels)
        end = lax.fori_loop(jnp.int32(0), jnp.int32(self.sweeps), sweep, start)
        return Moved(end.bits.T, end.levels, active & jnp.any(end.bits != states.T, 0), active)


def _redraw_group(chains: _Sweep, group: Group, coins: Array, bounds: Array) -> _Sweep:
    """Redraw the variables of a group in turn. Each has one bit of `coins` to propose a flip."""
    bits = take(chains.bits, group.variables)
    place = (group.variables % 32).astype(jnp.uint32)[:, None]
    heads = (take(coins, group.variables // 32) >> place) & 1 == 1
    # A flip adds its way times a literal's sign to the tally of that literal's clause.
    ways = jnp.where(heads, jnp.where(bits, -1, 1), 0).astype(chains.tallies.dtype)

    def redraw(now: tuple[Array, Array], variable: tuple[Group, Array]) -> tuple[tuple, Array]:
        tallies, levels = now
        one, way = variable
        proposed = levels + _gain(tallies, one, way)
        allowed = proposed >= bounds
        way = jnp.where(allowed, way, 0)
        return (_flipped(tallies, one, way), jnp.where(allowed, proposed, levels)), way

    (tallies, levels), ways = lax.scan(redraw, (chains.tallies, chains.levels), (group, ways))
    return _Sweep(chains.bits.at[group.variables].set(bits ^ (ways != 0)), tallies, levels)


def _gain(tallies: Array, one: Group, way: Array) -> Array:
    """How many more clauses a flip of one variable would make true."""
    dtype = jnp.int8 if one.clauses.size < 128 else jnp.int32

    def gained(before: Array, signs: Array) -> Array:
        return (before + signs * way > 0).astype(dtype) - (before > 0).astype(dtype)

    if not native.is_allowed():
        return gained(tallies[one.clauses], one.signs[:, None]).sum(0, real())

    # A native loop does best with one row at a time, and then needs no padding.
    def add_clause(k: Array, total: Array) -> Array:
        return total + gained(row(tallies, row(one.clauses, k)), row(one.signs, k))

    nothing = jnp.zeros(way.shape, dtype)
    return lax.fori_loop(jnp.int32(0), one.degrees, add_clause, nothing).astype(real())


def _flipped(tallies: Array, one: Group, way: Array) -> Array:
    """The tallies after a flip of one variable."""
    if not native.is_allowed():
        return tallies.at[one.clauses].set(tallies[one.clauses] + one.signs[:, None] * way)

    def update_clause(k: Array, tallies: Array) -> Array:
        clause = row(one.clauses, k)
        return set_row(tallies, clause, row(tallies, clause) + row(one.signs, k) * way)

    return lax.fori_loop(jnp.int32(0), one.degrees, update_clause, tallies)
