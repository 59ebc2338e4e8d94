"""What the commands read from their arguments, and write as JSON."""

import argparse
import math
from collections.abc import Callable

from ..base.types import Real


def whole(least: int) -> Callable[[str], int]:
    def whole(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) < 2**31):
            raise argparse.ArgumentTypeError(f"must be an integer from {least} to {2**31 - 1}")
        return int(text)

    return whole


def finite(x: Real) -> float | None:
    """JSON has no infinity and no NaN."""
    return float(x) if math.isfinite(x) else None
