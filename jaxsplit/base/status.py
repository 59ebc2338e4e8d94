"""How a run ends."""

import enum


class Status(enum.IntEnum):
    """The outcome of a run. From `NAN` up it is a fault, and `p` is NaN.

    The numbers are stored in files, so they never change.

    Examples:
        >>> import jaxsplit as js
        >>> js.Status.EXTINCT >= js.Status.NAN  # Extinction is no fault.
        False
    """

    RUNNING = -1
    OK = 0
    EXTINCT = 1
    """No particle reached the event: `p = 0`, which is a valid term in an average."""
    BUDGET_SPENT = 2
    """The estimate is valid, but less accurate than `rel_error` asked."""
    NOT_DIFFERENTIABLE = 3
    """The estimate is valid, but its derivative is NaN."""
    BELOW_MINIMUM = 4
    """The probability lies below `p_min`: `p = 0`, and the interval's upper end is a bound."""
    NAN = 10
    STEP_LIMIT = 11
    LEVEL_LIMIT = 12
    CAPACITY = 13
    TRY_LIMIT = 14
    REPLAY = 15


class SimulationError(RuntimeError):
    """A run met a fault. The message gives the cause and the remedy.

    Args:
        message: The cause and the remedy.
        status: The fault.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxsplit as js
        >>> problem = js.Exceedance(jnp.log, js.inputs.Normal(), 1.0)
        >>> try:
        ...     js.estimate(jax.random.key(0), problem, js.MonteCarlo(100))
        ... except js.SimulationError as error:
        ...     error.status.name
        'NAN'
    """

    def __init__(self, message: str, status: Status = Status.NAN) -> None:
        super().__init__(message)
        self.status = status


class ReliabilityWarning(UserWarning):
    """A run ended, but its own diagnostics say not to trust it as it stands.

    Examples:
        To make every doubtful run raise:

        >>> import warnings, jaxsplit as js
        >>> with warnings.catch_warnings(action="error", category=js.ReliabilityWarning):
        ...     pass  # Make your runs here.
    """
