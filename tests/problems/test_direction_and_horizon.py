"""Falls to a threshold, and splitting against a horizon."""

import numpy as np
import pytest

import jaxsplit as js

from ..support import KEY, Q, assert_calibrated, assert_near, identity, repeat


@pytest.mark.slow
def test_splitting_against_an_uneven_horizon():
    coarse = js.Diffusion(lambda t, x: 0.0, 1.0, 0.3)
    problem = js.FirstPassage(coarse, 0.0, identity, 5.0, horizon=1, monitor="continuous")
    method = js.AMS(20_000, guide=lambda t, x: -((5 - x) ** 2) / (1.05 - t))
    assert_calibrated(repeat(problem, method, 40), 2 * Q(5))


@pytest.mark.slow
def test_a_fall_in_the_other_entry_points():
    rising = js.Diffusion(lambda t, x: 1.0, 1.0, 0.1)

    def fall(threshold):
        return js.FirstPassage(rising, -1.0, identity, threshold, floor=0.0, event="<")

    p = js.models.drifted_brownian(4.0, dt=0.1).p
    low, high = js.quantile(KEY, fall(None), p, js.AMS(2000)).interval(0.9999)
    assert -4.3 < low < -4 < high < -3.7
    slope = js.sensitivity(KEY, fall, -4.0)
    assert abs(slope.gradient - 2) < 4 * slope.std_error < 1
    assert_near(
        js.estimate(KEY, fall(-4.0), js.AMS(2000, guide=lambda t, x: -x)), p, most_error=0.2
    )
    queue = js.models.queue_overflow(8).problem.process
    strict = js.FirstPassage(queue, 1, lambda x: -x, -7, floor=0, event="<")
    assert_near(js.estimate(KEY, strict, js.AMS(2000)), 1 / 255, most_error=0.2)


@pytest.mark.parametrize("method", [js.AMS(2000), js.FixedEffort(4000, [-2.0, -3.0])])
def test_a_fall_is_a_rise_in_the_users_sign(method):
    model = js.models.drifted_brownian(4.0, dt=0.1)
    rising = js.Diffusion(lambda t, x: 1.0, 1.0, 0.1)
    problem = js.FirstPassage(rising, -1.0, identity, -4.0, floor=0.0, event="<=")
    result = js.estimate(KEY, problem, method)
    assert_near(result, model.p, most_error=0.2)
    assert np.all(result.samples <= -4) and np.all(np.diff(result.levels) < 0)
    low, high = result.tail_interval(-2.0, 0.9999)
    assert low < js.models.drifted_brownian(2.0, dt=0.1).p < high
