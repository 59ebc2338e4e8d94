"""Whether the values of a sweep have one solver.

A solver may read whatever `make_problem` has just set, such as a file, and no digest sees that. So
a value is set up again before each of its calls, and inputs that another value has scored are
scored again under it.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from ..base.types import Tree
from ..files import identity
from .calls import CostlyScore, as_vector, row_of
from .study import Study

_BEYOND_NOISE = 100
"""A noisy solver has changed if it moves by so many times as much as it does by itself."""


class SolversDiffer(Exception):
    """The values cannot share their calls."""


class Solvers:
    """`set_up(index)` calls `make_problem` on a value."""

    def __init__(self, studies: Sequence[Study], set_up: Callable[[int], object]) -> None:
        self.studies = studies
        self.ledger = studies[0].ledger
        self.set_up = set_up
        self.current: int | None = None
        self.are_on_host = studies[0].model.is_on_host
        self.calls = 0
        for index, study in enumerate(studies if self.are_on_host else ()):
            study.model.before_calls = functools.partial(self._switch_to, index)

    def _switch_to(self, index: int) -> None:
        if index != self.current:
            self.set_up(index)
            self.current = index

    def compare_at_first(self) -> None:
        """While all calls are the first value's, hold to one of them the last value, and each with
        a function of its own. Set calls aside for `compare_at_boundaries` too."""
        if not self.are_on_host:
            return
        first, *others = self.studies
        own = {
            id(x.model.function): x for x in others if x.model.function is not first.model.function
        }
        inputs, _ = first.model.calls.table()
        margins = first.model.all_margins()
        # The call that lies furthest from the usual is the least likely to be on a plateau.
        row = int(np.abs(np.nan_to_num(margins - np.median(margins, axis=0))).sum(axis=1).argmax())
        for study in own.values() or others[-1:]:
            self._compare(study, 0, row_of(inputs, [row]))
        self.ledger.extra_calls = self.calls + len(self.studies)

    def compare_at_boundaries(self) -> None:
        """Hold each value to another's call where that matters most to it: near its boundary."""
        ledger = self.ledger
        is_due = ledger.extra_calls > len(self.studies) and not any(ledger.checking)
        for index, study in enumerate(self.studies if is_due else ()):
            sizes = [len(x) for x in ledger.batches]
            owners = np.repeat(ledger.owners, sizes)[: len(study.margins)]
            if np.all(owners == index):
                continue
            distances = np.abs(study.grouping.margins(study.margins) / study.units).min(axis=1)
            row = int(np.where(owners == index, np.inf, np.nan_to_num(distances)).argmin())
            point = np.vstack(ledger.batches)[[row]]
            self._compare(study, owners[row], self.studies[owners[row]].space.inputs(point))

    def _score(self, model: CostlyScore, inputs: Tree) -> np.ndarray:
        self.calls += 1
        ((_, scores),) = model.call_as_set_up(inputs)
        return as_vector(scores)

    def _compare(self, study: Study, owner: int, inputs: Tree) -> None:
        model = study.model
        known = model.calls.table()[1]
        stored = as_vector(model.calls.answer_at(row_of(inputs, 0)))
        columns = np.array([as_vector(row_of(known, row)) for row in range(len(model.calls))]).T
        rounding = [
            identity.tolerance(np.append(column, x), np.finfo(float).eps)[-1]
            for column, x in zip(columns, stored, strict=True)
        ]
        model.before_calls()
        here = self._score(model, inputs)
        if np.allclose(here, stored, rtol=0, atol=rounding):
            return
        self._switch_to(owner)
        there = self._score(model, inputs)
        is_own_function = model.function is not self.studies[owner].model.function
        if is_own_function and not np.allclose(there, stored, rtol=0, atol=rounding):
            raise ValueError(
                "The values' solvers look alike, and give different answers at one input. If they "
                "differ, make what differs a constant among the `inputs`. If the solver is noisy, "
                "define it once, outside `make_problem`."
            )
        with np.errstate(invalid="ignore"):
            noise = np.nan_to_num(np.abs(there - stored))
        if not np.allclose(here, stored, rtol=0, atol=rounding + _BEYOND_NOISE * noise):
            raise SolversDiffer
