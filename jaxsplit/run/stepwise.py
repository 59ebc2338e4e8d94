"""A run that the host watches step by step."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import jax

from ..base.status import ReliabilityWarning, Status
from ..base.types import Floats
from ..host.session import Session
from ..results.doubts import doubts_text, doubts_the_model
from ..results.result import Result, replicas_of
from ..results.walk_result import make_result
from ..splitting.job import Job
from .devices import Devices
from .faults import raise_fault


class StepwiseRun:
    """Yields the loop state before and after each step, as NumPy arrays. A fault is raised, and
    a doubt about the model itself is warned of.
    """

    def __init__(self, job: Job, key_data: Floats) -> None:
        self.job = job
        self.devices = Devices(job, key_data, 1, Session())

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        self.states = self.devices.init(0, 1, {})
        self.state = self.devices.split(self.states, 1)[0]
        while True:
            before = self.state
            self.states = self.devices.advance(self.states, 1)[0]
            self.state = self.devices.split(self.states, 1)[0]
            if self.state.history.status >= Status.NAN:
                raise_fault(self.job, self.devices.finish(self.states, 1)[0], throw=True)
            running = self.state.history.status == Status.RUNNING
            if not running and doubts_the_model(replicas := replicas_of(self.result)):
                warnings.warn(doubts_text(replicas), ReliabilityWarning, stacklevel=3)
            yield before, self.state
            if not running:
                return

    @functools.cached_property
    def result(self) -> Result:
        """The estimate, once the run has ended."""
        runs = jax.tree.map(lambda x: x[None], self.devices.finish(self.states, 1)[0])
        return make_result(runs.log_p[0], runs, self.job.request)
