"""What one replica leaves behind, and what was asked of it. Stored results hold these."""

from typing import Any, NamedTuple

from jax import Array

from ..core.schema import stored
from ..core.types import Floats, Real, Tree
from ..problems.kinds import orient


@stored("Curve", "level log_at log_above variance")
class Curve(NamedTuple):
    """Knots of the tail curve, a row for each stage. Unused rows hold +inf levels."""

    level: Any
    log_at: Array
    """log P[level >= knot]."""
    log_above: Array
    """log P[level > knot]."""
    variance: Any


@stored(
    "Run",
    "log_p status variance ideal families log_reached trials cost lane_steps goal "
    "stages levels acceptance curve hits samples durations ancestors=founders "
    "faulty_state=culprit walks",
    added="rounding coarse_draw fault_site weights heavy_tails fit "
    "missed hidden_margin hidden_memory",
)
class Run(NamedTuple):
    log_p: Any
    status: Any
    variance: Real
    """Of `log_p`."""
    ideal: Any
    """The variance that independent particles would give."""
    families: Any
    """The effective number of first-generation ancestors of the survivors."""
    log_reached: Array
    """The log probability of the last level that some particle passed."""
    trials: Any
    """The number of particles if they were all independent, as in a run of one stage; else 0."""
    cost: Any
    """In two 32-bit words, the high one first."""
    lane_steps: Array
    goal: Array
    stages: Real
    levels: Array
    acceptance: Array
    curve: Curve
    hits: Floats
    """How many rows of `samples` are distinct particles. The others repeat them."""
    samples: Tree
    durations: Tree
    ancestors: Array
    faulty_state: Tree
    walks: Tree = None
    """The last-particle algorithm's own figures."""
    rounding: Real = 0.0
    coarse_draw: Real = False
    """These two are the fields of `precision.Rounding`."""
    fault_site: Any = None
    """Where on which path `faulty_state` lay."""
    weights: Floats | None = None
    """Of the samples, if they differ. They sum to 1."""
    heavy_tails: Floats | None = None
    """Whether such weights are too uneven for `variance` to be trusted."""
    fit: Tree = None
    """What later replicas may take over from this one."""
    missed: Real = 0.0
    """The probability of failures that scouts found and the run did not, as a multiple of p."""
    hidden_margin: Real = False
    """Whether the score of a path takes the worst of some margins, and one hides another."""
    hidden_memory: Real = False
    """Whether a simulator gave two next states for one generator and one state."""


@stored("Request", "method n event paths guided estimator", added="lost weighted")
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

    @property
    def sign(self) -> int:
        """From levels to the user's units. A guide rises towards any event."""
        return 1 if self.guided else orient(self.event)


@stored("Walks", "log_p ideal iterations records")
class Walks(NamedTuple):
    """Sums over a last-particle run."""

    log_p: Any
    """By the walk's minimum-variance estimator."""
    ideal: Any
    iterations: Any
    records: Any
    """The count of the pure Poisson estimator."""
