"""Devices that each run some replicas at a time, a few steps a call."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..backend.lifting import lifted
from ..base import platforms
from ..base.types import Floats, T, Tree
from ..base.workers import Workers
from ..host.session import Session
from ..splitting.job import Job
from ..splitting.outcome import Run
from ..splitting.state import State
from .programs import AXIS, programs_of, round_of

_THREADS_BYTES = 2**29
"""Replicas that run side by side on one CPU hold no more state than this between them."""


class Progress(NamedTuple):
    """How far each replica of a batch has come."""

    status: np.ndarray
    level: np.ndarray
    log_weight: np.ndarray
    share: np.ndarray
    cost: np.ndarray


def stacked(states: Sequence[Tree]) -> Any:
    return jax.tree.map(lambda *parts: np.stack(parts), *states)


class Devices:
    """The devices at work on a job. They pass around the stacked states of their replicas."""

    def __init__(self, job: Job, key_data: Floats, replicas: int, session: Session) -> None:
        self.session = session
        devices = platforms.devices()
        # A black box is the user's own code, which may not bear being called from two threads.
        alone = replicas == 1 or len(devices) == 1 or job.blackbox is not None
        self.hosts = 1 if alone else jax.process_count()
        if self.hosts == 1:
            devices = devices[:replicas]
        self.mesh = None if alone else Mesh(np.array(devices), (AXIS,))
        job = lifted(job)
        in_use = 1 if alone else len(devices)
        width = job.side_by_side(math.ceil(replicas / in_use))
        self.size = in_use * width
        self.job: Job
        self.key_data: Floats
        self.job, self.key_data = (job, key_data) if alone else jax.device_get((job, key_data))
        if job.blackbox is None:
            self.programs, self.leaves = programs_of(self.job, self.mesh, width)
            if job.trains is not None:
                self.round = round_of(self.job, self.mesh, width)
            if alone:
                self.programs.prepare(self.leaves, self.key_data)

    @property
    def threads(self) -> int:
        """How many threads may call these devices at once, and gain by it."""
        if self.mesh is not None or self.job.blackbox is not None or platforms.platform() != "cpu":
            return 1
        if not (self.programs.bears_threads and self.programs.state_bytes):
            return 1
        return max(1, min(platforms.cores(), _THREADS_BYTES // self.programs.state_bytes))

    def _call(self, name: str, *args: Tree) -> Any:
        if self.job.blackbox is None:
            return getattr(self.programs, name)(self.leaves, *args)

        def program(job: Job, *args: Tree) -> Any:
            programs, leaves = programs_of(job, None)  # The session has added a leaf of its own.
            return getattr(programs, name)(leaves, *args)

        return self.session.run(program, self.job, *args)

    def fetch(self, tree: T) -> T:
        """Stacked arrays, from every device to this host."""
        if self.hosts == 1:
            return jax.tree.map(np.asarray, tree)
        from jax.experimental import multihost_utils

        return multihost_utils.process_allgather(tree, tiled=True)

    def agree(self, decision: bool) -> bool:
        """The first host's decision, since clocks differ and all must take the same turn."""
        if self.hosts == 1:
            return decision
        from jax.experimental import multihost_utils

        return bool(multihost_utils.broadcast_one_to_all(np.int32(decision)))

    def split(self, tree: T, total: int) -> list[T]:
        """The first `total` replicas' own parts of a stacked tree, on the host."""
        leaves, structure = jax.tree.flatten(self.fetch(tree))
        return [jax.tree.unflatten(structure, [x[i] for x in leaves]) for i in range(total)]

    def init(self, first: int, total: int, resumed: dict[int, State], fit: Tree = None) -> State:
        """The states of replicas `first .. first + total - 1`; places past those stay idle."""
        stages = [resumed.get(first + i) for i in range(self.size)]
        if any(state is None for state in stages):
            states = self._call("begin", self.key_data, np.int32(first), np.int32(total), fit)
            if all(state is None for state in stages):
                return states
            stages = [a or b for a, b in zip(stages, self.split(states, self.size), strict=True)]
        states = stacked(stages)
        if self.mesh is None:
            return states
        sharding = NamedSharding(self.mesh, PartitionSpec(AXIS))
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, lambda part: x[part]), states
        )

    def advance(self, states: State, steps: int) -> tuple[State, Progress]:
        """So many steps; or so many rounds, but no step after the last round."""
        if self._is_training(states):
            states = self._train(states, steps)
            steps = 0
        states, progress = self._call("advance", np.int32(steps), states)
        return states, Progress(*self.fetch(jax.block_until_ready(progress)).T)

    def _is_training(self, states: State) -> bool:
        if self.job.trains is None:
            return False
        # In NumPy, since JAX would compile each comparison. Only single numbers take part.
        numbers = jax.tree.map(lambda x: x if x.ndim == 1 else None, states)
        return bool(np.any(self.job.is_training(self.fetch(numbers))))

    def _train(self, states: State, rounds: int) -> State:
        method = self.job.trains
        assert method is not None
        program, leaves = self.round
        trained = method.with_population(states, None)
        while rounds and self._is_training(trained):
            trained = program(leaves, trained)
            rounds -= 1
        return method.with_population(trained, states)

    def can_fork(self, states: State) -> bool:
        return self.job.forks is not None and bool(self.job.forks.can_fork(states))

    def advance_forks(self, states: State, steps: int, workers: Workers) -> tuple[State, Progress]:
        """As `advance`, for one replica whose work the `workers` share."""
        method = self.job.forks
        assert method is not None
        forks = method.fork(self.split(states, 1)[0], workers.count)
        calls = [workers.submit(self.advance, stacked([fork]), steps) for fork in forks]
        state = method.join([self.split(call.result()[0], 1)[0] for call in calls])
        return self.advance(stacked([state]), 0)

    def finish(self, states: State, total: int) -> list[Run]:
        return self.split(self._call("finish", states), total)
