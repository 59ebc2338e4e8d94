"""The three compiled programs of a job, and the store that keeps those of the latest jobs."""

import functools
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from ..core.programs import operation_names
from ..core.status import Status
from ..core.types import Floats, Function, Tree, real
from ..engine import platforms
from ..engine.native import native_loops
from ..engine.workers import Workers
from ..loop.history import stop
from ..loop.job import Job
from ..loop.outcome import Run
from ..loop.state import State

AXIS = "replica"
_KEPT_JOBS = 32
"""The programs of a job take about 20 MB, so no more than this many jobs keep theirs."""
_FOREIGN = {"pure_callback", "io_callback", "debug_callback", "ffi_call"}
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


def _finish(place: Array, job: Job, state: State) -> Run:
    return job.finish(state)


class Program:
    """`function` on each device. Its arguments are the leaves of a job, then `shared` others that
    are common to the devices, then each device's own."""

    def __init__(
        self, function: Function, shared: int, form: "_Form", simple_loops: bool, cold: bool = False
    ) -> None:
        self.build = functools.partial(self._jit, function, shared, form, simple_loops, cold)
        self.jitted = self.build(native=form.native and not cold)
        self.may_fall_back = form.native and not cold
        self.compiling: Future | None = None

    @staticmethod
    def _jit(
        function: Function, shared: int, form: "_Form", simple_loops: bool, cold: bool, native: bool
    ) -> jax.stages.Wrapped:
        mesh = form.mesh

        def local(leaves: list[Array], *args: Tree) -> Tree:
            place = jnp.int32(0) if mesh is None else lax.axis_index(AXIS).astype(jnp.int32)
            own = jax.tree.map(lambda x: x[0], args[shared:])
            job = jax.tree.unflatten(form.job, leaves)
            with native_loops(native):
                results = function(place, job, *args[:shared], *own)
            # A weak type, as of `start=0`, would not last a step, and the next would compile anew.
            return jax.tree.map(lambda x: lax.convert_element_type(x, x.dtype)[None], results)

        def spread(*args: Tree) -> Tree:
            common = [PartitionSpec()] * (1 + shared)
            specs = (*common, *[PartitionSpec(AXIS)] * (len(args) - len(common)))
            return jax.shard_map(
                local, mesh=mesh, in_specs=specs, out_specs=PartitionSpec(AXIS), check_vma=False
            )(*args)

        local.__name__ = spread.__name__ = function.__name__.strip("_")
        options = platforms.compiler_options(simple_loops, cold, native)
        return jax.jit(local if mesh is None else spread, compiler_options=options)

    def __call__(self, *args: Tree) -> Any:
        if (compiling := self.compiling) is not None:
            wait([compiling])  # If that has failed, the call fails again and says why.
            self.compiling = None
        if self.may_fall_back:
            try:
                results = self.jitted(*args)
            except jax.errors.JaxRuntimeError:  # This XLA cannot compile one of the native loops.
                self.jitted = self.build(native=False)
                results = self.jitted(*args)
            self.may_fall_back = False
            return results
        return self.jitted(*args)


class _Form(NamedTuple):
    """All that a job's programs depend on. What is not here is an argument of theirs."""

    job: Any
    """The structure of the job, which holds its traced functions and its static options."""
    shapes: tuple[tuple[int, ...], ...]
    mesh: Mesh | None
    settings: platforms.Settings
    precision: np.dtype
    native: bool


class Programs:
    """`begin`, `advance` and `finish`, for the jobs of one form."""

    def __init__(self, form: _Form) -> None:
        job: Job = jax.tree.unflatten(form.job, [np.zeros(())] * form.job.num_leaves)
        simple_loops = job.space.simple_loops
        # Paths are all run by `advance`. On inputs the other two call the score, many times.
        cold = job.request.paths
        self.begin = Program(_begin, 4, form, simple_loops, cold)
        self.advance = Program(_advance, 1, form, simple_loops)
        self.finish = Program(_finish, 0, form, simple_loops=True, cold=cold)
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
        workers = Workers(min(platforms.cores(), 3))
        operations: set[str] = set()

        def start(program: Program, traced: jax.stages.Traced) -> None:
            if workers.count > 1:
                program.compiling = workers.submit(traced.lower().compile)
            operations.update(operation_names(traced.jaxpr.jaxpr))

        try:
            start(self.advance, self.advance.jitted.trace(leaves, one, state))
            start(self.begin, begin)
            start(self.finish, self.finish.jitted.trace(leaves, state))
        finally:
            workers.close(wait=False)
        self.bears_threads = not operations & _FOREIGN
        self.state_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state))


_kept = functools.lru_cache(_KEPT_JOBS)(Programs)


def programs_of(job: Job, mesh: Mesh | None) -> tuple[Programs, list[Floats]]:
    """The programs that serve a job, and its leaves, which are their first argument."""
    leaves, structure = jax.tree.flatten(job)
    shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
    settings = platforms.settings()
    native = settings.native_loops and job.suits_native_loops
    return _kept(_Form(structure, shapes, mesh, settings, real(), native)), leaves
