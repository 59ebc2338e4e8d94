"""Bounds on rates that change in time, and the search for a peak that those bounds would miss."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...backend.inspection import branches
from ...backend.traced import Traced
from ...base.arrays import Sum, indices
from ...base.noise import Stream, derive, members, uniform
from ...base.types import Real, Tree, real
from .agenda import Agenda, Piece

_HEADROOM = 1e-3
"""A bound lies this share above what the rates' values and curvature suggest."""
_ROUGH = 0.02
"""A rate that passes its bound by this share is not smooth over `dt`. Less does no harm."""
_GAPS = 8
"""Times that are so few gaps between floats apart may be confused by rounding."""
_BELOW_ZERO = 1e-3
_STRAY_EVENTS = 1e-6
"""A rate that touches zero may round below it. That is read as zero, up to the first share of its
bound, or to what would make this many events by the horizon."""
_SLIVER = 1e-12
"""The window that begins at a pole lasts this share of `dt`. Over it, the rate is a power."""
_LEAST_EXPONENT = 0.01
"""A pole whose integral grows as a lower power of the time is taken to have none."""
_PAST_POLE = 8
"""A window just past a pole is cut to propose one part in this many of a usual window's events."""
_LOOKS = 1001
"""To explain a fault, the rates are looked at so often in the window, and at their switches."""
_PROBES = 1024
"""A search for pulses follows this many switches."""
_FROM, _TO, _WHICH, _OFFSET = range(4)
"""The purposes of a probe's random numbers."""


class Window(NamedTuple):
    """The time for which a step's bounds hold."""

    end: Array
    length: Array
    bounds: Array
    """It has an entry for each reaction. They are NaN if a rate is no rate."""
    at_pole: Array | bool = False
    """Which rates are infinite as it begins. Their `bounds` are their means, and need no test."""
    near_pole: Array | bool = False
    """Whether it was cut short for a pole."""

    def ending_by(self, end: Array, clock: Sum) -> "Window":
        """Its first part, up to `end` at most, if it begins at the time of `clock`."""
        length = jnp.where(end < self.end, (end - clock.value) - clock.lost, self.length)
        return self._replace(end=jnp.minimum(end, self.end), length=length)


class TimedRates(NamedTuple):
    rates: Traced
    """(t, x) -> a vector of rates."""
    dt: Real
    horizon: Real | None
    agenda: Agenda | None = None
    piece: Piece | None = None
    """The one of the agenda's pieces in which the rates are read."""

    def around(self, time: Array, x: Tree) -> "TimedRates":
        """The rates in the piece that holds this time."""
        return self if self.agenda is None else self._replace(piece=self.agenda.piece_at(time, x))

    def at(self, time: Array, x: Tree) -> Array:
        """The rates. Rounding never takes `time` past the horizon, where they may be undefined."""
        if self.horizon is not None:
            time = jnp.minimum(time, self.horizon * (1 - _GAPS * float(np.finfo(real()).eps)))
        return self.rates(time if self.piece is None else self.piece.inside(time), x)

    def _least(self, bounds: Array) -> Array:
        stray = 0 if self.horizon is None else _STRAY_EVENTS / self.horizon
        return jnp.where(bounds > 0, -jnp.maximum(_BELOW_ZERO * bounds, stray), 0)

    def hold(self, window: Window, rates: Array) -> Array:
        """Which of these rates lie between zero and their bounds."""
        within = (rates >= self._least(window.bounds)) & (rates <= (1 + _ROUGH) * window.bounds)
        return within | window.at_pole

    def window(self, time: Array, lost: Real, end: Array, x: Tree, past_pole: Array) -> Window:
        """The window from `time`, which is short of the true time by `lost`, to `end` at most."""
        first = self.at(time, x)
        at_pole = jnp.isnan(first) | (first == jnp.inf)  # A pole times a count of zero is NaN.
        shortest = jnp.maximum(_SLIVER * self.dt, _GAPS * jnp.finfo(real()).eps * time)
        end = jnp.where(at_pole.any(), jnp.minimum(end, time + shortest), end)
        length = jnp.maximum((end - time) - lost, 0)
        middle = self.at(time + 0.5 * length, x)
        last = self.at(time + length, x)

        # A parabola passes the highest of its three points by at most a quarter of this bulge.
        bulge = jnp.abs(middle - (first + last) / 2)
        bounds = (jnp.maximum(jnp.maximum(first, last), middle) + bulge) * (1 + _HEADROOM)
        lowest = jnp.minimum(jnp.minimum(first, last), middle)
        bounds = jnp.where(lowest >= self._least(bounds), bounds, jnp.nan)
        bounds = jnp.where(at_pole, _mean_of_power(middle, last), bounds)

        # A rate that has just left a pole falls steeply, and its bound would be far too high.
        steep = past_pole & (middle > 0) & (first > 2 * middle)
        share = jnp.min(jnp.where(steep, middle / first / _PAST_POLE, 1))
        sooner = jnp.minimum(end, time + jnp.maximum(share * length, shortest))
        end = jnp.where(steep.any(), sooner, end)
        length = jnp.maximum((end - time) - lost, 0)
        return Window(end, length, bounds, at_pole, near_pole=at_pole.any() | steep.any())

    def _plain_window(self, time: Array, x: Tree) -> Window:
        end = time + self.dt
        end = end if self.horizon is None else jnp.minimum(end, self.horizon)
        end = end if self.piece is None else jnp.minimum(end, self.piece.until.value)
        return self.window(time, 0.0, end, x, past_pole=jnp.array(False))

    def has_switches(self, x: Tree) -> bool:
        """Whether the rates do anything with the time that could make a pulse."""
        return jax.eval_shape(lambda: branches(self.rates, jnp.zeros((), real()), x)).size > 0

    def _switch(self, stream: Stream, x: Tree, low: Real, high: Real) -> Array:
        """The times just before and just after some switch of the rates' formula."""
        start = low + uniform(derive(stream, _FROM)) * (high - low)
        # Distances of all sizes find both a lone switch and those that recur.
        reach = (high - low) * (self.dt / (high - low)) ** (2 * uniform(derive(stream, _TO)) - 1)
        ends = jnp.clip(start + jnp.array([-1, 1]) * jnp.maximum(reach, self.dt) / 2, low, high)
        before, after = (branches(self.rates, time, x) for time in ends.astype(real()))
        chances = uniform(derive(stream, _WHICH, indices(before.size)))
        which = jnp.argmax(chances * (before != after))

        def halve(_: Array, ends: Array) -> Array:
            middle = ends.mean()
            is_before = branches(self.rates, middle, x)[which] == before[which]
            return jnp.where(is_before, ends.at[0].set(middle), ends.at[1].set(middle))

        return lax.fori_loop(0, np.finfo(real()).bits, halve, ends.astype(real()))

    def missed_pulse(self, stream: Stream, states: Tree, span: Real) -> Array:
        """The time and the height of the highest peak before `span` that a window's bound misses,
        at any of these states; or zeros.

        Sampling would seldom meet a short pulse. But it begins where the time meets some mark in
        the rates' formula, and those times can be found by bisection.
        """

        def probe(stream: Stream, row: Array) -> Array:
            x = jax.tree.map(lambda leaf: leaf[row % len(leaf)], states)
            times = self._switch(stream, x, 0.0, span)
            timed = self.around(times[0], x)
            rates = jax.vmap(timed.at, (0, None))(times, x)
            earliest = 0 if timed.piece is None else timed.piece.since
            begin = jnp.maximum(times[0] - uniform(derive(stream, _OFFSET)) * self.dt, earliest)
            window = timed._plain_window(begin, x)
            missed = (rates > (1 + _ROUGH) * window.bounds) & (times[:, None] < window.end)
            return jnp.stack([times[1], jnp.max(jnp.where(missed & ~window.at_pole, rates, 0))])

        found = jax.vmap(probe)(members(stream, indices(_PROBES)), indices(_PROBES))
        highest = found[jnp.argmax(found[:, 1])]
        return jnp.where(highest[1] > 0, highest, 0)

    def explain(self, x: Tree, time: float) -> str | None:
        """Why the window from `time` has no sound bounds, if that can be seen."""
        begin = jnp.asarray(time, real())
        timed = self.around(begin, x)
        window = timed._plain_window(begin, x)
        times = jnp.linspace(begin, window.end, _LOOKS)
        if self.has_switches(x):
            streams = members(Stream(jnp.uint32(0), jnp.uint32(0)), indices(_PROBES))
            switches = jax.vmap(lambda stream: self._switch(stream, x, begin, window.end))(streams)
            times = jnp.sort(jnp.append(times, switches))
        rates = np.asarray(jax.vmap(timed.at, (0, None))(times, x))
        if np.any(window.at_pole & np.isnan(window.bounds) & (rates[-1] > 0)):
            return (
                f"a rate is infinite, and falls as 1 / t or faster, so that it makes infinitely "
                f"many events at once. Start the process after the time {time:.6g}."
            )
        least = np.asarray(self._least(jnp.nanmax(jnp.asarray(rates), axis=0)))
        wrong = ~((rates >= least) & np.isfinite(rates))
        wrong[0] &= ~np.asarray(window.at_pole)
        if wrong.any():
            row = wrong.any(axis=1).argmax()
            return (
                f"`rates` gave {rates[row].tolist()} for the time {times[row]:.6g}. Each must be "
                "finite and not negative."
            )
        excess = np.where(window.at_pole, 0, rates - np.asarray(window.bounds))
        if not excess.max() > 0:
            return None
        row, reaction = np.unravel_index(excess.argmax(), excess.shape)
        return (
            f"`rates` is not smooth over `dt={self.dt:g}`: rate {reaction} rises to "
            f"{rates[row, reaction]:.6g} at time {times[row]:.6g}, above what its values on either "
            "side foretold. Mark the ends of such a pulse in `schedule`, or lower `dt` to a "
            "fraction of the shortest time in which a rate changes."
        )


def _mean_of_power(middle: Array, last: Array) -> Array:
    """The mean over a window of a power of the time since it began, from two of its values."""
    exponent = 1 - jnp.log2(middle / last)
    mean = jnp.where((exponent >= _LEAST_EXPONENT) & (last > 0), last / exponent, jnp.nan)
    return jnp.where((middle == 0) & (last == 0), 0, mean)
