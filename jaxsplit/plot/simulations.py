"""A figure of plain paths, by which to choose a threshold."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..base import checks
from .axes import axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IDS = 6
_MOST_PATHS = 10
"""More lines than these could not be told apart."""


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
