"""A problem with what is known of its answer."""

from ..core.records import Record, static
from ..problems.kinds import Problem


class Model(Record):
    """A ready problem. `p` is its probability where that is known, and otherwise None."""

    problem: Problem
    p: float | None = static(default=None)
    std_error: float = static(default=0.0)
    """Of `p`, where it comes from plain Monte Carlo."""
