"""The work that is timed, and one case's turn on the device."""

import math
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

import jaxsplit as js
from jaxsplit.host.session import Session
from jaxsplit.run.devices import Devices
from jaxsplit.splitting.job import make_job
from tests import exact

from ..tools import key

LATER_RUNS = 5
SECONDS_FOR_LATER_RUNS = 1
SECONDS_OF_A_LONG_RUN = 3
"""A first run that takes longer stands for the later ones too, since it has been compiled."""
DEVIATIONS = 5
PEER_SPREAD = 6
"""A peer gives no error. Times sqrt(n), it is a little under this for both."""


class Task(NamedTuple):
    problem: Any
    method: Any
    p: float
    replicas: int = 1


def _brownian(method: Any, easy: bool, replicas: int = 1) -> Task:
    model = js.models.drifted_brownian(2.5 if easy else 12.0)
    return Task(model.problem, method, model.p, replicas)


def _inputs(size: int, method: Any) -> Task:
    model = js.models.linear(size)
    return Task(model.problem, method, model.p)


def _gene(top: int, method: Any) -> Task:
    def rates(x: tuple[int, int]) -> list[float]:
        return [10, 5 * x[0], 2 * x[0], 0.5 * x[1]]

    jumps = [(1, 0), (-1, 0), (0, 1), (0, -1)]
    p = exact.network(rates, jumps, (2, 8), lambda x: x[1] >= top, 10, (25, top - 1))
    return Task(js.models.gene_expression(top).problem, method, p)


WORK: dict[str, Callable[[int, bool], Task]] = {
    "AMS": lambda n, easy: _brownian(js.AMS(n), easy),
    "Gillespie": lambda n, _: _gene(20, js.MonteCarlo(n)),
    "Subset simulation": lambda n, _: _inputs(10, js.SubsetSimulation(n)),
    "The last particle": lambda n, _: _inputs(2, js.LastParticle(n)),
    "The ensemble": lambda n, easy: _brownian(js.WeightedEnsemble(n), easy),
    "The ensemble, learning": lambda n, easy: _gene(22 if easy else 32, js.WeightedEnsemble(n)),
    "AMS, 100 replicas": lambda n, easy: _brownian(js.AMS(max(n // 100, 20)), easy, replicas=100),
}
"""Each makes a task from its n, and from whether it should be an easy one."""
MAIN = list(WORK)[:5]
"""These are timed at every size."""
PEERS = {"AMS": "ams", "Gillespie": "gillespie"}


class Timed(NamedTuple):
    """Compiled work."""

    run: Callable[[int], tuple[float, float]]
    """From a seed, an estimate and its relative error."""
    p: float


def ours(task: Task) -> Timed:
    """Compile the programs of a plain call, by running them for no step."""
    job = make_job(task.problem, task.method, scouts=True)
    devices = Devices(job, jax.random.key_data(key(0)), task.replicas, Session())
    devices.finish(devices.advance(devices.init(0, 1, {}), 0)[0], 1)

    def run(seed: int) -> tuple[float, float]:
        options = {"replicas": task.replicas, "progress": False}
        result = js.estimate(key(seed), task.problem, task.method, **options)
        return float(result.p), float(result.rel_error)

    return Timed(run, task.p)


def peer(work: str, task: Task, estimator: Callable[[str, int, float], Any]) -> Timed:
    run = estimator(PEERS[work], task.method.n, task.problem.threshold)
    return Timed(lambda seed: (run(seed), PEER_SPREAD / math.sqrt(task.method.n)), task.p)


def turn(timed: Timed) -> dict[str, float]:
    """The seconds of a first run and of later ones. Every answer is checked."""

    def seconds(seed: int) -> float:
        started = time.perf_counter()
        p, error = timed.run(seed)
        spent = time.perf_counter() - started
        if not (p > 0 and abs(math.log(p / timed.p)) <= DEVIATIONS * error):
            raise AssertionError(f"Wrong. The truth is {timed.p}, and not {p} ± {error:.1%}.")
        return spent

    first = seconds(0)
    later = [first] * (first > SECONDS_OF_A_LONG_RUN)
    while len(later) < LATER_RUNS and sum(later) < SECONDS_FOR_LATER_RUNS:
        later.append(seconds(1 + len(later)))
    return {"first_run": first, "later": statistics.median(later)}
