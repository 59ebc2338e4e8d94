"""Plain Monte Carlo, in batches."""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..engine.arrays import choose, count, indices, put, real, size, zeros
from ..engine.noise import Stream
from ..particles.protocol import Report, Space, founding_order
from ..records import static
from ..summary import Run
from .ledger import Cut, charge, count_knots, knot_ranks, make_knots, open_ledger, record, survival
from .method import Method, Stage, summarise

_BEYOND = 12
"""Knots between the first batch's best level and the goal."""


class Tally(NamedTuple):
    drawn: Array
    hits: Array
    knots: Array
    at: Array
    above: Array


class MonteCarlo(Method):
    """The share of `n` independent inputs or paths that reach the event.

    Memory does not grow with `n`: `samples` holds the first hits, up to 16,384 of them.

    Args:
        n: The number of inputs or paths.
        lanes: How many paths advance together. It affects speed alone.

    >>> import jax, jaxsplit as js
    >>> problem = js.Exceedance(lambda x: x, js.inputs.Normal(), 0.0)
    >>> round(float(js.estimate(jax.random.key(0), problem, js.MonteCarlo(100_000)).p), 1)
    0.5
    """

    n: int = static()
    _: KW_ONLY
    lanes: int | None = static(default=None)
    _fewest = 1

    def _init(self, space: Space, stream: Stream, log_enough: Array) -> Stage:
        one = jax.eval_shape(lambda: space.begin(stream, 1)[0])
        batch = min(self.n, 2**14, max(2**8, 2**24 // size(one.particles)))
        kept = jax.tree.map(lambda x: jnp.zeros((batch, *x.shape[1:]), x.dtype), one.particles)
        knots, none = knot_ranks(batch, 0.5 / batch).size + _BEYOND, jnp.int32(0)
        ledger = open_ledger(Report.empty(zeros(one.report.culprit)), self.n, 1, knots, log_enough)
        counts = jnp.zeros(knots, jnp.int32)
        tally = Tally(none, none, jnp.zeros(knots, real()), counts, counts)
        order = founding_order(1, 0)
        return Stage(stream, none, ledger, kept, indices(batch), none, order, (), tally)

    def _step(self, space: Space, stage: Stage) -> Stage:
        tally, batch = stage.own, stage.family.size
        total = jnp.where(stage.ledger.running, jnp.minimum(batch, self.n - tally.drawn), 0)
        particles, _, report = space.fresh(stage.draw(0), batch, total)
        drawn = indices(batch) < total
        hit = drawn & (particles.level >= space.goal)
        slots = stage.size + jnp.cumsum(hit, dtype=jnp.int32) - 1

        knots = jax.lax.cond(
            stage.tick == 0, lambda: _knots(particles.level, space.goal), lambda: tally.knots
        )
        at, above = count_knots(knots, particles.level, drawn)
        tally = Tally(
            tally.drawn + total, tally.hits + count(hit), knots, tally.at + at, tally.above + above
        )
        ledger = charge(stage.ledger, report)
        outcome = Cut(
            space.goal,
            *survival(tally.hits, tally.drawn),
            kinship=1 / tally.hits.astype(real()),
            knots=make_knots(knots, tally.at, tally.above, tally.drawn),
            final=jnp.array(True),
        )
        return stage._replace(
            tick=stage.tick + 1,
            ledger=choose(tally.drawn == self.n, record(ledger, outcome, exact=False), ledger),
            particles=put(stage.particles, slots, particles, hit),
            size=jnp.minimum(tally.hits, batch),
            own=tally,
        )

    def _finish(self, space: Space, stage: Stage) -> Run:
        return summarise(space, stage, self.n, stage.family.size)


def _knots(levels: Array, goal: Array) -> Array:
    """Knots for the tail curve, from the first batch and on up to the goal."""
    ranked = jnp.minimum(jnp.sort(levels)[knot_ranks(levels.size, 0.5 / levels.size)], goal)
    # Without a goal, they go on for twice the stretch of the batch's top 1%.
    top = jnp.where(jnp.isfinite(goal), goal, 3 * ranked[-1] - 2 * ranked[max(-8, -ranked.size)])
    beyond = top - (top - ranked[-1]) * jnp.linspace(1, 0, _BEYOND + 1)[1:]
    return jnp.concatenate([ranked, jnp.where(jnp.isfinite(beyond), beyond, top)])
