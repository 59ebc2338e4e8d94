"""What differs on a GPU, the command that times it, and the compilation cache."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.base import platforms
from jaxsplit.cli import main
from jaxsplit.parallel import selection

from ..support import KEY, ROOT, identity, python

pytestmark = pytest.mark.usefixtures("unoptimised")
PLANE = js.Diffusion(lambda t, x: -x, np.array([[1.0, 0.0], [0.5, 1.0]]), 0.1)
LINE = js.Diffusion(lambda t, x: -x, 1.0, 0.3)
PATHS = {
    "chain": (js.models.tandem_queue(capacity=6).problem, None),
    "shift": (js.FirstPassage(PLANE, np.ones(2), jnp.sum, 5, floor=0, monitor="continuous"), None),
    "bridge": (
        js.FirstPassage(LINE, 0.0, identity, 2.5, horizon=2, monitor="continuous"),
        lambda t, x: x - t,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PATHS)
def test_fused_blocks_give_the_same_paths(name, monkeypatch):
    problem, guide = PATHS[name]
    stacked = js.estimate(KEY, problem, js.AMS(100, guide=guide))
    monkeypatch.setattr(
        platforms, "settings", lambda: platforms.ACCELERATOR._replace(optimise=False)
    )
    for lanes in (None, 16):  # A lane for each path, and a queue.
        fused = js.estimate(KEY, problem, js.AMS(100, guide=guide, lanes=lanes))
        assert (fused.log_p, fused.cost) == (pytest.approx(stacked.log_p), stacked.cost)


def test_matrix_products_keep_their_digits_unless_the_user_says_otherwise():
    problem = js.Exceedance(lambda x: x @ np.ones(3), js.inputs.Normal(shape=3), 1)

    def products():
        return str(jax.make_jaxpr(lambda: js.estimate(KEY, problem, js.MonteCarlo(10)).log_p)())

    assert "HIGHEST" in products()
    with jax.default_matmul_precision("bfloat16"):
        assert "HIGHEST" not in products()


def test_the_fast_argsort_is_the_stable_one():
    values = np.random.default_rng(0).choice([-np.inf, -2.5, -0.0, 0.0, 1e-20, 3, np.inf], 500)
    np.testing.assert_array_equal(
        selection.argsort(jnp.asarray(values)), np.argsort(values, stable=True)
    )


def test_loops_are_captured_only_on_request_and_as_the_manual_says(monkeypatch):
    monkeypatch.setattr(platforms, "platform", lambda: "gpu")
    assert platforms.compiler_options() == {}
    monkeypatch.setattr(
        platforms, "ACCELERATOR", platforms.ACCELERATOR._replace(captures_loops=True)
    )
    options = platforms.compiler_options()
    assert "WHILE" in options["xla_gpu_enable_command_buffer"]
    manual = (ROOT / "docs" / "long-runs.md").read_text().lower()
    assert all(name in manual and str(value).lower() in manual for name, value in options.items())


def test_the_command_leaves_a_gpus_memory_to_others(monkeypatch, tmp_path):
    monkeypatch.setattr(os, "environ", {})
    assert main(["count", str(tmp_path / "missing.cnf")]) == 1
    assert os.environ == {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


@pytest.mark.slow
def test_bench_prints_a_checked_table(capsys):
    assert main(["bench", "-n", "1000"]) == 0
    assert capsys.readouterr().out.count("| ok |") >= 3


@pytest.mark.slow
def test_the_persistent_cache_spares_a_new_process_the_compiler(tmp_path):
    code = """
        import jax, jaxsplit as js
        jax.monitoring.register_event_listener(lambda event, **_: print(event))
        print(js.estimate(jax.random.key(0), js.models.linear().problem, js.MonteCarlo(100)).p)
    """
    env = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = python(code, **env), python(code, **env)
    assert "cache_misses" in first and "cache_misses" not in second and "cache_hits" in second
