"""Rates that touch zero, begin at a pole or hide a pulse; and paths that take too many steps."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsplit as js

from ..support import KEY, assert_calibrated, assert_near, identity, keys, repeat

slow = pytest.mark.slow


def counting(rate, dt, horizon, jumps=10):
    process = js.JumpProcess(lambda t, n: [rate(t)], [1], dt=dt)
    return js.FirstPassage(process, 0, identity, jumps, horizon=horizon)


MEANS = {
    "root to zero": (lambda t: 3 * jnp.sqrt(1 - t / 0.7), 0.1, 0.7, 1.4),
    "sine to zero": (lambda t: 0.2 * jnp.sin(np.pi * t / 12), 1.0, 12.0, 4.8 / np.pi),
    "touching zero": (lambda t: 0.7 + 0.1 * jnp.cos(np.pi * t) - 0.6, 0.125, 10.0, 1.0),
    "weibull": (lambda t: 0.025 / jnp.sqrt(t), 10.0, 400.0, 1.0),
    "steep weibull": (lambda t: 0.15 * t**-0.9, 0.1, 1.0, 1.5),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x in ("root to zero", "weibull") else slow) for x in MEANS]
)
def test_the_count_is_poisson(name):
    *rate, mean = MEANS[name]
    result = js.estimate(KEY, counting(*rate, jumps=4), js.MonteCarlo(100_000))
    assert result.reliable
    assert_near(result, stats.poisson.sf(3, mean))


@slow
@pytest.mark.parametrize("name", ["root to zero", "weibull"])
def test_so_is_its_far_tail(name):
    *rate, mean = MEANS[name]
    results = repeat(counting(*rate), js.WeightedEnsemble(2000), 6)
    assert_calibrated(results, stats.poisson.sf(9, mean))


@slow
def test_a_pole_with_no_integral_is_named():
    with pytest.raises(js.SimulationError, match="infinitely many events"):
        js.estimate(KEY, counting(lambda t: 0.1 / t, 0.1, 1.0), js.MonteCarlo(100))


WIDTH = 1 / 36_000
PULSES = {
    "box": lambda t: (t >= 7.3) & (t < 7.3 + WIDTH),
    "distance": lambda t: jnp.abs(t - 7.3) < WIDTH / 2,
    "bell": lambda t: jnp.exp(-np.pi * ((t - 7.3) / WIDTH) ** 2),
    "daily": lambda t: (t + 0.7) % 4 < WIDTH,
    "table": lambda t: jnp.interp(t, jnp.array([7.3, 7.3 + WIDTH, 7.3 + 2 * WIDTH]), jnp.eye(3)[1]),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[] if x == "box" else slow) for x in PULSES]
)
def test_a_short_pulse_is_named(name):
    problem = counting(lambda t: 0.1 + 36_000 * PULSES[name](t), 1.0, 10.0)
    for key in keys(8):
        try:
            said = js.estimate(key, problem, js.AMS(1000)).warning
        except js.SimulationError as error:
            said = str(error)
        assert "not smooth over `dt" in said and ("7.3" in said or "3.3" in said), said


@slow
def test_steps_and_waves_are_no_pulse():
    problem = counting(lambda t: jnp.where(t > 3.3, 0.2, 0.1) + 0.1 * jnp.sin(t) ** 2, 0.5, 10.0, 4)
    results = repeat(problem, js.MonteCarlo(5000), 8)
    assert all(result.reliable for result in results)
    assert_calibrated(results, stats.poisson.sf(3, 0.33 + 1.34 + 0.5 - np.sin(20) / 40))


@pytest.mark.usefixtures("unoptimised_test")
def test_a_stiff_network_is_named_with_how_far_it_came():
    exchange = js.JumpProcess(
        lambda x: [1e6 * x[0], 1e6 * x[1], 1.0], [[-1, 1, 0], [1, -1, 0], [0, 0, 1]]
    )
    problem = js.FirstPassage(
        exchange, np.array([1, 0, 0]), lambda x: x[2], 9, horizon=1, max_steps=2000
    )
    with pytest.raises(js.SimulationError, match=r"time 0.00[12].* of the horizon's 1\. .*stiff"):
        js.estimate(KEY, problem, js.AMS(50))


@slow
def test_the_ensemble_reports_an_endless_path_before_all_have_run_out():
    plane = js.Diffusion(lambda t, x: -x, 0.1, 0.01)
    problem = js.FirstPassage(plane, np.zeros(2), lambda x: x[0], 5.0, max_steps=200_000)
    result = js.estimate(KEY, problem, js.WeightedEnsemble(100), throw=False)
    assert result.status == js.Status.STEP_LIMIT and result.cost < 100 * problem.max_steps


@slow
def test_training_that_gives_up_says_so():
    process = js.JumpProcess(lambda x: [1.0, 1.0], [[1, 0], [0, 1]])
    problem = js.FirstPassage(
        process, np.zeros(2, int), lambda x: jnp.minimum(x[0], 3), 5, horizon=1
    )
    warning = js.estimate(KEY, problem, js.WeightedEnsemble(100)).warning
    assert "gave up at the level 3" in warning and "impossible" not in warning
