"""SciPy's laws beyond where their `isf` gives out, and Pearson correlations of discrete laws."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxsplit as js
from jaxsplit.inputs.scipy_laws import Foreign

from ..support import KEY, Q, assert_near, identity

pytestmark = pytest.mark.usefixtures("unoptimised")
DEVIATES = np.array([5.0, 7.0, 8.5, 12.0, 17.0])


class DensityOnly(stats.rv_continuous):
    def _pdf(self, x):
        return x * np.exp(-x)

    def _cdf(self, x):
        return 1 - (1 + x) * np.exp(-x)


@pytest.mark.parametrize(
    ("law", "tail"),
    [
        (stats.exponnorm(1.5), lambda x: Q(x) + np.exp(2 / 9 - x / 1.5) * Q(1 / 1.5 - x)),
        (stats.foldnorm(2.0), lambda x: Q(x - 2) + Q(x + 2)),
        (stats.foldnorm([2.0], scale=1e-6), lambda x: Q(1e6 * x - 2) + Q(1e6 * x + 2)),
        (stats.f(4, 6), lambda x: special.betainc(3, 2, 6 / (6 + 4 * x))),
        (stats.logistic(), lambda x: special.expit(-x)),
        (DensityOnly(a=0)(), lambda x: (1 + x) * np.exp(-x)),
    ],
)
def test_continuous_quantiles_have_the_tails_asked_for(law, tail):
    values = Foreign(law).quantiles(DEVIATES[:, None])[:, 0]
    np.testing.assert_allclose(tail(values), Q(DEVIATES), rtol=1e-3)


@pytest.mark.parametrize(
    "law", [stats.binom(1000, 0.01), stats.nbinom(5, 0.3), stats.poisson(3e4), stats.binom(60, 0.1)]
)
def test_discrete_quantiles_have_the_tails_asked_for(law):
    counts = np.arange(40_000)
    beyond = np.cumsum(law.pmf(counts + 1)[::-1])[::-1]
    wanted = [np.argmax(beyond <= tail) for tail in Q(DEVIATES)]
    np.testing.assert_array_equal(Foreign(law).quantiles(DEVIATES), wanted)


@pytest.mark.slow
def test_a_binomial_tail_of_1e_minus_64():
    law = stats.binom(1000, 0.01)
    result = js.estimate(KEY, js.Exceedance(identity, law, 100), js.ImportanceSampling(2000))
    assert_near(result, law.pmf(np.arange(100, 1001)).sum(), most_error=0.2)


def pearson_of_two_events(p, q, normal):
    a, b = stats.norm.isf([p, q])

    def both(z):
        return stats.norm.pdf(z) * Q((b - normal * z) / np.sqrt(1 - normal**2))

    joint = integrate.quad(both, a, a + 8, epsabs=0, points=[a + 0.01, a + 0.1, a + 1])[0]
    return (joint - p * q) / np.sqrt(p * (1 - p) * q * (1 - q))


@pytest.mark.parametrize(
    ("p", "q", "wanted"),
    [(1e-4, 1e-4, 0.85), (1e-4, 1e-4, 0.9), (1e-4, 1e-4, 0.1), (0.3, 0.5, -0.6), (0.01, 0.02, 0.7)],
)
def test_pearson_correlations_of_rare_events(p, q, wanted):
    events = [js.inputs.Bernoulli(p), js.inputs.Bernoulli(q)]
    law = js.inputs.GaussianCopula(events, [[1, wanted], [wanted, 1]], kind="pearson")
    assert pearson_of_two_events(p, q, law.correlation[0, 1]) == pytest.approx(wanted, abs=2e-4)


def test_the_reach_of_two_events_is_exact():
    events = [js.inputs.Bernoulli(1e-4), js.inputs.Bernoulli(4e-4)]
    with pytest.raises(ValueError, match=r"to 0\.4999"):
        js.inputs.GaussianCopula(events, [[1, 0.6], [0.6, 1]], kind="pearson")
