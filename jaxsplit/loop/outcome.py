"""What one replica leaves behind, and what was asked of it. Stored results hold these."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ..core.schema import stored
from ..core.types import Flags, Floats, Real, Tree
from ..problems.kinds import orient


@stored("Curve", "level log_at log_above variance")
class Curve(NamedTuple):
    """Knots of the tail curve, a row for each stage. Unused rows hold +inf levels."""

    level: Floats
    log_at: Floats
    """log P[level >= knot]."""
    log_above: Floats
    """log P[level > knot]."""
    variance: Floats


@stored(
    "Run",
    "log_p status variance ideal families log_reached trials cost lane_steps goal "
    "stages levels acceptance curve hits samples durations ancestors=founders "
    "faulty_state=culprit walks",
    added="rounding coarse_draw fault_site weights heavy_tails fit "
    "missed hidden_margin hidden_memory variance_noise contributions poor_surrogate "
    "flat_component missed_start pulse",
)
class Run(NamedTuple):
    """The figures of one replica. Each is one number unless it says otherwise. In a result, all
    have one more axis in front, over the replicas."""

    log_p: Floats
    status: Floats | np.int32
    variance: Floats
    """The variance of `log_p`."""
    ideal: Floats
    """The variance that independent particles would give."""
    families: Floats
    """The effective number of first-generation ancestors of the survivors."""
    log_reached: Floats
    """The log probability of the last level that some particle passed."""
    trials: Floats
    """The number of particles if they were all independent, as in a run of one stage; else 0."""
    cost: Floats
    """The two words of a `Counter`, shaped (2,)."""
    lane_steps: Floats
    goal: Floats
    stages: Floats
    levels: Floats
    acceptance: Floats
    """`levels` and `acceptance` are shaped (capacity,), and their first `stages` are in use."""
    curve: Curve
    hits: Floats
    """How many rows of `samples` are distinct particles. The others repeat them."""
    samples: Tree
    durations: Array | None
    ancestors: Floats
    """`samples`, `durations` and `ancestors` are shaped (rows, ...)."""
    faulty_state: Tree
    walks: "Walks | None" = None
    """The last-particle algorithm's own figures."""
    rounding: Real = 0.0
    """About the share of p that rounding decides."""
    coarse_draw: Flags = False
    """Whether a step compares a uniform draw with a chance too small for it."""
    fault_site: Floats | None = None
    """Where on which path `faulty_state` lay."""
    weights: Floats | None = None
    """The samples' weights, if they differ. They sum to 1."""
    heavy_tails: Floats | None = None
    """Whether such weights are too uneven for `variance` to be trusted."""
    fit: Tree = None
    """What later replicas may take over from this one."""
    missed: Real = 0.0
    """The probability of failures that scouts found and the run did not, as a multiple of p."""
    hidden_margin: Flags = False
    """Whether the score of a path takes the worst of some margins, and one hides another."""
    hidden_memory: Flags = False
    """Whether a simulator gave two next states for one generator and one state."""
    variance_noise: Real = 0.0
    """The relative variance of `variance`, where skewed weights make that uncertain."""
    contributions: Tree = None
    """For a system, each component's share of the hits."""
    poor_surrogate: Flags | None = None
    """Whether the score has shown that a surrogate of it is not to be trusted."""
    flat_component: Flags | None = None
    """Whether a surrogate has seen nothing of some component but a plateau."""
    missed_start: Real | None = None
    """The probability that scouts found in rare starts and the run did not, as a multiple of p."""
    pulse: Floats | None = None
    """Shaped (2,): the time and the height of a peak that a rate's bound may miss, or zeros."""


@stored("Request", "method n event paths guided estimator", added="lost weighted ranking")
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
