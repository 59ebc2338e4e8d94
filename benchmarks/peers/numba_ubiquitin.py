"""The reference answer for BioModels 105, by importance sampling in Numba.

`python -m benchmarks.peers.numba_ubiquitin FOLDER` prints it in some minutes. The folder is the one
that `JAXSPLIT_SBML` names.

A protein misfolds, binds the ligase E3, and then gains its eight ubiquitins within half a minute
or so. The first two reactions are slow, and only they are tilted. Their factors make proteins that
can still finish in time so much more common that about half of all paths hit. The weights are exact
whatever the factors.
"""

import sys
from pathlib import Path
from typing import Any

import numba
import numpy as np
from scipy import stats

import jaxsplit as js

from ..large_models import BIOMODELS, biomodel_file
from .numba_networks import _rate, _tables

PATHS = 1_000_000
SPECIES, THRESHOLD, HORIZON, *_ = BIOMODELS["105"]
PERIODS = 40
"""The factors are constant in each of this many equal periods."""
BOOST = 24
"""A plain path finishes about a quarter of a protein, and the event needs six."""
BINDING_RATE = 0.0017
"""That of one misfolded protein, with all the ligase free."""
TIME_TO_FINISH = stats.gamma(3, scale=7)
NOT_DEGRADED = 0.97
"""Rough figures for a protein that has bound."""


def _factors(network: Any) -> np.ndarray:
    """For each period, the factor on the rate of each reaction."""
    period = HORIZON / PERIODS
    times = (np.arange(PERIODS) + 0.5) * period
    once_bound = NOT_DEGRADED * TIME_TO_FINISH.cdf(HORIZON - times)
    waits = times - times[:, None]
    binds_then = np.triu(BINDING_RATE * period * np.exp(-BINDING_RATE * waits))
    once_misfolded = binds_then @ once_bound
    worth_of_misfolded = 1 + (BOOST - 1) * once_misfolded
    worth_of_bound = 1 + (BOOST - 1) * once_bound

    changed = [set(x.changes) for x in network._model.reactions]
    misfolding = changed.index({"NatP", "MisP", "totMisP"})
    binding = changed.index({"MisP", "E3", "E3_MisP"})
    factors = np.ones((PERIODS, len(changed)))
    factors[:, misfolding] = worth_of_misfolded
    factors[:, binding] = worth_of_bound / worth_of_misfolded
    return factors


@numba.njit(error_model="numpy")
def _weight_of_a_path(rng: Any, net: Any, start: Any, score: int, factors: Any) -> float:
    """The likelihood ratio of a tilted path if it hits, and zero otherwise."""
    x, log_weight = start.copy(), 0.0
    rates = np.array([_rate(net, x, r) for r in range(len(net.constant))])
    for factor in factors:
        time_left = HORIZON / PERIODS
        while x[score] < THRESHOLD:
            sums = np.cumsum(rates * factor)
            wait = rng.standard_exponential() / sums[-1]
            log_weight += (sums[-1] - rates.sum()) * min(wait, time_left)
            time_left -= wait
            if time_left < 0:
                break
            fired = np.searchsorted(sums, rng.random() * sums[-1])
            log_weight -= np.log(factor[fired])
            for k in range(net.changes[fired], net.changes[fired + 1]):
                x[net.places[k]] += net.steps[k]
            for r in net.affected[net.affects[fired] : net.affects[fired + 1]]:
                rates[r] = _rate(net, x, r)
    return np.exp(log_weight) if x[score] >= THRESHOLD else 0.0


def main() -> None:
    network = js.read_sbml(biomodel_file(Path(sys.argv[1]), "105"))
    counted = network._model.counted
    start = np.array([*map(network.values.get, counted), 1.0])
    question = (_tables(network), start, counted.index(SPECIES), _factors(network))
    rng = np.random.default_rng(0)
    weights = np.array([_weight_of_a_path(rng, *question) for _ in range(PATHS)])
    print(f"{weights.mean():.4g} ± {stats.sem(weights) / weights.mean():.2%}")


if __name__ == "__main__":
    main()
