"""The entry point, and what it returns."""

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
from .chain import TIME, Mode, estimate_of, log_mean_time, mode_rows, table_of
from .long_paths import NoMeanTime
from .modes import AT_REST, START
from .studies import Study, study_of
from .weighing import weigh

_AT_ONCE = "Every path starts at or past the threshold, so the time is 0. Check `event`."
_COMES_TO_REST = (
    "A path came to the state {}, which has no rate left, so it never reaches the threshold and "
    "the mean time is infinite. `js.estimate` gives the chance of reaching it first."
)
_NEVER = (
    "No path reached the threshold from around {}, or left there, so the mean time is infinite."
)
_HEAVY = "A few very long paths carry the mean, which may be infinite. Raise `n`."


@stored("PassageTime", "log_value rel_error _dof cost floor cycle_time p warning", added="modes")
class PassageTime(Table, Record):
    """The mean time from the start to the threshold.

    Examples:
        >>> import jax, jaxsplit as js
        >>> arrivals = js.FirstPassage(js.JumpProcess(lambda n: [2.0], [1]), 0, lambda n: n, 6)
        >>> round(js.passage_time(jax.random.key(0), arrivals).value, 1)
        3.0
    """

    log_value: float
    rel_error: float
    _dof: float
    cost: int = 0
    """Steps of the process, all told."""
    floor: float | None = None
    """The boundary of a cycle, in the mode with most passages; None if the passage is so common
    that it was simulated directly."""
    cycle_time: float | None = None
    p: float | None = None
    """The chance that a cycle reaches the threshold."""
    warning: str | None = static(default=None)
    modes: tuple[Mode, ...] = ()
    """Each with a typical `state`, its `time_share` up to the passage, and its `event_share`."""

    @property
    def value(self) -> float:
        return float(np.exp(self.log_value))

    @property
    def rate(self) -> float:
        """One over `value`."""
        return float(np.exp(-self.log_value))

    @property
    def reliable(self) -> bool:
        """False when the run's own diagnostics say not to trust its interval."""
        return self.warning is None

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        """A confidence interval for `value`. The inverses of its ends are one for `rate`."""
        radius = uncertainty.deviations(np, confidence, self._dof) * self.rel_error
        if radius == np.inf:
            return 0.0, np.inf
        return float(np.exp(self.log_value - radius)), float(np.exp(self.log_value + radius))

    def table_rows(self) -> list[tuple[str, str]]:
        with np.errstate(divide="ignore"):
            ends = np.log(self.interval())
        rows = [
            ("mean time", scientific(self.log_value)),
            ("95% interval", bracket(*ends)),
            ("rate", scientific(-self.log_value)),
            ("relative error", f"{self.rel_error:.1%}" if self.rel_error < np.inf else "undefined"),
            ("cost", f"{self.cost:,} steps"),
        ]
        if self.p is not None:
            rows.append(
                (
                    "cycles",
                    f"from {self.floor:.4g}, mean length {self.cycle_time:.4g}, p = {self.p:.4g}",
                )
            )
        rows += mode_rows(self.modes)
        return rows + ([("warning", self.warning)] if self.warning else [])


def _measure(study: Study) -> PassageTime:
    parts, modes, doubts, floor, cycle = weigh(study, log_mean_time)
    log_value, rel_error, dof, is_heavy = estimate_of(log_mean_time, parts)
    if log_value == -np.inf:
        return PassageTime(log_value, 0.0, np.inf, warning=study.warning([_AT_ONCE]))
    if table_of(parts)[:, AT_REST].any():
        doubts = [_COMES_TO_REST.format(describe(study.modes.typical(AT_REST)))]
    elif log_value == np.inf:
        doubts.append(_NEVER.format(describe(modes[0].state)))
    return PassageTime(
        log_value,
        rel_error,
        dof,
        floor=floor,
        cycle_time=None if cycle is None else float(cycle[TIME]),
        p=None if cycle is None else float(cycle[START]),
        warning=study.warning(doubts + [_HEAVY] * is_heavy),
        modes=modes,
    )


def passage_time(
    key: jax.Array,
    problem: FirstPassage,
    method: Method | None = None,
    *,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
) -> PassageTime:
    """The mean time from `start` to the threshold, and its inverse, the rate.

    Plain paths give the mean length of a cycle and the states in which cycles start; `method`
    gives the chance that one succeeds; and their ratio is the time (Hill's relation; see Baudel,
    Guyader and Lelievre, "On the Hill relation and the mean reaction time for metastable
    processes"). A common passage is simulated directly. If the process has slow modes, such as
    wear, each is weighed so, and the chain between them is solved. It works on the host, outside
    `jit`.

    Args:
        key: A JAX random key.
        problem: With no `horizon` or `stop`. Its `floor` ends no path: it is the boundary of a
            cycle, and is chosen if there is none.
        method: By default `WeightedEnsemble(10_000)`. Its `n` sets the effort of every part.
        progress: Show a bar. By default one appears after two seconds, if a person is watching.
        checkpoint: A file for the state of the run. The same call resumes from it.

    Returns:
        A `PassageTime`, with `value`, `rate`, `interval()`, `reliable` and `modes`.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.models.repairable_system(horizon=None).problem
        >>> low, high = js.passage_time(jax.random.key(0), problem).interval(0.999)
        >>> bool(low < 4.1688e14 < high)
        True
    """
    key_data = checks.key(key)
    check_problem(problem)
    method = WeightedEnsemble(10_000) if method is None else method
    with study_of("passage_time", key_data, problem, method, progress, checkpoint) as study:
        try:
            found = _measure(study)
        except NoMeanTime as reason:
            found = PassageTime(math.nan, np.inf, 1.0, warning=study.warning([str(reason)]))
    if found.warning:
        warnings.warn(found.warning, ReliabilityWarning, stacklevel=2)
    return evolve(found, cost=study.paths.cost)
