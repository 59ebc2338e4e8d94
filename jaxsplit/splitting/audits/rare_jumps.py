"""Scouts for the jumps that were enabled, but too rare for a run to have taken.

Their jumps are forced as the ensemble's are, so a scout that takes such a one carries its flux. It
then climbs the run's levels by splitting, which shows what the jump leads to.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...backend.native import native
from ...base.arrays import choose, count, indices, some, take
from ...base.noise import Stream, derive, members
from ...base.types import Floats, Tree, real
from ...processes.dynamics import steering_with
from ...processes.passage import Passage, PathPoint
from .strata import STAGES, resampled

_SCOUTS = 256
_SEARCHES = 6
"""A search is repeated up to this many times, but only if it has come upon an unseen jump."""
_FIRST_CHANCE = 0.15
"""That of a forced jump in a stage's first step. It falls as one over the number of the step."""
_SEEN = 30
"""A run has measured a jump that it should take this many times in a stage."""
_LOG_BOOST = 1.0
"""A step whose likelihood ratio lies further below 1 than this has taken a forced jump."""
_MOST_STEPS = 2**30 // (_SEARCHES * STAGES)
"""In one stage, so that int32 holds their sum."""
_STRAGGLERS = 2
"""A stage ends when no more scouts than this are under way."""


class _Scouts(NamedTuple):
    points: PathPoint
    log_weight: Array
    rarity: Array
    """How far, in logarithm, the jumps that each has taken were too rare for the run to measure."""


class Found(NamedTuple):
    log_missed: Array
    """For each level, the log probability of reaching it by way of an unseen jump."""
    steps: Array


def _flat(_: Tree) -> Array:
    return jnp.zeros((), real())


def _to_level(
    passage: Passage, stream: Stream, first: _Scouts, level: Array, steps_a_stage: Array
) -> tuple[_Scouts, Array]:
    """The scouts at the `level`, with no weight if they fall short of it; and their steps."""
    dynamics = passage.dynamics
    stepper = dynamics.stepper()
    streams = members(stream, indices(_SCOUTS))

    def going(scouts: _Scouts) -> Array:
        points = scouts.points
        is_short = ~points.ended & (points.level < level) & (points.step < passage.max_steps)
        return is_short & (scouts.log_weight > -jnp.inf)

    def step(carry: tuple[_Scouts, Array, Array]) -> tuple[_Scouts, Array, Array]:
        before, age, steps = carry
        moving = going(before)
        chance = _FIRST_CHANCE / (age + 1).astype(real())
        steering = steering_with(dynamics, chance)
        draws = stepper.pick(stepper.draws(streams, jnp.full(_SCOUTS, age), 1), 0)
        # A user's own loop might never return from a state at which a path has ended.
        at = choose(moving, before.points, first.points) if stepper.loops else before.points
        steer = jax.vmap(lambda number, x, draw: steering.steer(number, x, draw, _flat)[:2])
        state, log_ratio = steer(at.step, at.state, draws)
        reached, ended = jax.vmap(passage.evaluate)(at.step + 1, state)
        ended |= jax.vmap(passage.broken)(state, at.state)
        # A forced jump's own chance is at most the forced one times its likelihood ratio.
        rarity = math.log(_SEEN) - (log_ratio + jnp.log(chance * steps_a_stage))
        after = _Scouts(
            PathPoint(state, at.step + 1, reached, ended),
            before.log_weight + log_ratio,
            before.rarity + jnp.where(log_ratio < -_LOG_BOOST, jnp.maximum(rarity, 0), 0),
        )
        return choose(moving, after, before), age + 1, steps + count(moving)

    def unfinished(carry: tuple[_Scouts, Array, Array]) -> Array:
        scouts, _, steps = carry
        is_affordable = steps < jnp.minimum(steps_a_stage, _MOST_STEPS)
        return (count(going(scouts)) > _STRAGGLERS) & is_affordable

    start = (first, jnp.int32(0), jnp.int32(0))
    last, _, steps = native(lambda: lax.while_loop(unfinished, step, start))
    log_weight = jnp.where(last.points.level >= level, last.log_weight, -jnp.inf)
    return last._replace(log_weight=log_weight), steps


def search(
    passage: Passage, stream: Stream, levels: Array, log_p: Floats, steps_a_stage: Array
) -> Found:
    """Send scouts up the `levels` of a run that took so many steps in each of its own stages. With
    none, no scout is sent."""

    def stage(stream: Stream, before: _Scouts, number: Array) -> tuple[_Scouts, tuple]:
        choice, noise = derive(stream, 1, number), derive(stream, 2, number)
        rows, log_weight = resampled(choice, before.log_weight, before.rarity, log_p)
        scouts = take(before, rows)._replace(log_weight=log_weight)
        scouts, steps = _to_level(passage, noise, scouts, levels[number], steps_a_stage)
        is_unseen = scouts.rarity > 0
        return scouts, (
            jax.nn.logsumexp(scouts.log_weight, where=is_unseen),
            some(is_unseen),
            steps,
        )

    def one_search(carry: tuple[Array, Array, Found]) -> tuple[Array, Array, Found]:
        number, _, found = carry
        own = derive(stream, 3, number)
        origins = jax.vmap(passage.origin)(members(derive(own, 0), indices(_SCOUTS)))
        zeros = jnp.zeros(_SCOUTS, real())
        first = _Scouts(origins, zeros - math.log(_SCOUTS), rarity=zeros)
        log_missed, met, steps = lax.scan(lambda *x: stage(own, *x), first, indices(STAGES))[1]
        found = Found(
            jnp.logaddexp(found.log_missed, log_missed), found.steps + steps.sum(dtype=jnp.int32)
        )
        return number + 1, carry[1] & (some(met) | (number > 0)), found

    nothing = Found(jnp.full(STAGES, -jnp.inf, real()), jnp.int32(0))
    start = (jnp.int32(0), steps_a_stage > 0, nothing)
    searches, _, found = lax.while_loop(lambda x: x[1] & (x[0] < _SEARCHES), one_search, start)
    searches = jnp.maximum(searches, 1).astype(real())
    return found._replace(log_missed=found.log_missed - jnp.log(searches))
