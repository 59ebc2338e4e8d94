"""Answers on the device, against answers that are known. A check that fails raises."""

import functools
import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsplit as js
from tests import exact

from ..peers import cuda_paths, jax_loops
from ..tools import key
from . import timings

CONFIDENCE = 1 - 1e-5
"""Some hundred intervals then all hold in 999 runs of 1,000."""
WIDEST = 10
"""An interval whose ends differ by more than this factor would hold almost anything."""
GRADIENT_RUNS = 8
PEER_RUNS = 16
LARGEST_ERROR = 0.05
"""The standard error of a mean over those runs may be this share of the truth."""
PILOT_SPREAD = 10
"""A placement pilot gives no error. Times sqrt(n), five of its standard errors are about this."""
INPUTS = 12
"""More than importance sampling takes whole, so that it must find its directions."""
Q = stats.norm.sf
QUEUE = js.JumpProcess(lambda n: [1.0, 2.0 * (n > 0)], [1, -1])


class Family(NamedTuple):
    """Problems with one parameter."""

    problem: Callable[[Any], Any]
    p: Callable[[float], float]
    value: float


def _two_queues(rate: Any) -> js.FirstPassage:
    jumps = [[1, 0], [-1, 0], [0, 1], [0, -1]]
    process = js.JumpProcess(lambda n: [rate, 2.0, 1.0, 3.0 * (n[1] > 0)], jumps)
    return js.FirstPassage(process, np.array([1, 0]), lambda n: n[0], 10, floor=0)


def _brownian(drift: Any) -> js.models.Model:
    return js.models.drifted_brownian(4.0, drift=drift, dt=0.1)


SUM = Family(
    lambda mean: js.Exceedance(jnp.sum, js.inputs.Normal(mean, shape=INPUTS), 11.0),
    lambda mean: Q((11 - INPUTS * mean) / INPUTS**0.5),
    0.0,
)
BROWNIAN = Family(lambda drift: _brownian(drift).problem, lambda drift: _brownian(drift).p, -1.0)
QUEUES = Family(_two_queues, lambda rate: exact.walk_reaches(rate / (rate + 2), 1, 10), 1.0)


class Subject(NamedTuple):
    family: Family
    method: Callable[[int], Any]
    captured: bool = False
    """Whether to check it with its loops captured. The times do that for the main methods."""


METHODS = {
    "WeightedEnsemble, learning": Subject(QUEUES, js.WeightedEnsemble, captured=True),
    "WeightedEnsemble": Subject(BROWNIAN, js.WeightedEnsemble),
    "ImportanceSampling": Subject(SUM, js.ImportanceSampling, captured=True),
    "SubsetSimulation": Subject(SUM, lambda n: js.SubsetSimulation(2 * n)),
    "AMS on paths": Subject(BROWNIAN, js.AMS),
    "LastParticle": Subject(SUM, js.LastParticle),
    "FixedEffort": Subject(SUM, lambda n: js.FixedEffort(n, [3.0, 6.0, 8.5])),
    "Branching": Subject(BROWNIAN, lambda n: js.Branching(n, [2.0, 3.0], 7.0)),
    "MonteCarlo": Subject(QUEUES, lambda n: js.MonteCarlo(100 * n)),
}
_STEPS = np.array([-0.05, 0.0, 0.05])
"""The members of a batch lie so far from the usual parameter."""


def require(holds: Any, complaint: str) -> None:
    if not np.all(holds):
        raise AssertionError(complaint)


def require_right(answer: Any, truth: Any) -> None:
    low, high = answer.interval(CONFIDENCE)
    shown = f"The truth is {truth}, and the answer is\n{answer}"
    require((low <= truth) & (truth <= high), f"Wrong. {shown}")
    require(high < WIDEST * low, f"Too rough. {shown}")
    require(answer.reliable, f"Flagged. {shown}")


def require_mean(values: list[float], truth: float) -> None:
    error = stats.sem(values)
    radius = stats.t.isf((1 - CONFIDENCE) / 2, len(values) - 1) * error
    shown = f"The truth is {truth}, and the runs gave {values}"
    require(abs(np.mean(values) - truth) <= radius, f"Wrong. {shown}")
    require(error <= LARGEST_ERROR * abs(truth), f"Too rough. {shown}")


def repeated(run: Callable[[], Any]) -> Any:
    """What `run` gives, if it gives that twice."""
    first, second = run(), run()
    for a, b in zip(*map(jax.tree.leaves, (first, second)), strict=True):
        np.testing.assert_array_equal(a, b, err_msg="The same key gave another answer.")
    return first


def _plain(family: Family, method: Any) -> None:
    run = functools.partial(js.estimate, key(0), family.problem(family.value), method)
    require_right(repeated(run), family.p(family.value))


def _estimator(family: Family, method: Any) -> Callable[[Any, Any], js.Result]:
    return lambda value, key: js.estimate(key, family.problem(value), method)


def _under_vmap(family: Family, method: Any) -> None:
    values = family.value + _STEPS
    run = jax.jit(jax.vmap(_estimator(family, method)))
    batch = repeated(lambda: run(values, jax.random.split(key(2), values.size)))
    require_right(batch, np.array([family.p(float(value)) for value in values]))


def _under_grad(family: Family, method: Any) -> None:
    def log_p(value: Any, key: Any) -> tuple[Any, js.Result]:
        result = _estimator(family, method)(value, key)
        return result.log_p, result

    run = functools.partial(jax.jit(jax.grad(log_p, has_aux=True)), family.value)
    require_right(repeated(lambda: run(key(0)))[1], family.p(family.value))
    step = 1e-3
    truth = np.log(family.p(family.value + step) / family.p(family.value - step)) / (2 * step)
    require_mean([float(run(key(seed))[0]) for seed in range(GRADIENT_RUNS)], truth)


INTERFACES = {"jit of grad": _under_grad, "jit of vmap": _under_vmap, "plain": _plain}
"""Compiling is most of a check, so `jit` is not checked a third time by itself."""


def _large_network(n: int) -> None:
    """Twenty species that come and go alike, so that their total is a chain by itself."""
    each = np.eye(20, dtype=int)
    process = js.JumpProcess(lambda x: jnp.append(jnp.ones(20), x), np.vstack([each, -each]))
    problem = js.FirstPassage(process, np.ones(20, int), jnp.sum, 42, horizon=1.0)
    truth = exact.birth_and_death(lambda total: (20 + 0 * total, total), 20, 42, 1.0)
    require_right(repeated(lambda: js.estimate(key(0), problem, js.WeightedEnsemble(n))), truth)


def _placement(n: int) -> None:
    model = _brownian(-1.0)
    profile = repeated(lambda: js.placement.pilot(key(0), model.problem, n))
    is_near = abs(profile.log_p - np.log(model.p)) < PILOT_SPREAD / n**0.5
    require(is_near, f"Wrong. The truth is {model.p}, and the pilot gives {np.exp(profile.log_p)}.")


def _mean_time(n: int) -> None:
    problem = js.FirstPassage(QUEUE, 0, lambda length: length, 20)
    require_right(js.passage_time(key(0), problem, js.WeightedEnsemble(n)), 2.0**21 - 22)


def _long_run(n: int) -> None:
    problem = js.FirstPassage(QUEUE, 0, lambda length: length, 20)
    require_right(js.long_run(key(0), problem, js.WeightedEnsemble(n)), 0.5**20)


def _counting(n: int) -> None:
    formula = js.Formula(40, [(2 * i + 1, 2 * i + 2) for i in range(20)])
    require_right(js.count(key(0), formula, n // 2), 3.0**20)


def _kriging(_: int) -> None:
    model = js.models.linear(2)
    answer = repeated(lambda: js.estimate(key(0), model.problem, js.AdaptiveKriging(40)))
    require_right(answer, model.p)


def _tail(score: Callable[[Any], Any], threshold: Any) -> js.Exceedance:
    return js.Exceedance(score, js.inputs.Normal(), threshold)


def _quantile(n: int) -> None:
    require_right(js.quantile(key(0), _tail(lambda x: x, None), Q(5), js.AMS(n)), 5)


def _replicas(n: int) -> None:
    """Side by side, and resumed from a checkpoint."""
    model = _brownian(-1.0)
    with tempfile.TemporaryDirectory() as folder:
        options = {"replicas": 12, "checkpoint": f"{folder}/run.npz"}
        answer = repeated(lambda: js.estimate(key(0), model.problem, js.AMS(n // 4), **options))
    require_right(answer, model.p)


def _minimum(n: int) -> None:
    def run(threshold: Any) -> js.Result:
        problem = _tail(lambda x: x, threshold)
        return js.estimate(key(0), problem, js.SubsetSimulation(n), p_min=1e-12)

    batch = jax.jit(jax.vmap(run))(np.array([3.0, 40.0]))
    require_right(jax.tree.map(lambda x: x[0], batch), Q(3))
    is_bound = batch.status[1] == js.Status.BELOW_MINIMUM and batch.interval()[1][1] <= 1e-12
    require(is_bound and batch.reliable[1], f"No bound. The batch is\n{batch}")


def _atoms_and_subnormals(n: int) -> None:
    """A GPU's division is approximate, and it keeps subnormal numbers."""
    problem = _tail(lambda x: jnp.select([x > 2, x > 1], [x, 1.0], jnp.exp(x - 92)), 3.0)
    require_right(js.estimate(key(0), problem, js.LastParticle(n, estimator="strict")), Q(3))


def _black_box(_: int) -> None:
    problem = _tail(js.blackbox(float), 3.0)
    require_right(js.estimate(key(0), problem, js.SubsetSimulation(3000)), Q(3))


def _float64(n: int) -> None:
    jax.config.update("jax_enable_x64", True)
    _plain(BROWNIAN, js.AMS(n))


def _peer(estimator: Callable[[str, int, float], Callable[[int], float]], n: int) -> None:
    for work, name in timings.PEERS.items():
        task = timings.WORK[work](n, True)
        run = estimator(name, n, task.problem.threshold)
        require_mean([run(seed) for seed in range(PEER_RUNS)], task.p)


def _cuda_peer(n: int) -> None:
    """Built for the CPU, and for an H100. The times check what it gives on a GPU."""
    cuda_paths.for_a_gpu("sm_90")
    _peer(functools.partial(cuda_paths.estimator, cuda_paths.for_the_cpu()), n)


OTHERS: dict[str, Callable[[int], None]] = {
    "placement": _placement,
    "a large network": _large_network,
    "mean times": _mean_time,
    "the long run": _long_run,
    "Kriging": _kriging,
    "counting": _counting,
    "quantiles": _quantile,
    "replicas": _replicas,
    "`p_min`": _minimum,
    "atoms and subnormals": _atoms_and_subnormals,
    "a black box": _black_box,
    "float64": _float64,
    "the CUDA peer": _cuda_peer,
    "the JAX peer": functools.partial(_peer, jax_loops.estimator),
}


def check(work: str, interface: str, n: int) -> None:
    if work in OTHERS:
        OTHERS[work](n)
    else:
        INTERFACES[interface](METHODS[work].family, METHODS[work].method(n))
