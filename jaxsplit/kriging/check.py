"""The estimate and its error, from calls of the model within the band of a frozen surrogate.

The model's probability is the surrogate's, plus that of the band times the mean over the band of
(the model fails) - (the surrogate fails). So within the band a poor surrogate costs variance, and
no bias. The same calls show whether the band is wide enough.
"""

import math
from typing import NamedTuple

import numpy as np

from .band import Band, Verdicts

_UNSEEN_MISTAKES = 2
"""The variance counts this many mistakes more than were seen. With none seen, the interval is then
about that of the rule of three."""
NARROWEST = 3.0
_WIDEST = 12.0
_MARGIN_OF_SAFETY = 1.25
_RECENT = 30
"""The band is so much wider than the worst error at this many of the latest calls, within
limits."""
_MOST_OUTSIDE = 0.1
"""If a larger share of the checks falls outside the band, it says nothing of what lies beyond."""
_LARGEST_ERROR = 0.25
"""Past this relative error, the estimate rests on a few of the checks."""
_TYPICAL_MISTAKES = 0.15
"""About this share of a band is misjudged, if the surrogate's deviations are true."""


class Estimate(NamedTuple):
    p: float
    std_error: float
    trusted: bool

    @property
    def rel_error(self) -> float:
        return self.std_error / self.p if self.p > 0 else math.inf


def surprises(verdicts: Verdicts, measured: np.ndarray) -> np.ndarray:
    """By how many deviations the surrogate missed each point, in the component that decides it."""
    ratios = np.asarray(verdicts.mean / verdicts.deviation)
    deciding = ratios.argmax(axis=1) if verdicts.in_series else ratios.argmin(axis=1)
    errors = np.abs(measured - verdicts.mean) / verdicts.deviation
    wrong_side = (measured >= 0) != (verdicts.mean >= 0)
    counts = wrong_side | (np.arange(errors.shape[1]) == deciding[:, None])
    # An error that is small beside the distance from the boundary could change no verdict.
    harmless = errors < np.abs(ratios) / 2
    return np.where(counts & ~harmless, errors, 0).max(axis=1)


def band_width(past_surprises: np.ndarray) -> float:
    """In deviations, from how far the surrogate missed points before it had seen them."""
    worst = past_surprises[-_RECENT:].max(initial=0)
    return float(np.clip(_MARGIN_OF_SAFETY * worst, NARROWEST, _WIDEST))


def expected_error(band: Band, calls: int) -> float:
    """About the relative error that a check with this many calls would leave."""
    mistakes = _TYPICAL_MISTAKES * calls + _UNSEEN_MISTAKES
    return band.doubt * math.sqrt(mistakes) / calls / band.p if band.p > 0 else math.inf


def checked(band: Band, verdicts: Verdicts, failed: np.ndarray, missed_by: np.ndarray) -> Estimate:
    """The estimate, from the surrogate's `verdicts` on some draws from the band and the truth."""
    calls = max(len(failed), 1)
    mistakes = failed.astype(float) - verdicts.fails()
    p = band.p + band.doubt * mistakes.sum() / calls
    within = band.doubt * math.sqrt(np.sum(mistakes**2) + _UNSEEN_MISTAKES) / calls
    # An error beyond the band would have misjudged points as far outside it, which go unchecked.
    outside = band.doubt * np.maximum(missed_by / band.width - 1, 0).sum() / calls
    error = math.hypot(band.sampling_error, within, outside)
    holds = np.sum(missed_by > band.width) <= _MOST_OUTSIDE * calls
    return Estimate(
        max(p, 0.0),
        error,
        trusted=bool(holds and error < _LARGEST_ERROR * p and band.result.reliable),
    )
