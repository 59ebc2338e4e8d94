import jax
import numpy as np
import pytest

import jaxsplit as js

from ..support import KEY, assert_calibrated, assert_near, repeat

TANDEM = js.models.tandem_queue((1, 2, 3), 20)


@pytest.mark.slow
def test_the_default_guide_mends_the_tandem_queue():
    guide = js.placement.learn_guide(KEY, TANDEM.problem)
    results = repeat(TANDEM.problem, js.AMS(1000, guide=guide), 50)
    assert_calibrated(results, TANDEM.p)
    assert np.mean([(r.p / TANDEM.p - 1) ** 2 for r in results]) <= 0.08
    assert guide.cost > results[0].cost
    assert_near(
        js.estimate(KEY, TANDEM.problem, js.WeightedEnsemble(10_000, guide=guide)),
        TANDEM.p,
        most_error=0.3,
    )


@pytest.fixture(scope="module")
def runs_under_a_users_family():
    def family(weight, t, queues):
        return queues[1] + weight * queues[0]

    guide = js.placement.learn_guide(jax.random.key(1), TANDEM.problem, family, 0.0, rounds=2)
    return repeat(TANDEM.problem, js.AMS(1000, guide=guide), 100)


@pytest.mark.slow
def test_a_users_family_is_calibrated(runs_under_a_users_family):
    assert_calibrated(runs_under_a_users_family, TANDEM.p)


@pytest.mark.slow
def test_a_users_family_serves_ams_as_well_as_a_tuned_one(runs_under_a_users_family):
    # From the score alone, it must come to do as well as the weight 1/2, whose MSE is 0.105.
    errors = np.array([(r.p / TANDEM.p - 1) ** 2 for r in runs_under_a_users_family])
    assert errors.mean() < 0.105 + 2 * errors.std() / 10 < 0.2
