"""Runs with derivative rules attached. A run that is not differentiated never enters them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from .. import tails, uncertainty
from ..engine.arrays import real
from ..methods.job import Job, over_replicas, run_replicas
from ..particles.points import Points
from ..particles.spaces import innermost
from ..records import evolve
from ..status import Status
from ..summary import Run
from ..tracing import see_derivative_rules
from . import paths, points
from .terms import GROUPS, Slope, moves


def asked(job: Any) -> Any:
    """The part of a job that the probability depends on: a `Target` or a `Course`."""
    space = innermost(job.space)
    return space.target if isinstance(space, Points) else space.course


def _one_slope(job: Job, words: Array, flags: Any, replica: Array) -> tuple[Run, Slope]:
    space = innermost(job.space)
    if isinstance(space, Points):
        stage = job.advance(job.begin(words, replica))
        return job.finish(stage), points.slope(space, flags, stage)
    tallying = paths.Tallying(space.course, space.lanes, tuple(jax.tree.leaves(flags.dynamics)))
    if moves(flags.dynamics):
        job = job.within(tallying)
    stage = job.advance(job.begin(words, replica))
    slope = Slope(jnp.zeros(0, real()), jnp.zeros((GROUPS, 0), real()), jnp.array(True))
    if moves(flags.dynamics):
        slope = paths.process_slope(tallying, stage)
    if flags.threshold:
        value, error, exists = paths.threshold_slope(stage, space.goal, job.request.n)
        influence = jnp.pad(slope.influence, ((0, 1), (0, 1))).at[-1, -1].set(error)
        value *= job.request.sign
        slope = Slope(jnp.append(slope.value, value), influence, slope.exists & exists)
    return job.finish(stage), slope


def relevant(flags: Any) -> Any:
    """Flags without those of the guide, which cannot change the probability."""
    if hasattr(flags, "guide"):
        return evolve(flags, guide=jax.tree.map(lambda _: False, flags.guide))
    return flags


@functools.partial(jax.jit, static_argnums=(2, 3))
def _slopes(job: Job, words: Array, flat: tuple[bool, ...], replicas: int) -> tuple[Run, Slope]:
    flags = jax.tree.unflatten(jax.tree.structure(asked(job)), flat)
    runs, each = over_replicas(lambda i: _one_slope(job, words, flags, i), replicas)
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
    slope = Slope(value + spoil, influence.reshape(-1, value.size) + spoil, exists)
    return runs._replace(status=status), slope


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _first_order(job: Job, words: Array, flat: tuple[bool, ...], replicas: int) -> Any:
    return _slopes(job, words, flat, replicas)


@_first_order.defjvp
def _no_second_order(*_: Any) -> Any:
    raise TypeError(
        "jaxsplit estimates first derivatives only. For a second one, take finite differences of "
        "`jax.grad`."
    )


def slopes(job: Job, words: Array, flags: Any, replicas: int) -> tuple[Run, Slope]:
    """Run the job, and estimate the gradient of log p over the flagged leaves of `asked(job)`."""
    space = innermost(job.space)
    if isinstance(space, Points):
        points.check(space, flags)
    else:
        paths.check(space.course, flags)
    return _first_order(see_derivative_rules(job), words, tuple(jax.tree.leaves(flags)), replicas)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero) or jax.typeof(tangent).dtype == jax.dtypes.float0


def _flags(tangents: Job) -> Any:
    return relevant(jax.tree.map(lambda tangent: not _is_zero(tangent), asked(tangents)))


def flagged(tree: Any, flags: Any) -> Array:
    """The flagged leaves of `tree`, in the order of a `Slope`."""
    pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(flags), strict=True)
    chosen = [jnp.zeros(x.shape, real()) if _is_zero(x) else x for x, flag in pairs if flag]
    return jnp.concatenate([jnp.ravel(x).astype(real()) for x in chosen])


def _still(runs: Run) -> Run:
    return jax.tree.map(lambda x: SymbolicZero(jax.typeof(x).to_tangent_aval()), runs)


def _log_p(runs: Run) -> Array:
    return uncertainty.pool(jnp, runs.log_p, runs.variance, runs.families).log_p


_run = jax.jit(run_replicas, static_argnums=2)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def differentiable_runs(job: Job, words: Array, replicas: int) -> tuple[Array, Run]:
    """The pooled log probability, and the replicas."""
    runs = _run(job, words, replicas)
    return _log_p(runs), runs


def _runs_rule(replicas: int, primals: Any, tangents: Any) -> Any:
    (job, words), flags = primals, _flags(tangents[0])
    if not moves(flags):  # Levels, splits and guides change the error, and not the probability.
        log_p, runs = differentiable_runs(job, words, replicas)
        idle = [jnp.sum(t) for t in jax.tree.leaves(tangents[0]) if not _is_zero(t)]
        return (log_p, runs), (0 * sum(idle, jnp.zeros_like(log_p)), _still(runs))
    runs, slope = slopes(job, words, flags, replicas)
    return (_log_p(runs), runs), (
        jnp.sum(slope.value * flagged(asked(tangents[0]), flags)),
        _still(runs),
    )


differentiable_runs.defjvp(_runs_rule, symbolic_zeros=True)


@jax.custom_jvp
def differentiable_quantile(job: Job, words: Array) -> tuple[Array, Run]:
    """The quantile at `job.log_enough`, and the run that found it."""
    runs = _run(job, words, 1)
    run = jax.tree.map(lambda x: x[0], runs)
    return tails.quantile(jnp, run, job.log_enough, job.request.sign), runs


def _quantile_rule(primals: Any, tangents: Any) -> Any:
    # The quantile keeps log p(threshold, parameters) fixed, so a second run, to the quantile,
    # gives its derivative by the implicit function theorem.
    (job, words), flags = primals, evolve(_flags(tangents[0]), threshold=True)
    value, runs = differentiable_quantile(job, words)
    space, problem = innermost(job.space), evolve(asked(job), threshold=value)
    name = "target" if isinstance(space, Points) else "course"
    second = evolve(job.within(evolve(space, **{name: problem})), log_enough=real().type(-np.inf))
    _, slope = slopes(second, ~words, flags, 1)
    marker = evolve(_floats(problem), threshold=jnp.ones((), real()))
    per_threshold = jnp.sum(slope.value * flagged(marker, flags))
    change = -jnp.sum(slope.value * flagged(asked(tangents[0]), flags))
    if not _is_zero(tangents[0].log_enough):
        change += tangents[0].log_enough
    status = jnp.where(
        slope.exists | (runs.status >= Status.NAN),
        runs.status,
        jnp.int32(Status.NOT_DIFFERENTIABLE),
    )
    return (value, runs._replace(status=status)), (change / per_threshold, _still(runs))


def _floats(tree: Any) -> Any:
    return jax.tree.map(lambda x: jnp.zeros(jnp.shape(x), real()), tree)


differentiable_quantile.defjvp(_quantile_rule, symbolic_zeros=True)
