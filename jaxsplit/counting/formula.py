"""Formulas in conjunctive normal form, and what can be settled without sampling."""

import collections
from collections.abc import Iterable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import numpy as np

from ..base import checks
from ..base.formatting import Table
from ..base.records import Record, set_fields, static

MOST_VARIABLES = 10_000_000


class Formula(Table, Record):
    """A conjunction of clauses. The literal 3 is variable 3, and -3 is its negation.

    Args:
        variables: How many there are. They are numbered from 1.
        clauses: Each is a sequence of literals, of which at least one must be true.
        projection: The variables of a projected count, if the file asked for one.
        weighted: Whether the file gave weights.

    Examples:
        >>> import jaxsplit as js, numpy as np
        >>> formula = js.Formula(2, [(1, -2)])
        >>> formula.holds(np.array([[True, True], [False, True]])).tolist()
        [True, False]
    """

    variables: int = static()
    clauses: Any = static()
    _: KW_ONLY
    projection: tuple[int, ...] | None = static(default=None)
    weighted: bool = static(default=False)

    def __post_init__(self) -> None:
        variables = checks.integer("variables", self.variables, 0, MOST_VARIABLES)
        clauses = tuple(map(tuple, self.clauses))
        flat = np.array([literal for clause in clauses for literal in clause])
        if flat.size and (flat.dtype.kind != "i" or not 0 < np.abs(flat).min() <= variables):
            raise ValueError("`clauses` must hold integer literals other than 0, such as [1, -2].")
        if flat.size and np.abs(flat).max() > variables:
            raise ValueError(f"`clauses` name a variable beyond `variables={variables}`. Raise it.")
        set_fields(self, variables=variables, clauses=clauses)

    def holds(self, assignments: Any) -> np.ndarray:
        """Whether each row of truth values satisfies every clause."""
        rows = np.asarray(assignments, bool)
        if rows.shape[-1:] != (self.variables,):
            raise ValueError(f"`assignments` must have {self.variables} columns, not {rows.shape}.")
        satisfied = np.ones(rows.shape[:-1], bool)
        for clause in self.clauses:
            literals = np.array(clause, int)
            satisfied &= (rows[..., np.abs(literals) - 1] == (literals > 0)).any(-1)
        return satisfied

    def table_rows(self) -> list[tuple[str, str]]:
        return [("variables", f"{self.variables:,}"), ("clauses", f"{len(self.clauses):,}")]


class Reduced(NamedTuple):
    forced: set[int]
    """The literals that every solution has."""
    clauses: list[tuple[int, ...]]
    """What remains. Each names a variable at most once."""


def reduce(clauses: Iterable[tuple[int, ...]]) -> Reduced | None:
    """Drop repeats and tautologies, and propagate unit clauses; None on a contradiction."""
    distinct = dict.fromkeys(frozenset(clause) for clause in clauses)
    remaining = [set(c) for c in distinct if not any(-literal in c for literal in c)]
    if not all(remaining):
        return None
    holding = collections.defaultdict(list)
    for clause in remaining:
        for literal in clause:
            holding[literal].append(clause)
    forced: set[int] = set()
    units = [literal for clause in remaining if len(clause) == 1 for literal in clause]
    while units:
        literal = units.pop()
        if literal in forced:
            continue
        forced.add(literal)
        for clause in holding[-literal]:
            clause.remove(-literal)
            if not clause:
                return None
            if len(clause) == 1:
                units.extend(clause)
    left = (tuple(sorted(clause)) for clause in remaining if forced.isdisjoint(clause))
    return Reduced(forced, list(dict.fromkeys(left)))
