"""No answer depends on the order in which a scatter applies duplicate indices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit.parallel import scattering

from ..support import KEY, NORMAL, assert_same

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize("total", [50, 5000])
def test_sums_are_accurate_and_the_same_in_any_order(total):
    rng = np.random.default_rng(0)
    rows = rng.integers(0, 12, total)
    terms = (rng.lognormal(0, 3, total) * 1e-3**rows).astype(np.float32)
    sum_by = jax.jit(scattering.sum_by, static_argnums=2)
    sums = sum_by(rows, terms, 10)
    np.testing.assert_allclose(sums, np.bincount(rows, terms.astype(float))[:10], rtol=1e-5)
    np.testing.assert_array_equal(sums, sum_by(rows[::-1], terms[::-1], 10))


def in_reverse(update):
    """An update of `x.at[rows]` that applies its terms from the last to the first."""

    def reversed_update(self, values, **options):
        index = self.index if isinstance(self.index, tuple) else (self.index,)
        if not all(getattr(part, "ndim", 0) for part in index):
            return update(self, values, **options)
        index = jnp.broadcast_arrays(*index)
        axes = tuple(range(index[0].ndim))
        values = jnp.broadcast_to(values, index[0].shape + self.array.shape[len(index) :])
        flipped = self.array.at[tuple(jnp.flip(part, axes) for part in index)]
        return update(flipped, jnp.flip(values, axes), **options)

    return reversed_update


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "method"),
    [
        (js.models.gene_expression(14, horizon=1.0).problem, js.WeightedEnsemble(200)),
        (js.Exceedance(lambda x: jnp.floor(x / 2.5), NORMAL, 1), js.LastParticle(100, pool=1)),
    ],
)
def test_a_run_with_every_scatter_reversed(problem, method, monkeypatch):
    forwards = js.estimate(KEY, problem, method)
    indexed = type(jnp.zeros(1).at[0])
    for name in ("set", "add"):
        monkeypatch.setattr(indexed, name, in_reverse(getattr(indexed, name)))
    jax.clear_caches()
    backwards = js.estimate(KEY, problem, method)
    jax.clear_caches()
    assert_same(backwards, forwards)
