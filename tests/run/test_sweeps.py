"""A sweep gives each value its own right answer, and shares what can be shared."""

import jax
import numpy as np
import pytest

import jaxsplit as js
from benchmarks import curves
from jaxsplit.files import archive, places
from jaxsplit.host.function import CHECK_INPUTS
from jaxsplit.run import devices

from ..support import KEY, Q, assert_covers, assert_near, assert_same, tail

slow = pytest.mark.slow
THRESHOLDS = [2.0, 3.0, 4.0]
SUBSET = js.SubsetSimulation(2000)


def test_a_curve_is_a_sequence_that_prints_plots_and_is_saved(tmp_path):
    forms = devices._kept.cache_info().misses
    curve = js.sweep(KEY, tail, np.array(THRESHOLDS), SUBSET, progress=True)
    assert devices._kept.cache_info().misses <= forms + 1
    for threshold, result in zip(curve.values, curve, strict=True):
        assert_near(result, Q(threshold), most_error=0.3)
    assert curve.reliable.all() and curve.cost == sum(result.cost for result in curve)
    assert curve[1:].values == (3.0, 4.0) and curve[-1].p == curve.p[-1]
    np.testing.assert_array_equal(np.transpose(curve.interval())[0], curve[0].interval())
    js.save(tmp_path / "curve", curve)
    assert_same(js.load(tmp_path / "curve"), curve)
    assert len(str(curve).splitlines()) == 5
    np.testing.assert_array_equal(js.plot.curve(curve).lines[0].get_ydata(), curve.p)


def test_values_have_independent_runs_and_their_own_flags():
    twice = js.sweep(KEY, tail, [2.0, 2.0], SUBSET)
    assert twice.p[0] != twice.p[1]
    with pytest.warns(js.ReliabilityWarning, match="At <b>far: No particle"):
        limits = {"near": 0.0, "<b>far": 9.0}
        curve = js.sweep(KEY, lambda name: tail(limits[name]), list(limits), js.MonteCarlo(100))
    assert curve.reliable.tolist() == [True, False]
    assert "<b>" not in curve._repr_html_()
    assert js.plot.curve(curve).get_xlabel() == "index"


def test_one_file_resumes_every_value(tmp_path):
    calls = []
    budget = [np.inf]

    def solver(x):
        if len(calls) >= budget[0]:
            raise KeyboardInterrupt
        calls.append(float(x))
        return x

    def run(values, **options):
        box = js.blackbox(solver)
        make_problem = lambda x: js.Exceedance(box, js.inputs.Normal(), x)  # noqa: E731
        return js.sweep(KEY, make_problem, values, js.MonteCarlo(300), **options)

    whole = run([0.0, 0.5, 1.0])
    calls.clear()
    budget[0] = 450
    with pytest.raises(KeyboardInterrupt):
        run([0.0, 0.5, 1.0], checkpoint=tmp_path / "run")
    budget[0] = np.inf
    assert_same(run([0.0, 0.5, 1.0], checkpoint=tmp_path / "run"), whole)
    # Each of the two values that were begun scores some stored inputs again, to know the solver.
    assert len(calls) <= 900 + 2 * CHECK_INPUTS
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    with pytest.raises(js.FileError, match="another problem"):
        run([0.0, 0.6], checkpoint=tmp_path / "run")
    with pytest.raises(js.FileError, match="another function"):
        js.estimate(KEY, tail(0.0), js.MonteCarlo(300), checkpoint=tmp_path / "run")


def test_a_checkpoint_grows_by_each_value_and_survives_a_torn_write(tmp_path, monkeypatch):
    written = []
    pack = archive._pack

    def counting(file, *contents):
        pack(file, *contents)
        written.append(file.tell())

    monkeypatch.setattr(archive, "_pack", counting)
    values = np.linspace(2, 3, 24)
    whole = js.sweep(KEY, tail, values, SUBSET, checkpoint=tmp_path / "whole")
    assert sum(written) < 8 * (tmp_path / "whole").stat().st_size

    monkeypatch.setattr(places.SweepFile, "compact", lambda _: None)
    js.sweep(KEY, tail, values[:4], SUBSET, checkpoint=(torn := tmp_path / "torn"))
    torn.write_bytes(torn.read_bytes()[:-100])
    assert {"0 afresh", "1 afresh", "2 afresh"} <= places.SweepFile(places.Place(torn)).parts.keys()
    assert_same(js.sweep(KEY, tail, values[:6], SUBSET, checkpoint=torn), whole[:6])


def test_mistakes_show_before_any_work():
    for call, message in [
        (lambda: js.sweep(KEY, tail, 3.0), "list or an array"),
        (lambda: js.sweep(KEY, tail, []), "empty"),
        (lambda: js.sweep(KEY, tail(3.0), [1.0]), "must be a function"),
        (lambda: js.sweep(KEY, tail, [1.0, None]), "no `threshold`"),
        (lambda: js.sweep(KEY, tail, [1.0], js.WeightedEnsemble(100)), "SubsetSimulation"),
        (lambda: jax.jit(lambda key: js.sweep(key, tail, [1.0]).p)(KEY), "on the host"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@slow
def test_a_carried_guide_resumes_and_trains_less(tmp_path):
    def run():
        return js.sweep(KEY, curves.plant, [9, 10], checkpoint=tmp_path / "run")

    curve = run()
    assert_same(run(), curve)
    assert_near(curve[1], curves.plant_fails(10))
    first, second = (result.guide(curves.plant()).cost for result in curve)
    assert 0 < second < 0.7 * first


@slow
def test_a_growing_horizon_loses_none_of_its_late_hits():
    curve = js.sweep(jax.random.key(1), lambda x: curves.plant(horizon=x), curves.CURVES["horizon"])
    for horizon, result in zip(curve.values, curve, strict=True):
        assert_near(result, curves.plant_fails(horizon=horizon))


@slow
def test_curves_of_a_dozen_units_compile_once():
    forms = devices._kept.cache_info().misses
    intervals = []
    for name, values in curves.CURVES.items():
        curve = js.sweep(KEY, lambda x, name=name: curves.plant(**{name: x}), values[::3])
        assert curve.reliable.all() and curve.rel_error.max() < 0.025
        for value, result in zip(curve.values, curve, strict=True):
            assert_near(result, truth := curves.plant_fails(**{name: value}))
            intervals.append(np.divide(result.interval(), truth))
    assert_covers(intervals, 1)
    assert devices._kept.cache_info().misses <= forms + 1
