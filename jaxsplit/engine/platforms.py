"""The settings that differ between a CPU and an accelerator. None changes an answer."""

import functools
import os
from typing import Any, NamedTuple

import jax

from ..core.types import setting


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
    native_loops: bool
    """Whether to compile hot loops as one function each; see `native`."""
    optimise: bool = True
    """Whether to optimise the machine code. Tests of many tiny runs do without."""


_UNTESTED_JAX = (0, 13)
"""A refusal of a native loop is caught, but an abort within XLA cannot be. So a release gets them
only once the tests have passed on it."""
CPU = Settings(
    path_lanes=192,
    point_lanes=512,
    block_numbers=2**17,
    sort=False,
    fused_operations=0,
    native_loops=jax.__version_info__ < _UNTESTED_JAX,
)
ACCELERATOR = Settings(
    path_lanes=2**16,
    point_lanes=2**16,
    block_numbers=2**26,
    sort=True,
    fused_operations=1024,
    native_loops=False,
)


def cores() -> int:
    """How many cores this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def platform() -> str:
    """Where programs run: JAX's default platform, unless `jax.default_device` says otherwise."""
    device = setting("jax_default_device")
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def devices() -> list[jax.Device]:
    """Those that replicas may be spread over. A user who has chosen a device or a mesh of their own
    has not offered the others."""
    chosen = setting("jax_default_device")
    if isinstance(chosen, jax.Device):
        return [chosen]
    return jax.devices(chosen)[: 1 if has_mesh() else None]


def has_mesh() -> bool:
    """Whether the caller is within `jax.set_mesh`."""
    return not jax.sharding.get_abstract_mesh().empty


def settings() -> Settings:
    return CPU if platform() == "cpu" else ACCELERATOR


@functools.cache
def _accepted(*options: tuple[str, Any]) -> bool:
    """Whether this release of XLA knows all these options."""
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except RuntimeError:
        return False
    return True


_WIDE_VECTORS = ("xla_cpu_prefer_vector_width", 512)
"""XLA leaves the upper half of AVX-512 idle by default."""
_OLDER_GENERATOR = ("xla_cpu_use_fusion_emitters", False)
"""It compiles in half the time, and its code is as fast unless it loops over small vectors."""
_NO_LIBRARY_SUMS = ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT")
"""XLA would hand large reductions to a library, which a native loop cannot call."""
_UNOPTIMISED = ("xla_backend_optimization_level", 0)
# Never add `xla_cpu_copy_insertion_use_region_analysis`: it overwrites loop state that
# `LastParticle` still reads.


def compiler_options(
    simple_loops: bool = False, cold: bool = False, native: bool = False
) -> dict[str, object]:
    """Options for a top-level `jit`, as far as this release of XLA knows them.

    Args:
        simple_loops: The program has no loop over small vectors.
        cold: It does so little work that optimising it would take longer than all its runs.
        native: It has native loops; see `native`.
    """
    if platform() != "cpu":
        return {}
    # By default XLA compiles in 32 parts, whose overhead only as many cores repay.
    parts = ("xla_cpu_parallel_codegen_split_count", min(cores(), 32))
    optimise = settings().optimise and not cold
    wanted = {
        _WIDE_VECTORS: True,
        parts: True,
        _OLDER_GENERATOR: simple_loops or native or not optimise,
        _NO_LIBRARY_SUMS: native,
        _UNOPTIMISED: not optimise,
    }
    all_known = _accepted(*wanted)  # One probe then serves for all.
    return dict(x for x, chosen in wanted.items() if chosen and (all_known or _accepted(x)))
