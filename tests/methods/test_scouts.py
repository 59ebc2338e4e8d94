"""Failure modes that the score hides: the default counts them, and a named method is flagged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from benchmarks.random_models import modes
from benchmarks.trust import verdict
from jaxsplit.inputs import LogNormal, Normal

from ..exact import euler_reach
from ..support import KEY, Q, assert_calibrated, assert_near, assert_same, repeat, tail

slow = pytest.mark.slow
SUBSET = js.SubsetSimulation(10_000)
BEAM = {"stress": Normal(200e6, 20e6), "sag": Normal(0.02, 0.002)}


def failure(margin, inputs):
    return js.Exceedance(margin, inputs, 0.0, event="<")


def beam(x):
    return jnp.minimum(295e6 - x["stress"], 0.031 - x["sag"])


def frame(x):
    """Thirty loads in newtons against a capacity, and ten drifts in metres against a limit."""
    return jnp.minimum(3e5 + 4.75e3 * 30**0.5 - x[0].sum(), 5.3e-3 * 10**0.5 - x[1].sum())


def vessel(x):
    """Three modes in pascals, kelvins and metres, of which the first two are alike."""
    burst, group, crack = x[0] - x[1], 650 - x[2], np.exp(-4 + 0.1 * 5.6) - x[3]
    return jnp.stack([burst, group, crack]).min()


HIDDEN = {
    "beam": (failure(beam, BEAM), Q(4.75) + Q(5.5)),
    "frame": (
        failure(frame, (Normal(1e4, 1e3, shape=30), Normal(0, 1e-3, shape=10))),
        Q(4.75) + Q(5.3),
    ),
    "vessel": (
        failure(
            vessel,
            (
                LogNormal(20, 0.1),
                LogNormal(20 - 5 * 0.05**0.5, 0.2),
                Normal(550, 20),
                LogNormal(-4, 0.1),
            ),
        ),
        2 * Q(5) + Q(5.6),
    ),
    "trip": (
        failure(lambda x: jnp.where(x[0] > 4.75, -0.1, 5.5 - x[1]), Normal(shape=2)),
        Q(4.75) + Q(5.5),
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x == "beam" else slow) for x in HIDDEN]
)
def test_hidden_modes_are_right_or_flagged_on_19_keys_of_20(name):
    problem, truth = HIDDEN[name]
    results = repeat(problem, SUBSET, 20)
    honest = [not r.reliable or r.interval()[0] <= truth <= r.interval()[1] for r in results]
    assert sum(honest) >= 19
    assert any("pass `system`" in (result.warning or "") for result in results)


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x == "beam" else slow) for x in HIDDEN]
)
def test_the_default_goes_on_and_counts_them(name):
    problem, truth = HIDDEN[name]
    results = repeat(problem, None, 20)
    verdicts = [verdict(result, truth) for result in results]
    assert verdicts.count("right") >= 18 and "wrong" not in verdicts
    assert_calibrated([result for result in results if result.reliable], truth)


def test_that_result_keeps_its_tail_and_is_resumed_and_swept(tmp_path):
    problem, truth = HIDDEN["beam"]
    result = js.estimate(KEY, problem, checkpoint=tmp_path / "run")
    assert_same(js.estimate(KEY, problem, checkpoint=tmp_path / "run"), result)
    assert np.all(jax.vmap(beam)(result.samples) < 0)
    for margin, p in [(0.0, truth), (0.003, Q(4) + Q(4.75)), (0.007, Q(2))]:
        low, high = result.tail_interval(margin, 0.9999)
        assert low < p < high < 3 * low
    assert_near(js.sweep(KEY, lambda _: problem, [0])[0], truth)


def test_a_trial_sets_the_size_of_the_default_and_is_not_used():
    for threshold, n in [(4.0, 10_000), (8.0, 40_000)]:
        default = js.estimate(KEY, tail(threshold))
        named = js.estimate(KEY, tail(threshold), js.SubsetSimulation(n))
        assert default.log_p == named.log_p and default.cost > named.cost
        assert_near(default, Q(threshold))


@slow
def test_on_random_functions_with_three_modes_the_default_is_right():
    models = ((seed, modes(np.random.default_rng(seed))) for seed in range(500, 550))
    found = [verdict(js.estimate(jax.random.key(seed), m.problem), m.p) for seed, m in models]
    assert found.count("right") >= 45 and "wrong" not in found


def test_the_advised_scaling_is_quiet_and_costs_under_a_tenth_more():
    problem = failure(
        lambda x: jnp.minimum((295e6 - x["stress"]) / 20e6, (0.031 - x["sag"]) / 0.002), BEAM
    )
    for result in repeat(problem, SUBSET, 20):
        own = 10_000 * (len(result.levels) + 1)
        assert result.reliable and own < result.cost <= 1.1 * own


@slow
def test_other_methods_quantiles_and_traced_runs_send_scouts():
    problem = HIDDEN["beam"][0]
    assert "scouts" in js.estimate(KEY, problem, js.AMS(1000)).warning
    assert "scouts" in js.quantile(KEY, problem, 1e-7).warning
    assert not jax.jit(lambda key: js.estimate(key, problem).reliable)(KEY)


@slow
def test_a_solver_may_fail_on_scouts_and_they_can_be_kept_home():
    farthest = []

    def solver(x):
        farthest.append(abs(x[1]))
        if abs(x[1]) > 6:
            raise ValueError("The mesh is inverted.")
        return 4.5 - x[0]

    call = KEY, failure(js.blackbox(solver), Normal(shape=2)), js.SubsetSimulation(2000)
    result = js.estimate(*call)
    assert result.reliable and result.cost == len(farthest) and max(farthest) > 6
    farthest.clear()
    assert js.estimate(*call, scouts=False).p == result.p and max(farthest) < 6


@slow
def test_on_paths_a_margin_in_other_units_is_flagged():
    reactor = js.Diffusion(lambda t, x: -x, np.array([1.0, 1e4]), 0.1)

    def run(scales, limits):
        problem = js.FirstPassage(
            reactor, np.zeros(2), lambda x: jnp.max((x - limits) / scales), 0.0, horizon=3.0
        )
        return js.estimate(KEY, problem, js.AMS(2000))

    assert "different units" in run(np.ones(2), np.array([4.2, 3.6e4])).warning
    each = [euler_reach(lambda x: -0.1 * x, 0.1**0.5, 0, -5, top, 30) for top in (4.2, 3.6)]
    for result, truth in [
        (run(np.array([1.0, 1e4]), np.array([4.2, 3.6e4])), sum(each)),
        (run(np.ones(2), np.array([3.6, 2e5])), each[1]),
    ]:
        assert "different units" not in (result.warning or "")
        assert_near(result, truth, most_error=0.5)
