"""A system of components, each with a score in its own units, as one level.

A component's margin is how far its score lies past its threshold. Margins in pascals and in metres
cannot be compared, and the worst of them would follow one and hide the other. So a small pilot
measures each margin's law, and turns it into standard deviations of normal space. That is free of
units, and nearly free of any other rising change of a score. The map keeps the sign of each margin,
so it never changes the event.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend import counts, lattices
from ..backend.programs import Program
from ..backend.traced import Traced
from ..backend.tracing import trace
from ..base.components import Layout, flat_thresholds
from ..base.records import Record, static
from ..base.types import Floats, Function, Tree, real
from ..host.scores import HostComponents
from ..processes.problems import Exceedance, orient

PILOT_DRAWS = 128
"""The pilot makes this many draws from the inputs' own law, and as many from a wider one."""
_WIDTH = 3.0
_PLAIN_DEVIATES = (-1.0, 0.0, 1.0)
_WIDE_DEVIATES = (3.0, 4.5, 6.0)
"""The margins are measured at these deviates. The wide draws reach them at a third as far."""
DEVIATES = np.array([*_PLAIN_DEVIATES, *_WIDE_DEVIATES])
_LEAST_GAP = 0.01
"""Knots that tie are moved apart by this share of their size."""
_SLACK = 4
"""On discrete inputs, a score within this many floats of its threshold lies on it."""


class System(Record):
    """How the scores of some components make one level, which is zero at the event's edge."""

    thresholds: Floats
    """It has an entry for each component, in the order of `layout`."""
    knots: Floats
    """Each component's margin at the `DEVIATES`, shaped (components, deviates)."""
    layout: Layout = static()
    in_series: bool = static()
    sign: int = static()

    @staticmethod
    def of(problem: Exceedance, layout: Layout) -> "System":
        """The system before its pilot, which takes every margin to be in standard deviations."""
        return System(
            thresholds=flat_thresholds(problem.threshold, layout),
            knots=np.tile(DEVIATES, (layout.size, 1)),
            layout=layout,
            in_series=problem.system == "series",
            sign=orient(problem.event),
        )

    def standardised(self, margins: Array) -> Array:
        """Margins in standard deviations: linear between the knots, and beyond the outer ones."""
        knots = jax.lax.stop_gradient(jnp.asarray(self.knots, real()))
        slopes = jnp.asarray(np.diff(DEVIATES), real()) / jnp.diff(knots)
        lows = knots[:, :-1].at[:, 0].set(-jnp.inf)
        highs = knots[:, 1:].at[:, -1].set(jnp.inf)
        stretches = jnp.clip(margins[:, None], lows, highs) - jnp.clip(0, lows, highs)
        levels = jnp.sum(slopes * stretches, axis=1)
        tiny = jnp.finfo(real()).tiny  # No margin may underflow onto the edge of the event.
        return jnp.where(jnp.abs(levels) < tiny, levels + tiny * jnp.sign(margins), levels)

    def level(self, margins: Array) -> Array:
        levels = self.standardised(margins)
        level = levels.max() if self.in_series else levels.min()
        return jnp.where(jnp.isnan(margins).any(), jnp.nan, level)


class TracedSystem(Record):
    """A system whose components are JAX code. It is called like the `Traced` score of an input."""

    components: Traced
    system: System
    has_atoms: bool = static()

    @property
    def program(self) -> Program:
        return self.components.program

    @property
    def output(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((), real())

    def arguments(self, x: Tree) -> list[Array]:
        return self.components.arguments(x)

    def margins(self, x: Tree) -> Array:
        leaves = jax.tree.leaves(self.components(x))
        scores = jnp.concatenate([jnp.ravel(leaf).astype(real()) for leaf in leaves])
        thresholds = jnp.asarray(self.system.thresholds, real())
        if self.has_atoms:
            reach = _SLACK * jnp.finfo(real()).eps * jnp.abs(thresholds)
            scores = lattices.pinned(scores, thresholds, reach)
        return self.system.sign * (scores - thresholds)

    def __call__(self, x: Tree) -> Array:
        return self.system.level(self.margins(x))


class HostSystem(Record):
    """A system whose components come from one call of a black box."""

    components: HostComponents
    system: System
    exact_thresholds: np.ndarray | None
    """The words of the thresholds in float64, unless they are traced."""

    def margins(self, inputs: Tree, active: Array) -> Array:
        """The margins of the active rows."""
        thresholds = self.system.thresholds if self.exact_thresholds is None else None
        excess = self.components.excess(inputs, active, self.exact_thresholds)
        return self.system.sign * (excess if thresholds is None else excess - thresholds)


def trace_components(score: Function, x: Tree) -> Traced:
    def call(score: Function, x: Tree) -> Any:
        return jax.tree.map(jnp.asarray, score(x))

    remedy = "Write it with `jax.numpy`, or wrap it as `js.blackbox(score)`."
    return trace("score", score, x, call=call, remedy=remedy, delivery=counts.as_score)


def pilot_points(inputs: int) -> np.ndarray:
    """Plain and then wide points of normal space. They are a Latin hypercube, and always the same,
    so that all runs of a problem have the same levels."""
    from scipy.special import ndtri

    order = np.random.RandomState(0).random_sample((PILOT_DRAWS, inputs)).argsort(axis=0)
    plain = ndtri((order + 0.5) / PILOT_DRAWS)
    return np.concatenate([plain, _WIDTH * plain]).astype(real())


def fit_knots(plain: Array, wide: Array | None) -> Array:
    """`System.knots`, from the margins at the pilot's points. Those that are not finite are left
    out, and with no wide ones the plain ones are carried on in a straight line."""

    from scipy.special import ndtr

    def quantiles(margins: Array, deviates: np.ndarray) -> Array:
        finite = jnp.where(jnp.isfinite(margins), margins, jnp.nan)
        return jnp.nanquantile(finite, jnp.asarray(ndtr(deviates), real()), axis=0).T

    near = jnp.nan_to_num(quantiles(plain, np.array(_PLAIN_DEVIATES)))
    beyond = jnp.asarray(_WIDE_DEVIATES, real()) - _PLAIN_DEVIATES[-1]
    far = near[:, -1:] + beyond * (near[:, -1:] - near[:, -2:-1])
    if wide is not None:
        measured = quantiles(wide, np.array(_WIDE_DEVIATES) / _WIDTH)
        far = jnp.where(jnp.isnan(measured), far, measured)
    knots = jnp.concatenate([near, far], axis=1)
    gaps = jnp.maximum(jnp.diff(knots), _LEAST_GAP * jnp.abs(knots[:, :-1]))
    widest = gaps.max(axis=1, keepdims=True)
    gaps = jnp.where(gaps > 0, gaps, jnp.where(widest > 0, _LEAST_GAP * widest, 1))
    return jnp.cumsum(jnp.concatenate([knots[:, :1], gaps], axis=1), axis=1)
