"""Diffusions from the papers."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from ..base import checks
from ..base.types import Real
from ..processes.diffusion import Diffusion
from ..processes.problems import FirstPassage
from .model import Model


def _constant(value: Real, t: Array, x: Array) -> Real:
    return value


def _itself(x: Array) -> Array:
    return x


def _euler_hitting(drift: float, noise: float, start: float, top: float, dt: float) -> float | None:
    """P[the Euler chain reaches `top` before 0], by a quadrature of its integral equation."""
    from scipy import linalg, special

    step = noise * math.sqrt(dt)
    shift = drift * dt
    panels = math.ceil(top / (3 * step))
    if panels > 400:
        return None
    nodes, weights = np.polynomial.legendre.leggauss(10)
    y = ((np.arange(panels)[:, None] + (nodes + 1) / 2) * top / panels).ravel()
    weights = np.tile(weights, panels) * top / (2 * panels)
    # The unknown is divided by its exponential growth, so that its small end keeps its digits.
    rate = max(-2 * drift / noise**2, 0.0)

    def rows(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gap = y - x[:, None]
        kernel = np.exp(rate * gap - ((gap - shift) / step) ** 2 / 2) / (
            step * math.sqrt(2 * math.pi)
        )
        return kernel * weights, np.exp(
            rate * (top - x) + special.log_ndtr((x + shift - top) / step)
        )

    kernel, direct = rows(y)
    inside = linalg.solve(np.eye(len(y)) - kernel, direct)
    kernel, direct = rows(np.array([start]))
    return float((kernel @ inside + direct)[0] * math.exp(rate * (start - top)))


def drifted_brownian(
    threshold: Real = 12.0,
    *,
    drift: Real = -1.0,
    noise: float = 1.0,
    start: Real = 1.0,
    dt: float = 0.01,
    monitor: str = "steps",
) -> Model:
    """Brownian motion with drift reaches `threshold` before 0 (Cerou and Guyader, section 5).

    `p` is that of the Euler chain, or with `monitor="continuous"` that of the motion itself.

    Args:
        threshold: The level to reach.
        drift: The constant drift.
        noise: The constant factor on the Brownian motion.
        start: Where it starts, above 0.
        dt: The time step.
        monitor: As in `FirstPassage`.

    Returns:
        A `Model`: the `problem`, and its probability `p` where that is known.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.drifted_brownian(monitor='continuous').p:.3g}")
        2.41e-10
    """
    process = Diffusion(Partial(_constant, checks.scalar("drift", drift)), noise, dt)
    problem = FirstPassage(process, start, _itself, threshold, floor=0.0, monitor=monitor)
    numbers = (drift, noise, start, threshold, dt)
    if checks.is_traced(numbers) or not 0 < start < threshold or noise <= 0:
        return Model(problem)
    drift, noise, start, top, dt = map(float, numbers)
    if monitor == "steps":
        return Model(problem, _euler_hitting(drift, noise, start, top, dt))
    rate = abs(2 * drift / noise**2)
    share = math.expm1(-rate * start) / math.expm1(-rate * top) if rate else start / top
    return Model(problem, share * math.exp(rate * (start - top)) if drift < 0 else share)


def double_well_potential(u: Array, a: Real = 0.6, b: Real = 0.3) -> Array:
    """The potential of `double_well`, at the point `u`.

    Args:
        u: A point of the plane.
        a: The coupling of the two coordinates.
        b: The depth of the wells in the second coordinate.

    Returns:
        The energy there.

    Examples:
        >>> import jaxsplit as js
        >>> js.models.double_well_potential([1.0, 0.0])
        -0.25
    """
    first = u[0] ** 2
    second = u[1] ** 2
    return -(first / 2 - first**2 / 4) - b * (second / 2 - second**2 / 4) + a / 2 * first * second


def _downhill(a: Real, b: Real, t: Array, u: Array) -> Array:
    return -jax.grad(double_well_potential)(u, a, b)


def _crossing(u: Array) -> Array:
    return (1 + u[0]) / 2


def double_well(*, beta: float = 10.0, dt: float = 1.0, a: float = 0.6, b: float = 0.3) -> Model:
    """A particle crosses from one well to the other (Walter, 2.1).

    With the paper's large step, 60% of the paths never rise above their start: an atom with
    Delta = 0.3956.

    Args:
        beta: The inverse temperature.
        dt: The time step.
        a: The coupling of the two coordinates.
        b: The depth of the wells in the second coordinate.

    Returns:
        A `Model`: the `problem`, and its probability `p` where that is known.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.double_well().p:.3g}")
        0.0592
    """
    beta = checks.scalar("beta", beta, checks.positives)
    process = Diffusion(Partial(_downhill, a, b), (2 / beta) ** 0.5, dt)
    problem = FirstPassage(process, np.array([-0.9, 0.0]), _crossing, 1.0, floor=0.0)
    numbers = (beta, dt, a, b)
    printed = not checks.is_traced(numbers) and numbers == (10.0, 1.0, 0.6, 0.3)
    return Model(problem, 0.05916, 3e-5) if printed else Model(problem)


def _restoring(t: Array, x: Array) -> Array:
    return -jnp.array([1.0, 0.2]) * x


def _radius(x: Array) -> Array:
    return jnp.sqrt(x[0] ** 2 + x[1] ** 2)


def ornstein_uhlenbeck(radius: Real = 1.5) -> Model:
    """A planar Ornstein-Uhlenbeck process reaches `radius` before it returns to within 0.01 of
    the origin (Lagnoux and Lezaud, section 6).

    Args:
        radius: The distance to reach. `p` is known for 0.5, 1 and 1.5.

    Returns:
        A `Model`: the `problem`, and its probability `p` where that is known.

    Examples:
        >>> import jaxsplit as js
        >>> print(f"{js.models.ornstein_uhlenbeck().p:.3g}")
        0.0607
    """
    process = Diffusion(_restoring, 0.3, 0.01)
    problem = FirstPassage(process, np.array([0.05, 0.0]), _radius, radius, floor=0.01)
    known = {0.5: (0.7260, 4e-4), 1.0: (0.3851, 5e-4), 1.5: (0.0607, 2e-4)}
    return Model(problem, *(() if checks.is_traced(radius) else known.get(float(radius), ())))
