"""With the lanes last, a function gives what it gives under `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsplit.backend.columns import lanes_last
from jaxsplit.processes.jumps.reactions import chances_needed, choose_reaction

from ..backend.operations import OPERATIONS, types_of

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("unoptimised")]


def test_every_operation():
    names = [name for name in OPERATIONS if "float32" in types_of(name)]
    x = np.random.default_rng(0).uniform(0, 6, (6, 3)).astype(np.float32)

    def every(x):
        return {name: OPERATIONS[name](x, 0) for name in names}

    ours, theirs = jax.jit(lambda x: (lanes_last(every)(x), jax.vmap(every, -1, -1)(x)))(x)
    for name in names:
        np.testing.assert_allclose(ours[name], theirs[name], 1e-5, 1e-6, err_msg=name)


def whole_tree_sample(rates, chances):
    """Every round in full. Stored paths are replayed by this choice, so it must not change."""
    entries = list(enumerate(np.pad(rates, (0, 2 ** len(chances) - len(rates)))))
    for chance in chances:
        half = len(entries) // 2
        entries = [
            (i if (chance * (a + b) <= min(a, b)) == (a < b) else j, a + b)
            for (i, a), (j, b) in zip(entries[:half], entries[half:], strict=True)
        ]
    return entries[0][0]


@pytest.mark.parametrize("reactions", [17, 100, 700])
def test_groups_choose_as_a_whole_tree_sample_does(reactions):
    rng = np.random.default_rng(reactions)
    rates = np.float32(
        0.1 * rng.integers(3, size=(reactions, 50))
    )  # Many sums tie, up to rounding.
    rates[3, 0] = -1e-9
    chances = np.float32(rng.random((chances_needed(reactions), 50)))
    chosen, totals = jax.jit(lanes_last(choose_reaction))(rates, list(chances))
    assert jnp.isnan(totals[0])
    np.testing.assert_allclose(totals[1:], rates.sum(0)[1:], 1e-5)
    assert chosen[1:].tolist() == list(map(whole_tree_sample, rates.T[1:], chances.T[1:]))
