"""Plain Monte Carlo, in batches."""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base import platforms
from ..base.arrays import choose, count, indices, put, size, zeros
from ..base.noise import Stream
from ..base.records import static, stored
from ..base.types import real
from .method import Bounds, Method
from .outcome import Run
from .space import Report, Space, first_generation
from .stages import summarise
from .state import (
    Purpose,
    Selection,
    State,
    add_report,
    count_knots,
    empty_history,
    knot_ranks,
    make_knots,
    record_level,
    survival,
)

_BEYOND = 12
"""Knots between the first batch's best level and the goal."""
_MOST_NUMBERS = 2**24
"""A batch holds no more than this."""
_EARLY_DEVIATIONS = 5
"""A run looks at `p_min` after every batch, so it ends early only on a wide margin."""


@stored("Tally", "drawn hits knots at above")
class Tally(NamedTuple):
    drawn: Array
    hits: Array
    knots: Array
    at: Array
    above: Array


class MonteCarlo(Method[Tally], Bounds):
    """The share of `n` independent inputs or paths that reach the event.

    Memory does not grow with `n`: `samples` holds the first hits, up to 16,384 of them.

    Args:
        n: The number of inputs or paths.
        lanes: How many paths advance together. It affects speed alone.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.Exceedance(lambda x: x, js.inputs.Normal(), 0.0)
        >>> round(float(js.estimate(jax.random.key(0), problem, js.MonteCarlo(100_000)).p), 1)
        0.5
    """

    _: KW_ONLY
    lanes: int | None = static(default=None)
    least_n = 1
    replays = False
    climbs_score = False

    def init(self, space: Space, stream: Stream, log_p_stop: Array) -> State[Tally]:
        one = jax.eval_shape(lambda: space.init(stream, 1)[0])
        batch = min(self.n, 2**14, max(2**8, _MOST_NUMBERS // size(one.particles)))
        kept = jax.tree.map(lambda x: jnp.zeros((batch, *x.shape[1:]), x.dtype), one.particles)
        knots = _ranks(batch).size + _BEYOND
        none = jnp.int32(0)
        history = empty_history(
            Report.empty(zeros(one.report.faulty_state)), self.n, 1, knots, log_p_stop
        )
        counts = jnp.zeros(knots, jnp.int32)
        tally = Tally(
            drawn=none, hits=none, knots=jnp.zeros(knots, real()), at=counts, above=counts
        )
        offspring = first_generation(1, 0)
        return State(
            stream=stream,
            iteration=none,
            history=history,
            particles=kept,
            ancestor=indices(batch),
            size=none,
            offspring=offspring,
            tuning=(),
            extra=tally,
        )

    def step(self, space: Space, state: State[Tally]) -> State[Tally]:
        tally = state.extra
        kept = state.ancestor.size
        most = _MOST_NUMBERS * kept // size(state.particles)
        lanes = kept if space.problem.blackbox else platforms.settings().path_lanes
        batch = max(kept, min(self.n, lanes, most))
        total = jnp.where(state.history.running, jnp.minimum(batch, self.n - tally.drawn), 0)
        particles, _, report = space.sample(state.draw(Purpose.MOVES), batch, total)
        drawn = indices(batch) < total
        hit = drawn & (particles.level >= space.goal)
        slots = state.size + jnp.cumsum(hit, dtype=jnp.int32) - 1

        knots = jax.lax.cond(
            state.iteration == 0,
            lambda: _knots(particles.level[:kept], space.goal),
            lambda: tally.knots,
        )
        at, above = count_knots(knots, particles.level, drawn)
        tally = Tally(
            drawn=tally.drawn + total,
            hits=tally.hits + count(hit),
            knots=knots,
            at=tally.at + at,
            above=tally.above + above,
        )
        state = state._replace(
            iteration=state.iteration + 1,
            history=add_report(state.history, report),
            particles=put(state.particles, slots, particles, hit),
            size=jnp.minimum(tally.hits, kept),
            extra=tally,
        )
        return _ended(space, state, tally.drawn == self.n)

    def watched(self, space: Space, state: State[Tally], log_p_min: Array) -> State[Tally]:
        hits = state.extra.hits.astype(real())
        squared = _EARLY_DEVIATIONS**2
        most_hits = hits + squared / 2 + jnp.sqrt(squared * (hits + squared / 4))  # As Wilson's.
        is_sure = jnp.log(most_hits / state.extra.drawn) < log_p_min
        return _ended(space, state, state.history.running & is_sure)

    def share_done(self, space: Space, state: State[Tally]) -> Array:
        return state.extra.drawn / self.n

    def finish(self, space: Space, state: State[Tally]) -> Run:
        run = summarise(space, state, self.n, state.ancestor.size)
        trials = jnp.minimum(run.climbed.trials, state.extra.drawn)
        return run._replace(climb=run.climbed._replace(trials=trials))


def _ended(space: Space, state: State[Tally], when: Array) -> State[Tally]:
    """The state, with its tally entered as the run's one stage `when` that is so."""
    tally = state.extra
    outcome = Selection(
        space.goal,
        *survival(tally.hits, tally.drawn),
        coalescence=1 / tally.hits.astype(real()),
        knots=make_knots(tally.knots, tally.at, tally.above, tally.drawn),
        final=jnp.array(True),
    )
    history = record_level(state.history, outcome, exact=False)
    return state._replace(history=choose(when, history, state.history))


def _ranks(batch: int) -> np.ndarray:
    return knot_ranks(batch, 0.5 / batch) if batch > 1 else np.zeros(1, np.int32)


def _knots(levels: Array, goal: Array) -> Array:
    """Knots for the tail curve, from the first batch and on up to the goal."""
    ranked = jnp.minimum(jnp.sort(levels)[_ranks(levels.size)], goal)
    # Without a goal, they go on for twice the stretch of the batch's top 1%.
    top = jnp.where(jnp.isfinite(goal), goal, 3 * ranked[-1] - 2 * ranked[max(-8, -ranked.size)])
    beyond = top - (top - ranked[-1]) * jnp.linspace(1, 0, _BEYOND + 1)[1:]
    return jnp.concatenate([ranked, jnp.where(jnp.isfinite(beyond), beyond, top)])
