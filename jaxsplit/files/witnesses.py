"""Recognising a problem by what it computes, where no digest of its code will do."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.types import Floats, Tree, real
from ..engine.arrays import indices
from ..engine.noise import Stream, members
from ..loop.job import Job
from ..loop.outcome import Run
from ..loop.state import State
from ..particles.paths import Paths
from ..particles.points import Points
from ..problems.blackboxes import Blackbox
from . import identity

ROWS = 16


def agree(stored: Floats, fresh: Floats, precision: float) -> bool:
    stored, fresh = np.asarray(stored, float), np.asarray(fresh, float)
    if stored.shape != fresh.shape:
        return False
    with np.errstate(invalid="ignore"):
        near = np.abs(stored - fresh) <= identity.tolerance(stored, precision)
    return bool(np.all(near | (stored == fresh) | (np.isnan(stored) & np.isnan(fresh))))


def box_repeats(box: Blackbox, points: Tree, scores: np.ndarray, same_digest: bool) -> bool:
    """Whether a black box gives the stored scores. One that is noisy is known by its digest."""
    rows = slice(-2, None) if same_digest and box.rows_are_independent else slice(None)
    points = jax.tree.map(lambda x: x[rows], points)
    fresh = box.score_rows(points)
    # A solver may stop at a slightly different iterate.
    allowed = identity.tolerance(scores, 1e-7 if scores.size == 1 else 1e-15)[rows]
    with np.errstate(invalid="ignore"):
        if np.all((np.abs(fresh - scores[rows]) <= allowed) | (fresh == scores[rows])):
            return True
    return same_digest and not np.array_equal(fresh, box.score_rows(points))


@jax.jit
def responses(job: Job, hits: Tree | None) -> list[Array]:
    """What the problem's functions give on some fixed draws, and on some of a run's hits."""
    space: Any = job.space.base
    streams = members(Stream(jnp.uint32(0), jnp.uint32(0)), indices(ROWS))

    def with_hits(rows: Tree) -> Tree:
        return rows if hits is None else jax.tree.map(lambda *x: jnp.concatenate(x), rows, hits)

    if isinstance(space, Points):
        law, score = space.target.law, space.target.score
        latent = law.draw(streams, 0)
        stretch = jnp.linspace(1, 3, ROWS, dtype=real())[:, None] if law.gaussian else 1
        inputs = jax.vmap(law.decode)(latent * stretch)
        scores = None if isinstance(score, Blackbox) else jax.vmap(score)(with_hits(inputs))
        return [x.astype(real()) for x in jax.tree.leaves((inputs, scores))]
    passage = space.passage
    starts = passage.dynamics.observe(jax.vmap(passage.origin)(streams).state)
    states = jax.vmap(passage.dynamics.begin)(with_hits(starts))
    steps = jnp.zeros(len(jax.tree.leaves(states)[0]), jnp.int32)
    streams = members(Stream(jnp.uint32(1), jnp.uint32(0)), indices(steps.size))
    after = passage.dynamics.block(states, steps, streams, steps, 2, lambda step, _: step < 0)
    found = after, jax.vmap(passage.evaluate)(steps, states)
    return [jnp.real(x).astype(real()) for x in jax.tree.leaves(found)]


def starts_alike(job: Job, first_states: Iterable[State], stored: State | Run) -> bool:
    """Whether the first stage of this call is that of the stored first replica."""
    if job.method.weighted:
        return True
    wanted = stored.curve.level[0] if isinstance(stored, Run) else job.method.first_knots(stored)
    if wanted is None:
        return True
    for state in first_states:
        if (found := job.method.first_knots(state)) is not None:
            return agree(wanted, found, 1e-5)
    return False


def still_hit(job: Job, run: Run) -> bool:
    """Whether the stored hits of a run with a traced score are in this problem's event."""
    space: Any = job.space.base
    if (
        not run.hits
        or not np.isfinite(run.goal)
        or (isinstance(space, Paths) and space.passage.continuous)
    ):
        return True
    if isinstance(space, Points):
        levels = space.target.levels(run.samples, jnp.ones(len(run.ancestors), bool))
    else:
        levels = jax.vmap(space.passage.height)(jax.vmap(space.passage.dynamics.begin)(run.samples))
    return bool(np.mean(np.asarray(levels) >= run.goal) > 0.99)
