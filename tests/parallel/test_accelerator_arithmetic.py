"""What an accelerator works out in its own way agrees with NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsplit.base import platforms
from jaxsplit.base.arrays import MOST_TERMS, Counter
from jaxsplit.parallel import factors, scattering


@pytest.fixture(autouse=True)
def on_an_accelerator(monkeypatch):
    monkeypatch.setattr(platforms, "settings", lambda: platforms.ACCELERATOR)


def covariances(count, size):
    rows = np.random.default_rng(size).normal(size=(count, size, 3 * size))
    return (rows @ rows.mT / size).astype(np.float32)


@pytest.mark.parametrize("size", [1, 8, 40])
def test_cholesky_factors_and_their_inverses(size):
    matrices = covariances(3, size)
    lower, inverses = jax.jit(lambda x: factors.cholesky(x))(matrices)
    np.testing.assert_allclose(lower, np.linalg.cholesky(matrices), atol=1e-5)
    np.testing.assert_allclose(inverses, np.linalg.inv(np.linalg.cholesky(matrices)), atol=1e-5)
    assert np.isnan(factors.cholesky(-matrices[0])[0]).any()


def test_a_singular_system_has_a_solution():
    rng = np.random.default_rng(0)
    moves = rng.integers(-2, 3, (30, 12)).astype(np.float32)
    moves[:, 5] = -moves[:, :5].sum(1)  # A conservation law.
    gram, right = moves.T @ moves, moves.T @ rng.normal(size=(30, 2)).astype(np.float32)
    np.testing.assert_allclose(gram @ factors.solve_symmetric(gram, right), right, atol=1e-3)


@pytest.mark.parametrize("first", [np.eye(9)[0], np.linspace(1, 2, 9)])
def test_orthonormal_columns_repeat_no_direction(first):
    other = np.cos(np.arange(9.0))
    vectors = np.column_stack([first, 0.3 * first, other, 0 * other]).astype(np.float32)
    found = np.asarray(factors.orthonormal(jnp.asarray(vectors)))
    products = found.T @ found
    np.testing.assert_allclose(products, np.diag(np.round(np.diag(products))), atol=1e-5)
    np.testing.assert_allclose(found @ (found.T @ vectors), vectors, atol=1e-5)


def test_a_segment_sum_is_the_same_in_any_order_and_has_its_derivative():
    rng = np.random.default_rng(0)
    terms, rows = rng.lognormal(0, 3, (5000, 2)).astype(np.float32), rng.integers(0, 7, 5000)
    total = scattering.segment_sum(terms, rows, 7)
    np.testing.assert_array_equal(total, scattering.segment_sum(terms[::-1], rows[::-1], 7))
    np.testing.assert_allclose(total, np.eye(7)[rows].T @ terms, rtol=1e-4)
    slopes = jax.grad(lambda x: jnp.arange(7.0) @ scattering.segment_sum(x, rows, 7)[:, 0])(terms)
    np.testing.assert_array_equal(slopes, np.column_stack([rows, 0 * rows]))


def test_the_steps_of_the_widest_pool_are_counted_exactly():
    for words in (np.full(MOST_TERMS, 2**32 - 1), np.random.default_rng(0).integers(0, 2**32, 999)):
        assert Counter.of_sum(jnp.asarray(words.astype(np.uint32))).to_int() == words.sum()


def test_widths_follow_the_size_of_the_card():
    t4, h100 = (platforms.fitted(platforms.ACCELERATOR, cores) for cores in (40, 132))
    assert (t4.path_lanes, t4.ensemble_slots, t4.training_paths) == (2**16, 2**16, 2**12)
    assert h100 == platforms.ACCELERATOR
    assert platforms.fitted(platforms.ACCELERATOR, 1).training_paths == platforms.CPU.training_paths
