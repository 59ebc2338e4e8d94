"""Holding a fitted family to what splitting needs of it.

Training sees only the paths that succeed. A family that cannot match the committor may therefore
overrate states that those paths never visit, and splitting would climb towards just these. So short
runs of AMS judge the fit, and some parameters on the way to it.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ..base.arrays import indices
from ..base.noise import Stream, derive, members
from ..base.records import evolve
from ..base.status import Status
from ..base.types import Tree, real
from ..ensemble.committor.guide import Guide
from ..host.session import Session
from ..processes.passage import Passage
from ..processes.problems import FirstPassage
from ..run.driver import Plan
from ..run.estimating import drive
from ..splitting.ams import AMS
from ..splitting.job import make_job

_SHARES = (1.0, 0.85, 0.7)
"""How far each candidate lies on the way from the user's parameters to the fitted ones."""
_REPLICAS = 6
_CLEARLY = 1.25
"""The fit gives way only to a candidate that keeps so many times as many families. The noise of
that figure in so many replicas is about half as large."""
_STARTS = 256
"""At so many starts, a candidate gets the fit's mean value."""


def best_for_splitting(
    stream: Stream, problem: FirstPassage, passage: Passage, fit: Guide, first: Tree, n: int
) -> Guide:
    """`fit`, or the guide part of the way there from the parameters `first`. Its `cost` counts
    these runs too."""
    starts = jax.vmap(passage.origin)(members(stream, indices(_STARTS)))
    times = jax.vmap(passage.dynamics.time)(starts.step, starts.state)

    def at_starts(guide: Guide) -> jax.Array:
        return jax.vmap(guide)(times, passage.dynamics.observe(starts.state)).mean()

    def part_way(share: float) -> Guide:
        params = jax.tree.map(lambda a, b: np.asarray(b + (1 - share) * (a - b)), first, fit.params)
        shift = at_starts(fit) - at_starts(evolve(fit, params=params))
        return evolve(fit, params=params, line=fit.line + np.array([0, shift], real()))

    candidates = list(map(part_way, _SHARES))
    key_data = jnp.stack(derive(stream, 1))
    runs = [
        drive(
            make_job(problem, AMS(n, guide=guide)), key_data, Plan(_REPLICAS), False, Session(False)
        )
        for guide in candidates
    ]
    merits = np.array([run.families if run.status == Status.OK else 0.0 for run in runs])
    merits[0] *= _CLEARLY
    return evolve(candidates[merits.argmax()], cost=fit.cost + sum(run.cost for run in runs))
