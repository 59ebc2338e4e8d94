import concurrent.futures
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsplit as js

from ..support import (
    KEY,
    NORMAL,
    Q,
    assert_calibrated,
    assert_covers,
    assert_mean,
    assert_near,
    float64,
    identity,
    keys,
    repeat,
    tail,
)

KNOWN = {
    "linear": 9.865876e-10,
    "four_branch": 2.222795e-3,
    "rp8": 7.89794e-4,
    "rp25": 4.148566e-5,
    "rp31": 3.226681e-3,
    "rp53": 3.132049e-2,
    "rp77": 2.690844e-7,
    "rp110": 3.195788e-5,
    "rp111": 8.035086e-7,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", KNOWN)
def test_calibration(name):
    model = getattr(js.models, name)()
    assert model.p == pytest.approx(KNOWN[name])
    results = repeat(model.problem, None, 100)
    assert_calibrated(results, KNOWN[name])
    # Nor are the error bars too wide.
    assert np.median([r.rel_error for r in results]) < 1.5 * np.std([r.log_p for r in results])


@pytest.mark.parametrize(("d", "runs"), [(100, 60), (1000, 12)])
@pytest.mark.slow
def test_many_inputs_of_which_one_matters_most(d, runs):
    weights = np.append(30.0, np.ones(d - 1)) / np.sqrt(899 + d)
    problem = js.Exceedance(lambda x: x @ weights, js.inputs.Normal(shape=d), 4.0)
    assert_calibrated(repeat(problem, js.SubsetSimulation(4000), runs), Q(4))


@pytest.mark.slow
def test_tail_band_conditional_mean_and_quantile_cover():
    results = repeat(tail(5.0), None, 200)
    for x in (-1.0, 0.3, 2.0, 3.7, 4.99):
        assert_mean([r.tail(x) for r in results[:30]], Q(x))
        assert_covers([r.tail_interval(x) for r in results], Q(x))
    means = [r.conditional_mean() for r in results[:60]]
    assert_covers([(m - 2 * e, m + 2 * e) for m, e in means], stats.norm.pdf(5) / Q(5))
    for event, value in ((">=", 5.0), ("<", -5.0)):
        found = [js.quantile(key, tail(None, event), Q(5)) for key in keys(150)]
        assert_mean([q.value for q in found], value)
        assert_covers([q.interval() for q in found], value)
    with pytest.raises(ValueError, match="beyond the threshold"):
        results[0].tail(5.1)


@pytest.mark.slow
def test_replicas_pool_without_bias_and_cover():
    results = repeat(tail(3.0), js.SubsetSimulation(2000), 100, replicas=10)
    assert_covers([r.interval() for r in results], Q(3))
    each = np.exp(results[0]._runs.log_p.astype(float))
    assert results[0].p == pytest.approx(each.mean(), rel=1e-5)
    assert results[0].rel_error == pytest.approx(stats.sem(each) / each.mean(), rel=1e-3)


LAPLACE = js.inputs.Density(lambda x: -jnp.abs(x), jax.random.laplace)
SHIFT = js.kernels.Custom(
    lambda key, x: x + jax.random.normal(key), log_ratio=lambda x, y: (x**2 - y**2) / 2
)


@pytest.mark.parametrize(
    ("problem", "kernel", "p"),
    [
        (js.Exceedance(identity, LAPLACE, 9.0), None, math.exp(-9) / 2),
        (tail(3.5), SHIFT, Q(3.5)),
        (tail(2.5), js.kernels.Rejection(), Q(2.5)),
        (js.Exceedance(jnp.sum, js.inputs.Poisson(1.0, 5), 16), None, stats.poisson(5).sf(15)),
        (js.Exceedance(identity, stats.pareto(3.0), 20.0), None, 20.0**-3),
    ],
)
@pytest.mark.slow
def test_kernels(problem, kernel, p):
    assert_calibrated(repeat(problem, js.SubsetSimulation(3000, kernel=kernel), 50), p)


def test_chains_that_do_not_move_are_flagged():
    method = js.SubsetSimulation(5000, kernel=js.kernels.PCN(1.0, adapt=False))
    with pytest.warns(js.ReliabilityWarning, match="stopped moving"):
        result = js.estimate(KEY, tail(3.3), method)
    assert not result.reliable and result.acceptance.min() < 0.02


@pytest.mark.slow
@pytest.mark.quick
def test_float64_and_a_pytree_of_laws():
    inputs = {"load": (stats.norm(1, 3), js.inputs.Normal(0, 4)), "spare": js.inputs.Gamma(2.0)}
    with float64():
        result = js.estimate(KEY, js.Exceedance(lambda x: sum(x["load"]), inputs, 21.0))
    assert result.samples["spare"].dtype == np.float64
    assert_near(result, Q(4), most_error=0.2)


@pytest.mark.parametrize(
    ("mode", "method"),
    [
        pytest.param("single", js.SubsetSimulation(1003), marks=pytest.mark.quick),
        ("vectorized", js.AMS(301)),
        ("executor", js.LastParticle(50)),
    ],
)
def test_blackbox_cost_is_the_calls_it_received(mode, method):
    seen = []

    def score(x):
        seen.extend(np.atleast_1d(x))
        return (
            stats.norm.logcdf(x) if mode == "vectorized" else math.log(math.erfc(-x / 2**0.5) / 2)
        )

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        box = js.blackbox(
            score, vectorized=mode == "vectorized", executor=pool if mode == "executor" else None
        )
        result = js.estimate(KEY, js.Exceedance(box, NORMAL, math.log(0.999)), method)
    assert result.cost == len(seen) and len(set(seen)) > 0.99 * len(seen)
    assert_near(result, 1e-3, most_error=0.5)


def test_blackbox_exceptions_arrive_with_their_input():
    seen = []

    def solver(x):
        seen.append(float(x))
        if x > 3.5:
            raise ZeroDivisionError("no convergence")
        return x

    problem = js.Exceedance(js.blackbox(solver), NORMAL, 5.0)
    with pytest.raises(ZeroDivisionError, match="no convergence") as caught:
        js.estimate(KEY, problem, js.SubsetSimulation(500))
    assert seen[-1] > 3.5 and repr(seen[-1]) in caught.value.__notes__[0]


@pytest.mark.slow
def test_the_default_kernel_climbs_on_counts():
    problem = js.Exceedance(jnp.max, js.inputs.Poisson(200.0, shape=2), 260)
    truth = 1 - stats.poisson.cdf(259, 200) ** 2
    results = repeat(problem, None, 20)
    assert_calibrated(results, truth)
    assert all(x.reliable and x.rel_error < 0.2 for x in results)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 0.25])
def test_the_quantile_of_a_lattice_score_lies_on_its_lattice(unit):
    problem = js.Exceedance(lambda x: unit * x.sum(), js.inputs.Poisson(5000.0, shape=2))
    found = [js.quantile(key, problem, 2e-4, js.SubsetSimulation(2000)) for key in keys(20)]
    counts = np.array([[x.value, *x.interval()] for x in found]) / unit
    exact = stats.poisson.isf(2e-4, 10_000)
    assert not np.any(counts % 1)
    assert_mean(counts[:, 0], exact)
    assert_covers(counts[:, 1:], exact)
