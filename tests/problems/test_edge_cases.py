"""Small inputs on which a tool may hang, crash or be silently wrong."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxsplit as js
from jaxsplit.splitting.job import make_job

from ..support import (
    KEY,
    NORMAL,
    Q,
    assert_calibrated,
    assert_near,
    brownian,
    identity,
    keys,
    python,
    repeat,
    tail,
)

PLANE = js.inputs.Normal(shape=2)


@pytest.mark.slow
@pytest.mark.parametrize(("event", "p"), [(">=", Q(4)), (">", Q(5))])
def test_ties(event, p):
    assert_calibrated(repeat(js.Exceedance(jnp.floor, NORMAL, 4, event=event), None, 100), p)


@pytest.mark.slow
def test_fair_bits():
    problem = js.Exceedance(jnp.sum, js.inputs.Bernoulli(shape=40), 38)
    assert_calibrated(repeat(problem, None, 40), 821 / 2**40)


@pytest.mark.parametrize("method", [None, js.AMS(100), js.LastParticle(50)])
def test_constant_score(method):
    with pytest.warns(js.ReliabilityWarning, match="No particle"):
        never = js.estimate(KEY, js.Exceedance(lambda x: 0, NORMAL, 1), method)
    assert (never.p, never.status, never.reliable) == (0, js.Status.EXTINCT, False)
    assert never.interval()[0] == 0 < never.interval()[1] < 0.1
    assert "undefined" in str(never) and len(never.samples) == 0
    assert js.estimate(KEY, js.Exceedance(lambda x: 0, NORMAL, 0), method).p == 1


@pytest.mark.parametrize("method", [None, js.AMS(200)])
@pytest.mark.parametrize(
    "problem",
    [
        js.Exceedance(lambda x: jnp.minimum(x, 3), NORMAL, 5, event=">"),
        js.Exceedance(jnp.tanh, NORMAL, 2),
    ],
)
def test_unreachable(problem, method):
    result = js.estimate(KEY, problem, method, throw=False)
    assert result.p == 0 or (np.isnan(result.p) and result.status == js.Status.LEVEL_LIMIT)


def test_not_rare_and_direction():
    assert js.estimate(KEY, tail(5000, "<")).p == 1
    low, high = js.estimate(KEY, tail(4, "<")).interval()
    assert 0.999 < low <= 1 - Q(4) <= high
    result = js.estimate(KEY, tail(-4, "<"))
    assert_near(result, Q(4), most_error=0.2)
    assert np.all(result.samples < -4) and np.all(np.diff(result.levels) < 0)
    assert -4 < result.levels[-1] < result.levels[0] < 0
    assert js.estimate(KEY, brownian(2.0, start=3.0).problem).p == 1


@pytest.mark.quick
def test_samples_are_in_the_users_units():
    result = js.estimate(KEY, js.Exceedance(identity, js.inputs.Normal(10, 2), 18))
    assert_near(result, Q(4), most_error=0.2)
    assert result.samples.min() >= 18


def test_nan_score_shows_its_input():
    problem = js.Exceedance(lambda x: jnp.where(x[1] >= 1, jnp.nan, x[0]), PLANE, 4)
    with pytest.raises(js.SimulationError, match=r"NaN for the input \[\S+, [1-9]\.\d+\]"):
        js.estimate(KEY, problem)
    result = js.estimate(KEY, problem, throw=False)
    assert np.isnan(result.p) and result.status == js.Status.NAN and "fault" in str(result)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_diffusion_that_blows_up_shows_its_state(sign):
    process = js.Diffusion(jax.tree_util.Partial(lambda s, t, x: s * x**2, 1.0 * sign), 0.1, 0.5)
    problem = js.FirstPassage(process, 2.0 * sign, jnp.tanh, 2.0, horizon=100)
    with pytest.raises(js.SimulationError, match=r"state -?\d"):
        js.estimate(KEY, problem, js.AMS(100))


@pytest.mark.slow
def test_far_tail_and_underflow():
    results = repeat(js.Exceedance(identity, js.inputs.Exponential(), 30), None, 30)
    assert_calibrated(results, math.exp(-30))
    assert np.isfinite(results[0].samples).all()
    result = js.estimate(KEY, tail(15))
    assert_near(result, 10**-50.435, most_error=0.5)
    assert "e-51" in str(result).splitlines()[0]


@pytest.mark.slow
def test_endless_path_and_level_limit_name_their_options():
    endless = js.FirstPassage(js.MarkovChain(lambda key, x: x), 0, identity, 1)
    with pytest.raises(js.SimulationError, match="max_steps=1000000"):
        js.estimate(KEY, endless, js.AMS(100))
    with pytest.raises(js.SimulationError, match="max_levels=3"):
        js.estimate(KEY, tail(6), js.SubsetSimulation(100, max_levels=3))


@pytest.mark.slow
def test_memory_does_not_grow_with_path_length():
    def memory(steps):
        process = js.Diffusion(lambda t, x: 0.0, 1.0, 1.0)
        problem = js.FirstPassage(process, 0.0, identity, 1e3, horizon=steps, max_steps=steps)
        job = make_job(problem, js.AMS(10_000))
        stage = jax.eval_shape(job.init, jnp.zeros(2, jnp.uint32), 0)
        return jax.jit(job.to_end).lower(stage).compile().memory_analysis().temp_size_in_bytes

    assert memory(100_000) <= 1.05 * memory(100) < 5e6


@pytest.mark.slow
@pytest.mark.parametrize("make", [tail, lambda threshold: brownian(threshold).problem])
def test_loops_compile_once(make, caplog):
    js.estimate(KEY, make(2.0), js.AMS(100))
    many_keys = list(keys(200))  # Making a key may compile a program of JAX's own.
    arrays = len(jax.live_arrays())
    with jax.log_compiles():
        for key, threshold in zip(many_keys, np.linspace(1.5, 3, 200), strict=True):
            js.estimate(key, make(threshold), js.AMS(100))
    assert "Compiling" not in caplog.text and len(jax.live_arrays()) < arrays + 10


def test_a_changed_closure_is_seen():
    shift = [0.0]
    problem = js.Exceedance(lambda x: x + shift[0], NORMAL, 0.0)
    assert js.estimate(KEY, problem, js.MonteCarlo(100)).p < 0.8
    shift[0] = 100.0
    assert js.estimate(KEY, problem, js.MonteCarlo(100)).p == 1


@pytest.mark.parametrize("score", [float, lambda x: x if x > 0 else 0, special.erf, np.sort])
def test_untraceable_scores_name_the_remedy(score):
    with pytest.raises(TypeError, match=r"js\.blackbox"):
        js.estimate(KEY, js.Exceedance(score, NORMAL, 1))


def run(problem, method=None, **options):
    return js.estimate(KEY, problem, method, **options)


PATH = brownian().problem
WALK = js.Diffusion(lambda t, x: 0.0, 1.0, 0.1)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("n", lambda: js.AMS(0)),
        ("n", lambda: js.AMS(10.5)),
        ("keep", lambda: js.AMS(100, 1.0)),
        ("keep", lambda: js.SubsetSimulation(4)),
        ("estimator", lambda: js.LastParticle(100, estimator="best")),
        ("splits", lambda: js.Branching(10, [1, 2], [2, 2, 2])),
        ("dt", lambda: js.Diffusion(lambda t, x: x, 1.0, 0)),
        ("drift", lambda: js.Diffusion(1.0, 1.0, 0.1)),
        ("event", lambda: tail(1, "==")),
        ("threshold", lambda: tail(np.nan)),
        ("threshold", lambda: run(tail(None))),
        ("inputs", lambda: js.Exceedance(identity, [NORMAL, "3"], 1)),
        ("scale", lambda: js.inputs.Normal(0, -1)),
        ("cov", lambda: js.inputs.MultivariateNormal([0, 0], [[1, 2], [2, 1]])),
        ("floor", lambda: js.FirstPassage(WALK, 0.0, identity, 1.0, floor=2.0)),
        (
            "monitor",
            lambda: js.FirstPassage(js.MarkovChain(max), 0, identity, 1, monitor="continuous"),
        ),
        ("key", lambda: js.estimate(0, PATH)),
        ("problem", lambda: run(brownian())),
        ("score", lambda: run(js.Exceedance(identity, PLANE, 1))),
        (
            "noise",
            lambda: run(js.FirstPassage(js.Diffusion(WALK.drift, np.ones(3), 1), 0.0, abs, 1)),
        ),
        ("stop", lambda: run(js.FirstPassage(WALK, 0.0, identity, 1, stop=identity))),
        ("levels", lambda: run(PATH, js.FixedEffort(10, [3, 2]))),
        ("levels", lambda: run(PATH, js.FixedEffort(10, [3, 6]))),
        ("method", lambda: run(PATH, js.SubsetSimulation(100))),
        ("guide", lambda: run(tail(1), js.AMS(100, guide=max))),
        ("kernel", lambda: run(PATH, js.AMS(100, kernel=js.kernels.PCN()))),
        ("replicas", lambda: run(PATH, replicas=0)),
        ("max_cost", lambda: run(PATH, max_cost=10)),
        ("checkpoint", lambda: run(PATH, checkpoint="no/such/folder/run")),
        ("progress", lambda: jax.jit(lambda: run(PATH, progress=True))()),
        ("rel_error", lambda: jax.jit(lambda: run(PATH, rel_error=0.1))()),
        ("executor", lambda: js.blackbox(abs, executor=4)),
        ("p", lambda: js.quantile(KEY, PATH, 0)),
    ],
)
def test_bad_arguments_and_unused_options_are_refused_by_name(name, call):
    with pytest.raises((ValueError, TypeError), match=f"`{name}"):
        call()


@pytest.mark.quick
def test_importing_changes_no_setting_and_starts_no_backend():
    python("""
        import jax, sys
        before = dict(jax.config.values)
        import jaxsplit
        assert all(jax.config.values[name] == value for name, value in before.items())
        assert not {"matplotlib", "optax", "scipy.stats"} & set(sys.modules)
        jax.config.update("jax_num_cpu_devices", 2)
    """)
