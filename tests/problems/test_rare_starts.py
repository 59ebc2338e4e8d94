"""A rare part of a start's law that drives the event: the ensemble finds it, and others say so."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsplit as js
from jaxsplit.base.noise import members, root
from jaxsplit.ensemble.starts import StartTilt
from jaxsplit.inputs.tails import Tails, with_rare_categories_in_tails

from ..support import KEY, NORMAL, Q, assert_calibrated, assert_mean, repeat

slow = pytest.mark.slow
Bernoulli = js.inputs.Bernoulli


def faults(rate, **laws):
    process = js.JumpProcess(lambda x: [rate(x)], [{"faults": 1}])
    return js.FirstPassage(process, {"faults": 0, **laws}, lambda x: x["faults"], 11, horizon=1.0)


def at_rate(rate):
    return stats.poisson.sf(10, rate)


def one_bad_unit(chance):
    problem = faults(lambda x: 1.0 + 9.0 * x["bad"], bad=Bernoulli(chance))
    return problem, at_rate(1) + chance * at_rate(10)


KINDS = [0.6, 1e-6, 0.4 - 1e-6]
CASES = {
    "one in a million": one_bad_unit(1e-6),
    "as likely as the usual way": one_bad_unit(2e-8),
    "two at once": (
        faults(lambda x: 1.0 + 9.0 * x["bad"].prod(), bad=Bernoulli(1e-3, 2)),
        at_rate(1) + 1e-6 * at_rate(10),
    ),
    "a category in the middle": (
        faults(lambda x: jnp.array([1, 10, 0.5])[x["kind"]], kind=js.inputs.Categorical(KINDS)),
        KINDS @ at_rate(np.array([1, 10, 0.5])),
    ),
}


@slow
@pytest.mark.parametrize("name", CASES)
def test_the_ensemble_is_right(name):
    problem, p = CASES[name]
    results = repeat(problem, js.WeightedEnsemble(2000), 10)
    assert sum(r.reliable and r.rel_error < 0.05 for r in results) >= 9
    assert_calibrated(results, p)


@pytest.mark.parametrize(
    "method",
    [
        js.AMS(2000),
        pytest.param(js.WeightedEnsemble(2000, guide=lambda t, x: 2.4 * x["faults"]), marks=slow),
    ],
)
def test_other_methods_are_right_or_name_the_start(method):
    problem, p = CASES["one in a million"]
    for result in repeat(problem, method, 10):
        assert result.p > p / 2 or "rare part of the law of `start`" in result.warning
    harmless = faults(lambda x: 1.0 + 1e-3 * x["bad"], bad=Bernoulli(1e-6))
    assert not any("rare part" in (r.warning or "") for r in repeat(harmless, method, 10))


@slow
def test_a_simulator_is_scouted_too_and_may_fail_there():
    def step(rng, x):
        calls.append(x)
        if x["size"] < -3.5:
            raise ValueError("no such size")
        return {**x, "count": x["count"] + rng.binomial(1, 0.3 + 0.7 * x["bad"])}

    calls = []
    start = {"count": 0, "bad": Bernoulli(1e-3), "size": js.inputs.TruncatedNormal(0, 1, -9, 9)}
    problem = js.FirstPassage(
        js.MarkovChain(js.blackbox(step)), start, lambda x: x["count"], 8, horizon=8
    )
    # Every step must count, so the guide gives up a path that has fallen behind.
    method = js.WeightedEnsemble(300, guide=lambda t, x: 1.2 * x["count"] - 5 * (t - x["count"]))
    result = js.estimate(KEY, problem, method)
    assert result.cost == len(calls) and min(x["size"] for x in calls) < -3.5
    assert result.p > 5e-4 or "rare part" in result.warning


def test_a_run_that_finds_nothing_names_the_ensemble():
    result = js.estimate(
        KEY, faults(lambda x: 0.0 + 9.0 * x["bad"], bad=Bernoulli(1e-9)), js.AMS(2000)
    )
    assert result.p == 0 and "js.WeightedEnsemble" in result.warning


def test_draws_from_tails_carry_their_true_weights():
    tails = Tails.of((NORMAL, Bernoulli(1e-6)))
    assert np.sum(tails.depths[1] < 9) == 1 and 4.69 < tails.depths[1].min() < 4.753

    def weighted(stream, normals):
        shares = tails.scouting(stream, 0.0)
        tilt = StartTilt(jnp.array([0.5, 0.0]), jnp.array([1.2, 1.0]), shares)
        z = tails.draw(stream, shares, tilt.mean + tilt.scale * normals)
        events = jnp.array([True, z[0] < -4.6, (z[0] > 3) & (z[1] > 4.753)])
        return events * jnp.exp(tilt.log_weight(tails, z))

    streams = members(root(jax.random.key_data(KEY)), jnp.arange(200_000))
    weights = jax.jit(jax.vmap(weighted))(streams, jax.random.normal(KEY, (200_000, 2)))
    for column, truth in zip(weights.T, (1, Q(4.6), Q(3) * Q(4.753)), strict=True):
        assert_mean(column, truth)


def test_reordered_categories_keep_their_law():
    law = with_rare_categories_in_tails(js.inputs.Categorical([0.3, 1e-9, 0.7 - 1e-9]))
    assert law.transform(jnp.array([0.52, 0.53, 5.99, 6.0])).tolist() == [2, 0, 0, 1]
