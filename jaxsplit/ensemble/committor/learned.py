"""What training keeps from round to round, and the guide that it ends with."""

from typing import Generic, NamedTuple

from jax import Array

from ...base.schema import stored
from ..starts import StartTilt
from .adjoints import Forecasts
from .chernoff import Outlook
from .features import Frame
from .forms import Weights
from .samples import Lessons
from .schedule import Schedule


@stored("LearnedGuide", "frame weights start_tilt evenness offset cost", added="outlook doublings")
class Learned(NamedTuple, Generic[Weights]):
    """A guide, as numbers alone."""

    frame: Frame
    weights: Weights
    start_tilt: StartTilt | None
    evenness: Array
    """The weights of the last trial's elite were worth this share of its paths."""
    offset: Array
    """What turns the form's value into a log probability."""
    cost: Array
    """The steps that training has simulated."""
    outlook: Outlook | None = None
    """A further input of the network, for a large network whose event counts only late."""
    doublings: Array | None = None
    """The tilts of a jump process are held for two to this power of jumps; see `holding`."""


@stored("Training", "guide lessons level log_p schedule", added="forecasts")
class Training(NamedTuple, Generic[Weights]):
    guide: Learned[Weights]
    lessons: Lessons
    level: Array
    log_p: Array
    """The peak that the guide aims at, and the last estimate of its probability."""
    schedule: Schedule
    forecasts: Forecasts | None = None
    """For a jump process with a wide state, the directions that foretell its score."""
