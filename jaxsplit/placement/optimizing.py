"""Levels and splits of least variance at a fixed cost, by gradient descent."""

import functools
from typing import Any, Literal, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from ..core import checks
from ..core.records import evolve
from ..core.types import Floats, Real, Tree, real
from ..engine.arrays import indices
from ..methods.fixed_levels import Branching
from ..run.arguments import refuse_tracers
from .profiles import Profile
from .stages import Stages, as_splits

_MOST_ROOTS = 10**7


class Trace(NamedTuple):
    """The search behind `optimize`. The first three have a row for each step."""

    levels: np.ndarray
    splits: Array
    rel_variance: Floats
    """At the budget."""
    counts: Real
    """The numbers of levels that were tried, and in `best` the variance that each came to."""
    best: Array


class _Design(NamedTuple):
    """Free parameters, in which any value gives ordered levels and positive splits."""

    gaps: Array
    """The log of each stage's share of -log p."""
    growth: Array
    """The log of each generation's size, over the first's."""


def _levels(profile: Profile, design: _Design, count: Array) -> Array:
    shares = jax.nn.softmax(design.gaps, where=indices(design.gaps.size) <= count)
    return profile.level_at(jnp.cumsum(shares)[:-1] * profile.log_p)


def _evaluate(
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
def _descend(
    profile: Profile, starts: _Design, counts: Array, fixed: Any, unit_cost: bool, steps: int
) -> tuple[Array, Array, Array]:
    """The levels, splits and loss at every step, for each number of levels."""
    import optax

    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps, 0.01))

    def one(start: _Design, count: Array) -> Any:
        def loss(design: _Design, rounding: Array) -> tuple[Array, Any]:
            levels = _levels(profile, design, count) if fixed is None else fixed
            value, splits = _evaluate(profile, levels, design.growth, count, unit_cost, rounding)
            return value, (levels, splits)

        def step(carry: tuple[_Design, Tree], index: Array) -> tuple[tuple[_Design, Tree], Tree]:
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


def _starts(profile: Profile, levels: Any, splits: Any) -> tuple[_Design, np.ndarray]:
    if levels is None:
        if splits is not None:
            raise ValueError("`splits` starts the search at `levels`. Pass those too.")
        depth = -float(profile.log_p)
        counts = np.unique(np.geomspace(max(depth / 3, 1), max(2 * depth, 3), 16).round()) - 1
        counts = np.maximum(counts, 1).astype(np.int32)
        zeros = np.zeros((len(counts), counts.max() + 1), real())
        return _Design(jnp.asarray(zeros), jnp.asarray(zeros[:, 1:])), counts
    stages = profile.stages_at(levels, True)
    count = stages.cost.size - 1
    if not count:
        raise ValueError("`levels` is empty. Pass at least one, or leave it out.")
    growth = jnp.zeros(count, real())
    if splits is not None:
        growth = jnp.log(stages.particles(1.0, as_splits(splits, count)))[1:]
    gaps = jnp.log(jnp.maximum(-jnp.diff(stages.log_reach), 0.01))
    return _Design(gaps[None], growth[None]), np.array([count], np.int32)


def _snap(profile: Profile, levels: np.ndarray) -> np.ndarray:
    """The nearest values that a lattice score takes."""
    values = profile.sign * np.asarray(profile.lattice)
    return values[np.unique(np.abs(levels[:, None] - values).argmin(1))]


def _branching(profile: Profile, levels: Any, splits: Any, budget: float, unit: bool) -> Branching:
    n = int(budget / profile.cost(1, levels, splits, unit_cost=unit))
    if not 2 <= n <= _MOST_ROOTS:
        remedy = "Raise it" if n < 2 else "Lower it, and make up the rest with `replicas`"
        raise ValueError(
            f"`budget={budget:g}` pays for {n:,} roots, and a run needs from 2 to {_MOST_ROOTS:,}. "
            f"{remedy}."
        )
    peak = float(profile.stages_at(levels, unit).particles(n, jnp.asarray(splits)).max())
    capacity = int(5 * peak) + 1000 if peak > 4 * n else None
    return Branching(
        n, levels, splits, guide=profile.guide, kernel=profile.kernel, capacity=capacity
    )


@overload
def optimize(
    profile: Profile, budget: float, *, trace: Literal[False] = False, **options: Any
) -> Branching: ...
@overload
def optimize(
    profile: Profile, budget: float, *, trace: Literal[True], **options: Any
) -> tuple[Branching, Trace]: ...
def optimize(  # type: ignore[misc]
    profile: Profile,
    budget: float,
    *,
    levels: Any = None,
    splits: ArrayLike | None = None,
    unit_cost: bool = False,
    steps: int = 600,
    trace: bool = False,
) -> Branching | tuple[Branching, Trace]:
    """The `Branching` of least predicted variance whose mean cost is `budget`.

    Adam moves the levels and splits, for several numbers of levels at once.

    Args:
        profile: What `pilot` returned.
        budget: Steps or score calls; with `unit_cost`, particles.
        levels: Where to start. The number of levels is then theirs.
        splits: The splits to start from, one for each of `levels`.
        unit_cost: Count particles in place of steps or score calls.
        steps: The number of steps of Adam.
        trace: Return the search too, as `(method, trace)`.

    Returns:
        The `Branching`; with `trace`, that and the record of the search.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.models.drifted_brownian(4.0, dt=0.1).problem
        >>> profile = js.placement.pilot(jax.random.key(0), problem, 2000)
        >>> len(js.placement.optimize(profile, 1e5, levels=[2.0, 3.0], splits=7.0).levels)
        2
    """
    if not isinstance(profile, Profile):
        raise TypeError(f"`profile` must come from `js.placement.pilot`, not {profile!r}.")
    refuse_tracers("optimize", profile.log_p, budget, levels, splits)
    budget = checks.scalar("budget", budget, checks.positives)
    steps = checks.integer("steps", steps)
    starts, counts = _starts(profile, levels, splits)
    # The guide and the kernel play no part in the search, and need not be arrays.
    bare = jax.tree.map(jnp.asarray, evolve(profile, guide=None, kernel=None))
    paths = jax.device_get(_descend(bare, starts, counts, None, bool(unit_cost), steps))
    losses = np.nan_to_num(paths[2], nan=np.inf)
    row, step = np.unravel_index(np.argmin(losses), losses.shape)
    ladders, splittings = (x[row, :, : counts[row]] for x in paths[:2])
    search = Trace(
        ladders, splittings, np.exp(losses[row]) / budget, counts, np.exp(losses.min(1)) / budget
    )
    levels = ladders[step]
    splits = splittings[step]
    if np.size(profile.lattice):
        levels = _snap(profile, levels)
        start, count = _starts(profile, levels, None)
        _, found, loss = _descend(bare, start, count, levels, bool(unit_cost), steps)
        splits = found[0, np.argmin(loss[0])]
    levels, splits = _distinct(profile, np.asarray(levels, float), np.asarray(splits, float))
    method = _branching(profile, levels, splits, budget, unit_cost)
    return (method, search) if trace else method


def _distinct(profile: Profile, levels: np.ndarray, splits: np.ndarray) -> tuple[Floats, Floats]:
    """Merge levels that have run together, and drop those that have run into the event."""
    heights, place = np.unique(profile.sign * levels, return_inverse=True)
    merged = np.exp(np.bincount(place, np.log(splits)))
    inside = heights < profile.goal
    return profile.sign * heights[inside], merged[inside]
