"""A small run up the score, to measure how hard each stretch is and to collect states on the way.

It has fixed effort, and spaces each level by how the last one went. So it replays nothing, and
serves a simulator that cannot repeat itself.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..base.arrays import choose, count, indices, some, take
from ..base.noise import Stream, derive
from ..base.records import stored
from ..base.types import real
from ..parallel.resampling import resample
from ..parallel.scattering import last_writers
from ..parallel.selection import kth_smallest, successor
from ..processes.dynamics import rewound
from ..processes.passage import Passage, PathPoint
from ..processes.problems import orient
from ..splitting.paths import Paths
from ..splitting.space import Particles, Report, first_generation

BINS = 64
DEPTH = 8
"""States are kept in this many bins of the score, and this many to a bin."""
_STAGES = 256
_SHARE = 0.4
"""This share of the paths should pass a stage."""
_FIRST_GAPS = 16
"""The first level lies one part in this many of the way to the goal."""
_ENOUGH_PATHS = 8
"""A stage that fewer paths pass is tried again, with a lower level."""
_MOST_FAILURES = 8
"""The pilot ends where it is after this many such tries in a row."""


@stored(
    "Pilot",
    "particles stage level gap failures heights depths knots low start sink states filled done",
)
class Pilot(NamedTuple):
    particles: Particles
    """Paths that have all stopped at or above `level`."""
    stage: Array
    level: Array
    gap: Array
    failures: Array
    heights: Array
    depths: Array
    """Minus the log probability of reaching each of the first `knots` of `heights`."""
    knots: Array
    low: Array
    """The lowest height that a guide need cover."""
    start: Array
    sink: Array
    """The lowest height at which a path has ended short of the goal; infinite until one has."""
    states: PathPoint
    filled: Array
    done: Array


def start_pilot(paths: Paths, stream: Stream, n: int) -> Pilot:
    passage = paths.passage
    particles = paths.init(stream, n)[0].particles
    levels = jax.lax.optimization_barrier(particles.level)  # XLA is slow to rank constants.
    start = jnp.minimum(kth_smallest(levels, n // 2 + 1), passage.goal)
    span = passage.goal - start
    low = jnp.minimum(start - 0.6 * span, particles.level.min())
    if passage.floor is not None:
        low = jnp.maximum(low, jnp.minimum(orient(passage.event) * passage.floor, start))
    return Pilot(
        particles=particles,
        stage=jnp.int32(0),
        level=start,
        gap=span / _FIRST_GAPS,
        failures=jnp.int32(0),
        heights=jnp.full(_STAGES, start),
        depths=jnp.zeros(_STAGES, real()),
        knots=jnp.int32(1),
        low=low,
        start=start,
        sink=jnp.array(jnp.inf, real()),
        states=take(particles.body.birth, indices(BINS * DEPTH)),
        filled=jnp.zeros(BINS * DEPTH, bool),
        done=~(span > 0),
    )


def _collect(passage: Passage, pilot: Pilot, points: PathPoint) -> Pilot:
    heights = jax.vmap(passage.height)(points.state)
    place = (heights - pilot.low) / (passage.goal - pilot.low) * BINS
    inside = (place >= 0) & (heights < passage.goal) & ~jax.vmap(passage.is_absorbed)(points.state)
    rows = jnp.minimum(place.astype(jnp.int32), BINS - 1) * DEPTH + indices(heights.size) % DEPTH
    # One writer to a row, so that the parts of a state stay together.
    writer = last_writers(rows, inside, BINS * DEPTH)
    states = choose(writer >= 0, take(points, writer), pilot.states)
    return pilot._replace(states=states, filled=pilot.filled | (writer >= 0))


def climb(
    paths: Paths, stream: Stream, pilot: Pilot, live: Array, collect: bool
) -> tuple[Pilot, Report]:
    """One stage. If too few paths pass it, the next tries again with a lower level."""
    goal = paths.goal
    source = pilot.particles
    n = pilot.particles.level.size
    dynamics = paths.passage.dynamics
    gap = pilot.gap
    if paths.passage.is_jump_process:  # It only collects states, so it must see every height.
        end = source.body.end
        source = source._replace(
            body=source.body._replace(end=end._replace(state=rewound(dynamics, end.state)))
        )
        gap = jnp.minimum(gap, (goal - pilot.start) / 32)
    level = jnp.minimum(jnp.maximum(pilot.level + gap, successor(pilot.level)), goal)
    offspring = first_generation(n, jnp.where(live, n, 0))
    after, _, report = paths.mutate(derive(stream, 0), (), source, source, offspring, level)
    passed = after.level >= level
    total = count(passed)
    # On a lattice there may be no lower level, and then one path will do.
    between = (after.level > source.level) & ~passed
    accept = (total >= _ENOUGH_PATHS) | ((total > 0) & (~some(between) | (pilot.failures >= 2)))
    log_share = jnp.log(jnp.maximum(total, 0.5).astype(real()) / n)
    reached = jnp.minimum(jnp.min(jnp.where(passed, after.level, jnp.inf)), goal)
    rise = reached - pilot.level
    upper = kth_smallest(after.level, n * 7 // 8 + 1) - pilot.level
    gap = jnp.where(
        accept,
        rise * jnp.clip(math.log(_SHARE) / jnp.minimum(log_share, -1e-3), 0.25, 2.5),
        jnp.clip(upper, pilot.gap / 1000, pilot.gap / 2),
    )
    if collect:
        both = jax.tree.map(lambda *x: jnp.concatenate(x), after.body.end, source.body.end)
        pilot = _collect(paths.passage, pilot, both)
        ends = jax.vmap(paths.passage.height)(after.body.end.state)
        lowest = jnp.min(jnp.where(live & ~passed, ends, jnp.inf))
        pilot = pilot._replace(sink=jnp.minimum(pilot.sink, lowest))
    survivors = take(after, resample(derive(stream, 1), passed, n))
    moved = pilot._replace(
        particles=survivors,
        level=reached,
        heights=pilot.heights.at[pilot.knots].set(reached),
        depths=pilot.depths.at[pilot.knots].set(pilot.depths[pilot.knots - 1] - log_share),
        knots=pilot.knots + 1,
    )
    pilot = choose(accept, moved, pilot)
    failures = jnp.where(accept, 0, pilot.failures + 1)
    done = (pilot.level >= goal) | (failures > _MOST_FAILURES) | (pilot.stage >= _STAGES - 2)
    return pilot._replace(stage=pilot.stage + 1, gap=gap, failures=failures, done=done), report
