"""Recognising a problem by what it computes, where no digest of its code will do."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import identity
from ..blackboxes import Blackbox
from ..engine.arrays import Tree, indices, real
from ..engine.noise import Stream, members
from ..methods.job import Job
from ..methods.method import Stage
from ..particles.points import Points
from ..particles.spaces import innermost
from ..summary import Run
from .crew import Crew

ROWS = 16


def agree(stored: np.ndarray, fresh: np.ndarray, precision: float) -> bool:
    stored, fresh = np.asarray(stored, float), np.asarray(fresh, float)
    if stored.shape != fresh.shape:
        return False
    with np.errstate(invalid="ignore"):
        near = np.abs(stored - fresh) <= identity.tolerance(stored, precision)
    return bool(np.all(near | (stored == fresh) | (np.isnan(stored) & np.isnan(fresh))))


def box_repeats(box: Blackbox, points: Tree, scores: np.ndarray, same_digest: bool) -> bool:
    """Whether a black box gives the stored scores. One that is noisy is known by its digest."""
    rows = slice(-2, None) if same_digest else slice(None)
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
    space: Any = innermost(job.space)
    streams = members(Stream(jnp.uint32(0), jnp.uint32(0)), indices(ROWS))

    def with_hits(rows: Tree) -> Tree:
        return rows if hits is None else jax.tree.map(lambda *x: jnp.concatenate(x), rows, hits)

    if isinstance(space, Points):
        law, score = space.target.law, space.target.score
        latent = law._draw(streams, 0)
        stretch = jnp.linspace(1, 3, ROWS, dtype=real())[:, None] if law.gaussian else 1
        inputs = jax.vmap(law._decode)(latent * stretch)
        scores = None if isinstance(score, Blackbox) else jax.vmap(score)(with_hits(inputs))
        return [x.astype(real()) for x in jax.tree.leaves((inputs, scores))]
    course = space.course
    states = with_hits(jax.vmap(course.origin)(streams).state)
    steps = jnp.zeros(len(jax.tree.leaves(states)[0]), jnp.int32)
    streams = members(Stream(jnp.uint32(1), jnp.uint32(0)), indices(steps.size))
    after = course.dynamics.block(states, steps, streams, steps, 2, lambda step, _: step < 0)
    found = after, jax.vmap(course.judge)(steps, states)
    return [jnp.real(x).astype(real()) for x in jax.tree.leaves(found)]


def _first_knots(state: Stage | Run) -> np.ndarray | None:
    """Order statistics of the levels of a replica's first generation, once it has them."""
    ledger: Any = getattr(state, "ledger", state)
    if ledger.stages:
        return np.asarray(ledger.curve.level[0])
    knots = getattr(getattr(state, "own", None), "knots", None)
    return np.asarray(knots) if knots is not None and np.any(knots) else None


def starts_alike(job: Job, words: Any, stored: Stage | Run) -> bool:
    """Whether the first stage of this call is that of the stored first replica."""
    if (wanted := _first_knots(stored)) is None:
        return True
    crew = Crew(job, words, 1)
    wave = crew.begin(0, 1, {})
    while True:
        wave = crew.advance(wave, 1)[0]
        stage = crew.split(wave, 1)[0]
        if (found := _first_knots(stage)) is not None or not stage.ledger.running:
            return found is not None and agree(wanted, found, 1e-5)


def still_hit(job: Job, run: Run) -> bool:
    """Whether the stored hits of a run with a traced score are in this problem's event."""
    space: Any = innermost(job.space)
    if (
        not run.hits
        or not np.isfinite(run.goal)
        or getattr(getattr(space, "course", None), "continuous", False)
    ):
        return True
    if isinstance(space, Points):
        levels = space.target.levels(run.samples, np.ones(len(run.founders), bool))
    else:
        levels = jax.vmap(space.course.height)(run.samples)
    return bool(np.mean(np.asarray(levels) >= run.goal) > 0.99)
