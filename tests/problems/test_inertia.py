"""Scores that the noise moves only through other coordinates: positions, and time integrals."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from benchmarks import inertial_models

from ..support import KEY, assert_covers, assert_mean, repeat

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("make", [inertial_models.double_well, inertial_models.time_integral])
def test_the_ensemble_needs_no_guide(make):
    model = make()
    results = repeat(model.problem, js.WeightedEnsemble(10_000), 10)
    assert sum(x.reliable and abs(x.p / model.p - 1) < 0.05 for x in results) >= 9
    assert_mean([x.p for x in results], model.p, model.std_error)
    assert_covers([x.interval() for x in results], model.p)


def test_a_fit_with_no_gradient_is_named():
    problem = js.models.drifted_brownian(3.0, dt=0.1).problem

    def family(params, t, x):
        return params[0] * x + jnp.sqrt(params[1] ** 2)  # Its slope at zero is NaN.

    with pytest.warns(js.ReliabilityWarning, match="could not be fitted"):
        js.placement.learn_guide(
            KEY, problem, family, np.array([1.0, 0.0]), n=200, rounds=1, steps=20
        )
