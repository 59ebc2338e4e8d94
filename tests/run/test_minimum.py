"""`p_min`: a run that is safe enough ends with a bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js

from ..exact import walk_reaches
from ..support import (
    KEY,
    NORMAL,
    Q,
    assert_mean,
    assert_near,
    assert_same,
    brownian,
    identity,
    keys,
    tail,
)

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow
BELOW = js.Status.BELOW_MINIMUM
SUBSET = js.SubsetSimulation(2000)
FAR_PATHS = js.FirstPassage(brownian().problem.process, 1.0, lambda x: x, 400.0, floor=0.0)
QUEUES = js.JumpProcess(
    lambda n: [1.0, 2.0, 1.0, 3.0 * (n[1] > 0)], [[1, 0], [-1, 0], [0, 1], [0, -1]]
)
FAR_QUEUE = js.FirstPassage(QUEUES, np.array([1, 0]), lambda n: n[0], 500, floor=0)
BOUNDED = js.Exceedance(jnp.sum, js.inputs.Uniform(0, 1, shape=10), 11.0)
PAIR = js.inputs.Normal(shape=2)
SAFE = {
    "subset": (tail(40.0), SUBSET, 1e-12),
    "a bounded score": (BOUNDED, None, 1e-12),
    "a score that saturates": (js.Exceedance(jnp.tanh, NORMAL, 2.0), SUBSET, 1e-12),
    "downwards, past float32": (tail(-40.0, "<"), js.SubsetSimulation(30_000), 1e-50),
    "AMS": (FAR_PATHS, js.AMS(500), 1e-9),
    "guided": (FAR_PATHS, js.AMS(500, guide=lambda t, x: 2 * x), 1e-9),
    "last particle": (tail(40.0), js.LastParticle(300), 1e-9),
    "fixed levels": (tail(40.0), js.FixedEffort(1000, np.arange(1, 8, 0.4)), 1e-9),
    "dies out": (tail(40.0), js.FixedEffort(4000, np.arange(1, 4.1, 0.5)), 1e-5),
    "Monte Carlo": (tail(40.0), js.MonteCarlo(10**9), 1e-4),
    "importance sampling": (tail(40.0), js.ImportanceSampling(1000), 1e-12),
    "ensemble": (FAR_PATHS, js.WeightedEnsemble(500), 1e-9),
    "learning": (FAR_QUEUE, js.WeightedEnsemble(500), 1e-9),
}
USUAL = ("subset", "AMS", "last particle", "Monte Carlo")


@pytest.mark.parametrize("name", [pytest.param(x, marks=[slow] * (x not in USUAL)) for x in SAFE])
def test_a_safe_problem_ends_with_a_bound(name):
    problem, method, p_min = SAFE[name]
    result = js.estimate(KEY, problem, method, p_min=p_min)
    assert (result.status, result.p, result.reliable, result.warning) == (BELOW, 0, True, None)
    low, high = result.interval()
    assert low == 0 < high <= p_min
    assert len(result.weights) == 0 and result.cost < 10**7
    assert "below `p_min`" in str(result)


def test_the_bound_is_that_of_the_level_at_which_the_run_ended():
    results = [js.estimate(key, tail(40.0), SUBSET, p_min=1e-12) for key in keys(100)]
    levels = [float(r._runs.goal[0]) for r in results]
    held = sum(r.interval()[1] >= Q(level) for r, level in zip(results, levels, strict=True))
    assert held >= 89  # One end of a 95% interval fails in more runs far less than once in 10,000.
    assert max(Q(np.array(levels))) < 1e-12
    assert results[0].tail(5.0) == pytest.approx(Q(5.0), rel=0.7)


def test_a_probability_above_the_minimum_is_estimated_as_ever():
    """Even if only just: the estimate falls below the minimum in nearly half of these runs."""
    results = [js.estimate(key, tail(6.0), SUBSET, p_min=0.95 * Q(6.0)) for key in keys(200)]
    assert sum(r.status == BELOW for r in results) <= 2
    assert_mean([r.p for r in results], Q(6.0))
    assert results[0].p == js.estimate(KEY, tail(6.0), SUBSET).p


def test_replicas_are_judged_together():
    """About half of them would each show a bound. To count those as zeros would halve p."""
    p_min = 1.7 * Q(6.0)
    alone = [js.estimate(key, tail(6.0), SUBSET, p_min=p_min).status for key in keys(40)]
    assert set(alone) == {js.Status.OK, BELOW}
    together = js.estimate(KEY, tail(6.0), SUBSET, p_min=p_min, replicas=40)
    assert together.status == BELOW and Q(6.0) * 0.9 < together.interval()[1] < p_min


def test_a_target_error_stops_at_a_bound_which_is_saved_and_resumed(tmp_path):
    def run(p_min):
        options = {"rel_error": 0.01, "checkpoint": tmp_path / "run"}
        return js.estimate(KEY, tail(40.0), SUBSET, p_min=p_min, **options)

    result = run(1e-12)
    assert (result.status, result.replicas) == (BELOW, 1)
    assert_same(run(1e-12), result)
    js.save(tmp_path / "result", result)
    assert js.load(tmp_path / "result").interval() == result.interval()
    with pytest.raises(js.FileError, match="another p_min"):
        run(1e-15)


@slow
def test_a_hidden_failure_is_no_reliable_bound():
    def score(x):
        return jnp.maximum(x[0] - 30, 1000 * (x[1] - 5))

    problem = js.Exceedance(score, js.inputs.Normal(shape=2), 0.0)
    results = [js.estimate(key, problem, p_min=1e-12) for key in keys(10)]
    bounds = [r for r in results if r.status == BELOW]
    assert bounds and not any(r.reliable for r in bounds)
    assert "missed a way to fail" in bounds[0].warning


@slow
def test_an_ensemble_that_arrives_is_as_right_as_ever():
    problem = js.models.queue_overflow(20).problem
    result = js.estimate(KEY, problem, js.WeightedEnsemble(4000), p_min=1e-9)
    assert_near(result, walk_reaches(1 / 3, 1, 20), most_error=0.3)


@pytest.mark.quick
def test_a_batch_has_estimates_bounds_and_their_gradients():
    @jax.jit
    @jax.vmap
    @lambda f: jax.value_and_grad(f, has_aux=True)
    def run(mean, p_min):
        problem = js.Exceedance(lambda x: x, js.inputs.Normal(mean), 3.0)
        result = js.estimate(KEY, problem, SUBSET, p_min=p_min)
        return result.p, (result.status, result.reliable, result.interval()[1])

    means, p_min = np.array([0.0, -40.0, -2.0, -2.0]), np.array([1e-9, 1e-9, 1e-9, 1e-4])
    (p, (status, reliable, high)), slopes = run(means, p_min)
    assert status.tolist() == [0, BELOW, 0, BELOW] and reliable.all()
    np.testing.assert_allclose(p, [Q(3), 0, Q(5), 0], rtol=0.5)
    assert np.all(high[1::2] <= p_min[1::2])
    np.testing.assert_allclose(slopes, p * np.array([3.283, 0, 5.187, 0]), rtol=0.05)


def test_a_minimum_that_cannot_be_honoured_is_refused():
    for p_min in (0.0, 1.0, -1e-9, np.nan, [1e-9, 1e-8]):
        with pytest.raises(ValueError, match="p_min"):
            js.estimate(KEY, tail(3.0), p_min=p_min)
    with pytest.raises(ValueError, match="p_min"):
        js.estimate(KEY, tail(3.0), js.AdaptiveKriging(40), p_min=1e-9)


def late_and_far():
    process = js.Diffusion(lambda t, x: -x, 1.0, 0.1)
    return js.FirstPassage(
        process, js.inputs.Normal(0, 0.1), identity, 50.0, after=0.5, horizon=1.0
    )


OTHER_KINDS = {
    "a system": (
        js.Exceedance(
            lambda x: {"a": x[0], "b": 9 * x[1]}, PAIR, {"a": 40, "b": 400}, system="series"
        ),
        SUBSET,
    ),
    "a black box": (js.Exceedance(js.blackbox(np.sum), PAIR, 60.0), SUBSET),
    "an end time and an uncertain start": (late_and_far(), js.WeightedEnsemble(1000)),
}


@slow
@pytest.mark.parametrize("name", OTHER_KINDS)
def test_other_kinds_of_problem_give_bounds_too(name):
    result = js.estimate(KEY, *OTHER_KINDS[name], p_min=1e-6, replicas=2)
    assert (result.status, result.p, result.reliable) == (BELOW, 0, True)
    assert 0 < result.interval()[1] <= 1e-6
