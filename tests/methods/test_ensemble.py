"""The weighted ensemble: right on every kind of path, whatever the guide, and a full member."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.base import platforms

from ..support import (
    KEY,
    Q,
    assert_calibrated,
    assert_mean,
    assert_near,
    assert_same,
    brownian,
    identity,
    keys,
    repeat,
    tail,
)

slow = pytest.mark.slow
MODEL = brownian(6.0)
GUIDED = js.WeightedEnsemble(500, guide=lambda t, x: 2 * x)
STILL = js.Diffusion(lambda t, x: 0.0, 1.0, 0.05)


def geometric():
    """Its logarithm is Brownian motion with drift -1, up to the error of the scheme."""
    process = js.Diffusion(lambda t, x: -0.5 * x, lambda t, x: x, 0.02)
    return js.FirstPassage(process, 1.0, jnp.log, 1.5, floor=-1.0)


def downward():
    process = js.Diffusion(lambda t, x: 1.0, 1.0, 0.1)
    return js.FirstPassage(process, -1.0, identity, -6.0, stop=lambda x: x >= 0, event="<"), MODEL.p


def against_time():
    problem = js.FirstPassage(STILL, 0.0, identity, 5.0, horizon=1.0, monitor="continuous")
    return problem, 2 * Q(5)


def ruin():
    return js.models.queue_overflow(15).problem, 1 / (2**15 - 1)


@pytest.mark.parametrize("make", [against_time, ruin, pytest.param(downward, marks=slow)])
def test_defaults_are_unbiased_and_their_intervals_hold(make):
    problem, p = make()
    results = repeat(problem, js.WeightedEnsemble(2000), 30)
    assert_calibrated(results, p)
    assert np.mean([r.reliable for r in results]) >= 0.8


@slow
def test_state_dependent_noise_agrees_with_plain_paths():
    plain = js.estimate(KEY, geometric(), js.MonteCarlo(100_000))
    results = repeat(geometric(), js.WeightedEnsemble(2000), 16)
    assert_mean([r.p for r in results], plain.p, plain.p * plain.rel_error)


@slow
def test_steering_needs_far_fewer_steps_than_ams():
    results = repeat(MODEL.problem, js.WeightedEnsemble(2000), 20)
    assert_calibrated(results, MODEL.p)
    ams = js.estimate(KEY, MODEL.problem, js.AMS(2000))
    assert results[0].rel_error ** 2 * results[0].cost < ams.rel_error**2 * ams.cost / 20


@pytest.mark.parametrize("steer", [True, pytest.param(False, marks=slow)])
def test_a_bad_guide_is_honest_or_flagged(steer):
    for slope in (0.0, 1.0, 2.0, 6.0, 200.0, -2.0):
        guide = jax.tree_util.Partial(lambda slope, t, x: slope * x, slope)
        results = repeat(MODEL.problem, js.WeightedEnsemble(500, guide=guide, steer=steer), 6)
        ends = np.array([r.interval(0.999) for r in results if r.reliable]).reshape(-1, 2)
        assert np.all((ends[:, 0] <= MODEL.p) & (ends[:, 1] >= MODEL.p)), slope
        assert slope != 2.0 or not steer or len(ends) == 6


@slow
def test_a_guide_with_no_slope_works_and_a_nan_is_a_fault():
    stairs = js.WeightedEnsemble(4000, guide=lambda t, x: jnp.floor(2 * x))
    assert_near(js.estimate(KEY, MODEL.problem, stairs), MODEL.p, most_error=0.3)
    broken = js.WeightedEnsemble(500, guide=lambda t, x: 2 * x + jnp.sqrt(3 - x))
    with pytest.raises(js.SimulationError, match="guide"):
        js.estimate(KEY, MODEL.problem, broken)


def test_samples_carry_weights_that_give_the_conditional_law():
    # Brownian motion has crossed 3 by time 1 more often late than early, by the reflection law.
    problem = js.FirstPassage(STILL, 0.0, identity, 3.0, horizon=1.0, monitor="continuous")
    results = repeat(problem, js.WeightedEnsemble(2000), 20)
    assert results[0].weights.sum() == pytest.approx(1) and np.ptp(results[0].weights) > 0
    assert_mean([r.weights @ (r.durations < 0.71) for r in results], Q(3 / 0.7**0.5) / Q(3))


def test_checkpoints_files_replicas_and_a_target_error(tmp_path):
    result, path = js.estimate(KEY, MODEL.problem, GUIDED), tmp_path / "run"
    for _ in range(2):
        assert_same(js.estimate(KEY, MODEL.problem, GUIDED, checkpoint=path), result)
    finer = js.estimate(KEY, MODEL.problem, GUIDED, checkpoint=path, rel_error=0.01, progress=True)
    assert finer.replicas > 1 and finer.rel_error <= 0.01
    assert_near(finer, MODEL.p)
    js.save(path, finer)
    assert_same(js.load(path), finer)
    assert js.plot.samples(finer).patches


@slow
def test_jit_vmap_and_a_gpus_program_agree_with_the_plain_call(monkeypatch):
    method, seeds = js.WeightedEnsemble(300), jax.random.split(KEY, 2)
    plain = [js.estimate(key, ruin()[0], method) for key in seeds]
    batch = jax.jit(jax.vmap(lambda key: js.estimate(key, ruin()[0], method)))(seeds)
    np.testing.assert_allclose(batch.p, [r.p for r in plain], rtol=1e-4)
    monkeypatch.setattr(platforms, "settings", lambda: platforms.ACCELERATOR)
    assert js.estimate(seeds[0], ruin()[0], method).p == pytest.approx(plain[0].p, rel=1e-4)


def test_gradient_in_the_drift():
    def make(drift):
        return brownian(6.0, drift=drift).problem

    slope = np.log(brownian(6.0, drift=-0.999).p / brownian(6.0, drift=-1.001).p) / 0.002
    found = [js.sensitivity(key, make, -1.0, GUIDED) for key in keys(20)]
    assert_mean([x.gradient for x in found], slope)
    scatter = np.std([x.gradient for x in found]) / np.mean([x.std_error for x in found])
    assert 0.5 < scatter < 2


@pytest.mark.quick
def test_what_it_cannot_offer_is_refused_by_name():
    method = js.WeightedEnsemble(100)
    for call in (
        lambda: js.estimate(KEY, tail(3.0), method),
        lambda: js.quantile(KEY, MODEL.problem, 1e-6, method),
        lambda: js.reactive_paths(KEY, MODEL.problem, method),
        lambda: js.estimate(KEY, MODEL.problem, GUIDED).tail(3.0),
    ):
        with pytest.raises((TypeError, ValueError), match="WeightedEnsemble"):
            call()
    with pytest.raises(ValueError, match="MarkovChain"):
        js.estimate(KEY, ruin()[0], js.WeightedEnsemble(100, steer=True))
