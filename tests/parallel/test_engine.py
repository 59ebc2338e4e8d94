import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxsplit.base import arrays, noise, platforms
from jaxsplit.parallel import selection

pytestmark = pytest.mark.quick
STREAM = noise.Stream(jnp.uint32(7), jnp.uint32(11))


def test_the_cipher_is_threefry():
    ours = noise.derive(STREAM, 3, 4)
    assert list(ours) == list(threefry_2x32(jnp.stack(STREAM), jnp.array([3, 4], jnp.uint32)))


def test_normals_are_normal_and_independent():
    z = np.asarray(noise.normals(noise.members(STREAM, arrays.indices(500_000)), 0, 4), float)
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-4
    columns = np.hstack([z[1:], z[:-1], z[1:] ** 2])
    assert np.abs(np.corrcoef(columns.T) - np.eye(12)).max() < 5 / np.sqrt(len(z))


def test_normals_reach_beyond_jaxs_own(monkeypatch):
    zero = jnp.zeros((), jnp.uint32)
    monkeypatch.setattr(noise, "derive", lambda *_: noise.Stream(zero, zero))
    assert abs(noise.normal_pairs(STREAM, 0, 0)) > 7.5


@pytest.mark.parametrize("settings", [platforms.CPU, platforms.ACCELERATOR])
def test_selection_agrees_with_sorting(settings, monkeypatch):
    monkeypatch.setattr(platforms, "settings", lambda: settings)
    select = jax.jit(lambda x, k: selection.kth_smallest(x, k))
    generator = np.random.default_rng(0)
    for _ in range(200):
        x = generator.normal(size=50) * 10.0 ** generator.integers(-20, 20)
        x = generator.choice(np.append(x, [0, -np.inf, np.inf]), 50).astype(np.float32)
        k = generator.integers(1, 51)
        assert select(x, k) == np.sort(x)[k - 1]
    np.testing.assert_array_equal(selection.ranked(jnp.asarray(x), np.arange(50)), np.sort(x))


def test_counters_pass_two_to_the_32_and_sums_do_not_drift():
    big = arrays.Counter.of(np.uint32(3 * 2**30))
    assert tuple(big.plus(big).plus(big)) == (2, 2**30)
    total = jax.lax.fori_loop(0, 10**6, lambda _, s: s.plus(jnp.float32(-1e-4)), arrays.Sum.zero())
    assert total.value == pytest.approx(-100, rel=1e-6)
