"""A learned guide: as training keeps it, as its user holds it, and as a sweep carries it on.

Training corrects an overestimate of the committor, since paths go where it errs. Where it is
underestimated no path goes, and the hole stays: the last tenth of a longer horizon, say, if the
guide has learned that little happens so late. So a carried guide is first flattened.
"""

import math
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...backend.tracing import real_scalar
from ...base.formatting import Table
from ...base.records import Record, static, stored
from ...base.types import Function, Real, Tree, real
from ...processes.jumps.thinning import has_timed_jumps
from ...processes.passage import Passage
from ...processes.problems import FirstPassage, orient
from ..starts import StartTilt
from .adjoints import Adjoints
from .chernoff import Chernoff
from .features import Frame, numbers_of
from .network import Layer, Network, Weights
from .samples import Samples
from .schedule import Schedule

_DEFENSIVE_SHARE = 0.1
"""About this share of the paths is left alone, and adds as much to the variance of a weight."""
_NO_DEFENCE = 1e30
_FLATTER = 0.85
"""A carried guide keeps this share of its slope."""


@stored(
    "LearnedGuide",
    "frame weights start_tilt ess_fraction=evenness offset cost",
    added="chernoff=outlook log2_refresh=doublings log_p",
)
class Learned(NamedTuple, Generic[Weights]):
    """A guide, as numbers alone."""

    frame: Frame
    weights: Weights
    start_tilt: StartTilt | None
    ess_fraction: Array
    """The weights of the last rollout's elite were worth this share of its paths."""
    offset: Array
    """What turns the form's value into a log probability."""
    cost: Array
    """The steps that training has simulated."""
    chernoff: Chernoff | None = None
    """A further input of the network, for a large network whose event counts only late."""
    log2_refresh: Array | None = None
    """The tilts of a jump process are held for two to this power of jumps."""
    log_p: Array | None = None
    """Against a horizon, the estimate at the threshold; or zero, until there is one."""

    def defended(self, value: Array) -> Array:
        """The form's `value`, as if no state were hopeless: a defensive mixture (Hesterberg,
        "Weighted average importance sampling and defensive mixture distributions").

        A path may idle in a second basin, and try again later. A fit cannot learn that from paths
        which the guide has rushed to the event. So some are left to the process's own law, until
        they come to where the guide has hope."""
        if self.log_p is None:
            return value
        least = self.log_p - self.offset + math.log(_DEFENSIVE_SHARE)
        return jnp.logaddexp(value, jnp.where(self.log_p < 0, least, -_NO_DEFENCE))


@stored("Training", "guide samples=lessons level log_p schedule", added="adjoints=forecasts")
class Training(NamedTuple, Generic[Weights]):
    guide: Learned[Weights]
    samples: Samples
    level: Array
    log_p: Array
    """The peak that the guide aims at, and the last estimate of its probability."""
    schedule: Schedule
    adjoints: Adjoints | None = None
    """For a jump process with a wide state, the directions that foretell its score."""


class Guide(Table, Record):
    """A learned `guide(t, x)`: an estimate of the log probability of the event from `x`.

    Args:
        family: `family(params, t, x)`, the log probability up to scale and offset.
        params: The fitted parameters of the family.
        line: The slope and offset that turn the family's value into a log probability.
        cost: The steps that training simulated.

    Examples:
        >>> import jaxsplit as js
        >>> guide = js.placement.Guide(lambda a, t, x: a * x, params=2.0, line=(1.0, -8.0), cost=0)
        >>> float(guide(0.0, 3.0))
        -2.0
    """

    family: Function
    params: Tree
    line: Any
    cost: int

    def __call__(self, t: Real, x: Tree) -> Array:
        value = real_scalar("family", self.family(self.params, t, x))
        return self.line[0] * value + self.line[1]

    def table_rows(self) -> list[tuple[str, str]]:
        count = sum(np.size(leaf) for leaf in jax.tree.leaves(self.params))
        return [("parameters", f"{count:,}"), ("training cost", f"{self.cost} steps")]


class _NetworkFamily(Record):
    """The default network as a `family`, with the score that is one of its inputs."""

    score: Function
    frame: Frame
    sign: int = static()
    chernoff: Chernoff | None = None

    def __call__(self, network: Network, t: Real, x: Tree) -> Array:
        if (numbers := numbers_of(x).size) != self.frame.centre.size:
            raise ValueError(
                f"This guide was learned for a state of {self.frame.centre.size} numbers, and is "
                f"given one of {numbers}. Use it on the problem that it was learned for."
            )
        height = self.sign * real_scalar("score", self.score(x)).astype(real())
        return network(self.frame, jnp.asarray(t, real()), x, height, self.chernoff)


def network_guide(learned: Learned[Network], problem: FirstPassage) -> Guide:
    """The guide that was learned for `problem`."""
    return Guide(
        family=_NetworkFamily(
            problem.score, learned.frame, orient(problem.event), learned.chernoff
        ),
        params=learned.weights,
        line=np.array([1, learned.offset], real()),
        cost=int(learned.cost),
    )


def _timeless(guide: Learned[Network]) -> Network:
    """The network, with its clock stopped halfway."""
    matrix, bias = guide.weights.first
    frame = guide.frame
    halfway = frame.duration if frame.horizon is None else frame.horizon / 2
    clock = np.array(frame.clock(jnp.asarray(0.0 if halfway is None else halfway)))
    is_timeless = np.arange(len(matrix)) < len(matrix) - clock.size
    first = Layer(matrix * is_timeless[:, None], bias + clock @ matrix[~is_timeless])
    return guide.weights._replace(first=first)


def _flattened(guide: Learned[Network], passage: Passage) -> Network:
    """The network, flatter. Its clock still serves steady jumps against the same horizon, and one
    that was learned anew in a few rounds would leave heavier weights."""
    is_steady = passage.is_jump_process and not has_timed_jumps(
        passage.dynamics, passage.start.output
    )
    keeps_clock = is_steady and passage.after is None and passage.horizon == guide.frame.horizon
    network = guide.weights if keeps_clock else _timeless(guide)
    return network._replace(output=_FLATTER * network.output)


def carried_over(
    first: Training[Network], guide: Learned[Network], log_p: float, passage: Passage
) -> Training[Network]:
    """On the host, the `first` state of a training, with a `guide` that found `log_p` elsewhere.

    The usual rounds follow, searches too. There are at least four."""
    new, old = (jax.tree.map(np.shape, x) for x in (first.guide, guide))
    if new != old:
        return first
    goal = passage.goal
    # The network measures the score from the threshold, and the time as a share of the horizon.
    frame = guide.frame._replace(level=goal, horizon=first.guide.frame.horizon)
    sees_state = guide.weights.sees_state(frame)
    # Only the first round of all takes its paths to have the process's own law.
    schedule = first.schedule._replace(round=1, patience=first.schedule.patience * (not sees_state))  # type: ignore[arg-type]
    carried = first._replace(
        guide=guide._replace(
            frame=frame,
            weights=_flattened(guide, passage),
            cost=first.guide.cost,
            log_p=first.guide.log_p,
        ),
        level=goal,
        log_p=log_p,  # type: ignore[arg-type]
        schedule=schedule,
    )
    return jax.tree.map(lambda x, like: np.asarray(x, like.dtype), carried, first)
