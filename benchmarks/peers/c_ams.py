"""Compiles `ams.c` for this processor, and calls it."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ..tools import Outcome

_FLAGS = "-O3 -ffast-math -march=native -mprefer-vector-width=512 -fPIC"


def brownian(top: float, n: int) -> Callable[[int], Outcome]:
    with tempfile.TemporaryDirectory() as folder:
        source, compiled, library = Path(__file__).with_name("ams.c"), f"{folder}/o", f"{folder}/so"
        subprocess.run(["cc", *_FLAGS.split(), "-c", source, "-o", compiled], check=True)
        # Linked without -ffast-math, which would change the whole process's rounding of subnormals.
        subprocess.run(["cc", "-shared", compiled, "-o", library, "-lm"], check=True)
        ams = ctypes.CDLL(library).ams
    ams.restype = ctypes.c_double
    records = np.zeros((n, 1024), np.float32)

    def estimate(seed: int) -> Outcome:
        seeds, steps = np.random.SeedSequence(seed).generate_state(64), ctypes.c_int64()
        p = ams(seeds.ctypes, n, ctypes.c_float(top), records.ctypes, ctypes.byref(steps))
        if p < 0:
            raise ValueError("A path has more records than there is room for.")
        return Outcome(p, steps.value)

    return estimate
