"""What a user waits for, beside release 0.2: a first answer, a later one, and a sweep."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from . import first_calls
from .tools import say, table

ROOT = Path(__file__).parents[1]
RELEASE = "4503022"
ROUNDS = 1
"""Raise it on a noisy machine: each round takes three minutes."""


def measure(name: str, folder: Path) -> list[float]:
    """One case in a new process, with the package that lies in `folder` and no cache on disk."""
    env = {key: value for key, value in os.environ.items() if "COMPILATION_CACHE" not in key}
    done = subprocess.run(
        [sys.executable, "-P", "-W", "ignore", first_calls.__file__, name],
        env={**env, "PYTHONPATH": str(folder)},
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout)


def in_turns(name: str, release: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The medians of the release's figures, of today's, and of their ratios."""
    pairs = np.array([[measure(name, x) for x in (release, ROOT)] for _ in range(ROUNDS)])
    then, now = np.median(pairs, 0)
    return then, now, np.median(pairs[:, 1] / pairs[:, 0], 0)


def first_answers(release: Path) -> Iterator[list[Any]]:
    for name in first_calls.FIRST:
        then, now, ratio = in_turns(name, release)
        yield [name, then[0], now[0], *(f"{x:.2f}" for x in ratio[:2]), now[2], f"{ratio[2]:.2f}"]


def small_calls(release: Path) -> Iterator[list[Any]]:
    for name in first_calls.SMALL:
        then, now, ratio = in_turns(name, release)
        yield [name, 1000 * then[2], 1000 * now[2], f"{ratio[2]:.2f}"]


def sweeps(release: Path) -> Iterable[list[Any]]:
    for name, folder in (("Score", release), ("Score", ROOT), ("Drift", ROOT)):
        seconds, programs, megabytes = measure(name, folder)
        yield [name, "Today" if folder == ROOT else "0.2", seconds, programs, f"{megabytes:.0f}"]


def main() -> None:
    archive = subprocess.run(["git", "archive", RELEASE, "jaxsplit"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        say("Not run: release 0.2 comes from git's history, which this copy lacks.")
        return
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        release = Path(folder)
        say("""On two cores. Each call is made in a new process, after the import, just after the
        same call on release 0.2. A ratio is today's time over the release's. Processor time counts
        both cores. On inputs, today's calls include scouts, which the release did not have.""")
        header = (
            "Call | First, 0.2, s | First, s | Ratio | ... of processor time | Later, s | Ratio"
        )
        table(header, first_answers(release))
        say("The fixed cost of a repeated call, from runs that do next to no work.")
        table("Call | 0.2, ms | Today, ms | Ratio", small_calls(release))
        say(f"""A Python loop over {first_calls.SWEEP} values of a number that a function closes
        over. Programs and memory are those added after the first value.""")
        table("Function | Version | Seconds | Programs compiled | Memory, MB", sweeps(release))


if __name__ == "__main__":
    main()
