"""The studies of a sweep, which share one design if its values have one solver.

A solver may read whatever `make_problem` has just set, such as a file, and no digest sees that. So
a value is set up again before each of its calls, and inputs that another value has scored are
scored again under it.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..base.types import Tree
from ..files import identity
from ..inputs.structure import Joint
from ..kernels.target import example
from ..run.arguments import Call
from .calls import CostlyScore, StudyLog, as_vector, row_of
from .space import InputSpace, UsersSpace
from .study import Ending, Study, fewest_calls, first_calls

_BEYOND_NOISE = 100
"""A noisy solver has changed if it moves by this many times as much as it does by itself."""
_MOST_DESIGNS = 4
"""The first design is drawn from the laws of this many problems, spread over the sweep."""
_FEWEST_CHECKS = 3
_VISITS = 3
"""Batches are small enough for each problem to learn in this many rounds."""
_SMALLEST_BATCH = 3


class SolversDiffer(Exception):
    """The values cannot share their calls."""


class Solvers:
    """`set_up(index)` calls `make_problem` on a value."""

    def __init__(self, studies: Sequence[Study], set_up: Callable[[int], object]) -> None:
        self.studies = studies
        self.call_log = studies[0].call_log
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
        self.call_log.extra_calls = self.calls + len(self.studies)

    def compare_at_boundaries(self) -> None:
        """Hold each value to another's call where that matters most to it: near its boundary."""
        call_log = self.call_log
        is_due = call_log.extra_calls > len(self.studies) and not any(call_log.checking)
        for index, study in enumerate(self.studies if is_due else ()):
            sizes = [len(x) for x in call_log.batches]
            owners = np.repeat(call_log.owners, sizes)[: len(study.margins)]
            if np.all(owners == index):
                continue
            distances = np.abs(study.grouping.margins(study.margins) / study.units).min(axis=1)
            row = int(np.where(owners == index, np.inf, np.nan_to_num(distances)).argmin())
            point = np.vstack(call_log.batches)[[row]]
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


def can_share(models: Sequence[CostlyScore], codes: Sequence[str | None]) -> bool:
    """Whether the problems seem to have one score, of inputs of one form."""
    first, *others = models
    form = example(Joint(first.problem.inputs))
    is_known = codes[0] is not None or all(x.problem.score is first.problem.score for x in others)
    has_one_form = all(example(Joint(x.problem.inputs)) == form for x in others)
    return bool(others) and is_known and has_one_form and len(set(codes)) == 1


def assembled(
    call: Call, models: Sequence[CostlyScore], call_log: StudyLog, n: int, batch: int
) -> list[Study]:
    laws = [Joint(model.problem.inputs) for model in models]
    has_one_law = len({(identity.of_numbers(law), identity.of_code(law)) for law in laws}) == 1
    spaces: Sequence[InputSpace]
    spaces = [InputSpace.of(laws[0])] * len(laws) if has_one_law else UsersSpace.shared_by(laws)
    pairs = zip(models, spaces, strict=True)
    studies = [Study(call, model, space, call_log, n, batch) for model, space in pairs]
    for study in studies:
        study.design = studies
        study.model.calls = models[0].calls
    fewest = fewest_calls(spaces[0].centre.size) + (_FEWEST_CHECKS + 1) * len(studies)
    if n < fewest:
        raise ValueError(
            f"The values share their `n` calls, and these {len(studies)} need at least {fewest}. "
            "Raise `n`, or take fewer values."
        )
    return studies


def run(studies: list[Study], solvers: Solvers) -> list[Ending]:
    """Learn for each problem in turn, back and forth; and then check each."""
    first = studies[0]
    call_log = first.call_log
    is_new = not (call_log.inherited or call_log.extra_calls or call_log.batches[1:])
    designers = np.unique(np.linspace(0, len(studies) - 1, _MOST_DESIGNS).round().astype(int))
    calls_each = math.ceil(first_calls(first.space.centre.size) / designers.size)
    first.score_design(calls_each)
    if is_new:
        solvers.compare_at_first()
    for index in designers[1:]:
        studies[index].score_design(calls_each)
    for study in studies:
        study.begin()
    while first.round < call_log.inherited:
        study = studies[call_log.owners[first.round]]
        study.learn(*study.survey(), total=1)

    reserve = min(max(first.reserve, _FEWEST_CHECKS * len(studies)), first.left)
    if reserve < len(studies):
        raise ValueError("`n` leaves no call to check each value with. Raise it further.")
    size = math.ceil((first.left - reserve) / (_VISITS * len(studies)))
    size = min(max(size, _SMALLEST_BATCH), first.batch)
    for study in itertools.cycle([*studies, *reversed(studies)]):
        if first.left <= reserve:
            break
        study.learn(*study.survey(), total=min(size, first.left - reserve))
    solvers.compare_at_boundaries()
    shares = np.array_split(range(reserve), len(studies))
    pairs = zip(studies, shares, strict=True)
    return [study.put_to_the_test(study.survey()[0], len(share)) for study, share in pairs]
