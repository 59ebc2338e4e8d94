"""The compiled programs of a job, and the devices that each run some replicas of it at a time."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..backend.compiling import KEPT_FORMS, Compiled, Signature, Staged, form_of
from ..backend.jaxprs import operation_names
from ..backend.lifting import lifted
from ..base import platforms
from ..base.arrays import choose, indices
from ..base.status import Status
from ..base.types import Floats, Function, T, Tree
from ..base.workers import Workers
from ..host.session import Session
from ..splitting.job import Job
from ..splitting.outcome import Run
from ..splitting.state import State, stop

AXIS = "replica"
_FOREIGN = {"pure_callback", "io_callback", "debug_callback", "debug_print", "ffi_call"}
"""These call the user's own code, which may not bear being called from two threads."""
_THREADS_BYTES = 2**29
"""Replicas that run side by side on one CPU hold no more state than this between them."""


def _begin(place: Array, job: Job, key_data: Array, first: Array, total: Array, fit: Tree) -> State:
    state = job.init(key_data, first + place, fit)
    return state._replace(history=stop(state.history, place >= total, Status.OK))


def _advance(place: Array, job: Job, steps: Array, state: State) -> tuple[State, Array]:
    state = job.advance(state, steps)
    history = state.history
    level = history.levels[jnp.maximum(history.stages - 1, 0)]
    share = job.method.share_done(job.space, state)
    cost = history.report.cost.to_float()
    # One array, because each transfer to the host has a fixed cost.
    return state, jnp.stack([history.status, level, history.log_weight.value, share, cost])


def _train_in_batch(job: Job, state: State) -> State:
    """A replica that has had its last round waits for the others."""
    return choose(jnp.asarray(job.is_training(state)), job.train(state), state)


def _finish(place: Array, job: Job, state: State) -> Run:
    return job.finish(state)


def _on_devices(function: Function, shared: int, mesh: Mesh | None, width: int) -> Function:
    """`function` on `width` replicas of each device. The job and the next `shared` arguments are
    common to them, and the others are each one's own."""

    def local(job: Job, *args: Tree) -> Tree:
        device = jnp.int32(0) if mesh is None else lax.axis_index(AXIS).astype(jnp.int32)

        def one(place: Array, own: tuple[Tree, ...]) -> Tree:
            results = function(place, job, *args[:shared], *own)
            # A weak type, as of `start=0`, would not last a step, and the next would compile anew.
            return jax.tree.map(lambda x: lax.convert_element_type(x, x.dtype), results)

        if width > 1:
            return jax.vmap(one)(device * width + indices(width), args[shared:])
        results = one(device, jax.tree.map(lambda x: x[0], args[shared:]))
        return jax.tree.map(lambda x: x[None], results)

    def spread(job: Job, *args: Tree) -> Tree:
        specs = (*[PartitionSpec()] * (1 + shared), *[PartitionSpec(AXIS)] * (len(args) - shared))
        return jax.shard_map(
            local, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(AXIS), check_vma=False
        )(job, *args)

    local.__name__ = spread.__name__ = function.__name__
    return local if mesh is None else spread


class Programs:
    """`begin`, `advance` and `finish`, for the jobs of one form."""

    def __init__(
        self, form: Signature, mesh: Mesh | None, width: int, paths: bool, scouts_jumps: bool
    ) -> None:
        # Paths are run by `advance`, but for scouts. On inputs the other two call the score.
        self.begin = Compiled(_on_devices(_begin, 4, mesh, width), form, cold=paths)
        self.advance = Compiled(_on_devices(_advance, 1, mesh, width), form)
        # What runs once for each replica does not repay XLA's slower code generator.
        cold = paths and not scouts_jumps
        quick = form._replace(simple_loops=True)
        self.finish = Compiled(_on_devices(_finish, 0, mesh, width), quick, cold)
        self.state_bytes: int | None = None
        self.bears_threads = False
        """These two are known after `prepare`."""

    def prepare(self, leaves: list[Floats], key_data: Floats) -> None:
        """Set all three compiling side by side, the slowest first, unless that has been done."""
        if self.state_bytes is not None:
            return
        one = np.int32(1)
        begin = self.begin.jitted.trace(leaves, key_data, one, one, None)
        state = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), begin.out_info)
        self.advance.compile_ahead(leaves, one, state)
        self.begin.compile_ahead(leaves, key_data, one, one, None)
        self.finish.compile_ahead(leaves, state)
        advance = self.advance.jitted.trace(leaves, one, state)
        finish = self.finish.jitted.trace(leaves, state)
        traced = (begin, advance, finish)
        operations = {name for each in traced for name in operation_names(each.jaxpr.jaxpr)}
        self.bears_threads = not operations & _FOREIGN
        self.state_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state))


@functools.lru_cache(KEPT_FORMS)
def _round(form: Signature, mesh: Mesh | None, width: int) -> Staged:
    def spread(stage: Function) -> Function:
        return _on_devices(functools.wraps(stage)(lambda _, *args: stage(*args)), 0, mesh, width)

    return Staged(Job.train if mesh is None and width == 1 else _train_in_batch, form, spread)


_kept = functools.lru_cache(KEPT_FORMS)(Programs)


def _form_of(job: Job) -> tuple[Signature, list[Floats]]:
    space = job.space
    steered = job.trains is not None and space.problem.can_be_steered
    return form_of(job, space.simple_loops, space.suits_native_loops, steered)


def programs_of(job: Job, mesh: Mesh | None, width: int = 1) -> tuple[Programs, list[Floats]]:
    """The programs that serve a job, and its leaves, which are their first argument."""
    form, leaves = _form_of(job)
    return _kept(form, mesh, width, job.request.paths, job.scouts_jumps), leaves


def round_of(job: Job, mesh: Mesh | None, width: int) -> tuple[Staged, list[Floats]]:
    """The same, for a round of training on states with no population. It serves every `n`."""
    form, leaves = _form_of(job.trainer())
    return _round(form, mesh, width), leaves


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
        """This many steps; or this many rounds, but no step after the last round."""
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
