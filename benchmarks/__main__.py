"""Run each section in a process of its own, and put its report on the benchmark page."""

import argparse
import os
import platform
import queue
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, as_completed
from importlib import metadata

from . import page
from .tools import processor

SECTIONS = {name: title for name, title in page.SECTIONS.items() if name != "gpu"}
"""`.ci/gpu` writes the other."""
BY_THE_GPU_COMPILER = ("launches", "graphs")
"""These need the `launches` extra, which has a JAX of its own, and so are run only by name."""
ON_TWO_CORES = ("waiting", "long_runs")
LONGEST = (
    "slow_modes",
    "trust",
    "calibration",
    "guides",
    "additions",
    "curves",
    "owners",
    "kriging",
    "inertia",
)


def machine() -> str:
    installed = {package.name: package.version for package in metadata.distributions()}
    packages = ("jax", "numpy", "numba", "openturns")
    versions = (f"{x} {installed[x]}" for x in packages if x in installed)
    return (
        f"Machine: {processor()}, {os.cpu_count()} cores. "
        f"Python {platform.python_version()}, {', '.join(versions)}.\n"
    )


def run(name: str, cores: list[int], *arguments: str) -> str:
    pinned = "taskset", "--cpu-list", ",".join(map(str, cores))
    return subprocess.run(
        [*pinned, sys.executable, "-W", "ignore", "-m", f"benchmarks.{name}", *arguments],
        cwd=page.ROOT,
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
    page.PAGE.write_text(page.with_section(name, f"{report.strip()}\n\n{machine()}"))


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}")
    names = parser.parse_args().sections or [x for x in SECTIONS if x not in BY_THE_GPU_COMPILER]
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
