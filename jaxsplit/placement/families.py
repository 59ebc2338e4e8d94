"""Fitting the thresholds' shape together with their levels and splits."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base import checks
from ..base.records import evolve
from ..base.types import Function, Real, Tree, real
from ..ensemble.committor.guide import Guide
from ..run.progress import Bar
from .designs import RATE, Design, first_designs, inefficiency, levels_of
from .forests import GROUPS, Forests
from .path_profiles import PathProfile
from .profiles import NO_PATHS, Profile

_BATCH = 2
"""A step of Adam sees so many groups of the pilot's paths."""
_JUDGEMENTS = 8
"""So many times, the shape so far is judged by all of them. The best of those is the result."""
_CAUTION = 2
"""A judgement adds so many standard errors, so that no shape wins by what the paths cannot see."""
_STAGE = 1.4
"""While the shape moves, there is a level for each fall of the log probability by this much."""
_LARGEST_GRADIENT = 10.0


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
