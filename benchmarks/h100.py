"""Compiling for an H100 on a machine with no GPU, and counting the kernels that a run launches.

It needs the `launches` extra. Nothing compiled here can run here, so nothing here is a GPU time.
"""

import collections
import contextlib
import itertools
import os
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from unittest import mock

import jax
from jax.experimental import topologies

H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98 cuda_compute_capability { major: 9 }
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: 84978434048
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  VERSIONS
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 } device_description_str: "H100 80GB"
"""
VERSIONS = 'driver_version: "13.0.0" runtime_version: "13.0.0"'
"""XLA captures no loop unless it is told these, which older releases cannot read."""
NO_LAUNCH = {"parameter", "constant", "get-tuple-element", "tuple", "bitcast", "after-all"}
Program = Callable[[], tuple[Callable[..., Any], list[Any]]]
"""It makes a function and its arguments, under the settings of the platform."""


@dataclass
class Loop:
    name: str
    trips: int | None
    """None when it depends on data."""
    launches: int = 0
    """In one pass, with its test and without inner loops. Every branch of a conditional counts."""
    inner: list["Loop"] = field(default_factory=list)

    def passes(self, counted: dict[str, int], entries: int = 1) -> Iterator[tuple["Loop", int]]:
        """This loop and those within it, each with its passes in the whole run."""
        total = counted[self.name] if self.trips is None else entries * self.trips
        yield self, total
        for loop in self.inner:
            yield from loop.passes(counted, total)


def parse(hlo: str) -> Loop:
    bodies: dict[str, list[tuple[str, str]]] = {}
    for line in hlo.splitlines():
        if head := re.match(r"(ENTRY )?%([\w.\-]+) .*\{$", line):
            body = bodies["ENTRY" if head[1] else head[2]] = []
        elif op := re.match(r"\s+(?:ROOT )?%[\w.\-]+ = .*? ([a-z][a-z\-]*)\(", line):
            body.append((op[1], line))

    def add(loop: Loop, name: str) -> Loop:
        for op, line in bodies[name]:
            called = re.findall(r"(?:body|condition|to_apply|_computation)=%([\w.\-]+)", line)
            if branches := re.search(r"branch_computations=\{(.*?)\}", line):
                called = re.findall(r"%([\w.\-]+)", branches[1])
            if op == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                label = re.findall(r"loop-\w+-\d+", line)
                inner = Loop(label[-1] if label else "", int(known[1]) if known else None)
                loop.inner.append(inner)
                for part in called:
                    if not known or f"body=%{part}" in line:
                        add(inner, part)
            elif op in ("conditional", "call"):
                for part in called:
                    add(loop, part)
            elif op not in NO_LAUNCH:
                loop.launches += 1
        return loop

    return add(Loop("program", 1), "ENTRY")


@contextlib.contextmanager
def as_on_a_gpu(passes: dict[str, int] | None = None) -> Iterator[None]:
    """Trace with the GPU's settings, and name each `while_loop`; with `passes`, count them too."""
    original, original_fori, numbers = jax.lax.while_loop, jax.lax.fori_loop, itertools.count()

    def while_loop(test: Any, body: Any, start: Any) -> Any:
        name = f"loop-{re.sub(r'[^a-z_]', '', body.__name__)}-{next(numbers)}"

        def counted(carry: Any) -> Any:
            if passes is not None:
                jax.debug.callback(lambda: passes.__setitem__(name, passes[name] + 1))
            return body(carry)

        with jax.named_scope(name):
            return original(test, counted, start)

    def fori_loop(first: Any, last: Any, body: Any, start: Any) -> Any:
        def turn(carry: Any) -> Any:
            return carry[0] + 1, body(*carry)

        if not isinstance(last, jax.core.Tracer):
            return original_fori(first, last, body, start)
        turn.__name__ = getattr(body, "__name__", "turn")
        return while_loop(lambda carry: carry[0] < last, turn, (first, start))[1]

    jax.clear_caches()
    with (
        mock.patch("jax.default_backend", lambda: "gpu"),
        mock.patch("jax.lax.while_loop", while_loop),
        mock.patch("jax.lax.fori_loop", fori_loop),
    ):
        yield


def compile_for_gpu(program: Program, **options: Any) -> tuple[str, float]:
    """The optimised HLO of a program, and the seconds that tracing and compiling took."""
    # JAX 0.7 would otherwise ask for cuDNN and the other libraries that only running needs.
    os.environ.setdefault("JAX_SKIP_CUDA_CONSTRAINTS_CHECK", "1")
    described = H100.replace("VERSIONS", VERSIONS if jax.__version_info__ >= (0, 11) else "")
    try:
        topology = topologies.get_topology_desc(
            "h100", "cuda", target_config=described, topology="1x1x1"
        )
    except Exception as error:
        raise SystemExit('XLA\'s CUDA compiler is missing: `pip install ".[launches]"`.') from error
    place = jax.sharding.SingleDeviceSharding(topology.devices[0])
    with as_on_a_gpu():
        started = time.perf_counter()
        run, arguments = program()
        shapes = [x if isinstance(x, jax.ShapeDtypeStruct) else jax.typeof(x) for x in arguments]
        placed = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place) for x in shapes]
        return jax.jit(run).lower(*placed).compile(options).as_text(), time.perf_counter() - started


class Count(NamedTuple):
    loops: list[tuple[Loop, int]]
    seconds: float
    answer: Any

    @property
    def launches(self) -> int:
        return sum(loop.launches * passes for loop, passes in self.loops)


def count(program: Program) -> Count:
    """Kernels a pass from the compiled program, and passes from the same program run on the CPU."""
    hlo, seconds = compile_for_gpu(program)
    passes: dict[str, int] = collections.defaultdict(int)
    with as_on_a_gpu(passes):
        run, arguments = program()
        answer = jax.device_get(jax.jit(run)(*arguments))
        jax.effects_barrier()
    loops = list(parse(hlo).passes(passes))
    assert all(loop.name or loop.trips for loop, _ in loops), "A loop could not be counted."
    return Count(loops, seconds, answer)
