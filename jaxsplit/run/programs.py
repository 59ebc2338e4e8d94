"""The compiled programs of a job, and the store that keeps those of the latest jobs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ..backend.compiled import KEPT_FORMS, Compiled, Signature, form_of
from ..backend.jaxprs import operation_names
from ..backend.staged import Staged
from ..base.arrays import choose, indices
from ..base.status import Status
from ..base.types import Floats, Function, Tree
from ..splitting.history import stop
from ..splitting.job import Job
from ..splitting.outcome import Run
from ..splitting.state import State

AXIS = "replica"
_FOREIGN = {"pure_callback", "io_callback", "debug_callback", "debug_print", "ffi_call"}
"""These call the user's own code, which may not bear being called from two threads."""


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


def _train(is_alone: bool, job: Job, state: State) -> State:
    """One round. In a batch, a replica that has had its last one waits for the others."""
    after = job.train(state)
    return after if is_alone else choose(jnp.asarray(job.is_training(state)), after, state)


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

    def __init__(self, form: Signature, mesh: Mesh | None, width: int, paths: bool) -> None:
        # Paths are all run by `advance`. On inputs the other two call the score, many times.
        self.begin = Compiled(_on_devices(_begin, 4, mesh, width), form, cold=paths)
        self.advance = Compiled(_on_devices(_advance, 1, mesh, width), form)
        # What runs once for each replica does not repay XLA's slower code generator.
        quick = form._replace(simple_loops=True)
        self.finish = Compiled(_on_devices(_finish, 0, mesh, width), quick, cold=paths)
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

    return Staged(functools.partial(_train, mesh is None and width == 1), form, spread)


_kept = functools.lru_cache(KEPT_FORMS)(Programs)


def programs_of(job: Job, mesh: Mesh | None, width: int = 1) -> tuple[Programs, list[Floats]]:
    """The programs that serve a job, and its leaves, which are their first argument."""
    form, leaves = form_of(job, job.space.simple_loops, job.space.suits_native_loops)
    return _kept(form, mesh, width, job.request.paths), leaves


def round_of(job: Job, mesh: Mesh | None, width: int) -> tuple[Staged, list[Floats]]:
    """The same, for a round of training on states with no population. It serves every `n`."""
    form, leaves = form_of(job.trainer(), job.space.simple_loops, job.space.suits_native_loops)
    return _round(form, mesh, width), leaves
