"""The paths of a trial that a guide should learn from, and the level that they have reached."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...base.arrays import count, indices
from ...base.types import real
from ...parallel.selection import kth_smallest
from .rollouts import TOO_EARLY, Kept, Trial

_ELITE = 0.1
"""The level rises to the one that this share of the paths reaches."""
FEWEST = 8
"""On a lattice that may be no rise. Then so many paths will do for the next level."""
_ARRIVED = 32
"""So many hits take the level to the threshold at once."""
_SHORTER_RISES = (0.125, 0.25, 0.5)
TRUSTED = 20
"""A level's paths must be worth so many independent ones, or it rises by one of the shorter shares.
A guide that steers too hard gets far on paths that carry no probability."""
_EVEN_SHARE = 0.4
_EVEN_ENOUGH = 100
"""Weights are tempered until they are worth this share of the elite, or so many paths."""
_TEMPERING = 0.8
_MOST_TEMPERINGS = 32
_SURPRISE = 3.0
"""A hit is strange if the guide makes it less likely, by so much in logarithm, than both its own
share of the event and the push that found it."""
_FAINTEST = 8.0
"""Its log weight may lie so far below log p, since a blind push wastes about as much."""


class Elite(NamedTuple):
    """The paths that have reached a level."""

    level: Array
    chosen: Array
    log_weight: Array
    """Each path's log weight when it got there."""

    @property
    def log_p(self) -> Array:
        """The trial's estimate of the probability of such paths."""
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


def before_crossing(trial: Trial, level: Array) -> Kept:
    """Each path's last kept step before it crossed the level."""
    kept = trial.kept
    last = jnp.argmax(jnp.where(trial.filled & (kept.peak < level), kept.step.number, -1), axis=0)
    return jax.tree.map(lambda x: x[last, indices(last.size)], kept)


def elite_at(trial: Trial, level: Array, goal: Array) -> Elite:
    """Short of the goal, a path's weight is taken at the last kept step before it crossed."""
    last = before_crossing(trial, level)
    at_crossing = last.log_weight + last.log_ratio
    return Elite(
        level=level,
        chosen=trial.peak >= level,
        log_weight=jnp.where(
            (level >= goal) | (trial.point.step == 0), trial.log_weight, at_crossing
        ),
    )


def next_level(trial: Trial, present: Array, goal: Array, pushed: Array) -> Array:
    """The level for the guide to aim at next."""

    def reached_by(level: Array) -> Array:
        return count(trial.peak >= level)

    def least_peak(among: Array) -> Array:
        return jnp.minimum(jnp.min(jnp.where(among, trial.peak, jnp.inf)), goal)

    top = jnp.minimum(kth_smallest(trial.peak, int(trial.peak.size * (1 - _ELITE))), goal)
    just_above = least_peak(trial.peak > present)
    top = jnp.where((top <= present) & (reached_by(just_above) >= FEWEST), just_above, top)
    top = jnp.where(reached_by(goal) >= _ARRIVED, goal, top)

    ladder = jnp.append(present + (top - present) * jnp.array(_SHORTER_RISES, real()), top)
    trusted = jax.vmap(lambda level: elite_at(trial, level, goal).effective())(ladder) >= TRUSTED
    trusted |= present < TOO_EARLY  # Between such a level and a height there is no halfway.
    cautious = jnp.max(jnp.where(trusted, ladder, ladder[1]))
    level = jnp.where((top > present) & ~pushed, cautious, top)
    return least_peak(trial.peak >= level)


def strange_hits(trial: Trial, hits: Elite, log_p: Array) -> Elite:
    """Those hits of a search that the guide would seldom make, and that may carry probability."""
    unforeseen = trial.guided_log_weight > jnp.maximum(log_p, hits.log_weight) + _SURPRISE
    return hits._replace(chosen=hits.chosen & unforeseen & (hits.log_weight > log_p - _FAINTEST))
