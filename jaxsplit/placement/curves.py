"""From the peaks and masses of forests to smooth curves in the level.

With f the chance of the event from a state, and X the state in which a path first passes a level,
the paper's second moment is E[f(X)**2; the level is reached] = p E[f(X) | event]. So the successful
paths give it for any level, and the plain ones give the reach and the cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..base.arrays import indices, product, take
from ..base.records import stored
from ..base.types import Flags, Floats, Ints, Real
from ..parallel.scattering import segment_sum
from .forests import Forests

_BINS = 512
_KNOTS = 97
_WIDTH = 0.35
_WIDTH_IF_STEPPED = 0.8
"""The deviation of the smoothing window, in log probability. The wider one spans a lattice's
steps."""
_NARROWEST = 0.3
"""In bins. Towards either end the window narrows to this, so that it stays symmetric."""
_RISING = np.array([-1, 1, -1], np.int8)
"""The way in which each curve goes with the level. Against it, noise would make a stage's variance
or cost negative."""
_UNSEEN_FALL = 3.0
"""A fall of the log reach from one knot to the next, over this, counts as an error. Plain paths
have then not followed the guide, and what it costs up there is unknown."""
_MOST_TIES = 0.5
"""A guide moves in steps if more than this share of its peaks tie."""


@stored("Stairs", "lowest tops values is_stepped")
class Stairs(NamedTuple):
    """The curves as they were counted."""

    lowest: Floats
    """No path starts below this level."""
    tops: Floats
    values: Floats
    """Each bin's highest peak, and the curves for the levels just up to it."""
    is_stepped: Flags


class Curves(NamedTuple):
    """The logarithms of three figures at each knot: the reach, the second moment over p**2, and
    p plus the mean steps that a path takes after it has come to the level."""

    knots: Array
    values: Array
    slopes: Array
    errors: Array
    """The standard errors of the last two."""
    root_cost: Array
    stairs: Stairs


class Bins(NamedTuple):
    edges: Array
    is_stepped: Array

    @staticmethod
    def covering(ends: Ints, plain: Array, successful: Array) -> "Bins":
        """Bins in which about equally many plain paths end. They follow any rising function of a
        guide."""
        lowest = jnp.minimum(plain.min(), successful.min())
        groups = jnp.pad(jnp.repeat(indices(len(ends)), ends.shape[1]), 1)
        ends = jnp.take_along_axis(plain, ends, axis=1).ravel()
        highest = jnp.maximum(plain.max(), successful.max())
        peaks = lax.stop_gradient(jnp.hstack([lowest, ends, highest]))
        peaks, groups = lax.sort((peaks, groups), num_keys=2)
        below, through = (jnp.searchsorted(peaks, peaks, side) for side in ("left", "right"))
        has_risen = peaks > peaks[0]
        ranks = jnp.where(has_risen, (below + through) / 2, through - 0.5).astype(peaks.dtype)
        edges = jnp.interp(jnp.linspace(ranks[0], ranks[-1], _BINS + 1), ranks, peaks)
        # Copies of one path tie too, so only ties between groups count.
        ties = jnp.sum(has_risen & (groups[below] != groups[through - 1]))
        # Many paths may never rise above a common start, and the first edge must move with those.
        edges += lowest - lax.stop_gradient(lowest)
        return Bins(edges, is_stepped=ties > _MOST_TIES * jnp.sum(has_risen))


class Histogram(NamedTuple):
    """Of one forest's peaks. The first two are shaped (groups, bins, masses)."""

    totals: Array
    moments: Array
    """Each mass times how far through its bin it lies. This is what has a derivative."""
    tops: Floats

    @staticmethod
    def of(peaks: Array, masses: Floats, edges: Array) -> "Histogram":
        widths = jnp.diff(edges)
        widths = jnp.where(widths > 0, widths, 1)

        def of_group(group: tuple[Array, Array]) -> Histogram:
            peaks, masses = group
            bins = jnp.clip(jnp.searchsorted(edges, peaks, "right") - 1, 0, _BINS - 1)
            through = (peaks - take(edges, bins)) / take(widths, bins)
            through += lax.stop_gradient(jnp.clip(through, 0, 1) - through)
            return Histogram(
                totals=segment_sum(masses, bins, _BINS),
                moments=segment_sum(masses * through[:, None], bins, _BINS),
                tops=jax.ops.segment_max(lax.stop_gradient(peaks), bins, _BINS),
            )

        each = lax.map(of_group, (peaks, masses))
        return each._replace(tops=each.tops.max(axis=0))

    def plus(self, other: "Histogram") -> "Histogram":
        """On the host."""
        tops = np.maximum(self.tops, other.tops)
        return Histogram(self.totals + other.totals, self.moments + other.moments, tops)


def _window(width: Array, widening: float = 1.0) -> Array:
    """The weight of each bin at each knot."""
    centres = jnp.linspace(0, _BINS - 1, _KNOTS)[:, None]
    to_end = jnp.minimum(centres, _BINS - 1 - centres)
    widths = widening * jnp.minimum(width, to_end / 3.5) + _NARROWEST
    return jax.nn.softmax(-(((indices(_BINS) - centres) / widths) ** 2) / 2, axis=1)


def _monotone_slopes(knots: Array, values: Array) -> Array:
    """Harmonic means of the chords, as in Fritsch and Butland, "A method for constructing local
    monotone piecewise cubic interpolants". SciPy's have no derivative in the values."""
    gaps = jnp.diff(knots)[:, None]
    chords = jnp.diff(values, axis=0) / jnp.where(gaps > 0, gaps, jnp.inf)
    left, right = chords[:-1], chords[1:]
    agree = jnp.sign(left) * jnp.sign(right) > 0
    inner = jnp.where(agree, 2 * left * (right / jnp.where(agree, left + right, 1)), 0)
    return jnp.concatenate([chords[:1], inner, chords[-1:]])


def _error(deviations: Array) -> Array:
    """Of a mean over groups."""
    groups = len(deviations)
    return jnp.sqrt(jnp.sum(lax.stop_gradient(deviations) ** 2, 0) / (groups * (groups - 1)))


@jax.jit
def fitted(
    bins: Bins,
    plain: Histogram,
    successful: Histogram,
    at_start: Array,
    share: Array,
    log_p: Real,
    common_error: Real,
) -> Curves:
    """The curves, from the histograms of the two forests."""
    log_unit = log_p / 2
    p = jnp.exp(log_unit)
    from_edge = lax.cumsum(plain.totals, axis=1, reverse=True) + p
    rises = successful.totals[..., 0]
    to_edge = at_start[:, None] + jnp.pad(jnp.cumsum(rises, axis=1)[:, :-1], ((0, 0), (1, 0)))
    above = jnp.pad(from_edge[:, 1:], ((0, 0), (0, 1), (0, 0)), constant_values=p)
    from_middle = above + plain.moments
    to_middle = to_edge + (rises - successful.moments[..., 0])

    def logarithms(tails: Array, chances: Array) -> Array:
        reach, steps = (jnp.log(tails.mean(axis=0)) + log_unit).T
        moment = jnp.log(jnp.maximum(chances.mean(axis=0) / share.mean(), p)) - log_unit
        moment = lax.cummax(jnp.minimum(moment, -log_p))
        return jnp.stack([jnp.minimum(reach, 0), moment, steps], axis=1)

    width = jnp.where(bins.is_stepped, _WIDTH_IF_STEPPED, _WIDTH) * _BINS / jnp.maximum(-log_p, 1)
    window = _window(width)
    # The second window has no bias from curvature, and would ring at a lattice's steps.
    kernel = jnp.where(bins.is_stepped, window, 2 * window - _window(width, 2**0.5))
    knots = lax.cummax(product(kernel, (bins.edges[1:] + bins.edges[:-1]) / 2))
    values = lax.cummax(product(kernel, logarithms(from_middle, to_middle)) * _RISING) * _RISING

    steps = from_middle[..., 1]
    of_moment = _error(to_middle / to_middle.mean(axis=0) - share[:, None] / share.mean())
    errors = jnp.stack([jnp.hypot(of_moment, common_error), _error(steps / steps.mean(0) - 1)], 1)
    tops = lax.cummax(jnp.maximum(plain.tops, successful.tops))
    return Curves(
        knots=knots,
        values=values,
        slopes=_monotone_slopes(knots, values),
        errors=product(window, errors),
        root_cost=plain.totals[..., 1].sum(axis=1).mean() * p,
        stairs=Stairs(bins.edges[0], tops, logarithms(from_edge, to_edge), bins.is_stepped),
    )


@jax.jit
def curves_at(forests: Forests, plain: Array, successful: Array, log_p: Real) -> Curves:
    """The curves of a guide that has these peaks on the two forests."""
    # The compiler would otherwise work through the forests itself, where they are constants.
    forests = lax.optimization_barrier(forests)
    bins = Bins.covering(forests.plain.ends, plain, successful)
    curves = fitted(
        bins,
        Histogram.of(plain, forests.plain.masses, bins.edges),
        Histogram.of(successful, forests.successful.masses, bins.edges),
        forests.at_start,
        forests.share,
        log_p,
        forests.common_error,
    )
    falls = -jnp.diff(jnp.append(lax.stop_gradient(curves.values[:, 0]), log_p))
    unseen = jnp.where(bins.is_stepped | (falls < 1), 0, falls / _UNSEEN_FALL)
    return curves._replace(errors=curves.errors.at[:, 1].max(unseen))


def interpolated(knots: Array, values: Array, slopes: Array, x: Array) -> Array:
    """Hermite's cubic through the knots, held constant beyond them."""
    piece = jnp.clip(jnp.searchsorted(knots, x, side="right") - 1, 0, knots.size - 2)
    gap = knots[piece + 1] - knots[piece]
    gap = jnp.where(gap > 0, gap, 1)
    t = jnp.clip((x - knots[piece]) / gap, 0, 1)[..., None]
    rise = values[piece + 1] - values[piece]
    left, right = (slopes[piece + side] * gap[..., None] - rise for side in (0, 1))
    return values[piece] + t * rise + t * (1 - t) * ((1 - t) * left - t * right)
