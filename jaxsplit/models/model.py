"""A problem with what is known of its answer."""

from ..base.records import Record, static
from ..processes.problems import Problem


class Model(Record):
    """A ready problem, with what is known of its answer.

    Args:
        problem: The `Exceedance` or the `FirstPassage`.
        p: Its probability where that is known, and otherwise None.
        std_error: The error of `p`, where that comes from plain Monte Carlo.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.double_well().p:.3g}")
        0.0592
    """

    problem: Problem
    p: float | None = static(default=None)
    std_error: float = static(default=0.0)
    """The standard error of `p`, where it comes from plain Monte Carlo."""
