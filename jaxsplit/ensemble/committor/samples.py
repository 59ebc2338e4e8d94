"""The steps that a guide is fitted to: a sample of those of the elite paths."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...backend.hot import hot
from ...base.arrays import choose, count, in_memory, indices, size, take, zeros
from ...base.noise import Stream, derive, uniform
from ...base.schema import stored
from ...base.types import real
from ...parallel.sorting import count_below
from ..proposals import Step
from .elites import Elite
from .rollouts import Trial
from .schedule import Schedule

_MOST = 2**15
_FEWEST = 2**12
_MOST_NUMBERS = 2**23
"""There are as many lessons, between those two limits, as this many numbers can hold."""
_BULK = 2**20
"""To move more numbers than this in every round repays optimised code."""
_MOST_TELLING = 2.0
"""No step is favoured for a log likelihood ratio beyond this."""
_FRESH = 0.7
"""At the threshold, a round replaces this share of the lessons. The rest steady the fit."""
_FEWEST_STRANGE = 4
_STRANGE_SHARE = 0.35
_HALF_TRUST = 20
"""Strange hits get up to that share of the lessons, and half of it if there are so many. A fit to
a very few would learn their noise."""
_PROTECTION = 4
"""Their lessons stay for so many rounds, while the guide learns to follow the new channel well."""


@stored("Lessons", "step weight length distinct log_chance protected_until")
class Lessons(NamedTuple):
    """Every field has a row for each lesson. The rows are in random order."""

    step: Step
    weight: Array
    """It undoes the favour that was shown to telling steps. Its mean is 1."""
    length: Array
    """The mean length of the paths that the lesson stands for."""
    distinct: Array
    """The effective number of different steps from which it was drawn."""
    log_chance: Array
    """What the rest of its path added to the log weight: a noisy reading of the ideal guide."""
    protected_until: Array
    """No newer lesson replaces it before this round."""


def blank_lessons(steps: Step) -> Lessons:
    """Room for lessons that are shaped like the rows of `steps`."""
    step = jax.tree.map(lambda x: jnp.zeros(x.shape[1:], x.dtype), steps)
    zero = jnp.zeros((), real())
    one = Lessons(
        step, weight=zero, length=zero, distinct=zero, log_chance=zero, protected_until=jnp.int32(0)
    )
    return zeros(one, max(_FEWEST, min(_MOST, _MOST_NUMBERS // size(one))))


def _drawn(
    stream: Stream, trial: Trial, elite: Elite, weights: Array, rows: int, protected_until: Array
) -> Lessons:
    """Steps of the elite up to their level, drawn by `weights`. With none, `length` is 0.

    In place of each step stands its place among the kept ones."""
    kept = trial.kept
    slots, paths = kept.peak.shape
    stands_for = jnp.maximum(trial.point.step / slots, 1).astype(real())
    on_the_way = trial.filled & (kept.peak < elite.level) & elite.chosen
    mass = jnp.where(on_the_way, weights * stands_for, 0)
    length = mass.sum()

    # Half of the draws go to steps that were steered hard. A path may idle for most of its length,
    # and its few decisive steps would otherwise be lost among the others.
    telling = jnp.minimum(jnp.abs(kept.log_ratio), _MOST_TELLING)
    favour = telling + jnp.sum(mass * telling) / length + jnp.finfo(real()).eps
    reach = jnp.cumsum(jnp.where(on_the_way, mass * favour, 0))
    chances = uniform(derive(stream, indices(rows)))
    picked = jnp.minimum(count_below(reach, chances * reach[-1]), reach.size - 1)

    # Rounding in the running sum can pick a slot that has no mass, and such a lesson gets none.
    weight = on_the_way.ravel()[picked] * reach[-1] / (length * favour.ravel()[picked])
    return Lessons(
        step=picked,  # type: ignore[arg-type]
        weight=weight,
        length=jnp.full(rows, length),
        distinct=jnp.full(rows, 1 / (jnp.sum((mass / length) ** 2) + 1 / rows)),
        log_chance=elite.log_weight[picked % paths] - kept.log_weight.ravel()[picked],
        protected_until=jnp.full(rows, protected_until),
    )


def revised(
    streams: tuple[Stream, Stream],
    old: Lessons,
    trial: Trial,
    elite: Elite,
    weights: Array,
    schedule: Schedule,
    arrived: Array,
) -> tuple[Lessons, Array]:
    """The lessons with some of the elite's among them, and whether there were any to add."""
    drawing, mixing = streams
    rows = old.weight.size
    protected_until = schedule.round + schedule.searching * jnp.int32(_PROTECTION)
    new = _drawn(drawing, trial, elite, weights, rows, protected_until)
    paths = count(elite.chosen)
    taught = (new.length[0] > 0) & (~schedule.searching | (paths >= _FEWEST_STRANGE))
    share = jnp.where(schedule.arrived & arrived, _FRESH, 1)
    share = jnp.where(schedule.searching, _STRANGE_SHARE * paths / (paths + _HALF_TRUST), share)
    is_fresh = in_memory(lambda: uniform(derive(mixing, indices(rows))) <= share)
    replaced = taught & is_fresh & (old.protected_until <= schedule.round)

    def mixed() -> Step:
        kept = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), trial.kept.step)
        return choose(replaced, take(kept, new.step), old.step)  # type: ignore[arg-type]

    steps = hot(mixed) if size(old.step) > _BULK else mixed()
    rest = choose(replaced, new._replace(step=None), old._replace(step=None))  # type: ignore[arg-type]
    return rest._replace(step=steps), taught
