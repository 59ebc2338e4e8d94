"""Chains with a time step, and steps that JAX cannot trace."""

import concurrent.futures
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js

from ..support import KEY, assert_calibrated, assert_near, assert_same, identity, repeat

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow
P = 1 / (2**6 - 1)


def serve(rng, n):
    assert np.all((n > 0) & (n < 6)), "A path that has ended was stepped."
    return n + np.where(rng.random(np.shape(n)) < 1 / 3, 1, -1)


def ruin(step, **options):
    return js.FirstPassage(js.MarkovChain(js.blackbox(step, **options)), 1, identity, 6, floor=0)


def test_time_is_steps_times_dt():
    chain = js.MarkovChain(lambda key, n: n + jax.random.bernoulli(key), dt=0.1)
    result = js.estimate(KEY, js.FirstPassage(chain, 0, identity, 7, horizon=0.7), js.AMS(2000))
    assert_near(result, 2.0**-7, most_error=0.3)
    np.testing.assert_allclose(result.durations, 0.7, rtol=1e-6)


@pytest.mark.slow
def test_a_step_with_an_operation_that_returns_nothing():
    def step(key, n):
        jax.debug.callback(lambda n: None, n)
        return n + jnp.where(jax.random.uniform(key) < 1 / 3, 1, -1)

    problem = js.FirstPassage(js.MarkovChain(step), 1, identity, 6, floor=0)
    assert_near(js.estimate(KEY, problem, js.MonteCarlo(3000)), P, most_error=0.3)


@pytest.mark.parametrize(
    "method", [js.WeightedEnsemble(500), js.AMS(200), pytest.param(js.MonteCarlo(3000), marks=slow)]
)
def test_runs_are_right_repeat_and_pay_for_just_their_calls(method):
    calls = []
    problem = ruin(lambda rng, n: calls.append(n) or serve(rng, n))
    result = js.estimate(KEY, problem, method)
    assert_near(result, P, most_error=0.5)
    assert result.cost == len(calls)
    assert_same(js.estimate(KEY, problem, method), result)


@slow
def test_batches_and_an_executor():
    method = js.WeightedEnsemble(500, guide=lambda t, n: 0.7 * n)
    assert_calibrated(repeat(ruin(serve, vectorized=True), method, 40), P)
    assert_near(js.estimate(KEY, ruin(serve, vectorized=True), js.AMS(200)), P, most_error=0.5)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        pooled = js.estimate(KEY, ruin(serve, executor=pool), method)
    assert_same(pooled, js.estimate(KEY, ruin(serve), method))


def test_a_method_that_replays_refuses_a_step_that_does_not_repeat():
    own = np.random.default_rng(0)
    with pytest.raises(ValueError, match="WeightedEnsemble"):
        js.estimate(KEY, ruin(lambda rng, n: serve(own, n)), js.AMS(200))


def test_an_exception_shows_the_state_and_the_checkpoint_survives(tmp_path):
    calls, method = itertools.count(), js.WeightedEnsemble(1000, guide=lambda t, n: 0.7 * n)

    def flaky(rng, n):
        if next(calls) == 4000:
            raise OSError("The licence server is down.")
        return serve(rng, n)

    problem = ruin(flaky)
    with pytest.raises(OSError, match="licence") as caught:
        js.estimate(KEY, problem, method, checkpoint=tmp_path / "run")
    assert "the state" in " ".join(caught.value.__notes__)
    resumed = js.estimate(KEY, problem, method, checkpoint=tmp_path / "run")
    assert next(calls) < resumed.cost + 4000
    assert_same(resumed, js.estimate(KEY, problem, method))


@slow
def test_a_state_keeps_its_float64_digits():
    def step(rng, x):
        return x + 1e-3 * rng.choice([1, -1, -1])

    chain = js.MarkovChain(js.blackbox(step))
    problem = js.FirstPassage(chain, 1e6 + 1e-3, lambda x: jnp.round(1e3 * (x - 1e6)), 6, floor=0)
    assert_near(js.estimate(KEY, problem, js.MonteCarlo(3000)), P, most_error=0.3)
