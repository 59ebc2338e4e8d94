"""Path models whose score has no noise of its own: positions with inertia, and time integrals.

The chances of the Langevin models are from `peers/numba_langevin.py`. The integrals are Gaussian,
or sums of squares of Gaussians, and their chances are exact for the Euler scheme.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, optimize, stats

import jaxsplit as js
from jaxsplit.models import Model

MUELLER_BROWN = np.array([
    [-200, -100, -170, 15], [-1, -1, -6.5, 0.7], [0, 0, 11, 0.6], [-10, -10, -6.5, 0.7],
    [1, 0, -0.5, -1], [0, 0.5, 1.5, 1],
])  # fmt: skip
"""The height, the three coefficients and the centre of each of the surface's four terms."""


def double_well() -> Model:
    """Kramers's problem, with a friction of 0.5 and a barrier of 12.5 kT."""

    def drift(t, z):
        return jnp.stack([z[1], z[0] - z[0] ** 3 - 0.5 * z[1]])

    process = js.Diffusion(drift, np.array([0, 0.02**0.5]), 0.02)
    problem = js.FirstPassage(process, np.array([-1.0, 0.0]), lambda z: z[0], 0.5, horizon=10.0)
    return Model(problem, 9.42e-7, 6.6e-9)


def mueller_brown() -> Model:
    """Out of the deepest well of Mueller and Brown's surface, with a friction of 20 and kT = 7."""

    def potential(q):
        height, a, b, c, x, y = MUELLER_BROWN
        x, y = q[0] - x, q[1] - y
        return jnp.sum(height * jnp.exp(a * x**2 + b * x * y + c * y**2))

    def drift(t, z):
        return jnp.concatenate([z[2:], -jax.grad(potential)(z[:2]) - 20 * z[2:]])

    process = js.Diffusion(drift, np.array([0, 0, 1, 1]) * (2 * 20 * 7) ** 0.5, 0.001)
    start = np.array([-0.558, 1.442, 0, 0])
    problem = js.FirstPassage(process, start, lambda z: z[1], 0.5, event="<=", horizon=0.6)
    return Model(problem, 1.081e-6, 8.1e-9)


def _integral(integrand, threshold, horizon, dt) -> js.FirstPassage:
    """Of a function of the Ornstein-Uhlenbeck process, at the horizon."""
    process = js.Diffusion(lambda t, z: jnp.stack([-z[0], integrand(z[0])]), np.array([1, 0]), dt)
    return js.FirstPassage(
        process, np.zeros(2), lambda z: z[1], threshold, horizon=horizon, after=horizon
    )


def _responses(horizon, dt) -> np.ndarray:
    """Of that process at each step, to each normal."""
    lags = np.subtract.outer(*[np.arange(round(horizon / dt))] * 2) - 1
    return np.where(lags >= 0, (1 - dt) ** np.abs(lags), 0) * dt**0.5


def time_integral(p=1e-12, horizon=10.0, dt=0.05) -> Model:
    """The area under an Ornstein-Uhlenbeck process."""
    deviation = np.linalg.norm(_responses(horizon, dt).sum(0) * dt)
    return Model(_integral(lambda x: x, deviation * stats.norm.isf(p), horizon, dt), p)


def square_integral(threshold=40.0, horizon=10.0, dt=0.05) -> Model:
    """The area under its square. The tail is the inverse Laplace transform, through the saddle."""
    scales = np.linalg.svd(_responses(horizon, dt), compute_uv=False) ** 2 * dt

    def exponent(s):
        return -np.log(1 - 2 * s * scales).sum() / 2 - s * threshold - np.log(s)

    saddle = optimize.minimize_scalar(exponent, bounds=(1e-9, 0.5 / scales.max() - 1e-9)).x
    heights = np.linspace(0, 40, 40_001)
    along = [np.exp(exponent(saddle + 1j * y)).real for y in heights]
    p = integrate.trapezoid(along, heights) / np.pi
    return Model(_integral(jnp.square, threshold, horizon, dt), p)


MODELS = (double_well, mueller_brown, time_integral, square_integral)
