"""What a run on a system does besides its method: the pilot before it, and the shares after it."""

import jax
import jax.numpy as jnp
from jax import Array

from ...base.arrays import count, indices, take
from ...base.noise import Stream, members
from ...base.records import evolve
from ...base.types import real
from ...host.function import with_host_functions
from ...kernels.systems import PILOT_DRAWS, fit_knots, pilot_points
from ...kernels.target import Target
from ...parallel.sorting import count_below
from ..outcome import Run
from ..space import Space

_SHARE_CALLS = 1024
_SHARE_CALLS_OF_A_BOX = 128
"""The components are scored again at so many hits. A share is then good to 2%, or to 4%."""


def _pilot_calls(target: Target, goes_far: bool) -> int:
    return PILOT_DRAWS * (2 if goes_far and target.law.gaussian else 1)


def measure_margins(target: Target, goes_far: bool) -> Array:
    """A system's knots. With `goes_far`, half of the pilot lies far out."""
    law = target.law
    calls = _pilot_calls(target, goes_far)
    if law.gaussian:
        points = jnp.asarray(pilot_points(law.size)[:calls])
    else:
        points = law.draw(members(Stream(jnp.uint32(0), jnp.uint32(0)), indices(PILOT_DRAWS)), 0)
    # A failure here is only left out. If it is the score's fault, the run itself will meet it.
    forgiving = with_host_functions(target, forgiving=True)
    margins = forgiving.margins(jax.vmap(law.decode)(points), jnp.ones(len(points), bool))
    wide = margins[PILOT_DRAWS:] if calls > PILOT_DRAWS else None
    return fit_knots(margins[:PILOT_DRAWS], wide)


def with_knots(space: Space, knots: Array) -> Space:
    score = space.problem.score
    score = evolve(score, system=evolve(score.system, knots=knots))
    return space.with_problem(evolve(space.problem, score=score))


def with_contributions(run: Run, target: Target, went_far: bool) -> Run:
    """`run`, with each component's share of the hits, and with all the system's calls counted."""
    assert target.system is not None
    rows = indices(run.ancestors.size)
    weights = (rows < run.hits).astype(real()) if run.weights is None else run.weights
    calls = min(rows.size, _SHARE_CALLS_OF_A_BOX if target.blackbox else _SHARE_CALLS)
    reach = jnp.cumsum(weights)
    picked = count_below(reach, (indices(calls).astype(real()) + 0.5) / calls * reach[-1])
    active = jnp.full(calls, run.hits > 0)
    margins = target.margins(take(run.samples, picked), active)
    levels = jax.vmap(target.system.standardised)(margins)
    if target.system.in_series:
        counted = levels >= target.goal
    else:
        counted = levels == levels.min(axis=1, keepdims=True)
    shares = jnp.where(run.hits > 0, counted.mean(axis=0, dtype=real()), jnp.nan)
    run = run._replace(contributions=target.system.layout.unflatten(shares))
    return run.with_cost(count(active) + _pilot_calls(target, went_far))
