"""The dyadic tree, on the host in float64.

A row stands for a cube that has been split, and its columns for the children. The unit of work is
one call, at the centre of one child, so a child that is not worth a call never gets one.
"""

import heapq
from typing import Any

import numpy as np

from ..base.types import Real
from .calls import Caller, Constant
from .domain import Domain
from .masses import Exact, Sampled, corners

OUTSIDE = -1
UNCERTAIN = 0
INSIDE = 1
SPLIT = 2


def _grown(table: np.ndarray, rows: int) -> np.ndarray:
    if rows <= len(table):
        return table
    return np.concatenate([table, np.zeros(max(rows, 2 * len(table)) - len(table), table.dtype)])


class CubeTree:
    def __init__(self, domain: Domain, masses: Exact | Sampled, by_level: bool) -> None:
        self.domain = domain
        self.masses = masses
        self.by_level = by_level
        self.corners = corners(domain.size)
        size = (domain.size,)
        children = (len(self.corners),)
        row: Any = [
            ("parent", int),
            ("child", int),
            ("depth", int),
            ("index", float, size),
            ("share", float, children),
            ("mass", float, children),
            # The mass, with a child that no chain ended in taken to have had one.
            ("ceiling", float, children),
            ("label", np.int8, children),
            ("queue", np.int32, children),
        ]
        call: Any = [("row", int), ("child", int), ("score", float), ("point", float, size)]
        self._rows = np.zeros(16, row)
        self._calls = np.zeros(16, call)
        self.rows = self._rows[:0]
        self.calls = self._calls[:0]
        self.heap: list[tuple[float, int, int]] = []
        self.lower = 0.0
        self.gap = 1.0
        self._summed = 1.0
        """Given the box: the mass inside, the mass uncertain, and the latter when last added up."""
        self._split(np.array([-1]), np.array([0]))

    def box(self, index: np.ndarray, depth: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        low = self.domain.low
        side = (self.domain.high - self.domain.low) * 0.5 ** depth[..., None]
        return low + index * side, np.minimum(low + (index + 1) * side, self.domain.high)

    def cube(self, rows: np.ndarray, children: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The index and the depth of some children."""
        return 2 * self.rows["index"][rows] + self.corners[children], self.rows["depth"][rows] + 1

    def _split(self, parents: np.ndarray, children: np.ndarray) -> None:
        first = len(self.rows)
        self._rows = _grown(self._rows, first + len(parents))
        mass: Real
        ceiling: Real
        new = self._rows[first : first + len(parents)]
        mass = 1.0
        ceiling = 1.0
        new["parent"] = parents
        new["child"] = children
        if first:
            new["index"], new["depth"] = self.cube(parents, children)
            mass, ceiling = (
                self.rows[name][parents, children, None] for name in ("mass", "ceiling")
            )
        new["share"] = self.masses.shares(*self.box(new["index"], new["depth"]), first)
        new["mass"] = mass * new["share"]
        least = new["share"].any(1, keepdims=True) / self.masses.n if self.masses.n else 0
        new["ceiling"] = ceiling * np.maximum(new["share"], least)
        order = np.argsort(-new["ceiling"], kind="stable")
        new["queue"] = np.arange(order.shape[1]) if self.by_level else order
        self.rows = self._rows[: first + len(parents)]
        for row in range(first, len(self.rows)):
            self._offer(row, 0)

    def _offer(self, row: int, place: int) -> None:
        """Queue a row's next child. The heap holds one child of each row at a time."""
        if place < len(self.corners):
            ceiling = self.rows["ceiling"][row, self.rows["queue"][row, place]]
            if self.by_level or ceiling > 0:
                heapq.heappush(self.heap, (0.0 if self.by_level else -ceiling, row, place))

    def _take(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        rows: list[int] = []
        children: list[int] = []
        while self.heap and len(rows) < most:
            _, row, place = heapq.heappop(self.heap)
            rows.append(row)
            children.append(self.rows["queue"][row, place])
            self._offer(row, place + 1)
        return np.array(rows), np.array(children)

    def grow(self, most: int, caller: Caller, constant: Constant, sign: int, goal: float) -> None:
        """Score the centres of the next `most` cubes, and label them (Definition 3.1)."""
        rows, children = self._take(most)
        low, high = self.box(*self.cube(rows, children))
        centres = (low + high) / 2
        first = len(self.calls)
        scores = caller(centres)
        self._calls = _grown(self._calls, first + len(rows))
        self.calls = self._calls[: first + len(rows)]
        new = self.calls[first:]
        new["row"] = rows
        new["child"] = children
        new["score"] = scores
        new["point"] = centres
        constant.test_new(self.calls["point"], self.calls["score"], first)

        margin = sign * (scores - goal)
        reach = constant.reach((high - low) / 2)
        rounding = 4 * caller.precision * (np.abs(scores) + abs(goal) + constant.reach(centres))
        labels = np.where(np.abs(margin) > reach + rounding, np.sign(margin), SPLIT)
        # A cube that rounding has caught up with stays uncertain.
        spacing = np.spacing(np.maximum(np.abs(self.domain.low), np.abs(self.domain.high)))
        spent = (reach < rounding) | np.any(high - low < 32 * spacing, 1)
        labels = np.where((labels == SPLIT) & spent, UNCERTAIN, labels)
        self.rows["label"][rows, children] = labels
        masses = self.rows["mass"][rows, children]
        if np.any(labels == SPLIT):
            self._split(rows[labels == SPLIT], children[labels == SPLIT])
        self.lower += masses[labels == INSIDE].sum()
        self.gap -= masses[np.abs(labels) == 1].sum()
        if self.gap < 1e-6 * self._summed:  # Subtraction has used up its digits.
            self.gap = self._summed = self.rows["mass"][self.rows["label"] == UNCERTAIN].sum()

    def history(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds given the box, after each call. Only positive terms are ever added."""
        places = self.calls["row"], self.calls["child"]
        labels = self.rows["label"][places]
        masses = self.rows["mass"][places]
        lower = np.cumsum(masses * (labels == INSIDE))
        upper = lower[-1] + self.rows["mass"][self.rows["label"] == UNCERTAIN].sum()
        return lower, np.cumsum(np.append(upper, (masses * (labels == OUTSIDE))[:0:-1]))[::-1]

    def variance(self, counted: np.ndarray) -> float:
        """The variance of the `counted` leaves' mass: Theorem 4.4, in one pass up the tree.

        Its double sum regroups by the multinomial draw at each split cube w, which contributes
        p(w)**2 times the variance, over w's children, of the share of a child that is counted.
        """
        rows = self.rows
        shares = counted.astype(float)
        order = np.argsort(-rows["depth"], kind="stable")
        for level in np.split(order, np.flatnonzero(np.diff(rows["depth"][order])) + 1)[:-1]:
            means = (rows["share"][level] * shares[level]).sum(1)
            shares[rows["parent"][level], rows["child"][level]] = means
        means = (rows["share"] * shares).sum(1, keepdims=True)
        spread = (rows["share"] * (shares - means) ** 2).sum(1)
        return float((rows["mass"].sum(1) ** 2 * spread).sum() / self.masses.n)
