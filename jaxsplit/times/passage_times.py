"""The entry point, and what it returns."""

import math
import warnings

import jax
import numpy as np

from ..base import checks
from ..base.formatting import Table, bracket, scientific
from ..base.records import Record, evolve, static, stored
from ..base.status import ReliabilityWarning
from ..base.types import FilePath
from ..ensemble import WeightedEnsemble
from ..processes.problems import FirstPassage
from ..results import uncertainty
from ..results.doubts import HIDDEN_MEMORY
from ..results.result import Result, replicas_of
from ..run.arguments import check_problem
from ..splitting.method import Method
from .cycles import FromEntrances, in_cycles
from .entrances import Entrances
from .long_paths import LongPaths, NoMeanTime
from .settling import Settled
from .studies import LEAST_UNSEEN, Study, study_of

_HEAVY_SHARE = 0.25
_HEAVY_PATHS = 150
"""A mean is doubted if one path holds this share of the variance, and this many paths' worth of it.
Among exponential times, the longest of a thousand holds about fifty paths' worth."""
_FEW_HITS = 5
"""If fewer plain cycles have hit, their mean length leaves out those that succeed."""


@stored("PassageTime", "log_value rel_error _dof cost floor cycle_time p warning")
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
    """The boundary of a cycle; None if the passage is so common that it was simulated directly."""
    cycle_time: float | None = None
    p: float | None = None
    """The chance that a cycle reaches the threshold."""
    warning: str | None = static(default=None)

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
        return rows + ([("warning", self.warning)] if self.warning else [])


def _directly(paths: LongPaths, n: int) -> PassageTime:
    """From about `n` plain paths, which are new so that the choice of this way biases nothing."""
    segments = []
    for _ in range(-(-n // paths.lanes)):
        # With a last step, as in settling, so that nothing more is compiled.
        segment = paths.run(evolve(paths.whole, last_step=np.int32(2**30 + 1)), paths.starts())
        paths.require_moving(segment.states, segment.hit)
        segments.append(segment.durations)
    times = np.concatenate(segments)
    if not times.any():
        return PassageTime(
            -np.inf,
            0.0,
            np.inf,
            warning=(
                "Every path starts at or past the threshold, so the time is 0. Check `event`."
            ),
        )
    squares = (times - times.mean()) ** 2
    error = math.sqrt(squares.sum() / (times.size - 1) / times.size) / times.mean()
    heavy = squares.max() > max(_HEAVY_SHARE, _HEAVY_PATHS / times.size) * squares.sum()
    warning = (
        "A few very long paths carry the mean, which may be infinite. Raise `n`." if heavy else None
    )
    if paths.has_hidden_memory():
        warning = HIDDEN_MEMORY
    return PassageTime(math.log(times.mean()), error, times.size - 1, warning=warning)


def _by_hills_relation(found: Entrances, success: Result) -> PassageTime:
    """The time that the long paths took, and for those that are left, a cycle's length over its
    chance. The error is that of each path's share in all four figures."""
    lanes = found.elapsed.size
    cycle = found.length.sum() / found.cycles.sum()
    notes = [success.warning] if success.warning else []
    notes += found.doubts("rate")
    if success.log_p == -np.inf:
        return PassageTime(np.inf, np.inf, 1.0, cycle_time=cycle, p=0.0, warning=" ".join(notes))
    log_rest = math.log(found.survives.mean() * cycle) - float(success.log_p)
    log_value = np.logaddexp(math.log(found.elapsed.mean()), log_rest)
    rest = math.exp(log_rest - log_value)
    plain = (found.elapsed - found.elapsed.mean()) * math.exp(-log_value) / lanes + rest * (
        found.survives / found.survives.sum()
        - 1 / lanes
        + (found.length - cycle * found.cycles) / found.length.sum()
    )
    delivered = np.bincount(success.samples, np.asarray(success.weights, float), lanes)
    offered = np.bincount(found.states.lane[: found.size], minlength=lanes) / found.size
    # Which starts the method happened to draw is no error, and is taken out of the second sum.
    variance = max(
        plain @ plain + (rest * success.rel_error) ** 2,
        np.sum((plain - rest * (delivered - offered)) ** 2)
        - rest**2 / replicas_of(success).request.n,
    )
    unseen = success.p * (success.weights @ success.durations) / cycle
    if found.hits < _FEW_HITS and unseen > max(variance**0.5, LEAST_UNSEEN):
        notes.append(
            "The cycles that succeed are so long that they add to the mean. A second basin may "
            "lie short of the threshold: put the threshold at its edge."
        )
    dof = min(float(found.survives.sum() - 1), float(replicas_of(success).pooled.dof))
    return PassageTime(
        float(log_value),
        variance**0.5,
        dof,
        cycle_time=cycle,
        p=float(success.p),
        warning=" ".join(notes) or None,
    )


def _measure(study: Study) -> PassageTime:
    paths = study.paths

    def from_cycles(settled: Settled, found: Entrances) -> PassageTime:
        success = study.chance_of(FromEntrances, in_cycles(paths.whole, *settled), found)
        floor = study.in_users_units(settled.boundary)
        return evolve(_by_hills_relation(found, success), floor=floor)

    answer = study.on_cycles(FromEntrances, from_cycles)
    if answer is not None:
        return answer
    with study.plain_work():
        return _directly(paths, int(np.clip(study.job.method.n, 256, 100_000)))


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
    processes"). A common passage is simulated directly. It works on the host, outside `jit`.

    Args:
        key: A JAX random key.
        problem: With no `horizon` or `stop`. Its `floor` ends no path: it is the boundary of a
            cycle, and is chosen if there is none.
        method: By default `WeightedEnsemble(10_000)`. Its `n` sets the effort of every part.
        progress: Show a bar. By default one appears after two seconds, if a person is watching.
        checkpoint: A file for the state of the run. The same call resumes from it.

    Returns:
        A `PassageTime`, with `value`, `rate`, `interval()` and `reliable`.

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
            found = PassageTime(math.log(reason.value), np.inf, 1.0, warning=str(reason))
    found = evolve(found, warning=study.with_doubt(found.warning))
    if found.warning:
        warnings.warn(found.warning, ReliabilityWarning, stacklevel=2)
    return evolve(found, cost=study.paths.cost)
