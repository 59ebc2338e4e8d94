"""Doses and breaks at set times."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsplit as js
from jaxsplit.processes.passage_tracing import trace_passage

from ..support import KEY, assert_calibrated, assert_near, identity, repeat

slow = pytest.mark.slow
WIDTH = 1 / 36_000


def pulse(jumps):
    def rates(t, n):
        return [0.1 + 36_000 * ((t >= 7.3) & (t < 7.3 + WIDTH))]

    process = js.JumpProcess(rates, [1], dt=1, schedule=[(7.3, None), (7.3 + WIDTH, None)])
    return js.FirstPassage(process, 0, identity, jumps, horizon=10)


@slow
def test_a_marked_pulse_has_its_full_mass():
    """Float32's own times would lose a part in 230 of it, which is 7 errors here."""
    result = js.estimate(KEY, pulse(3), js.MonteCarlo(8_000_000))
    assert result.reliable
    assert_near(result, stats.poisson.sf(2, 2), most_error=0.03)


@slow
def test_so_its_far_tail_is_right():
    results = repeat(pulse(10), js.WeightedEnsemble(2000), 12)
    assert all(result.reliable for result in results)
    assert_calibrated(results, stats.poisson.sf(9, 2))


def dosed(schedule, threshold, **options):
    process = js.JumpProcess(lambda n: [1.0 * n], [-1], schedule=schedule)
    return js.FirstPassage(process, 0, identity, threshold, **options)


def test_doses_come_in_order_also_to_a_state_at_rest_and_at_the_horizon():
    schedule = [(0.3, lambda n: n + 3), (1.0, lambda n: n + 0.5), (0.1 * 3, lambda n: 2 * n)]
    problem = dosed([*schedule, (7.0, lambda n: n + 99)], 4.5, horizon=1.0, after=1.0)
    result = js.estimate(KEY, problem, js.MonteCarlo(50_000))
    assert_near(result, stats.binom.sf(3, 6, np.exp(-0.7)), most_error=0.03)


def test_a_year_of_doses_is_one_branch():
    def weight(days):
        schedule = [(day, lambda n, dose=day + 2: n + dose) for day in range(days)]
        return trace_passage(dosed(schedule, 9), None).dynamics.agenda.change.program.weight

    assert weight(365) == weight(2)


@slow
def test_each_of_them_gives_its_own_dose_on_the_lattice():
    schedule = [(day, lambda x, dose=0.1 * (1 + day % 3): x + dose) for day in range(30)]
    process = js.JumpProcess(lambda x: [0.0], [0.1], schedule=schedule)
    result = js.estimate(KEY, js.FirstPassage(process, 0.0, identity, 6.0), js.MonteCarlo(10))
    assert result.p == 1 and set(result.durations) == {29}


@slow
def test_traced_times_and_the_gradient_of_a_rate():
    def problem(time, rate):
        def rates(n):
            return [rate * n]

        process = js.JumpProcess(rates, [-1], schedule=[(time, lambda n: n + 8), (0.1, None)])
        return js.FirstPassage(process, 0, identity, 5, horizon=2.0, after=2.0)

    def run(time):
        return js.estimate(KEY, problem(time, 1.0), js.MonteCarlo(40_000))

    times = np.array([1.0, 1.5])
    batch = jax.jit(jax.vmap(run))(times)
    exact = stats.binom.sf(4, 8, np.exp(times - 2))
    assert np.all(np.abs(batch.p / exact - 1) < 4 * batch.rel_error)
    found = js.sensitivity(KEY, lambda rate: problem(1.0, rate), 1.0, js.AMS(20_000))
    slope = np.diff(stats.binom.logsf(4, 8, np.exp([-0.999, -1.001])))[0] / 0.002
    assert abs(found.gradient - slope) < 4 * found.std_error < 0.3
    with pytest.raises(TypeError, match="`schedule`"):
        js.sensitivity(KEY, lambda time: problem(time, 1.0), 1.0)


@pytest.mark.parametrize("pauses", [{"dt": 0.05}, {"dt": 9.0, "schedule": [(0.01, None)]}])
def test_a_pause_does_not_end_a_path_that_starts_on_its_floor(pauses):
    queue = js.JumpProcess(lambda t, n: [1.0, 2.0 * (n > 0)], [1, -1], **pauses)
    problem = js.FirstPassage(queue, 0, identity, 3, floor=0)
    assert_near(js.estimate(KEY, problem, js.MonteCarlo(20_000)), 1 / 7, most_error=0.03)


@pytest.mark.parametrize(
    ("schedule", "message"),
    [
        (3.0, "list of pairs"),
        ([1.0, 2.0], "list of pairs"),
        ([(-1.0, None)], "not negative"),
        ([(1.0, 5)], "must be a function"),
        ([(1.0, lambda n: jnp.ones(2))], "structure and shapes"),
        ([(1e3, None), (1e3 + 1e-5, None)], "too close for float32"),
    ],
)
def test_refusals(schedule, message):
    with pytest.raises((TypeError, ValueError), match=message):
        process = js.JumpProcess(lambda t, n: [t], [1], dt=1, schedule=schedule)
        js.estimate(KEY, js.FirstPassage(process, 0, identity, 3, horizon=1))
