"""UQpy's adaptive Kriging on a problem in two standard normals: `NAME CALLS RUNS`.

It gets the same first design, the same batches and the same kind of Gaussian process as ours.
"""

import json
import os
import sys
import time
import warnings

import numpy as np
from scipy.stats import norm, qmc
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

FIRST = 20
BATCH = 10
CANDIDATES = 20_000
DRAWS = 1_000_000
ROOT_2 = 2**0.5


def four_branches(a, b):
    bowl = 3 + 0.1 * (a - b) ** 2 - abs(a + b) / ROOT_2
    return np.minimum(bowl, 7 / ROOT_2 - abs(a - b))


MARGINS = {
    "Linear, 2 inputs": lambda a, b: 6 - (a + b) / ROOT_2,
    "Four branches": four_branches,
    "RP53": lambda a, b: np.sin(2.5 * (a + 1.5)) + 2 - ((a + 1.5) ** 2 + 4) * (b + 1.5) / 20,
    "RP111": lambda a, b: 12.5 - abs(a * b),
}


def model(samples):
    """UQpy imports this file again to find it, so the problem's name is in the environment."""
    return MARGINS[os.environ["PROBLEM"]](*np.atleast_2d(samples).T)


class Surrogate:
    """scikit-learn's process, with the arguments that UQpy passes."""

    def __init__(self):
        matern = 1.0 * kernels.Matern([4.0, 4.0], (0.3, 300), nu=2.5)
        self.kernel = matern + 0.1 * kernels.DotProduct(1, "fixed")

    def fit(self, samples, values, **_):
        self.process = GaussianProcessRegressor(self.kernel, alpha=1e-8, normalize_y=True)
        self.kernel = self.process.fit(samples, np.ravel(values)).kernel_

    def predict(self, points, return_std=False):
        return self.process.predict(points, return_std=return_std)


def estimate(calls: int, seed: int) -> float:
    from UQpy import AdaptiveKriging, Normal, PythonModel, RunModel, UFunction

    surrogate = Surrogate()
    runner = RunModel(model=PythonModel("uqpy_kriging.py", "model"))
    first = (1 + ROOT_2) * norm.ppf(qmc.LatinHypercube(2, seed=seed).random(FIRST))
    AdaptiveKriging(
        [Normal(), Normal()],
        runner,
        surrogate,
        UFunction(u_stop=sys.maxsize),  # It never stops early.
        samples=first,
        nsamples=FIRST + (calls - FIRST) // BATCH,  # It counts a batch as one sample.
        learning_nsamples=CANDIDATES,
        n_add=BATCH,
        random_state=np.random.RandomState(seed),
    )
    assert len(runner.qoi_list) == calls
    draws = np.random.default_rng(seed).normal(size=(DRAWS // CANDIDATES, CANDIDATES, 2))
    return float(np.mean([surrogate.predict(part) <= 0 for part in draws]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    os.chdir(os.path.dirname(os.path.abspath(__file__)))
    os.environ["PROBLEM"] = sys.argv[1]
    started = time.perf_counter()
    estimates = [estimate(int(sys.argv[2]), seed) for seed in range(int(sys.argv[3]))]
    print(json.dumps([estimates, (time.perf_counter() - started) / len(estimates)]))
