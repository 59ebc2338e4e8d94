"""A small search for failures that a run has missed because its score hides them.

Splitting climbs the score. Where that is the least of two margins, in pascals and in metres, it is
the one in metres at almost every input, and the run never turns towards the other. Scouts do not
climb. They start from a law so wide that every mode fails often, and split their way back to the
true law, asking only whether an input fails (after Cheng et al., "Rare event
estimation with sequential directional importance sampling").

A hidden mode is steep or jumps, so its failures have scores that the run's own hits do not have, or
lie where none of them does. Scouts count only such strange failures. On a healthy problem those are
about a hundredth of p, so even a rough estimate tells the two cases apart.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...base.arrays import choose, count, indices, take
from ...base.noise import Stream, derive, members, normals
from ...base.types import Floats, real
from ...host.function import with_host_functions
from ...kernels.target import Target
from ...parallel.resampling import resample
from ...parallel.selection import positions, ranked
from ..points import Points
from ..space import Particles

NEGLIGIBLE_SHARE = 0.1
"""Scouts give up on failures that are surely less likely than this share of p."""
_SURPRISE = 5.0
"""Scouts report only if they find this many times what the run's own hits imply. Their error is a
factor of about 1.8, so this is nearly three of its deviations."""
_FAR_SURPRISE = 3.0
"""Failures that are strange only in where they lie must come to this many times p. A run may lose
one of several like modes by chance, and still have p right."""
_GAP = 10.0
"""Hits that lie beyond a gap of this many times the range of the others belong to another mode."""
_STRAYS = 0.2
"""Hits lie in one direction if no more than this share lies under half way to their mean."""
_FEW_STRAYS = 0.02
"""A single mode has fewer than this share of them."""
_PLAIN_HITS = 15
"""A run whose first, plain draws hold this many hits has seen each mode that matters."""
_COMPARED_HITS = 128
"""The range of scores that the run explains is that of this many of its hits."""
_KEEP = 0.15
"""About this share of the scouts passes from one width of the law to the next."""
_MOVES = 8
"""A chain makes this many moves at each width. Every state is kept, which makes up for `_KEEP`."""
_CALLS_A_MOVE = 1.7
"""One for the move, and one more if it is accepted or is the chain's first."""
_FEWEST_CHAINS = 3
_MOST_CHAINS = 128
_ACCEPTANCE = 0.4
"""The size of a move follows the share that is accepted, towards this."""
_REACH = 2.0
"""No input goes more standard deviations than this beyond the distance of the failures sought."""
_FIRST_STEP = 0.6
LOG_HUGE = 80.0
"""The logarithm of a number that float32 still holds."""


class Hits(NamedTuple):
    """The particles with which a run ended."""

    particles: Particles
    weights: Array
    """They are zero outside the event."""
    boundary: Array
    """The least level of the event."""
    plain_draws: Array | int
    """How many inputs the run drew from their own law."""


class Findings(NamedTuple):
    missed: Array
    """The probability of the failures that the run missed, as a multiple of p; or zero."""
    unfamiliar: Array
    """Whether they found many strange failures, even if too few to say that."""
    scattered: Array
    """Whether the hits lie in several directions."""
    calls: Array


_FAMILIAR, _STRANGE_PLACE, _STRANGE_LEVEL = range(3)
"""What an input is to scouts. One that does not fail is familiar too."""


class _Familiar(NamedTuple):
    """The failures that are like a run's hits."""

    boundary: Array
    low: Array
    high: Array
    """The hits' levels lie between these two."""
    mean: Array
    """The hits' mean in standard normal space, if most lie one way from the origin; else zero."""

    def judge(self, points: Array, levels: Array) -> Array:
        # If all the hits tie, their level tells nothing.
        by_level = (levels < self.low) | (levels > self.high) | (self.low == self.high)
        by_place = _short_of_half_way(points, self.mean)
        kind = jnp.where(by_level, _STRANGE_LEVEL, jnp.where(by_place, _STRANGE_PLACE, _FAMILIAR))
        return jnp.where(levels >= self.boundary, kind, _FAMILIAR).astype(jnp.int32)


class _Chains(NamedTuple):
    points: Array
    """In standard normal space, shaped (chains, inputs). Each is strange at the present width."""
    next_kinds: Array
    """What each point is at the next width."""
    step: Array
    """The size of a preconditioned Crank-Nicolson move."""
    calls: Array


class _Search(NamedTuple):
    stage: Array
    chains: _Chains
    log_chance: Array
    """The log chance of a strange failure, at the present width."""
    by_level: Array
    """The share of those that are strange in their level."""


def _short_of_half_way(points: Array, mean: Array) -> Array:
    return jnp.sum(points * mean, axis=1) < jnp.sum(mean**2) / 2


def _mean_of(hits: Hits, points: Array) -> Array:
    return jnp.sum(hits.weights[:, None] * points, axis=0) / hits.weights.sum()


def _strays(hits: Hits, points: Array, mean: Array) -> Array:
    return jnp.sum(hits.weights, where=_short_of_half_way(points, mean)) / hits.weights.sum()


def _familiar(hits: Hits, points: Array) -> _Familiar:
    mean = _mean_of(hits, points)
    mean = jnp.where(_strays(hits, points, mean) <= _STRAYS, mean, 0)
    # A few strays may be all that the run has seen of a larger mode, so they set no range.
    hit = (hits.weights > 0) & ~_short_of_half_way(points, mean)
    spaced = (indices(_COMPARED_HITS) * (count(hit) / _COMPARED_HITS)).astype(jnp.int32)
    rows = take(positions(hit), spaced)
    levels = ranked(take(hits.particles.level, rows), indices(_COMPARED_HITS))
    ranges = levels[:-1] - levels[0]
    gap_above = (jnp.diff(levels) > _GAP * ranges) & (ranges > 0)
    gap_above &= indices(_COMPARED_HITS - 1) >= _COMPARED_HITS // 2
    return _Familiar(
        boundary=hits.boundary,
        low=levels[0],
        high=jnp.min(jnp.where(gap_above, levels[:-1], levels[-1])),
        mean=mean,
    )


def _deviate(log_tail: Array) -> Array:
    """About the normal deviate with this tail. It only spaces the widths, so 10% will do."""
    return jnp.sqrt(-2 * log_tail - jnp.log1p(-2 * math.pi * log_tail))


class _Plan(NamedTuple):
    """What scouts look for, and how they narrow their law."""

    target: Target
    familiar: _Familiar
    log_least: Array
    """The least probability of strange failures that would be worth a report."""
    stages: Array
    chains: Array
    """How many of the chains the budget pays for."""
    budget: Array

    def judge(self, points: Array, stage: Array, rows: Array) -> Array:
        """What each of these rows is at the width of `stage`. It takes one call for each."""
        distance = _deviate(self.log_least)
        width = distance / _deviate(self.log_least * jnp.maximum(stage, 1) / self.stages)
        widened = jnp.clip(width * points, -distance - _REACH, distance + _REACH)
        levels = self.target.levels(jax.vmap(self.target.law.decode)(widened), rows)
        return jnp.where(rows, self.familiar.judge(widened, levels), _FAMILIAR)

    def goes_on(self, now: _Search) -> Array:
        return (now.stage < self.stages) & (now.log_chance > self.log_least) & (self.chains > 0)


def search(
    space: Points, stream: Stream, hits: Hits, log_p: Floats, log_p_asked: Array, budget: Array
) -> Findings:
    """Look for failures unlike `hits`, in at most `budget` calls of the score.

    `log_p` is the run's estimate at `hits.boundary`, and what is missed is measured against
    `log_p_asked`.
    """
    target = with_host_functions(space.target, forgiving=True)
    levels, points = hits.particles
    if not space.kernel.latent:  # Its particles are in the user's units, and show no direction.
        points = jnp.zeros((levels.size, 1), real())
    familiar = _familiar(hits, points)
    strange = familiar.judge(points, levels) != _FAMILIAR
    implied = jnp.sum(hits.weights, where=strange) / hits.weights.sum()
    log_least = jnp.maximum(
        log_p_asked + math.log(NEGLIGIBLE_SHARE), log_p + jnp.log(_SURPRISE * implied)
    )
    stages = jnp.ceil(log_least / math.log(_KEEP))
    chains = jnp.minimum(budget // (stages * _MOVES * _CALLS_A_MOVE), _MOST_CHAINS)
    needed = (jnp.exp(log_p_asked) * hits.plain_draws < _PLAIN_HITS) & (stages >= 1)
    chains = jnp.where(needed & (chains >= _FEWEST_CHAINS), chains, 0)
    plan = _Plan(target, familiar, log_least, stages, chains, budget)

    end = lax.while_loop(
        plan.goes_on, lambda now: _narrow(plan, stream, now), _start(target.law.size)
    )
    missed = jnp.exp(jnp.minimum(end.log_chance - log_p_asked, LOG_HUGE))
    by_level = end.log_chance + jnp.log(end.by_level) > log_least
    by_place = (end.log_chance > log_least) & (missed > _FAR_SURPRISE)
    missed = jnp.where((chains > 0) & (by_level | by_place), missed, 0)
    return Findings(
        missed=missed.astype(real()),
        unfamiliar=(chains > 0) & (end.log_chance > log_least),
        scattered=(chains > 0) & (_strays(hits, points, _mean_of(hits, points)) > _FEW_STRAYS),
        calls=end.chains.calls,
    )


def _narrow(plan: _Plan, stream: Stream, now: _Search) -> _Search:
    """Run the chains at this width, and go on from the states that are strange at the next."""
    noise = members(derive(stream, now.stage, 0), indices(_MOST_CHAINS))
    fresh = now.stage == 0  # The first points are plain draws, and need not fail.
    # Under `vmap` the loop goes on for searches that have ended.
    active = (indices(_MOST_CHAINS) < plan.chains) & plan.goes_on(now)

    def move(before: _Chains, index: Array) -> tuple[_Chains, _Chains]:
        live = active & (before.calls + 2 * plan.chains <= plan.budget)
        step = jnp.where(fresh, 1, before.step)
        proposals = jnp.sqrt(1 - step**2) * before.points
        proposals += step * normals(noise, index, plan.target.law.size)
        accepted = fresh | (plan.judge(proposals, now.stage, live & ~fresh) != _FAMILIAR)
        points = choose(accepted, proposals, before.points)
        untested = live & (accepted | (index == 0))
        kinds = jnp.where(untested, plan.judge(points, now.stage + 1, untested), before.next_kinds)
        change = jnp.where(fresh, 0, count(accepted) / plan.chains - _ACCEPTANCE)
        after = _Chains(
            points=points,
            next_kinds=jnp.where(live, kinds, _FAMILIAR),
            step=jnp.minimum(before.step * jnp.exp(change), 1).astype(real()),
            calls=before.calls + count(live & ~fresh) + count(untested),
        )
        return after, after

    last, visited = lax.scan(move, now.chains, indices(_MOVES))
    kinds = visited.next_kinds
    passed = kinds != _FAMILIAR
    seeds = _seeds(derive(stream, now.stage, 1), passed, plan.chains)
    return _Search(
        stage=now.stage + 1,
        chains=last._replace(points=take(visited.points.reshape(passed.size, -1), seeds)),
        log_chance=now.log_chance + jnp.log(count(passed) / (_MOVES * plan.chains)).astype(real()),
        by_level=(count(kinds == _STRANGE_LEVEL) / count(passed)).astype(real()),
    )


def _start(inputs: int) -> _Search:
    chains = _Chains(
        points=jnp.zeros((_MOST_CHAINS, inputs), real()),
        next_kinds=jnp.zeros(_MOST_CHAINS, jnp.int32),
        step=jnp.asarray(_FIRST_STEP, real()),
        calls=jnp.int32(0),
    )
    zero = jnp.zeros((), real())
    return _Search(stage=jnp.int32(0), chains=chains, log_chance=zero, by_level=zero)


def _seeds(bits: Stream, passes: Array, chains: Array) -> Array:
    """Rows of the flattened states that passed, evenly spaced among them, one for each chain."""
    total = count(passes)
    survivors = resample(bits, passes.ravel(), passes.size)
    spaced = indices(_MOST_CHAINS) * jnp.maximum(total / chains, 1)
    return take(survivors, spaced.astype(jnp.int32))
