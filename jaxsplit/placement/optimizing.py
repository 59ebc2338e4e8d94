"""Levels and splits of least variance at a fixed cost, by gradient descent."""

from typing import Any, Literal, NamedTuple, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..base import checks
from ..base.records import evolve
from ..base.types import Floats, Function, Real, Tree
from ..run.arguments import refuse_tracers
from ..splitting.fixed_levels import Branching
from .designs import descend, first_designs, fit_family
from .profiles import Profile

_MOST_ROOTS = 10**7
_LEAST_SPLIT = 0.1
"""A level is dropped if the logarithm of its split is nearer to zero than this."""
_HEADROOM = 3
_DEVIATIONS = 30
"""The capacity is this many times the largest mean generation, plus this many of its deviations. By
Chebyshev's inequality, one run in a thousand at most has a burst of that size."""


class Trace(NamedTuple):
    """The search behind `optimize`. The first three have a row for each step."""

    levels: np.ndarray
    splits: Array
    rel_variance: Floats
    """At the budget."""
    counts: Real
    """The numbers of levels that were tried, and in `best` the variance that each came to."""
    best: Array


def _snap(profile: Profile, levels: np.ndarray) -> np.ndarray:
    """The values of a lattice that are about as hard to reach."""
    values = profile.sign * np.asarray(profile.lattice)
    wanted = np.asarray(profile.smoothed().log_reach(levels))
    return values[np.unique(np.abs(wanted[:, None] - profile.log_reach(values)).argmin(1))]


def _branching(profile: Profile, levels: Any, splits: Any, budget: float, unit: bool) -> Branching:
    n = int(budget / profile.cost(1, levels, splits, unit_cost=unit))
    if not 2 <= n <= _MOST_ROOTS:
        remedy = "Raise it" if n < 2 else "Lower it, and make up the rest with `replicas`"
        raise ValueError(
            f"`budget={budget:g}` pays for {n:,} roots, and a run needs from 2 to {_MOST_ROOTS:,}. "
            f"{remedy}."
        )
    peak = float(profile.stages_at(levels, unit).particles(n, jnp.asarray(splits)).max())
    deviation = float(profile.rel_variance(n, levels, splits)) ** 0.5
    needed = int(peak * (_HEADROOM + _DEVIATIONS * deviation)) + 1000
    method = Branching(n, levels, splits, guide=profile.guide, kernel=profile.kernel)
    return method if needed <= method.slots else evolve(method, capacity=needed)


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
    family: Function | None = None,
    params: Tree = None,
    learning_rate: float | None = None,
    levels: Any = None,
    splits: ArrayLike | None = None,
    unit_cost: bool = False,
    steps: int = 600,
    trace: bool = False,
) -> Branching | tuple[Branching, Trace]:
    """The `Branching` of least predicted variance whose mean cost is `budget`.

    Adam moves the levels and splits, for several numbers of levels at once. With a `family` it
    first moves the thresholds' shape along with them, as far as the pilot's paths can judge it.
    A level whose split comes to 1 is left out.

    Args:
        profile: What `pilot` returned.
        budget: Steps or score calls; with `unit_cost`, particles.
        family: `family(params, t, x)`, whose level sets are the thresholds. The result's `guide`
            is then a `Guide`, which holds the fitted `params`.
        params: The family's starting parameters, a pytree of floats.
        learning_rate: The largest rate of Adam for those. The default, 0.05, suits numbers of
            order one.
        levels: Where to start. The result then has no more levels than these.
        splits: The splits to start from, one for each of `levels`.
        unit_cost: Count particles in place of steps or score calls.
        steps: The number of steps of Adam. A shape gets half as many.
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
    if (family is None) != (params is None) or (family is None and learning_rate is not None):
        raise ValueError(
            "Pass `family` together with its `params`; `learning_rate` is for those. To keep the "
            "thresholds' shape, leave all three out."
        )
    if family is not None:
        search_for = (levels, splits, bool(unit_cost), -(-steps // 2), learning_rate)
        profile, levels, splits = fit_family(profile, family, params, *search_for)
    starts, counts = first_designs(profile, levels, splits)
    bare = jax.tree.map(jnp.asarray, profile.bare())
    paths = jax.device_get(descend(bare.smoothed(), starts, counts, None, bool(unit_cost), steps))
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
        start, count = first_designs(profile, levels, None)
        _, found, loss = descend(bare, start, count, levels, bool(unit_cost), steps)
        splits = found[0, np.argmin(loss[0])]
    levels, splits = _distinct(profile, np.asarray(levels, float), np.asarray(splits, float))
    method = _branching(profile, levels, splits, budget, unit_cost)
    return (method, search) if trace else method


def _distinct(profile: Profile, levels: np.ndarray, splits: np.ndarray) -> tuple[Floats, Floats]:
    """Merge levels that have run together. Drop those that have run into the event, and those that
    split nothing."""
    heights, place = np.unique(profile.sign * levels, return_inverse=True)
    merged = np.exp(np.bincount(place, np.log(splits)))
    useful = (heights < profile.goal) & (np.abs(np.log(merged)) >= _LEAST_SPLIT)
    return profile.sign * heights[useful], merged[useful]
