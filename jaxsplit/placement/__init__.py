"""Where to put thresholds, and what shape to give them.

The analysis is that of Lagnoux and Lezaud, "Multilevel branching splitting algorithm for
estimating rare event probabilities"; equation numbers are theirs.
"""

from ..ensemble.committor.guide import Guide
from .crossings import hitting_states, pilot_operators
from .guides import learn_guide
from .operators import Operators
from .optimizing import optimize
from .pilots import pilot
from .profiles import Profile
from .shapes import ConformalMap, Deformation, conformal_map, deform, von_mises
from .stages import Advice, new_threshold

__all__ = [
    "Advice",
    "ConformalMap",
    "Deformation",
    "Guide",
    "Operators",
    "Profile",
    "conformal_map",
    "deform",
    "hitting_states",
    "learn_guide",
    "new_threshold",
    "optimize",
    "pilot",
    "pilot_operators",
    "von_mises",
]
