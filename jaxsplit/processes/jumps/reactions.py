"""The rates of a jump process, and the choice of the reaction that fires."""

import functools
import itertools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.arrays import choose, in_memory, indices
from ...base.types import Function, Tree, real

FEW = 16
"""Up to this many rates are kept as separate numbers, which XLA fuses better than an array."""
_LONGEST_FOLD = 20
_FINAL_ROUNDS = 4
_GROUPS = 2**_FINAL_ROUNDS

Rates = list[Array] | Array


def is_wide(reactions: int) -> bool:
    """Whether a step works on long vectors."""
    return reactions > FEW


def call_rates(function: Function, x: Tree) -> Rates:
    returned = function(x)
    if isinstance(returned, dict) or returned is None:
        raise TypeError("`rates` must return a list or an array, in the order of `jumps`.")
    parts = [
        jnp.asarray(x) for x in (returned if isinstance(returned, list | tuple) else [returned])
    ]
    if not sum(x.size for x in parts) or any(x.ndim > 1 or x.dtype.kind == "c" for x in parts):
        raise ValueError(
            "`rates` must return one real number for each reaction, not shapes "
            f"{[x.shape for x in parts]}."
        )
    if sum(x.size for x in parts) > FEW:
        return jnp.concatenate([x.astype(real()).ravel() for x in parts])
    return [rate.astype(real()) for x in parts for rate in (x if x.ndim else [x])]


def total_rate(rates: Rates) -> Array:
    return functools.reduce(jnp.add, rates) if isinstance(rates, list) else rates.sum()


def are_rates(rates: Rates) -> Array:
    """Whether none is negative or NaN. Of many, `choose_reaction` says so by a total of NaN."""
    return functools.reduce(jnp.minimum, rates) >= 0 if isinstance(rates, list) else jnp.array(True)


def explain_rates(rates: Rates) -> str | None:
    """On the host, what is wrong with some rates, if anything is."""
    values = np.asarray(rates)
    if np.all(values >= 0) and np.isfinite(values.sum()):
        return None
    return (
        f"`rates` gave {values.tolist()}. Each must be finite and not negative: make it zero "
        "where its reaction cannot happen."
    )


def chances_needed(reactions: int) -> int:
    """How many uniforms `choose_reaction` takes."""
    return 1 if reactions <= FEW else (reactions - 1).bit_length()


def choose_reaction(rates: Rates, chances: list[Array]) -> tuple[Array, Array]:
    """A reaction, in proportion to its rate; and the total rate.

    A plain search of cumulative sums would lose any rate below 1e-7 of the total. A uniform is fine
    near 0 and coarse near 1, so both ways here give the lesser rates the low end.
    """
    if isinstance(rates, list):
        return _search_in_order(rates, chances[0]), total_rate(rates)
    return _in_groups(rates, chances)


def _sorting_network(length: int) -> Iterator[tuple[int, int]]:
    """The pairs to put in order, by Batcher's odd-even merge. `lax.sort` does not vectorise."""
    for merged in (2**k for k in range((length - 1).bit_length())):
        for gap in (merged >> k for k in range(merged.bit_length())):
            for first in range(gap % merged, length - gap, 2 * gap):
                for low in range(first, min(first + gap, length - gap)):
                    if low // (2 * merged) == (low + gap) // (2 * merged):
                        yield low, low + gap


def _search_in_order(rates: list[Array], chance: Array) -> Array:
    # An index goes as its square: XLA would repeat the whole search for each species, but it
    # works out a square root only once.
    entries = [(rate, jnp.float32(index**2)) for index, rate in enumerate(rates)]
    for i, j in _sorting_network(len(entries)):
        a = entries[i]
        b = entries[j]
        entries[i], entries[j] = choose(b[0] < a[0], (b, a), (a, b))
    *sums, total = itertools.accumulate(rate for rate, _ in entries)
    square = entries[-1][1]
    for (_, index), reach in reversed(list(zip(entries, sums, strict=False))):
        square = jnp.where(chance < reach / total, index, square)
    return (jnp.sqrt(square) + 0.5).astype(jnp.int32)


def _in_rows(values: Array, width: int) -> Array:
    return jnp.pad(values, (0, -values.size % width)).reshape(-1, width)


def _in_pairs(combine: Function, table: Array) -> Array:
    """Its rows, combined in pairs."""
    rows = list(table)
    while len(rows) > 1:
        half = 2 ** ((len(rows) - 1).bit_length() - 1)
        rows = [*map(combine, rows[:half], rows[half:]), *rows[len(rows) - half : half]]
    return rows[0]


def by_group(values: Array, combine: Function) -> Array:
    """The sum or the least of each group's values, and perhaps of some zeros.

    XLA vectorises this only if it has few rows, and no padding fused into it.
    """
    for width in (_GROUPS**2, _GROUPS) if values.size > _LONGEST_FOLD * _GROUPS else (_GROUPS,):
        rows = functools.partial(_in_rows, values, width)
        table = in_memory(rows) if values.size % width else rows()
        values = in_memory(functools.partial(_in_pairs, combine, table))
    return values


def _in_groups(rates: Array, chances: list[Array]) -> tuple[Array, Array]:
    """Sample a group by its total rate, and then a reaction within it, each down a binary tree.

    Reactions whose numbers differ by a multiple of `_GROUPS` share a group.
    """
    table = in_memory(lambda: _in_rows(jnp.where(rates >= 0, rates, jnp.nan), _GROUPS))
    totals = by_group(table.ravel(), jnp.add)
    group, total = in_memory(lambda: _tree_sample(totals, chances[-_FINAL_ROUNDS:]))
    entrants = in_memory(lambda: jnp.where(indices(_GROUPS) == group, table, 0).sum(1))
    row, _ = _tree_sample(entrants, chances[:-_FINAL_ROUNDS])
    return in_memory(lambda: _GROUPS * row + group), total


def _tree_sample(rates: Array, chances: list[Array]) -> tuple[Array, Array]:
    winners = indices(2 ** len(chances))
    totals = jnp.pad(rates, (0, winners.size - rates.size))
    for chance in chances:
        (a, b) = jnp.split(totals, 2)
        (i, j) = jnp.split(winners, 2)
        lesser_wins = chance <= jnp.minimum(a, b) / (a + b)
        totals = a + b
        winners = jnp.where(lesser_wins == (a < b), i, j)
    return winners[0], totals[0]
