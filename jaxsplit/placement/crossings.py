"""Where paths cross given levels, from a run with a fixed effort."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backend.tracing import like, real_scalar, trace
from ..base import checks
from ..base.status import Status
from ..base.types import Floats, Function, Tree, real
from ..kernels.kernel import Kernel, Rejection
from ..processes.problems import Problem
from ..splitting.fixed_levels import FixedEffort
from .generations import died_out, stepwise
from .operators import Operators


class _Crossing(NamedTuple):
    parents: np.ndarray
    reached: np.ndarray
    states: Tree


def _crossings(
    name: str, key: jax.Array, problem: Problem, method: FixedEffort
) -> Iterator[_Crossing]:
    """Each stage of a fixed-effort run, the last being the one that ends in the event."""
    run = stepwise(name, key, problem, method)
    ladder = np.append(run.job.request.sign * method.levels, run.job.space.goal).astype(real())
    for level, (before, after) in zip(ladder, run, strict=False):
        if after.history.status == Status.EXTINCT:
            raise died_out(name)
        reached = after.particles.level >= level
        states = jax.device_get(run.job.space.outcome(after.particles)[0])
        yield _Crossing(before.offspring.parents, reached, states)


def hitting_states(
    key: jax.Array,
    problem: Problem,
    levels: Floats,
    n: int = 10_000,
    *,
    guide: Function | None = None,
) -> list[Tree]:
    """For each level, the states at which paths first reached it, from `n` tries at each.

    Args:
        key: A JAX random key.
        problem: A `FirstPassage`.
        levels: The intermediate thresholds.
        n: The number of paths that try for each.
        guide: `guide(t, x)` orders paths in place of the score. It never changes the event.

    Returns:
        For each level, the states along the first axis.

    Examples:
        >>> import jax, jaxsplit as js
        >>> problem = js.models.queue_overflow(8).problem
        >>> states = js.placement.hitting_states(jax.random.key(0), problem, [3, 5], 500)
        >>> [int(each.max()) for each in states]
        [3, 5]
    """
    crossings = _crossings("hitting_states", key, problem, FixedEffort(n, levels, guide=guide))
    return [jax.tree.map(lambda x, c=c: x[c.reached], c.states) for c in crossings][:-1]


def pilot_operators(
    key: jax.Array,
    problem: Problem,
    levels: Floats,
    partition: Function,
    n: int = 10_000,
    *,
    guide: Function | None = None,
    kernel: Kernel | Rejection | None = None,
) -> Operators:
    """Estimate the operators P_k between `levels`.

    They take a particle's future to depend on its subset alone.

    Args:
        key: A JAX random key.
        problem: An `Exceedance` or a `FirstPassage`.
        levels: The intermediate thresholds.
        partition: `partition(x)` gives the subset of a state or input, as an integer from 0 to 999.
        n: The number of particles at each level.
        guide: `guide(t, x)` orders paths in place of the score. It never changes the event.
        kernel: How inputs are moved; see `js.kernels`.

    Returns:
        The `Operators`.

    Examples:
        >>> import jax, jaxsplit as js
        >>> model = js.models.queue_overflow(8)
        >>> key = jax.random.key(0)
        >>> operators = js.placement.pilot_operators(key, model.problem, [3, 5], lambda n: 0, 500)
        >>> bool(0.4 < operators.p / model.p < 2.5)
        True
    """
    checks.function("partition", partition, "partition(x)")
    method = FixedEffort(n, levels, guide=guide, kernel=kernel)
    crossings = list(_crossings("pilot_operators", key, problem, method))
    one = like(jax.tree.map(lambda x: x[0], crossings[0].states))
    subset = trace("partition", partition, one, call=lambda f, x: real_scalar("partition", f(x)))
    labels = [np.where(c.reached, jax.vmap(subset)(c.states), 0) for c in crossings[:-1]]
    if subset.output.dtype.kind not in "biu" or any(x.min() < 0 or x.max() > 999 for x in labels):
        raise ValueError("`partition` must return an integer from 0 to 999. Round or clip it.")
    sizes = [1, *[1 + max(int(x.max()) for x in labels) for _ in labels], 1]
    labels = [np.zeros(method.n, int), *labels, np.zeros(len(crossings[-1].reached), int)]
    transitions = []
    for k, (parents, reached, _) in enumerate(crossings):
        counts = np.zeros(sizes[k : k + 2])
        rows = labels[k][parents]
        np.add.at(counts, (rows, labels[k + 1]), reached)
        transitions.append(jnp.asarray(counts / np.bincount(rows, None, sizes[k]).clip(1)[:, None]))
    return Operators(transitions)
