"""The elite paths of a rollout, and the sample of their steps that a guide is fitted to."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...backend.compiling import hot
from ...base.arrays import choose, count, in_memory, indices, size, take, zeros
from ...base.noise import Stream, derive, uniform
from ...base.records import stored
from ...base.types import real
from ...parallel.selection import count_below, kth_smallest
from ..proposals import Step
from .rollouts import TOO_EARLY, Kept, Rollout
from .schedule import Schedule

_ELITE = 0.1
"""The level rises to the one that this share of the paths reaches."""
FEWEST = 8
"""On a lattice that may be no rise. Then this many paths will do for the next level."""
_ARRIVED = 32
"""This many hits take the level to the threshold at once."""
_SHORTER_RISES = (0.125, 0.25, 0.5)
TRUSTED = 20
"""A level's paths must be worth this many independent ones, or it rises by one of the shorter
shares. A guide that steers too hard gets far on paths that carry no probability."""
_EVEN_SHARE = 0.4
_EVEN_ENOUGH = 100
"""Weights are tempered until they are worth this share of the elite, or this many paths."""
_TEMPERING = 0.8
_MOST_TEMPERINGS = 32
_SURPRISE = 3.0
"""A hit is strange if the guide makes it less likely, by so much in logarithm, than both its own
share of the event and the exploration tilt that found it."""
_FAINTEST = 8.0
_WASTED_SHARE = 0.15
"""Its log weight may lie below log p by the first, and by that share of log p, since blind
exploration wastes about as much."""
_MOST = 2**15
_FEWEST = 2**12
_MOST_NUMBERS = 2**23
"""There are as many samples, between those two limits, as this many numbers can hold."""
_BULK = 2**20
"""To move more numbers than this in every round repays optimised code."""
_MOST_TELLING = 2.0
"""No step is favoured for a log likelihood ratio beyond this."""
_FRESH = 0.7
"""At the threshold, a round replaces this share of the samples. The rest steady the fit."""
_STRANGE_SHARE = 0.35
_HALF_TRUST = 20
"""Strange hits get up to that share of the samples, and half of it if there are this many. A fit to
a very few would learn their noise."""
_PROTECTION = 4
"""Their samples stay for this many rounds, while the guide learns to follow the new channel
well."""


class Elite(NamedTuple):
    """The paths that have reached a level."""

    level: Array
    chosen: Array
    log_weight: Array
    """Each path's log weight when it got there."""

    @property
    def log_p(self) -> Array:
        """The rollout's estimate of the probability of such paths."""
        return jax.nn.logsumexp(self.log_weight, where=self.chosen) - math.log(self.chosen.size)

    def weights(self, power: Array | float = 1.0) -> Array:
        """The weights, raised to a power. They sum to 1."""
        return jax.nn.softmax(power * self.log_weight, where=self.chosen)

    def effective(self, power: Array | float = 1.0) -> Array:
        """How many independent paths those weights are worth."""
        return jnp.where(jnp.any(self.chosen), 1 / jnp.sum(self.weights(power) ** 2), 0)

    def tempered_weights(self) -> Array:
        """The weights, made so even that a fit does not follow the noise of a few paths."""
        powers = _TEMPERING ** indices(_MOST_TEMPERINGS).astype(real())
        wanted = jnp.minimum(_EVEN_SHARE * count(self.chosen), _EVEN_ENOUGH)
        even = jax.vmap(self.effective)(powers) >= wanted
        return self.weights(jnp.max(jnp.where(even, powers, 0)))


def before_crossing(rollout: Rollout, level: Array) -> Kept:
    """Each path's last kept step before it crossed the level."""
    kept = rollout.kept
    last = jnp.argmax(jnp.where(rollout.filled & (kept.peak < level), kept.step.number, -1), axis=0)
    return jax.tree.map(lambda x: x[last, indices(last.size)], kept)


def elite_at(rollout: Rollout, level: Array, goal: Array) -> Elite:
    """Short of the goal, a path's weight is taken at the last kept step before it crossed."""
    last = before_crossing(rollout, level)
    at_crossing = last.log_weight + last.log_ratio
    return Elite(
        level=level,
        chosen=rollout.peak >= level,
        log_weight=jnp.where(
            (level >= goal) | (rollout.point.step == 0), rollout.log_weight, at_crossing
        ),
    )


def next_level(rollout: Rollout, present: Array, goal: Array, exploring: Array) -> Array:
    """The level for the guide to aim at next."""

    def reached_by(level: Array) -> Array:
        return count(rollout.peak >= level)

    def least_peak(among: Array) -> Array:
        return jnp.minimum(jnp.min(jnp.where(among, rollout.peak, jnp.inf)), goal)

    top = jnp.minimum(kth_smallest(rollout.peak, int(rollout.peak.size * (1 - _ELITE))), goal)
    just_above = least_peak(rollout.peak > present)
    top = jnp.where((top <= present) & (reached_by(just_above) >= FEWEST), just_above, top)
    top = jnp.where(reached_by(goal) >= _ARRIVED, goal, top)

    ladder = jnp.append(present + (top - present) * jnp.array(_SHORTER_RISES, real()), top)
    trusted = jax.vmap(lambda level: elite_at(rollout, level, goal).effective())(ladder) >= TRUSTED
    trusted |= present < TOO_EARLY  # Between such a level and a height there is no halfway.
    cautious = jnp.max(jnp.where(trusted, ladder, ladder[1]))
    level = jnp.where((top > present) & ~exploring, cautious, top)
    return least_peak(rollout.peak >= level)


def strange_hits(rollout: Rollout, hits: Elite, log_p: Array) -> Elite:
    """Those hits of a search that the guide would seldom make, and that may carry probability."""
    unforeseen = rollout.guided_log_weight > jnp.maximum(log_p, hits.log_weight) + _SURPRISE
    faintest = log_p * (1 + _WASTED_SHARE) - _FAINTEST
    return hits._replace(chosen=hits.chosen & unforeseen & (hits.log_weight > faintest))


@stored("Lessons", "step weight length distinct log_chance protected_until")
class Samples(NamedTuple):
    """Every field has a row for each sample. The rows are in random order."""

    step: Step
    weight: Array
    """It undoes the favour that was shown to telling steps. Its mean is 1."""
    length: Array
    """The mean length of the paths that the sample stands for."""
    distinct: Array
    """The effective number of different steps from which it was drawn."""
    log_chance: Array
    """What the rest of its path added to the log weight: a noisy reading of the ideal guide."""
    protected_until: Array
    """No newer sample replaces it before this round."""


def blank_samples(steps: Step) -> Samples:
    """Room for samples that are shaped like the rows of `steps`."""
    step = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), steps)
    zero = jnp.zeros((), real())
    one = Samples(
        step, weight=zero, length=zero, distinct=zero, log_chance=zero, protected_until=jnp.int32(0)
    )
    return zeros(one, max(_FEWEST, min(_MOST, _MOST_NUMBERS // size(one))))


def _drawn(
    stream: Stream,
    rollout: Rollout,
    elite: Elite,
    weights: Array,
    rows: int,
    protected_until: Array,
) -> Samples:
    """Steps of the elite up to their level, drawn by `weights`. With none, `length` is 0.

    In place of each step stands its place among the kept ones."""
    kept = rollout.kept
    slots, paths = kept.peak.shape
    stands_for = jnp.maximum(rollout.point.step / slots, 1).astype(real())
    on_the_way = rollout.filled & (kept.peak < elite.level) & elite.chosen
    mass = jnp.where(on_the_way, weights * stands_for, 0)
    length = mass.sum()

    # Half of the draws go to steps that were steered hard. A path may idle for most of its length,
    # and its few decisive steps would otherwise be lost among the others.
    telling = jnp.minimum(jnp.abs(kept.log_ratio), _MOST_TELLING)
    favour = telling + jnp.sum(mass * telling) / length + jnp.finfo(real()).eps
    reach = jnp.cumsum(jnp.where(on_the_way, mass * favour, 0))
    chances = uniform(derive(stream, indices(rows)))
    picked = jnp.minimum(count_below(reach, chances * reach[-1]), reach.size - 1)

    # Rounding in the running sum can pick a slot that has no mass, and such a sample gets none.
    weight = on_the_way.ravel()[picked] * reach[-1] / (length * favour.ravel()[picked])
    return Samples(
        step=picked,  # type: ignore[arg-type]
        weight=weight,
        length=jnp.full(rows, length),
        distinct=jnp.full(rows, 1 / (jnp.sum((mass / length) ** 2) + 1 / rows)),
        log_chance=elite.log_weight[picked % paths] - kept.log_weight.ravel()[picked],
        protected_until=jnp.full(rows, protected_until),
    )


def revised(
    streams: tuple[Stream, Stream],
    old: Samples,
    rollout: Rollout,
    elite: Elite,
    weights: Array,
    schedule: Schedule,
    arrived: Array,
) -> tuple[Samples, Array]:
    """The samples with some of the elite's among them, and whether there were any to add."""
    drawing, mixing = streams
    rows = old.weight.size
    protected_until = schedule.round + schedule.searching * jnp.int32(_PROTECTION)
    new = _drawn(drawing, rollout, elite, weights, rows, protected_until)
    paths = count(elite.chosen)
    has_new_samples = new.length[0] > 0
    share = jnp.where(schedule.arrived & arrived, _FRESH, 1)
    share = jnp.where(schedule.searching, _STRANGE_SHARE * paths / (paths + _HALF_TRUST), share)
    is_fresh = in_memory(lambda: uniform(derive(mixing, indices(rows))) <= share)
    replaced = has_new_samples & is_fresh & (old.protected_until <= schedule.round)

    def mixed() -> Step:
        kept = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), rollout.kept.step)
        return choose(replaced, take(kept, new.step), old.step)  # type: ignore[arg-type]

    steps = hot(mixed) if size(old.step) > _BULK else mixed()
    rest = choose(replaced, new._replace(step=None), old._replace(step=None))  # type: ignore[arg-type]
    return rest._replace(step=steps), has_new_samples
