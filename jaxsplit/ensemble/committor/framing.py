"""The frame in which a guide sees its paths: at first, and as the samples move on."""

import jax
import jax.numpy as jnp
from jax import Array

from ...base.arrays import choose, indices, size, take
from ...base.types import Tree, real
from ...parallel.selection import kth_smallest
from ...processes.jumps.thinning import has_timed_jumps, period_of
from ...processes.passage import Passage, PathPoint
from ..proposals import Step
from .features import Frame, numbers_of
from .guide import Learned
from .network import Form, Weights
from .rollouts import TOO_EARLY
from .samples import Samples

_SURVEYED_NUMBERS = 2**17
_FEWEST_SURVEYED = 4096
"""The range of the states is taken from as many samples as that many numbers can hold, and from no
fewer than this. All the samples of a wide state would take as long as the rest of the round."""


def first_frame(passage: Passage, starts: PathPoint, timed: bool | None) -> Frame:
    """By default the guide sees the time if the question or the rates do."""
    level = jnp.minimum(kth_smallest(starts.level, starts.level.size // 2), passage.goal)
    numbers = numbers_of(passage.dynamics.observe(take(starts.state, jnp.int32(0))))
    if timed is None:
        asks_time = passage.horizon is not None or passage.after is not None
        timed = asks_time or has_timed_jumps(passage.dynamics, passage.start.output)
    frame = Frame(
        centre=jnp.where(jnp.isfinite(numbers), numbers, 0),
        unit=jnp.ones_like(numbers),
        level=level,
        span=jnp.maximum(passage.goal - level, jnp.finfo(real()).tiny),
        horizon=None,
        duration=None,
    )
    if not timed:
        return frame
    if passage.horizon is not None:
        return frame._replace(horizon=jnp.asarray(passage.horizon, real()))
    if (period := period_of(passage.dynamics)) is not None:
        return frame._replace(period=jnp.asarray(period, real()))
    return frame._replace(duration=jnp.ones((), real()))


def surveyed(passage: Passage, samples: Samples) -> Step:
    rows = max(_SURVEYED_NUMBERS // size(passage.start.output), _FEWEST_SURVEYED)
    return jax.tree.map(lambda x: x[:rows], samples.step)


def reframed(
    passage: Passage,
    form: Form[Weights],
    guide: Learned[Weights],
    samples: Samples,
    ends: PathPoint,
    has_new_samples: Array,
    level: Array,
) -> tuple[Learned[Weights], Tree, Array]:
    """The guide in a frame that covers the samples; or with none, the `ends` of the paths. With
    it come those states, and the latest of their times.

    The score is measured from the new level, which carries the guide over to that level."""
    dynamics = passage.dynamics
    steps = surveyed(passage, samples)
    ends = take(ends, indices(steps.number.size) % ends.step.size)
    by_samples = has_new_samples | (guide.frame.level >= passage.goal)
    numbers, states = choose(by_samples, (steps.number, steps.before), (ends.step, ends.state))
    later = choose(by_samples, steps.after, ends.state)
    times = jax.vmap(dynamics.time)(numbers, states)
    both = jax.tree.map(lambda *x: jnp.concatenate(x), states, later)
    frame = guide.frame.covering(dynamics.observe(both))
    frame = frame._replace(level=jnp.where(level < TOO_EARLY, frame.level, level))
    if passage.after is not None:  # A start may lie at the threshold, and give no span.
        heights = jax.vmap(passage.height)(both)
        frame = frame._replace(span=jnp.maximum(frame.span, jnp.ptp(heights) / 2))
    if frame.duration is not None:
        frame = frame._replace(duration=jnp.where(times.max() > 0, times.mean(), 1))
    xs = dynamics.observe(states)
    weights = form.reframed(guide.weights, guide.frame, frame, times, xs)
    return guide._replace(frame=frame, weights=weights), later, times.max()
