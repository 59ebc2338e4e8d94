"""The progress bar."""

import sys
import threading
from typing import Self

_PATIENCE = 2.0
"""Seconds before an unasked bar appears."""
_TICK = 1.0
"""Seconds between two redrawings of the bar."""


def interactive() -> bool:
    """Whether a person is watching: a terminal or a notebook, and no pipe."""
    in_notebook = type(sys.stderr).__module__.split(".")[0] in ("ipykernel", "google")
    return in_notebook or all(s is not None and s.isatty() for s in (sys.stdout, sys.stderr))


class Bar:
    """Shows how much of a `total` is done, if that is known, and what the work has come to.

    A thread keeps its clock going, since compiling or a single stage may take minutes.
    """

    def __init__(self, wanted: bool | None, total: int | None, task: str = "") -> None:
        if not isinstance(wanted, bool | None):
            raise TypeError(f"`progress` must be True, False or None, not {wanted!r}.")
        self.shown = interactive() if wanted is None else wanted
        self.delay = 0.0 if wanted else _PATIENCE
        self.total = total
        self.task = task
        self.begun = 0
        self.closing = threading.Event()
        self.clock = threading.Thread(target=self._tick, name="jaxsplit progress", daemon=True)

    def __enter__(self) -> Self:
        if self.shown:
            from tqdm import tqdm  # The plain bar needs no widgets in a notebook.

            layout = "{percentage:3.0f}%|{bar:12}| " * bool(self.total) + "{elapsed} {desc}"
            self.bar = tqdm(
                desc=self.task,
                total=self.total,
                bar_format=layout,
                leave=False,
                delay=self.delay,
                mininterval=0,
                miniters=0,
            )
            self.clock.start()
        return self

    def _tick(self) -> None:
        while not self.closing.wait(_TICK):
            self.bar.update(0)

    def begin(self, task: str) -> None:
        """Go on to the next of `total` tasks."""
        self.task = task
        self.show("", done=self.begun)
        self.begun += 1

    def show(self, state: str, done: float | None = None) -> None:
        if not self.shown:
            return
        if done is not None:
            self.bar.n = min(done, self.total or done)
        self.bar.set_description_str(", ".join(filter(None, [self.task, state])), refresh=False)
        self.bar.update(0)

    def __exit__(self, *_: object) -> None:
        if self.shown:
            self.closing.set()
            self.clock.join()
            self.bar.close()
