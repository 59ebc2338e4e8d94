"""What a user waits for: a first answer, a later one, and a sweep."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

from . import first_calls
from .tools import say, table


def measure(name: str) -> list[float]:
    """One case in a new process, with no cache on disk."""
    done = subprocess.run(
        [sys.executable, "-W", "ignore", "-m", first_calls.__name__, name],
        env={key: value for key, value in os.environ.items() if "COMPILATION_CACHE" not in key},
        stdout=subprocess.PIPE,
        check=True,
    )
    return json.loads(done.stdout)


def sweeps() -> Iterator[list[Any]]:
    for name in first_calls.SWEEPS:
        seconds, programs, megabytes = measure(name)
        yield [name, seconds, programs, f"{megabytes:.0f}"]


def main() -> None:
    say("""On two cores. Each call is made once in a new process, after the import, so allow some
    20%. Processor time counts both cores.""")
    rows = ([name, *measure(name)] for name in first_calls.FIRST)
    table("Call | First answer, s | Processor time, s", rows)
    say("""`WeightedEnsemble(10_000)` with a guide to learn, in seconds of processor time. The wait
    is what a first answer takes beyond a later one.""")
    rows = ([name, *measure(name)] for name in first_calls.LEARNING)
    table("Model | Wait | Wait for a second `n` | A later answer", rows)
    say("The fixed cost of a repeated call, from runs that do next to no work.")
    table("Call | Milliseconds", ([name, 1000 * measure(name)[0]] for name in first_calls.SMALL))
    say(f"""A Python loop over {first_calls.SWEEP} values of a number that a function closes over.
    Programs and memory are those added after the first value.""")
    table("Function | Seconds | Programs compiled | Memory, MB", sweeps())


if __name__ == "__main__":
    main()
