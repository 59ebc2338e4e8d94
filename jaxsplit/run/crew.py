"""Devices that each run one replica at a time, a few steps a call."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..engine import platforms
from ..methods.job import Job
from ..methods.ledger import end
from ..methods.method import Stage
from ..status import Status
from ..summary import Run

_AXIS = "replica"


class Pulse(NamedTuple):
    """How far each replica of a wave has come."""

    status: Any
    level: Any
    log_weight: Any
    share: Any
    cost: Any


def _pulse(job: Job, stage: Stage) -> Array:
    ledger = stage.ledger
    level, first = ledger.levels[jnp.maximum(ledger.stages - 1, 0)], ledger.levels[0]
    share = (level - first) / (job.space.goal - first)
    if job.request.method == "MonteCarlo":
        share = stage.own.drawn / job.request.n
    cost = ledger.report.cost.high * 2.0**32 + ledger.report.cost.low
    # One array, because each transfer to the host has a fixed cost.
    return jnp.stack([ledger.status, level, ledger.log_weight.value, share, cost])


def _begin(place: Array, job: Job, words: Array, first: Array, total: Array) -> Stage:
    stage = job.begin(words, first + place)
    return stage._replace(ledger=end(stage.ledger, place >= total, Status.OK))


def _advance(place: Array, job: Job, steps: Array, stage: Stage) -> tuple[Stage, Array]:
    stage = job.advance(stage, steps)
    return stage, _pulse(job, stage)


def _finish(place: Array, job: Job, stage: Stage) -> Run:
    return job.finish(stage)


@functools.cache
def _program(
    function: Callable[..., Any], shared: int, mesh: Mesh | None, plain: bool, settings: Any
) -> Any:
    """`function` on each device: the first `shared` arguments are common, the others its own."""

    def local(*args: Any) -> Any:
        place = jnp.int32(0) if mesh is None else lax.axis_index(_AXIS).astype(jnp.int32)
        own = jax.tree.map(lambda x: x[0], args[shared:])
        return jax.tree.map(lambda x: x[None], function(place, *args[:shared], *own))

    def spread(*args: Any) -> Any:
        specs = (*[PartitionSpec()] * shared, *[PartitionSpec(_AXIS)] * (len(args) - shared))
        return jax.shard_map(
            local, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(_AXIS), check_vma=False
        )(*args)

    return jax.jit(
        local if mesh is None else spread, compiler_options=platforms.compiler_options(plain)
    )


class Crew:
    """The devices at work on a job. A wave is the stacked loop states of their replicas."""

    def __init__(self, job: Job, words: Any, replicas: int) -> None:
        devices = jax.devices()
        # A black box is the user's own code, which may not bear being called from two threads.
        alone = replicas == 1 or len(devices) == 1 or job.blackbox is not None
        self.hosts = 1 if alone else jax.process_count()
        if self.hosts == 1:
            devices = devices[:replicas]
        self.mesh = None if alone else Mesh(np.array(devices), (_AXIS,))
        self.size = 1 if alone else len(devices)
        self.job: Job
        self.job, self.words = (job, words) if alone else jax.device_get((job, words))

    def _call(self, function: Callable[..., Any], shared: tuple[Any, ...], *own: Any) -> Any:
        program = _program(
            function, 1 + len(shared), self.mesh, self.job.plain, platforms.settings()
        )
        if (box := self.job.blackbox) is None:
            return program(self.job, *shared, *own)
        results = None
        try:
            results = program(self.job, *shared, *own)
            return jax.block_until_ready(results)
        except KeyboardInterrupt:
            box.cancel(results)
            raise

    def fetch(self, tree: Any) -> Any:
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

    def split(self, tree: Any, total: int) -> list[Any]:
        """The first `total` replicas' own parts of a stacked tree, on the host."""
        leaves, structure = jax.tree.flatten(self.fetch(tree))
        return [jax.tree.unflatten(structure, [x[i] for x in leaves]) for i in range(total)]

    def begin(self, first: int, total: int, resumed: dict[int, Stage]) -> Stage:
        """A wave of replicas `first .. first + total - 1`; devices past those stay idle."""
        stages = [resumed.get(first + i) for i in range(self.size)]
        if any(stage is None for stage in stages):
            wave = self._call(_begin, (self.words, np.int32(first), np.int32(total)))
            if all(stage is None for stage in stages):
                return wave
            stages = [a or b for a, b in zip(stages, self.split(wave, self.size), strict=True)]
        wave = jax.tree.map(lambda *parts: np.stack(parts), *stages)
        if self.mesh is None:
            return wave
        sharding = NamedSharding(self.mesh, PartitionSpec(_AXIS))
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(x.shape, sharding, lambda part: x[part]), wave
        )

    def advance(self, wave: Stage, steps: int) -> tuple[Stage, Pulse]:
        wave, pulse = self._call(_advance, (np.int32(steps),), wave)
        return wave, Pulse(*self.fetch(jax.block_until_ready(pulse)).T)

    def finish(self, wave: Stage, total: int) -> list[Run]:
        return self.split(self._call(_finish, (), wave), total)
