"""Importance sampling: right with several modes and many inputs, or flagged; and a full member."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsplit as js

from ..support import (
    KEY,
    Q,
    assert_calibrated,
    assert_covers,
    assert_mean,
    assert_near,
    assert_same,
    brownian,
    keys,
    repeat,
    tail,
)

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow
METHOD = js.ImportanceSampling(2000, pilot=300)


def counts():
    problem = js.Exceedance(jnp.sum, js.inputs.Poisson(2.0, shape=3), 22)
    return js.models.Model(problem, stats.poisson.sf(21, 6))


def copula():
    law = js.inputs.GaussianCopula([js.inputs.LogNormal(0.0, 1.0)] * 2, [[1, 0.5], [0.5, 1]])
    return js.models.Model(js.Exceedance(lambda x: x[0] * x[1], law, np.exp(5 * 3**0.5)), Q(5))


@pytest.mark.parametrize(
    "make",
    [
        js.models.rp111,
        *(
            pytest.param(make, marks=slow)
            for make in (js.models.rp110, lambda: js.models.linear(100), counts, copula)
        ),
    ],
)
def test_unbiased_with_intervals_that_hold_for_few_calls(make):
    model = make()
    results = repeat(model.problem, js.ImportanceSampling(4000), 40)
    assert_calibrated(results, model.p)
    assert np.mean([(r.p / model.p - 1) ** 2 * r.cost for r in results]) < 60
    assert np.mean([r.reliable for r in results]) >= 0.9


@slow
def test_a_black_box_of_many_inputs_pays_for_just_its_calls():
    rows = []

    def solver(x):
        rows.append(len(x))
        return x.sum(1) / 10

    problem = js.Exceedance(js.blackbox(solver, vectorized=True), js.inputs.Normal(shape=100), 6.0)
    result = js.estimate(KEY, problem, js.ImportanceSampling(4000))
    assert_near(result, Q(6), most_error=0.2)
    assert result.cost == sum(rows) and result.rel_error < 0.05


@slow
def test_where_no_fit_can_do_well_it_names_the_method_to_use():
    problem = js.Exceedance(lambda x: x @ x, js.inputs.Normal(shape=50), 120.0)
    for result in repeat(problem, METHOD, 10):
        assert not result.reliable and "SubsetSimulation" in result.warning


@pytest.mark.slow
def test_tail_samples_and_means_are_weighted():
    results = repeat(tail(5.0), METHOD, 60)
    assert_calibrated(results, Q(5))
    for x in (4.9, 5.0):
        assert_mean([r.tail(x) for r in results], Q(x))
        assert_covers([r.tail_interval(x) for r in results], Q(x))
    means = [r.conditional_mean() for r in results]
    assert_mean([x.value for x in means], stats.norm.pdf(5) / Q(5))
    assert results[0].weights @ results[0].samples == pytest.approx(means[0].value)


def test_a_target_error_fits_once_and_a_checkpoint_resumes(tmp_path):
    result, path = js.estimate(KEY, tail(5.0), METHOD), tmp_path / "run"
    for _ in range(2):
        assert_same(js.estimate(KEY, tail(5.0), METHOD, checkpoint=path), result)
    finer = js.estimate(KEY, tail(5.0), METHOD, rel_error=0.01)
    assert finer.replicas > 2 and finer.cost == result.cost + (finer.replicas - 1) * METHOD.n
    assert_near(finer, Q(5))
    js.save(path, finer)
    assert_same(js.load(path), finer)


def test_quantile_with_replicas_and_a_checkpoint(tmp_path):
    found = [js.quantile(key, tail(0.0), Q(5), METHOD) for key in keys(40)]
    assert_mean([x.value for x in found], 5.0)
    assert_covers([x.interval() for x in found], 5.0)
    options = {"replicas": 3, "checkpoint": tmp_path / "run"}
    first, again = (js.quantile(KEY, tail(0.0), Q(5), METHOD, **options) for _ in range(2))
    assert first.value == again.value and np.ptp(first.interval()) < np.ptp(found[0].interval())
    with pytest.raises(js.FileError):
        js.quantile(KEY, tail(0.0), Q(4), METHOD, **options)


@slow
def test_gradients_under_jit_and_vmap():
    def log_p(params, key):
        mean, threshold = params
        problem = js.Exceedance(lambda x: x, js.inputs.Normal(mean, 1.0), threshold)
        return js.estimate(key, problem, js.ImportanceSampling(20_000, pilot=300)).log_p

    slopes = jax.jit(jax.vmap(jax.grad(log_p), (None, 0)))((0.0, 5.0), jax.random.split(KEY, 20))
    for found, sign in zip(slopes, (1, -1), strict=True):
        assert_mean(found, sign * stats.norm.pdf(5) / Q(5))


@pytest.mark.quick
def test_what_it_cannot_take_is_refused():
    density = js.inputs.Density(lambda x: -(x**2) / 2, jax.random.normal)
    with pytest.raises(ValueError, match="SubsetSimulation"):
        js.estimate(KEY, js.Exceedance(lambda x: x, density, 3.0), METHOD)
    with pytest.raises((TypeError, ValueError), match="ImportanceSampling"):
        js.estimate(KEY, brownian().problem, METHOD)
