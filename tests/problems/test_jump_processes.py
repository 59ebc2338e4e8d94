"""Jump processes, against answers from their master equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import jaxsplit as js

from ..support import KEY, assert_calibrated, assert_mean, assert_near, identity, keys, repeat

slow = pytest.mark.slow
QUEUE = js.JumpProcess(lambda n: [1.0, 2.0 * (n > 0)], [1, -1])


def cells(top, birth=0.5):
    process = js.JumpProcess(lambda n: [birth * n, 1.0 * n], [1, -1])
    return js.FirstPassage(process, 1, identity, top, horizon=1.0)


def cells_p(top, birth=0.5):
    n = np.append(np.arange(top), 0)
    generator = np.diag(birth * n[:-1], 1) + np.diag(n[1:], -1) - np.diag((birth + 1) * n)
    return linalg.expm(generator)[1, -1]


def immigration():
    process = js.JumpProcess(lambda n: [1.0, 0.025 * n], [1, -1])
    return js.FirstPassage(process, 40, identity, 80, horizon=100.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "p"),
    [
        (cells(12), 7.756470e-7),
        pytest.param(immigration(), 2.985961e-7, marks=slow),
        pytest.param(js.models.repairable_system().problem, 2.391604e-12, marks=slow),
        # The pilot climbs from 5, and never stands next to the state that stops a path.
        pytest.param(
            js.FirstPassage(QUEUE, 5, identity, 30, stop=lambda n: n == 0),
            31 / (2**30 - 1),
            marks=slow,
        ),
    ],
)
def test_steered_rates(problem, p):
    results = repeat(problem, js.WeightedEnsemble(1000), 20)
    assert_calibrated(results, p)
    assert np.median([r.rel_error for r in results]) < 0.05


@pytest.mark.parametrize(
    "method",
    [
        js.MonteCarlo(5000),
        js.AMS(1000, guide=lambda t, n: n - t),
        pytest.param(js.LastParticle(500), marks=slow),
        pytest.param(js.Branching(2000, [2, 3], 5), marks=slow),
    ],
)
def test_a_jump_after_the_horizon_does_not_count(method):
    results = repeat(cells(4), method, 30)
    assert_calibrated(results, cells_p(4))
    assert 0 < results[0].durations.min() < results[0].durations.max() <= 1


def test_the_models_know_their_answers():
    assert js.models.repairable_system().p == pytest.approx(2.391604e-12, rel=1e-6)


@slow
def test_gene_expression():
    model = js.models.gene_expression()
    assert_near(js.estimate(KEY, model.problem, js.AMS(10_000)), model.p)


@pytest.mark.quick
@pytest.mark.parametrize("reactions", [3, pytest.param(40, marks=slow)])
def test_a_rate_a_billionth_of_the_total_fires_as_often_as_it_should(reactions):
    rates = np.full(reactions, 1 / (reactions - 1), np.float32)
    rates[1] = 1e-9
    process = js.JumpProcess(lambda x: rates, np.where(rates < 1e-6, 1, -1))
    problem = js.FirstPassage(process, 0, identity, 1, floor=-1)
    method = js.WeightedEnsemble(2000, guide=lambda t, x: 20.0 * (x > 0))
    assert_near(js.estimate(KEY, problem, method), 1e-9)


@pytest.mark.slow
def test_the_ways_to_write_jumps_agree():
    def rates(x):
        return [2.0, 1.0 * x["a"]]

    def by_hand(x, index):
        return {"a": x["a"] + 1 - 2 * index, "b": x["b"] + index}

    table = pd.DataFrame({"b": [0, 1], "a": [1, -1]})
    found = [
        js.estimate(
            KEY,
            js.FirstPassage(
                js.JumpProcess(rates, jumps), {"b": 0, "a": 1}, lambda x: x["b"], 3, horizon=1.0
            ),
            js.MonteCarlo(500),
        ).p
        for jumps in ([{"a": 1}, {"a": -1, "b": 1}], table, by_hand)
    ]
    assert found[0] == found[1] == found[2] > 0


@pytest.mark.parametrize(
    ("jumps", "message"),
    [([[1, 0, 0], [0, 1, 0]], "transposed"), ([[1, 0]], "3 increments")],
)
def test_misshapen_jumps(jumps, message):
    process = js.JumpProcess(lambda x: jnp.ones(3), jumps)
    with pytest.raises(ValueError, match=message):
        js.estimate(KEY, js.FirstPassage(process, np.zeros(2, int), jnp.sum, 3, horizon=1.0))


@pytest.mark.parametrize(
    "method", [js.MonteCarlo(500), pytest.param(js.WeightedEnsemble(500), marks=slow)]
)
def test_a_negative_rate_is_a_fault_that_shows_the_state(method):
    process = js.JumpProcess(lambda n: [2.5 - n, 0.1], [1, 0])
    with pytest.raises(js.SimulationError, match=r"(?s)(?=.*-0\.5)(?=.*\b3\b)"):
        js.estimate(KEY, js.FirstPassage(process, 0, identity, 9, horizon=50.0), method)


@slow
@pytest.mark.parametrize("method", [js.WeightedEnsemble(2000), js.AMS(2000)])
def test_gradient_in_a_rate(method):
    slope = jax.jit(jax.grad(lambda b, key: js.estimate(key, cells(6, b), method).log_p))
    truth = np.log(cells_p(6, 0.5001) / cells_p(6, 0.4999)) / 2e-4
    assert_mean([slope(0.5, key) for key in keys(20)], truth)
