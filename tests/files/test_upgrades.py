"""Checkpoints after an upgrade of JAX, under another plan, and beside large arrays."""

import shutil
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.files import identity as digests

from ..formats.calls import SECOND
from ..support import KEY, ROOT, Q, assert_near, assert_same, identity, tail

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow


def falling(drift):
    return js.FirstPassage(js.Diffusion(lambda t, x: drift(x), 1.0, 0.1), 1.0, identity, 4, floor=0)


@pytest.mark.parametrize(
    "method", [js.AMS(100), pytest.param(js.WeightedEnsemble(200), marks=slow)]
)
def test_after_an_upgrade_only_the_same_problem_resumes(method, tmp_path, monkeypatch):
    def run(drift):
        return js.estimate(KEY, falling(drift), method, checkpoint=tmp_path / "run")

    first = run(lambda x: -1.0)
    monkeypatch.setattr(jax, "__version__", "99.0")
    for other in (lambda x: -2.0, lambda x: jnp.where(x < 3.5, -1.0, -2.0)):
        with pytest.raises(js.FileError, match="another problem"):
            run(other)
    assert_same(run(lambda x: 0 * x - 1), first)  # Another JAX might well trace it so.


@slow
def test_a_weighted_run_that_cannot_be_recognised_is_redone(tmp_path, monkeypatch):
    problem, method = SECOND["importance"]
    path = shutil.copy(ROOT / "tests" / "formats" / "2" / "importance-finished.npz", tmp_path)
    monkeypatch.setattr(jax, "__version__", "99.0")

    def run(score):
        same_numbers = js.Exceedance(score, problem.inputs, problem.threshold)
        return js.estimate(KEY, same_numbers, method, checkpoint=path)

    with pytest.warns(UserWarning, match="done again"):
        assert_near(run(lambda x: 1.5 * x.sum()), Q(8**0.5 / 1.5), most_error=0.2)


@slow
def test_importance_sampling_resumes_under_another_plan(tmp_path):
    call = KEY, tail(3.0), js.ImportanceSampling(200, pilot=100)
    for plan in ({"rel_error": 0.04}, {"replicas": 6}, {"rel_error": 0.03}):
        resumed = js.estimate(*call, checkpoint=tmp_path / "run", **plan)
        assert resumed.replicas > 1
        assert_same(resumed, js.estimate(*call, **plan))


def test_a_large_array_is_not_copied_for_its_digest(tmp_path):
    mesh = np.memmap(tmp_path / "mesh", np.float32, "w+", shape=(4000, 4000))
    box = js.blackbox(lambda x: mesh[0, 0] + x)
    tracemalloc.start()
    before = digests.of_blackbox(box)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    mesh[0] = 1
    assert peak < mesh.nbytes / 50 and digests.of_blackbox(box) != before


@slow
def test_a_simulators_checkpoint_with_a_float32_start_still_opens(tmp_path):
    path = shutil.copy(ROOT / "tests" / "formats" / "2" / "simulator-finished.npz", tmp_path)
    chain = js.MarkovChain(js.blackbox(lambda rng, x: x + rng.normal()))
    problem = js.FirstPassage(chain, jnp.array(0.0), identity, 2.0, horizon=3)
    result = js.estimate(KEY, problem, js.MonteCarlo(100), checkpoint=path)
    assert (result.p, result.cost) == (pytest.approx(0.15), 287)
