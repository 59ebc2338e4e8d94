import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.placement import Operators, new_threshold
from jaxsplit.placement.stages import advise

from ..support import KEY, assert_mean, assert_variance, repeat


def random_operators(seed, size=3, levels=3):
    generator = np.random.default_rng(seed)
    shapes = [(size,), *[(size, size)] * (levels - 1), (size,)]
    return Operators([generator.random(shape) ** 3 / size for shape in shapes])


@pytest.mark.quick
def test_example_4_1():
    example = Operators([[1e-2, 0.5], [1e-1, 1e-3]])
    assert (example.p, example.gamma[1].sum()) == pytest.approx((1.5e-3, 0.51))
    np.testing.assert_allclose(example.f[1], [1e-1, 1e-3], rtol=1e-5)
    assert example.cost(100, 4) == pytest.approx(100 + 400 * 0.51)
    slope = jax.grad(lambda x: Operators([x, [1e-1, 1e-3]]).p)(jnp.array([1e-2, 0.5]))
    np.testing.assert_allclose(slope, [1e-1, 1e-3], rtol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_equations_11_and_12_agree(seed):
    operators, splits = random_operators(seed), [2.0, 7.5, 3.0]
    total = float(operators.rel_variance(10, splits).total)
    assert operators.stage_variances(10, splits).sum() == pytest.approx(total, rel=1e-4)
    for gamma, f in zip(operators.gamma, operators.f, strict=True):
        assert gamma @ f == pytest.approx(float(operators.p), rel=1e-4)


@pytest.mark.slow
def test_the_formula_matches_a_simulated_chain_and_a_pilot_finds_its_operators():
    table = np.array([[[0.05, 0.6]] * 2, [[0.7, 0.1], [0.01, 0.1]], [[0.6, 0], [0.02, 0]]])
    operators = Operators([table[0, 0], table[1], table[2, :, 0]])

    def step(key, state):
        subset = jnp.sum(jax.random.uniform(key) > jnp.cumsum(jnp.asarray(table)[state]))
        return jnp.where(subset < 2, state[0] + 1, -1), subset % 2

    problem = js.FirstPassage(js.MarkovChain(step), (0, 0), lambda s: s[0], 3, floor=-1)
    results = repeat(problem, js.Branching(100, [1, 2], [4, 3]), 700)
    variance = operators.rel_variance(100, [4, 3])
    assert variance.shape > variance.position
    assert_variance([r.p / operators.p for r in results], float(variance.total))
    assert_mean([r.cost for r in results], float(operators.cost(100, [4, 3])))
    found = js.placement.pilot_operators(KEY, problem, [1, 2], lambda s: s[1], n=100_000)
    for a, b in zip(found.transitions, operators.transitions, strict=True):
        np.testing.assert_allclose(a, b, atol=4 * 0.5 / 7000**0.5)


def test_proposition_5_2():
    assert new_threshold(0.0).split == pytest.approx(2 * (1 + 2**0.5))
    assert new_threshold(1 / 9 - 1e-6).split == pytest.approx(3, rel=1e-4)
    assert not new_threshold(0.12).useful
    for beta in (0.01, 0.05, 0.1):
        _, g, split = map(float, new_threshold(beta))
        operators = Operators([[g], [beta / g]])
        assert g == pytest.approx((1 - 3 * beta) / 2) and operators.advise(split).keep.all()
        assert (1 / g - 1 + (1 / beta - 1 / g) / split) * (1 + split * g) < 1 / beta - 1
    assert not Operators([[1 / 3], [0.36]]).advise(3.0).keep.any()


def test_advice_agrees_with_the_papers_polynomial():
    generator = np.random.default_rng(0)
    for _ in range(30):
        (g, h, a), r = generator.uniform(0.05, 0.95, 3), generator.uniform(1, 12)
        stages = Operators([[g], [h]]).stages_at()._replace(cost=jnp.array([a, 1 - a]))
        c = r * (r * g * h - 1) * (1 - a)
        q = -(g**2) * c + g * (c - a * (r - 1)) + (r - 1) * g * h * a
        assert advise(stages, jnp.array([r]), jnp.ones(1)).keep[0] == (q < 0)


@pytest.mark.parametrize("unit_cost", [jnp.ones_like, lambda g: 1 - jnp.log(g)])
def test_perturbation_evens_a_threshold_at_equal_cost(unit_cost):
    before = Operators([[1e-2, 0.5], [1e-1, 1e-3]])
    after = before.perturb(1, 20.0, unit_cost)
    assert after.p == pytest.approx(float(before.p), rel=1e-4)
    np.testing.assert_allclose(*(x.cost(1, 20.0, unit_cost) for x in (after, before)), rtol=1e-4)
    assert after.rel_variance(1, 20.0).shape < 1e-4 < before.rel_variance(1, 20.0).shape
