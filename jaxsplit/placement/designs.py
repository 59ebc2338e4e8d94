"""Levels, splits and the thresholds' shape as free parameters, and the descent on them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base import checks
from ..base.arrays import indices
from ..base.records import evolve
from ..base.types import Floats, Function, Real, Tree, real
from ..ensemble.committor.guide import Guide
from ..run.progress import Bar
from .forests import GROUPS, Forests
from .path_profiles import PathProfile
from .profiles import NO_PATHS, Profile
from .stages import Stages, as_splits

RATE = 0.05
"""Adam's largest, for a design. All its parameters are logarithms."""
_BATCH = 2
"""A step of Adam sees this many groups of the pilot's paths."""
_JUDGEMENTS = 8
"""This many times, the shape so far is judged by all of them. The best of those is the result."""
_CAUTION = 2
"""A judgement adds this many standard errors, so that no shape wins by what the paths cannot
see."""
_STAGE = 1.4
"""While the shape moves, there is a level for each fall of the log probability by this much."""
_LARGEST_GRADIENT = 10.0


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


class _Point(NamedTuple):
    params: Tree
    design: Design


class _Figures(NamedTuple):
    levels: Array
    splits: Array
    error: Array
    """That of the loss."""
    is_precise: Array


class Fitted(NamedTuple):
    profile: Profile
    levels: Any
    splits: Any
    """Where the last search should start, if the user has fixed the number of levels."""


def _loss(
    family: Function, unit_cost: bool, point: _Point, bare: PathProfile, forests: Forests
) -> tuple[Array, _Figures]:
    profile = bare.of_shape(functools.partial(family, point.params), forests).smoothed()
    count = jnp.int32(point.design.growth.size)
    levels = levels_of(profile, point.design, count)
    growth = point.design.growth
    value, splits = inefficiency(profile, levels, growth, count, unit_cost, jnp.array(True))
    error = jnp.linalg.norm(jnp.mean(jnp.asarray(profile._errors), axis=0))
    return value, _Figures(levels, splits, error, jnp.asarray(profile.is_precise))


def _first_design(profile: Profile, levels: Any, splits: Any) -> Design:
    if levels is not None or splits is not None:
        return jax.tree.map(
            lambda x: x[0].astype(real()), first_designs(profile, levels, splits)[0]
        )
    count = max(round(-float(profile.log_p) / _STAGE) - 1, 1)
    return Design(jnp.zeros(count + 1, real()), jnp.zeros(count, real()))


def _optimiser(steps: int, learning_rate: Real) -> Any:
    import optax

    def adam(rate: Real) -> Any:
        return optax.adam(optax.cosine_decay_schedule(rate, steps, 0.01))  # type: ignore[arg-type]

    apart = optax.multi_transform(
        {"shape": adam(learning_rate), "design": adam(RATE)},
        _Point("shape", "design"),  # type: ignore[arg-type]
    )
    return optax.chain(optax.zero_nans(), optax.clip(_LARGEST_GRADIENT), apart)


def fit_family(
    profile: Profile,
    family: Function,
    params: Tree,
    levels: Any,
    splits: Any,
    unit_cost: bool,
    steps: int,
    learning_rate: float | None,
) -> Fitted:
    """The profile of the family's best shape, by Adam on batches of the pilot's paths."""
    import optax

    checks.function("family", family, "family(params, t, x)")
    rate = RATE if learning_rate is None else learning_rate
    optimiser = _optimiser(steps, checks.scalar("learning_rate", rate, checks.positives))
    if not isinstance(profile, PathProfile):
        raise ValueError(NO_PATHS)
    params = jax.tree.map(lambda x: jnp.asarray(checks.numbers("params", x), real()), params)
    forests = jax.device_put(profile.forests_for_shapes())
    bare = profile.bare()
    loss = functools.partial(_loss, family, unit_cost)
    judge = jax.jit(loss)

    @jax.jit
    def update(point: _Point, state: Tree, forests: Forests, groups: Array) -> tuple[_Point, Tree]:
        slope = jax.grad(loss, has_aux=True)(point, bare, forests.of_groups(groups))[0]
        changes, state = optimiser.update(slope, state)
        return optax.apply_updates(point, changes), state

    first = bare if levels is None else bare.of_shape(functools.partial(family, params), forests)
    point = _Point(params, _first_design(first, levels, splits))
    state = optimiser.init(point)
    generator = np.random.default_rng(0)
    verdicts = []
    with Bar(None, _JUDGEMENTS + 1) as tasks:
        for updates in [0, *map(len, np.array_split(range(steps), _JUDGEMENTS))]:
            tasks.begin("fitting the shape")
            for _ in range(updates):
                groups = generator.choice(GROUPS, _BATCH, replace=False).astype(np.int32)
                point, state = update(point, state, forests, groups)
            value, figures = jax.device_get(judge(point, bare, forests))
            cautious = np.nan_to_num(value + _CAUTION * figures.error, nan=np.inf)
            verdicts.append(((not figures.is_precise, cautious), point.params, figures))
    _, params, figures = min(verdicts, key=lambda verdict: verdict[0])
    guide = Guide(family, jax.device_get(params), np.array([1, 0], real()), profile.pilot_cost)
    fitted = evolve(profile, forests=forests).reshaped(guide)
    if levels is None:
        return Fitted(fitted, None, None)
    distinct, rows = np.unique(figures.levels, return_index=True)
    return Fitted(fitted, distinct, figures.splits[rows])
