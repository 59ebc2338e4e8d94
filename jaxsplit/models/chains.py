"""Queues and lattice walks."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..base import checks
from ..base.types import Real
from ..processes.chain import MarkovChain
from ..processes.problems import FirstPassage
from .model import Model


def _serve(up: Real, key: Array, length: Any) -> Array:
    return length + jnp.where(jax.random.uniform(key) < up, 1, -1)


def _serve_log_prob(up: Real, length: Any, after: Array) -> Array:
    return jnp.log(jnp.where(after > length, up, 1 - up))


def queue_overflow(capacity: int = 30, *, arrival: Real = 1.0, service: Real = 2.0) -> Model:
    """A single queue, from one customer, fills before it empties: the gambler's ruin.

    Args:
        capacity: The length at which the queue is full.
        arrival: The rate of arrivals.
        service: The rate of services.

    Returns:
        A `Model`: the `problem`, and its probability `p` where that is known.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.queue_overflow(30).p:.3g}")
        9.31e-10
    """
    capacity = checks.integer("capacity", capacity, 2)
    arrival, service = (
        checks.scalar(*x, checks.positives) for x in (("arrival", arrival), ("service", service))
    )
    up = arrival / (arrival + service)
    chain = MarkovChain(Partial(_serve, up), log_prob=Partial(_serve_log_prob, up))
    problem = FirstPassage(chain, 1, lambda length: length, capacity, floor=0)
    if checks.is_traced(up):
        return Model(problem)
    rate = math.log(service / arrival)
    size = abs(rate)
    share = math.expm1(-size) / math.expm1(-size * capacity) if rate else 1 / capacity
    return Model(problem, share * math.exp(-max(rate, 0) * (capacity - 1)))


def _tandem_step(
    rates: tuple[float, float, float], key: Array, queues: tuple[Array, Array]
) -> tuple[Array, Array]:
    first, second = queues
    arrive = rates[0]
    move = arrive + jnp.where(first > 0, rates[1], 0)
    event = jax.random.uniform(key) * (move + jnp.where(second > 0, rates[2], 0))
    arrives = event < arrive
    leaves = (event >= move) & (second > 0)
    moves = ~arrives & ~leaves & (first > 0)
    return first + arrives - moves, second + moves - leaves


def tandem_queue(rates: tuple[float, float, float] = (1, 4, 2), capacity: int = 30) -> Model:
    """The second of two queues in line reaches `capacity` before both are empty.

    The state is the pair of lengths, from (1, 0), and the score is the second of them. Where the
    first queue is the slower, as in `(1, 2, 3)`, that score misleads, and the problem needs a
    guide.

    Args:
        rates: Those of arrival, first service and second service.
        capacity: The length at which the second queue is full.

    Returns:
        A `Model`: the `problem`, and its probability `p` where that is known.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.tandem_queue().p:.3g}")
        1.24e-09
    """
    if np.shape(checks.positives("rates", rates)) != (3,):
        raise ValueError(f"`rates` must be (arrival, first service, second service), not {rates}.")
    step = Partial(_tandem_step, tuple(1.0 * rate for rate in rates))
    problem = FirstPassage(
        MarkovChain(step), (1, 0), lambda q: q[1], capacity, stop=lambda q: q[0] + q[1] == 0
    )
    known: dict[tuple[float, ...], float] = {(1, 4, 2, 30): 1.241763e-9, (1, 2, 3, 20): 1.147189e-9}
    numbers = (*rates, capacity)
    return Model(
        problem, None if checks.is_traced(numbers) else known.get(tuple(map(float, numbers)))
    )


class Walk(NamedTuple):
    """A walk on the square lattice. A site (x, y) is stored as the integer x + 4096 y."""

    sites: Any
    length: Any
    blocked: Any


def _extend(key: Array, walk: Walk) -> Walk:
    place = jnp.arange(walk.sites.size)
    tip = jnp.sum(jnp.where(place == walk.length, walk.sites, 0), dtype=walk.sites.dtype)
    site = tip + jnp.array([1, -1, 4096, -4096], tip.dtype)[jax.random.bits(key) % 4]
    blocked = jnp.any((walk.sites == site) & (place <= walk.length))
    length = walk.length + ~blocked
    return Walk(jnp.where((place == length) & ~blocked, site, walk.sites), length, blocked)


def self_avoiding_walk(length: int = 30) -> Model:
    """A random walk on the square lattice takes `length` steps without meeting itself.

    Args:
        length: The number of steps. `p` is known for 10, 20, 30 and 50.

    Returns:
        A `Model`: the `problem`, and its probability `p` where that is known.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.self_avoiding_walk(10).p:.3g}")
        0.0421
    """
    length = checks.integer("length", length, most=2000)
    start = Walk(np.zeros(length + 1, np.int32), np.int32(0), np.False_)
    problem = FirstPassage(
        MarkovChain(_extend),
        start,
        lambda walk: walk.length,
        length,
        stop=lambda walk: walk.blocked,
    )
    # OEIS A001411.
    walks = {10: 44100, 20: 897697164, 30: 16741957935348, 50: 5292794668724837206644}
    return Model(problem, walks[length] / 4**length if length in walks else None)
