"""Figures. Each function draws on `ax`, or on new axes, and returns the axes.

They need matplotlib: install the extra, `jaxsplit[plot]`.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from .core import checks
from .core.formatting import named_numbers
from .core.types import Floats, Function, Tree
from .design.points import DesignPoints
from .kriging.result import KrigingResult, findings_of
from .learning.guide import Guide
from .lipschitz.bounds import Bounds
from .placement.profiles import Profile
from .results.result import Result, replicas_of
from .run.reactive import ReactivePaths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "boundary",
    "bounds",
    "convergence",
    "design_points",
    "guide",
    "levels",
    "paths",
    "placement",
    "samples",
    "tail",
    "tree",
]

_LABELS = {-1: ("outside", "#d5dde5"), 0: ("uncertain", "#f2b134"), 1: ("inside", "#b5323c")}


def _axes(ax: Any, value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        raise TypeError(f"This figure shows a `{kind.__name__}`, not a {type(value).__name__}.")
    if isinstance(value, Result) and (not replicas_of(value).single or np.isnan(value.log_p)):
        raise ValueError("This figure shows one result: no batch, and no run that met a fault.")
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Figures need matplotlib: `pip install matplotlib`.") from error
    return pyplot.subplots(layout="constrained")[1]


def _columns(tree: Tree) -> np.ndarray:
    leaves = jax.tree.leaves(tree)
    return np.hstack([np.reshape(x, (len(x), int(np.prod(x.shape[1:])))) for x in leaves])


def _pick(rows: np.ndarray, coordinates: tuple[int, int]) -> list[np.ndarray]:
    return [rows[:, checks.integer("coordinates", i, 0, rows.shape[1] - 1)] for i in coordinates]


def tail(result: Result, ax: "Axes | None" = None, *, confidence: float = 0.95) -> "Axes":
    """The probability of every threshold up to the run's own, with its pointwise band.

    Args:
        result: One result of `estimate`.
        ax: The axes to draw on. By default they are new.
        confidence: That of the band.

    Returns:
        The axes.

    Examples:
        >>> import jax, jaxsplit as js
        >>> result = js.estimate(jax.random.key(0), js.models.four_branch().problem)
        >>> js.plot.tail(result).get_yscale()
        'log'
    """
    ax = _axes(ax, result, Result)
    runs = replicas_of(result).runs
    result.tail(np.zeros(0))  # A run with no tail curve says so.
    knots = np.asarray(runs.curve.level)
    knots = np.unique(knots[np.isfinite(knots) & (knots >= runs.curve.level[:, 0, 0].max())])
    x = replicas_of(result).request.sign * np.union1d(knots, np.linspace(knots[0], knots[-1], 200))
    (line,) = ax.plot(x, result.tail(x), label="estimate")
    band = result.tail_interval(x, confidence)
    ax.fill_between(
        x, *band, color=line.get_color(), alpha=0.25, lw=0, label=f"{confidence:.0%} band"
    )
    ax.set(yscale="log", xlabel="threshold", ylabel="probability")
    ax.legend()
    return ax


def levels(result: Result, ax: "Axes | None" = None) -> "Axes":
    """The level of each stage, and on a second scale the Markov chains' acceptance.

    Args:
        result: One result of `estimate`.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.

    Examples:
        >>> import jax, jaxsplit as js
        >>> result = js.estimate(jax.random.key(0), js.models.four_branch().problem)
        >>> js.plot.levels(result).get_xlabel()
        'stage'
    """
    ax = _axes(ax, result, Result)
    stages = np.arange(1, len(result.levels) + 1)
    ax.plot(stages, result.levels, ".-", color="C0")
    ax.set_ylabel("level", color="C0")
    verdict = "reliable" if result.reliable else "not reliable"
    ax.set(xlabel="stage", title=f"{result.families:.0f} families, {verdict}")
    ax.xaxis.get_major_locator().set_params(integer=True)
    if np.isfinite(result.acceptance).any():
        twin = ax.twinx()
        twin.plot(stages, result.acceptance, ".--", color="C1")
        twin.set_ylim(0, 1)
        twin.set_ylabel("acceptance", color="C1")
    return ax


def samples(
    result: Result, ax: "Axes | None" = None, *, coordinates: tuple[int, int] = (0, 1)
) -> "Axes":
    """Two coordinates of the samples in the event; or their histogram, if there is one alone.

    Args:
        result: One result of `estimate`.
        ax: The axes to draw on. By default they are new.
        coordinates: Which two numbers of a state or an input to show, counted in flattened order.

    Returns:
        The axes.

    Examples:
        >>> import jax, jaxsplit as js
        >>> result = js.estimate(jax.random.key(0), js.models.four_branch().problem)
        >>> js.plot.samples(result).get_xlabel()
        'coordinate 0'
    """
    ax = _axes(ax, result, Result)
    rows = _columns(result.samples)
    if rows.shape[1] == 1:
        ax.hist(rows[:, 0], bins=40, weights=result.weights)
        ax.set(xlabel="sample", ylabel="probability, given the event")
    else:
        ax.scatter(
            *_pick(rows, coordinates),
            s=np.minimum(6 * len(rows) * result.weights, 100),
            alpha=0.4,
            lw=0,
        )
        ax.set(xlabel=f"coordinate {coordinates[0]}", ylabel=f"coordinate {coordinates[1]}")
    return ax


def convergence(result: KrigingResult, ax: "Axes | None" = None) -> "Axes":
    """The surrogate's probability and its band against the calls, and the checked estimate.

    Args:
        result: A result of `AdaptiveKriging`.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.models.linear(2).problem
        >>> result = js.estimate(jax.random.key(0), problem, js.AdaptiveKriging(50))
        >>> js.plot.convergence(result).get_xlabel()
        'calls'
    """
    ax = _axes(ax, result, KrigingResult)
    calls, *chances = result.history
    p, low, high = (np.where(x > 0, x, np.nan) for x in chances)
    (line,) = ax.plot(calls, p, ".-", label="surrogate")
    ax.fill_between(
        calls, np.fmin(low, p), high, color=line.get_color(), alpha=0.25, lw=0, label="in doubt"
    )
    ends = np.abs(np.array(result.interval()) - result.p)[:, None]
    ax.errorbar(result.cost, result.p, ends, fmt="o", capsize=4, label="checked, with 95% interval")
    ax.set(yscale="log", xlabel="calls", ylabel="probability")
    ax.legend()
    return ax


def boundary(result: KrigingResult, ax: "Axes | None" = None) -> "Axes":
    """For two inputs, the failure boundary that the surrogate has learned, and the calls.

    Args:
        result: A result of `AdaptiveKriging`.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.models.linear(2).problem
        >>> result = js.estimate(jax.random.key(0), problem, js.AdaptiveKriging(50))
        >>> js.plot.boundary(result).get_xlabel()
        'x[0]'
    """
    ax = _axes(ax, result, KrigingResult)
    found = findings_of(result)
    if found.map is None:
        raise ValueError("The boundary can be drawn for two random inputs. Try `convergence`.")
    grid = _columns(found.map.inputs)
    shown = np.argsort(np.ptp(grid, axis=0) == 0, kind="stable")[:2]  # Constants come last.
    ax.contour(
        *grid[:, shown].T.reshape(2, *found.map.margin.shape), found.map.margin, [0], colors="k"
    )
    points = _columns(found.inputs)[:, shown]
    ax.plot(*points[~found.failed].T, ".", color="C0", label="safe")
    ax.plot(*points[found.failed].T, "x", color="C3", ms=4, label="failed")
    names = [name for name, _ in named_numbers(jax.tree.map(lambda x: x[0], found.inputs))]
    ax.set_xlabel(names[shown[0]], parse_math=False)
    ax.set_ylabel(names[shown[1]], parse_math=False)
    ax.legend()
    return ax


def design_points(found: DesignPoints, ax: "Axes | None" = None) -> "Axes":
    """The shares of the 20 most important inputs at the nearest design point.

    Args:
        found: What `js.design_points` returned.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.

    Examples:
        >>> import jax, jaxsplit as js
        >>> found = js.design_points(jax.random.key(0), js.models.linear(beta=3).problem)
        >>> js.plot.design_points(found).get_title()
        'beta = 3'
    """
    ax = _axes(ax, found, DesignPoints)
    names, shares = zip(
        *sorted(named_numbers(found.importance), key=lambda row: row[1])[-20:], strict=True
    )
    ax.barh(range(len(names)), shares)
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set(xlabel="share of the importance", title=f"beta = {found.beta[0]:.4g}")
    return ax


def paths(
    reactive: ReactivePaths,
    ax: "Axes | None" = None,
    *,
    potential: Function | None = None,
    coordinates: tuple[int, int] = (0, 1),
) -> "Axes":
    """Reactive paths against time; or two of their coordinates, over `potential(point)`.

    Args:
        reactive: What `js.reactive_paths` returned.
        ax: The axes to draw on. By default they are new.
        potential: `potential(point)` is drawn behind paths in the plane.
        coordinates: Which two numbers of a state or an input to show, counted in flattened order.

    Returns:
        The axes.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.models.queue_overflow(8).problem
        >>> reactive = js.reactive_paths(jax.random.key(0), problem, js.AMS(100), count=3)
        >>> len(js.plot.paths(reactive).lines)
        3
    """
    ax = _axes(ax, reactive, ReactivePaths)
    tracks = [_columns(x) for x in reactive.states]
    scalar = bool(tracks) and tracks[0].shape[1] == 1
    if scalar and potential is not None:
        raise ValueError("`potential` is drawn over the plane, and these states have one number.")
    for times, track in zip(reactive.times, tracks, strict=True):
        ax.plot(*((times, track[:, 0]) if scalar else _pick(track, coordinates)), lw=0.8, alpha=0.8)
    names = ("time", "state") if scalar else [f"coordinate {i}" for i in coordinates]
    ax.set(xlabel=names[0], ylabel=names[1])
    if potential is not None:
        grid = np.meshgrid(*(np.linspace(a, b, 120) for a, b in (ax.get_xlim(), ax.get_ylim())))
        heights = jax.vmap(jax.vmap(potential))(jnp.stack(grid, -1))
        contours = np.unique(np.quantile(heights, np.linspace(0, 1, 16)))
        shades = ax.contourf(*grid, heights, contours, cmap="Greys", alpha=0.5, zorder=0)
        ax.figure.colorbar(shades, ax=ax, label="potential", format="%.2g")
    return ax


def guide(
    learned: Guide,
    states: Tree,
    ax: "Axes | None" = None,
    *,
    times: ArrayLike = 0.0,
    coordinates: tuple[int, int] = (0, 1),
) -> "Axes":
    """A learned guide's log chance of the event, at states that the process visits.

    A guide means nothing off the process's own states, as where a conservation law is broken. So it
    is drawn at given states, and not on a grid.

    Args:
        learned: What `Result.guide` or `js.placement.learn_guide` returned.
        states: States along the first axis, such as those of `js.reactive_paths`.
        ax: The axes to draw on. By default they are new.
        times: One time, or one for each state.
        coordinates: Which two numbers of a state to show, counted in flattened order.

    Returns:
        The axes.

    Examples:
        >>> import numpy as np, jaxsplit as js
        >>> total = js.placement.Guide(lambda a, t, x: a * x.sum(), 2.0, line=(1.0, -8.0), cost=0)
        >>> js.plot.guide(total, np.random.default_rng(0).random((500, 2))).get_xlabel()
        'coordinate 0'
    """
    ax = _axes(ax, learned, Guide)
    rows = _columns(states)
    if np.shape(times) not in ((), (len(rows),)):
        raise ValueError(f"`times` must be one time, or one for each of the {len(rows)} states.")
    times = np.broadcast_to(checks.numbers("times", times), len(rows))
    values = jax.vmap(learned.__call__)(times, states)
    label = "log chance of the event"
    if rows.shape[1] == 1:
        ax.plot(rows[:, 0], values, ".")
        ax.set(xlabel="state", ylabel=label)
        return ax
    dots = ax.scatter(*_pick(rows, coordinates), c=values, s=12, lw=0)
    ax.figure.colorbar(dots, ax=ax, label=label)
    ax.set(xlabel=f"coordinate {coordinates[0]}", ylabel=f"coordinate {coordinates[1]}")
    return ax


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
    ax = _axes(ax, profile, Profile)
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


def tree(result: Bounds, ax: "Axes | None" = None) -> "Axes":
    """The labelled cubes: in one dimension by their size, and in two as a map with the calls.

    Args:
        result: What `js.lipschitz_bounds` returned, for one or two inputs.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.

    Examples:
        >>> import jaxsplit as js
        >>> found = js.lipschitz_bounds(abs, js.inputs.Uniform(), 0.9, lipschitz=1, budget=12)
        >>> js.plot.tree(found).get_ylabel()
        'depth'
    """
    ax = _axes(ax, result, Bounds)
    cubes = result.cubes
    if (size := cubes.low.shape[1]) > 2:
        raise ValueError(f"The tree can be drawn for one or two inputs, not {size}. Try `bounds`.")
    from matplotlib.collections import PolyCollection

    low = cubes.low
    high = cubes.high
    if size == 1:
        depth = np.round(np.log2((high.max() - low.min()) / (high - low)))
        low = np.hstack([low, depth - 0.4])
        high = np.hstack([high, depth + 0.4])
    boxes = np.where(np.array([[0, 0], [1, 0], [1, 1], [0, 1]]), high[:, None], low[:, None])
    for label, (name, colour) in _LABELS.items():
        edge = "white" if size == 2 else colour
        part = boxes[cubes.label == label]
        ax.add_collection(
            PolyCollection(part, fc=colour, ec=edge, lw=0.3 * (5 - 2 * size), label=name)
        )
    ax.autoscale_view()
    ax.set(xlabel="input 0", ylabel="input 1" if size == 2 else "depth")
    ax.yaxis.set_inverted(size == 1)
    ax.legend(loc="lower left")
    return ax


def bounds(result: Bounds, ax: "Axes | None" = None) -> "Axes":
    """The lower and upper bound after each call.

    Args:
        result: What `js.lipschitz_bounds` returned.
        ax: The axes to draw on. By default they are new.

    Returns:
        The axes.

    Examples:
        >>> import jaxsplit as js
        >>> found = js.lipschitz_bounds(abs, js.inputs.Uniform(), 0.9, lipschitz=1, budget=12)
        >>> js.plot.bounds(found).get_xlabel()
        'calls'
    """
    ax = _axes(ax, result, Bounds)
    for name in ("upper", "lower"):
        values = getattr(result.history, name)
        calls = np.arange(1, result.calls + 1)
        ax.step(calls, np.where(values > 0, values, np.nan), where="post", label=f"{name} bound")
    ax.set(yscale="log", xlabel="calls", ylabel="probability")
    ax.legend()
    return ax
