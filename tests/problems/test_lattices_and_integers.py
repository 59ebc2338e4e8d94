"""Counts that outgrow 32 bits, and sums of tenths: each against its exact answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxsplit as js
from jaxsplit.backend.tracing import trace_score

from ..exact import birth_and_death, walk_reaches
from ..support import KEY, assert_near, float64, identity

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow
ENSEMBLE = js.WeightedEnsemble(2000)
TABLE = np.array([3.0, 5.0, 7.0])


def assert_right(result, truth):
    assert result.reliable, result.warning
    assert_near(result, truth, most_error=0.2)


def hill(n):
    return [100 + 60 * n**4 / (150**4 + n**4), 1.0 * n]


def test_a_hill_rate_on_integer_counts():
    problem = js.FirstPassage(js.JumpProcess(hill, [1, -1]), 120, identity, 230, horizon=5.0)
    truth = birth_and_death(hill, start=120, top=230, time=5.0)
    assert truth == pytest.approx(3.62e-11, rel=2e-3)
    assert_right(js.estimate(KEY, problem, ENSEMBLE), truth)


@slow
def test_a_dimerisation_rate_on_large_counts():
    def rates(n):
        return [49.0 + 0 * n, n * (n - 1) * 1e-8]

    problem = js.FirstPassage(js.JumpProcess(rates, [1, -1]), 70_000, identity, 70_045, horizon=1)
    truth = birth_and_death(rates, start=70_000, top=70_045, time=1.0, bottom=69_800)
    assert_right(js.estimate(KEY, problem, ENSEMBLE), truth)


N = 70_001
ARITHMETIC = {
    "power": (lambda n: n**3, N**3),
    "pairs": (lambda n: n * (n - 1) // 2, N * (N - 1) // 2),
    "capped": (lambda n: jnp.minimum(n * n, 100), 100),
    "compared": (lambda n: jnp.where(n * n > 2**30, 1.0, 0.0), 1),
    "product": (lambda n: jnp.prod(n - jnp.arange(3)), N * (N - 1) * (N - 2)),
    "dot": (lambda n: jnp.stack([n, n]) @ jnp.stack([n, n]), 2 * N * N),
    "sum": (lambda n: jnp.full(40_000, n).sum(), 40_000 * N),
    "exponent": (lambda n: 3 ** (n - 69_976), 3**25),
    "scatter": (lambda n: jnp.zeros(2, int).at[1].add(n * n)[1], N * N),
    "branch": (lambda n: lax.cond(n > 0, lambda: n * n, lambda: n), N * N),
    "scan": (lambda n: lax.fori_loop(0, 3, lambda i, x: x * (n - i), 1), N * (N - 1) * (N - 2)),
    "while": (lambda n: lax.while_loop(lambda x: x < 2**30, lambda x: x * n, n), N * N),
    "narrow": (lambda n: (n - 69_901).astype(jnp.int8) ** 2, 100**2),
    "unsigned": (lambda n: jnp.maximum((n - N).astype(jnp.uint8) - 1, 0), 0),
    "from a float": (lambda n: (1e6 * n).astype(int), 1e6 * N),
    "index": (lambda n: jnp.asarray(TABLE)[n * 2 - 140_000] * n**2, 7 * N * N),
    "cancelled": (lambda n: (n * n - (n - 1) * (n + 1)) * 1.0, 1),
    "low bits": (lambda n: n * n % 16, N * N % 16),
    "hash": (lambda n: (n.astype(jnp.uint32) ** 3 >> 20).astype(float), N**3 % 2**32 >> 20),
}


@pytest.mark.quick
def test_integer_arithmetic_gives_pythons_values():
    example = jax.ShapeDtypeStruct((), jnp.int32)
    scores = {name: trace_score(function, example) for name, (function, _) in ARITHMETIC.items()}
    found = jax.jit(lambda n: {name: score(n) for name, score in scores.items()})(jnp.int32(N))
    assert jax.tree.map(float, found) == pytest.approx(
        {name: value for name, (_, value) in ARITHMETIC.items()}, rel=1e-6
    )


def test_a_power_of_an_integer_input():
    problem = js.Exceedance(lambda k: k**5, js.inputs.Poisson(60.0), 74.5**5)
    assert_right(js.estimate(KEY, problem, js.MonteCarlo(5000)), stats.poisson.sf(74, 60))


def test_a_state_that_outgrows_its_type_is_a_fault():
    chain = js.MarkovChain(lambda key, sent: sent + 10**8 * jax.random.bernoulli(key))
    problem = js.FirstPassage(chain, 0, identity, 3e9, horizon=50)
    with pytest.raises(js.SimulationError, match=r"outgrew its type.*with floats"):
        js.estimate(KEY, problem, js.MonteCarlo(200))


def test_a_constant_too_large_for_jax_is_explained():
    process = js.JumpProcess(lambda n: [n**4 / (300**4 + n**4), 1.0 * n], [1, -1])
    with pytest.raises(OverflowError, match="as a float"):
        js.estimate(KEY, js.FirstPassage(process, 1, identity, 9, horizon=1))


@pytest.mark.quick
def test_a_caret_in_a_rate_is_warned_of():
    process = js.JumpProcess(lambda n: [1.0, 0.1 * (n ^ 2)], [1, -1])
    with pytest.warns(js.ReliabilityWarning, match=r"\*\*"):
        jax.eval_shape(lambda: js.estimate(KEY, js.FirstPassage(process, 1, identity, 9, floor=0)))


CELL = js.JumpProcess(lambda c: [20.0, jnp.maximum(10 * c, 0)], [0.1, -0.1])


def test_jumps_of_a_tenth():
    problem = js.FirstPassage(CELL, 2.0, identity, 5.0, horizon=5.0)
    truth = birth_and_death(lambda n: [20.0 + 0 * n, n], start=20, top=50, time=5.0)
    assert truth == pytest.approx(7.37e-7, rel=2e-3)
    assert_right(js.estimate(KEY, problem, ENSEMBLE), truth)


@slow
def test_extinction_by_thirds_in_float64():
    process = js.JumpProcess(lambda c: [6.0, jnp.maximum(3 * c, 0)], [1 / 3, -1 / 3])
    problem = js.FirstPassage(process, 7 / 3, identity, 0.0, horizon=2.0, event="<=")
    truth = birth_and_death(lambda m: [60.0 - m, 6.0 + 0 * m], start=53, top=60, time=2.0)
    with float64():
        assert_right(js.estimate(KEY, problem, js.MonteCarlo(40_000)), truth)


def coin(key, unit):
    return jnp.where(jax.random.bernoulli(key), unit, -unit)


def walk(step, start, threshold, score=identity, **ends):
    return js.FirstPassage(js.MarkovChain(step), start, score, threshold, **ends)


WALKS = {
    "floor": walk(lambda key, x: x + coin(key, 0.1), 0.3, 1.0, floor=0.0),
    "stop": walk(lambda key, x: x + coin(key, 0.1), 0.3, 1.0, stop=lambda x: x <= 0),
    "strict": walk(lambda key, x: x + coin(key, 0.7), 2.1, 6.3, floor=0.0, event=">"),
    "moles": walk(lambda key, x: x + coin(key, 1 / 602.2), 3 / 602.2, 10 / 602.2, floor=0.0),
    "scaled count": walk(lambda key, n: n + coin(key, 1), 14, 2.1, lambda n: 0.1 * n, floor=1.1),
    "beside a clock": walk(
        lambda key, x: x + jnp.array([jax.random.exponential(key), coin(key, 0.1)]),
        np.array([0.0, 0.3]),
        1.0,
        lambda x: x[1],
        floor=0.0,
    ),
    "simulator": walk(js.blackbox(lambda rng, x: x + rng.choice([0.1, -0.1])), 0.3, 1.0, floor=0.0),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=pytest.mark.quick if x == "floor" else slow) for x in WALKS]
)
def test_a_fair_walk_in_inexact_units(name):
    """Each starts three steps above its floor and seven below its threshold."""
    result = js.estimate(KEY, WALKS[name], js.MonteCarlo(6000 if name == "simulator" else 40_000))
    assert_right(result, walk_reaches(0.5, start=3, top=10))


@pytest.mark.parametrize("wrap", [identity, pytest.param(js.blackbox, marks=slow)])
def test_tenths_of_capacity_lost(wrap):
    def spare(failed):
        return 0.8 - sum(0.1 * failed[i] for i in range(10))

    problem = js.Exceedance(wrap(spare), js.inputs.Bernoulli(0.6, 10), 0.0, event="<=")
    assert_right(js.estimate(KEY, problem, js.MonteCarlo(3000)), stats.binom.sf(7, 10, 0.6))
    strictly = js.Exceedance(wrap(spare), problem.inputs, 0.0, event="<")
    assert_right(js.estimate(KEY, strictly, js.MonteCarlo(3000)), stats.binom.sf(8, 10, 0.6))
