"""What one replica leaves behind, and what was asked of it. Stored results hold these."""

from typing import Any, NamedTuple

from .problems import orient


class Curve(NamedTuple):
    """Knots of the tail curve, a row for each stage. Unused rows hold +inf levels."""

    level: Any
    log_at: Any
    """log P[level >= knot]."""
    log_above: Any
    """log P[level > knot]."""
    variance: Any


class Run(NamedTuple):
    log_p: Any
    status: Any
    variance: Any
    """Of `log_p`."""
    ideal: Any
    """The variance that independent particles would give."""
    families: Any
    """The effective number of first-generation ancestors of the survivors."""
    log_reached: Any
    """The log probability of the last level that some particle passed."""
    trials: Any
    """The number of particles if they were all independent, as in a run of one stage; else 0."""
    cost: Any
    """In two 32-bit words, the high one first."""
    lane_steps: Any
    goal: Any
    stages: Any
    levels: Any
    acceptance: Any
    curve: Curve
    hits: Any
    """How many rows of `samples` are distinct particles. The others repeat them."""
    samples: Any
    durations: Any
    founders: Any
    culprit: Any
    walks: Any = None
    """The last-particle algorithm's own figures."""
    rounding: Any = 0.0
    coarse_draw: Any = False
    """These two are the fields of `precision.Rounding`."""
    fault_site: Any = None
    """Where on which path `culprit` lay."""


class Request(NamedTuple):
    method: str
    n: int
    event: str
    paths: bool
    guided: bool
    estimator: str | None = None
    lost: str | None = None
    """A number of the problem that the run's precision cannot hold."""

    @property
    def sign(self) -> int:
        """From levels to the user's units. A guide rises towards any event."""
        return 1 if self.guided else orient(self.event)


class Walks(NamedTuple):
    """Sums over a last-particle run."""

    log_p: Any
    """By the walk's minimum-variance estimator."""
    ideal: Any
    iterations: Any
    records: Any
    """The count of the pure Poisson estimator."""
