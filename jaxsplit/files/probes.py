"""Recognising a problem by what it computes, where no digest of its code will do."""

import functools
import itertools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend.lifting import lifted
from ..base.arrays import indices
from ..base.noise import Stream, members
from ..base.types import Floats, Tree, real
from ..processes.dynamics import lane_axis, run_block
from ..processes.passage import Passage, PathPoint
from ..splitting.job import Job
from ..splitting.outcome import Run, curve_of
from ..splitting.points import Points
from ..splitting.state import State
from . import identity

ROWS = 16
"""How many draws, hits or places on paths make one set of probes."""
_DRIFT = 1e-5
"""How far another release of JAX may round the first stages apart, as a share of their values."""
_TELLING_KNOTS = 4
_MOST_STAGES = 4
"""Stages are compared until one has this many distinct knots, and no further than this."""
_STILL_HIT = 0.99
"""The share of stored hits that must still be hits. Rounding may take the others."""


def agree(stored: Floats, fresh: Floats, precision: float) -> bool:
    stored = np.asarray(stored, float)
    fresh = np.asarray(fresh, float)
    if stored.shape != fresh.shape:
        return False
    with np.errstate(invalid="ignore"):
        near = np.abs(stored - fresh) <= identity.tolerance(stored, precision)
    return bool(np.all(near | (stored == fresh) | (np.isnan(stored) & np.isnan(fresh))))


def probe_like(job: Job) -> Tree:
    """The shapes of one of the user's inputs or states."""
    problem = job.space.problem
    return problem.start.output if isinstance(problem, Passage) else problem.example


def first_hits(run: Run) -> Tree:
    return jax.tree.map(lambda x: x[:ROWS], run.samples)


def visited(job: Job, finished: Run | None, states: Iterable[State]) -> list[Tree]:
    """Inputs or states from where a run has been: some hits, and places on its paths."""
    parts = [] if finished is None else [first_hits(finished)]
    for state in itertools.islice(states, 1):
        for place in filter(_is_place, jax.tree.leaves(state, _is_place)):
            going = np.flatnonzero(np.logical_not(place.ended))
            rows = going[:: max(going.size // ROWS, 1)][:ROWS]
            picked = np.unravel_index(rows, place.ended.shape)  # Teams add an axis.
            observed = job.space.problem.dynamics.observe(place.state)
            parts.append(jax.tree.map(lambda x, picked=picked: x[picked], observed))
    return parts


def probe_points(job: Job, visited: list[Tree]) -> Tree:
    """Some sets of inputs or states, as one."""
    parts = [jax.tree.map(lambda x: np.zeros((0, *x.shape), x.dtype), probe_like(job)), *visited]
    points = jax.tree.map(lambda *x: np.concatenate(x), *parts)
    # Whole multiples keep the number of compiled programs small.
    total = len(jax.tree.leaves(points)[0])
    padded = np.arange(-(-total // (4 * ROWS)) * 4 * ROWS) % max(total, 1)
    return jax.tree.map(lambda x: x[padded], points)


def _is_place(node: object) -> bool:
    return isinstance(node, PathPoint)


def responses(job: Job, points: Tree | None, timed: bool) -> list[Array | None]:
    """What the problem's traced functions give on some fixed draws, and on `points`.

    With `timed`, a process is also stepped at later times.
    """
    return _responses(lifted(job), points, timed)


@functools.partial(jax.jit, static_argnums=2)
def _responses(job: Job, points: Tree | None, timed: bool) -> list[Array | None]:
    space = job.space.base
    streams = members(Stream(jnp.uint32(0), jnp.uint32(0)), indices(ROWS))

    def with_points(rows: Tree) -> Tree:
        return rows if points is None else jax.tree.map(lambda *x: jnp.concatenate(x), rows, points)

    if isinstance(space, Points):
        law = space.target.law
        score = space.target.traced_score
        stretch = jnp.linspace(1, 3, ROWS, dtype=real())[:, None] if law.gaussian else 1
        inputs = jax.vmap(law.decode)(law.draw(streams, 0) * stretch)
        scores = None if score is None else jax.vmap(score)(with_points(inputs))
        return [x.astype(real()) for x in jax.tree.leaves((inputs, scores))]
    passage = space.problem
    starts = passage.dynamics.observe(jax.vmap(passage.origin)(streams).state)
    states = jax.vmap(passage.dynamics.begin)(with_points(starts))
    rows = indices(len(jax.tree.leaves(states)[0]))
    ages = jnp.zeros_like(rows)
    steps = ages
    if timed and passage.last_step is not None:
        steps = rows % ROWS * (passage.last_step // ROWS) + rows % ROWS % passage.last_step
        steps = jnp.clip(steps, 0, passage.last_step - 1).astype(jnp.int32)
    after = None
    if passage.blackbox is None:
        streams = members(Stream(jnp.uint32(1), jnp.uint32(0)), rows)
        after = run_block(
            passage.dynamics, states, steps, streams, ages, 2, lambda step, _: step < 0
        )
        if passage.dynamics.axis != lane_axis(passage.start.output):  # Files hold the usual one.
            after = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 1), after)
    found = after, jax.vmap(passage.evaluate)(steps, states)
    return [
        None if _is_rounding(path) else jnp.real(x).astype(real())
        for path, x in jax.tree.leaves_with_path(found)
    ]


def _is_rounding(path: jax.tree_util.KeyPath) -> bool:
    """Whether a leaf is what a clock has lost, which any other order of a sum changes wholly."""
    return jax.tree_util.keystr(path).endswith(".clock.lost")


def begins_alike(job: Job, rerun: Iterable[tuple[State, State]], stored: State | Run) -> bool:
    """For a file with no probes, whether the first replica's `rerun` begins as the stored one did.

    The tail curves are compared up to the first stage whose knots differ among themselves. Those of
    the very first may all lie at the start, in any problem."""
    if isinstance(stored, State):
        stages, curve = int(stored.history.stages), stored.history.curve
    elif _still_hit(job, stored):
        stages, curve = int(stored.climbed.stages), curve_of(stored)
    else:
        return False
    last = 0
    while last + 1 < min(stages, _MOST_STAGES):
        if np.unique(curve.level[last]).size >= _TELLING_KNOTS:
            break
        last += 1
    for _, state in rerun:
        if state.history.stages > last:
            return all(
                agree(wanted[: last + 1], found[: last + 1], _DRIFT)
                for wanted, found in [
                    (curve.level, state.history.curve.level),
                    (np.exp(curve.log_at), np.exp(state.history.curve.log_at)),
                ]
            )
    return False


def _still_hit(job: Job, run: Run) -> bool:
    """Whether the stored hits of a run with a traced score are in this problem's event."""
    problem = job.space.problem
    on_paths = isinstance(problem, Passage)
    if not run.hits or not np.isfinite(run.goal) or (on_paths and problem.continuous):
        return True
    if on_paths:
        levels = jax.vmap(problem.height)(jax.vmap(problem.dynamics.begin)(run.samples))
        return bool(np.mean(np.asarray(levels) >= problem.target) > _STILL_HIT)
    levels = problem.levels(run.samples, jnp.ones(len(run.ancestors), bool))
    return bool(np.mean(np.asarray(levels) >= run.goal) > _STILL_HIT)
