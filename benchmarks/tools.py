"""Timing, repeated runs, and Markdown."""

import json
import os
import platform
import re
import subprocess
import sys
import textwrap
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsplit as js

key = jax.random.key


def processor() -> str:
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return names[0] if names else platform.machine()


def say(text: str) -> None:
    print(
        textwrap.fill(" ".join(text.split()), 100, break_on_hyphens=False), end="\n\n", flush=True
    )


def table(header: str, rows: Iterable[Sequence[Any]]) -> None:
    """Print rows under a header whose columns are divided by ` | `."""
    print(f"| {header} |\n|{'---|' * (header.count(' | ') + 1)}")
    for row in rows:
        cells = (f"{x:.3g}" if isinstance(x, float | np.floating) else str(x) for x in row)
        print(f"| {' | '.join(cells)} |", flush=True)
    print()


class Lap(NamedTuple):
    seconds: float
    outputs: list[Any]


def race(contenders: Sequence[Callable[[int], Any]], runs: int, burst: int = 1) -> list[Lap]:
    """Call each `contender(seed)` once unmeasured, then in turns of `burst` seeds."""
    for contender in contenders:
        contender(runs)
    times: list[list[float]] = [[] for _ in contenders]
    outputs: list[list[Any]] = [[] for _ in contenders]
    for first in range(0, runs, burst):
        for contender, spent, got in zip(contenders, times, outputs, strict=True):
            for seed in range(first, min(first + burst, runs)):
                started = time.perf_counter()
                got.append(contender(seed))
                spent.append(time.perf_counter() - started)
    return [Lap(float(np.median(t)), got) for t, got in zip(times, outputs, strict=True)]


class Outcome(NamedTuple):
    """The figures of a result, without its samples."""

    p: float
    cost: int
    interval: tuple[float, float] = (np.nan, np.nan)
    reliable: bool = True


def outcome(result: js.Result) -> Outcome:
    return Outcome(result.p, result.cost, result.interval(), result.reliable)


def repeat(problem: Any, method: Any, runs: int, **options: Any) -> list[Outcome]:
    return [outcome(js.estimate(key(seed), problem, method, **options)) for seed in range(runs)]


def estimator(problem: Any, method: Any = None) -> Callable[[int], js.Result]:
    return lambda seed: js.estimate(key(seed), problem, method)


def outcomes(problem: Any, method: Any) -> Callable[[int], Outcome]:
    """As `estimator`, for a race of many runs, which should not keep their samples."""
    return lambda seed: outcome(js.estimate(key(seed), problem, method))


def mean(values: Any, digits: int = 3) -> str:
    values = np.asarray(values, float)
    return f"{values.mean():.{digits}f} ± {values.std(ddof=1) / len(values) ** 0.5:.{digits}f}"


def ratios(runs: Sequence[Any], truth: float) -> np.ndarray:
    return np.array([run.p for run in runs]) / truth


def mse(runs: Sequence[Any], truth: float) -> float:
    return float(np.mean((ratios(runs, truth) - 1) ** 2))


def cost(runs: Sequence[Any]) -> float:
    return float(np.mean([run.cost for run in runs]))


def coverage(intervals: Iterable[Any], truth: float) -> str:
    return f"{np.mean([low <= truth <= high for low, high in intervals]):.1%}"


QUALITY = "Mean / truth | Relative MSE | Covered | Flagged"


def quality(runs: Sequence[Outcome], truth: float) -> list[Any]:
    """The columns of `QUALITY`."""
    covered = coverage((run.interval for run in runs), truth)
    flagged = np.mean([not run.reliable for run in runs])
    return [mean(ratios(runs, truth)), mse(runs, truth), covered, f"{flagged:.1%}"]


def honesty(runs: Sequence[Outcome], truth: float) -> str:
    """The share of runs that cover or are flagged."""
    return (
        f"{np.mean([r.interval[0] <= truth <= r.interval[1] or not r.reliable for r in runs]):.1%}"
    )


def in_new_process(code: str, cores: int = 1, **env: str) -> Any:
    """What `code` leaves in `answer`."""
    script = f"{textwrap.dedent(code)}\nimport json; print(json.dumps(answer))"
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    done = subprocess.run(
        [sys.executable, "-c", f"import os; os.sched_setaffinity(0, {allowed})\n{script}"],
        env={**os.environ, **env},
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout)
