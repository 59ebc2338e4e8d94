"""Laws from their moments, correlations of other kinds, and SciPy's multivariate t."""

import numpy as np
import pytest
from scipy import stats

import jaxsplit as js

from ..support import KEY, assert_mean, assert_near, assert_variance

pytestmark = pytest.mark.usefixtures("unoptimised")
LOGNORMALS = [js.inputs.LogNormal(0.0, 1.0)] * 2


def pair(value):
    return [[1.0, value], [value, 1.0]]


@pytest.mark.parametrize("name", ["Normal", "Uniform", "Exponential", "Weibull", "Gamma", "Beta"])
def test_from_moments(name):
    bounds = {"low": 2.0, "high": 30.0} if name == "Beta" else {}
    draws = getattr(js.inputs, name).from_moments(10.0, 3.0, **bounds).sample(KEY, 100_000)
    assert_mean(draws, 10.0)
    assert_variance(draws, 9.0)


def test_moments_that_no_beta_law_has_are_refused():
    with pytest.raises(ValueError, match="std"):
        js.inputs.Beta.from_moments(0.5, 0.6)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("kind", "normal"),
    [("pearson", 0.620115), ("spearman", 2 * np.sin(np.pi / 12)), ("kendall", np.sin(np.pi / 4))],
)
def test_kinds_of_correlation(kind, normal):
    given = js.inputs.GaussianCopula(LOGNORMALS, pair(0.5), kind=kind)
    meant = js.inputs.GaussianCopula(LOGNORMALS, pair(normal))
    np.testing.assert_allclose(given.sample(KEY, 50), meant.sample(KEY, 50), rtol=1e-5)


def test_a_correlation_out_of_the_marginals_reach_is_refused():
    with pytest.raises(ValueError, match=r"can reach only -0\.3679 to 1"):
        js.inputs.GaussianCopula(LOGNORMALS, pair(-0.5), kind="pearson")


@pytest.mark.slow
def test_multivariate_t():
    law = stats.multivariate_t([1.0, 0.0], pair(0.5), df=5)
    result = js.estimate(KEY, js.Exceedance(lambda x: x.sum(), law, 40.0))
    assert_near(result, stats.t(5).sf(39 / 3**0.5), most_error=0.2)
