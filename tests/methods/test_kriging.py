"""Adaptive Kriging: right in few calls, honest on a poor surrogate, and losing no call."""

import itertools
import math
import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsplit as js
from benchmarks import kriging

from ..support import KEY, Q, assert_calibrated, assert_near, assert_same, repeat, start_python

slow = pytest.mark.slow
PLANE = js.inputs.Normal(shape=2)
METHOD = js.AdaptiveKriging(120)


def logged(calls, trouble=lambda: None):
    def solver(x):
        value = trouble()
        if value is None:
            calls.append(tuple(x))
        return x[0] + 0.1 * x[1] ** 2 if value is None else value

    return js.Exceedance(js.blackbox(solver), PLANE, 5.0)


def test_four_branches():
    model = js.models.four_branch()
    results = repeat(model.problem, METHOD, 5)
    assert_calibrated(results, model.p)
    assert all(r.reliable and r.rel_error < 0.05 and r.cost <= 120 for r in results)


def test_the_check_corrects_a_surrogate_that_is_wrong():
    """A ripple that is too fine for the surrogate acts as noise, and more than doubles p."""
    problem = js.Exceedance(lambda x: x[0] + 0.5 * jnp.sin(200 * x[1]), PLANE, 4.0)
    p = Q(4 - 0.5 * np.sin(np.linspace(0, 2 * np.pi, 1000, endpoint=False))).mean()
    assert p > 2 * Q(4)
    results = repeat(problem, METHOD, 8)
    assert sum(r.interval()[0] < p < r.interval()[1] or not r.reliable for r in results) >= 7
    assert (
        abs(np.mean([r.p for r in results]) / p - 1)
        < 3 * np.std([r.p / p for r in results]) / 7**0.5
    )


def test_no_call_is_lost_or_repeated(tmp_path):
    whole = []
    unbroken = js.estimate(KEY, logged(whole), METHOD)
    assert unbroken.cost == len(whole) == len(set(whole)) <= 120

    calls = []
    troubles = {7: KeyboardInterrupt, 25: ZeroDivisionError, 100: math.nan}

    def trouble():
        what = troubles.pop(len(set(calls)), None)
        if isinstance(what, type):
            raise what
        return what

    def resume():
        return js.estimate(KEY, logged(calls, trouble), METHOD, checkpoint=tmp_path / "run")

    with pytest.raises(KeyboardInterrupt):
        resume()
    with pytest.raises(ZeroDivisionError) as failure:
        resume()
    assert "was called on [" in failure.value.__notes__[0]
    with pytest.raises(js.SimulationError, match=r"NaN for the input \["):
        resume()
    assert resume().p == unbroken.p == resume().p
    # Each of the four resumptions scores up to three stored inputs again, to know the solver.
    assert set(calls) == set(whole) and 4 <= len(calls) - len(whole) <= 12
    with pytest.raises(js.FileError, match="key"):
        js.estimate(jax.random.key(1), logged([]), METHOD, checkpoint=tmp_path / "run")
    other = js.Exceedance(js.blackbox(lambda x: x[0] + 1), PLANE, 5.0)
    with pytest.raises(js.FileError, match="another value"):
        js.estimate(KEY, other, METHOD, checkpoint=tmp_path / "run")


class Solver:
    def __init__(self, load):
        self.load = load

    def __call__(self, x):
        return self.load * x[0]


SETTINGS = {}


def helper(x):
    return globals()["SETTINGS"]["load"] * x[0]


def behind_a_helper(load):
    SETTINGS["load"] = load
    return lambda x: helper(x)


@pytest.mark.parametrize(
    "make",
    [
        lambda load: (lambda params: lambda x: params["load"] * x[0])({"load": float(load)}),
        lambda load: lambda x: load * x[0],
        Solver,
        behind_a_helper,
    ],
)
def test_the_checkpoint_of_a_solver_that_has_changed_is_refused(make, tmp_path):
    def run(load):
        problem = js.Exceedance(js.blackbox(make(load)), PLANE, 4.0)
        return js.estimate(KEY, problem, METHOD, rel_error=0.2, checkpoint=tmp_path / "run")

    assert_same(run(1), run(1))
    with pytest.raises(js.FileError, match="another value"):
        run(2)


def plateau(x):
    return np.array([x[0], max(x[1:].sum() / 5**0.5 - 3.7, 0)])


FLAT = js.Exceedance(js.blackbox(plateau), js.inputs.Normal(shape=6), [4.5, 0.3], system="series")


@slow
def test_a_component_that_is_flat_near_the_origin_is_found():
    results = repeat(FLAT, js.AdaptiveKriging(200), 7)
    assert all(result.reliable for result in results)
    assert_calibrated(results, Q(4.5) + Q(4))


@slow
def test_without_scouts_it_is_not_taken_for_safe():
    looking, not_looking = (
        js.estimate(KEY, FLAT, js.AdaptiveKriging(200), scouts=x) for x in (True, False)
    )
    furthest = [np.linalg.norm(result.inputs, axis=1).max() for result in (looking, not_looking)]
    assert furthest[1] < furthest[0]
    assert not_looking.p > Q(4) or "nothing was learned" in not_looking.warning


@slow
def test_two_hundred_components():
    angles = np.linspace(0, 1, 200)
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    problem = js.Exceedance(js.blackbox(lambda x: normals @ x), PLANE, 4 + angles, system="series")
    around = np.linspace(-np.pi, np.pi, 4000, endpoint=False)
    nearness = np.max(np.cos(around[:, None] - angles) / (4 + angles), axis=1).clip(1e-3)
    result = js.estimate(KEY, problem, js.AdaptiveKriging(80))
    assert result.reliable and result.contributions.shape == (200,)
    assert_near(result, np.mean(np.exp(-0.5 / nearness**2)))


def test_a_spent_budget_names_n():
    assert "Raise `n`" in js.estimate(KEY, logged([]), METHOD, rel_error=1e-6).warning


@slow
def test_a_kill_loses_no_finished_call(tmp_path):
    code = """
        import os, signal, sys, jax, jaxsplit as js
        def solver(x):
            if sys.argv[3] == "kill" and os.path.getsize(sys.argv[2]) == 13:
                os.kill(os.getpid(), signal.SIGKILL)
            with open(sys.argv[2], "a") as log:
                log.write(".")
            return x.sum()
        problem = js.Exceedance(js.blackbox(solver), js.inputs.Normal(shape=2), 5.0)
        method = js.AdaptiveKriging(40)
        result = js.estimate(jax.random.key(0), problem, method, checkpoint=sys.argv[1])
        assert result.cost + 2 == os.path.getsize(sys.argv[2])  # Two are scored again.
    """
    (log := tmp_path / "log").touch()
    for how, status in (("kill", -signal.SIGKILL), ("finish", 0)):
        process = start_python(code, os.fspath(tmp_path / "run"), os.fspath(log), how)
        process.communicate()
        assert process.returncode == status


def test_a_batch_runs_in_parallel_and_the_run_stops_at_its_error():
    together = threading.Barrier(2, timeout=30)
    arrivals = itertools.count()

    def first_two_meet(x):
        if next(arrivals) < 2:
            together.wait()
        return x[0]

    with ThreadPoolExecutor(2) as pool:
        problem = js.Exceedance(js.blackbox(first_two_meet, executor=pool), PLANE, 6.0)
        result = js.estimate(KEY, problem, METHOD, rel_error=0.05, progress=True)
    assert result.cost <= 80 and result.rel_error <= 0.05
    assert_near(result, Q(6))


def test_files_figures_and_a_fault_that_is_not_thrown(tmp_path):
    result = js.estimate(KEY, logged([]), METHOD)
    js.save(tmp_path / "result", result)
    loaded = js.load(tmp_path / "result")
    assert_same(loaded, result)
    np.testing.assert_allclose(loaded.scores, loaded.inputs[:, 0] + 0.1 * loaded.inputs[:, 1] ** 2)
    assert js.plot.convergence(loaded).lines and js.plot.boundary(loaded).collections
    assert 5 < loaded.conditional_mean(lambda x: x[0] + 0.1 * x[1] ** 2).value < 5.5
    assert (
        js.estimate(KEY, logged([], lambda: math.nan), METHOD, throw=False).status == js.Status.NAN
    )


@slow
@pytest.mark.parametrize("system", ["series", "parallel"])
def test_systems_in_mixed_units(system):
    box = js.blackbox(lambda x: {"stress": 2e8 + 2e7 * x[0], "sag": 0.02 + 0.002 * x[1]})
    problem = js.Exceedance(box, PLANE, {"stress": 2.6e8, "sag": 0.025}, system=system)
    result = js.estimate(KEY, problem, METHOD)
    both = Q(3) * Q(2.5)
    assert result.reliable and 0.1 < result.contributions["stress"] < 0.9
    assert_near(result, both if system == "parallel" else Q(3) + Q(2.5) - both)


@slow
def test_other_laws():
    copula = js.inputs.GaussianCopula([stats.lognorm(1), stats.fisk(3)], [[1, 0.5], [0.5, 1]])
    dependent = js.Exceedance(lambda x: x[1], copula, 30.0)
    assert_near(js.estimate(KEY, dependent, METHOD), stats.fisk(3).sf(30))

    inputs = {"cracks": js.inputs.Poisson(2.0), "load": js.inputs.Normal(), "limit": 9}
    mixed = js.Exceedance(lambda x: x["limit"] - x["cracks"] - x["load"], inputs, 0.0, event="<")
    cracks = np.arange(40)
    assert_near(js.estimate(KEY, mixed, METHOD), stats.poisson.pmf(cracks, 2) @ Q(9 - cracks))

    density = js.inputs.Density(lambda x: -(x**2) / 2, lambda key: jax.random.normal(key))
    assert_near(
        js.estimate(KEY, js.Exceedance(lambda x: x, density, 4.0), METHOD), Q(4), most_error=0.2
    )


@slow
@pytest.mark.parametrize("make", [kriging.jumping, kriging.noisy, kriging.second_region])
def test_a_poor_surrogate_costs_width_or_a_flag(make):
    model = make()
    for result in repeat(model.problem, js.AdaptiveKriging(200), 4):
        low, high = result.interval(0.999)
        assert not result.reliable or low < model.p < high


def test_what_it_cannot_serve_is_refused_by_name(monkeypatch):
    line = js.models.linear(2).problem
    for call, message in [
        (lambda: js.estimate(KEY, js.models.linear(31).problem, METHOD), "ImportanceSampling"),
        (lambda: js.estimate(KEY, line, js.AdaptiveKriging(30)), "at least 40"),
        (lambda: js.estimate(KEY, line, METHOD, replicas=2), "whole budget"),
        (lambda: js.estimate(KEY, js.models.queue_overflow().problem, METHOD), "WeightedEnsemble"),
        (lambda: js.estimate(KEY, js.Exceedance(lambda x: x, PLANE, 1.0), METHOD), "system"),
        (lambda: js.quantile(KEY, line, 1e-6, METHOD, replicas=2), "whole budget"),
        (lambda: jax.jit(lambda key: js.estimate(key, line, METHOD).p)(KEY), "on the host"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    monkeypatch.setitem(sys.modules, "sklearn", None)
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        js.estimate(KEY, line, METHOD)
