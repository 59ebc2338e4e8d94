"""The settings that differ between a CPU and an accelerator. None changes an answer."""

import functools
import os
from typing import Any, NamedTuple

import jax


class Settings(NamedTuple):
    path_lanes: int
    """Paths that advance together."""
    point_lanes: int
    """Markov chains that advance together."""
    block_numbers: int
    """How many numbers a block of lanes may hold: on a CPU it should stay in cache."""
    sort: bool
    """Select by sorting, in place of bisection, whose loop a GPU would pay launches for."""
    fused_operations: int
    """How many operations of consecutive steps to unroll, for XLA to fuse into a few kernels. A
    CPU's kernels have one output each, so there unrolling would only repeat work."""
    optimise: bool = True
    """Whether to optimise the machine code. Tests of many tiny runs do without."""


CPU = Settings(path_lanes=192, point_lanes=512, block_numbers=2**17, sort=False, fused_operations=0)
ACCELERATOR = Settings(
    path_lanes=2**16, point_lanes=2**16, block_numbers=2**26, sort=True, fused_operations=1024
)


def cores() -> int:
    """How many cores this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def platform() -> str:
    """Where programs run: JAX's default platform, unless `jax.default_device` says otherwise."""
    device = jax.config.values.get("jax_default_device")
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def settings() -> Settings:
    return CPU if platform() == "cpu" else ACCELERATOR


@functools.cache
def _accepted(name: str, value: Any) -> bool:
    """Whether this release of XLA knows an option."""
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except RuntimeError:
        return False
    return True


def compiler_options(simple_loops: bool = False) -> dict[str, object]:
    """Options for a top-level `jit`.

    XLA leaves the upper half of AVX-512 idle by default. Its older code generator compiles in half
    the time, and its code is as fast for `simple_loops`: programs with no loop over small vectors.
    """
    # Never add `xla_cpu_copy_insertion_use_region_analysis`: it overwrites loop state that
    # `LastParticle` still reads.
    wanted: dict[str, object] = {"xla_cpu_prefer_vector_width": 512}
    # By default it compiles in 32 parts, whose overhead only as many cores repay.
    wanted["xla_cpu_parallel_codegen_split_count"] = min(cores(), 32)
    if simple_loops or not settings().optimise:
        wanted["xla_cpu_use_fusion_emitters"] = False
    if not settings().optimise:
        wanted["xla_backend_optimization_level"] = 0
    on_cpu = platform() == "cpu"
    return {name: value for name, value in wanted.items() if on_cpu and _accepted(name, value)}
