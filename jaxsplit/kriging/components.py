"""Which components of a system get a surrogate of their own, and of which nothing is known."""

from typing import NamedTuple

import numpy as np

from .surrogate import unit_of

MOST_SURROGATES = 16
"""Each costs a fit in every round. Beyond this many components, the farthest share the last one."""
_PLATEAU = 0.5
"""A component is flat if it has one value at this share of the calls."""
_CALLS_AN_INPUT = 2
"""It is learned once it has left that value at this many calls for each input, and two more."""
_CUT_OFF = 0.1
"""A margin is cut off if this share of the calls gave its least value."""
_RIDGE = 1e-6
_HIGHEST = 1e3
"""In fitting a plane to such a margin, slopes cost this much and heights end here, in units of the
distance from its floor to the threshold."""


class Grouping(NamedTuple):
    """The surrogate that serves each component."""

    surrogate_of: np.ndarray
    units: np.ndarray
    in_series: bool

    @staticmethod
    def of(margins: np.ndarray, in_series: bool) -> "Grouping":
        """From the margins of the first design, shaped (calls, components)."""
        total = margins.shape[1]
        if total <= MOST_SURROGATES:
            return Grouping(np.arange(total), np.ones(total), in_series)
        centre = np.ma.median(np.ma.masked_invalid(margins), axis=0).filled(0)
        units = unit_of(margins - centre)
        # In series the components that are nearest to failing decide, and in parallel the farthest.
        order = np.argsort(-centre / units if in_series else centre / units, kind="stable")
        return Grouping(np.minimum(order.argsort(), MOST_SURROGATES - 1), units, in_series)

    def _scaled(self, margins: np.ndarray) -> np.ndarray:
        """Margins in like units, signed so that the largest decides."""
        return margins / self.units * (1 if self.in_series else -1)

    def margins(self, margins: np.ndarray) -> np.ndarray:
        """A column for each surrogate, which makes the same event as its components' columns."""
        scaled = self._scaled(margins)
        groups = range(self.surrogate_of.max() + 1)
        deciding = np.column_stack([scaled[:, self.surrogate_of == i].max(axis=1) for i in groups])
        return deciding if self.in_series else -deciding

    def shares(self, of_surrogates: np.ndarray, margins: np.ndarray) -> np.ndarray:
        """Each component's share of the event. Those with one surrogate divide its share by how
        often each decided the calls that came nearest to its boundary."""
        shared = np.flatnonzero(self.surrogate_of == MOST_SURROGATES - 1)
        parts = np.ones(self.units.size)
        if shared.size > 1:
            scaled = self._scaled(margins)[:, shared]
            distances = np.abs(scaled.max(axis=1))
            near = scaled[distances <= np.median(distances)]
            parts[shared] = np.bincount(near.argmax(axis=1), minlength=shared.size) / len(near)
        return of_surrogates[self.surrogate_of] * parts


def unlearned(margins: np.ndarray, inputs: int) -> np.ndarray:
    """The components that have been safe and flat at nearly every call. A surrogate takes such a
    one to be safe everywhere, and has no ground for that."""
    plateau = np.median(margins, axis=0)
    elsewhere = np.sum(margins != plateau, axis=0)
    is_flat = elsewhere <= (1 - _PLATEAU) * len(margins)
    return np.flatnonzero(is_flat & (plateau < 0) & (elsewhere < _CALLS_AN_INPUT * inputs + 2))


def _floor_of(margins: np.ndarray) -> float | None:
    """The value at which a margin that otherwise varies smoothly is cut off, if it is."""
    floor = margins.min()
    above = margins[margins > floor]
    is_cut = -np.inf < floor < 0 and len(margins) - above.size >= _CUT_OFF * len(margins)
    return floor if is_cut and above.size and np.unique(above).size == above.size else None


def uncut(features: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """One surrogate's margins, carried on below a floor at which they are cut off.

    A surrogate would take the plateau for the rule, and the few calls above it for noise. Such a
    call says only that the margin is no higher, so it gets the value of the plane that fits the
    other calls and passes below the plateau (Tobin's censored regression, by least squares).
    """
    from scipy.optimize import minimize

    if (floor := _floor_of(margins)) is None:
        return margins
    heights = np.minimum(margins / -floor + 1, _HIGHEST)
    cut = margins == floor
    rows = np.column_stack([features, np.ones(len(features))])

    def misfit(plane: np.ndarray) -> tuple[float, np.ndarray]:
        errors = rows @ plane - heights
        errors = np.where(cut, np.maximum(errors, 0), errors)
        slopes = np.append(plane[:-1], 0)
        return errors @ errors + _RIDGE * slopes @ slopes, 2 * (errors @ rows + _RIDGE * slopes)

    plane = minimize(misfit, np.zeros(rows.shape[1]), jac=True, method="BFGS").x
    return np.where(cut, -floor * (np.minimum(rows @ plane, 0) - 1), margins)


def as_far_as_known(measured: np.ndarray, predicted: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """The last rows of `margins`, as `measured`. Where one was cut off, a prediction below it is
    no miss."""
    floors = np.array([_floor_of(column) for column in margins.T], float)
    cut = margins[len(margins) - len(measured) :] == floors
    return np.where(cut, np.minimum(measured, predicted), measured)
