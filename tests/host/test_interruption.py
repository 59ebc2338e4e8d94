"""Ctrl-C stops a black box at once, and a checkpoint keeps every call that had finished."""

import concurrent.futures
import signal
import threading

import pytest

import jaxsplit as js
from jaxsplit.host.function import CHECK_INPUTS

from ..support import KEY, NORMAL, assert_same, identity

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow


class Counted:
    """A score and a step that send a real SIGINT at one of their calls."""

    def __init__(self):
        self.calls, self.interrupt_at, self.lock = 0, None, threading.Lock()

    def score(self, x):
        with self.lock:
            self.calls += 1
            if self.calls == self.interrupt_at:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return x

    def step(self, rng, n):
        return self.score(max(n + (1 if rng.random() < 1 / 3 else -1), 0))


@pytest.fixture(autouse=True)
def hears_sigint():
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread hears a signal")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def assert_resumes(run, counted, shares, path, late=0):
    """Interrupt `run` at these shares of its calls, one after the other, and then finish it."""
    whole, total = run(None), counted.calls
    counted.calls = 0
    for share in shares:
        counted.interrupt_at = int(share * total)
        with pytest.raises(KeyboardInterrupt):
            run(path)
        assert counted.calls <= counted.interrupt_at + late
    assert_same(run(path), whole)
    # Each interruption loses the call under way, and a few calls then recognise the box.
    assert counted.calls <= total + len(shares) * (1 + CHECK_INPUTS)


@pytest.mark.parametrize(
    "method",
    [
        js.MonteCarlo(256),
        pytest.param(js.AMS(100), marks=slow),
        pytest.param(js.WeightedEnsemble(100), marks=slow),
    ],
)
def test_a_simulators_run(method, tmp_path):
    counted = Counted()
    problem = js.FirstPassage(js.MarkovChain(js.blackbox(counted.step)), 0, identity, 5, horizon=12)

    def run(path):
        return js.estimate(KEY, problem, method, checkpoint=path)

    assert_resumes(run, counted, [0.02, 0.3, 0.6, 0.999], tmp_path / "run")


@pytest.mark.slow
@pytest.mark.quick
def test_a_score_on_an_executor_from_its_first_batch_to_its_scouts(tmp_path):
    counted = Counted()
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        problem = js.Exceedance(js.blackbox(counted.score, executor=pool), NORMAL, 3.0)

        def run(path):
            return js.estimate(KEY, problem, js.SubsetSimulation(1000), checkpoint=path)

        assert_resumes(run, counted, [0.05, 0.5, 0.97], tmp_path / "run", late=5)


@slow
def test_a_passage_time(tmp_path):
    counted = Counted()
    problem = js.FirstPassage(js.MarkovChain(js.blackbox(counted.step)), 0, identity, 12)

    def run(path):
        return js.passage_time(KEY, problem, js.AMS(100), checkpoint=path)

    assert_resumes(run, counted, [0.01, 0.4, 0.99], tmp_path / "run")
    with pytest.raises(js.FileError, match="another function"):
        js.estimate(KEY, problem, js.AMS(100), checkpoint=tmp_path / "run")
