"""What one replica leaves behind, and what was asked of it. Stored results hold these."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.arrays import Counter
from ..base.records import stored
from ..base.types import Flags, Floats, Ints, Real, Tree
from ..processes.problems import orient


@stored("Curve", "level log_at log_above variance")
class Curve(NamedTuple):
    """Knots of the tail curve, a row for each stage. Unused rows hold +inf levels."""

    level: Floats
    log_at: Floats
    """log P[level >= knot]."""
    log_above: Floats
    """log P[level > knot]."""
    variance: Floats


@stored("Climb", "log_reached trials stages levels acceptance")
class Climb(NamedTuple):
    """How a splitting run went up its levels."""

    log_reached: Floats
    """The log probability of the last level that some particle passed."""
    trials: Ints
    """The number of particles if they were all independent, as in a run of one stage; else 0."""
    stages: Ints
    levels: Floats
    acceptance: Floats
    """`levels` and `acceptance` are shaped (capacity,), and their first `stages` are in use."""


@stored(
    "Run",
    "log_p status variance ideal families cost lane_steps goal hits samples ancestors=founders "
    "durations climb curve faulty_state=culprit walks",
    added="findings fault_site weights fit variance_noise contributions log_p_above",
)
class Run(NamedTuple):
    """The figures of one replica. Each is one number unless it says otherwise. In a result, all
    have one more axis in front, over the replicas. A method leaves out what it does not have."""

    log_p: Floats
    status: Ints | np.int32
    variance: Floats
    """The variance of `log_p`."""
    ideal: Floats
    """The variance that independent particles would give."""
    families: Floats
    """The effective number of first-generation ancestors of the survivors."""
    cost: Ints
    """The two words of a `Counter`, shaped (2,)."""
    lane_steps: Floats
    goal: Floats
    hits: Ints
    """How many rows of `samples` are distinct particles. The others repeat them."""
    samples: Tree
    ancestors: Ints
    findings: dict[str, Real | Flags]
    """What its checks found, under the names by which `results.doubts` reads them."""
    durations: Array | None = None
    """`samples`, `ancestors` and `durations` are shaped (rows, ...)."""
    climb: Climb | None = None
    curve: Curve | None = None
    faulty_state: Tree = None
    fault_site: Ints | None = None
    """Where on which path `faulty_state` lay."""
    walks: "Walks | None" = None
    """The last-particle algorithm's own figures."""
    weights: Floats | None = None
    """The samples' weights, if they differ. They sum to 1."""
    variance_noise: Real = 0.0
    """The relative variance of `variance`, where skewed weights make that uncertain."""
    fit: Tree = None
    """What later replicas may take over from this one."""
    contributions: Tree = None
    """For a system, each component's share of the hits."""
    log_p_above: Floats | None = None
    """With `p_min`, the estimate for an event that holds the one asked for, and may be that one."""

    @property
    def spent(self) -> Counter:
        return Counter(self.cost[..., 0], self.cost[..., 1])

    @property
    def climbed(self) -> Climb:
        """Its `climb`; or for a run with weights, one stage that bounds nothing."""
        zero = np.zeros(np.shape(self.log_p), self.goal.dtype)
        no_levels = zero[..., None] + np.nan
        return self.climb or Climb(zero, zero, zero.astype(int) + 1, no_levels, no_levels)

    def finding(self, name: str) -> Any:
        """Zero, if the check that makes it was not run."""
        return self.findings.get(name, 0)

    def with_findings(self, **found: Real | Flags) -> "Run":
        return self._replace(findings=self.findings | found)

    def with_cost(self, calls: Array) -> "Run":
        """Within a trace, this run with more calls or steps."""
        cost = jnp.stack(self.spent.plus(Counter.of(calls)))
        return self._replace(cost=cost, lane_steps=self.lane_steps + calls)


@stored(
    "Request",
    "method n event paths guided estimator",
    added="lost weighted ranking doubt if_extinct",
)
class Request(NamedTuple):
    method: str
    n: int
    event: str
    paths: bool
    guided: bool
    estimator: str | None = None
    lost: str | None = None
    """A number of the problem that the run's precision cannot hold."""
    weighted: bool = False
    ranking: str | None = None
    """The argument, other than a guide, because of which levels are not those of the score."""
    doubt: str | None = None
    if_extinct: str | None = None
    """What the file that the model was read from has to say: always, and if no path arrives."""

    @property
    def sign(self) -> int:
        """From levels to the user's units. A guide rises towards any event."""
        return 1 if self.guided else orient(self.event)


@stored("Walks", "log_p ideal iterations records")
class Walks(NamedTuple):
    """Sums over a last-particle run."""

    log_p: Any
    """By the walk's minimum-variance estimator."""
    ideal: Floats
    iterations: Floats
    records: Floats
    """The count of the pure Poisson estimator."""


def curve_of(run: Run) -> Curve:
    """The tail curve of a run that is known to have one."""
    assert run.curve is not None
    return run.curve
