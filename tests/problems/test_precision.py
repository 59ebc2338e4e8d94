"""Numbers that float32 cannot hold: the right answer, or a flag that names the remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsplit as js
from jaxsplit.inputs import LogNormal, Normal, Transformed, Uniform

from ..support import KEY, NORMAL, Q, assert_near, assert_same, float64, identity, keys

pytestmark = [
    pytest.mark.filterwarnings("error::jaxsplit.ReliabilityWarning"),
    pytest.mark.usefixtures("unoptimised"),
]
CHARGE, NARROW = 1.6e-19, Normal(1550, 1e-4)


def energy(y):
    return (y * CHARGE) ** 2 * 1e-3


def walk(start, noise, score, threshold, **options):
    process = js.Diffusion(lambda t, x: 0.0, noise, 0.1)
    return js.FirstPassage(process, start, score, threshold, horizon=1, **options)


def rare(draw):
    chain = js.MarkovChain(lambda key, x: x + draw(key))
    return js.FirstPassage(chain, 0, identity, 1, horizon=1000)


TOO_COARSE = {
    "threshold": js.Exceedance(energy, LogNormal(0, 0.25), energy(np.e)),
    "margin": js.Exceedance(lambda y: energy(y) - energy(np.e), LogNormal(0, 0.25), 0),
    "literal": js.Exceedance(lambda x: 1e-50 * (x - 4), NORMAL, 0),
    "overflow": js.Exceedance(lambda x: jnp.cbrt(jnp.exp(30 * x)), NORMAL, np.exp(40)),
    "law": js.Exceedance(identity, NARROW, 1550.0004),
    "width": js.Exceedance(lambda y: y - 1550, Uniform(1550, 1550.00001), 0.99e-5),
    "transform": js.Exceedance(
        lambda y: jnp.abs(y) - 1550, Transformed(lambda z: 1550 + 1e-4 * z), 4e-4
    ),
    "offset": js.Exceedance(lambda x: 1e7 + x, NORMAL, 1e7 + 4),
    "cancellation": js.Exceedance(
        lambda x: jnp.sqrt(1e12 + 4e6 * x) - 1e6 - 0.125 * x**0, Normal(0, 0.02), 0.03
    ),
    "saturation": js.Exceedance(lambda x: 1 - jax.nn.sigmoid(5 * x), NORMAL, 2e-9, event="<"),
    "integer": js.Exceedance(lambda k: 2**26 + k, js.inputs.Poisson(3.0), 2**26 + 15),
    "state": walk(1550.0, 1e-4, lambda x: x - 1550, 4e-4),
    "path score": walk(0.0, 1.0, lambda x: 1e7 + x, 1e7 + 4),
    "chain": js.FirstPassage(
        js.MarkovChain(lambda key, x: x + 1e-4 * jax.random.normal(key)),
        1550.0,
        lambda x: x - 1550,
        1e-3,
        horizon=10,
    ),
    "bernoulli": rare(lambda key: jax.random.bernoulli(key, 1e-9)),
    "uniform": rare(lambda key: jax.random.uniform(key) * 2 > 2 - 1e-6),
    "choice": rare(lambda key: jax.random.choice(key, 2, p=jnp.array([1, 1e-9]))),
    "categorical": rare(lambda key: jax.random.categorical(key, jnp.array([0.0, -20.0]))),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(
            x, marks=[pytest.mark.quick] * (x in ("margin", "literal", "bernoulli", "choice"))
        )
        for x in TOO_COARSE
    ],
)
def test_too_little_precision_is_flagged(name):
    problem = TOO_COARSE[name]
    method = js.AMS(300) if isinstance(problem, js.FirstPassage) else js.SubsetSimulation(2000)
    with pytest.warns(js.ReliabilityWarning, match="jax_enable_x64"):
        assert not js.estimate(KEY, problem, method).reliable


@pytest.mark.parametrize("name", ["threshold", "law", "offset"])
def test_float64_gets_the_answer(name):
    with float64():
        assert_near(js.estimate(KEY, TOO_COARSE[name]), Q(4), most_error=0.2)


@pytest.mark.slow
def test_every_entry_point_sees_it():
    assert not jax.jit(
        lambda key: js.estimate(key, TOO_COARSE["offset"], js.MonteCarlo(10**5)).reliable
    )(KEY)
    for call in (
        lambda: js.quantile(KEY, js.Exceedance(lambda y: y - 1550, NARROW), 1e-6),
        lambda: js.sensitivity(
            KEY,
            lambda m: js.Exceedance(identity, Normal(m, 1e-4), 1550.0003),
            1550.0,
            js.MonteCarlo(10**5),
        ),
        lambda: js.reactive_paths(KEY, TOO_COARSE["state"], js.AMS(100), count=1),
        lambda: js.placement.hitting_states(
            KEY, walk(1550.0, 1e-3, identity, 1550.002), [1550.001], 300
        ),
    ):
        with pytest.warns(js.ReliabilityWarning, match="jax_enable_x64"):
            call()


@pytest.mark.parametrize(
    ("score", "threshold", "event", "p"),
    [
        (lambda x: jnp.floor(x) + 1, 5, ">=", Q(4)),
        (lambda x: jnp.round(x, 1), 4.1, ">=", Q(4.05)),
        (lambda x: jnp.minimum(x, 4), 4, ">=", Q(4)),
        (lambda x: x - jnp.minimum(x, 2), 0, "<=", 1 - Q(2)),
        (lambda x: 10**7 + jnp.floor(x).astype(int), 10**7 + 4, ">=", Q(4)),
        (jnp.floor, 3.00000001, ">=", Q(4)),
    ],
)
def test_true_ties_are_no_rounding(score, threshold, event, p):
    result = js.estimate(KEY, js.Exceedance(score, NORMAL, threshold, event=event))
    assert result.reliable
    assert_near(result, p, most_error=0.2)


@pytest.mark.slow
def test_the_documented_draw_is_right_for_small_chances():
    # Plain draws would give 1.2e-7 each, and so twelve times as many hits.
    problem = rare(lambda key: jax.random.bernoulli(key, 1e-8, (100,), mode="high").any())
    step = jax.jit(jax.vmap(problem.process.step, (0, None)))
    hits = sum(int(step(jax.random.split(key, 100_000), 0).sum()) for key in keys(30))
    assert hits <= stats.poisson.isf(1e-4, 3)
    with pytest.warns(js.ReliabilityWarning) as caught:
        js.estimate(KEY, problem, js.MonteCarlo(10))
    assert "uniform draw" not in str(caught[0].message)


@pytest.mark.parametrize(
    ("score", "law", "threshold"),
    [
        (lambda x: 1e7 + x, NORMAL, 1e7 + 4),
        (lambda x: 1e12 + x, NORMAL, 1e12 + 4),
        (lambda x: 1e-50 * (x - 4), NORMAL, 0),
        (energy, LogNormal(0, 0.25), energy(np.e)),
        (lambda y: y - 1550, NARROW, 4e-4),
    ],
)
def test_a_black_box_keeps_its_float64_meaning(score, law, threshold, tmp_path):
    sizes = []
    box = js.blackbox(lambda x: sizes.append(len(x)) or score(x), vectorized=True)
    call = KEY, js.Exceedance(box, law, threshold), js.SubsetSimulation(4000)
    result = js.estimate(*call, checkpoint=tmp_path / "run")
    assert_near(result, Q(4), most_error=0.3)
    assert result.cost == sum(sizes) and result.tail(threshold) == pytest.approx(result.p)
    if law is NARROW or threshold == 0:
        assert_same(js.estimate(*call, checkpoint=tmp_path / "run"), result)


@pytest.mark.slow
def test_a_black_box_under_jit_and_in_a_quantile():
    problem = js.Exceedance(js.blackbox(lambda x: 1e7 + x, vectorized=True), NORMAL, 1e7 + 4)
    assert_near(jax.jit(lambda key: js.estimate(key, problem))(KEY), Q(4), most_error=0.3)
    low, high = js.quantile(KEY, problem, Q(4.3)).interval(0.9999)
    assert 1e7 + 4.2 < low < 1e7 + 4.3 < high < 1e7 + 4.4
