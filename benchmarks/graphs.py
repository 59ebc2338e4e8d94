"""The stepping of each method, compiled for an H100 with its loops captured as CUDA graphs.

It fails unless each is one graph, whose stepping kernels fill the card. It needs no GPU.
"""

import math
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxsplit as js
from jaxsplit.backend.lifting import lifted
from jaxsplit.base import platforms
from jaxsplit.parallel import fusing
from jaxsplit.splitting.job import make_job

from . import h100
from .launches import README, TAIL
from .tools import say, table

N = 1_000_000
FEWEST_THREADS = 100_000
CASES = {
    "AMS": (README, js.AMS(N), "block"),
    "Subset simulation": (js.models.linear(100).problem, js.SubsetSimulation(N), "step"),
    "The last particle": (TAIL, js.LastParticle(N), "batch"),
    "The ensemble": (README, js.WeightedEnsemble(N), "move"),
}
"""Each has the name of the body of the loop in which its n particles move."""
_MOST_PARTIAL_SUMS = 1000
"""A kernel with a shorter result is a stage of a sum."""
STEP = "one-step"
"""The name under which the operations of a path's or a chain's step are traced."""


class Graphs(NamedTuple):
    graphs: int
    outside: list[str]
    """What the host launches besides."""
    threads: list[int]
    """Those of each stepping kernel."""


def stepping(problem: Any, method: Any) -> h100.Program:
    """What a plain call runs between two pauses."""

    def program() -> tuple[Any, list[Any]]:
        job = lifted(make_job(problem, method))
        state = jax.eval_shape(job.init, np.zeros(2, np.uint32), np.int32(0))
        leaves, structure = jax.tree.flatten((job, state, np.int32(1)))

        def run(*leaves: jax.Array) -> Any:
            job, state, steps = jax.tree.unflatten(structure, leaves)
            return job.advance(state, steps)

        return run, leaves

    return program


def _stepping_kernels(hlo: str, loop: str) -> Iterator[str]:
    """Those with an operation of a step, but for sums over the lanes and single numbers."""
    bodies = dict(re.findall(r"^%([\w.\-]+) [^\n]*\{\n(.*?)^\}", hlo, re.M | re.S))
    for name, shapes, body in re.findall(r"%([\w.\-]+) = (.*) fusion\(.*calls=%([\w.\-]+)", hlo):
        sizes = [_product(shape) for shape in re.findall(r"\[([\d,]*)\]", shapes)]
        if re.search(rf"loop-{loop}-.*{STEP}", bodies[body]) and min(sizes) >= _MOST_PARTIAL_SUMS:
            yield re.sub(r"[.\-]", "_", name)


def _product(numbers: str) -> int:
    return math.prod(map(int, re.findall(r"\d+", numbers)))


def captured(problem: Any, method: Any, loop: str) -> Graphs:
    scan = jax.lax.scan

    def named_scan(*args: Any, **options: Any) -> Any:
        with jax.named_scope(STEP):
            return scan(*args, **options)

    named = mock.Mock(wraps=jax.lax, scan=named_scan)
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(fusing, "lax", named):
        program = stepping(problem, method)
        hlo, _ = h100.compile_for_gpu(program, xla_dump_to=folder, **platforms.WHOLE_GRAPHS)
        (dump,) = Path(folder).glob("*thunk_sequence_after_thunk_passes.txt")
        thunks = dump.read_text()
    launched = re.findall(r"^\d+: (k\w+)", thunks, re.M)
    kernels = set(_stepping_kernels(hlo, loop))
    shapes = re.findall(r"(\w+) grid: \[(.*?)\] threads: \[(.*?)\]", thunks)
    threads = [_product(f"{grid} {block}") for name, grid, block in shapes if name in kernels]
    outside = [kind for kind in launched if kind != "kCommandBuffer"]
    return Graphs(len(launched) - len(outside), outside, threads)


def main() -> None:
    say(f"""What a plain call runs between two pauses, compiled for an H100 at n = {N:,} with
    [its loops captured](long-runs.md#gpus). A stepping kernel moves the run's paths or chains. The
    ensemble's pilot is in the same graph, and moves 1,024 paths whatever the device.""")
    found = {name: captured(*case) for name, case in CASES.items()}
    rows = ([name, x.graphs, len(x.outside), f"{min(x.threads):,}"] for name, x in found.items())
    table("Method | Graphs | Launches outside them | Fewest threads of a stepping kernel", rows)
    if split := [name for name, x in found.items() if x.graphs != 1 or x.outside]:
        sys.exit(f"These are not one graph: {', '.join(split)}.")
    if narrow := [name for name, x in found.items() if min(x.threads) < FEWEST_THREADS]:
        sys.exit(f"These have a kernel of under {FEWEST_THREADS:,} threads: {', '.join(narrow)}.")


if __name__ == "__main__":
    main()
