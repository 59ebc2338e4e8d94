import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js

from ..support import (
    KEY,
    Q,
    assert_calibrated,
    assert_mean,
    assert_near,
    assert_variance,
    brownian,
    float64,
    identity,
    keys,
    repeat,
    tail,
)

AMS = js.AMS(1000)
M = js.models


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "p", "runs"),
    [
        (brownian(12.0, dt=0.01), 2.183677e-10, 16),
        (brownian(12.0), 1.750448e-10, 50),
        (brownian(6.0, dt=0.01), 3.554057e-5, 30),
        (brownian(6.0), 2.848947e-5, 50),
        (brownian(2.0, dt=0.01), 0.1075042, 50),
        (M.queue_overflow(30), 1 / (2**30 - 1), 50),
        pytest.param(M.tandem_queue((1, 4, 2), 30), 1.241763e-9, 100, marks=pytest.mark.slow),
        pytest.param(M.self_avoiding_walk(30), 16741957935348 / 4**30, 50, marks=pytest.mark.slow),
        (M.double_well(), 0.05916, 50),
        (M.ornstein_uhlenbeck(0.5), 0.7260, 30),
        pytest.param(M.ornstein_uhlenbeck(1.5), 0.0607, 30, marks=pytest.mark.slow),
    ],
)
def test_known_answers(model, p, runs):
    assert model.p == pytest.approx(p, rel=1e-5)
    results = repeat(model.problem, AMS, runs)
    assert_calibrated(results, p, model.std_error)
    assert np.mean([r.reliable for r in results]) >= 0.85


@pytest.mark.slow
def test_a_misleading_score_is_flagged_and_a_guide_mends_it():
    model = M.tandem_queue((1, 2, 3), 20)
    assert np.mean([r.reliable for r in repeat(model.problem, AMS, 100)]) < 0.15
    guided = js.AMS(1000, guide=lambda t, q: q[1] + 0.6 * q[0])
    results = repeat(model.problem, guided, 100)
    assert_calibrated(results, 1.147189e-9)
    assert np.all(results[0].samples[1] == 20)
    with pytest.raises(ValueError, match="guide"):
        results[0].tail(10)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keep",
    [pytest.param(0.99, marks=pytest.mark.slow), 0.9, pytest.param(0.5, marks=pytest.mark.slow)],
)
def test_ties_leave_no_bias(keep):
    results = repeat(M.queue_overflow(30).problem, js.AMS(500, keep), 150)
    assert_mean([r.p for r in results], 1 / (2**30 - 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "method", "p"),
    [
        pytest.param(M.queue_overflow(5).problem, js.AMS(6), 1 / 31, marks=pytest.mark.slow),
        (tail(1.5), js.FixedEffort(6, [1.0], kernel=js.kernels.PCN(adapt=False)), Q(1.5)),
    ],
)
def test_unbiased_with_six_particles_counting_extinction_as_zero(problem, method, p):
    result = jax.jit(lambda key: js.estimate(key, problem, method, replicas=20_000))(KEY)
    assert (result._runs.status == js.Status.EXTINCT).mean() > 0.1
    assert result.status == js.Status.OK and result.rel_error < 0.015
    assert_near(result, p, most_error=0.03)


@pytest.mark.slow
def test_continuous_monitoring_removes_the_bias_and_variance_follows_theorem_2():
    model = brownian(2.0, dt=0.01, monitor="continuous")
    results = repeat(model.problem, js.AMS(200), 1000)
    assert_calibrated(results, 0.1192029)
    stages, rest = divmod(np.log(model.p), np.log(0.75))
    theorem = stages / 3 + np.expm1(-rest)
    assert_variance([r.p / model.p for r in results], theorem / 200)


@pytest.mark.quick
def test_the_answer_does_not_depend_on_the_lanes():
    a, b = (js.estimate(KEY, brownian().problem, js.AMS(1000, lanes=n)) for n in (None, 7))
    assert (a.log_p, a.cost) == (b.log_p, b.cost)
    np.testing.assert_array_equal(a.samples, b.samples)


@pytest.mark.slow
def test_horizon_random_start_matrix_noise_pytree_state_and_timed_guide():
    # The score is only ever high at the last step, where it is a normal of variance 1 + 2 + 2.
    noise = np.array([[1.0, 1.0], [1.0, -1.0], [0.0, 0.0]])
    process = js.Diffusion(lambda t, x: {"a": jnp.zeros(2), "t": 1.0}, noise / 2**0.5, 0.1)
    problem = js.FirstPassage(
        process,
        lambda key: {"a": jnp.array([1.0, 0.0]) * jax.random.normal(key), "t": 0},
        lambda x: jnp.where(x["t"] > 1.95, x["a"].sum(), -9.0),
        8.0,
        horizon=2.0,
    )
    method = js.AMS(1000, guide=lambda t, x: -((8 - x["a"].sum()) ** 2) / (4.4 - 2 * t))
    results = repeat(problem, method, 100)
    assert_calibrated(results, Q(8 / 5**0.5))
    np.testing.assert_allclose(results[0].durations, 2.0, rtol=1e-6)


def test_a_step_that_reaches_and_ends_counts_as_reaching():
    chain = js.MarkovChain(lambda key, x: x + 1)

    def p(threshold):
        problem = js.FirstPassage(chain, 0, identity, threshold, stop=lambda x: x >= 3, horizon=3)
        return js.estimate(KEY, problem, js.AMS(10)).p

    assert (p(-1), p(0), p(3), p(4)) == (1, 1, 1, 0)


@pytest.mark.slow
def test_chains_may_use_any_sampler():
    chain = js.MarkovChain(lambda key, x: x + jax.random.poisson(key, 1.0))
    problem = js.FirstPassage(chain, 0, identity, 10, horizon=3)
    assert_near(js.estimate(KEY, problem, js.MonteCarlo(100_000)), 1.102488e-3, most_error=0.2)


@pytest.mark.quick
def test_float64():
    with float64():
        result = js.estimate(KEY, brownian().problem, AMS)
        assert result.samples.dtype == np.float64
        assert_near(result, 2.848947e-5, most_error=0.2)


def test_mean_duration_of_the_successful_paths():
    # Given that it reaches 6 first, the walk is the Doob transform of the queue.
    h = 2.0 ** np.arange(7) - 1
    steps = np.diag(h[2:6] / h[1:5] / 3, 1) + np.diag(2 * h[1:5] / h[2:6] / 3, -1)
    truth = np.linalg.solve(np.eye(5) - steps, np.ones(5))[0]
    assert_mean([r.durations.mean() for r in repeat(M.queue_overflow(6).problem, AMS, 50)], truth)


@pytest.mark.parametrize(
    "method",
    [js.AMS(200), js.Branching(200, [4, 7], 8), js.LastParticle(100), js.MonteCarlo(20000)],
)
@pytest.mark.slow
def test_reactive_paths_are_those_of_the_run(method):
    problem = M.queue_overflow(10).problem
    paths = js.reactive_paths(KEY, problem, method, count=10_000)
    np.testing.assert_array_equal(paths.durations, js.estimate(KEY, problem, method).durations)
    for states, times in zip(paths.states, paths.times, strict=True):
        assert (states[0], states[-1]) == (1, 10) and 0 < states[:-1].min() <= states[
            :-1
        ].max() < 10
        assert np.all(np.abs(np.diff(states)) == 1) and np.all(times == np.arange(len(states)))


def test_reactive_paths_thinned():
    problem = brownian(4.0).problem
    whole, thin = (js.reactive_paths(KEY, problem, js.AMS(100), count=5, every=k) for k in (1, 7))
    for a, b in zip(whole.states, thin.states, strict=True):
        assert a[-1] >= 4 > a[:-1].max() and np.abs(np.diff(a)).max() < 6 * 0.1**0.5
        np.testing.assert_array_equal(np.append(a[:-1:7], a[-1]), b)


@pytest.mark.slow
def test_quantile_of_a_path():
    found = [js.quantile(key, brownian().problem, 2.848947e-5, AMS) for key in keys(40)]
    assert_mean([q.value for q in found], 6.0)
