"""The small chain of the modes, solved exactly, and the errors that its estimates bring.

Each node has a row of means over one of its cycles: the length, the time in the event, the onsets
of the event, and the chance of ending in each node. Together they are a Markov renewal process, as
in milestoning (Faradjian and Elber, "Computing time scales from reaction coordinates by
milestoning").
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from ..base.formatting import describe
from ..base.records import stored
from ..base.types import Tree
from .modes import AT_REST, AT_REST_IN_EVENT, NODES, START

TIME, IN_EVENT, ONSETS = range(NODES, NODES + 3)
COLUMNS = NODES + 3
_RESTART = 1e-250
"""Every node leads back to the start at this rate, so the chain has one stationary law. Those that
are never left then share it by the chances of ending there."""
_TRANSIENT = 1e-120
"""A node that has a smaller share of the time owes it to those restarts."""
_NUDGE = 1e-6
"""Derivatives are taken by this relative change."""
_HEAVY_SHARE = 0.25
_NEGLIGIBLE_ERROR = 0.02
"""A figure is doubted if one path holds that share of its variance, and moves it by this much."""


@stored("Mode", "state time_share event_share")
class Mode(NamedTuple):
    """A set of states in which the process stays for long."""

    state: Tree
    """A typical one."""
    time_share: float
    event_share: float
    """Of the time in the event, or of the first passages, the share that begins in this mode."""


def mode_rows(modes: tuple[Mode, ...]) -> list[tuple[str, str]]:
    """For a result's table. A single mode goes without saying."""

    def rounded(x: np.ndarray) -> np.ndarray:
        return np.char.mod("%.4g", x).astype(float) if x.dtype.kind == "f" else x

    text = "{:.3g}% of the time and {:.3g}% of the event, around {}"
    return [
        (f"mode {i}", text.format(100 * x.time_share, 100 * x.event_share, describe(x.state)))
        for i, x in enumerate(jax.tree.map(lambda x: rounded(np.asarray(x)), modes), 1)
        if len(modes) > 1
    ]


class Part(NamedTuple):
    """An estimate of some of a node's row. Its error lies in rows that are shaped like that."""

    node: int
    mean: np.ndarray
    deviations: np.ndarray
    """What independent paths, or families of them, have added to it."""
    common: np.ndarray | None = None
    """One more, which scales all its columns alike."""
    by_entrance: tuple[np.ndarray, np.ndarray] | None = None
    """The deviations by the long paths that gave the entrances; and what the luck of the draw
    among those adds to them, which is no error."""
    dof: float = np.inf
    doubt: str | None = None

    @staticmethod
    def only(node: int, column: int, value: float, rel_error: float = 0.0) -> "Part":
        """An estimate of one entry."""
        mean = value * (np.arange(COLUMNS) == column)
        return Part(node, mean, np.zeros((0, COLUMNS)), common=rel_error * mean)

    def variance(self, slope: np.ndarray) -> float:
        variance = np.sum((self.deviations @ slope) ** 2)
        variance += 0 if self.common is None else (self.common @ slope) ** 2
        if self.by_entrance is None:
            return float(variance)
        lanes, luck = self.by_entrance
        return float(max(variance, np.sum((lanes @ slope) ** 2) - (luck @ slope) ** 2))


def table_of(parts: list[Part]) -> np.ndarray:
    """A row for each node. The cycles of a state of rest last a unit of time."""
    table = np.zeros((NODES, COLUMNS))
    table[[AT_REST, AT_REST_IN_EVENT], TIME] = table[AT_REST_IN_EVENT, IN_EVENT] = 1
    for part in parts:
        table[part.node] += part.mean
    return table


def cycles_in(table: np.ndarray) -> np.ndarray:
    """How many cycles each node makes, for one of the start. No small chance is lost to a
    difference (Grassmann, Taksar and Heyman, "Regenerative analysis and steady state distributions
    for Markov chains")."""
    moves = table[:, :NODES].copy()
    moves[:, START] += _RESTART * table[:, TIME]
    used = [node for node in range(1, NODES) if moves[:, node].any()]
    for node in reversed(used):
        moves[:node, node] /= moves[node, :node].sum()
        moves[:node, :node] += np.outer(moves[:node, node], moves[node, :node])
    cycles = np.zeros(NODES)
    cycles[START] = 1
    for node in used:
        cycles[node] = cycles[:node] @ moves[:node, node]
    return cycles


def lasting_cycles(table: np.ndarray) -> np.ndarray:
    """How many cycles each node makes in a unit of time, in the long run."""
    cycles = cycles_in(table)
    cycles /= cycles @ table[:, TIME]
    return np.where(cycles * table[:, TIME] > _TRANSIENT, cycles, 0)


def log_mean_time(table: np.ndarray) -> float:
    """That from the start back to it, which is where a passage leads."""
    time = cycles_in(table) @ table[:, TIME]
    with np.errstate(divide="ignore"):
        return float(np.log(time) if time * _RESTART < _TRANSIENT else np.inf)


Figure = Callable[[np.ndarray], float]
"""From a table, the logarithm of an answer."""


class Estimate(NamedTuple):
    log_value: float
    rel_error: float
    dof: float
    is_heavy: bool = False
    """Whether a few paths carry it."""


def change_by(figure: Figure, table: np.ndarray, entry: tuple[int, int], factor: float) -> float:
    """How the figure changes if one entry is multiplied by `factor`."""
    changed = table.copy()
    changed[entry] *= factor
    before, after = figure(table), figure(changed)
    return 0.0 if before == after else after - before


def estimate_of(figure: Figure, parts: list[Part]) -> Estimate:
    """The figure and its error, by the delta method."""
    table = table_of(parts)
    if not np.isfinite(log_value := figure(table)):
        return Estimate(log_value, np.inf, 1.0)
    slopes = np.zeros_like(table)
    for node, column in zip(*np.nonzero(table[:AT_REST]), strict=True):
        change = change_by(figure, table, (node, column), 1 + _NUDGE)
        slopes[node, column] = change / (_NUDGE * table[node, column])
    variances = np.array([part.variance(slopes[part.node]) for part in parts])
    variance = variances.sum()
    # Satterthwaite's count of the degrees of freedom.
    spread = np.sum((variances / max(variance, 1e-300)) ** 2 / [part.dof for part in parts])
    heaviest = max(np.abs(part.deviations @ slopes[part.node]).max(initial=0) for part in parts)
    is_heavy = heaviest**2 > max(_NEGLIGIBLE_ERROR**2, _HEAVY_SHARE * variance)
    return Estimate(log_value, variance**0.5, 1 / spread if spread else np.inf, bool(is_heavy))
