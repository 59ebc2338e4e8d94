"""What new users type: host randomness, odd horizons, their own matrices, and slips."""

import io
import random

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsplit as js
from jaxsplit.inputs import GaussianCopula, MultivariateNormal, Normal

from ..support import KEY, NORMAL, Q, assert_near, float64, identity

pytestmark = pytest.mark.usefixtures("unoptimised")
GENERATOR = np.random.default_rng(0)
STILL = js.Diffusion(lambda t, x: 0.0, 1.0, 0.1)


@pytest.mark.quick
@pytest.mark.parametrize(
    "draw",
    [
        np.random.normal,
        lambda: np.random.normal(size=3).sum(),
        lambda: float(np.random.rand() < 1e-3),
        lambda: float(GENERATOR.random() < 1e-3),
        lambda: np.random.default_rng().normal(),
        lambda: random.gauss(0, 1),
        stats.norm.rvs,
    ],
)
def test_frozen_randomness_is_refused(draw):
    chain = js.MarkovChain(lambda key, x: x + draw() - 0.5)
    for make in (
        lambda: js.Exceedance(lambda x: x + draw(), NORMAL, 6),
        lambda: js.Exceedance(jax.jit(lambda x: x + np.random.normal()), NORMAL, 6),
        lambda: js.Exceedance(identity, js.inputs.Transformed(lambda z: z + draw()), 6),
        lambda: js.FirstPassage(chain, 1.0, identity, 10, floor=0),
        lambda: js.FirstPassage(STILL, lambda key: draw(), identity, 10, horizon=1),
    ):
        with pytest.raises(TypeError, match=r"draw from the key.*an input"):
            js.estimate(KEY, make())


def test_seeded_constants_are_no_randomness():
    def score(x):
        np.random.seed(1)
        return x + 0 * np.random.normal() + 0 * np.random.default_rng(0).normal()

    assert_near(js.estimate(KEY, js.Exceedance(score, NORMAL, 2)), Q(2))


@pytest.mark.slow
def test_nothing_after_the_horizon_counts_and_nothing_before_is_left_out():
    short = js.FirstPassage(STILL, 0.0, identity, 0.25, horizon=0.01)
    result = js.estimate(KEY, short, js.MonteCarlo(100_000))
    assert_near(result, Q(2.5))
    assert result.durations == pytest.approx(0.01)
    coarse = js.Diffusion(STILL.drift, 1.0, 0.3)
    problem = js.FirstPassage(coarse, 0.0, identity, 3.0, horizon=1, monitor="continuous")
    assert_near(js.estimate(KEY, problem, js.MonteCarlo(200_000)), 2 * Q(3))
    counter = js.MarkovChain(lambda key, x: x + jax.random.bernoulli(key))
    for horizon, p in ((2.9, 0.25), (3, 0.5)):
        problem = js.FirstPassage(counter, 0, identity, 2, horizon=horizon)
        assert_near(js.estimate(KEY, problem, js.MonteCarlo(10_000)), p, most_error=0.03)


def test_labels_are_matched():
    table = pd.DataFrame([[1, 0.8, 0], [0.8, 1, 0], [0, 0, 1]], list("bca"), list("bca"))
    inputs = GaussianCopula(dict.fromkeys("abc", NORMAL), table)
    assert_near(
        js.estimate(KEY, js.Exceedance(lambda x: x["b"] + x["c"], inputs, 8)),
        1.241e-5,
        most_error=0.2,
    )
    law = MultivariateNormal(pd.Series([1.0, 2, 3], list("abc")), table[list("cab")])
    np.testing.assert_array_equal(law.cov, [[1, 0, 0], [0, 1, 0.8], [0, 0.8, 1]])
    law = Normal(pd.Series([1.0, 2], list("ab")), pd.Series([20.0, 10], list("ba")))
    np.testing.assert_array_equal(law.scale, [10, 20])
    with pytest.raises(ValueError, match=r"labels.*do not match"):
        GaussianCopula(dict.fromkeys("abd", NORMAL), table)


def field(points, length, xp=np):
    s = xp.linspace(0, 1, points)
    return xp.exp(-(((s - s[:, None]) / length) ** 2))


@pytest.mark.parametrize("cov", [field(10, 0.5), field(50, 0.3), np.ones((2, 2))])
def test_singular_matrices_are_ordinary(cov):
    problem = js.Exceedance(jnp.mean, MultivariateNormal(np.zeros(len(cov)), cov), 3)
    assert_near(js.estimate(KEY, problem), Q(3 / np.sqrt(cov.mean())), most_error=0.2)


def test_the_maximum_of_a_smooth_field():
    cov = field(20, 0.5**0.5) + 1e-8 * np.eye(20)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(20), cov, 400_000)
    problem = js.Exceedance(jnp.max, MultivariateNormal(np.zeros(20), cov), 2)
    assert_near(js.estimate(KEY, problem), np.mean(draws.max(1) >= 2))


@pytest.mark.slow
def test_the_gradient_in_an_ill_conditioned_matrix():
    def make(length):
        return js.Exceedance(jnp.mean, MultivariateNormal(np.zeros(10), field(10, length, jnp)), 3)

    truth = np.diff([np.log(Q(3 / np.sqrt(field(10, x).mean()))) for x in (0.499, 0.501)]) / 0.002
    slope = js.sensitivity(KEY, make, 0.5, js.SubsetSimulation(100_000))
    assert abs(slope.gradient - truth) < 4 * slope.std_error < truth / 2


def test_triangles_contradictions_and_constants():
    for triangle in ([[1, 0.5], [0, 1]], [[1, np.nan], [0.5, 1]]):
        assert GaussianCopula([NORMAL] * 2, triangle).correlation.tolist() == [[1, 0.5], [0.5, 1]]
    with pytest.raises(ValueError, match="not symmetric"):
        GaussianCopula([NORMAL] * 2, [[1, 0.5], [0.4, 1]])
    with pytest.raises(ValueError, match=r"contradict.*-0\.8"):
        GaussianCopula([NORMAL] * 3, [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])
    inputs = {"x": NORMAL, "a": Normal(1, 0), "b": 2.0}
    problem = js.Exceedance(lambda v: v["x"] - v["a"] - v["b"], inputs, 1)
    assert_near(js.estimate(KEY, problem), Q(4), most_error=0.2)
    bounds = js.lipschitz_bounds(problem.score, inputs, 1, lipschitz=1, budget=40, box=(-7, 7))
    assert 0.9 * Q(4) < bounds.lower <= Q(4) <= bounds.upper


def test_a_nan_input_or_state_is_a_fault_whatever_the_score():
    hiding = js.Exceedance(jnp.nan_to_num, js.inputs.Transformed(jnp.sqrt), 2)
    with pytest.raises(js.SimulationError, match="NaN input"):
        js.estimate(KEY, hiding, js.MonteCarlo(100))
    chain = js.MarkovChain(lambda key, x: jnp.sqrt(x) - 0.5)
    with pytest.raises(js.SimulationError, match=r"state -0\.04.* at time 3"):
        js.estimate(
            KEY, js.FirstPassage(chain, 1.0, jnp.nan_to_num, 2, horizon=9), js.MonteCarlo(9)
        )


@pytest.mark.slow
def test_slips_name_their_cause():
    with pytest.warns(js.ReliabilityWarning, match='Every path starts.*event="<="'):
        assert js.estimate(KEY, js.FirstPassage(STILL, 5.0, identity, 0), js.AMS(100)).p == 1
    spiral = js.Diffusion(lambda t, z: -(1 + 1j) * z, 1.0, 0.1)
    for start in (0j, 0.0):
        with pytest.raises(TypeError, match="complex"):
            js.estimate(KEY, js.FirstPassage(spiral, start, jnp.abs, 3, horizon=1))
    with pytest.raises(TypeError, match=r"drift\(t, x\)"):
        js.Diffusion(lambda x: -x, 1.0, 0.1)
    with pytest.warns(js.ReliabilityWarning, match="swap"):
        js.Diffusion(lambda x, t: -x, 1.0, 0.1)
    with pytest.warns(js.ReliabilityWarning, match="swap"):
        js.MarkovChain(lambda state, key: state)
    plane = js.FirstPassage(
        js.Diffusion(lambda t, x: -x, 1.0, 1), [0.0, 0.0], lambda x: x[0], 2, horizon=1
    )
    assert_near(js.estimate(KEY, plane, js.MonteCarlo(10_000)), Q(2), most_error=0.2)
    rates = js.Diffusion(lambda t, x: 1 - x, lambda t, x: 1.5 * jnp.sqrt(x), 0.01)
    with pytest.raises(js.SimulationError, match=r"state -\d\S* at time \d"):
        js.estimate(KEY, js.FirstPassage(rates, 1.0, identity, 9, horizon=5), js.AMS(500))


def test_a_count_below_its_interval_says_why():
    counts = [js.count(jax.random.key(i), js.Formula(4, [(1, 2), (3, 4)]), 200) for i in range(8)]
    assert {c.count < c.interval()[0] for c in counts} == {True, False}
    assert all(("unbiased" in str(c)) == (c.count < c.interval()[0]) for c in counts)


@pytest.mark.slow
@pytest.mark.quick
@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_corrected_derivative_rule_is_seen(kind):
    def slope(factor):
        if kind == "jvp":
            f = jax.custom_jvp(lambda a: a)
            f.defjvps(lambda t, *_: factor * t)
        else:
            f = jax.custom_vjp(lambda a: a)
            f.defvjp(lambda a: (a, None), lambda _, t: (factor * t,))

        def make(a):
            return js.Exceedance(lambda x: f(x + a), NORMAL, 1.0)

        return js.sensitivity(KEY, make, 0.0, js.SubsetSimulation(2000)).gradient

    assert slope(5.0) == pytest.approx(5 * slope(1.0), rel=1e-4)


def test_scipys_discrete_laws():
    assert js.Exceedance(jnp.sum, stats.poisson(3, loc=[0, 0]), 9).inputs.size == 2
    if hasattr(stats, "Binomial"):
        with pytest.raises(TypeError, match="density"):
            js.lipschitz_bounds(identity, stats.Binomial(n=10, p=0.3), 5, lipschitz=1, budget=50)


@pytest.mark.quick
def test_host_code_inside_enable_x64():
    problem = js.Exceedance(js.blackbox(identity, vectorized=True), stats.logistic(1e7), 1e7 + 6.3)
    with float64():
        assert_near(js.estimate(KEY, problem), stats.logistic.sf(6.3))


def test_a_comment_about_weight_is_no_weight():
    for comment, weighted in (("weight 3 clauses", False), ("weights 1 0.3", True)):
        assert js.read_dimacs(io.StringIO(f"c {comment}\np cnf 1 1\n1 0")).weighted == weighted
