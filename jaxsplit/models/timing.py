"""The same few problems on each platform present, timed and checked against their answers."""

import contextlib
import itertools
import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax

from ..run.estimating import estimate
from ..splitting.ams import AMS
from ..splitting.subset import SubsetSimulation
from .chains import queue_overflow
from .diffusions import drifted_brownian
from .reliability import linear


class Timing(NamedTuple):
    device: str
    problem: str
    first_seconds: float
    """With compilation."""
    seconds: float
    ratio: float
    """The estimate over the truth."""
    rel_error: float

    @property
    def right(self) -> bool:
        """Whether the estimate lies within four standard errors."""
        return self.ratio > 0 and abs(math.log(self.ratio)) <= 4 * self.rel_error


def _devices() -> Iterator[jax.Device]:
    for platform in ("cpu", "gpu", "tpu"):
        with contextlib.suppress(RuntimeError):
            yield jax.local_devices(backend=platform)[0]


def time_platforms(seed: int, n: int) -> Iterator[Timing]:
    cases = {
        "Brownian motion to 12, AMS": (drifted_brownian(12.0), AMS(n)),
        "Queue to 30, AMS": (queue_overflow(30), AMS(n)),
        "100 inputs, subset simulation": (linear(100), SubsetSimulation(n)),
    }
    for device, (name, (model, method)) in itertools.product(_devices(), cases.items()):
        seconds = []
        with jax.default_device(device):
            for _ in range(2):
                started = time.perf_counter()
                result = estimate(jax.random.key(seed), model.problem, method, progress=False)
                seconds.append(time.perf_counter() - started)
        ratio = float(result.p / model.p)
        error = float(result.rel_error)
        yield Timing(device.device_kind, name, seconds[0], seconds[1], ratio, error)
