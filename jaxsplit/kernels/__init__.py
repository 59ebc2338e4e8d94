"""Ways to draw a particle given that it lies above a level. Pass one as a method's `kernel`."""

from .kernel import Rejection
from .metropolis import PCN, Custom, Gibbs, RandomWalk

__all__ = ["PCN", "Custom", "Gibbs", "RandomWalk", "Rejection"]
