import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsplit as js
from jaxsplit.inputs.scipy_laws import Foreign, from_scipy

from ..support import KEY, Q, assert_mean

I = js.inputs  # noqa: E741
Z = np.array([-12, -8, -5.5, -2, -0.3, 0.4, 2, 5.5, 8, 12], np.float32)
PAIRS = [
    (I.Normal(1, 2), stats.norm(1, 2)),
    (I.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    (I.Uniform(0, 3), stats.uniform(0, 3)),
    (I.Exponential(2), stats.expon(scale=2)),
    (I.Gumbel(1, 2), stats.gumbel_r(1, 2)),
    (I.Weibull(1.5, 2), stats.weibull_min(1.5, scale=2)),
    (I.Gamma(2.5, 2), stats.gamma(2.5, scale=2)),
    (I.Beta(2, 50), stats.beta(2, 50)),
    (I.Student(5, 1, 2), stats.t(5, 1, 2)),
    (I.TruncatedNormal(0, 2, 1), stats.truncnorm(0.5, np.inf, 0, 2)),
]


@pytest.mark.parametrize(("law", "frozen"), PAIRS, ids=lambda x: type(x).__name__)
def test_transforms_hold_twelve_deviations_out_in_float32(law, frozen):
    z = Z.astype(float)
    wanted = np.where(z > 0, frozen.isf(Q(z)), frozen.ppf(Q(-z)))
    if isinstance(law, I.TruncatedNormal):
        wanted = 2 * stats.norm.isf(Q(0.5) * Q(z))
    np.testing.assert_allclose(jax.jit(law.transform)(Z), wanted, rtol=2e-4)
    native = from_scipy(frozen)
    assert type(native) is type(law)
    np.testing.assert_allclose(jax.tree.leaves(native), jax.tree.leaves(law))
    x = jnp.asarray(wanted[3:7])
    ours = jax.jit(jax.vmap(law.log_likelihood))(x)
    np.testing.assert_allclose(np.diff(ours), np.diff(frozen.logpdf(x)), atol=1e-3)


@pytest.mark.parametrize("rate", [0.1, 3.0, 500.0])
def test_poisson_far_out(rate):
    counts, z = np.asarray(jax.jit(lambda law: law.transform(Z))(I.Poisson(rate))), Z.astype(float)
    law, up = stats.poisson(rate), z > 0
    assert np.all((law.sf(counts) <= Q(z))[up] & (law.sf(counts - 1) > Q(z))[up])
    assert np.all((law.cdf(counts) >= Q(-z))[~up] & (law.cdf(counts - 1) < Q(-z))[~up])


def test_rare_categories_keep_their_probability():
    z = jnp.array([-6.4, -6.3, 6.3, 6.4])  # Q(6.36) = 1e-10
    assert I.Bernoulli(1e-10).transform(z).tolist() == [0, 0, 0, 1]
    assert I.Categorical([1e-10, 1 - 2e-10, 1e-10]).transform(z).tolist() == [0, 1, 1, 2]


@pytest.mark.parametrize("family", [I.LogNormal, I.Gumbel])
def test_from_moments(family):
    x = np.asarray(family.from_moments(120, 12).sample(KEY, 100_000))
    assert_mean(x, 120)
    assert_mean((x - 120) ** 2, 144)


def test_dependent_inputs():
    x = np.asarray(I.MultivariateNormal([1, 2], [[4, 1], [1, 1]]).sample(KEY, 100_000))
    assert_mean((x[:, 0] - 1) * (x[:, 1] - 2), 1.0)
    # The matrix follows the order of writing, which is not that of the sorted keys.
    marginals = {"z": I.LogNormal(), "b": I.Normal(), "a": I.Normal()}
    y = I.GaussianCopula(marginals, [[1, 0.7, 0], [0.7, 1, 0], [0, 0, 1]]).sample(KEY, 100_000)
    assert_mean(np.log(y["z"]) * y["b"], 0.7)
    assert_mean(I.Transformed(lambda z: (z**2).sum(), 3).sample(KEY, 100_000), 3.0)


def test_other_scipy_laws_go_through_their_own_quantiles():
    law = from_scipy(stats.logistic(1, 2))
    assert isinstance(law, Foreign)
    np.testing.assert_allclose(
        law.transform(jnp.asarray(Z))[-1], stats.logistic(1, 2).isf(Q(12)), 1e-6
    )
