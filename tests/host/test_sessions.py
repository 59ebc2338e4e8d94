"""A black box behaves as in a plain loop: on its caller's thread, with no state between runs."""

import concurrent.futures
import multiprocessing
import pickle
import re
import sqlite3
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsplit as js

from ..support import KEY, NORMAL, Q, assert_near, assert_same, identity
from . import workers

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow
PLAIN = js.MonteCarlo(400)


def one_step(step, start, score, threshold, **options):
    chain = js.MarkovChain(js.blackbox(step, **options))
    return js.FirstPassage(chain, start, score, threshold, horizon=1)


def process_pool(size):
    return concurrent.futures.ProcessPoolExecutor(size, multiprocessing.get_context("spawn"))


@pytest.mark.quick
def test_a_step_runs_on_the_callers_thread_in_float64_with_a_complex_state():
    database, seen = sqlite3.connect(":memory:"), set()

    def step(rng, z):
        (size,) = database.execute("select 1.0").fetchone()
        seen.add((threading.get_ident(), jnp.zeros(()).dtype.name, z.dtype.name))
        return z + size * 1j * rng.normal()

    result = js.estimate(KEY, one_step(step, jnp.array(1 + 0j), jnp.imag, 1.0), PLAIN)
    database.close()
    assert seen == {(threading.get_ident(), "float64", "complex128")} and result.reliable
    assert_near(result, Q(1), most_error=0.3)


@pytest.mark.parametrize("wrap", [identity, pytest.param(jax.jit, marks=pytest.mark.quick)])
def test_a_score_keeps_its_subnormal_numbers(wrap):
    problem = js.Exceedance(js.blackbox(lambda x: np.log(np.exp(x - 720)) + 720), NORMAL, 1.0)
    assert_near(wrap(lambda key: js.estimate(key, problem, js.MonteCarlo(4000)))(KEY), Q(1))


def test_one_box_serves_two_threads():
    def solver(x):
        if x > 50:
            raise ZeroDivisionError
        return x

    box, together = js.blackbox(solver), threading.Barrier(2)

    def run(mean):
        together.wait()
        return js.estimate(KEY, js.Exceedance(box, js.inputs.Normal(mean), 1.0), PLAIN)

    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        pairs = [(pool.submit(run, 0.0), pool.submit(run, 48.0)) for _ in range(10)]
    alone = js.estimate(KEY, js.Exceedance(box, NORMAL, 1.0), PLAIN)
    for healthy, failing in pairs:
        assert_same(healthy.result(), alone)
        assert isinstance(failing.exception(), ZeroDivisionError)


@slow
def test_a_jitted_run_is_untouched_by_another_method():
    box = js.blackbox(lambda rng, n: n + rng.choice([1, -1, -1], n.shape), vectorized=True)
    problem = js.FirstPassage(js.MarkovChain(box), 1, identity, 4, floor=0)
    splitting = jax.jit(lambda key: js.estimate(key, problem, js.AMS(100)))
    first = splitting(KEY)
    js.estimate(KEY, problem, PLAIN)
    assert_same(splitting(KEY), first)
    assert_near(first, 1 / 15, most_error=0.5)


def test_another_threads_draws_are_not_the_scores():
    finished = threading.Event()

    def draw():
        while not finished.is_set():
            np.random.random()

    def score(x):
        finished.wait(0.01)  # The other thread surely runs meanwhile.
        return x

    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        pool.submit(draw)
        try:
            js.inputs.Transformed(score)
        finally:
            finished.set()
    with pytest.raises(TypeError, match="draws random numbers"):
        js.inputs.Transformed(lambda x: x + (np.random.random() > 2))


def tiny_step(rng, x):
    return x + 1e-5 * rng.normal()


def test_a_float32_start_does_not_round_the_state():
    problem = one_step(tiny_step, jnp.array(300.0), lambda x: (x - 300) * 1e5, 0.5)
    assert_near(js.estimate(KEY, problem, js.MonteCarlo(2000)), Q(0.5))


@slow
def test_under_a_float32_jit_that_rounding_is_flagged():
    problem = one_step(tiny_step, 300.0, lambda x: (x - 300) * 1e5, 0.5)
    assert "jax_enable_x64" in jax.jit(lambda: js.estimate(KEY, problem, PLAIN))().warning


def test_a_box_gets_counts_that_do_not_wrap():
    problem = js.Exceedance(js.blackbox(lambda k: k**6), js.inputs.Poisson(60.0), 69.5**6)
    assert_near(js.estimate(KEY, problem, PLAIN), stats.poisson.sf(69, 60), most_error=0.3)


class Inertial:
    """A particle whose velocity stays in the simulator."""

    velocity = 0.0

    def step(self, rng, x):
        self.velocity = 0.9 * self.velocity + rng.normal()
        return x + self.velocity


@pytest.mark.parametrize("method", [PLAIN, pytest.param(js.WeightedEnsemble(100), marks=slow)])
def test_hidden_memory_is_flagged(method):
    chain = js.MarkovChain(js.blackbox(Inertial().step))
    with pytest.warns(js.ReliabilityWarning, match="hidden memory.*own_noise=True"):
        result = js.estimate(KEY, js.FirstPassage(chain, 0.0, identity, 4.0, horizon=4), method)
    assert not result.reliable


def test_a_user_can_vouch_for_a_steps_own_noise():
    problem = one_step(workers.KeepsItsGenerator().step, 0.0, identity, 1.0, own_noise=True)
    result = js.estimate(KEY, problem, PLAIN)
    assert result.reliable
    assert_near(result, Q(1), most_error=0.2)
    with pytest.raises(ValueError, match="replays"):
        js.estimate(KEY, problem, js.AMS(100))


@slow
def test_a_generator_that_a_pool_copies_is_refused():
    with process_pool(1) as pool, pytest.raises(ValueError, match="copies that generator"):
        step = workers.KeepsItsGenerator().step
        js.estimate(KEY, one_step(step, 0.0, identity, 1.0, executor=pool, own_noise=True), PLAIN)


@slow
def test_a_dead_worker_is_blamed_on_the_calls_under_way():
    with process_pool(2) as pool, pytest.raises(concurrent.futures.BrokenExecutor) as caught:
        box = js.blackbox(workers.dies_above_two, executor=pool)
        js.estimate(KEY, js.Exceedance(box, NORMAL, 1.0), PLAIN)
    (note,) = caught.value.__notes__
    assert "cannot tell" in note and max(map(float, re.findall(r"-?\d+\.\d+", note))) > 2


class MergesEqualTasks(concurrent.futures.ThreadPoolExecutor):
    """Like Dask's executor, it takes a function for pure, and knows a task by its arguments."""

    def __init__(self):
        super().__init__(1)
        self.known = {}

    def submit(self, function, *args):
        name = pickle.dumps([x for x in args if not callable(x)])
        if name not in self.known:
            self.known[name] = super().submit(function, *args)
        return self.known[name]


def test_an_executor_cannot_merge_the_calls_of_a_noisy_score():
    rng = np.random.default_rng(0)
    with MergesEqualTasks() as pool:
        box = js.blackbox(lambda bits: bits.sum() + rng.normal(), executor=pool)
        problem = js.Exceedance(box, js.inputs.Bernoulli(0.0, 2), 0.5)
        assert_near(js.estimate(KEY, problem, PLAIN), Q(0.5), most_error=0.2)
