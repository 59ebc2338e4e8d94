"""The chances of the Langevin models of `inertial_models.py`, by code that shares none with the
library: Huber and Kim's weighted ensemble, in bins of energy and score, with no steering."""

import sys

import numba
import numpy as np

from ..inertial_models import MUELLER_BROWN


@numba.njit
def double_well(q, force):
    """It writes the force, and returns the potential and the share of the way that is done."""
    force[0] = q[0] - q[0] ** 3
    return q[0] ** 4 / 4 - q[0] ** 2 / 2, (q[0] + 1) / 1.5


@numba.njit
def mueller_brown(q, force):
    force[:] = potential = 0.0
    for height, a, b, c, x, y in MUELLER_BROWN.T:
        x, y = q[0] - x, q[1] - y
        term = height * np.exp(a * x * x + b * x * y + c * y * y)
        force[0] -= term * (2 * a * x + b * y)
        force[1] -= term * (b * x + 2 * c * y)
        potential += term
    return potential, (1.442 - q[1]) / (1.442 - 0.5)


@numba.njit
def advance(rng, surface, z, weights, friction, kt, dt, steps):
    """Move each path on. Return the weight that arrives, and the bin of each path."""
    size = z.shape[1] // 2
    force, bins, arrived = np.zeros(size), np.zeros(len(z), np.int64), 0.0
    for path in range(len(z)):
        q, v = z[path, :size], z[path, size:]
        potential, done = surface(q, force)
        for _ in range(steps):
            for i in range(size):
                q[i] += v[i] * dt
                kick = (2 * friction * kt * dt) ** 0.5 * rng.standard_normal()
                v[i] += (force[i] - friction * v[i]) * dt + kick
            potential, done = surface(q, force)
            if done >= 1:
                arrived += weights[path]
                weights[path] = 0
                break
        bins[path] = 100 * np.floor((potential + v @ v / 2) / kt) + np.floor(8 * done)
    return arrived, bins


def run(rng, surface, start, friction, kt, dt, steps, paths=20_000, stride=10) -> float:
    z, weights, p = np.tile(start, (paths, 1)), np.full(paths, 1 / paths), 0.0
    for _ in range(steps // stride):
        arrived, bins = advance(rng, surface, z, weights, friction, kt, dt, stride)
        p += arrived
        bins = np.unique(bins, return_inverse=True)[1]
        # Each bin gets as many paths as any other, down to a weight that cannot matter.
        shares = weights / np.maximum(np.bincount(bins, weights)[bins], 1e-8)
        shares /= shares.sum()
        chosen = np.searchsorted(shares.cumsum(), (np.arange(paths) + rng.random()) / paths)
        z, weights = z[chosen], weights[chosen] / (paths * shares[chosen])
    return p


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 400
    generator = np.random.default_rng(0)
    for model in (
        (mueller_brown, np.array([-0.558, 1.442, 0, 0]), 20.0, 7.0, 0.001, 600),
        (double_well, np.array([-1.0, 0.0]), 0.5, 0.02, 0.02, 500),
    ):
        found = np.array([run(generator, *model) for _ in range(runs)])
        print(model[0].__name__, found.mean(), "+-", found.std(ddof=1) / runs**0.5, flush=True)
