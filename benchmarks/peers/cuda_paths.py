"""Builds `paths.cu` with nvcc, for a GPU or for the CPU, and calls it."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

_FLAGS = "-O3 -std=c++17 -shared -Xcompiler -fPIC"
_AS_PLAIN_CPP = "-x c++ -Xcompiler -U__NVCC__ -DTHRUST_DEVICE_SYSTEM=THRUST_DEVICE_SYSTEM_CPP"
"""nvcc then only tells the host's compiler where Thrust is."""


def _library(target: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("paths.cu"), f"{folder}/paths.so"
        subprocess.run(["nvcc", *f"{_FLAGS} {target}".split(), source, "-o", library], check=True)
        return ctypes.CDLL(library)


def for_a_gpu(architecture: str = "native") -> ctypes.CDLL:
    return _library(f"-arch={architecture} --use_fast_math")


def for_the_cpu() -> ctypes.CDLL:
    return _library(_AS_PLAIN_CPP)


def estimator(library: ctypes.CDLL, name: str, n: int, top: float) -> Callable[[int], float]:
    """`ams` or `gillespie`, as a function of a seed."""
    function = getattr(library, name)
    function.restype = ctypes.c_double
    return lambda seed: function(seed, n, ctypes.c_float(top))
