"""Levels and splits as free parameters, and the descent on them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.arrays import indices
from ..base.types import Floats, Tree, real
from .profiles import Profile
from .stages import Stages, as_splits

RATE = 0.05
"""Adam's largest, for a design. All its parameters are logarithms."""


class Design(NamedTuple):
    """Free parameters, in which any value gives ordered levels and positive splits."""

    gaps: Array
    """The log of each stage's share of -log p."""
    growth: Array
    """The log of each generation's size, over the first's."""


def levels_of(profile: Profile, design: Design, count: Array) -> Array:
    shares = jax.nn.softmax(design.gaps, where=indices(design.gaps.size) <= count)
    return profile.level_at(jnp.cumsum(shares)[:-1] * profile.log_p)


def inefficiency(
    profile: Profile, levels: Array, growth: Array, count: Array, unit_cost: bool, rounding: Floats
) -> tuple[Array, Array]:
    """log(variance x cost), and the splits. Levels past `count` lie at the event, and are idle."""
    stages = profile.stages_at(levels, unit_cost)
    used = indices(levels.size + 2) <= count
    stages = Stages(
        jnp.where(used, stages.log_reach, profile.log_p),
        jnp.where(used, stages.shape, 0),
        jnp.where(used[:-1], stages.cost, 0),
    )
    log_splits = jnp.diff(jnp.append(0.0, growth) - stages.log_reach[:-1])
    splits = jnp.where(used[1:-1], jnp.exp(log_splits), 1)
    return jnp.log(
        stages.rel_variance(1.0, splits, rounding) * stages.total_cost(1.0, splits)
    ), splits


@functools.partial(jax.jit, static_argnums=(4, 5))
def descend(
    profile: Profile, starts: Design, counts: Array, fixed: Any, unit_cost: bool, steps: int
) -> tuple[Array, Array, Array]:
    """The levels, splits and loss at every step, for each number of levels."""
    import optax

    optimiser = optax.adam(optax.cosine_decay_schedule(RATE, steps, 0.01))

    def one(start: Design, count: Array) -> Any:
        def loss(design: Design, rounding: Array) -> tuple[Array, Any]:
            levels = levels_of(profile, design, count) if fixed is None else fixed
            value, splits = inefficiency(profile, levels, design.growth, count, unit_cost, rounding)
            return value, (levels, splits)

        def step(carry: tuple[Design, Tree], index: Array) -> tuple[tuple[Design, Tree], Tree]:
            design, state = carry
            # Two kinds of local minimum are kept away at first: a tiny generation on an idle
            # level, by making the generations equal; and each integer split, by not rounding.
            free = index > 0.25 * steps
            held = design._replace(growth=design.growth * free)
            slope = jax.grad(loss, has_aux=True)(held, index > 0.7 * steps)[0]
            slope = slope._replace(growth=jnp.where(free, slope.growth, 0.01 * design.growth))
            value, (levels, splits) = loss(design, jnp.array(True))
            updates, state = optimiser.update(slope, state)
            return (optax.apply_updates(design, updates), state), (levels, splits, value)

        return lax.scan(step, (start, optimiser.init(start)), indices(steps))[1]

    return jax.vmap(one)(starts, counts)


def first_designs(profile: Profile, levels: Any, splits: Any) -> tuple[Design, np.ndarray]:
    if levels is None:
        if splits is not None:
            raise ValueError("`splits` starts the search at `levels`. Pass those too.")
        depth = -float(profile.log_p)
        counts = np.unique(np.geomspace(max(depth / 3, 1), max(2 * depth, 3), 16).round()) - 1
        counts = np.maximum(counts, 1).astype(np.int32)
        zeros = np.zeros((len(counts), counts.max() + 1), real())
        return Design(jnp.asarray(zeros), jnp.asarray(zeros[:, 1:])), counts
    stages = profile.stages_at(levels, True)
    count = stages.cost.size - 1
    if not count:
        raise ValueError("`levels` is empty. Pass at least one, or leave it out.")
    growth = jnp.zeros(count, real())
    if splits is not None:
        growth = jnp.log(stages.particles(1.0, as_splits(splits, count)))[1:]
    gaps = jnp.log(jnp.maximum(-jnp.diff(stages.log_reach), 0.01))
    return Design(gaps[None], growth[None]), np.array([count], np.int32)
