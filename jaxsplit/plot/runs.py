"""Figures of what a run found, and of plain paths by which to choose a threshold."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..base import checks
from ..base.types import Function, Tree
from ..ensemble.committor.guide import Guide
from ..results.result import Result, replicas_of
from ..results.sweep_result import Sweep
from ..run.reactive import ReactivePaths
from ..splitting.outcome import curve_of
from .axes import axes_for, columns, pick

if TYPE_CHECKING:
    from matplotlib.axes import Axes
if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IDS = 6
_MOST_PATHS = 10
"""More lines than these could not be told apart."""


def curve(found: Sweep, ax: "Axes | None" = None, *, confidence: float = 0.95) -> "Axes":
    """A sweep's probabilities against its values, with a band through their intervals.

    A cross marks a result that is not reliable. Values that are no numbers are drawn in order.

    Args:
        found: What `js.sweep` returned.
        ax: The axes to draw on. By default they are new.
        confidence: That of the band, at each value.

    Returns:
        The axes.

    Examples:
        >>> import jax, jaxsplit as js
        >>> def make_problem(threshold):
        ...     return js.Exceedance(lambda x: x, js.inputs.Normal(), threshold)
        >>> found = js.sweep(jax.random.key(0), make_problem, [0.0, 1.0], js.MonteCarlo(1000))
        >>> js.plot.curve(found).get_ylabel()
        'probability'
    """
    ax = axes_for(ax, found, Sweep)
    are_numbers = all(isinstance(value, int | float | np.number) for value in found.values)
    x = np.array(found.values if are_numbers else range(len(found)), float)
    order = np.argsort(x)
    figures = (found.p, *found.interval(confidence))
    p, low, high = (np.where(each > 0, each, np.nan)[order] for each in figures)
    (line,) = ax.plot(x[order], p, ".-", label="estimate")
    band = f"{confidence:.0%} intervals"
    ax.fill_between(x[order], low, high, color=line.get_color(), alpha=0.25, lw=0, label=band)
    if (doubted := ~found.reliable[order]).any():
        ax.plot(x[order][doubted], np.fmin(p, high)[doubted], "x", color="C3", label="not reliable")
    ax.set(yscale="log", xlabel="value" if are_numbers else "index", ylabel="probability")
    ax.legend()
    return ax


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
    ax = axes_for(ax, result, Result)
    replicas = replicas_of(result)
    result.tail(np.zeros(0))  # A run with no tail curve says so.
    knots = np.asarray(curve_of(replicas.runs).level)
    knots = np.unique(knots[np.isfinite(knots) & (knots >= knots[:, 0, 0].max())])
    x = replicas.request.sign * np.union1d(knots, np.linspace(knots[0], knots[-1], 200))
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
    ax = axes_for(ax, result, Result)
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
    ax = axes_for(ax, result, Result)
    rows = columns(result.samples)
    if rows.shape[1] == 1:
        ax.hist(rows[:, 0], bins=40, weights=result.weights)
        ax.set(xlabel="sample", ylabel="probability, given the event")
    else:
        ax.scatter(
            *pick(rows, coordinates),
            s=np.minimum(6 * len(rows) * result.weights, 100),
            alpha=0.4,
            lw=0,
        )
        ax.set(xlabel=f"coordinate {coordinates[0]}", ylabel=f"coordinate {coordinates[1]}")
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
    ax = axes_for(ax, reactive, ReactivePaths)
    tracks = [columns(x) for x in reactive.states]
    scalar = bool(tracks) and tracks[0].shape[1] == 1
    if scalar and potential is not None:
        raise ValueError("`potential` is drawn over the plane, and these states have one number.")
    for times, track in zip(reactive.times, tracks, strict=True):
        ax.plot(*((times, track[:, 0]) if scalar else pick(track, coordinates)), lw=0.8, alpha=0.8)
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
    ax = axes_for(ax, learned, Guide)
    rows = columns(states)
    if np.shape(times) not in ((), (len(rows),)):
        raise ValueError(f"`times` must be one time, or one for each of the {len(rows)} states.")
    times = np.broadcast_to(checks.numbers("times", times), len(rows))
    values = jax.vmap(learned.__call__)(times, states)
    label = "log chance of the event"
    if rows.shape[1] == 1:
        ax.plot(rows[:, 0], values, ".")
        ax.set(xlabel="state", ylabel=label)
        return ax
    dots = ax.scatter(*pick(rows, coordinates), c=values, s=12, lw=0)
    ax.figure.colorbar(dots, ax=ax, label=label)
    ax.set(xlabel=f"coordinate {coordinates[0]}", ylabel=f"coordinate {coordinates[1]}")
    return ax


def simulation(
    times: ArrayLike,
    amounts: Mapping[str, ArrayLike],
    ax: "Axes | None" = None,
    *,
    ids: str | Sequence[str] | None = None,
) -> "Axes":
    """Simulated amounts against time: the first ten paths, over a band that holds all the others.

    Args:
        times: Those that `Network.simulate` was given.
        amounts: What it returned.
        ax: The axes to draw on. By default they are new.
        ids: What to draw. By default the six that range most widely; the legend says if there are
            more.

    Returns:
        The axes.

    Examples:
        >>> import jaxsplit as js
        >>> len(js.plot.simulation([0, 1, 2], {"A": [[5, 4, 4], [5, 6, 8]]}).lines)
        2
    """
    if not isinstance(amounts, Mapping):
        raise TypeError(
            "`amounts` must be the dict that `Network.simulate` returned. Pass it second."
        )
    moments = checks.numbers("times", times)
    widest = sorted(amounts, key=lambda name: -np.ptp(amounts[name]))[:_MOST_IDS]
    names = widest if ids is None else [ids] if isinstance(ids, str) else list(ids)
    for name in names:
        if name not in amounts:
            raise ValueError(f"`ids` names {name!r}, and the simulation has only {list(amounts)}.")
        if np.shape(amounts[name])[1:] != np.shape(moments):
            raise ValueError(f"{name!r} must have a row for each path, as long as `times`.")
    ax = axes_for(ax, amounts, Mapping)
    handles = []
    for place, name in enumerate(names):
        paths = np.asarray(amounts[name])
        colour = f"C{place}"
        lines = ax.step(moments, paths[:_MOST_PATHS].T, where="post", color=colour, lw=0.8)
        handles.append(lines[0])
        if len(paths) > _MOST_PATHS:
            band = (paths.min(0), paths.max(0))
            ax.fill_between(moments, *band, step="post", color=colour, alpha=0.15, lw=0)
    is_cut = ids is None and len(names) < len(amounts)
    ax.legend(handles, names, title=f"{len(names)} of {len(amounts)}" if is_cut else None)
    ax.set(xlabel="time", ylabel="amount")
    return ax
