"""The loop on the host: replicas in batches, each a few steps at a time.

It calls the same `step` as the compiled loop, and where it pauses changes nothing. The pauses are
where progress is shown, checkpoints are written and Ctrl-C is heard.
"""

import time
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..core.status import Status
from ..engine.arrays import Counter
from ..files.checkpoint import Checkpoint
from ..host.session import Session
from ..loop.job import Job
from ..loop.outcome import Run
from ..loop.state import State
from ..results import uncertainty
from .devices import Devices, states_of
from .progress import Bar

_PAUSE = 0.5
"""Seconds between pauses, when steps are shorter. After each, XLA allocates its memory anew."""
_MOST_GROWTH = 16
"""The steps between pauses grow by at most this factor, since a short stretch is timed poorly."""
_MOST_STEPS = 2**20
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
    return sum(Counter(*run.cost).to_int() for run in runs)


class Driver:
    """Runs the replicas that a plan asks for."""

    def __init__(
        self,
        job: Job,
        key_data: Array,
        plan: Plan,
        progress: bool | None,
        session: Session,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.job = job
        self.plan = plan
        self.session = session
        self.checkpoint = checkpoint
        self.devices = Devices(job, key_data, plan.most, session)
        self.bar = Bar(progress, None if plan.rel_error else plan.replicas, job.request.sign)
        self.done: list[Run] = []
        self.resumed: dict[int, State] = {}
        """The states in which a checkpoint left its unfinished replicas."""
        self.last_good: _Batch | None = None
        """The last states that had no fault."""
        self.steps = 1 if job.blackbox is None else 0
        if checkpoint is not None:
            self.done, self.resumed = checkpoint.replicas(job, states_of(job, key_data))
            self._drop_replicas_of_another_plan()
            session.after_call = self._save_if_due

    def run(self) -> tuple[list[Run], Status]:
        """The replicas that the plan asks for, and why there are no more."""
        runs: list[Run] = []
        try:
            while (verdict := self.plan.verdict(runs)) == Status.RUNNING:
                if len(runs) == len(self.done) and (faulty := self._run_batch()):
                    self._save()
                    return [*runs, faulty], Status(int(faulty.status))
                runs.append(self.done[len(runs)])
        except BaseException:
            # Ctrl-C may reach one host alone, and saving takes them all.
            if self.devices.hosts == 1:
                self._save()
            raise
        finally:
            self.bar.close()
        self._save()
        return runs, verdict

    def _drop_replicas_of_another_plan(self) -> None:
        """Keep the stored replicas only as far as they took over the first one's fit, or made
        their own, just as this plan has them do."""
        method = self.job.method
        if not (method.shares_fit and self.done):
            return
        fits = {index: method.fit_of(state) for index, state in self.resumed.items()}
        fits |= {index: run.fit for index, run in enumerate(self.done)}
        for index in sorted(fits)[1:]:
            shared = jax.tree.all(jax.tree.map(_is_same_array, fits[index], fits[0]))
            if shared != (index >= self.plan.replicas) and index < self.plan.most:
                self.done = self.done[:index]
                self.resumed = {i: state for i, state in self.resumed.items() if i < index}
                return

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
        states = self.devices.init(first, total, self.resumed, fit)
        states = self._advance_to_end(_Batch(states, first, total))
        runs = self.devices.finish(states, total)
        for run in runs:
            if run.status >= Status.NAN:
                return run
        if self.session.failed:  # The call that failed left no NaN in any particle.
            return runs[0]._replace(status=np.int32(Status.NAN), log_p=runs[0].log_p * np.nan)
        self.done = self.done + runs
        self.last_good = None
        self.session.commit()
        return None

    def _advance_to_end(self, batch: "_Batch") -> State:
        """The states of a batch once all its replicas have ended, or one has met a fault."""
        cost = total_cost(self.done)
        # A black box pauses after every step, so that its journal stays short.
        most_steps = 1 if self.job.blackbox else _MOST_STEPS
        while True:
            started = time.monotonic()
            states, progress = self.devices.advance(batch.states, self.steps)
            statuses = progress.status[: batch.total]
            if np.any(statuses >= Status.NAN) or self.session.failed:
                return states
            self.last_good = batch = batch._replace(states=states)
            self.session.commit()
            self.bar.update(progress, batch.total, batch.first, cost)
            self._save_if_due()
            if not np.any(statuses == Status.RUNNING):
                return states
            growth = min(_PAUSE / max(time.monotonic() - started, 1e-6), _MOST_GROWTH)
            self.steps = int(np.clip(self.steps * growth, 1, most_steps))

    def _save_if_due(self) -> None:
        if self.checkpoint and self.devices.agree(self.checkpoint.due):
            self._save()

    def _save(self) -> None:
        if self.checkpoint is None:
            return
        first = len(self.done)
        unfinished = {index: state for index, state in self.resumed.items() if index >= first}
        if (batch := self.last_good) and batch.first == first:
            unfinished |= dict(enumerate(self.devices.split(batch.states, batch.total), first))
        self.checkpoint.save(self.done, unfinished)


class _Batch(NamedTuple):
    """The stacked states of replicas `first .. first + total - 1`."""

    states: State
    first: int
    total: int


def _is_same_array(a: np.ndarray, b: np.ndarray) -> bool:
    return np.array_equal(a, b, equal_nan=True)
