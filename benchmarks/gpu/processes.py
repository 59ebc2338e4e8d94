"""A worker's process, which is killed if it takes too long."""

import contextlib
import json
import os
import select
import signal
import subprocess
import sys
import tempfile
from typing import Any

_LOG_CHARACTERS = 3000
_SECONDS_TO_EXIT = 5
_ENVIRONMENT = {
    "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # Dozens of processes share the card.
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


class Worker:
    def __init__(self, arguments: dict[str, Any], on_cpu: bool, core: int | None = None) -> None:
        self._log = tempfile.TemporaryFile("w+", errors="replace")  # noqa: SIM115
        pinned = [] if core is None else ["taskset", "--cpu-list", str(core)]
        self._process = subprocess.Popen(
            [*pinned, sys.executable, "-P", "-m", f"{__package__}.worker", json.dumps(arguments)],
            env=os.environ | _ENVIRONMENT | ({"JAX_PLATFORMS": "cpu"} if on_cpu else {}),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            text=True,
            start_new_session=True,  # So that its compilers can be killed with it.
        )

    def hear(self, seconds: float) -> dict[str, Any]:
        """What it says next, with a `status`. Unless that is "ok", it has been ended."""
        output = self._process.stdout
        assert output is not None
        if not select.select([output], [], [], max(seconds, 0))[0]:
            return self._failure("too slow")
        if line := output.readline():
            return {"status": "ok", **json.loads(line)}
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_SECONDS_TO_EXIT)
        return self._failure("crashed" if (self._process.returncode or 0) < 0 else "failed")

    def give_turn(self) -> None:
        with contextlib.suppress(BrokenPipeError):  # `hear` says why it has gone.
            print(file=self._process.stdin, flush=True)

    def end(self) -> None:
        """It is killed even if it has finished, since a driver may hang as it unloads."""
        if self._process.returncode is None:
            os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()

    def _failure(self, status: str) -> dict[str, Any]:
        self.end()
        self._log.seek(0)
        return {"status": status, "log": self._log.read()[-_LOG_CHARACTERS:]}
