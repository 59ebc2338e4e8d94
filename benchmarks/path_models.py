"""Path models of several dimensions, with their natural scores and their exact answers."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js
from jaxsplit.models import Model

_BIRTHS_AND_DEATHS = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])


def futile_cycle() -> Model:
    """After Kuwahara and Mura; solved by uniformisation."""

    def rates(s):
        return [s[0] * s[1], s[2], 0.1 * s[2], s[3] * s[4], s[5], 0.1 * s[5]]

    jumps = [
        [-1, -1, 1, 0, 0, 0], [1, 1, -1, 0, 0, 0], [1, 0, -1, 0, 1, 0],
        [0, 0, 0, -1, -1, 1], [0, 0, 0, 1, 1, -1], [0, 1, 0, 1, 0, -1],
    ]  # fmt: skip
    process, start = js.JumpProcess(rates, np.array(jumps)), np.array([1, 50, 0, 1, 50, 0])
    problem = js.FirstPassage(process, start, lambda s: s[4], 25, event="<=", horizon=100.0)
    return Model(problem, 1.738153e-7)


def yeast() -> Model:
    """After Daigle et al.; solved by uniformisation, with the fast step taken as instant."""

    def rates(x):
        return [
            0.0038, 4e-4 * x["R"], 0.042 * 2 * x["R"], 0.01 * x["RL"],
            0.011 * x["RL"] * x["G"], 0.1 * x["Ga"], 1050.0 * x["Gd"] * x["Gbg"], 3.21,
        ]  # fmt: skip

    jumps = [
        {"R": 1}, {"R": -1}, {"R": -1, "RL": 1}, {"RL": -1, "R": 1},
        {"RL": -1, "G": -1, "Ga": 1, "Gbg": 1}, {"Ga": -1, "Gd": 1},
        {"Gd": -1, "Gbg": -1, "G": 1}, {"RL": 1},
    ]  # fmt: skip
    start = {"R": 50, "RL": 0, "G": 50, "Ga": 0, "Gbg": 0, "Gd": 0}
    process = js.JumpProcess(rates, jumps)
    problem = js.FirstPassage(process, start, lambda x: x["Gbg"], 50, horizon=20.0)
    return Model(problem, 1.672486e-06, 1.7e-09)


def gene_bursts() -> Model:
    """The model of Shahrezaei and Swain, with an event of our own; solved by uniformisation."""

    def rates(x):
        return [20.0, 10.0 * x[0], 25.0 * x[0], 1.0 * x[1]]

    process = js.JumpProcess(rates, _BIRTHS_AND_DEATHS)
    problem = js.FirstPassage(process, np.array([2, 50]), lambda x: x[1], 150, horizon=3.0)
    return Model(problem, 1.699815e-7)


def _tandem(arrival, services, score, threshold):
    size = len(services)
    jumps = np.eye(size + 1, size, dtype=int) - np.eye(size + 1, size, -1, dtype=int)

    def rates(q):
        return [arrival, *(rate * (q[i] > 0) for i, rate in enumerate(services))]

    process, empty = js.JumpProcess(rates, jumps), np.zeros(size, int)
    return js.FirstPassage(process, empty, score, threshold, stop=lambda q: q.sum() == 0)


def tandem2_total() -> Model:
    """After Dupuis, Sezer and Wang; solved by Gauss-Seidel."""
    problem = _tandem(0.1, (0.45, 0.45), lambda q: q.sum(), 30)
    return Model(problem, 2.634256e-18)


def repair3() -> Model:
    """After L'Ecuyer and Tuffin; solved by Gauss-Seidel."""

    def rates(down):
        return jnp.concatenate([jnp.array([1e-3, 1.5e-3, 2e-6]) * (6 - down), 1.0 * down])

    process = js.JumpProcess(rates, np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)]))
    problem = js.FirstPassage(process, np.zeros(3, int), lambda down: down.max(), 5, floor=0)
    return Model(problem, 1.727083e-11)


def _oscillator(damping, cubic, sigmas, horizon, dt=0.01):
    """Semi-implicit Euler, written as a drift. Plain Euler is unstable at this step."""
    stiffness = 4 * np.pi**2

    def drift(t, x):
        force = -damping * x[1] - stiffness * (x[0] + cubic * x[0] ** 3)
        return jnp.array([x[1] + dt * force, force])

    process = js.Diffusion(drift, np.sqrt(2 * np.pi) * np.array([[dt], [1.0]]), dt)
    level = sigmas * np.sqrt(np.pi / (damping * stiffness))
    return js.FirstPassage(process, np.zeros(2), lambda x: jnp.abs(x[0]), level, horizon=horizon)


def linear_oscillator() -> Model:
    """After Au and Beck; solved by their mixture sampler."""
    problem = _oscillator(0.08 * np.pi, 0.0, 5, 15.0)
    return Model(problem, 1.629254e-5, 5.4e-08)


def three_hole() -> Model:
    """The potential of Metzner et al., which has two channels; solved by Nystrom's method."""

    def potential(z):
        x, y = z
        bumps = (3, 0, 1 / 3), (-3, 0, 5 / 3), (-5, 1, 0), (-5, -1, 0)
        wall = 0.2 * x**4 + 0.2 * (y - 1 / 3) ** 4
        return wall + sum(c * jnp.exp(-((x - p) ** 2) - (y - q) ** 2) for c, p, q in bumps)

    process = js.Diffusion(lambda t, z: -jax.grad(potential)(z), (2 / 6.67) ** 0.5, 0.05)

    def back(z):
        return (z[0] + 1) ** 2 + z[1] ** 2 < 0.05**2

    problem = js.FirstPassage(process, np.array([-0.9, 0.0]), lambda z: z[0], 0.9, stop=back)
    return Model(problem, 2.623094e-7)


def advection16() -> Model:
    """Advection and diffusion with noise, at rates of our own; solved by a mixture sampler."""

    def drift(t, u):
        padded = jnp.pad(u, 1)
        return 8 * padded[:-2] + 4 * padded[2:] - 12 * u

    process = js.Diffusion(drift, 1.0, 0.01)
    problem = js.FirstPassage(process, np.zeros(16), lambda u: u[11], 2.7, horizon=5.0)
    return Model(problem, 4.419096e-06, 1.5e-08)


MODELS = (
    futile_cycle,
    yeast,
    gene_bursts,
    tandem2_total,
    repair3,
    linear_oscillator,
    three_hole,
    advection16,
)
"""The learner's settings were chosen on these."""
