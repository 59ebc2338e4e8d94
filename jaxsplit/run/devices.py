"""Devices that each run one replica at a time, a few steps a call."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..core.status import Status
from ..core.types import Floats, Function, T, Tree
from ..engine import platforms
from ..host.session import Session
from ..loop.history import stop
from ..loop.job import Job
from ..loop.outcome import Run
from ..loop.state import State

_AXIS = "replica"


class Progress(NamedTuple):
    """How far each replica of a batch has come."""

    status: np.ndarray
    level: np.ndarray
    log_weight: np.ndarray
    share: Floats
    cost: np.ndarray


def _progress(job: Job, state: State) -> Array:
    history = state.history
    level = history.levels[jnp.maximum(history.stages - 1, 0)]
    share = job.method.share_done(job.space, state)
    cost = history.report.cost.to_float()
    # One array, because each transfer to the host has a fixed cost.
    return jnp.stack([history.status, level, history.log_weight.value, share, cost])


def _begin(place: Array, job: Job, key_data: Array, first: Array, total: Array, fit: Tree) -> State:
    state = job.init(key_data, first + place, fit)
    return state._replace(history=stop(state.history, place >= total, Status.OK))


def _advance(place: Array, job: Job, steps: Array, state: State) -> tuple[State, Array]:
    state = job.advance(state, steps)
    return state, _progress(job, state)


def _finish(place: Array, job: Job, state: State) -> Run:
    return job.finish(state)


@functools.cache
def _program(
    function: Function,
    shared: int,
    mesh: Mesh | None,
    simple_loops: bool,
    settings: platforms.Settings,
) -> Function:
    """`function` on each device: the first `shared` arguments are common, the others its own."""

    def local(*args: Tree) -> Tree:
        place = jnp.int32(0) if mesh is None else lax.axis_index(_AXIS).astype(jnp.int32)
        own = jax.tree.map(lambda x: x[0], args[shared:])
        results = function(place, *args[:shared], *own)
        # A weak type, as of `start=0`, would not last a step, and the next would compile anew.
        return jax.tree.map(lambda x: lax.convert_element_type(x, x.dtype)[None], results)

    def spread(*args: Tree) -> Tree:
        specs = (*[PartitionSpec()] * shared, *[PartitionSpec(_AXIS)] * (len(args) - shared))
        return jax.shard_map(
            local, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(_AXIS), check_vma=False
        )(*args)

    return jax.jit(
        local if mesh is None else spread, compiler_options=platforms.compiler_options(simple_loops)
    )


class Devices:
    """The devices at work on a job. They pass around the stacked states of their replicas."""

    def __init__(self, job: Job, key_data: Floats, replicas: int, session: Session) -> None:
        self.session = session
        devices = jax.devices(jax.config.values.get("jax_default_device") and platforms.platform())
        # A black box is the user's own code, which may not bear being called from two threads.
        alone = replicas == 1 or len(devices) == 1 or job.blackbox is not None
        self.hosts = 1 if alone else jax.process_count()
        if self.hosts == 1:
            devices = devices[:replicas]
        self.mesh = None if alone else Mesh(np.array(devices), (_AXIS,))
        self.size = 1 if alone else len(devices)
        self.job: Job
        self.key_data: Floats
        self.job, self.key_data = (job, key_data) if alone else jax.device_get((job, key_data))

    def _call(self, function: Function, shared: tuple[Tree, ...], *own: Tree) -> Any:
        # What runs once for each replica does not repay XLA's slower code generator.
        quick = self.job.space.simple_loops or function is _finish
        program = _program(function, 1 + len(shared), self.mesh, quick, platforms.settings())
        if self.job.blackbox is None:
            return program(self.job, *shared, *own)
        return self.session.run(program, self.job, *shared, *own)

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
        """The states of replicas `first .. first + total - 1`; devices past those stay idle."""
        stages = [resumed.get(first + i) for i in range(self.size)]
        if any(state is None for state in stages):
            states = self._call(_begin, (self.key_data, np.int32(first), np.int32(total), fit))
            if all(state is None for state in stages):
                return states
            stages = [a or b for a, b in zip(stages, self.split(states, self.size), strict=True)]
        states = jax.tree.map(lambda *parts: np.stack(parts), *stages)
        if self.mesh is None:
            return states
        sharding = NamedSharding(self.mesh, PartitionSpec(_AXIS))
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, lambda part: x[part]), states
        )

    def advance(self, states: State, steps: int) -> tuple[State, Progress]:
        states, progress = self._call(_advance, (np.int32(steps),), states)
        return states, Progress(*self.fetch(jax.block_until_ready(progress)).T)

    def finish(self, states: State, total: int) -> list[Run]:
        return self.split(self._call(_finish, (), states), total)


def states_of(job: Job, key_data: Floats) -> Iterator[State]:
    """The loop state of the first replica after each step, on the host."""
    devices = Devices(job, key_data, 1, Session())
    states = devices.init(0, 1, {})
    running = True
    while running:
        states = devices.advance(states, 1)[0]
        yield (state := devices.split(states, 1)[0])
        running = bool(state.history.running)
