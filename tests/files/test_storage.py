"""Saved results, and the files of every format version."""

import shutil
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsplit as js
from jaxsplit.files import archive
from jaxsplit.host.function import CHECK_INPUTS

from ..formats.calls import CALLS, RARE_START, SECOND, SWEEP, THIRD, interrupted_after
from ..support import KEY, NORMAL, ROOT, Q, assert_near, assert_same, brownian, tail

pytestmark = pytest.mark.usefixtures("unoptimised")
FIRST = ROOT / "tests" / "formats" / "1"
# What the files held when they were written. Neither they nor these figures may change.
STORED = {
    "result": (
        lambda r: [r.p, *r.interval(), r.cost, r.tail(2.0), r.samples[0]],
        [0.0010785, 0.0002756053, 0.005771119, 700, 0.08047795, 1.171417, 3.263887],
    ),
    "walks": (lambda r: [r.p, r.estimators["poisson"].p, r.iterations], [0.1570228, 0.1549605, 88]),
    "quantile": (lambda r: [r.value, *r.interval()], [3.131961, 0.2608291, 4.548335]),
    "sensitivity": (
        lambda r: [r.gradient, r.std_error, r.result.p],
        [-0.7262526, 0.3139508, 0.1833333],
    ),
    "count": (lambda r: [r.count, len(r.solutions)], [8.691402, 8]),
    "bounds": (lambda r: [r.lower, r.upper, r.calls], [0.0234375, 0.05859375, 40]),
    "paths": (lambda r: [r.durations, r.states[1][-1]], [3, 2, 1.017541, -0.3063332]),
    "profile": (lambda r: [r.rel_variance(1, [2], 7), r.cost(1, [2], 7)], [108.0833, 24.27946]),
}


def weighted(result):
    return [result.p, *result.interval(), result.cost, result.weights[0]]


STORED_SECOND = {
    "ensemble": (weighted, [6.311733e-9, 5.670434e-9, 7.046767e-9, 2876, 0.004904969]),
    "importance": (weighted, [0.002128775, 0.001776317, 0.002573329, 800, 0.02361951]),
    "time": (
        lambda r: [r.value, *r.interval(), r.cost],
        [1.727502e11, 1.596025e11, 1.869809e11, 8509],
    ),
    "design": (
        lambda r: [r.beta, r.points[0], r.importance, r.p],
        [8**0.5, 2, 2, 0.5, 0.5, 0.002338867],
    ),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", STORED | STORED_SECOND)
def test_results_of_every_format_open_and_are_saved_again_whole(name, tmp_path):
    folder = FIRST if name in STORED else FIRST.with_name("2")
    result, (read, figures) = js.load(folder / f"{name}.npz"), (STORED | STORED_SECOND)[name]
    assert np.hstack(read(result)) == pytest.approx(figures, rel=1e-5, abs=0)
    js.save(tmp_path / "again", result)
    assert_same(again := js.load(tmp_path / "again"), result)
    assert str(again) == str(result) and again._repr_html_().startswith("<table>")


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore:.*functions cannot be compared")
def test_a_checkpoint_of_format_1_resumes(tmp_path):
    path, model = shutil.copy(FIRST / "checkpoint.npz", tmp_path), js.models.queue_overflow(8)
    finished = np.load(path)["run/0/.log_p"]
    method = js.AMS(100, max_levels=20)
    result = js.estimate(KEY, model.problem, method, replicas=2, checkpoint=path)
    assert result._runs.log_p[0] == finished
    # Releases of JAX round differently, which on a lattice changes no path.
    unbroken = js.estimate(KEY, model.problem, method, replicas=2)
    assert (result.p, result.cost) == (pytest.approx(unbroken.p, rel=1e-5), unbroken.cost)
    assert_near(result, model.p, most_error=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", SECOND)
def test_a_checkpoint_of_format_2_resumes(name, tmp_path):
    path = shutil.copy(FIRST.with_name("2") / f"{name}-checkpoint.npz", tmp_path)
    result = js.estimate(KEY, *SECOND[name], checkpoint=path)
    # A fit magnifies the rounding of another processor, so only the law of the answer is fixed.
    assert_near(
        result,
        js.models.repairable_system(3).p if name == "ensemble" else Q(8**0.5),
        most_error=0.3,
    )


@pytest.mark.filterwarnings("ignore:The score's code")
def test_a_log_of_calls_of_format_1_is_reused(tmp_path):
    options = {
        "lipschitz": 1,
        "budget": 12,
        "checkpoint": shutil.copy(FIRST / "calls.log", tmp_path),
    }
    bounds = js.lipschitz_bounds(js.blackbox(float), js.inputs.Uniform(), 0.9, **options)
    assert (bounds.reused, bounds.calls) == (8, 12) and bounds.lower <= 0.1 <= bounds.upper


class Bar(NamedTuple):
    load: float
    parts: dict


def test_samples_keep_their_structure(tmp_path):
    inputs = Bar(NORMAL, {"a": [js.inputs.Poisson(2.0)], "b": js.inputs.Normal(shape=(2, 2))})
    result = js.estimate(KEY, js.Exceedance(lambda x: x.load, inputs, 1.0), js.MonteCarlo(100))
    js.save(tmp_path / "result", result)
    samples = js.load(tmp_path / "result").samples
    assert_same((samples.load, samples.parts), tuple(result.samples))
    assert samples.parts["a"][0].dtype == np.int32


def test_other_files_are_refused_with_the_cause(tmp_path, monkeypatch):
    with pytest.raises(js.FileError, match="holds a checkpoint"):
        js.load(FIRST / "checkpoint.npz")
    np.savez(path := tmp_path / "mine.npz", header=np.array([{}], object))
    with pytest.raises(js.FileError, match="not a jaxsplit"):
        js.load(path)
    result = js.load(FIRST / "result.npz")
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", archive.VERSION + 1)
        js.save(path, result)
    with pytest.raises(js.FileError, match="Upgrade"):
        js.load(path)
    with pytest.raises(TypeError, match="second"):
        js.save(result, path)


def test_users_text_stays_text_in_a_notebook():
    found = js.sensitivity(KEY, lambda p: tail(*p.values()), {"<b>T": 2.0}, js.MonteCarlo(5000))
    assert "<b>T" in str(found)
    assert "&lt;b&gt;T" in found._repr_html_() and "<b>" not in found._repr_html_()
    assert jax.tree.structure(found.gradient) == jax.tree.structure({"<b>T": 0})


@pytest.mark.quick
def test_a_result_and_a_journal_of_format_3(tmp_path):
    folder = FIRST.with_name("3")
    flagged = js.load(folder / "scouted.npz")
    assert not flagged.reliable and "scouts found" in flagged.warning
    calls = []
    path = shutil.copy(folder / "journal.npz", tmp_path)
    result = js.estimate(*interrupted_after(None, calls), checkpoint=path)
    assert_near(result, Q(1), most_error=0.5)
    assert result.cost == 200

    # The solver returns its input, so the stored answers show which inputs were drawn then. A JAX
    # that rounds them otherwise asks about other points, which the journal must not answer.
    with np.load(folder / "journal.npz") as stored:
        inputs_then = stored["journal/answers/0"][stored["journal/done"]]
    inputs_now = []
    assert js.estimate(*interrupted_after(None, inputs_now)).p == result.p
    unanswered = 50 if np.isin(inputs_then, inputs_now).all() else 200
    assert unanswered <= len(calls) <= unanswered + CHECK_INPUTS


# Each has p, the interval and the cost that its file held, and the true p.
STORED_THIRD = {
    "learned": ([1.615969e-6, 1.524155e-6, 1.714839e-6, 74_443], 1.604782e-06),
    "teams": ([1.554931e-3, 1.548804e-3, 1.561088e-3, 1_551_898], brownian(4.0).p),
    "system": ([5.160001e-4, 3.223361e-4, 8.738739e-4, 5531], 2 * Q(3.5)),
    "kriging": ([2.324244e-3, 2.295713e-3, 2.353216e-3, 59], Q(8**0.5)),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", THIRD)
def test_results_of_format_3_open_and_are_saved_again_whole(name, tmp_path):
    result = js.load(FIRST.with_name("3") / f"{name}.npz")
    assert [result.p, *result.interval(), result.cost] == pytest.approx(STORED_THIRD[name][0], 1e-5)
    js.save(tmp_path / "again", result)
    assert_same(again := js.load(tmp_path / "again"), result)
    assert result.reliable and str(again) == str(result)
    if name == "learned":
        assert -15 < result.guide(THIRD[name][0])(0.0, {"count": 0, "rate": 1.5}) < -12


@pytest.mark.slow
@pytest.mark.parametrize("name", THIRD)
def test_a_checkpoint_of_format_3_resumes_from_mid_run(name, tmp_path):
    path = shutil.copy(FIRST.with_name("3") / f"{name}-checkpoint.npz", tmp_path)
    result = js.estimate(KEY, *THIRD[name], checkpoint=path)
    assert_near(result, STORED_THIRD[name][1], most_error=0.5)
    assert_same(js.estimate(KEY, *THIRD[name], checkpoint=path), result)


@pytest.mark.quick
def test_results_of_format_4_open_and_are_saved_again_whole(tmp_path):
    found, missed = (js.load(FIRST.with_name("4") / f"{x}.npz") for x in ("tails", "missed"))
    figures = [found.p, *found.interval(), found.cost]
    assert figures == pytest.approx([4.377905e-7, 4.219194e-7, 4.544204e-7, 92_520], 1e-5)
    assert found.reliable and "rare part of the law of `start`" in missed.warning
    for result in (found, missed):
        js.save(tmp_path / "again", result)
        assert_same(again := js.load(tmp_path / "again"), result)
        assert str(again) == str(result)


@pytest.mark.quick
def test_a_bound_of_format_4_stays_a_bound():
    bound = js.load(FIRST.with_name("4") / "bound.npz")
    assert (bound.status, bound.p, bound.reliable) == (js.Status.BELOW_MINIMUM, 0, True)
    assert bound.interval() == pytest.approx((0, 9.617466e-07), 1e-5, abs=0)


@pytest.mark.slow
def test_a_sweep_a_long_run_and_a_profile_of_format_4(tmp_path):
    folder = FIRST.with_name("4")
    curve, steady, profile = (
        js.load(folder / f"{x}.npz") for x in ("sweep", "long-run", "profile")
    )
    assert [*curve.p, curve.cost] == pytest.approx([0.01944, 0.002114708, 2000], 1e-5)
    assert [steady.p, steady.cost] == pytest.approx([0.001131478, 63_980], 1e-5)
    assert profile.rel_variance(1, [2.0, 3.0], 7.0) == pytest.approx(124.5265, 1e-4)
    assert profile.reshaped(lambda t, x: 2 * x).cost(1, [4.0, 6.0], 7.0) == pytest.approx(
        41.85, 1e-3
    )
    path = shutil.copy(folder / "sweep-finished.npz", tmp_path)
    assert_same(js.sweep(*SWEEP, checkpoint=path), curve)


@pytest.mark.quick
def test_a_checkpoint_of_format_5_keeps_its_replica_and_goes_on(tmp_path):
    path = shutil.copy(FIRST.with_name("5") / "bridge-checkpoint.npz", tmp_path)
    finished = np.load(path)["run/0/.log_p"]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*done again")
        result = js.estimate(KEY, *CALLS["continuous"], replicas=2, checkpoint=path)
    assert result._runs.log_p[0] == finished and result.replicas == 2


def test_a_checkpoint_of_format_4_refuses_a_change_that_no_probe_sees(tmp_path, monkeypatch):
    path = shutil.copy(FIRST.with_name("4") / "tails-checkpoint.npz", tmp_path)
    monkeypatch.setattr(
        jax, "__version__", archive.read(Path(path), "checkpoint")[0]["code"]["jax"]
    )
    process, start = RARE_START.process, RARE_START.start
    other = js.FirstPassage(process, start, lambda x: x["faults"] % 1000, 11, horizon=1.0)
    with pytest.raises(js.FileError, match="another problem"):
        js.estimate(KEY, other, js.WeightedEnsemble(2000), checkpoint=path)


@pytest.mark.slow
def test_a_checkpoint_of_format_4_resumes_from_mid_run(tmp_path):
    path = shutil.copy(FIRST.with_name("4") / "tails-checkpoint.npz", tmp_path)
    result = js.estimate(KEY, RARE_START, js.WeightedEnsemble(2000), checkpoint=path)
    assert_near(result, stats.poisson.sf(10, [1, 10]) @ [1 - 1e-6, 1e-6], most_error=0.2)
