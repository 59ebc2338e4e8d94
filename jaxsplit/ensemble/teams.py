"""A long run's roots, divided among teams that share nothing but the guide.

Each team is a `Population` with random numbers of its own, so teams may move in any order, or on
several cores at once, and give the same answer. Their arrays are stacked along a first axis.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base import platforms
from ..base.arrays import indices, row, set_row
from ..base.derivatives import GROUPS
from ..base.noise import Stream, derive
from ..base.types import Floats
from ..splitting.space import Report
from .population import Arrivals, Population, is_over

_FEWEST_ROOTS = 25_000
"""A team's last families leave most of its buffer idle, and it takes this many roots to hide
that."""
_MOST_TEAMS = 16

Move = Callable[[Stream, Population, Array], tuple[Population, Report]]
"""Some passes of one team, if it is live."""


def team_count(n: int) -> int:
    """A power of two, which cores share evenly. The answer depends on it, so no machine sets it."""
    return min(2 ** int(math.log2(max(n / _FEWEST_ROOTS, 1))), _MOST_TEAMS)


def roots_each(n: int, teams: int) -> int:
    """The rows of a team. Whole groups of them, so that a root's group is the same in the run."""
    return n if teams == 1 else math.ceil(n / teams / GROUPS) * GROUPS


def stacked(one: Population, n: int, teams: int) -> Population:
    """Teams that begin like `one`. The first passes over the rows that `n` has no use for."""
    every = jax.tree.map(lambda x: jnp.broadcast_to(x, (teams, *x.shape)), one)
    spare = teams * one.arrivals.totals.size - n
    return every._replace(started=every.started.at[0].set(spare))


def at_work(teams: Population, resting: Floats) -> Array:
    """Which teams have paths left to move, and are not another thread's."""
    return ~jax.vmap(is_over)(teams) & ~resting


def move_teams(
    move: Move, stream: Stream, teams: Population, working: Array
) -> tuple[Population, Report]:
    """Move the first team that is `working`; or all of them, to fill an accelerator."""
    numbers = indices(working.size)
    if platforms.settings().side_by_side:
        teams, reports = jax.vmap(move)(derive(stream, numbers), teams, working)
        each = (jax.tree.map(lambda x, i=i: x[i], reports) for i in range(working.size))
        return teams, functools.reduce(Report.plus, each)
    first = lax.argmax(working, 0, jnp.int32)
    team = jax.tree.map(lambda x: row(x, first), teams)
    team, report = move(derive(stream, first), team, working[first])
    return jax.tree.map(lambda x, new: set_row(x, first, new), teams, team), report


def pooled(arrivals: Arrivals) -> Arrivals:
    """The arrivals of all teams as those of one, whose first rows may be spare."""
    log_unit = arrivals.log_unit.max()
    scales = jnp.where(arrivals.log_unit > -jnp.inf, jnp.exp(arrivals.log_unit - log_unit), 0)
    rows = (arrivals.totals * scales[:, None], arrivals.keys, arrivals.samples)
    totals, keys, samples = jax.tree.map(
        lambda x: x.reshape(arrivals.totals.size, *x.shape[2:]), rows
    )
    gradients = jnp.sum(arrivals.gradients * scales[:, None, None], 0)
    return Arrivals(log_unit, totals, keys, samples, gradients)


def owners(teams: int, threads: int) -> np.ndarray:
    """Which thread moves each team."""
    return np.arange(teams) % threads


def gathered(copies: list[Population]) -> Population:
    """On the host, each team from the copy that its own thread has moved."""
    owner = owners(len(copies[0].started), len(copies))

    def gather(*arrays: Floats) -> np.ndarray:
        return np.stack([arrays[thread][team] for team, thread in enumerate(owner)])

    return jax.tree.map(gather, *copies)
