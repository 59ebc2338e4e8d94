"""The choice of exact sampling, which `particles.rejecting` carries out."""

from ..base import checks
from ..base.records import Record, set_fields, static


class Rejection(Record):
    """Exact conditional sampling: draw afresh until the level holds (Walter, Algorithm 2).

    It serves both problem kinds. A particle costs 1 / p draws, so it is for checking theory on
    events that are not very rare.

    Args:
        max_tries: More draws than this for each particle, on average at one level, is a fault.

    Examples:
        >>> import jaxsplit as js
        >>> method = js.LastParticle(1000, kernel=js.kernels.Rejection(max_tries=5000))
        >>> method.kernel.max_tries
        5000
    """

    max_tries: int = static(default=100_000)

    def __post_init__(self) -> None:
        set_fields(self, max_tries=checks.integer("max_tries", self.max_tries))
