"""Figures of a study of thresholds."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..base import checks
from ..base.formatting import named_numbers
from ..base.types import Floats, Function, Tree
from ..placement.forests import Forest, peaks_of
from ..placement.path_profiles import PathProfile
from ..placement.profiles import NO_PATHS, Profile
from ..placement.stages import as_splits
from .axes import axes_for, columns, pick

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWN_PATHS = 32
_GRID = 80


def placement(
    profile: Profile,
    levels: Floats,
    splits: ArrayLike,
    index: int,
    ax: "Axes | None" = None,
    *,
    unit_cost: bool = False,
) -> "Axes":
    """Variance x cost as `levels[index]` moves between its neighbours, the splits held fixed.

    Args:
        profile: What `js.placement.pilot` returned.
        levels: The intermediate thresholds.
        splits: One number, or one for each level.
        index: Which of the levels moves.
        ax: The axes to draw on. By default they are new.
        unit_cost: Count particles in place of steps or score calls.

    Returns:
        The axes.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.models.drifted_brownian(4.0, dt=0.1).problem
        >>> profile = js.placement.pilot(jax.random.key(0), problem, 2000)
        >>> js.plot.placement(profile, [2.0, 3.0], 7.0, index=1).get_xlabel()
        'position of level 1'
    """
    ax = axes_for(ax, profile, Profile)
    ladder = jnp.asarray(checks.numbers("levels", levels))
    index = checks.integer("index", index, 0, ladder.size - 1)

    def product(level: Floats) -> Array:
        moved = ladder.at[index].set(level)
        cost = profile.cost(1, moved, splits, unit_cost=unit_cost)
        return profile.rel_variance(1, moved, splits) * cost

    ends = np.hstack([profile.level_at(0.0), ladder, profile.level_at(profile.log_p)])
    x = np.linspace(ends[index], ends[index + 2], 202)[1:-1]
    ax.plot(x, jax.vmap(product)(x))
    ax.plot(ladder[index], product(ladder[index]), "o", label="as given")
    ax.set(xlabel=f"position of level {index}", ylabel="relative variance x cost")
    ax.legend()
    return ax


def variance_shares(
    profile: Profile, levels: Floats, splits: ArrayLike, ax: "Axes | None" = None
) -> "Axes":
    """The share of the variance, and of the cost, that the particles from each level bring.

    The two are equal at every level where the splits are the best.

    Args:
        profile: What `js.placement.pilot` or `Profile.reshaped` returned.
        levels: The intermediate thresholds.
        splits: One number, or one for each level.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.models.drifted_brownian(4.0, dt=0.1).problem
        >>> profile = js.placement.pilot(jax.random.key(0), problem, 2000)
        >>> js.plot.variance_shares(profile, [2.0, 3.0], 7.0).get_ylabel()
        'share'
    """
    ax = axes_for(ax, profile, Profile)
    stages = profile.stages_at(levels, False)
    splits = as_splits(splits, stages.cost.size - 1)
    costs = stages.particles(1.0, splits) * stages.cost
    places = np.arange(costs.size)
    ax.bar(places - 0.2, stages.variance_shares(splits), 0.4, label="variance")
    ax.bar(places + 0.2, costs / costs.sum(), 0.4, label="cost")
    ax.set_xticks(places, ["start", *(f"{level:.3g}" for level in np.asarray(levels))])
    ax.set(xlabel="level from which the particles start", ylabel="share")
    ax.legend()
    return ax


def _lineages(forest: Forest) -> list[tuple[int, np.ndarray]]:
    """Some successful paths, each as its group and its nodes."""
    paths = []
    for place in range(forest.ends.shape[1]):
        for group, parent in enumerate(np.asarray(forest.parent)):
            nodes = [int(forest.ends[group, place])]
            while parent[nodes[-1]] != nodes[-1]:
                nodes.append(parent[nodes[-1]])
            paths.append((group, np.array(nodes[::-1])))
    return paths


def _on_grid(guide: Function, time: float, example: Tree, points: np.ndarray) -> np.ndarray:
    """The guide at rows of numbers, each made into a state like `example`."""
    leaves, structure = jax.tree.flatten(example)
    parts = np.split(points, np.cumsum([leaf.size for leaf in leaves])[:-1], axis=1)
    shaped = [x.reshape(-1, *y.shape).astype(y.dtype) for x, y in zip(parts, leaves, strict=True)]
    return np.asarray(jax.vmap(lambda x: guide(time, x))(jax.tree.unflatten(structure, shaped)))


def thresholds(
    profile: Profile,
    levels: Floats,
    ax: "Axes | None" = None,
    *,
    coordinates: tuple[int, int] = (0, 1),
) -> "Axes":
    """Some of the pilot's paths to the event in a plane, and where they first pass each level.

    For a guide on a state of two numbers it also draws each level set, at the median time at
    which those paths pass it.

    Args:
        profile: What `js.placement.pilot` or `Profile.reshaped` returned, for paths.
        levels: The intermediate thresholds.
        ax: The axes to draw on. By default they are new.
        coordinates: Which two numbers of the state span the plane. A scalar state is drawn
            against the time.

    Returns:
        The axes.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.models.drifted_brownian(4.0, dt=0.1).problem
        >>> profile = js.placement.pilot(jax.random.key(0), problem, 2000)
        >>> js.plot.thresholds(profile, [2.0, 3.0]).get_xlabel()
        'time'
    """
    ax = axes_for(ax, profile, Profile)
    if not isinstance(profile, PathProfile) or profile.forests is None:
        raise ValueError(NO_PATHS)
    profile.stages_at(levels, False)  # It checks the levels.
    forest = jax.device_get(profile.forests.successful)
    guide = profile.guide
    peaks = forest.peak if guide is None else np.asarray(peaks_of(guide, forest))
    example = jax.tree.map(lambda x: x[0, 0], forest.states)
    names = [name for name, _ in named_numbers(example)]

    paths = []
    for group, nodes in _lineages(forest):
        numbers = columns(jax.tree.map(lambda x, at=(group, nodes): x[at], forest.states))
        times = forest.time[group, nodes]
        plane = pick(np.column_stack([times, numbers]) if len(names) == 1 else numbers, coordinates)
        paths.append(np.column_stack([*plane, times, peaks[group, nodes]]))
    for path in paths[:_DRAWN_PATHS]:
        ax.plot(*path[:, :2].T, color="0.8", lw=0.6, zorder=0)
    visited = np.vstack(paths)[:, :2]
    grid = np.stack(np.meshgrid(*np.linspace(visited.min(0), visited.max(0), _GRID).T), axis=-1)
    for index, level in enumerate(np.asarray(levels)):
        passed = [path[path[:, 3] >= profile.sign * level] for path in paths]
        entrances = np.array([path[0] for path in passed if len(path)]).reshape(-1, 4)
        colour = f"C{index % 10}"
        ax.plot(*entrances[:, :2].T, ".", ms=3, color=colour, label=f"{level:.3g}")
        if guide is not None and len(names) == 2 and len(entrances):
            points = grid.reshape(-1, 2)[:, np.argsort(coordinates)]
            values = _on_grid(guide, np.median(entrances[:, 2]), example, points)
            ax.contour(
                *grid.transpose(2, 0, 1), values.reshape(_GRID, _GRID), [level], colors=colour
            )
    labels = ["time", *names] if len(names) == 1 else names
    ax.set_xlabel(labels[coordinates[0]], parse_math=False)
    ax.set_ylabel(labels[coordinates[1]], parse_math=False)
    ax.legend(title="level", ncols=2, fontsize="small")
    return ax
