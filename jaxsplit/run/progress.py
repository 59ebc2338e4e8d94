"""The progress bar."""

import sys
import time
from typing import Any, Self

import numpy as np

from ..core.formatting import scientific
from .devices import Progress

_PATIENCE = 2.0
"""Seconds of running, compilation aside, before an unasked bar appears."""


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


class Bar:
    """Shows the level reached, the probability there and the cost."""

    def __init__(self, wanted: bool | None, replicas: int | None, sign: int) -> None:
        self.shown = _is_shown(wanted)
        self.wait = 0.0 if wanted else _PATIENCE
        self.replicas = replicas
        self.sign = sign
        self.started: float | None = None
        self.bar: Any = None

    def update(self, progress: Progress, done: int, cost: int) -> None:
        """Show the replicas that are under way, after `done` others that cost so much."""
        self.started = self.started or time.monotonic()
        if not self.shown or time.monotonic() - self.started < self.wait:
            return
        if self.bar is None:
            from tqdm import tqdm  # The plain bar needs no widgets in a notebook.

            layout = "{percentage:3.0f}%|{bar:12}| " if self.replicas else ""
            self.bar = tqdm(
                total=self.replicas, bar_format=layout + "{elapsed} {desc}", leave=False
            )
        shares = np.where(progress.status < 0, np.nan_to_num(progress.share).clip(0, 1), 1)
        self.bar.n = min(done + float(shares.sum()), self.replicas or np.inf)
        text = f"cost {cost + progress.cost.sum():.3g}"
        if np.isfinite(progress.level[0]):
            p = scientific(float(progress.log_weight[0]), 1)
            text = f"level {self.sign * progress.level[0]:.4g}, p {p}, {text}"
        self.bar.set_description_str(text if self.replicas == 1 else f"replica {done + 1}, {text}")

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()
