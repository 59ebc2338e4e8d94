"""Beginning to train from the guide of a neighbouring problem.

Training mends a guide that is too hopeful, since paths go where it errs. Where one is too gloomy no
path goes, and the hole stays: the last tenth of a longer horizon, say, if the guide has learned
that little happens so late. So a carried guide is first made more hopeful.
"""

import jax
import jax.numpy as jnp
import numpy as np

from ...base.types import Real
from .learned import Learned, Training
from .network import Layer, Network

_FLATTER = 0.85
"""A carried guide keeps this share of its slope."""


def _hopeful(guide: Learned[Network]) -> Network:
    """The network, flatter, and with its clock stopped halfway."""
    (matrix, bias), _, output = guide.weights
    frame = guide.frame
    halfway = frame.duration if frame.horizon is None else frame.horizon / 2
    clock = np.array(frame.clock(jnp.asarray(0.0 if halfway is None else halfway)))
    is_timeless = np.arange(len(matrix)) < len(matrix) - clock.size
    first = Layer(matrix * is_timeless[:, None], bias + clock @ matrix[~is_timeless])
    return guide.weights._replace(first=first, output=_FLATTER * output)


def carried_over(
    first: Training[Network], guide: Learned[Network], log_p: float, goal: Real
) -> Training[Network]:
    """On the host, the `first` state of a training, with a `guide` that found `log_p` elsewhere.

    The usual rounds follow, searches too. There are at least four."""
    new, old = (jax.tree.map(np.shape, x) for x in (first.guide, guide))
    if new != old:
        return first
    # The network measures the score from the threshold, and the time as a share of the horizon.
    frame = guide.frame._replace(level=goal, horizon=first.guide.frame.horizon)  # type: ignore[arg-type]
    sees_state = guide.weights.sees_state(frame)
    # Only the first round of all takes its paths to have the process's own law.
    schedule = first.schedule._replace(round=1, patience=first.schedule.patience * (not sees_state))  # type: ignore[arg-type]
    carried = first._replace(
        guide=guide._replace(frame=frame, weights=_hopeful(guide), cost=first.guide.cost),
        level=goal,  # type: ignore[arg-type]
        log_p=log_p,  # type: ignore[arg-type]
        schedule=schedule,
    )
    return jax.tree.map(lambda x, like: np.asarray(x, like.dtype), carried, first)
