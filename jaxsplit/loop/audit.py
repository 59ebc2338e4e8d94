"""Checks that follow a run, for faults that leave no sign in the run itself.

Each spends at most `_BUDGET` of the run's own cost, and adds what it spent to that cost.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array

from ..core.status import Status
from ..core.types import real
from ..engine import purposes
from ..engine.arrays import Counter
from ..engine.noise import Stream, derive
from ..particles import margins, repetition, scouts
from ..particles.passage import Passage
from ..particles.points import Points
from ..particles.protocol import Space
from .method import Method
from .outcome import Run
from .state import State

_BUDGET = 0.1
_LAST_UNIFORM = 2.0**-23
_DWARFS_TAIL = 1000 * _LAST_UNIFORM
"""An event so likely owes little to what lies beyond the last uniform."""


def audited(run: Run, method: Method, space: Space, state: State, with_scouts: bool) -> Run:
    """`run`, with the findings of whichever check applies to its problem."""
    run = run._replace(
        missed=jnp.asarray(run.missed, real()),
        hidden_margin=jnp.array(False),
        hidden_memory=jnp.array(False),
    )
    stream = derive(state.stream, 0, purposes.AUDIT)
    budget = _BUDGET * Counter(*run.cost).to_float()
    problem = space.problem
    if isinstance(problem, Passage) and problem.blackbox is not None:
        run = _with_repetition(run, problem, stream, jnp.where(run.status < Status.NAN, budget, 0))
    if isinstance(problem, Passage) and problem.dynamics.draws_sizes and real() == jnp.float32:
        run = run._replace(coarse_draw=_lacks_large_jumps(run, problem, stream) | run.coarse_draw)
    if not (with_scouts and method.climbs_score) or space.exact:
        return run
    if isinstance(problem, Passage):
        return _with_margins(run, problem, stream)
    if isinstance(space, Points) and space.target.law.gaussian:  # Scouts widen a normal law.
        return _with_scouts(run, space, state, method.final_hits(space, state), stream, budget)
    return run


def _lacks_large_jumps(run: Run, passage: Passage, stream: Stream) -> Array:
    """Whether a law of jumps is cut off, where float32's uniforms end, at a size that matters."""
    start = passage.origin(stream).state
    last, earlier = (
        jax.vmap(passage.height)(passage.dynamics.tail_jumps(start, stream, chance))
        for chance in (_LAST_UNIFORM, 8 * _LAST_UNIFORM)
    )
    half_way = (passage.height(start) + passage.target) / 2
    return jnp.any((last > earlier) & (last > half_way)) & (run.log_p < math.log(_DWARFS_TAIL))


def _with_margins(run: Run, passage: Passage, stream: Stream) -> Run:
    if passage.guide is not None:  # The run has followed the user's guide, and not the score.
        return run
    hidden = margins.hides_a_margin(passage, stream, run.samples, jnp.asarray(run.hits), run.log_p)
    return run._replace(hidden_margin=hidden & (run.hits > 0))


def _with_scouts(
    run: Run, space: Points, state: State, hits: scouts.Hits, stream: Stream, budget: Array
) -> Run:
    budget = jnp.where(run.status == Status.OK, budget, 0)
    # A quantile's run goes past the probability that matters.
    log_p_asked = jnp.maximum(run.log_p, state.history.log_p_stop)
    found = scouts.search(space, stream, hits, run.log_p, log_p_asked, budget)
    return with_cost(run, found.calls)._replace(missed=found.missed)


def _with_repetition(run: Run, passage: Passage, stream: Stream, budget: Array) -> Run:
    found = repetition.repeat_steps(passage, stream, budget)
    return with_cost(run, found.calls)._replace(
        hidden_memory=found.differs, rounding=jnp.where(found.too_fine, 1, run.rounding)
    )


def with_cost(run: Run, calls: Array) -> Run:
    """`run`, with these calls added to its cost."""
    cost = Counter(*run.cost).plus(Counter.of(calls))
    return run._replace(cost=jnp.stack(cost), lane_steps=run.lane_steps + calls)
