"""The share of time for which an event holds, in the long run."""

import math
import warnings
from typing import NamedTuple

import jax
import numpy as np

from ..base import checks
from ..base.formatting import Table, bracket, scientific
from ..base.records import Record, evolve, static, stored
from ..base.status import ReliabilityWarning
from ..base.types import FilePath
from ..ensemble import WeightedEnsemble
from ..processes.passage import Passage
from ..processes.problems import FirstPassage
from ..results import uncertainty
from ..results.result import Result, replicas_of
from ..run.arguments import check_problem
from ..splitting.method import Method
from .cycles import InCycle, in_cycles
from .entrances import Entrances
from .long_paths import LongPaths, NoMeanTime, rows_of
from .settling import Settled
from .studies import LEAST_UNSEEN, Study, study_of
from .tallies import KeepingHits, Tally, endless, tallied

_USUAL_N = 40_000
"""The hits' stays, and the states in which their cycles start, add to the error of their chance."""
_ENOUGH_SEEN = 20
"""With this many hits among them, the plain cycles show how long the successful ones last."""
_HEAVY_SHARE = 0.25
"""A figure is doubted if one cycle holds this share of its variance."""
_NEGLIGIBLE_ERROR = 0.02
"""But not if it moves the figure by less than this."""
_MOST_REPEATS = 16
"""A run from each hit costs about as much as the method's own, so there are no more on average."""
_COMES_TO_REST = (
    "A path came to a state with no rate left, so the process does not keep returning, and its "
    "long run is that of where it ends. Add the repairs that lead back; or ask `js.estimate` for "
    "the chance of reaching the threshold."
)


@stored(
    "LongRun",
    "log_p rel_error _dof log_frequency frequency_error duration_error cost floor cycle_time "
    "warning",
)
class LongRun(Table, Record):
    """The share of time for which an event holds, how often it begins, and how long it lasts.

    Examples:
        >>> import jax, jaxsplit as js
        >>> unit = js.JumpProcess(lambda down: [1.0 * (1 - down), 4.0 * down], [1, -1])
        >>> found = js.long_run(jax.random.key(0), js.FirstPassage(unit, 0, lambda down: down, 1))
        >>> round(found.p, 1), round(found.frequency, 1), round(1 / found.duration)
        (0.2, 0.8, 4)
    """

    log_p: float
    rel_error: float
    _dof: float = 1.0
    log_frequency: float = math.nan
    frequency_error: float = math.inf
    duration_error: float = math.inf
    """These two are relative standard errors."""
    cost: int = 0
    """Steps of the process, all told."""
    floor: float | None = None
    """The boundary of a cycle."""
    cycle_time: float | None = None
    warning: str | None = static(default=None)

    @property
    def p(self) -> float:
        """The share of time."""
        return float(np.exp(self.log_p))

    @property
    def frequency(self) -> float:
        """How often the event begins, in a unit of time. For a diffusion it depends on `dt`."""
        return float(np.exp(self.log_frequency))

    @property
    def duration(self) -> float:
        """For how long it then holds, on average: `p` over `frequency`."""
        with np.errstate(invalid="ignore"):
            return float(np.exp(np.subtract(self.log_p, self.log_frequency)))

    @property
    def reliable(self) -> bool:
        """False when the run's own diagnostics say not to trust its interval."""
        return self.warning is None

    def log_interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """The logarithms of the ends of `interval`."""
        radius = uncertainty.deviations(np, confidence, self._dof) * self.rel_error
        if radius == np.inf:
            return -math.inf, 0.0
        return float(self.log_p - radius), float(min(self.log_p + radius, 0))

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """A confidence interval for `p`."""
        low, high = self.log_interval(confidence)
        return math.exp(low), math.exp(high)

    def table_rows(self) -> list[tuple[str, str]]:
        def percent(error: float) -> str:
            return f"{error:.1%}" if error < np.inf else "undefined"

        rows = [
            ("share of time", scientific(self.log_p)),
            ("95% interval", bracket(*self.log_interval())),
            ("relative error", percent(self.rel_error)),
            ("frequency", f"{scientific(self.log_frequency)} ± {percent(self.frequency_error)}"),
            ("mean duration", f"{self.duration:.4g} ± {percent(self.duration_error)}"),
            ("cost", f"{self.cost:,} steps"),
        ]
        return rows + ([("warning", self.warning)] if self.warning else [])


class _Sojourns(NamedTuple):
    """What each hit did in the rest of its cycle."""

    time: np.ndarray
    onsets: np.ndarray
    """That by which it became a hit counts too."""
    rest: np.ndarray


def _run_on(paths: LongPaths, passage: Passage, success: Result, effort: int) -> _Sojourns:
    """The means over `effort` runs from a hit of average weight. Each hit gets runs in proportion
    to its weight, since the luck of one stay would otherwise multiply that of a heavy hit."""
    hits: InCycle = success.samples
    weights = np.asarray(success.weights, float)
    repeats = np.maximum(np.rint(effort * weights / weights.mean()), 1).astype(int)
    origins = np.repeat(np.arange(weights.size), repeats)
    parts = []
    for rows in np.array_split(origins, -(-origins.size // paths.lanes)):
        segment = paths.run(passage, Tally.begun(rows_of(hits, rows)))
        paths.require_moving(segment.states.inner.inner, segment.hit)
        parts.append((segment.states.time, segment.states.onsets, segment.durations))
    time, onsets, rest = (
        np.bincount(origins, np.concatenate(x)) / repeats for x in zip(*parts, strict=True)
    )
    return _Sojourns(time, onsets + (np.asarray(success.durations) > 0), rest)


def _sojourns(paths: LongPaths, passage: Passage, success: Result) -> _Sojourns:
    """The means over so many runs from each hit that they add little to the method's error."""
    trial = _run_on(paths, passage, success, effort=1)
    weights = np.asarray(success.weights, float)
    mean = max(weights @ trial.time, np.finfo(float).tiny)
    noise = np.sum((weights * (trial.time / mean - 1)) ** 2)
    tolerable = max(success.rel_error**2, 1 / replicas_of(success).request.n)
    if noise <= tolerable:
        return trial
    effort = min(math.ceil(noise / tolerable), _MOST_REPEATS)
    return _run_on(paths, passage, success, effort)


def _by_renewal(found: Entrances, success: Result, sojourns: _Sojourns) -> LongRun:
    """A cycle's chance of the event, times a hit's time in it, over a cycle's length."""
    lanes = found.length.size
    weights = np.asarray(success.weights, float)
    runs = replicas_of(success).runs
    families = np.unique(runs.ancestors[0, : weights.size], return_inverse=True)[1]
    seen = float(success.p) * found.cycles.sum()
    plain_cycle = found.length.sum() / found.cycles.sum()
    before, after = (float(success.p * (weights @ x)) for x in (success.durations, sojourns.rest))
    # The plain cycles most likely hold no hit, if they are expected to hold few.
    cycle = plain_cycle + math.exp(-seen) * (before + after)
    of_length = (found.length - plain_cycle * found.cycles) / found.length.sum()
    offered = np.bincount(found.states.lane[: found.size], minlength=lanes) / found.size

    def shares(values: np.ndarray) -> np.ndarray:
        return weights * values / max(weights @ values, np.finfo(float).tiny)

    def spread(deviations: np.ndarray) -> float:
        return float(np.sum(np.bincount(families, deviations) ** 2))

    def error(values: np.ndarray) -> float:
        of_method = success.rel_error**2 + spread(shares(values) - weights)
        delivered = np.bincount(success.samples.lane, shares(values), lanes)
        by_lanes = (
            np.sum((delivered - offered - of_length) ** 2) - 1 / replicas_of(success).request.n
        )
        return math.sqrt(max(of_length @ of_length + of_method, by_lanes))

    rel_error = error(sojourns.time)
    notes = [success.warning] if success.warning and not success.reliable else []
    notes += found.doubts("long run")
    # Hits say nothing of cycles that stay long short of the event, as their own slow rise hints.
    uncertain = (before - after * math.expm1(-seen)) / cycle
    if seen < _ENOUGH_SEEN and uncertain > max(rel_error, LEAST_UNSEEN):
        notes.append(
            "The cycles that reach the event are so long that they add to the mean, and few plain "
            "ones were such. A second basin may lie near the threshold: put the threshold at its "
            "edge, or raise `n`."
        )
    deviations = shares(sojourns.time) - weights
    if deviations.max() > max(_NEGLIGIBLE_ERROR, _HEAVY_SHARE**0.5 * rel_error):
        notes.append("A few very long stays carry the time in the event. Raise `n`.")
    with np.errstate(divide="ignore"):
        log_p, log_frequency = (
            float(success.log_p + np.log(weights @ x / cycle)) for x in sojourns[:2]
        )
    return LongRun(
        log_p=min(log_p, 0.0),
        rel_error=rel_error,
        _dof=min(lanes - 1.0, float(replicas_of(success).pooled.dof)),
        log_frequency=log_frequency,
        frequency_error=error(sojourns.onsets),
        duration_error=math.sqrt(spread(shares(sojourns.time) - shares(sojourns.onsets))),
        cycle_time=cycle,
        warning=" ".join(notes) or None,
    )


def _measure(study: Study) -> LongRun:
    paths = study.paths
    event = paths.whole
    paths.whole = endless(event)  # Plain cycles go on through the event, as the process does.

    def from_cycles(settled: Settled, found: Entrances) -> LongRun:
        cycles = in_cycles(event, *settled)
        success = study.chance_of(KeepingHits, cycles, found)
        if success.log_p == -np.inf:
            return LongRun(-math.inf, math.inf, log_frequency=-math.inf, warning=success.warning)
        paths.checkpoint = None  # What is left is short, and the file must keep the method's run.
        answer = _by_renewal(found, success, _sojourns(paths, tallied(cycles, event), success))
        return evolve(answer, floor=study.in_users_units(settled.boundary))

    answer = study.on_cycles(KeepingHits, from_cycles)
    assert answer is not None  # No endless path hits.
    return answer


def long_run(
    key: jax.Array,
    problem: FirstPassage,
    method: Method | None = None,
    *,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
) -> LongRun:
    """The share of time for which the score is past the threshold, in the long run.

    The process is cut into cycles as in `passage_time`. `method` gives the chance that one reaches
    the event, and its hits then run on to the ends of their cycles. The share is a cycle's mean
    time in the event over its mean length (Bisewski, Crommelin and Mandjes, "Rare event simulation
    for steady-state probabilities via recurrency cycles"). It works on the host, outside `jit`.

    Args:
        key: A JAX random key.
        problem: With no `horizon`, `after` or `stop`, for a process whose law does not change with
            time. Its `floor` ends no path: it is the boundary of a cycle, and is chosen if there is
            none.
        method: By default `WeightedEnsemble(40_000)`. Its `n` sets the effort of every part.
        progress: Show a bar. By default one appears after two seconds, if a person is watching.
        checkpoint: A file for the state of the run. The same call resumes from it.

    Returns:
        A `LongRun`, with `p`, `interval()`, `reliable`, `frequency` and `duration`.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.models.repairable_system(horizon=None).problem
        >>> low, high = js.long_run(jax.random.key(0), problem).interval(0.999)
        >>> bool(low < 2.399e-15 < high)
        True
    """
    key_data = checks.key(key)
    check_problem(problem)
    if isinstance(problem, FirstPassage) and problem.monitor == "continuous":
        raise ValueError(
            "`long_run` counts the time of the steps that begin in the event, and has no use for "
            'crossings between them. Leave out `monitor="continuous"`.'
        )
    method = WeightedEnsemble(_USUAL_N) if method is None else method
    with study_of("long_run", key_data, problem, method, progress, checkpoint) as study:
        try:
            found = _measure(study)
        except NoMeanTime as reason:
            text = _COMES_TO_REST if reason.value == np.inf else str(reason)
            found = LongRun(math.nan, math.inf, warning=text)
    found = evolve(found, warning=study.with_doubt(found.warning))
    if found.warning:
        warnings.warn(found.warning, ReliabilityWarning, stacklevel=2)
    return evolve(found, cost=study.paths.cost)
