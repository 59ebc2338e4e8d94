"""Kriging's calls serve curves, quantiles, gradients and a larger budget."""

import jax
import numpy as np
import pytest

import jaxsplit as js
from benchmarks import curves

from ..support import KEY, Q, assert_covers, assert_near, keys

slow = pytest.mark.slow
PLANE = js.inputs.Normal(shape=2)


def counted(function):
    """A black box, and the list of its calls."""
    calls = []

    def solver(x):
        calls.append(x)
        return function(x)

    return js.blackbox(solver), calls


def diagonal(x):
    return x.sum() / 2**0.5


@slow
def test_a_checkpoint_goes_on_when_n_is_raised(tmp_path):
    box, calls = counted(diagonal)
    problem = js.Exceedance(box, PLANE, 4.0)

    def run(n):
        return js.estimate(KEY, problem, js.AdaptiveKriging(n), checkpoint=tmp_path / "run")

    first, second = run(50), run(70)
    np.testing.assert_array_equal(second.inputs[: first.cost], first.inputs)
    # Each resumption scores up to three stored inputs again, to know the solver.
    assert first.cost < second.cost <= 70 and len(calls) <= second.cost + 3
    assert_near(second, Q(4))
    assert run(70).p == second.p and len(calls) <= second.cost + 6
    with pytest.raises(js.FileError, match="another method"):
        run(60)

    with pytest.raises(js.FileError, match="Raise `n`"):
        js.quantile(KEY, problem, 1e-5, js.AdaptiveKriging(70), checkpoint=tmp_path / "run")
    calls.clear()
    found = js.quantile(KEY, problem, 1e-5, js.AdaptiveKriging(100), checkpoint=tmp_path / "run")
    low, high = found.interval(0.9999)
    assert found.reliable and low < curves.stats.norm.isf(1e-5) < high and len(calls) <= 40


@slow
def test_a_fragility_curve_in_two_hundred_calls(tmp_path):
    box, calls = counted(curves.stress_ratio)

    def run():
        make_problem = lambda load: curves.beam(load, solver=box).problem  # noqa: E731
        method = js.AdaptiveKriging(200)
        return js.sweep(KEY, make_problem, curves.LOADS, method, checkpoint=tmp_path / "run")

    curve = run()
    assert curve.cost == len(calls) <= 200 and curve.reliable.all()
    for load, result in zip(curves.LOADS, curve, strict=True):
        assert_near(result, curves.beam(load).p)
        assert result.rel_error < 0.05
    np.testing.assert_array_equal(run().p, curve.p)
    assert len(calls) <= curve.cost + 3
    js.save(tmp_path / "curve", curve)
    np.testing.assert_array_equal(js.load(tmp_path / "curve").p, curve.p)


@slow
def test_thresholds_share_a_solver_that_is_wrapped_anew_and_a_larger_n(tmp_path):
    def run(n):
        def make_problem(threshold):
            return js.Exceedance(js.blackbox(lambda x: diagonal(x)), PLANE, threshold)

        method = js.AdaptiveKriging(n)
        return js.sweep(KEY, make_problem, [3.0, 4.0, 5.0], method, checkpoint=tmp_path / "run")

    for n in (70, 100):
        curve = run(n)
        assert n - 15 < curve.cost <= n
        for threshold, result in zip(curve.values, curve, strict=True):
            assert_near(result, Q(threshold))


@slow
def test_solvers_that_differ_share_nothing():
    def by_closure(load):
        return js.Exceedance(js.blackbox(lambda x: load * diagonal(x)), PLANE, 4.0)

    curve = js.sweep(KEY, by_closure, [1.0, 1.2], js.AdaptiveKriging(60))
    assert curve.cost > 100
    for load, result in zip(curve.values, curve, strict=True):
        assert_near(result, Q(4 / load))

    def unseen(load):
        deep = [[[[[[load]]]]]]  # No digest looks so far.
        return js.Exceedance(js.blackbox(lambda x: np.sum(deep) * diagonal(x)), PLANE, 4.0)

    with pytest.raises(ValueError, match="look alike"):
        js.sweep(KEY, unseen, [1.0, 1.2], js.AdaptiveKriging(60))


@slow
@pytest.mark.parametrize(("event", "sign"), [(">=", 1), ("<", -1)])
def test_quantiles_of_a_skewed_score(event, sign):
    problem = curves.beam(0.07).problem
    problem = js.Exceedance(problem.score, problem.inputs, event=event)
    truth = 0.07 / 0.16 * np.exp(sign * 0.19235 * curves.stats.norm.isf(1e-6))
    found = [js.quantile(key, problem, 1e-6, js.AdaptiveKriging(100)) for key in keys(3)]
    assert all(x.reliable and x.cost <= 100 for x in found)
    assert_covers([x.interval() for x in found], truth)
    for x in found:
        low, high = x.interval(0.9999)
        assert low < truth < high and high / low < 1.03


@slow
@pytest.mark.parametrize("name", curves.DESIGNS)
def test_gradients_by_laws_and_thresholds(name):
    make, params = curves.DESIGNS[name]
    found = js.sensitivity(KEY, lambda x: make(x).problem, params, js.AdaptiveKriging(100))
    assert found.result.cost <= 100
    for each, exact in curves.exact_gradient(name).items():
        assert abs(found.gradient[each] - exact) < 4 * found.std_error[each] < 0.2 * abs(exact)


@slow
def test_a_gradient_from_the_calls_of_an_estimate(tmp_path):
    box, calls = counted(lambda x: {"stress": x[0], "sag": x[1]})
    method = js.AdaptiveKriging(60)

    def make_problem(limit):
        return js.Exceedance(box, PLANE, {"stress": limit, "sag": 4.0}, system="series")

    result = js.estimate(KEY, make_problem(4.0), method, checkpoint=tmp_path / "run")
    found = js.sensitivity(KEY, make_problem, 4.0, method, checkpoint=tmp_path / "run")
    assert found.result.p == result.p and len(calls) <= result.cost + 3
    exact = -curves.stats.norm.pdf(4) / (2 * Q(4))
    assert abs(found.gradient - exact) < 4 * found.std_error < 0.3 * abs(exact)


def test_what_the_calls_say_nothing_of_is_refused_before_any():
    box, calls = counted(diagonal)
    method = js.AdaptiveKriging(60)

    def in_the_solver(params):
        return js.Exceedance(js.blackbox(lambda x: params[0] * x[0]), PLANE, params[1])

    for make_problem, params in [
        (in_the_solver, (1.0, 4.0)),
        (lambda load: js.Exceedance(lambda x: load * x[0], PLANE, 4.0), 1.0),
        (lambda load: js.Exceedance(box, (PLANE, load), 4.0), 1.0),
    ]:
        with pytest.raises(ValueError, match=r"js\.sweep"):
            js.sensitivity(KEY, make_problem, params, method)
    with pytest.raises(ValueError, match="at least"):
        js.sweep(KEY, lambda limit: js.Exceedance(box, PLANE, limit), range(20), method)
    with pytest.raises(ValueError, match="only for"):
        js.sensitivity(jax.random.key(0), in_the_solver, (1.0, 4.0), checkpoint="run")
    assert not calls


@slow
@pytest.mark.parametrize("factors", [[0.9, 1.1], [1.0, 1.2, 1.0]])
def test_a_solver_may_read_what_make_problem_has_written(factors, tmp_path):
    """The first and the last value of the second sweep agree, so that shows only late."""
    solver, calls = counted(lambda x: float((tmp_path / "input").read_text()) * diagonal(x))

    def make_problem(factor):
        (tmp_path / "input").write_text(str(factor))
        return js.Exceedance(solver, PLANE, 4.0)

    def run():
        method = js.AdaptiveKriging(60)
        return js.sweep(KEY, make_problem, factors, method, checkpoint=tmp_path / "run")

    curve = run()
    assert curve.cost == len(calls)
    for factor, result in zip(curve.values, curve, strict=True):
        assert_near(result, Q(4 / factor))
    calls.clear()
    np.testing.assert_array_equal(run().p, curve.p)
    assert len(calls) < 20
