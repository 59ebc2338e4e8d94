"""The hits of a run, and means given the event."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ..backend.tracing import like, trace
from ..base.types import Floats, Function, T, Tree
from . import uncertainty
from .uncertainty import Replicas, widen


class Mean(NamedTuple):
    """An estimate of a mean, with its standard error."""

    value: Any
    std_error: Tree


def distinct_rows(replicas: Replicas) -> Floats:
    rows = replicas.xp.arange(replicas.runs.ancestors.shape[-1])
    return rows < replicas.xp.asarray(replicas.runs.hits)[..., None]


def per_sample(replicas: Replicas, tree: T) -> T:
    xp = replicas.xp
    batch = np.ndim(replicas.log_p)
    rows = jax.tree.map(
        lambda x: xp.asarray(x).reshape(*x.shape[:batch], -1, *x.shape[batch + 2 :]), tree
    )
    if replicas.single:
        distinct = distinct_rows(replicas).ravel()
        return jax.tree.map(lambda x: x[distinct], rows)
    return rows


def weighted_mean(replicas: Replicas, samples: Tree, weights: Floats, function: Function) -> Mean:
    xp = replicas.xp
    if replicas.single and not weights.size:
        raise ValueError("No sample reached the event, so there is no conditional mean.")
    one = like(jax.tree.map(lambda x: x[0], samples))
    remedy = "Write it with `jax.numpy`, or average it over `samples` with `weights` yourself."
    values = jax.vmap(trace("function", function, one, remedy=remedy))(samples)
    n = replicas.request.n
    groups = per_sample(replicas, replicas.runs.ancestors + n * xp.arange(replicas.count)[:, None])
    if replicas.single:
        groups = np.unique(groups, return_inverse=True)[1]
    count = groups.size if replicas.single else n * replicas.count
    leaves, structure = jax.tree.flatten(values)
    pairs = [uncertainty.grouped_mean(xp, widen(xp, v), weights, groups, count) for v in leaves]
    none = xp.where(weights.sum() > 0, 0, xp.nan)
    return Mean(
        jax.tree.unflatten(structure, [mean + none for mean, _ in pairs]),
        jax.tree.unflatten(structure, [xp.sqrt(variance) + none for _, variance in pairs]),
    )
