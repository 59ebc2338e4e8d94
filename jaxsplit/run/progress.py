"""The progress bar."""

import sys
import threading
from typing import Any, Self

import numpy as np

from ..core.formatting import scientific
from .devices import Progress

_PATIENCE = 2.0
"""Seconds before an unasked bar appears."""
_TICK = 1.0
"""Seconds between two redrawings of the bar."""


def interactive() -> bool:
    """Whether a person is watching: a terminal or a notebook, and no pipe."""
    in_notebook = type(sys.stderr).__module__.split(".")[0] in ("ipykernel", "google")
    return in_notebook or all(s is not None and s.isatty() for s in (sys.stdout, sys.stderr))


def _is_shown(wanted: bool | None) -> bool:
    if not isinstance(wanted, bool | None):
        raise TypeError(f"`progress` must be True, False or None, not {wanted!r}.")
    return interactive() if wanted is None else wanted


class CallsBar:
    """Shows the calls that a costly score has finished, and the estimate so far."""

    def __init__(self, wanted: bool | None, total: int) -> None:
        from tqdm import tqdm

        delay = 0.0 if wanted else _PATIENCE
        self.bar = tqdm(
            total=total, unit="call", leave=False, delay=delay, disable=not _is_shown(wanted)
        )

    def update(self, calls: int, p: float | None) -> None:
        self.bar.set_postfix_str("" if p is None else f"p {p:.2g}", refresh=False)
        self.bar.update(calls - self.bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.bar.close()


class Tasks:
    """Shows which of a few tasks is under way, and what it has come to."""

    def __init__(self, wanted: bool | None, total: int) -> None:
        from tqdm import tqdm

        self.bar = tqdm(
            total=total,
            bar_format="{percentage:3.0f}%|{bar:12}| {elapsed} {desc}{postfix}",
            leave=False,
            delay=0.0 if wanted else _PATIENCE,
            miniters=0,
            disable=not _is_shown(wanted),
        )
        self.begun = 0
        self.closing = threading.Event()
        self.clock = threading.Thread(target=self._tick, name="jaxsplit progress", daemon=True)

    def _tick(self) -> None:
        while not self.closing.wait(_TICK):
            self.bar.update(0)

    def begin(self, task: str) -> None:
        self.bar.set_description_str(task, refresh=False)
        self.bar.n = self.begun
        self.begun += 1
        self.show("")

    def show(self, state: str) -> None:
        self.bar.set_postfix_str(state, refresh=False)
        self.bar.update(0)

    def __enter__(self) -> Self:
        if not self.bar.disable:
            self.clock.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.closing.set()
        if self.clock.is_alive():
            self.clock.join()
        self.bar.close()


class Bar:
    """Shows the level reached, the probability there and the cost.

    A thread keeps its clock going, since compiling or a single stage may take minutes.
    """

    def __init__(self, wanted: bool | None, replicas: int | None, sign: int) -> None:
        self.shown = _is_shown(wanted)
        self.delay = 0.0 if wanted else _PATIENCE
        self.replicas = replicas
        self.sign = sign
        self.bar: Any = None
        self.closing = threading.Event()
        self.clock = threading.Thread(target=self._tick, name="jaxsplit progress", daemon=True)

    def start(self) -> None:
        if not self.shown:
            return
        from tqdm import tqdm  # The plain bar needs no widgets in a notebook.

        layout = "{percentage:3.0f}%|{bar:12}| " if self.replicas else ""
        self.bar = tqdm(
            desc="compiling, and the first stage",
            total=self.replicas,
            bar_format=layout + "{elapsed} {desc}",
            leave=False,
            delay=self.delay,
            mininterval=0,
            miniters=0,
        )
        self.clock.start()

    def _tick(self) -> None:
        while not self.closing.wait(_TICK):
            self.bar.update(0)

    def update(self, progress: Progress, done: int, cost: int) -> None:
        """Show the replicas that are under way, after `done` others that cost so much."""
        shares = np.where(progress.status < 0, np.nan_to_num(progress.share).clip(0, 1), 1)
        self.bar.n = min(done + float(shares.sum()), self.replicas or np.inf)
        text = f"cost {cost + progress.cost.sum():.3g}"
        if np.isfinite(progress.level[0]):
            p = scientific(float(progress.log_weight[0]), 1)
            text = f"level {self.sign * progress.level[0]:.4g}, p {p}, {text}"
        text = text if self.replicas == 1 else f"replica {done + 1}, {text}"
        self.bar.set_description_str(text, refresh=False)
        self.bar.update(0)

    def close(self) -> None:
        self.closing.set()
        if self.clock.is_alive():
            self.clock.join()
        if self.bar is not None:
            self.bar.close()
