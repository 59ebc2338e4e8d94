"""One case, in a process of its own. It says each step in a line of JSON.

A case that is timed says when it has compiled, and then waits for a line that gives it its turn.
"""

import functools
import json
import os
import sys
import time
import warnings
from typing import Any, TextIO

import jax

import jaxsplit as js
from jaxsplit.base import platforms

from ..peers import cuda_paths, jax_loops
from ..tools import processor
from . import cases, checks, timings
from .cases import Case

CHECKED = 20_000
CHECKED_IN_REHEARSAL = 2000
_REHEARSED_MULTIPROCESSORS = 1
"""A rehearsal has the widths of a card so small that its few paths, too, must queue for lanes."""


@functools.cache
def _channel() -> TextIO:
    """Standard output, for `_say` alone. Whatever else is printed goes to the log."""
    channel = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    return channel


def _say(**facts: Any) -> None:
    print(json.dumps(facts), file=_channel(), flush=True)


def _apply_settings(case: Case, rehearsal: bool) -> None:
    platforms.ACCELERATOR = platforms.ACCELERATOR._replace(**cases.SETTINGS.get(case.how, {}))
    if not rehearsal:
        return
    jax.config.update("jax_disable_most_optimizations", True)
    if case.how != cases.ONE_CORE:
        platforms.CPU = platforms.fitted(platforms.ACCELERATOR, _REHEARSED_MULTIPROCESSORS)
    platforms.CPU = platforms.CPU._replace(optimise=False)


def _compiled(case: Case, task: timings.Task, rehearsal: bool) -> timings.Timed:
    if case.how == cases.PLAIN_JAX:
        return timings.peer(case.work, task, jax_loops.estimator)
    if case.how != cases.CUDA:
        return timings.ours(task)
    library = cuda_paths.for_the_cpu() if rehearsal else cuda_paths.for_a_gpu()
    return timings.peer(case.work, task, functools.partial(cuda_paths.estimator, library))


def run(case: Case, rehearsal: bool) -> None:
    warnings.simplefilter("ignore", js.ReliabilityWarning)  # A check reads `reliable`.
    warnings.simplefilter("error", RuntimeWarning)
    _apply_settings(case, rehearsal)
    if case.n is None:
        interface = "plain" if case.how == cases.CAPTURED else case.how
        checks.check(case.work, interface, CHECKED_IN_REHEARSAL if rehearsal else CHECKED)
        _say()
        return
    task = timings.WORK[case.work](case.n, rehearsal)
    jax.devices()  # A first answer is timed from when JAX has started.
    started = time.perf_counter()
    timed = _compiled(case, task, rehearsal)
    _say(compiling=time.perf_counter() - started)
    if sys.stdin.readline():
        _say(**timings.turn(timed))


def describe() -> None:
    machine = f"{jax.devices()[0].device_kind}, beside {platforms.cores()} cores of {processor()}"
    python = sys.version.split()[0]
    _say(platform=jax.default_backend(), text=f"{machine}. Python {python}, jax {jax.__version__}")


if __name__ == "__main__":
    _channel()
    if arguments := json.loads(sys.argv[1]):
        run(Case(*arguments["case"]), arguments["rehearsal"])
    else:
        describe()
