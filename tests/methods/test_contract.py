"""Every method, on every kind of problem, is held to the same contract."""

import jax
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.base import platforms

from ..support import (
    KEY,
    Q,
    assert_calibrated,
    assert_covers,
    assert_same,
    brownian,
    float64,
    repeat,
    tail,
)

INPUTS, PATHS = (tail(3.0), Q(3)), (brownian(4.0).problem, brownian(4.0).p)
RUIN = js.JumpProcess(
    lambda n: [1.0, 2.0, 1.0, 3.0 * (n[1] > 0)], [[1, 0], [-1, 0], [0, 1], [0, -1]]
)
TWO_QUEUES = js.FirstPassage(RUIN, np.array([1, 0]), lambda n: n[0], 8, floor=0), 1 / (2**8 - 1)
CASES = {
    "inputs-MonteCarlo": (*INPUTS, js.MonteCarlo(30_000)),
    "inputs-AMS": (*INPUTS, js.AMS(500)),
    "inputs-SubsetSimulation": (*INPUTS, js.SubsetSimulation(4000)),
    "inputs-LastParticle": (*INPUTS, js.LastParticle(300)),
    "inputs-FixedEffort": (*INPUTS, js.FixedEffort(600, [1.0, 1.8, 2.5])),
    "inputs-Branching": (*INPUTS, js.Branching(600, [1.0, 1.8, 2.5], [6.3, 4.4, 5.8])),
    "inputs-ImportanceSampling": (*INPUTS, js.ImportanceSampling(1000, pilot=300)),
    "paths-WeightedEnsemble": (*PATHS, js.WeightedEnsemble(500)),
    "paths-MonteCarlo": (*PATHS, js.MonteCarlo(20_000)),
    "paths-AMS": (*PATHS, js.AMS(300)),
    "paths-LastParticle": (*PATHS, js.LastParticle(300)),
    # Levels this close are often jumped several at a time.
    "paths-FixedEffort": (*PATHS, js.FixedEffort(600, [1.5, 2.0, 2.05, 2.1, 3.0, 3.99])),
    "paths-Branching": (*PATHS, js.Branching(600, [2.0, 2.05, 2.1, 3.0], [6.5, 0.7, 2.3, 6.1])),
    "paths-learned": (*TWO_QUEUES, js.WeightedEnsemble(500)),
    "inputs-AdaptiveKriging": (*INPUTS, js.AdaptiveKriging(40)),
}
DEAR = ("paths-learned", "inputs-AdaptiveKriging")
"""Each run of these trains something, so their tests are slow ones."""


def cases(but=None):
    return [pytest.param(x, marks=[pytest.mark.slow] * (x in DEAR)) for x in CASES if x != but]


@pytest.mark.parametrize("case", cases())
def test_contract(case, tmp_path):
    problem, p, method = CASES[case]
    results = repeat(problem, method, 100)
    assert_calibrated(results, p)
    assert np.mean([r.reliable for r in results]) > 0.9
    if isinstance(method, js.WeightedEnsemble | js.AdaptiveKriging):
        with pytest.raises(ValueError, match=r"has none|does not have"):
            results[0].tail(2.0)
    else:
        # The curve of importance sampling holds only near its threshold.
        x = 2.9 if method.weighted else 2.0
        lower = Q(x) if "inputs" in case else brownian(x).p
        assert_covers([r.tail_interval(x) for r in results], lower)
        assert results[0].tail(problem.threshold) == pytest.approx(results[0].p, rel=1e-4)

    result = results[0]
    assert result.status == js.Status.OK and result.cost > 0
    assert result.p == pytest.approx(np.exp(float(result.log_p)))
    scores = jax.vmap(problem.score)(result.samples)
    slack = 0.01 * isinstance(method, js.AdaptiveKriging)  # Its samples fail by the surrogate.
    assert np.all(scores >= problem.threshold - slack) and result.weights.sum() == pytest.approx(1)
    assert np.all(np.diff(result.levels) > 0)
    assert "95% interval" in str(result)

    path = tmp_path / "run"
    for _ in range(2):
        assert_same(js.estimate(KEY, problem, method, checkpoint=path), result)
    js.save(path, result)
    assert_same(js.load(path), result)


@pytest.mark.parametrize("case", cases(but="inputs-AdaptiveKriging"))
def test_exports_for_cuda_without_callbacks(case, monkeypatch):
    problem, _, method = CASES[case]
    monkeypatch.setattr(platforms, "settings", lambda: platforms.ACCELERATOR)
    run = jax.jit(lambda key: js.estimate(key, problem, method).log_p)
    # Export itself refuses a program that holds a callback.
    exported = jax.export.export(run, platforms=["cuda"])(KEY)
    assert exported.platforms == ("cuda",) and "stablehlo.while" in exported.mlir_module()


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [pytest.param("paths-AMS", marks=pytest.mark.quick), "inputs-AMS", "paths-Branching"]
)
def test_accelerator_settings_give_the_same_answer(case, monkeypatch):
    problem, _, method = CASES[case]
    on_cpu = js.estimate(KEY, problem, method)
    monkeypatch.setattr(platforms, "settings", lambda: platforms.ACCELERATOR)
    other = js.estimate(KEY, problem, method)
    assert (other.log_p, other.cost) == (on_cpu.log_p, on_cpu.cost)
    assert "inputs" in case or other.lane_use != on_cpu.lane_use


@pytest.mark.parametrize(
    "case",
    [
        pytest.param("paths-AMS", marks=pytest.mark.quick),
        pytest.param("inputs-SubsetSimulation", marks=pytest.mark.quick),
    ],
)
def test_jit_and_vmap_agree_with_the_plain_call(case):
    method = CASES[case][2]
    make = tail if "inputs" in case else lambda threshold: brownian(threshold).problem
    keys, thresholds = jax.random.split(KEY, 3), np.array([2.0, 3.0, 4.0])

    @jax.jit
    @jax.vmap
    def run(key, threshold):
        result = js.estimate(key, make(threshold), method)
        return result, result.interval(), result.reliable

    batch, traced_interval, reliable = run(keys, thresholds)
    plain = [js.estimate(k, make(t), method) for k, t in zip(keys, thresholds, strict=True)]
    np.testing.assert_allclose(batch.p, [r.p for r in plain], rtol=1e-5)
    np.testing.assert_array_equal(batch.cost, [r.cost for r in plain])
    for interval in (batch.interval(), traced_interval):
        np.testing.assert_allclose(np.transpose(interval), [r.interval() for r in plain], rtol=1e-3)
    assert reliable.all() and "3 of 3" in str(batch)
    assert batch.tail(1.5).shape == (3,) and batch.conditional_mean().value.shape == (3,)


@pytest.mark.slow
def test_the_last_particle_under_jit_and_vmap():
    # In float32 the two programs round apart, and sooner or later two walks swap places.
    with float64():
        test_jit_and_vmap_agree_with_the_plain_call("inputs-LastParticle")
