"""The calls that `waiting` times, each in a new process."""

import json
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js

from . import large_models, path_models

SWEEP = 30
Call = Callable[[jax.Array], Any]


def brownian(threshold: float, dt: float, drift: float = -1.0) -> js.FirstPassage:
    process = js.Diffusion(lambda t, x: drift, 1.0, dt)
    return js.FirstPassage(process, 1.0, lambda x: x, threshold, floor=0.0)


def estimate(problem: Any, method: Any) -> Call:
    return lambda key: js.estimate(key, problem, method)


def jumps() -> Call:
    queue = js.JumpProcess(lambda n: jnp.array([1.0, 2.0 * (n > 0)]), [1, -1])
    return estimate(js.FirstPassage(queue, 1, lambda n: n, 30, floor=0), js.WeightedEnsemble(2000))


def mean_time() -> Call:
    problem = js.FirstPassage(js.Diffusion(lambda t, x: -x, 1.0, 0.01), 0.0, lambda x: x, 4.0)
    return lambda key: js.passage_time(key, problem)


FIRST: dict[str, Callable[[], Call]] = {
    "`AMS(10_000)`, Brownian": lambda: estimate(brownian(12.0, 0.01), js.AMS(10_000)),
    "`AMS(10_000)`, in a plane": lambda: estimate(
        js.models.ornstein_uhlenbeck().problem, js.AMS(10_000)
    ),
    "`SubsetSimulation(10_000)`": lambda: estimate(
        js.models.linear(2).problem, js.SubsetSimulation(10_000)
    ),
    "`WeightedEnsemble(2000)`": lambda: estimate(brownian(12.0, 0.01), js.WeightedEnsemble(2000)),
    "`ImportanceSampling(10_000)`": lambda: estimate(
        js.models.linear(2).problem, js.ImportanceSampling(10_000)
    ),
    "`WeightedEnsemble(2000)`, `JumpProcess`": jumps,
    "`passage_time`": mean_time,
}
SMALL: dict[str, Callable[[], Call]] = {
    "`SubsetSimulation(100)`": lambda: estimate(
        js.Exceedance(lambda x: x, js.inputs.Normal(), 2.0), js.SubsetSimulation(100)
    ),
    "`AMS(16)`, Brownian": lambda: estimate(brownian(2.0, 0.1), js.AMS(16)),
}
SWEEPS: dict[str, Callable[[float], Call]] = {
    "Score": lambda a: estimate(
        js.Exceedance(lambda x: x[0] + a * x[1], js.inputs.Normal(shape=2), 6.0),
        js.SubsetSimulation(1000),
    ),
    "Drift": lambda a: estimate(brownian(4.0, 0.1, -a), js.AMS(300)),
}


LEARNING = {
    "`gene_bursts`": path_models.gene_bursts,
    "`linear_oscillator`": path_models.linear_oscillator,
    "`units30`": large_models.MODELS["units30"],
}


def timed(call: Call, seed: int) -> float:
    key = jax.random.key(seed)
    started = time.perf_counter()
    call(key)
    return time.perf_counter() - started


def megabytes() -> float:
    return int(re.findall(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024


def first(call: Call) -> list[float]:
    """The first call's seconds, and its processor seconds."""
    before = time.process_time()
    return [timed(call, 0), time.process_time() - before]


def waits(problem: Any) -> list[float]:
    """What a first answer takes beyond a later one, for one `n` and then another; and that one."""
    calls = (estimate(problem, js.WeightedEnsemble(n)) for n in (10_000, 7000))
    (cold, warm), (other_cold, other_warm) = ([first(x)[1], first(x)[1]] for x in calls)
    return [cold - warm, other_cold - other_warm, warm]


def later(call: Call) -> list[float]:
    """The median of a second of calls after the first."""
    timed(call, 0)
    seconds: list[float] = []
    while sum(seconds) < 1:
        seconds.append(timed(call, len(seconds) + 1))
    return [float(np.median(seconds))]


def sweep(make: Callable[[float], Call]) -> list[float]:
    """The whole sweep's seconds; and after its first value, its compilations and its megabytes."""
    values = np.linspace(0.55, 1.45, SWEEP).tolist()
    seconds = timed(make(values[0]), 0)
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, _, **__: events.append(name))
    memory = megabytes()
    seconds += sum(timed(make(value), 0) for value in values[1:])
    return [seconds, sum("backend_compile" in name for name in events), megabytes() - memory]


if __name__ == "__main__":
    name = sys.argv[1]
    if name in LEARNING:
        print(json.dumps(waits(LEARNING[name]().problem)))
    elif name in SWEEPS:
        print(json.dumps(sweep(SWEEPS[name])))
    else:
        print(json.dumps(first(FIRST[name]()) if name in FIRST else later(SMALL[name]())))
