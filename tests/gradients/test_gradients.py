import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxsplit as js

from ..support import KEY, NORMAL, Q, assert_mean, brownian, identity, tail


def hazard(z):
    return stats.norm.pdf(z) / Q(z)


def many(make, params, method, runs):
    def one(key):
        found = js.sensitivity(key, make, params, method)
        return found.gradient, found.std_error

    return jax.jit(lambda keys: jax.lax.map(one, keys))(jax.random.split(KEY, runs))


def assert_gradient(make, params, method, runs, truth):
    """Unbiased within four standard errors and a 1% allowance for smoothing; and honest."""
    values, errors = map(np.asarray, many(make, jnp.array(params), method, runs))
    for value, error, wanted in zip(values.T, errors.T, truth, strict=True):
        assert_mean(value, wanted, 0.0025 * abs(wanted))
        assert abs(np.log(value.std() / np.sqrt(np.mean(error**2)))) < 4 / np.sqrt(2 * runs)


def scaled(params):
    c, mean, std, threshold = params
    return js.Exceedance(lambda x: c * x, js.inputs.Normal(mean, std), threshold)


def test_all_four_derivatives_of_a_scaled_normal():
    truth = hazard(5) * np.array([17 / 6, 2 / 3, 10 / 3, -1 / 3])
    assert_gradient(scaled, [2.0, 1.0, 1.5, 17.0], js.SubsetSimulation(10_000), 100, truth)


@pytest.mark.slow
def test_a_nonlinear_problem_with_a_moving_support():
    def log_p(high, shape, scale, power):
        def density(u):
            return stats.gamma.sf(30 / u**power, shape, scale=scale) / (high - 1)

        return np.log(integrate.quad(density, 1, high, epsabs=0)[0])

    def make(params):
        high, shape, scale, power = params
        inputs = js.inputs.Uniform(1, high), js.inputs.Gamma(shape, scale)
        return js.Exceedance(lambda x: 30 - x[0] ** power * x[1], inputs, 0.0, event="<")

    params = np.array([2.0, 3.0, 0.8, 1.5])
    truth = [(log_p(*params + h) - log_p(*params - h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    assert_gradient(make, params, js.SubsetSimulation(5000), 40, truth)


@pytest.mark.slow
def test_drift_noise_and_threshold_of_a_diffusion():
    def make(params):
        return brownian(params[2], drift=params[0], noise=params[1])

    params = np.array([-1.0, 1.0, 6.0])
    truth = [np.log(make(params + h).p / make(params - h).p) / 2e-4 for h in 1e-4 * np.eye(3)]
    assert_gradient(lambda x: make(x).problem, params, js.AMS(2000), 60, truth)


@pytest.mark.slow
def test_a_chain_with_its_step_probability():
    def make(rate):
        return js.models.queue_overflow(12, arrival=rate[0])

    truth = np.log(make([1.0001]).p / make([0.9999]).p) / 2e-4
    assert_gradient(lambda x: make(x).problem, [1.0], js.FixedEffort(1000, [3, 6, 9]), 60, [truth])


@pytest.mark.slow
@pytest.mark.quick
def test_forward_and_reverse_under_jit_and_vmap_through_pytree_leaves():
    def p(problem):
        return js.estimate(KEY, problem).p

    def make(scale):
        return js.Exceedance(jax.tree_util.Partial(jnp.multiply, scale), NORMAL, 4.0)

    scales = jnp.array([1.0, 2.0])
    backward = jax.jit(jax.vmap(lambda s: jax.grad(p)(make(s)).score.args[0]))(scales)
    value, forward = jax.jvp(lambda s: p(make(s)), (2.0,), (1.0,))
    assert forward == pytest.approx(float(backward[1]), rel=1e-3)
    assert forward / value == pytest.approx(hazard(2), rel=0.15)


@pytest.mark.slow
def test_quantile():
    def value(params):
        problem = js.Exceedance(identity, js.inputs.Normal(params[0], params[1]))
        return js.quantile(KEY, problem, jnp.exp(params[2]), js.SubsetSimulation(100_000)).value

    slope = jax.grad(value)(jnp.array([1.0, 2.0, np.log(Q(4))]))
    np.testing.assert_allclose(slope, [1, 4, -2 / hazard(4)], rtol=0.1)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda t: js.Exceedance(lambda x: x.astype(int), NORMAL, t), "integer score"),
        (lambda t: js.Exceedance(js.blackbox(abs), js.inputs.Uniform(0, t), 1.0), "written in JAX"),
        (lambda t: js.Exceedance(js.blackbox(lambda x: x * t), NORMAL, 1.0), "blackbox"),
        (lambda t: brownian(start=t).problem, "start"),
        (
            lambda t: js.FirstPassage(js.MarkovChain(lambda k, x: x + t), 0.0, identity, 5.0),
            "log_prob",
        ),
    ],
)
def test_what_has_no_derivative_says_why(make, reason):
    with pytest.raises(TypeError, match=reason):
        jax.grad(lambda t: js.estimate(KEY, make(t)).log_p)(2.0)


@pytest.mark.parametrize(
    "make",
    [
        lambda t: js.Exceedance(jnp.floor, NORMAL, t),
        lambda t: js.Exceedance(lambda x: x + jnp.where(x > t, 1.0, 0), NORMAL, 2.5),
    ],
)
@pytest.mark.slow
def test_what_shows_only_at_run_time_gives_nan_and_a_status(make):
    with pytest.warns(js.ReliabilityWarning, match="derivative is NaN"):
        found = js.sensitivity(KEY, make, 2.0)
    assert np.isnan(found.gradient) and found.result.status == js.Status.NOT_DIFFERENTIABLE


@pytest.mark.slow
def test_other_figures_never_have_a_silent_zero():
    assert np.isnan(jax.grad(lambda t: js.estimate(KEY, tail(t)).interval()[1])(3.0))
    with pytest.raises(TypeError, match="first derivatives"):
        jax.hessian(lambda t: js.estimate(KEY, tail(t)).log_p)(3.0)


@pytest.mark.slow
def test_a_black_box_by_the_moments_and_the_correlation_of_a_copula():
    def make(params):
        load = js.inputs.Gumbel.from_moments(params["load"], 1.0)
        strength = js.inputs.LogNormal.from_moments(params["strength"], 1.0)
        correlation = jnp.eye(2) + params["correlation"] * (1 - jnp.eye(2))
        inputs = js.inputs.GaussianCopula((load, strength), correlation)
        return js.Exceedance(js.blackbox(lambda x: x[0] - x[1], vectorized=True), inputs, 0.0)

    def log_p(load, strength, correlation):
        z = np.linspace(-9, 9, 4001)
        variance = np.log1p(strength**-2)
        strengths = strength * np.exp(variance**0.5 * z - variance / 2)
        scale = 6**0.5 / np.pi
        needed = stats.norm.isf(stats.gumbel_r(load - np.euler_gamma * scale, scale).sf(strengths))
        fails = stats.norm.sf((needed - correlation * z) / (1 - correlation**2) ** 0.5)
        return np.log(stats.norm.pdf(z) @ fails)

    params = {"load": 4.0, "strength": 10.0, "correlation": 0.3}
    found = js.sensitivity(KEY, make, params, js.ImportanceSampling(20_000))
    for name, value in params.items():
        up, down = (log_p(**{**params, name: value + step}) for step in (1e-4, -1e-4))
        truth = (up - down) / 2e-4
        assert abs(found.gradient[name] - truth) < 4 * found.std_error[name] < abs(truth) / 2


PAIR = js.inputs.Normal(shape=2)
STEPPED = {
    "an indicator": lambda t, x: t * x[0] + (x[1] > t),
    "a count": lambda t, x: t * x[0] * (x[1] + jnp.linspace(0, 3, 40) > t).sum() / 20,
    "a fine rounding": lambda t, x: t * x[0] + jnp.round(t * x[1], 3),
    "a cast": lambda t, x: t * x[0] + (t * x[1]).astype(int),
}


@pytest.mark.parametrize("name", STEPPED)
@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised_test")
def test_a_parameter_that_moves_steps_as_well_as_the_slope_is_flagged(name):
    def make(t):
        return js.Exceedance(lambda x: STEPPED[name](t, x), PAIR, 4.0)

    with pytest.warns(js.ReliabilityWarning, match="moves steps"):
        found = js.sensitivity(KEY, make, 1.0, js.SubsetSimulation(2000))
    assert np.isnan(found.gradient) and not found.result.reliable


@pytest.mark.slow
def test_kinks_and_steps_that_stay_in_place_keep_their_gradient():
    def make(t):
        def score(x):
            return jnp.where(t * x[0] > 2, t * x[0], 2 * t * x[0] - 2) + (x[1] > 0)

        return js.Exceedance(score, PAIR, 4.0)

    found = js.sensitivity(KEY, make, 1.0, js.SubsetSimulation(20_000))
    limits = np.array([3.0, 4.0])
    exact = limits @ stats.norm.pdf(limits) / stats.norm.sf(limits).sum()
    assert found.result.reliable
    assert abs(found.gradient - exact) < 4 * found.std_error < 0.3 * exact
