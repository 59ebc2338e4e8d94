"""Check every method on a GPU, then time it beside its peers, in under nine minutes."""

import argparse
import contextlib
import json
import math
import os
import re
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from .. import page
from . import cases, report
from .cases import Case
from .processes import Worker

SECONDS = 510
"""The whole run, with time below nine minutes to end the processes that are left."""
SECONDS_TO_COMPILE = 240
SECONDS_OF_A_TURN = 100
"""A core takes up to a minute for AMS with a million paths."""
COMPILING_SHARE = 0.6
"""A wave compiles for at most this share of the time that is left, so that it can be timed."""
REHEARSAL_PATIENCE = 3
WAITING_A_CORE = 3
"""A compiled case holds about a gigabyte while it waits for its turn."""
NO_TIME = "no time"


class Run:
    """The cases of one call. Each result is on disk as soon as it is known."""

    def __init__(self, out: Path, rehearsal: bool) -> None:
        self.out = out
        self.rehearsal = rehearsal
        self.patience = REHEARSAL_PATIENCE if rehearsal else 1
        self.started = time.monotonic()
        self.deadline = math.inf if rehearsal else self.started + SECONDS
        self.cores = sorted(os.sched_getaffinity(0))
        self.results: report.Results = {}
        self.workers: list[Worker] = []
        self.lock = threading.Lock()
        self.machine = self._machine()
        out.mkdir(parents=True, exist_ok=True)
        for name in ("results.jsonl", "failures.txt"):
            (out / name).write_text("")

    def _machine(self) -> str:
        worker = Worker({}, on_cpu=self.rehearsal)
        found = worker.hear(SECONDS_OF_A_TURN)
        worker.end()
        if found["status"] != "ok":
            sys.exit(f"JAX or jaxsplit did not start:\n{found['log']}")
        if found["platform"] != "gpu" and not self.rehearsal:
            sys.exit("JAX sees no GPU. Install it with its CUDA extra, or pass `--rehearse`.")
        return f"Machine: {found['text']}.\n"

    def _record(self, case: Case, result: dict[str, Any]) -> None:
        with self.lock:
            self.results[case] = result
            with (self.out / "results.jsonl").open("a") as file:
                print(json.dumps(case._asdict() | result), file=file)
            if "log" in result:
                with (self.out / "failures.txt").open("a") as file:
                    print(f"== {case.name}: {result['status']}\n{result['log']}", file=file)
            (self.out / "benchmarks.md").write_text(self.page())
            print(f"{time.monotonic() - self.started:4.0f} s  {result['status']:9}{case.name}")

    def section(self) -> str:
        return f"{report.section(self.results, self.rehearsal).strip()}\n\n{self.machine}"

    def page(self) -> str:
        return page.with_section("gpu", self.section())

    def _begin(self, number: int, case: Case, until: float) -> tuple[Worker, dict] | None:
        """Make a check, or compile a case and leave it waiting."""
        seconds = min(
            self.patience * SECONDS_TO_COMPILE, min(until, self.deadline) - time.monotonic()
        )
        if seconds <= 0:
            self._record(case, {"status": NO_TIME})
            return None
        alone = case.how == cases.ONE_CORE
        core = self.cores[number % len(self.cores)] if alone else None
        worker = Worker({"case": case, "rehearsal": self.rehearsal}, self.rehearsal or alone, core)
        self.workers.append(worker)
        said = worker.hear(seconds)
        if case.is_timed and said["status"] == "ok":
            return worker, said
        worker.end()
        self._finish(case, said, until)
        return None

    def _finish(self, case: Case, result: dict[str, Any], until: float) -> None:
        is_cut = result["status"] != "ok" and time.monotonic() >= min(until, self.deadline)
        self._record(case, {"status": NO_TIME} if is_cut else result)

    def wave(self, wave: list[Case]) -> None:
        """Compile these side by side. Once all is quiet, time them one at a time."""
        now = time.monotonic()
        until = now + COMPILING_SHARE * (self.deadline - now)
        with ThreadPoolExecutor(len(self.cores)) as pool:
            try:
                begun = list(pool.map(self._begin, range(len(wave)), wave, [until] * len(wave)))
            except BaseException:
                self.abandon()
                raise
        for case, waiting in zip(wave, begun, strict=True):
            if waiting is not None:
                worker, said = waiting
                if (left := self.deadline - time.monotonic()) > 0:
                    worker.give_turn()
                result = worker.hear(min(self.patience * SECONDS_OF_A_TURN, left))
                worker.end()
                self._finish(case, said | result, self.deadline)

    def abandon(self) -> None:
        self.deadline = 0
        for worker in self.workers:
            with contextlib.suppress(ProcessLookupError):
                worker.end()


def _failed(case: Case, result: dict[str, Any]) -> bool:
    """Times may be left for another call. A check may not."""
    return result["status"] != "ok" and not (case.is_timed and result["status"] == NO_TIME)


def main() -> None:
    parser = argparse.ArgumentParser(".ci/gpu", description=__doc__)
    add = parser.add_argument
    add("--rehearse", action="store_true", help="run the same code on a CPU, at tiny sizes")
    add("--out", type=Path, default=page.ROOT / "build" / "gpu", metavar="FOLDER", help="build/gpu")
    add("--only", type=re.compile, default="", metavar="PATTERN", help="of the names of cases")
    args = parser.parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    checks, timed = (
        [case for case in each if args.only.search(case.name)]
        for each in (cases.all_checks(), cases.all_timings(args.rehearse))
    )
    if not checks + timed:
        parser.error('no case has such a name. One is "AMS: default, n = 1000000".')
    run = Run(args.out, args.rehearse)
    size = WAITING_A_CORE * len(run.cores)
    try:
        run.wave(checks + timed[:size])
        for first in range(size, len(timed), size):
            run.wave(timed[first : first + size])
    except KeyboardInterrupt:
        sys.exit(f"Interrupted. The results so far are in {args.out}.")
    finally:
        run.abandon()
    print(f"\n{run.section()}")
    if not (args.rehearse or args.only.pattern):
        page.PAGE.write_text(run.page())
    if failed := [case.name for case, result in run.results.items() if _failed(case, result)]:
        sys.exit(f"These did not pass; see {args.out / 'failures.txt'}:\n" + "\n".join(failed))


if __name__ == "__main__":
    main()
