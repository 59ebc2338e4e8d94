"""The gradient of a first-passage probability.

For the process's parameters it is the mean, over the hits, of the gradient of each lineage's log
likelihood. A child inherits its parent's sum, and adds the stretch from the parent's birth to its
own, which is replayed for the purpose. For the threshold it is the slope of the tail curve.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import tails
from ..engine.arrays import Tree, choose, indices, put, real, take
from ..engine.lanes import Progress, drain
from ..engine.noise import Stream
from ..engine.selection import positions
from ..methods.method import Stage
from ..particles.course import Course, Point
from ..particles.dynamics import Chain, Euler, apply
from ..particles.paths import Path, Paths
from ..particles.protocol import Order, Particles, Renewed
from ..records import static
from .terms import Slope, group_sums, moves, parameters, ratio, refuse


def check(course: Course, flags: Course) -> None:
    """Refuse the derivatives that are not estimated, or do not exist."""
    for name in ("start", "score", "stop", "floor", "horizon"):
        if moves(getattr(flags, name)):
            raise refuse(
                f"a path's `{name}`",
                "only the process's parameters and the threshold are estimated. Use finite "
                "differences, or move the parameter into the process.",
            )
    if isinstance(flags.dynamics, Euler) and flags.dynamics.dt:
        raise refuse("`dt`", "the number of steps changes by jumps.")
    if (
        isinstance(flags.dynamics, Chain)
        and moves(flags.dynamics.step)
        and not moves(flags.dynamics.log_prob)
    ):
        raise refuse(
            "a parameter of `step`",
            "that needs the probability of a step, as a function of the same parameter. Pass "
            "`js.MarkovChain(step, log_prob=...)`.",
        )
    if flags.threshold and course.score.output.dtype.kind != "f":
        raise refuse("the threshold of an integer score", "the probability moves by jumps.")
    if flags.threshold and course.guide is not None:
        raise refuse("the threshold of a guided run", "its levels are not those of the score.")


def _pseudo_inverse(noise: Array) -> Array:
    if noise.ndim == 2:
        return jnp.linalg.pinv(noise)
    return jnp.where(noise == 0, 0, 1 / noise)


def _euler_score(fixed: Euler, moved: Euler, step: Array, x: Tree, z: Array) -> tuple[Array, Array]:
    """Two functions of `moved`, to be differentiated where it equals `fixed`.

    The first has the gradient of the step's log density. The second has a gradient only where
    the parameters push the state in a direction that has no noise.
    """
    noise = fixed.coefficients(fixed.time(step), x)[1]
    drift, new = moved.coefficients(fixed.time(step), x)
    inverse, push = _pseudo_inverse(noise), drift * jnp.sqrt(fixed.duration(step)) + apply(new, z)
    shift = apply(inverse, push)
    uneven = jnp.cos(1.0 + indices(push.size))
    return z @ shift - jnp.sum(inverse.T * new), uneven @ (push - apply(noise, shift))


class _Lane(NamedTuple):
    path: Path
    now: Point
    until: Array


class Tallying(Paths):
    """Paths whose heritage is the gradient of their log likelihood, up to their birth."""

    flags: tuple[bool, ...] = static()

    def begin(self, stream: Stream, n: int) -> tuple[Renewed, Order]:
        begun, order = super().begin(stream, n)
        width = parameters(self.course.dynamics, self.flags)[0].size
        return begun.bequeath(jnp.zeros((n, width), real())), order

    def renew(
        self,
        stream: Stream,
        tuning: Tree,
        source: Particles,
        into: Particles,
        order: Order,
        ceiling: Array | None = None,
    ) -> Renewed:
        renewed = super().renew(stream, tuning, source, into, order, ceiling)
        births = take(renewed.particles.body.birth.step, order.slots)
        total = jnp.where(renewed.report.sound, order.total, 0)
        sums = self.tally(source.body, order.parents, births, total)
        return renewed.bequeath(order.place(into.body.heritage, sums))

    def tally(self, paths: Path, rows: Array, until: Array, total: Array) -> Array:
        """The heritage of the paths in `rows`, carried on to the steps `until`."""
        width, length = self.shape(rows.size)
        length = min(length, 16)  # These stretches are short.

        def load(jobs: Array) -> _Lane:
            path = take(paths, take(rows, jobs))
            return _Lane(path, path.birth, take(until, jobs))

        def advance(lane: _Lane, jobs: Array) -> Progress:
            gained, state = self._stretch(lane, length)
            path = lane.path._replace(heritage=lane.path.heritage + gained)
            now = lane.now._replace(state=state, step=lane.now.step + length)
            done = now.step >= lane.until
            return Progress(_Lane(path, now, lane.until), done, done & False, jnp.zeros_like(jobs))

        def store(sums: Array, jobs: Array, lane: _Lane, done: Array) -> Array:
            return put(sums, jobs, lane.path.heritage, done)

        sums = jnp.zeros((rows.size, paths.heritage.shape[1]), real())
        return drain(total, width, load, advance, store, sums).results

    def _stretch(self, lane: _Lane, length: int) -> tuple[Array, Tree]:
        """The gradient that each lane gains in one block, and its state after it."""
        fixed, now = self.course.dynamics, lane.now
        vector, rebuild = parameters(fixed, self.flags)
        axis = fixed.axis + 1 if fixed.axis == 0 else -1
        after = self.block(now, lane.path.birth, lane.path.stream, length)
        draws = None
        if isinstance(fixed, Euler):
            draws = fixed.draws(lane.path.stream, now.step - lane.path.birth.step, length)

        def log_likelihood(vector: Array, now: Point, until: Array, after: Tree, z: Any) -> Array:
            steps, moved = now.step + indices(length), rebuild(vector)
            before = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), now.state, after)
            # Past the end, repeat the first step: a NaN there would survive a zero weight.
            used = steps < until
            first = jax.tree.map(lambda x: jnp.broadcast_to(x[0], x.shape), (before, after))
            before, after = choose(used, (before, after), first)
            if isinstance(fixed, Euler):
                terms = jax.vmap(lambda *a: _euler_score(fixed, moved, *a)[0])(steps, before, z)
            else:
                terms = jax.vmap(moved.log_prob)(before, after)
            return jnp.sum(jnp.where(used, terms, 0))

        gained = jax.vmap(jax.grad(log_likelihood), (None, 0, 0, axis, axis))(
            vector, now, lane.until, after, draws
        )
        last = jax.tree.map(lambda x: jnp.moveaxis(x[-1], fixed.axis, 0), after)
        return jnp.where((now.step < lane.until)[:, None], gained, 0), last


def process_slope(space: Tallying, stage: Stage) -> Slope:
    """The gradient of log p over the flagged parameters of the process."""
    paths, fixed = stage.particles.body, space.course.dynamics
    hit = stage.occupied & (stage.particles.level >= space.goal)
    rows, hits = positions(hit), jnp.sum(hit, dtype=jnp.int32)
    sums = space.tally(paths, rows, paths.end.step[rows], hits)
    sums = group_sums(sums, stage.family[rows], indices(rows.size) < hits)
    exists = jnp.array(True)
    if isinstance(fixed, Euler):
        vector, rebuild = parameters(fixed, space.flags)
        sample = jax.tree.map(
            lambda *x: jnp.concatenate(x), *take((paths.birth, paths.end), rows[:16])
        )
        z = jnp.cos(2.0 + indices(fixed.coefficients.output[1].shape[-1]))

        def scores(point: Point) -> Any:
            return jax.jacrev(
                lambda v: _euler_score(fixed, rebuild(v), point.step, point.state, z)
            )(vector)

        seen, unseen = (jnp.nanmax(jnp.abs(x), 0) for x in lax.map(scores, sample))
        scale = jnp.max(
            jnp.abs(
                fixed.coefficients(fixed.time(sample.step[0]), take(sample.state, jnp.int32(0)))[1]
            )
        )
        exists = ~jnp.any(unseen > 1e-3 * scale * seen)
    return Slope(*ratio(sums, stage.family, hit), exists)


def threshold_slope(stage: Stage, goal: Array, n: int) -> tuple[Array, Array, Array]:
    """d log p / d threshold, its standard error, and whether it exists.

    Paths stop at the threshold, so the difference is one-sided, and of second order.
    """
    ledger = stage.ledger
    curve, log_p = tails.flatten(jnp, ledger.curve), ledger.log_weight.value
    span = jnp.minimum(min(1.0, (n / 1e4) ** -0.2), -log_p / 3)
    width = goal - tails.invert(jnp, curve, log_p + span)
    near, far = tails.read(jnp, curve, goal - width * jnp.array([0.5, 1.0]))[0] - log_p
    # Each stretch of the curve has the run's variance for each unit of log probability.
    error = jnp.sqrt((9 * near + (far - near)) * ledger.ideal / -log_p) / width
    within = (curve.level >= goal - width) & (curve.level < goal)
    atom = jnp.any(within & (curve.log_at - curve.log_above > max(0.05, 20 / n)))
    return (far - 4 * near) / width, error, ~atom & (width > 0)
