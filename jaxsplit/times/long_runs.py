"""The share of time for which an event holds, in the long run."""

import math
import warnings

import jax
import numpy as np

from ..base import checks
from ..base.formatting import Table, bracket, describe, scientific
from ..base.records import Record, evolve, static, stored
from ..base.status import ReliabilityWarning
from ..base.types import FilePath
from ..ensemble import WeightedEnsemble
from ..processes.problems import FirstPassage
from ..results import uncertainty
from ..run.arguments import check_problem
from ..splitting.method import Method
from .chain import IN_EVENT, ONSETS, TIME, Mode, estimate_of, lasting_cycles, mode_rows
from .long_paths import NoMeanTime
from .studies import Study, study_of
from .weighing import weigh

_USUAL_N = 40_000
"""The hits' stays, and the states in which their cycles start, add to the error of their chance."""
_HEAVY = "A few very long stays carry the time in the event, or that outside it. Raise `n`."
_LEAVES_FOR_GOOD = (
    "In the end the process stays around {}, and no path reached the event from there."
)


@stored(
    "LongRun",
    "log_p rel_error _dof log_frequency frequency_error duration_error cost floor cycle_time "
    "warning",
    added="modes",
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
    """The boundary of a cycle, in the mode with most of the event."""
    cycle_time: float | None = None
    warning: str | None = static(default=None)
    modes: tuple[Mode, ...] = ()
    """Each with a typical `state`, its `time_share`, and its `event_share` of `p`."""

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
        rows += mode_rows(self.modes)
        return rows + ([("warning", self.warning)] if self.warning else [])


def _log_rate(table: np.ndarray, column: int) -> float:
    with np.errstate(divide="ignore"):
        return float(np.log(lasting_cycles(table) @ table[:, column]))


def _log_share(table: np.ndarray) -> float:
    return _log_rate(table, IN_EVENT)


def _log_frequency(table: np.ndarray) -> float:
    return _log_rate(table, ONSETS)


def _measure(study: Study) -> LongRun:
    parts, modes, doubts, floor, cycle = weigh(study, _log_share)
    share, frequency = (estimate_of(figure, parts) for figure in (_log_share, _log_frequency))
    duration = estimate_of(lambda table: _log_share(table) - _log_frequency(table), parts)
    if share.log_value == -np.inf and not doubts:
        doubts.append(_LEAVES_FOR_GOOD.format(describe(modes[0].state)))
    return LongRun(
        log_p=min(share.log_value, 0.0),
        rel_error=share.rel_error,
        _dof=share.dof,
        log_frequency=frequency.log_value,
        frequency_error=frequency.rel_error,
        duration_error=duration.rel_error,
        floor=floor,
        cycle_time=None if cycle is None else float(cycle[TIME]),
        warning=study.warning(doubts + [_HEAVY] * share.is_heavy),
        modes=modes,
    )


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
    for steady-state probabilities via recurrency cycles"). Slow modes count by their shares of the
    time, and a periodic `schedule` gives the average over its period. It works on the host, outside
    `jit`.

    Args:
        key: A JAX random key.
        problem: With no `horizon`, `after` or `stop`, for a process whose law does not change with
            time, or has a `period`. Its `floor` ends no path: it is the boundary of a cycle, and is
            chosen if there is none.
        method: By default `WeightedEnsemble(40_000)`. Its `n` sets the effort of every part.
        progress: Show a bar. By default one appears after two seconds, if a person is watching.
        checkpoint: A file for the state of the run. The same call resumes from it.

    Returns:
        A `LongRun`, with `p`, `interval()`, `reliable`, `frequency`, `duration` and `modes`.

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
            found = LongRun(math.nan, math.inf, warning=study.warning([str(reason)]))
    if found.warning:
        warnings.warn(found.warning, ReliabilityWarning, stacklevel=2)
    return evolve(found, cost=study.paths.cost)
