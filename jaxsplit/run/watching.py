"""A run that the host watches step by step."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax

from ..methods.job import Job
from ..result import Result
from ..status import ReliabilityWarning, Status
from .crew import Crew
from .estimating import make_result
from .faults import raise_fault


class Watch:
    """Yields the loop state before and after each step, as NumPy arrays. A fault is raised, and
    too little precision is warned of.
    """

    def __init__(self, job: Job, words: Any) -> None:
        self.job, self.crew = job, Crew(job, words, 1)

    def __iter__(self) -> Iterator[tuple[Any, Any]]:
        self.wave = self.crew.begin(0, 1, {})
        self.stage = self.crew.split(self.wave, 1)[0]
        while True:
            before = self.stage
            self.wave = self.crew.advance(self.wave, 1)[0]
            self.stage = self.crew.split(self.wave, 1)[0]
            if self.stage.ledger.status >= Status.NAN:
                raise_fault(self.job, self.crew.finish(self.wave, 1)[0], throw=True)
            running = self.stage.ledger.status == Status.RUNNING
            if not running and any((result := self.result())._doubts[-3:]):
                warnings.warn(result._doubts_text, ReliabilityWarning, stacklevel=3)
            yield before, self.stage
            if not running:
                return

    def result(self) -> Result:
        """The estimate, once the run has ended."""
        runs = jax.tree.map(lambda x: x[None], self.crew.finish(self.wave, 1)[0])
        return make_result(runs.log_p[0], runs, self.job.request)
