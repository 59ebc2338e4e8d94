"""Beginning to train from the guide of a neighbouring problem."""

import jax
import numpy as np

from ..core.types import Real
from .network import Network
from .training import Learned, Training


def carried_over(
    first: Training[Network], guide: Learned[Network], log_p: float, goal: Real
) -> Training[Network]:
    """On the host, the `first` state of a training, with a `guide` that found `log_p` elsewhere.

    The usual rounds follow, searches too. A guide that still serves takes four of them."""
    new, old = (jax.tree.map(np.shape, x) for x in (first.guide, guide))
    if new != old:
        return first
    # The network measures the score from the threshold, and the time as a share of the horizon.
    frame = guide.frame._replace(level=goal, horizon=first.guide.frame.horizon)  # type: ignore[arg-type]
    sees_state = guide.weights.first.matrix[: frame.centre.size].any()
    # Only the first round of all takes its paths to have the process's own law.
    schedule = first.schedule._replace(round=1, patience=first.schedule.patience * (not sees_state))  # type: ignore[arg-type]
    carried = first._replace(
        guide=guide._replace(frame=frame, cost=first.guide.cost),
        level=goal,  # type: ignore[arg-type]
        log_p=log_p,  # type: ignore[arg-type]
        schedule=schedule,
    )
    return jax.tree.map(lambda x, like: np.asarray(x, like.dtype), carried, first)
