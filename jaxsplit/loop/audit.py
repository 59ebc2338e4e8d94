"""Checks that follow a run, for faults that leave no sign in the run itself.

Each spends at most `_BUDGET` of the run's own cost, and adds what it spent to that cost.
"""

import jax.numpy as jnp
from jax import Array

from ..core.status import Status
from ..core.types import real
from ..engine.arrays import Counter
from ..engine.noise import Stream, derive
from ..particles import repetition, scouts
from ..particles.passage import Passage
from ..particles.points import Points
from ..particles.protocol import Space
from .method import Method
from .outcome import Run
from .state import State

_BUDGET = 0.1
_AUDIT = 2**28
"""The second counter word of an audit's stream, which no method's draws come near."""


def audited(run: Run, method: Method, space: Space, state: State, with_scouts: bool) -> Run:
    """`run`, with the findings of whichever check applies to its problem."""
    run = run._replace(missed=jnp.zeros((), real()), hidden_memory=jnp.array(False))
    stream = derive(state.stream, 0, _AUDIT)
    budget = _BUDGET * (run.cost[0] * 2.0**32 + run.cost[1])
    if isinstance(space.problem, Passage) and space.problem.blackbox is not None:
        budget = jnp.where(run.status < Status.NAN, budget, 0)
        return _with_repetition(run, space.problem, stream, budget)
    # Scouts widen the law in standard normal space, and exact draws cannot miss a mode.
    if not (with_scouts and isinstance(space, Points) and space.target.law.gaussian):
        return run
    hits = method.hits_to_audit(space, state)
    if hits is None:
        return run
    budget = jnp.where(run.status == Status.OK, budget, 0)
    # A quantile's run goes past the probability that matters.
    log_p_asked = jnp.maximum(run.log_p, state.history.log_p_stop)
    found = scouts.search(space, stream, hits, run.log_p, log_p_asked, budget)
    return _with_cost(run, found.calls)._replace(missed=found.missed)


def _with_repetition(run: Run, passage: Passage, stream: Stream, budget: Array) -> Run:
    found = repetition.repeat_steps(passage, stream, budget)
    return _with_cost(run, found.calls)._replace(
        hidden_memory=found.differs, rounding=jnp.where(found.too_fine, 1, run.rounding)
    )


def _with_cost(run: Run, calls: Array) -> Run:
    cost = Counter(*run.cost).plus(Counter.of(calls))
    return run._replace(cost=jnp.stack(cost), lane_steps=run.lane_steps + calls)
