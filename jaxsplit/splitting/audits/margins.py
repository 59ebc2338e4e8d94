"""Whether the score of a path takes the worst of several margins, and one of them hides another.

Paths have no law that scouts could widen. But the worst of two margins is a `max` or a `min` in the
traced score, and both of its operands can be watched at a run's hits.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ...backend.inspection import contests
from ...base.arrays import count, indices, take
from ...base.noise import Stream
from ...base.types import Floats, Tree, real
from ...processes.passage import Passage
from .scouts import NEGLIGIBLE_SHARE

_WATCHED = 256
"""How many hits are looked at."""
_OTHER_UNITS = 5.0
"""A margin is in other units if its mere scatter is this many times the other one's whole climb."""
_TAIL = 1.28
"""The tail of a margin is taken from this many standard deviations on, where a normal law has a
tenth left, and is carried on as an exponential. That errs on the side of a warning."""


def hides_a_margin(
    passage: Passage, stream: Stream, hits: Tree, total: Array, log_p: Floats
) -> Array:
    """Whether a margin that decides none of the first `total` of `hits` might decide others."""
    if not any(map(passage.score.program.uses, ("max", "min", "reduce_max", "reduce_min"))):
        return jnp.array(False)
    watched = take(hits, (indices(_WATCHED) * (total / _WATCHED)).astype(jnp.int32))
    at_hits = jax.vmap(lambda x: contests(passage.score, x))(watched)
    at_start = contests(passage.score, passage.dynamics.observe(passage.origin(stream).state))
    hidden = [_is_hidden(*pair, log_p) for pair in zip(at_hits, at_start, strict=True)]
    return jnp.stack([jnp.array(False), *hidden]).any()


def _is_hidden(at_hits: Array, at_start: Array, log_p: Floats) -> Array:
    """`at_hits` has a row for each hit and a column for each margin, of which the largest wins."""
    winners = at_hits.max(axis=1, keepdims=True)
    climb = jnp.abs(winners - at_start.max()).mean()
    gaps = winners - at_hits
    scatter = gaps.std(axis=0)
    other_units = (scatter > _OTHER_UNITS * climb) & (climb > 0)
    seldom_wins = count(gaps == 0, axis=0) < NEGLIGIBLE_SHARE * _WATCHED

    edge = gaps.mean(axis=0) - _TAIL * scatter
    beyond = jnp.maximum(edge - gaps, 0)
    closest = count(beyond > 0, axis=0).astype(real())
    log_chance = jnp.log(closest / _WATCHED) - edge * closest / beyond.sum(axis=0)
    return jnp.any(other_units & seldom_wins & (log_chance > log_p + math.log(NEGLIGIBLE_SHARE)))
