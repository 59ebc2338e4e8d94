"""Many runs in one program: `vmap` on a CPU, and an accelerator's widths."""

import jax
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.base import platforms
from jaxsplit.files import checkpoint
from jaxsplit.host.session import Session
from jaxsplit.run.devices import Devices
from jaxsplit.splitting.job import make_job

from ..support import (
    KEY,
    NORMAL,
    Q,
    assert_calibrated,
    assert_near,
    assert_same,
    brownian,
    float64,
    repeat,
    tail,
)

slow = pytest.mark.slow
SUBSET = js.SubsetSimulation(500)


def use_an_accelerators_settings(monkeypatch, **changes):
    settings = platforms.ACCELERATOR._replace(**changes)
    monkeypatch.setattr(platforms, "settings", lambda: settings)


@pytest.mark.quick
@pytest.mark.usefixtures("unoptimised_test")
def test_on_a_cpu_no_member_of_a_batch_works_for_longer_than_it_needs():
    calls = []

    def score(x):
        jax.debug.callback(lambda: calls.append(1))
        return x

    def log_p(threshold):
        problem = js.Exceedance(score, NORMAL, threshold)
        return js.estimate(KEY, problem, js.SubsetSimulation(100), scouts=False).log_p

    batch = jax.jit(jax.vmap(jax.vmap(log_p)))

    def work(*thresholds):
        calls.clear()
        batch(np.array([thresholds])).block_until_ready()
        jax.effects_barrier()
        return len(calls)

    assert work(1.0, 1.0) < work(1.0, 6.0) < work(6.0, 6.0)
    assert 2 * work(1.0, 6.0) == work(1.0, 1.0) + work(6.0, 6.0)


@slow
@pytest.mark.usefixtures("unoptimised_test")
def test_replicas_side_by_side_are_those_in_turn(monkeypatch, tmp_path):
    problem = tail(4.0)
    with float64():  # In float32 the two programs round apart.
        in_turn = js.estimate(KEY, problem, SUBSET, replicas=7)
        finer = js.estimate(KEY, problem, SUBSET, rel_error=0.05)
        use_an_accelerators_settings(monkeypatch, path_lanes=4 * SUBSET.n, optimise=False)
        key_data = jax.random.key_data(KEY)
        assert Devices(make_job(problem, SUBSET), key_data, 7, Session()).size == 4
        traced = jax.jit(lambda key: js.estimate(key, problem, SUBSET, replicas=7))(KEY)
        plain = js.estimate(KEY, problem, SUBSET, replicas=7, checkpoint=tmp_path / "run")
        resumed = js.estimate(KEY, problem, SUBSET, rel_error=0.05, checkpoint=tmp_path / "run")
    for found, expected in ((traced, in_turn), (plain, in_turn), (resumed, finer)):
        assert (found.replicas, found.cost) == (expected.replicas, expected.cost)
        assert float(found.log_p) == pytest.approx(expected.log_p)
    assert finer.replicas > 7


def test_large_replicas_take_turns_on_an_accelerator(monkeypatch):
    use_an_accelerators_settings(monkeypatch)
    wide = js.models.linear(1000).problem
    assert make_job(tail(4.0), js.SubsetSimulation(10_000)).side_by_side(16) == 16
    assert make_job(tail(4.0), js.SubsetSimulation(1_000_000)).side_by_side(16) == 1
    assert make_job(wide, js.SubsetSimulation(10_000)).side_by_side(16) == 1


@slow
def test_an_ensemble_that_starts_all_its_roots_at_once_is_calibrated(monkeypatch):
    use_an_accelerators_settings(monkeypatch)
    model, method = brownian(), js.WeightedEnsemble(2000)
    assert make_job(model.problem, method).method.slots == 4000
    assert_calibrated(repeat(model.problem, method, 100), model.p)


@slow
@pytest.mark.usefixtures("unoptimised_test")
def test_a_checkpoint_keeps_its_buffer_on_another_platform(monkeypatch, tmp_path):
    model, method = brownian(), js.WeightedEnsemble(2000, guide=lambda t, x: 2 * x)
    save = checkpoint.Checkpoint.save

    def save_and_stop(self, done, unfinished):
        save(self, done, unfinished)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        use_an_accelerators_settings(patch, optimise=False)
        patch.setattr(checkpoint.Checkpoint, "save", save_and_stop)
        js.estimate(KEY, model.problem, method, checkpoint=tmp_path / "run")
    resumed = js.estimate(KEY, model.problem, method, checkpoint=tmp_path / "run")
    assert_near(resumed, model.p)
    assert resumed.cost != js.estimate(KEY, model.problem, method).cost


@slow
@pytest.mark.usefixtures("unoptimised_test")
def test_wide_batches_of_monte_carlo_keep_the_first_hits(monkeypatch):
    use_an_accelerators_settings(monkeypatch, optimise=False)
    result = js.estimate(KEY, tail(1.0), js.MonteCarlo(600_000))
    assert_near(result, Q(1.0), most_error=0.03)
    assert (result.cost, len(result.samples)) == (600_000, 2**14) and result.samples.min() >= 1
    assert result.tail(0.0) == pytest.approx(0.5, abs=0.01)
    assert_same(js.estimate(KEY, tail(1.0), js.MonteCarlo(600_000)), result)
