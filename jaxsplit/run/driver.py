"""The loop on the host: replicas in batches, each a few steps at a time.

It calls the same `step` as the compiled loop, and where it pauses changes nothing. The pauses are
where progress is shown, checkpoints are written and Ctrl-C is heard.
"""

import time
from typing import NamedTuple

import numpy as np
from jax import Array

from ..core.status import Status
from ..files.checkpoint import Checkpoint
from ..loop.job import Job
from ..loop.outcome import Run
from ..loop.state import State
from ..results import uncertainty
from .devices import Devices, states_of
from .progress import Bar

_PAUSE = 0.5
"""Seconds between pauses, when steps are shorter. After each, XLA allocates its memory anew."""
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
    """Runs the replicas that a plan asks for."""

    def __init__(
        self,
        job: Job,
        key_data: Array,
        plan: Plan,
        progress: bool | None,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.job, self.plan, self.checkpoint = job, plan, checkpoint
        self.devices = Devices(job, key_data, plan.most)
        self.bar = Bar(progress, None if plan.rel_error else plan.replicas, job.request.sign)
        self.done, self.resumed = (
            checkpoint.load(states_of(job, key_data)) if checkpoint else ([], {})
        )
        self.last_good: tuple[State, int] | None = None
        """The last states that had no fault, and how many replicas they hold."""
        self.steps = 1 if job.blackbox is None else 0

    def run(self) -> tuple[list[Run], Status]:
        """The replicas that the plan asks for, and why there are no more."""
        runs: list[Run] = []
        try:
            while (verdict := self.plan.verdict(runs)) == Status.RUNNING:
                if len(runs) == len(self.done) and (faulty := self._run_batch()):
                    return [*runs, faulty], Status(int(faulty.status))
                runs.append(self.done[len(runs)])
        except KeyboardInterrupt:
            if self.devices.hosts == 1:
                self._save()
            raise
        finally:
            self.bar.close()
        self._save()
        return runs, verdict

    def _run_batch(self) -> Run | None:
        """Run the next replicas to their end; or return the first that meets a fault."""
        first = len(self.done)
        total = min(self.devices.size, self.plan.most - first)
        fit = None
        if self.job.method.shares_fit:
            if first < self.plan.replicas:
                total = min(total, self.plan.replicas - first)
            else:
                fit = self.done[0].fit
        states, cost = self.devices.init(first, total, self.resumed, fit), total_cost(self.done)
        while True:
            started = time.monotonic()
            states, progress = self.devices.advance(states, self.steps)
            statuses = progress.status[:total]
            if np.any(statuses >= Status.NAN):
                self._save()
                return self.devices.finish(states, total)[np.argmax(statuses >= Status.NAN)]
            if self.job.blackbox and self.job.blackbox.failure:  # While a guide was fitted.
                self._save()
                run = self.devices.finish(states, total)[0]
                return run._replace(status=np.int32(Status.NAN), log_p=run.log_p * np.nan)
            self.last_good = states, total
            self.bar.update(progress, total, first, cost)
            if self.checkpoint and self.devices.agree(self.checkpoint.due):
                self._save()
            if not np.any(statuses == Status.RUNNING):
                break
            growth = min(_PAUSE / max(time.monotonic() - started, 1e-6), 16)
            # A black box pauses after every step, so that a failure loses the fewest calls.
            self.steps = int(np.clip(self.steps * growth, 1, 1 if self.job.blackbox else 2**20))
        self.done, self.last_good = self.done + self.devices.finish(states, total), None
        return None

    def _save(self) -> None:
        if self.checkpoint is None or not (self.done or self.last_good):
            return
        first = len(self.done)
        unfinished = {index: state for index, state in self.resumed.items() if index >= first}
        if self.last_good:
            unfinished |= dict(enumerate(self.devices.split(*self.last_good), first))
        self.checkpoint.save(self.done, unfinished)
