"""Run each section in a process of its own, and put its report on the benchmark page."""

import argparse
import os
import platform
import queue
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed
from importlib import metadata
from pathlib import Path

from .summary import summary
from .tools import processor

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "benchmarks.md"
SECTIONS = {
    "waiting": "First answers and sweeps",
    "paths": "Speed on paths",
    "ensemble": "The weighted ensemble",
    "guides": "Learned guides",
    "jumps": "Jump processes and mean times",
    "networks": "SBML files and large networks",
    "launches": "GPU launches",
    "subset": "Subset simulation beside OpenTURNS",
    "importance": "Importance sampling",
    "kriging": "Adaptive Kriging",
    "curves": "Curves and the long run",
    "calibration": "Calibration",
    "owners": "Models as their owners write them",
    "walks": "The last particle",
    "counting": "Counting",
    "placement": "Threshold placement",
    "lipschitz": "Lipschitz bounds",
    "gradients": "Gradients",
    "long_runs": "Cores and long runs",
}
ON_TWO_CORES = ("waiting", "long_runs")
LONGEST = ("calibration", "guides", "curves", "owners", "kriging")
METHOD = """\
`pip install ".[bench,launches]" && python -m benchmarks` writes this page in one run, of about
an hour. It needs Linux, two cores and a C compiler. Name a section to redo it alone.

jaxsplit runs in JAX's default float32, but for Kriging and Lipschitz bounds, which use NumPy's
float64. Two sections run at a time, each pinned to one core unless it says otherwise. Times leave
out compilation, but for first answers; contenders run in one process, and the median counts. Each
section names its machine, since ratios of times differ between processors. Relative MSE is the mean
of (estimate / truth - 1)^2, and ± gives one standard error. GPU time is
[unmeasured](long-runs.md#gpus).
"""


def machine() -> str:
    versions = (f"{x} {metadata.version(x)}" for x in ("jax", "numpy", "numba", "openturns"))
    return (
        f"Machine: {processor()}, {os.cpu_count()} cores. "
        f"Python {platform.python_version()}, {', '.join(versions)}.\n"
    )


def run(name: str, cores: list[int], *arguments: str) -> str:
    pinned = "taskset", "--cpu-list", ",".join(map(str, cores))
    return subprocess.run(
        [*pinned, sys.executable, "-W", "ignore", "-m", f"benchmarks.{name}", *arguments],
        cwd=ROOT,
        env={**os.environ, "JAX_PLATFORMS": "cpu"},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout


class Cores:
    """Two cores, each of which runs one module at a time."""

    def __init__(self) -> None:
        self.numbers = sorted(os.sched_getaffinity(0))[:2]
        self._idle: queue.SimpleQueue[int] = queue.SimpleQueue()
        for core in self.numbers:
            self._idle.put(core)

    def run_on_one(self, name: str, *arguments: str) -> str:
        core = self._idle.get()
        try:
            return run(name, [core], *arguments)
        finally:
            self._idle.put(core)


def write(name: str, report: str) -> None:
    """Replace one section, and say in it which machine measured it."""
    _, *parts = re.split(r"^## (.*)\n", PAGE.read_text() if PAGE.exists() else "", flags=re.M)
    reports = dict(zip(parts[::2], parts[1::2], strict=True))
    reports[SECTIONS[name]] = f"{report.strip()}\n\n{machine()}"
    body = (f"## {x}\n\n{reports[x].strip()}\n" for x in SECTIONS.values() if x in reports)
    PAGE.write_text("\n".join(["# Benchmarks\n", f"{summary(reports)}\n", METHOD, *body]))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default all")
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(names) - set(SECTIONS):
        parser.error(f"no section is named {unknown.pop()}; choose from {', '.join(SECTIONS)}")
    cores = Cores()

    def publish(name: str, report: str) -> None:
        print(f"## {SECTIONS[name]}\n\n{report}", flush=True)
        write(name, report)

    # The longest go first, so that both cores finish together.
    alone = sorted((x for x in names if x not in ON_TWO_CORES), key=lambda x: x not in LONGEST)
    failures = []
    with ThreadPoolExecutor(len(cores.numbers)) as pool:
        begun = {pool.submit(cores.run_on_one, name): name for name in alone}
        for done in as_completed(begun):
            try:
                publish(begun[done], done.result())
            except subprocess.CalledProcessError as error:
                failures.append(error.cmd[-1])
    for name in ON_TWO_CORES:
        if name in names:
            publish(name, run(name, cores.numbers))
    if failures:
        sys.exit(f"These sections failed, and were not rewritten: {', '.join(failures)}.")


if __name__ == "__main__":
    main()
