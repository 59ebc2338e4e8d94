"""What `AdaptiveKriging` reports beyond a `Result`."""

import math
from typing import NamedTuple

import jax
import numpy as np

from ..base.arrays import Counter
from ..base.records import stored
from ..base.status import Status
from ..base.types import Floats, Tree
from ..results.result import Result
from ..splitting.outcome import Request, Run
from .check import Estimate
from .study import Ending, Study

_SAMPLES = 1000
_GRID = 150
_GRID_MARGIN = 0.5
"""For two inputs, the surrogate is stored on a grid of this side, which reaches so far past the
calls."""
_FAMILIES = 30.0
"""The variance is part count and part bound, and is taken to have this many degrees of freedom."""


@stored("KrigingHistory", "calls p low high")
class History(NamedTuple):
    """The surrogate's probability after each round, and those of the two ends of its band."""

    calls: Floats
    p: Floats
    low: Floats
    high: Floats


@stored("KrigingMap", "inputs margin")
class Map(NamedTuple):
    """The surrogate on a grid of two inputs."""

    inputs: Tree
    margin: Floats
    """It is positive in the event."""


@stored("KrigingRecord", "inputs scores failed history map")
class Findings(NamedTuple):
    inputs: Tree
    scores: Tree
    failed: Floats
    history: History
    map: Map | None


@stored("KrigingResult", "log_p _runs _request")
class KrigingResult(Result):
    """The result of `AdaptiveKriging`. Its `samples` are failures of the surrogate."""

    @property
    def _findings(self) -> Findings:
        return jax.tree.map(lambda x: x[0], self._runs.fit)

    @property
    def inputs(self) -> Tree:
        """The inputs on which the score was called, along the first axis."""
        return self._findings.inputs

    @property
    def scores(self) -> Tree:
        """What it returned for each."""
        return self._findings.scores

    @property
    def history(self) -> History:
        """After each round: the `calls` so far, the surrogate's `p`, and its `low` and `high`."""
        return self._findings.history


def findings_of(result: KrigingResult) -> Findings:
    return result._findings


def _map(study: Study, ending: Ending) -> Map | None:
    if study.space.law.size != 2 or not len(study.points):
        return None
    low = study.points.min(axis=0) - _GRID_MARGIN
    high = study.points.max(axis=0) + _GRID_MARGIN
    grid = np.stack(np.meshgrid(*np.linspace(low, high, _GRID).T), axis=-1).reshape(-1, 2)
    mean = np.asarray(ending.optimist.verdicts(grid).mean)
    margin = mean.max(axis=1) if study.in_series else mean.min(axis=1)
    return Map(study.space.inputs(grid), margin.reshape(_GRID, _GRID))


def hits_of(study: Study, ending: Ending | None) -> tuple[np.ndarray, Tree]:
    """Some failures of the surrogate, evenly spaced by weight; and a system's shares of them."""
    band = None if ending is None else ending.band
    layout = None if study.model.problem.system is None else study.model.layout
    if band is None or band.p == 0:
        return study.points[:0], layout and layout.unflatten(np.full(layout.size, np.nan))
    reach = np.cumsum(band.weights * band.verdicts.fails())
    rows = np.searchsorted(reach, (np.arange(_SAMPLES) + 0.5) / _SAMPLES * reach[-1])
    mean = np.asarray(band.verdicts.mean)[rows]
    narrowness = mean / np.maximum(mean.std(axis=0), np.finfo(float).tiny)
    counted = mean >= 0 if study.in_series else narrowness == narrowness.min(axis=1, keepdims=True)
    shares = study.grouping.shares(counted.mean(axis=0), study.margins)
    return band.points[rows], layout and layout.unflatten(shares)


def _status(ending: Ending | None, rel_error: float | None) -> Status:
    if ending is None:
        return Status.NAN
    if ending.estimate.p == 0:
        return Status.EXTINCT
    return Status.BUDGET_SPENT if ending.estimate.rel_error > (rel_error or math.inf) else Status.OK


def _own_calls(study: Study) -> int:
    """The first study of a shared design also counts those that were chosen by none, or never
    finished."""
    first, *others = study.design
    if study is not first:
        return len(np.unique(study.points, axis=0))
    return len(first.model.calls) + first.call_log.extra_calls - sum(map(_own_calls, others))


def make_result(study: Study, ending: Ending | None, rel_error: float | None) -> KrigingResult:
    """The result of a run; or with no `ending`, of one that met a fault."""
    status = _status(ending, rel_error)
    estimate = Estimate(math.nan, math.nan, trusted=False) if ending is None else ending.estimate
    found = estimate.p > 0
    log_p = -math.inf if estimate.p == 0 else math.log(estimate.p)
    variance = estimate.rel_error**2 if found else 0.0
    hits, contributions = hits_of(study, ending)
    samples = study.space.inputs(hits if len(hits) else np.asarray(study.space.draws[:1]))
    inputs, scores = study.model.calls.table()
    history = History(*np.array(study.stages, float).reshape(-1, 4).T)
    failed = (
        study.model.fails(study.model.all_margins()) if study.model.calls else np.zeros(0, bool)
    )
    calls = _own_calls(study) if len(study.design) > 1 else len(failed) + study.call_log.extra_calls
    run = Run(
        log_p=np.array(log_p),
        status=np.int32(status),
        variance=np.array(variance),
        ideal=np.array(variance),
        families=np.array(_FAMILIES if found else 1.0),
        cost=np.array(Counter.of_int(calls)),
        lane_steps=np.array(float(calls)),
        goal=np.array(0.0),
        hits=np.array(len(hits)),
        samples=samples,
        ancestors=np.arange(max(len(hits), 1)),
        fit=Findings(inputs, scores, failed, history, ending and _map(study, ending)),
        contributions=contributions,
        findings={
            "poor_surrogate": not estimate.trusted,
            "flat_component": found and bool(study.unlearned.size),
        },
    )
    request = Request(
        method="AdaptiveKriging",
        n=study.n,
        event=study.model.problem.event,
        paths=False,
        guided=False,
        weighted=True,
        ranking="AdaptiveKriging",
    )
    return KrigingResult(
        np.float64(log_p), jax.tree.map(lambda x: np.asarray(x)[None], run), request
    )
