"""The final draws, from a proposal that no longer changes."""

import math
from typing import NamedTuple

from jax import Array, lax

from ...backend.native import native
from ...base import platforms, purposes
from ...base.arrays import count, indices, put
from ...base.noise import derive, members
from ...base.status import Status
from ...kernels.target import Target
from ..history import add_report, stop
from ..space import Particles, Report, Space
from ..state import State
from .adaptation import ImportanceState

_LEAST_BATCH = 256
_WORK_A_DRAW = 64
"""Besides its inputs, a draw holds about so many numbers while its weight is worked out."""
_NUMBERS_A_STEP = 2**22
"""The final draws pause after so many numbers, which take some tenths of a second."""


class _Draws(NamedTuple):
    """The final draws so far."""

    particles: Particles
    log_weights: Array
    size: Array
    report: Report


def draw_batches(
    space: Space[Target], live: Array, state: State[ImportanceState]
) -> State[ImportanceState]:
    """Some batches of the final draws, each small enough to stay in cache."""
    n = state.extra.log_weights.size
    numbers = space.problem.law.size + _WORK_A_DRAW
    largest = max(_LEAST_BATCH, platforms.settings().block_numbers // numbers)
    in_a_step = max(largest, _NUMBERS_A_STEP // numbers)
    if space.problem.blackbox:  # It pauses after each batch, so that a failure loses few calls.
        largest = in_a_step = max(state.extra.round_size, _LEAST_BATCH)
    batches = math.ceil(n / largest)
    width = math.ceil(n / batches)
    proposal = state.extra.fit.proposal
    stream = derive(state.stream, 0, purposes.FINAL)

    def going(draws: _Draws) -> Array:
        wanted = (draws.size < n) & (draws.size - state.size + width <= in_a_step)
        return live & state.history.running & draws.report.ok & wanted

    def batch(draws: _Draws) -> _Draws:
        rows = draws.size + indices(width)
        active = going(draws) & (rows < n)
        points = proposal.draw(members(stream, rows))
        drawn, report = space.score(points, active)
        new = (drawn, -proposal.log_ratio(points))
        kept = native(lambda: put((draws.particles, draws.log_weights), rows, new, active))
        return _Draws(*kept, draws.size + count(active), draws.report.plus(report))

    report = Report.empty(state.history.report.faulty_state)
    start = _Draws(state.particles, state.extra.log_weights, state.size, report)
    draws = lax.while_loop(going, batch, start)
    return state._replace(
        history=stop(add_report(state.history, draws.report), draws.size == n, Status.OK),
        particles=draws.particles,
        size=draws.size,
        extra=state.extra._replace(log_weights=draws.log_weights),
    )
