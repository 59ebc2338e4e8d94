"""The events of increasing random walks, and Walter's estimators from their run lengths.

A round's events lie below those of the next, so each round is summed on its own and memory does
not grow with |log p|.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...backend.native import is_allowed
from ...base.arrays import Sum, count, indices, put, take
from ...base.records import stored
from ...base.types import real
from ...parallel.selection import argsort, running_sum
from ..outcome import Walks
from ..state import Knots, Selection

_USUAL_SHARE = 6
"""Away from atoms, the events of a round fill a seventh of the room that is kept for them."""
_FEWEST_USUAL = 1000
"""A second, shorter sum over fewer would save less time than it takes to compile."""


@stored("Events", "level tries records total")
class Events(NamedTuple):
    """One entry for each level that a walk has left."""

    level: Array
    tries: Array
    records: Array
    total: Array


def no_events(capacity: int) -> Events:
    none = jnp.zeros(capacity, jnp.int32)
    return Events(jnp.full(capacity, jnp.inf, real()), none, none, jnp.int32(0))


def no_walks() -> Walks:
    return Walks(Sum.zero(), jnp.zeros((), real()), jnp.uint32(0), jnp.uint32(0))


def store(events: Events, left: Array, level: Array, tries: Array, records: Array) -> Events:
    """Append the rows where `left` holds. `total` counts on past the capacity, to show it."""
    places = events.total + running_sum(left) - 1
    stored = put(events[:3], places, (level, tries, records), left)
    return Events(stored[0], stored[1], stored[2], events.total + count(left))


def total_up(
    events: Events, totals: Walks, n: int, estimator: str, knots: int
) -> tuple[Selection, Walks]:
    """What a round adds to the chosen estimator, and to the run's sums."""

    def of_first(rows: int) -> tuple[Selection, Walks]:
        level, tries, records = (x[:rows] for x in events[:3])
        return _total_up(level, tries, records, totals, n, estimator, knots)

    capacity = events.level.size
    usual = capacity // _USUAL_SHARE
    if not is_allowed() or usual < _FEWEST_USUAL:
        return of_first(capacity)
    return lax.cond(events.total < usual, lambda: of_first(usual), lambda: of_first(capacity))


def _total_up(
    level: Array, tries: Array, records: Array, totals: Walks, n: int, estimator: str, knots: int
) -> tuple[Selection, Walks]:
    capacity = level.size
    level, tries, records = take((level, tries, records), argsort(level))
    run = running_sum(level != jnp.roll(level, 1))
    run = run - run[0]
    values = jnp.full(capacity, jnp.inf, real()).at[run].min(level)
    r, marked = (jax.ops.segment_sum(x, run, capacity).astype(real()) for x in (tries, records))

    if estimator == "strict":  # Equations 16 and 17, at the estimated Delta.
        drop = jnp.where(r < n, -jnp.log1p(-r / n), jnp.inf)  # On a GPU, n / n may not be 1.
        ideal = jnp.log1p(r / (n * (n - r)))
    else:  # Equation 13. A geometric law's estimator has relative variance (1 - Delta) / n.
        drop = jnp.log1p(r / (n - 1))
        ideal = r / ((n - 1 + r) * (n - 1))
    totals = Walks(
        totals.log_p.plus(-drop.sum()),
        totals.ideal + ideal.sum(),
        totals.iterations + tries.sum().astype(jnp.uint32),
        totals.records + records.sum().astype(jnp.uint32),
    )
    if estimator == "poisson":  # Equations 18 and 6.
        drop = -math.log1p(-1 / n) * marked
        ideal = drop / n

    # Knots even in log probability fall on every atom that is larger than their spacing.
    fallen = jnp.cumsum(drop)
    marks = fallen[-1] * indices(knots) / (knots - 1)
    last = jnp.maximum(count(r > 0) - 1, 0)
    at = jnp.minimum(count(fallen < marks[:, None], 1), last).at[-1].set(last)
    value, after, size, before = take((values, fallen, drop, jnp.cumsum(ideal) - ideal), at)
    unset = jnp.zeros((), real())
    curve = Knots(value, size - after, -after, before)
    return Selection(unset, -drop.sum(), ideal.sum(), unset, curve, jnp.array(False)), totals
