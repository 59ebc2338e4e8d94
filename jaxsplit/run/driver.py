"""The loop on the host: replicas in batches, each a few steps at a time.

It calls the same `step` as the compiled loop, and where it pauses changes nothing. The pauses are
where progress is shown, checkpoints are written and Ctrl-C is heard. On a CPU, threads run several
batches at once. They only call compiled programs, and replicas are taken up in their own order, so
the number of threads changes nothing either.
"""

import sys
import time
import warnings
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import NamedTuple

import jax
import numpy as np

from ..base.formatting import scientific
from ..base.status import Status
from ..base.types import Floats, Real, Tree
from ..base.workers import Workers
from ..files.checkpoint import Checkpoint
from ..host.session import Session
from ..results import minimum, uncertainty
from ..splitting.job import Job
from ..splitting.method import Carried
from ..splitting.outcome import Run
from ..splitting.state import State
from .devices import Devices, Progress, stacked
from .progress import Bar
from .stepwise import StepwiseRun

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
    log_p_min: Real | None = None

    @property
    def most(self) -> int:
        return self.replicas if self.rel_error is None else self.max_replicas

    def verdict(self, runs: list[Run]) -> Status:
        """Whether to stop after these replicas, and why. It never looks at later ones."""
        if runs and runs[-1].status >= Status.NAN:
            return Status(int(runs[-1].status))
        if len(runs) < self.replicas:
            return Status.RUNNING
        if self.rel_error is None or self._gives_a_bound(runs):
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

    def _gives_a_bound(self, runs: list[Run]) -> bool:
        if self.log_p_min is None:
            return False
        figures = stacked([minimum.figures_of(run) for run in runs])
        is_below = minimum.is_below(np, figures, self.log_p_min)
        return bool(is_below or minimum.has_lowered(np, figures))


def total_cost(runs: list[Run]) -> int:
    return sum(run.spent.to_int() for run in runs)


class _Batch(NamedTuple):
    """Replicas `first .. first + total - 1`, which the devices advance together."""

    first: int
    total: int
    states: State | None = None
    """Their stacked states, once they have taken a step."""
    progress: Progress | None = None
    next_steps: int = 1
    runs: list[Run] | None = None
    """Their outcomes, once all have ended or one has met a fault."""


class Driver:
    """Runs the replicas that a plan asks for."""

    def __init__(
        self,
        job: Job,
        key_data: Floats,
        plan: Plan,
        progress: bool | None,
        session: Session,
        checkpoint: Checkpoint | None,
    ) -> None:
        self.job = job
        self.plan = plan
        self.session = session
        self.checkpoint = checkpoint
        self.bar = Bar(progress, None if plan.rel_error else plan.replicas)
        self.devices = Devices(job, key_data, plan.most, session)
        self.done: list[Run] = []
        self.resumed: dict[int, State] = {}
        """The states in which a checkpoint left its unfinished replicas."""
        self.batches: dict[int, _Batch] = {}
        """By their first replicas, those begun and not yet `done`, as they last had no fault."""
        self.calls: set[Future[_Batch]] = set()
        self.unsaved = False
        """Whether the checkpoint lacks any work. A finished one need not even be writable."""
        self.steps = 1 if job.blackbox is None else 0
        if checkpoint is not None:
            self.done, self.resumed = checkpoint.replicas(job, lambda: StepwiseRun(job, key_data))
            self._drop_replicas_of_another_plan()
            session.after_call = self._save_if_due
        self.workers = Workers(min(self.devices.threads, plan.most))
        # Forks of several replicas would wait for each other, so only a lone replica has any.
        forks = job.forks.parts if job.forks and plan.most == 1 else 1
        self.fork_workers = Workers(min(self.devices.threads, forks))

    def carry(self, carried: Carried) -> None:
        """Let the replicas that have yet to begin a fit of their own begin it from `carried`."""
        if (method := self.job.trains) is None:
            return
        for index in set(range(len(self.done), self.plan.replicas)) - set(self.resumed):
            (first,) = self.devices.split(self.devices.init(index, 1, {}), 1)
            self.resumed[index] = method.carried_into(self.job.space, first, carried)

    def run(self) -> tuple[list[Run], Status]:
        """The replicas that the plan asks for, and why there are no more."""
        with self.bar:
            self.bar.show("compiling, and the first stage")
            return self._run()

    def _run(self) -> tuple[list[Run], Status]:
        runs: list[Run] = []
        try:
            while (verdict := self.plan.verdict(runs)) == Status.RUNNING:
                if len(runs) == len(self.done) and (faulty := self._complete_batch()):
                    self._save()
                    return [*runs, faulty], Status(int(faulty.status))
                runs.append(self.done[len(runs)])
        except BaseException:
            # Ctrl-C may reach one host alone, and saving takes them all.
            if self.devices.hosts == 1:
                self._save()
            raise
        finally:
            # After Ctrl-C a worker may still be waiting for the compiler.
            patient = not isinstance(sys.exception(), KeyboardInterrupt)
            self.workers.close(patient)
            self.fork_workers.close(patient)
        self._save()
        return runs, verdict

    def _drop_replicas_of_another_plan(self) -> None:
        """Keep the stored replicas only as far as they took over the first one's fit, or made
        their own, just as this plan has them do."""
        if (method := self.job.shared_fit) is None:
            return
        if not self.done:  # No replica can have taken over a fit yet.
            self.resumed = {i: state for i, state in self.resumed.items() if i < self.plan.replicas}
            return
        fits = {index: method.fit_of(state) for index, state in self.resumed.items()}
        fits |= {index: run.fit for index, run in enumerate(self.done)}
        for index in sorted(fits)[1:]:
            shared = jax.tree.all(jax.tree.map(_is_same_array, fits[index], fits[0]))
            if shared != (index >= self.plan.replicas) and index < self.plan.most:
                self.done = self.done[:index]
                self.resumed = {i: state for i, state in self.resumed.items() if i < index}
                return

    def _complete_batch(self) -> Run | None:
        """Run the next replicas to their end; or return the first that meets a fault."""
        first = len(self.done)
        self.unsaved = True
        while first not in self.batches or (runs := self.batches[first].runs) is None:
            self._begin_batches()
            answered, self.calls = wait(self.calls, return_when=FIRST_COMPLETED)
            for call in answered:
                self._take_up(call.result())
        for index, run in enumerate(runs, first):
            if run.status == Status.REPLAY and index in self.resumed:
                self._begin_afresh(first, index)
                return self._complete_batch()
            if run.status >= Status.NAN:
                return run
        if self.session.failed:  # The call that failed left no NaN in any particle.
            return runs[0]._replace(status=np.int32(Status.NAN), log_p=runs[0].log_p * np.nan)
        self.done = self.done + runs
        del self.batches[first]
        self.session.commit()
        return None

    def _begin_afresh(self, first: int, index: int) -> None:
        """Run a batch again, without the stored state of one of its replicas."""
        warnings.warn(
            f"Replica {index + 1} was interrupted on a machine that rounds otherwise, so its paths "
            "cannot be replayed here, and it starts afresh. The finished replicas are kept.",
            stacklevel=1,
        )
        del self.resumed[index]
        self._begin_batch(first, self.batches[first].total)

    def _begin_batch(self, first: int, total: int) -> None:
        shares_fit = self.job.shared_fit and first >= self.plan.replicas
        fit = self.done[0].fit if shares_fit else None
        self.batches[first] = batch = _Batch(first, total, next_steps=self.steps)
        self.calls.add(self.workers.submit(self._begin, batch, fit))

    def _begin_batches(self) -> None:
        """Give each idle worker the next replicas, as far as they are likely to be wanted."""
        plan = self.plan
        first = len(self.done) + sum(batch.total for batch in self.batches.values())
        # A target error may be met at any time, so about as many are begun as have ended.
        wanted = min(plan.most, max(plan.replicas, 2 * len(self.done) + 1))
        while len(self.calls) < self.workers.count and first < wanted:
            total = min(self.devices.size, plan.most - first)
            if self.job.shared_fit and first < plan.replicas:
                total = min(total, plan.replicas - first)
            self._begin_batch(first, total)
            first += total

    def _take_up(self, batch: _Batch) -> None:
        """Note what a worker has done with a batch, and ask for what comes next."""
        if batch.runs is not None:
            self.batches[batch.first] = self.batches[batch.first]._replace(runs=batch.runs)
            return
        assert batch.progress is not None
        statuses = batch.progress.status
        sound = not (np.any(statuses >= Status.NAN) or self.session.failed)
        if sound:
            self.batches[batch.first] = batch
            self.steps = batch.next_steps
            self.session.commit()
            self._show_progress()
            self._save_if_due()
        goes_on = sound and np.any(statuses == Status.RUNNING)
        self.calls.add(self.workers.submit(self._advance if goes_on else self._finish, batch))

    # These three may run on other threads, and change nothing of the driver's.

    def _begin(self, batch: _Batch, fit: Tree) -> _Batch:
        states = self.devices.init(batch.first, batch.total, self.resumed, fit)
        return self._advance(batch._replace(states=states))

    def _advance(self, batch: _Batch) -> _Batch:
        assert batch.states is not None
        started = time.monotonic()
        forks = self.fork_workers.count > 1 and self.devices.can_fork(batch.states)
        if forks:
            states, progress = self.devices.advance_forks(
                batch.states, batch.next_steps, self.fork_workers
            )
        else:
            states, progress = self.devices.advance(batch.states, batch.next_steps)
        growth = min(_PAUSE / max(time.monotonic() - started, 1e-6), _MOST_GROWTH)
        if self.fork_workers.count > 1 and forks != self.devices.can_fork(states):
            growth = 0  # The steps that come next are of another length.
        # A black box pauses after every step, so that few of its answers need keeping.
        most_steps = 1 if self.job.blackbox else _MOST_STEPS
        return batch._replace(
            states=states,
            progress=Progress(*(column[: batch.total] for column in progress)),
            next_steps=max(1, min(int(batch.next_steps * growth), most_steps)),
        )

    def _finish(self, batch: _Batch) -> _Batch:
        assert batch.states is not None
        return batch._replace(runs=self.devices.finish(batch.states, batch.total))

    def _show_progress(self) -> None:
        if not self.bar.shown:
            return
        each = [batch.progress for batch in self.batches.values() if batch.progress is not None]
        now = Progress(*map(np.concatenate, zip(*each, strict=True)))
        text = f"cost {total_cost(self.done) + now.cost.sum():.3g}"
        if np.isfinite(level := self.job.request.sign * now.level[0]):
            text = f"level {level:.4g}, p {scientific(float(now.log_weight[0]), 1)}, {text}"
        text = text if self.plan.most == 1 else f"replica {len(self.done) + 1}, {text}"
        shares = np.where(now.status == Status.RUNNING, np.nan_to_num(now.share).clip(0, 1), 1)
        self.bar.show(text, done=len(self.done) + float(shares.sum()))

    def _save_if_due(self) -> None:
        if self.checkpoint and self.devices.agree(self.checkpoint.due):
            self._save()

    def _save(self) -> None:
        if self.checkpoint is None or not self.unsaved:
            return
        first = len(self.done)
        unfinished = {index: state for index, state in self.resumed.items() if index >= first}
        for batch in self.batches.values():
            if batch.states is None:  # A file never holds a replica without those before it.
                break
            if batch.first >= first:
                states = self.devices.split(batch.states, batch.total)
                unfinished |= dict(enumerate(states, batch.first))
        self.checkpoint.save(self.done, unfinished)


def _is_same_array(a: np.ndarray, b: np.ndarray) -> bool:
    return np.array_equal(a, b, equal_nan=True)
