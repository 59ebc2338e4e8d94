"""Replicas and the teams of a long ensemble, on several cores."""

import threading
from contextlib import closing

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.base import platforms
from jaxsplit.base.types import real
from jaxsplit.base.workers import Workers
from jaxsplit.ensemble import teams
from jaxsplit.files import checkpoint
from jaxsplit.run import devices, driver

from ..support import (
    KEY,
    NORMAL,
    assert_calibrated,
    assert_near,
    assert_same,
    brownian,
    float64,
    repeat,
)

pytestmark = pytest.mark.usefixtures("unoptimised")
MODEL = brownian()
ENSEMBLE = js.WeightedEnsemble(1001)


@pytest.fixture
def on_cores(monkeypatch):
    """Calls `estimate` as if on this many cores, and says how many threads took steps."""
    threads = set()
    advance = devices.Devices.advance

    def noted(*args):
        threads.add(threading.current_thread())
        return advance(*args)

    def estimate(cores, *args, **options):
        threads.clear()
        monkeypatch.setattr(platforms, "cores", lambda: cores)
        return js.estimate(KEY, *args, **options), len(threads)

    monkeypatch.setattr(devices.Devices, "advance", noted)
    return estimate


@pytest.fixture
def four_teams(monkeypatch):
    monkeypatch.setattr(teams, "_FEWEST_ROOTS", 250)


@pytest.mark.quick
def test_workers_have_the_callers_settings():
    with float64(), jax.default_matmul_precision("bfloat16"), closing(Workers(2)) as workers:
        call = workers.submit(lambda: (real(), jax.config.jax_default_matmul_precision))
        assert workers.count == 2 and call.result() == (np.float64, "bfloat16")


@pytest.mark.parametrize("plan", [{"replicas": 5}, {"rel_error": 0.05}])
def test_any_number_of_cores_gives_the_same_replicas(on_cores, plan):
    one, threads = on_cores(1, MODEL.problem, js.AMS(300), **plan)
    assert threads == 1 and one.replicas > 3
    three, threads = on_cores(3, MODEL.problem, js.AMS(300), **plan)
    assert threads > 1
    assert_same(one, three)


def test_a_fault_is_that_of_the_first_replica_to_have_one(on_cores):
    problem = js.Exceedance(lambda x: jnp.where(x > 3.3, jnp.nan, x), NORMAL, 2.0)
    one, four = (
        on_cores(cores, problem, js.MonteCarlo(300), replicas=60, throw=False)[0]
        for cores in (1, 4)
    )
    assert one.status == js.Status.NAN and 1 < one.replicas < 60
    assert_same(one, four)


@pytest.mark.slow
def test_a_callback_of_the_users_gets_one_thread(on_cores):
    def score(x):
        return jax.pure_callback(lambda x: x, x, x, vmap_method="expand_dims")

    assert on_cores(4, js.Exceedance(score, NORMAL, 1.0), js.MonteCarlo(99), replicas=4)[1] == 1


@pytest.mark.usefixtures("four_teams")
def test_teams_give_one_answer_on_any_number_of_cores(on_cores, tmp_path, monkeypatch):
    one, threads = on_cores(1, MODEL.problem, ENSEMBLE)
    assert threads == 1
    assert_near(one, MODEL.p)
    three, threads = on_cores(3, MODEL.problem, ENSEMBLE)
    assert threads > 1
    assert_same(one, three)

    # Ctrl-C comes while threads are moving the teams, and another number of cores resumes.
    advance_forks = devices.Devices.advance_forks

    def interrupted(self, states, steps, workers):
        if np.any(states.extra.population.passes):
            raise KeyboardInterrupt
        return advance_forks(self, states, steps, workers)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(devices.Devices, "advance_forks", interrupted)
        on_cores(2, MODEL.problem, ENSEMBLE, checkpoint=tmp_path / "run")
    assert np.load(tmp_path / "run")["stage/0/.own.population.passes"].tolist()[2:] == [0, 0]
    assert_same(on_cores(4, MODEL.problem, ENSEMBLE, checkpoint=tmp_path / "run")[0], one)


@pytest.mark.slow
@pytest.mark.usefixtures("four_teams")
def test_teams_are_independent_and_calibrated():
    results = repeat(MODEL.problem, ENSEMBLE, 60)
    assert_calibrated(results, MODEL.p)


@pytest.mark.slow
def test_a_checkpoint_keeps_the_teams_with_which_it_began(tmp_path, monkeypatch):
    save = checkpoint.Checkpoint.save

    def save_and_stop(self, done, unfinished):
        save(self, done, unfinished)
        raise KeyboardInterrupt

    whole = js.estimate(KEY, MODEL.problem, ENSEMBLE)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint.Checkpoint, "save", save_and_stop)
        js.estimate(KEY, MODEL.problem, ENSEMBLE, checkpoint=tmp_path / "run")
    monkeypatch.setattr(teams, "_FEWEST_ROOTS", 250)
    assert_same(js.estimate(KEY, MODEL.problem, ENSEMBLE, checkpoint=tmp_path / "run"), whole)


@pytest.mark.slow
@pytest.mark.usefixtures("four_teams")
def test_teams_move_alike_on_an_accelerator(monkeypatch):
    with float64():
        in_turn = js.estimate(KEY, MODEL.problem, ENSEMBLE)
        accelerator = platforms.ACCELERATOR._replace(optimise=False)
        monkeypatch.setattr(platforms, "settings", lambda: accelerator)
        together = js.estimate(KEY, MODEL.problem, ENSEMBLE)
    assert (together.log_p, together.cost) == (pytest.approx(in_turn.log_p), in_turn.cost)


@pytest.mark.slow
@pytest.mark.usefixtures("four_teams")
def test_teams_pool_their_gradients():
    def log_p(drift):
        process = js.Diffusion(lambda t, x: drift, 1.0, 0.5)
        problem = js.FirstPassage(process, 0.0, lambda x: x, 4.0, horizon=1.0, after=1.0)
        return js.estimate(KEY, problem, js.WeightedEnsemble(4001, guide=lambda t, x: 4 * x)).log_p

    # The end point is normal, so the slope is the normal law's hazard at 4. Its estimate is the
    # mean end point of thousands of hits, which spread by 0.22.
    assert jax.grad(log_p)(0.0) == pytest.approx(4.2256, abs=4 * 0.22 / 1000**0.5)


@pytest.mark.slow
def test_unfinished_replicas_with_fits_of_their_own_resume_under_a_target_error(
    on_cores, tmp_path, monkeypatch
):
    call = js.Exceedance(lambda x: x, NORMAL, 4.0), js.ImportanceSampling(200, pilot=200)
    save = checkpoint.Checkpoint.save

    def stop_with_two_begun(self, done, unfinished):
        if len(unfinished) == 2:
            save(self, done, unfinished)
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint.Checkpoint, "save", stop_with_two_begun)
        patch.setattr(driver, "_PAUSE", 0)
        on_cores(2, *call, replicas=2, checkpoint=tmp_path / "run")
    resumed = on_cores(2, *call, rel_error=0.02, checkpoint=tmp_path / "run")[0]
    assert resumed.replicas > 1
    assert_same(resumed, on_cores(1, *call, rel_error=0.02)[0])
