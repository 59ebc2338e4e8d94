"""The cases of a run, in the order of their importance, and what each may end with."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from . import checks, timings

SIZES = (10**6, 10**4, 10**7, 10**5)
"""The first is the size of the headline figures, and of the settings that are in doubt."""
CAPTURED_SIZES = SIZES[:2]
MOST_ON_ONE_CORE = 10**6
"""AMS would take a core several minutes for more."""
REHEARSED = 1000
"""In a rehearsal this is the one size."""

CAPTURED = "loops captured"
SETTINGS: dict[str, dict[str, Any]] = {
    CAPTURED: {"captures_loops": True},
    "a quarter of the lanes": dict.fromkeys(("path_lanes", "ensemble_slots"), 2**16),
    "four times the lanes": dict.fromkeys(("path_lanes", "ensemble_slots"), 2**20),
    "blocks of 16 steps": {"block_steps": 16},
    "blocks of 256 steps": {"block_steps": 256},
    "a sixteenth of training's paths": {"training_paths": 2**10},
    "runs in turn": {"side_by_side": False},
}
"""Changes to `platforms.ACCELERATOR`."""
_LANES = "a quarter of the lanes", "four times the lanes"
_BLOCKS = "blocks of 16 steps", "blocks of 256 steps"
IN_DOUBT = {
    "AMS": (*_LANES, *_BLOCKS),
    "Gillespie": _BLOCKS,
    "The ensemble": _LANES,
    "The ensemble, learning": ("a sixteenth of training's paths",),
    "AMS, 100 replicas": ("runs in turn",),
}
DEFAULT, ONE_CORE, PLAIN_JAX, CUDA = "default", "one core", "plain JAX", "CUDA C"


class Case(NamedTuple):
    work: str
    how: str
    """An interface, a key of `SETTINGS`, or a peer."""
    n: int | None = None
    """A check has none."""

    @property
    def is_timed(self) -> bool:
        return self.n is not None

    @property
    def name(self) -> str:
        return f"{self.work}: {self.how}" + (f", n = {self.n}" if self.is_timed else "")


def all_checks() -> Iterator[Case]:
    """Those that compile longest come first, so that the cores finish together."""
    yield from (Case(work, "plain") for work in checks.OTHERS)
    for work, subject in checks.METHODS.items():
        yield from (Case(work, how) for how in checks.INTERFACES)
        if subject.captured:
            yield Case(work, CAPTURED)


def all_timings(rehearsal: bool) -> Iterator[Case]:
    headline, *others = (REHEARSED,) if rehearsal else SIZES
    yield from _beside_peers(headline)
    for work in timings.WORK:
        if work not in timings.MAIN:
            yield Case(work, DEFAULT, headline)
        yield from (Case(work, how, headline) for how in IN_DOUBT.get(work, ()))
    for n in others:
        yield from _beside_peers(n)


def _beside_peers(n: int) -> Iterator[Case]:
    for work in timings.MAIN:
        ways = [DEFAULT] + [CAPTURED] * (n in (*CAPTURED_SIZES, REHEARSED))
        ways += [ONE_CORE] * (n <= MOST_ON_ONE_CORE)
        ways += [CUDA, PLAIN_JAX] * (work in timings.PEERS)
        yield from (Case(work, how, n) for how in ways)
