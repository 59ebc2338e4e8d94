"""The settings that differ between a CPU and an accelerator.

Some decide which random numbers a path gets, so one key may give another answer on another device.
"""

import functools
import math
import os
from typing import Any, NamedTuple

import jax

from .types import setting


class Settings(NamedTuple):
    path_lanes: int
    """Paths that advance together."""
    point_lanes: int
    """Markov chains that advance together."""
    ensemble_slots: int
    """Weighted paths that advance together."""
    training_paths: int
    """The paths of one round of training."""
    side_by_side: bool
    """Whether replicas, and the members of a `vmap`, advance together; see `batching`."""
    block_steps: int | None
    """The most steps in a block of fused steps."""
    block_numbers: int
    """How many numbers a block of lanes may hold: on a CPU it should stay in cache."""
    sort: bool
    """Select by sorting, in place of bisection, whose loop a GPU would pay launches for."""
    fused_operations: int
    """How many operations of consecutive steps to unroll, for XLA to fuse into a few kernels. A
    CPU's kernels have one output each, so there unrolling would only repeat work."""
    native_loops: bool
    """Whether to compile hot loops as one function each; see `native`."""
    library_factors: bool
    """Whether to factorise matrices by JAX's own functions; see `factors`."""
    ordered_scatters: bool
    """Whether a scatter applies its updates in their order; see `scattering`."""
    keeps_subnormals: bool
    """Whether numbers below the least normal one may differ from zero."""
    captures_loops: bool = False
    """Whether a plain call makes CUDA graphs of whole loops, which then never wait for the host.
    Some releases of XLA crash on such a graph's second launch, so turn it on only for those on
    which `.ci/gpu` has passed."""
    optimise: bool = True
    """Whether to optimise the machine code. Tests of many tiny runs do without."""


_UNTESTED_JAX = (0, 13)
"""A refusal of a native loop is caught, but an abort within XLA cannot be. So a release gets them
only once the tests have passed on it."""
CPU = Settings(
    path_lanes=192,
    point_lanes=512,
    ensemble_slots=1024,
    training_paths=1024,
    side_by_side=False,
    block_steps=None,
    block_numbers=2**17,
    sort=False,
    fused_operations=0,
    native_loops=jax.__version_info__ < _UNTESTED_JAX,
    library_factors=True,
    ordered_scatters=True,
    keeps_subnormals=False,
)
ACCELERATOR = Settings(
    path_lanes=2**18,
    point_lanes=2**18,
    ensemble_slots=2**18,
    training_paths=2**14,
    side_by_side=True,
    block_steps=64,
    block_numbers=2**26,
    sort=True,
    fused_operations=1024,
    native_loops=False,
    library_factors=False,
    ordered_scatters=False,
    keeps_subnormals=True,
)
"""The widths are for an H100, which holds 270,336 threads. A path in training takes 16 of them,
one for each unit in a layer of its guide."""
_MULTIPROCESSORS = 128
"""Those widths fill a card with this many. They are halved or doubled as a card has fewer or
more."""
_WIDTHS = ("path_lanes", "point_lanes", "ensemble_slots", "training_paths")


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
    if platform() == "cpu":
        return CPU
    return fitted(ACCELERATOR, getattr(devices()[0], "core_count", _MULTIPROCESSORS))


@functools.cache
def fitted(accelerator: Settings, multiprocessors: int) -> Settings:
    """The settings for a card of this size. No width is less than a CPU's."""
    scale = 2.0 ** math.floor(math.log2(multiprocessors / _MULTIPROCESSORS))
    widths: dict[str, Any] = {
        name: max(int(scale * getattr(accelerator, name)), getattr(CPU, name)) for name in _WIDTHS
    }
    return accelerator._replace(**widths)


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
_LOWER_LEVEL = ("xla_backend_optimization_level", 2)
"""XLA's default, 3, takes half as long again to compile. It makes plain steps up to twice as fast,
but not those that a network steers."""
_UNOPTIMISED = ("xla_backend_optimization_level", 0)
WHOLE_GRAPHS: dict[str, object] = {
    "xla_gpu_enable_command_buffer": (
        "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,CONDITIONAL,DYNAMIC_SLICE_FUSION,WHILE"
    ),
    "xla_gpu_enable_cub_radix_sort": False,
}
"""The list is XLA's usual one, and `WHILE`, which needs CUDA 12.3. CUB's sort compiles only with a
GPU present, so nothing shows that a loop with it can be captured. XLA's own sort can be."""
# Never add `xla_cpu_copy_insertion_use_region_analysis`: it overwrites loop state that
# `LastParticle` still reads.


def compiler_options(
    simple_loops: bool = False, cold: bool = False, native: bool = False, steered: bool = False
) -> dict[str, object]:
    """Options for a top-level `jit`, as far as this release of XLA knows them.

    Args:
        simple_loops: The program has no loop over small vectors.
        cold: It does so little work that optimising it would take longer than all its runs.
        native: It has native loops; see `native`.
        steered: Its hot loops are steered by a network.
    """
    if platform() != "cpu":
        return dict(WHOLE_GRAPHS) if settings().captures_loops else {}
    # By default XLA compiles in 32 parts, whose overhead only as many cores repay.
    parts = ("xla_cpu_parallel_codegen_split_count", min(cores(), 32))
    optimise = settings().optimise and not cold
    wanted = {
        _WIDE_VECTORS: True,
        parts: True,
        _OLDER_GENERATOR: simple_loops or native or not optimise,
        _NO_LIBRARY_SUMS: native,
        _LOWER_LEVEL: optimise and steered,
        _UNOPTIMISED: not optimise,
    }
    all_known = _accepted(*wanted)  # One probe then serves for all.
    return dict(x for x, chosen in wanted.items() if chosen and (all_known or _accepted(x)))
