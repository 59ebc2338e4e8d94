"""The gradient of a first-passage probability.

For the process's parameters it is the mean, over the hits, of the gradient of each lineage's log
likelihood. A child inherits its parent's sum, and adds the stretch from the parent's birth to its
own, which is replayed for the purpose. For the threshold it is the slope of the tail curve.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..base.arrays import choose, indices, put, take
from ..base.derivatives import any_flagged, flagged_parameters, no_derivative
from ..base.noise import Stream
from ..base.records import static
from ..base.types import Tree, real
from ..parallel.lanes import BlockResult, run_queue
from ..parallel.selection import positions
from ..processes.abilities import Likelihood
from ..processes.dynamics import offered
from ..processes.passage import Passage, PathPoint
from ..results import tails
from ..splitting.paths import Path, Paths
from ..splitting.space import Mutated, Offspring, Particles
from ..splitting.state import State
from .terms import Gradient, group_sums, ratio


def check(passage: Passage, flags: Passage, weighted: bool) -> None:
    """Refuse the derivatives that are not estimated, or do not exist."""
    for name in ("start", "score", "stop", "floor", "horizon", "after"):
        if any_flagged(getattr(flags, name)):
            raise no_derivative(
                f"a path's `{name}`",
                "only the process's parameters and the threshold are estimated. Use finite "
                "differences, or move the parameter into the process.",
            )
    if (likelihood := passage.dynamics.ability(Likelihood)) is not None:
        likelihood.check_derivative(flags.dynamics)
    elif any_flagged(flags.dynamics):
        raise no_derivative("a parameter of this process", "its steps have no known likelihood.")
    if flags.threshold and weighted:
        raise no_derivative(
            "the threshold, by `WeightedEnsemble`", "it has no tail curve. Use `js.AMS`."
        )
    if flags.threshold and passage.score.output.dtype.kind != "f":
        raise no_derivative("the threshold of an integer score", "the probability moves by jumps.")
    if flags.threshold and (passage.guide is not None or passage.after is not None):
        raise no_derivative(
            "the threshold of a run with `guide` or `after`",
            "its levels are not those of the score.",
        )


class _Lane(NamedTuple):
    path: Path
    now: PathPoint
    until: Array


class LikelihoodPaths(Paths):
    """Paths whose inheritance is the gradient of their log likelihood, up to their birth."""

    flags: tuple[bool, ...] = static()

    def init(self, stream: Stream, n: int) -> tuple[Mutated, Offspring]:
        begun, offspring = super().init(stream, n)
        width = flagged_parameters(self.passage.dynamics, self.flags)[0].size
        return begun.with_inherited(jnp.zeros((n, width), real())), offspring

    def mutate(
        self,
        stream: Stream,
        tuning: Tree,
        source: Particles,
        into: Particles,
        offspring: Offspring,
        ceiling: Array | None = None,
    ) -> Mutated:
        mutated = super().mutate(stream, tuning, source, into, offspring, ceiling)
        births = take(mutated.particles.body.birth.step, offspring.slots)
        total = jnp.where(mutated.report.ok, offspring.total, 0)
        sums = self.tally(source.body, offspring.parents, births, total)
        sums = jnp.where(births[:, None] > 0, sums, 0)  # A child that began anew inherits nothing.
        return mutated.with_inherited(offspring.place(into.body.inherited, sums))

    def tally(self, paths: Path, rows: Array, until: Array, total: Array) -> Array:
        """The inheritance of the paths in `rows`, carried on to the steps `until`."""
        width, length = self.shape(rows.size)
        length = min(length, 16)  # These stretches are short.

        def load(jobs: Array) -> _Lane:
            path = take(paths, take(rows, jobs))
            return _Lane(path, path.birth, take(until, jobs))

        def advance(lane: _Lane, jobs: Array, working: Array) -> BlockResult:
            gained, state = self._stretch(lane, length)
            path = lane.path._replace(inherited=lane.path.inherited + gained)
            now = lane.now._replace(state=state, step=lane.now.step + length)
            done = now.step >= lane.until
            return BlockResult(
                _Lane(path, now, lane.until), done, jnp.zeros_like(done), jnp.zeros_like(jobs)
            )

        def store(sums: Array, jobs: Array, lane: _Lane, done: Array) -> Array:
            return put(sums, jobs, lane.path.inherited, done)

        sums = jnp.zeros((rows.size, paths.inherited.shape[1]), real())
        return run_queue(total, width, load, advance, store, sums).results

    def _stretch(self, lane: _Lane, length: int) -> tuple[Array, Tree]:
        """The gradient that each lane gains in one block, and its state after it."""
        fixed = self.passage.dynamics
        now = lane.now
        vector, rebuild = flagged_parameters(fixed, self.flags)
        axis = fixed.axis + 1 if fixed.axis == 0 else -1
        after = self.block(now, lane.path.birth, lane.path.stream, length)
        stepper = fixed.stepper()
        noise = stepper.draws(lane.path.stream, now.step - lane.path.birth.step, length)
        draws = jax.vmap(lambda index: stepper.pick(noise, index))(indices(length))

        def log_likelihood(
            vector: Array, now: PathPoint, until: Array, after: Tree, z: Array
        ) -> Array:
            steps = now.step + indices(length)
            moved = rebuild(vector)
            before = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), now.state, after)
            # Past the end, repeat the first step: a NaN there would survive a zero weight.
            used = steps < until
            first = jax.tree.map(lambda x: jnp.broadcast_to(x[0], x.shape), (before, after))
            before, after = choose(used, (before, after), first)
            terms = jax.vmap(functools.partial(offered(fixed, Likelihood).log_likelihood, moved))(
                steps, before, after, z
            )
            return jnp.sum(jnp.where(used, terms, 0))

        gained = jax.vmap(jax.grad(log_likelihood), (None, 0, 0, axis, axis))(
            vector, now, lane.until, after, draws
        )
        last = jax.tree.map(lambda x: jnp.moveaxis(x[-1], fixed.axis, 0), after)
        return jnp.where((now.step < lane.until)[:, None], gained, 0), last


def process_slope(space: LikelihoodPaths, state: State) -> Gradient:
    """The gradient of log p over the flagged parameters of the process."""
    paths = state.particles.body
    fixed = space.passage.dynamics
    hit = state.occupied & (state.particles.level >= space.goal)
    rows = positions(hit)
    hits = jnp.sum(hit, dtype=jnp.int32)
    sums = space.tally(paths, rows, paths.end.step[rows], hits)
    sums = group_sums(sums, state.ancestor[rows], indices(rows.size) < hits)
    vector, rebuild = flagged_parameters(fixed, space.flags)
    some = jax.tree.map(lambda *x: jnp.concatenate(x), *take((paths.birth, paths.end), rows[:16]))
    exists = offered(fixed, Likelihood).is_differentiable(rebuild, vector, some.step, some.state)
    return Gradient(*ratio(sums, state.ancestor, hit), exists)


def ensemble_slope(passage: Passage, flags: tuple[bool, ...], state: State) -> Gradient:
    """As `process_slope`, from the sums that weighted paths have gathered on their way."""
    arrivals = state.extra.arrivals
    dynamics = passage.dynamics
    vector, rebuild = flagged_parameters(dynamics, flags)
    some = take(arrivals.samples, positions(arrivals.totals > 0, 32))
    exists = offered(dynamics, Likelihood).is_differentiable(rebuild, vector, some.step, some.state)
    return Gradient(
        *ratio(arrivals.gradients, indices(arrivals.totals.size), arrivals.totals), exists
    )


def threshold_slope(state: State, goal: Array, n: int) -> tuple[Array, Array, Array]:
    """d log p / d threshold, its standard error, and whether it exists.

    Paths stop at the threshold, so the difference is one-sided, and of second order.
    """
    history = state.history
    curve = tails.flatten(jnp, history.curve)
    log_p = history.log_weight.value
    span = jnp.minimum(min(1.0, (n / 1e4) ** -0.2), -log_p / 3)
    width = goal - tails.invert(jnp, curve, log_p + span)
    near, far = tails.read(jnp, curve, goal - width * jnp.array([0.5, 1.0]))[0] - log_p
    # Each stretch of the curve has the run's variance for each unit of log probability.
    error = jnp.sqrt((9 * near + (far - near)) * history.ideal / -log_p) / width
    within = (curve.level >= goal - width) & (curve.level < goal)
    atom = jnp.any(within & (curve.log_at - curve.log_above > max(0.05, 20 / n)))
    return (far - 4 * near) / width, error, ~atom & (width > 0)
