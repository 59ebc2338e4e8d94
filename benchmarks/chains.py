"""Exact mean times and long-run shares of chains with tens of thousands of states."""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .held_out import moves_in_box

_DISCOUNT = 1e-100
"""A mean over a time that ends at this rate is that of the long run."""


def gathered(moves: Any, exits: np.ndarray, rewards: np.ndarray) -> np.ndarray:
    """From each state, the mean reward until an exit. States are eliminated within a band, and no
    small rate is lost to a difference."""
    order = reverse_cuthill_mckee(sparse.csr_matrix(moves + moves.T), symmetric_mode=True)
    moves = sparse.coo_array(sparse.csr_array(moves)[order][:, order])
    exits, rewards = exits[order].astype(float), rewards[order].astype(float)
    size, band = order.size, int(np.abs(moves.row - moves.col).max())
    memory = np.zeros(size * (2 * band + 1))
    rates = as_strided(memory[band:], (size, size), (2 * band * memory.itemsize, memory.itemsize))
    rates[moves.row, moves.col] = moves.data
    for k in reversed(range(size)):
        near = slice(max(k - band, 0), k)
        leaving = rates[k, near].sum() + exits[k]
        rates[k, near] /= leaving
        rewards[k] /= leaving
        rates[near, near] += np.outer(rates[near, k], rates[k, near])
        rewards[near] += rates[near, k] * rewards[k]
        exits[near] += rates[near, k] * exits[k] / leaving
    for k in range(size):
        near = slice(max(k - band, 0), k)
        rewards[k] += rates[k, near] @ rewards[near]
    return rewards[np.argsort(order)]


class Chain(NamedTuple):
    moves: Any
    is_hit: np.ndarray
    start: int = 0

    @staticmethod
    def in_box(rates: Any, jumps: Any, start: Any, is_hit: Any, limits: Any) -> "Chain":
        """Of counts that run from zero to their `limits`."""
        states, moves = moves_in_box(rates, jumps, limits)
        place = np.ravel_multi_index(np.atleast_1d(start), np.add(limits, 1))
        return Chain(moves, is_hit(states), int(place))

    def mean_time(self) -> float:
        moves = sparse.diags_array(1.0 * ~self.is_hit) @ sparse.csr_array(self.moves)
        return float(gathered(moves, self.is_hit + _DISCOUNT, ~self.is_hit)[self.start])

    def share(self) -> float:
        exits = np.full(self.is_hit.size, _DISCOUNT)
        return float(gathered(sparse.csr_array(self.moves), exits, exits * self.is_hit)[self.start])
