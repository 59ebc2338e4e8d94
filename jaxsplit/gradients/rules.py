"""Runs with derivative rules attached. A run that is not differentiated never enters them."""

import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..backend.traced import see_derivative_rules
from ..base.derivatives import GROUPS, any_flagged
from ..base.records import evolve
from ..base.status import Status
from ..base.types import T, Tree, real
from ..kernels.target import Target
from ..parallel.batching import batchable
from ..processes.passage import Passage
from ..results import minimum, tails, uncertainty
from ..splitting.job import Job, run_replicas
from ..splitting.outcome import Run
from ..splitting.paths import Paths
from ..splitting.points import Points
from ..splitting.space import TracedProblem
from . import paths, points
from .terms import Gradient


def _one_slope(job: Job, key_data: Array, flags: Any, replica: Array) -> tuple[Run, Gradient]:
    space = job.space.base
    if isinstance(space, Points):
        state = job.to_end(job.init(key_data, replica))
        run = job.finish(state)
        space = cast(Points, job.scaled_space(state).base)
        return run, points.slope(space, flags, state, job.method.particle_weights(state), run.log_p)
    if job.method.weighted:
        leaves = tuple(jax.tree.leaves(flags.dynamics))
        job = evolve(job, method=evolve(job.method, differentiated=leaves))
        state = job.to_end(job.init(key_data, replica))
        return job.finish(state), paths.ensemble_slope(space.problem, leaves, state)
    assert isinstance(space, Paths)
    likelihood_paths = paths.LikelihoodPaths(
        space.passage, space.lanes, tuple(jax.tree.leaves(flags.dynamics))
    )
    if any_flagged(flags.dynamics):
        job = job.within(likelihood_paths)
    state = job.to_end(job.init(key_data, replica))
    slope = Gradient(jnp.zeros(0, real()), jnp.zeros((GROUPS, 0), real()), jnp.array(True))
    if any_flagged(flags.dynamics):
        slope = paths.process_slope(likelihood_paths, state)
    if flags.threshold:
        value, error, exists = paths.threshold_slope(state, space.goal, job.request.n)
        influence = jnp.pad(slope.influence, ((0, 1), (0, 1))).at[-1, -1].set(error)
        value *= job.request.sign
        slope = Gradient(jnp.append(slope.value, value), influence, slope.exists & exists)
    return job.finish(state), slope


def relevant(flags: TracedProblem) -> TracedProblem:
    """Flags without those of the guide, which cannot change the probability."""
    if isinstance(flags, Passage):
        return evolve(flags, guide=jax.tree.map(lambda _: False, flags.guide))
    return flags


@functools.partial(jax.jit, static_argnums=(2, 3))
def _slopes(
    job: Job, key_data: Array, flat: tuple[bool, ...], replicas: int
) -> tuple[Run, Gradient]:
    flags = jax.tree.unflatten(jax.tree.structure(job.space.problem), flat)
    runs, each = job.over_replicas(lambda i: _one_slope(job, key_data, flags, i), replicas)
    pooled = uncertainty.pool(jnp, runs.log_p, runs.variance, runs.families)
    alive = runs.log_p > -jnp.inf
    value = jnp.sum(jnp.where(alive[:, None], pooled.shares[:, None] * each.value, 0), 0)
    influence = jnp.where(alive[:, None, None], pooled.shares[:, None, None] * each.influence, 0)
    exists = (
        jnp.all(each.exists | ~alive) & jnp.all(jnp.isfinite(value)) & jnp.isfinite(pooled.log_p)
    )
    status = jnp.where(
        exists | (runs.status != 0), runs.status, jnp.int32(Status.NOT_DIFFERENTIABLE)
    )
    spoil = jnp.where(exists, 0, jnp.nan)
    slope = Gradient(value + spoil, influence.reshape(-1, value.size) + spoil, exists)
    return runs._replace(status=status), slope


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _first_order(
    job: Job, key_data: Array, flat: tuple[bool, ...], replicas: int
) -> tuple[Run, Gradient]:
    return batchable(lambda *args: _slopes(*args, flat, replicas), job, key_data)


@_first_order.defjvp
def _no_second_order(*_: object) -> tuple[tuple[Run, Gradient], tuple[Run, Gradient]]:
    raise TypeError(
        "jaxsplit estimates first derivatives only. For a second one, take finite differences of "
        "`jax.grad`."
    )


def slopes(job: Job, key_data: Array, flags: Any, replicas: int) -> tuple[Run, Gradient]:
    """Run the job, and estimate the gradient of log p in the flagged leaves of its problem."""
    space = job.space.base
    if isinstance(space, Points):
        points.check(space, flags)
    else:
        paths.check(space.problem, flags, job.method.weighted)
    return _first_order(
        see_derivative_rules(job), key_data, tuple(jax.tree.leaves(flags)), replicas
    )


def _is_zero(tangent: Tree) -> bool:
    return isinstance(tangent, SymbolicZero) or jax.typeof(tangent).dtype == jax.dtypes.float0


def _flags(tangents: Job) -> Target | Passage:
    return relevant(jax.tree.map(lambda tangent: not _is_zero(tangent), tangents.space.problem))


def flagged(tree: Tree, flags: Tree) -> Array:
    """The flagged leaves of `tree`, in the order of a `Gradient`."""
    pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(flags), strict=True)
    chosen = [jnp.zeros(x.shape, real()) if _is_zero(x) else x for x, flag in pairs if flag]
    return jnp.concatenate([jnp.ravel(x).astype(real()) for x in chosen])


def _still(runs: Run) -> Run:
    return jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), runs)


def _log_p(runs: Run) -> Array:
    return jnp.asarray(uncertainty.pool(jnp, runs.log_p, runs.variance, runs.families).log_p)


_run_replicas = jax.jit(run_replicas, static_argnums=2)


def _run(job: Job, key_data: Array, replicas: int) -> Run:
    return batchable(lambda *args: _run_replicas(*args, replicas), job, key_data)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def differentiable_runs(job: Job, key_data: Array, replicas: int) -> tuple[Array, Run]:
    """The pooled log probability, and the replicas."""
    runs = minimum.judged(jnp, _run(job, key_data, replicas), job.log_p_min)
    return _log_p(runs), runs


def _runs_rule(
    replicas: int, primals: tuple[Job, Array], tangents: tuple[Job, Array]
) -> tuple[tuple[Array, Run], tuple[Array, Run]]:
    (job, key_data) = primals
    flags = _flags(tangents[0])
    if not any_flagged(
        flags
    ):  # Levels, splits and guides change the error, and not the probability.
        log_p, runs = differentiable_runs(job, key_data, replicas)
        idle = [jnp.sum(t) for t in jax.tree.leaves(tangents[0]) if not _is_zero(t)]
        return (log_p, runs), (0 * sum(idle, jnp.zeros_like(log_p)), _still(runs))
    runs, slope = slopes(job, key_data, flags, replicas)
    gradient = slope.value
    if job.log_p_min is not None:  # Below the minimum p is 0, and stays so if parameters move.
        gradient = jnp.where(minimum.has_lowered(jnp, runs), jnp.nan, gradient)
        gradient = jnp.where(minimum.is_below(jnp, runs, job.log_p_min), 0, gradient)
    runs = minimum.judged(jnp, runs, job.log_p_min)
    change = jnp.sum(gradient * flagged(tangents[0].space.problem, flags))
    return (_log_p(runs), runs), (change, _still(runs))


differentiable_runs.defjvp(_runs_rule, symbolic_zeros=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def differentiable_quantile(job: Job, key_data: Array, replicas: int) -> tuple[Array, Run]:
    """The quantile at `job.log_p_stop`, and the run that found it."""
    runs = _run(job, key_data, replicas)
    return jnp.asarray(tails.quantile(jnp, runs, job.log_p_stop, job.request.sign)), runs


def _quantile_rule(
    replicas: int, primals: tuple[Job, Array], tangents: tuple[Job, Array]
) -> tuple[tuple[Array, Run], tuple[Array, Run]]:
    # The quantile keeps log p(threshold, parameters) fixed, so a second run, to the quantile,
    # gives its derivative by the implicit function theorem.
    (job, key_data) = primals
    flags = evolve(_flags(tangents[0]), threshold=True)
    value, runs = differentiable_quantile(job, key_data, replicas)
    problem = evolve(job.space.problem, threshold=value)
    second = evolve(job, space=job.space.with_problem(problem), log_p_stop=real().type(-np.inf))
    _, slope = slopes(second, ~key_data, flags, replicas)
    marker = evolve(_floats(problem), threshold=jnp.ones((), real()))
    per_threshold = jnp.sum(slope.value * flagged(marker, flags))
    change = -jnp.sum(slope.value * flagged(tangents[0].space.problem, flags))
    if not _is_zero(tangents[0].log_p_stop):
        change += tangents[0].log_p_stop
    status = jnp.where(
        slope.exists | (runs.status >= Status.NAN),
        runs.status,
        jnp.int32(Status.NOT_DIFFERENTIABLE),
    )
    return (value, runs._replace(status=status)), (change / per_threshold, _still(runs))


def _floats(tree: T) -> T:
    return jax.tree.map(lambda x: jnp.zeros(jnp.shape(x), real()), tree)


differentiable_quantile.defjvp(_quantile_rule, symbolic_zeros=True)
