"""Figures of Kriging, design points and Lipschitz bounds."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from ..base.formatting import named_numbers
from ..design.points import DesignPoints
from ..kriging.result import KrigingResult, findings_of
from ..lipschitz.bounds import Bounds
from .axes import axes_for, columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {-1: ("outside", "#d5dde5"), 0: ("uncertain", "#f2b134"), 1: ("inside", "#b5323c")}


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
    ax = axes_for(ax, result, KrigingResult)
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
    ax = axes_for(ax, result, KrigingResult)
    found = findings_of(result)
    if found.map is None:
        raise ValueError("The boundary can be drawn for two random inputs. Try `convergence`.")
    grid = columns(found.map.inputs)
    shown = np.argsort(np.ptp(grid, axis=0) == 0, kind="stable")[:2]  # Constants come last.
    ax.contour(
        *grid[:, shown].T.reshape(2, *found.map.margin.shape), found.map.margin, [0], colors="k"
    )
    points = columns(found.inputs)[:, shown]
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
    ax = axes_for(ax, found, DesignPoints)
    names, shares = zip(
        *sorted(named_numbers(found.importance), key=lambda row: row[1])[-20:], strict=True
    )
    ax.barh(range(len(names)), shares)
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set(xlabel="share of the importance", title=f"beta = {found.beta[0]:.4g}")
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
    ax = axes_for(ax, result, Bounds)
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
    ax = axes_for(ax, result, Bounds)
    for name in ("upper", "lower"):
        values = getattr(result.history, name)
        calls = np.arange(1, result.calls + 1)
        ax.step(calls, np.where(values > 0, values, np.nan), where="post", label=f"{name} bound")
    ax.set(yscale="log", xlabel="calls", ylabel="probability")
    ax.legend()
    return ax
