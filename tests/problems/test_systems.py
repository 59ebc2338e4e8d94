"""Series and parallel systems, whose components have units of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsplit as js

from ..support import KEY, Q, assert_calibrated, assert_mean, assert_near, assert_same, repeat

slow = pytest.mark.slow
PLANE = js.inputs.Normal(shape=2)
SUBSET = js.SubsetSimulation(3000)
LIMITS = {"stress": 295e6, "sag": 0.031}
BEAM_P = 1 - (1 - Q(4.75)) * (1 - Q(5.5))


def beam_scores(x):
    return {"stress": 200e6 + 20e6 * x[0], "sag": 0.02 + 0.002 * x[1]}


BEAM = js.Exceedance(beam_scores, PLANE, LIMITS, system="series")
CORNER = js.Exceedance(lambda x: (x[0], x[1]), PLANE, (3.0, 2.5), system="parallel")
CORNER_P = Q(3) * Q(2.5)


def test_stress_or_sag():
    results = repeat(BEAM, SUBSET, 40)
    assert_calibrated(results, BEAM_P)
    assert np.mean([r.reliable for r in results]) >= 0.9
    assert_mean([r.contributions["stress"] for r in results], Q(4.75) / BEAM_P)
    assert "stress" in str(results[0])


def test_both_of_two():
    assert_calibrated(repeat(CORNER, SUBSET, 40), CORNER_P)


@slow
def test_units_do_not_matter():
    def problem(unit):
        return js.Exceedance(
            lambda x: unit * x, PLANE, unit * np.array([4.0, 4.2]), system="series"
        )

    plain = js.estimate(KEY, problem(np.ones(2)), SUBSET)
    assert js.estimate(KEY, problem(2.0 ** np.array([40, -40])), SUBSET).p == plain.p


@slow
def test_components_with_other_tails_and_a_fall():
    """One score grows exponentially, one saturates, and the third never matters."""

    def scores(x):
        return -jnp.array([jnp.exp(2 * x[0]), 1e-6 * jnp.tanh(x[1] / 3), 1e9 * x[2]])

    limits = -np.array([np.exp(9), 1e-6 * np.tanh(1.5), 2e10])
    problem = js.Exceedance(scores, js.inputs.Normal(shape=3), limits, event="<", system="series")
    results = repeat(problem, SUBSET, 40)
    assert_calibrated(results, 2 * Q(4.5))
    assert_mean([r.contributions[0] for r in results], 0.5)
    assert max(r.contributions[2] for r in results) == 0


@slow
def test_three_dependent_components_in_parallel():
    cov = 0.5 + 0.5 * np.eye(3)
    inputs = js.inputs.MultivariateNormal(np.zeros(3), cov)
    problem = js.Exceedance(lambda x: x, inputs, 3.5, system="parallel")
    common = np.linspace(-8, 10, 4000)
    p = np.trapezoid(stats.norm.pdf(common) * Q(3.5 * 2**0.5 - common) ** 3, common)
    results = repeat(problem, js.ImportanceSampling(4000), 20)
    assert_calibrated(results, p)
    assert_mean([r.contributions[0] for r in results], 1 / 3)


@slow
@pytest.mark.parametrize(
    "method",
    [
        js.AMS(2000),
        js.LastParticle(500),
        js.MonteCarlo(5_000_000),
        js.FixedEffort(2000, [-2.5, -2, -1.5, -1, -0.5]),
    ],
)
def test_the_other_methods(method):
    assert_near(js.estimate(KEY, CORNER, method), CORNER_P, most_error=0.3)


def test_a_black_box_is_called_once_for_all_components(tmp_path):
    calls = []

    def solver(x):
        calls.append(x)
        return beam_scores(x)

    problem = js.Exceedance(js.blackbox(solver), PLANE, LIMITS, system="series")
    result = js.estimate(KEY, problem, js.SubsetSimulation(1000), checkpoint=tmp_path / "run")
    assert result.cost == len(calls)
    assert_near(result, BEAM_P, most_error=0.5)
    again = js.estimate(KEY, problem, js.SubsetSimulation(1000), checkpoint=tmp_path / "run")
    assert_same(again, result)
    js.save(tmp_path / "result", result)
    assert js.load(tmp_path / "result").contributions == result.contributions


@slow
def test_jit_vmap_and_grad():
    def log_p(limit):
        problem = js.Exceedance(lambda x: (x[0], x[1]), PLANE, (limit, 2.5), system="parallel")
        return js.estimate(KEY, problem, js.SubsetSimulation(20_000)).log_p

    limits = np.array([2.0, 3.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_p)))(limits)
    np.testing.assert_allclose(values, np.log(Q(limits) * Q(2.5)), atol=0.25)
    np.testing.assert_allclose(slopes, -stats.norm.pdf(limits) / Q(limits), rtol=0.2)


@slow
def test_design_points():
    beam = js.design_points(KEY, BEAM)
    assert beam.reliable and beam.beta == pytest.approx([4.75, 5.5][: len(beam.beta)], abs=1e-3)
    corner = js.design_points(KEY, CORNER)
    assert corner.reliable and corner.points[0] == pytest.approx([3.0, 2.5], abs=1e-3)
    assert corner.p == pytest.approx(CORNER_P, rel=1e-2)


def test_mistakes_are_named():
    def estimate(score, threshold, **options):
        js.estimate(KEY, js.Exceedance(score, PLANE, threshold, **options), js.MonteCarlo(10))

    for threshold in ({"stress": 1.0}, (1.0, 2.0), {"stress": 1.0, "sag": [1.0, 2.0]}):
        with pytest.raises(ValueError, match="structure of what `score` returns"):
            estimate(beam_scores, threshold, system="series")
    for score, threshold in [(beam_scores, 1.0), (lambda x: x, 1.0), (lambda x: x, [1.0, 2.0])]:
        with pytest.raises((TypeError, ValueError), match="system"):
            estimate(score, threshold)
    with pytest.raises(ValueError, match="several thresholds"):
        js.quantile(KEY, BEAM, 1e-6)
    with pytest.raises(ValueError, match="each threshold"):
        js.estimate(KEY, BEAM, SUBSET).tail(0.0)
