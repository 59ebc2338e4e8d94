"""The studies of a sweep, which share one score and all its calls."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..files import identity
from ..inputs.structure import Joint
from ..kernels.target import example
from ..run.calls import Call
from .call_log import Ledger
from .calls import CostlyScore
from .solvers import Solvers
from .space import InputSpace, UsersSpace
from .study import Ending, Study, fewest_calls, first_calls

_MOST_DESIGNS = 4
"""The first design is drawn from the laws of so many problems, spread over the sweep."""
_FEWEST_CHECKS = 3
_VISITS = 3
"""Batches are small enough for each problem to learn in so many rounds."""
_SMALLEST_BATCH = 3


def can_share(models: Sequence[CostlyScore], codes: Sequence[str | None]) -> bool:
    """Whether the problems seem to have one score, of inputs of one form."""
    first, *others = models
    form = example(Joint(first.problem.inputs))
    is_known = codes[0] is not None or all(x.problem.score is first.problem.score for x in others)
    has_one_form = all(example(Joint(x.problem.inputs)) == form for x in others)
    return bool(others) and is_known and has_one_form and len(set(codes)) == 1


def assembled(
    call: Call, models: Sequence[CostlyScore], ledger: Ledger, n: int, batch: int
) -> list[Study]:
    laws = [Joint(model.problem.inputs) for model in models]
    has_one_law = len({(identity.of_numbers(law), identity.of_code(law)) for law in laws}) == 1
    spaces: Sequence[InputSpace]
    spaces = [InputSpace.of(laws[0])] * len(laws) if has_one_law else UsersSpace.shared_by(laws)
    pairs = zip(models, spaces, strict=True)
    studies = [Study(call, model, space, ledger, n, batch) for model, space in pairs]
    for study in studies:
        study.company = studies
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
    ledger = first.ledger
    is_new = not (ledger.inherited or ledger.extra_calls or ledger.batches[1:])
    designers = np.unique(np.linspace(0, len(studies) - 1, _MOST_DESIGNS).round().astype(int))
    calls_each = math.ceil(first_calls(first.space.centre.size) / designers.size)
    first.score_design(calls_each)
    if is_new:
        solvers.compare_at_first()
    for index in designers[1:]:
        studies[index].score_design(calls_each)
    for study in studies:
        study.begin()
    while first.round < ledger.inherited:
        study = studies[ledger.owners[first.round]]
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
