"""Mean passage times, against linear systems and quadratures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.ensemble.proposals import for_successors
from jaxsplit.processes.passage_tracing import trace_passage
from jaxsplit.times.boxes import StateBox
from jaxsplit.times.cycles import Ending, FromEntrances, in_cycles

from ..support import KEY, assert_covers, assert_mean, assert_same, identity, keys

slow = pytest.mark.slow
QUEUE = js.JumpProcess(lambda n: [1.0, 2.0 * (n > 0)], [1, -1])
METHOD = js.WeightedEnsemble(1000)


def check(problem, truth, runs, method=METHOD, slack=0.0):
    found = [js.passage_time(key, problem, method) for key in keys(runs)]
    assert_mean([x.value for x in found], truth, slack * truth)
    if not slack:
        assert_covers([x.interval() for x in found], truth)
    assert np.mean([x.reliable for x in found]) >= 0.8
    return found


@pytest.mark.usefixtures("unoptimised_test")
class TestJumps:
    @pytest.mark.parametrize("top", [pytest.param(30, marks=slow), 9, 3])
    def test_a_queue_whether_the_passage_is_rare_or_not(self, top):
        found = check(js.FirstPassage(QUEUE, 0, identity, top), 2.0 ** (top + 1) - top - 2, 20)
        assert found[0].rate == pytest.approx(1 / found[0].value) and found[0].rel_error < 0.05

    @slow
    def test_a_start_far_from_the_basin(self):
        check(js.FirstPassage(QUEUE, 29, identity, 30), 2.0**30 - 1, 20)

    @slow
    def test_a_given_floor_and_a_file(self, tmp_path):
        found = check(js.FirstPassage(QUEUE, 0, identity, 30, floor=2), 2.0**31 - 32, 20)[0]
        assert found.floor == 2 and "mean time" in str(found)
        js.save(tmp_path / "time", found)
        assert_same(js.load(tmp_path / "time"), found)

    @slow
    def test_a_repairable_system(self):
        check(js.models.repairable_system(horizon=None).problem, 4.168760e14, 30)

    @slow
    def test_a_fall_by_another_method(self):
        problem = js.FirstPassage(QUEUE, 0, lambda n: -n, -20, event="<=")
        check(problem, 2.0**21 - 22, 20, js.AMS(2000))

    @slow
    def test_a_common_cause_that_jumps_straight_to_failure(self):
        process = js.JumpProcess(lambda n: [1e-3, 1.0 * (n > 0), 1e-9], [1, -1, 3])
        up, down, shock = 1e-3, 1.0, 1e-9
        leaving = np.diag([up + shock, up + down + shock, up + down + shock])
        times = np.linalg.solve(leaving - up * np.eye(3, k=1) - down * np.eye(3, k=-1), np.ones(3))
        check(js.FirstPassage(process, 0, identity, 3), times[0], 30)

    @slow
    @pytest.mark.parametrize(
        ("rates", "words"),
        [(lambda n: [0.5 * n, 1.0 * n], "no rate left"), (lambda n: [1.0, 2.0], "does not return")],
    )
    def test_a_process_that_does_not_return(self, rates, words):
        problem = js.FirstPassage(js.JumpProcess(rates, [1, -1]), 1, identity, 30, max_steps=5000)
        with pytest.warns(js.ReliabilityWarning, match=words):
            assert not js.passage_time(KEY, problem, METHOD).reliable

    @slow
    def test_a_process_that_does_not_forget_its_start(self):
        process = js.JumpProcess(lambda x: [1.0, x["speed"] * (x["n"] > 0)], [{"n": 1}, {"n": -1}])

        def start(key):
            return {"n": 0, "speed": jax.random.uniform(key, minval=2.9, maxval=3.1)}

        problem = js.FirstPassage(process, start, lambda x: x["n"], 20)
        found = js.passage_time(KEY, problem, METHOD)
        assert not found.reliable and "speed" in found.warning


def test_jumps_are_steered_from_the_end_of_a_cycle_as_from_a_floor():
    def guide_after_a_fall_to(n, passage, arrive):
        before = passage.dynamics.begin(jnp.int32(n + 1))
        lowered = for_successors(passage, lambda time, state: 0.0, 0.0, before)
        return lowered(arrive(whole.dynamics.begin(jnp.int32(n))))

    whole = trace_passage(js.FirstPassage(QUEUE, 0, identity, 30), None)
    floored = trace_passage(js.FirstPassage(QUEUE, 1, identity, 30, floor=0), None)
    ending = Ending(boundary=0, mark=2, usual=StateBox.of_all(whole.start.output))
    cycles = FromEntrances.of(in_cycles(whole, ending), None, 0)
    risen = cycles.dynamics.arrive(cycles.dynamics.begin(0), whole.dynamics.begin(jnp.int32(2)))

    def in_cycle(state):
        return cycles.dynamics.arrive(risen, state)

    at_the_floor = guide_after_a_fall_to(0, floored, identity)
    assert guide_after_a_fall_to(0, cycles, in_cycle) == at_the_floor < 0
    assert guide_after_a_fall_to(1, cycles, in_cycle) == 0


@slow
def test_a_double_well():
    process = js.Diffusion(lambda t, x: -4 * x * (x**2 - 1), 0.2**0.5, 0.005)
    check(js.FirstPassage(process, -1.0, identity, 0.9), 25_385.7, 20)


@slow
def test_ornstein_uhlenbeck_as_dt_shrinks():
    process = js.Diffusion(lambda t, x: -x, 1.0, 0.002)
    for top, truth in ((5, 1.40741e5), (7, 1.59800e10)):
        problem = js.FirstPassage(process, 0.0, identity, top / 2**0.5, monitor="continuous")
        # Euler's variance is 1 / (2 - dt), which lowers the barrier top^2 / 2 by a share dt / 2.
        check(problem, truth * np.exp(-(top**2) * 0.002 / 4), 5, slack=0.002)


def test_what_has_no_mean_time_is_refused():
    with pytest.raises(ValueError, match="horizon"):
        js.passage_time(KEY, js.FirstPassage(QUEUE, 0, identity, 9, horizon=1.0))
    forced = js.Diffusion(lambda t, x: jnp.sin(t) - x, 1.0, 0.1)
    with pytest.raises(ValueError, match="changes with time"):
        js.passage_time(KEY, js.FirstPassage(forced, 0.0, identity, 9.0), METHOD)
