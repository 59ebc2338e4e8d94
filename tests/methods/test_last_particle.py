import functools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js

from ..support import (
    KEY,
    NORMAL,
    Q,
    assert_calibrated,
    assert_covers,
    assert_mean,
    assert_variance,
    keys,
    repeat,
    tail,
)

N, P, DELTA = 300, 0.05916, 0.39560
SMOOTH = -np.log(P / DELTA)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@functools.cache
def double_well(estimator):
    method = js.LastParticle(N, estimator=estimator, kernel=js.kernels.Rejection())
    return repeat(js.models.double_well().problem, method, 300)


@pytest.mark.slow
def test_non_strict_iterations_are_poisson_plus_negative_binomial():
    counts = [r.iterations for r in double_well("non_strict")]
    assert_mean(counts, N * (SMOOTH + 1 / DELTA - 1))
    assert_variance(counts, N * (SMOOTH + (1 - DELTA) / DELTA**2))


@pytest.mark.slow
def test_records_are_poisson():
    counts = [r.poisson_count for r in double_well("non_strict")]
    assert_mean(counts, -N * np.log(P))
    assert_variance(counts, -N * np.log(P))


@pytest.mark.slow
def test_strict_iterations_are_poisson_plus_binomial():
    counts = [r.iterations for r in double_well("strict")]
    assert_mean(counts, N * (SMOOTH + 1 - DELTA))
    assert_variance(counts, N * (SMOOTH + DELTA * (1 - DELTA)))


@pytest.mark.parametrize(
    ("run", "name", "variance"),
    [
        ("non_strict", "non_strict", np.expm1((SMOOTH + 1 - DELTA) / N)),
        ("non_strict", "poisson", P ** (-1 / N) - 1),
        ("strict", "strict", np.exp(SMOOTH / N) * (1 + (1 - DELTA) / (N * DELTA)) - 1),
    ],
)
@pytest.mark.slow
def test_estimators_are_unbiased_with_the_papers_variances(run, name, variance):
    results = [r.estimators[name] for r in double_well(run)]
    assert_calibrated(results, P, 3e-5)
    assert_variance([r.p / P for r in results], variance)
    assert np.mean([r.ideal_rel_variance for r in results]) == pytest.approx(variance, rel=0.02)


@pytest.mark.parametrize("run", ["non_strict", "strict"])
@pytest.mark.slow
def test_the_uncorrected_estimator_is_wrong(run):
    naive = np.mean([(1 - 1 / N) ** r.iterations for r in double_well(run)])
    assert abs(np.log(naive / P)) > 0.25


@pytest.mark.slow
def test_the_atom_is_found():
    results = double_well("non_strict")
    assert_mean([r.atoms.deltas[0] for r in results], DELTA, 7e-5)
    np.testing.assert_allclose(results[0].atoms.values, [0.05], rtol=1e-5)
    low, high = results[0].rel_variance_bounds
    assert low < results[0].ideal_rel_variance < high


@pytest.mark.slow
def test_estimators_coincide_on_a_continuous_score():
    exact = js.kernels.Rejection()
    result = js.estimate(KEY, tail(2.0), js.LastParticle(100, kernel=exact))
    strict = js.estimate(KEY, tail(2.0), js.LastParticle(100, estimator="strict", kernel=exact))
    for other in (*result.estimators.values(), strict):
        assert other.p == pytest.approx(0.99**result.iterations, rel=1e-4)


@pytest.mark.parametrize(
    ("problem", "p", "estimator"),
    [
        (js.Exceedance(lambda x: jnp.floor(4 * x), NORMAL, 16), Q(4), "non_strict"),
        slow(js.Exceedance(jnp.floor, NORMAL, 4), Q(4), "poisson"),
        slow(js.Exceedance(jnp.floor, NORMAL, 3), Q(3), "strict"),
        slow(js.models.queue_overflow(15).problem, 1 / (2**15 - 1), "non_strict"),
    ],
)
def test_atoms_with_imperfect_sampling(problem, p, estimator):
    assert_calibrated(repeat(problem, js.LastParticle(500, estimator=estimator), 100), p)


@pytest.mark.slow
def test_quantile():
    found = [js.quantile(key, tail(None), Q(3), js.LastParticle(300)) for key in keys(100)]
    assert_covers([q.interval() for q in found], 3.0)
    assert_mean([q.value for q in found], 3.0)


@pytest.mark.slow
def test_one_walk_at_a_time_is_not_taken_for_a_stuck_chain():
    result = js.estimate(KEY, tail(4.0), js.LastParticle(200, batch=1))
    assert result.reliable and 0.3 < np.nanmean(result.acceptance) < 0.6


def test_the_papers_laws_for_one_atom():
    """An atom leaves the share `delta`, so the moves are Poisson plus negative binomial."""
    n, p, delta = 50, Q(1.5), Q(1) / Q(0)
    problem = js.Exceedance(lambda x: jnp.where((x > 0) & (x < 1), 0.0, x), NORMAL, 1.5)
    results = repeat(problem, js.LastParticle(n, kernel=js.kernels.Rejection()), 300)
    assert_calibrated(results, p)
    assert_mean([r.iterations for r in results], n * (-np.log(p / delta) + 1 / delta - 1))
    assert_mean([r.poisson_count for r in results], -n * np.log(p))


@pytest.mark.slow
def test_limits_are_faults():
    problem = js.Exceedance(lambda x: x > 2.5, NORMAL, 1)
    with pytest.raises(js.SimulationError, match="max_tries"):
        js.estimate(KEY, problem, js.LastParticle(1000, max_tries=20))
