"""A checkpoint is resumed by its own problem, and by no other."""

import concurrent.futures
import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsplit as js

from ..formats.calls import CALLS
from ..support import KEY, NORMAL, ROOT, assert_same, identity, tail

pytestmark = pytest.mark.usefixtures("unoptimised")
RELEASE = ROOT / "tests" / "formats" / "1" / "release"
SHIFTED = "continuous"
"""That release shifted its threshold, in place of a Brownian bridge."""


def scaled(weights):
    return js.Exceedance(lambda x: jnp.real(x * weights).sum().astype(float), NORMAL, 2)


def called_back(c):
    def score(x):
        return jax.pure_callback(lambda x: c * x, x, x, vmap_method="expand_dims")

    return js.Exceedance(score, NORMAL, 2)


def boxed(function):
    return js.Exceedance(js.blackbox(function), NORMAL, 2)


HIDDEN = {}


def hidden(c):
    HIDDEN["factor"] = c
    return boxed(lambda x: x * globals()["HIDDEN"]["factor"])


CHANGED = {
    "array": lambda c: scaled(np.array([0.5, c])),
    "bfloat16": lambda c: scaled(jnp.array([0.5, c], jnp.bfloat16)),
    "complex": lambda c: scaled(jnp.array([0.5j, c])),
    "host law": lambda c: js.Exceedance(identity, stats.binom(10, 1e-3 * c), 1),
    "callback": called_back,
    "default": lambda c: boxed(lambda x, *, c=c: c * x),
    "table": lambda c: (lambda table: boxed(lambda x: table.c[0] * x))(pd.DataFrame({"c": [c]})),
    "jax array": lambda c: (lambda a: boxed(lambda x: float(a) * x))(jnp.array(c)),
    "generator": lambda c: boxed(eval(f"lambda x: sum({c} * y for y in [x])")),
    "hidden": hidden,
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.quick] * (x == "array")) for x in CHANGED]
)
def test_another_problems_checkpoint_is_refused(name, tmp_path):
    def run(c):
        return js.estimate(KEY, CHANGED[name](c), js.MonteCarlo(200), checkpoint=tmp_path / "run")

    assert_same(run(1.25), run(1.25))
    with pytest.raises(js.FileError, match="another"):
        run(1.75)


def test_another_black_boxs_log_is_refused(tmp_path):
    def run(c):
        options = {"lipschitz": 2, "budget": 8, "checkpoint": tmp_path / "log"}
        return js.lipschitz_bounds(hidden(c).score, js.inputs.Uniform(), 0.9, **options)

    assert (run(1.25).reused, run(1.25).reused) == (0, 8)
    with pytest.raises(js.FileError, match="another score"):
        run(1.75)


def test_odd_functions_and_states_resume(tmp_path):
    generator = np.random.default_rng(0)
    unassigned = boxed(lambda x: x if x < 99 else later)
    chain = js.MarkovChain(lambda key, x: x + jax.random.bernoulli(key).astype(x.dtype))
    half = js.FirstPassage(chain, jnp.bfloat16(0), identity, 3, horizon=4)
    for i, problem in enumerate([unassigned, half, boxed(lambda x: x + generator.normal())]):
        call = KEY, problem, js.MonteCarlo(200)
        first, again = (js.estimate(*call, checkpoint=tmp_path / str(i)) for _ in range(2))
        assert first.p == again.p > 0
    later = 0


@pytest.mark.filterwarnings("error::UserWarning", "ignore::jaxsplit.ReliabilityWarning")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.quick] * (x == "branching"))
        for x in CALLS
        if x != SHIFTED
    ],
)
def test_the_first_releases_checkpoints_keep_their_work(name, tmp_path):
    """Each holds one finished replica and one half-finished."""
    path = shutil.copy(RELEASE / f"{name}.npz", tmp_path)
    *log_p, cost = json.loads((RELEASE / "answers.json").read_text())[name]
    for _ in range(2):  # The second time, from the file as this release wrote it.
        result = js.estimate(KEY, *CALLS[name], replicas=2, checkpoint=path)
        assert result._runs.log_p == pytest.approx(log_p, rel=1e-5)
        assert cost <= result.cost <= 1.1 * cost  # The second replica ends with scouts.


@pytest.mark.filterwarnings("ignore::jaxsplit.ReliabilityWarning")
def test_a_run_with_no_brownian_bridge_is_redone(tmp_path):
    path = shutil.copy(RELEASE / f"{SHIFTED}.npz", tmp_path)
    with pytest.warns(UserWarning, match="done again.*crossings"):
        result = js.estimate(KEY, *CALLS[SHIFTED], replicas=2, checkpoint=path)
    assert_same(result, js.estimate(KEY, *CALLS[SHIFTED], replicas=2))


def test_the_first_releases_checkpoints_refuse_other_functions(tmp_path):
    problem, method = CALLS["subset"]
    other = js.Exceedance(lambda x: 1.1 * x.sum(), problem.inputs, problem.threshold)
    with pytest.raises(js.FileError, match="another problem"):
        js.estimate(KEY, other, method, checkpoint=shutil.copy(RELEASE / "subset.npz", tmp_path))


def test_two_writers_leave_one_whole_file(tmp_path):
    result = js.estimate(KEY, tail(2.0))
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: js.save(tmp_path / "result", result), range(40)))
    assert js.load(tmp_path / "result").p == result.p and len(list(tmp_path.iterdir())) == 1
