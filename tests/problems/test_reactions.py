"""The choice of a reaction, checked without sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsplit.processes.jumps.reactions import FEW, choose_reaction

choose = jax.vmap(lambda rates, chance: choose_reaction(list(rates), [chance])[0], (None, 0))


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 7, 11, FEW])
def test_each_reaction_gets_a_stretch_as_long_as_its_rate_and_the_least_comes_first(count):
    table = np.random.default_rng(count).integers(0, 6, (50, count)) + np.eye(1, count)
    middles = (np.arange(81) + 0.5) / table.sum(1, keepdims=True)
    found = np.asarray(jax.vmap(choose)(jnp.asarray(table), jnp.asarray(middles)))
    for rates, chosen, chances in zip(table, found, middles, strict=True):
        assert np.bincount(chosen[chances < 1], minlength=count).tolist() == rates.tolist()
        assert np.all(np.diff(rates[chosen]) >= 0)


def test_tiny_rates_keep_their_stretches():
    rates = jnp.array([1.0, 0.0, 1e-12, 1e-4, 1e-9])
    chances = jnp.array([1e-14, 0.999e-12, 1.001e-12, 1.0005e-9, 1.0015e-9, 1.0])
    assert choose(rates, chances).tolist() == [2, 2, 4, 4, 3, 0]
