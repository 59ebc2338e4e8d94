"""Replicas on two devices, and the price of progress and checkpoints."""

import contextlib
import io
import os
import tempfile

import numpy as np

import jaxsplit as js

from . import tools
from .tools import key, say, table


def four_replicas(devices: int) -> float:
    code = """
        import jaxsplit as js
        from benchmarks.tools import key, race
        problem = js.models.drifted_brownian(12.0).problem
        answer = race([lambda seed: js.estimate(key(seed), problem, replicas=4)], 3)[0].seconds
    """
    return tools.in_new_process(code, cores=devices, JAX_NUM_CPU_DEVICES=str(devices))


def main() -> None:
    one, two = np.median([(four_replicas(1), four_replicas(2)) for _ in range(3)], 0)
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    problem = js.models.drifted_brownian(12.0).problem
    (lap,) = tools.race([tools.estimator(problem)], 3)
    method = js.AMS(int(round(10_000 * 10 / lap.seconds, -4)))

    def attended(seed: int) -> float:
        with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
            path = f"{folder}/run"
            return js.estimate(key(seed), problem, method, progress=True, checkpoint=path).p

    plain, watched = tools.race([tools.estimator(problem, method), attended], 3)
    say("AMS on Brownian motion to 12. The first row is on one device and one core.")
    table(
        "Run | Seconds | Ratio",
        [
            ["Four replicas of n = 10,000", one, ""],
            ["... on two devices and two cores", two, f"{one / two:.2f} times faster"],
            [f"One replica of n = {method.n:,}", plain.seconds, ""],
            [
                "... with progress and checkpoints",
                watched.seconds,
                f"{watched.seconds / plain.seconds - 1:+.1%}",
            ],
        ],
    )


if __name__ == "__main__":
    main()
