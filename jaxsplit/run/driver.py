"""The loop on the host: replicas in waves, each wave a few steps at a time.

It calls the same `step` as the compiled loop, and where it pauses changes nothing. The pauses are
where progress is shown, checkpoints are written and Ctrl-C is heard.
"""

import time
from typing import Any, NamedTuple

import numpy as np

from .. import uncertainty
from ..methods.job import Job
from ..methods.method import Stage
from ..status import Status
from ..summary import Run
from .checkpoint import Checkpoint
from .crew import Crew
from .progress import Bar

_PAUSE = 0.25
"""Seconds between pauses, when steps are shorter than that."""
_FEWEST_DOF = 20
"""An error bar with fewer degrees of freedom may be small by luck, so no run stops on it."""


class Plan(NamedTuple):
    """How many replicas to run."""

    replicas: int
    rel_error: float | None = None
    max_cost: float = np.inf
    max_replicas: int = 1000

    @property
    def most(self) -> int:
        return self.replicas if self.rel_error is None else self.max_replicas

    def verdict(self, runs: list[Run]) -> Status:
        """Whether to stop after these replicas, and why. It never looks at later ones."""
        if runs and runs[-1].status >= Status.NAN:
            return Status(int(runs[-1].status))
        if len(runs) < self.replicas:
            return Status.RUNNING
        if self.rel_error is None:
            return Status.OK
        figures = np.array([(run.log_p, run.variance, run.families) for run in runs])
        pooled = uncertainty.pool(np, *figures.T)
        if (
            np.isfinite(pooled.log_p)
            and pooled.dof >= _FEWEST_DOF
            and pooled.variance <= self.rel_error**2
        ):
            return Status.OK
        spent = len(runs) >= self.max_replicas or total_cost(runs) >= self.max_cost
        return Status.BUDGET_SPENT if spent else Status.RUNNING


def total_cost(runs: list[Run]) -> int:
    return sum((int(run.cost[0]) << 32) + int(run.cost[1]) for run in runs)


class Driver:
    def __init__(
        self, job: Job, words: Any, plan: Plan, progress: bool | None, checkpoint: Checkpoint | None
    ) -> None:
        self.job, self.plan, self.checkpoint = job, plan, checkpoint
        self.crew = Crew(job, words, plan.most)
        self.bar = Bar(progress, None if plan.rel_error else plan.replicas, job.request.sign)
        self.done, self.resumed = checkpoint.load() if checkpoint else ([], {})
        self.sound: tuple[Stage, int] | None = None
        """The last wave that had no fault, and how many replicas it holds."""
        self.steps = 1 if job.blackbox is None else 0

    def run(self) -> tuple[list[Run], Status]:
        """The replicas that the plan asks for, and why there are no more."""
        runs: list[Run] = []
        try:
            while (verdict := self.plan.verdict(runs)) == Status.RUNNING:
                if len(runs) == len(self.done) and (faulty := self._wave()):
                    return [*runs, faulty], Status(int(faulty.status))
                runs.append(self.done[len(runs)])
        except KeyboardInterrupt:
            if self.crew.hosts == 1:
                self._save()
            raise
        finally:
            self.bar.close()
        self._save()
        return runs, verdict

    def _wave(self) -> Run | None:
        """Run the next replicas to their end; or return the first that meets a fault."""
        first = len(self.done)
        total = min(self.crew.size, self.plan.most - first)
        wave, cost = self.crew.begin(first, total, self.resumed), total_cost(self.done)
        while True:
            started = time.monotonic()
            wave, pulse = self.crew.advance(wave, self.steps)
            statuses = pulse.status[:total]
            if np.any(statuses >= Status.NAN):
                self._save()
                return self.crew.finish(wave, total)[np.argmax(statuses >= Status.NAN)]
            self.sound = wave, total
            self.bar.update(pulse, total, first, cost)
            if self.checkpoint and self.crew.agree(self.checkpoint.due):
                self._save()
            if not np.any(statuses == Status.RUNNING):
                break
            growth = min(_PAUSE / max(time.monotonic() - started, 1e-6), 16)
            # A black box pauses after every step, so that a failure loses the fewest calls.
            self.steps = int(np.clip(self.steps * growth, 1, 1 if self.job.blackbox else 2**20))
        self.done, self.sound = self.done + self.crew.finish(wave, total), None
        return None

    def _save(self) -> None:
        if self.checkpoint is None or not (self.done or self.sound):
            return
        first = len(self.done)
        flying = {index: stage for index, stage in self.resumed.items() if index >= first}
        if self.sound:
            flying |= dict(enumerate(self.crew.split(*self.sound), first))
        self.checkpoint.save(self.done, flying)
