"""States and functions that cannot work, and what the message says of each."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js

from ..support import KEY, Q, assert_near, identity

pytestmark = pytest.mark.usefixtures("unoptimised")
slow = pytest.mark.slow


def blows_up(key, x):
    first, second = jax.random.split(key)
    return jnp.where(jax.random.uniform(first) < 0.01, jnp.inf, x + jax.random.normal(second))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "score", "method"),
    [
        (blows_up, identity, js.MonteCarlo(500)),
        pytest.param(blows_up, lambda x: jnp.minimum(x, 9), js.WeightedEnsemble(200), marks=slow),
        pytest.param(
            js.blackbox(lambda rng, x: np.inf if rng.random() < 0.01 else x + rng.normal()),
            identity,
            js.AMS(200),
            marks=slow,
        ),
    ],
)
def test_a_state_that_blows_up_is_no_hit(step, score, method):
    problem = js.FirstPassage(js.MarkovChain(step), 0.0, score, 9.0, horizon=4)
    with pytest.raises(js.SimulationError, match="no longer finite"):
        js.estimate(KEY, problem, method)


def test_an_infinity_that_the_score_does_not_read_is_a_value():
    def step(key, x):
        return {"load": jax.random.normal(key), "next repair": jnp.inf}

    start = {"load": 0.0, "next repair": 1.0}
    problem = js.FirstPassage(js.MarkovChain(step), start, lambda x: x["load"], 1.0, horizon=1)
    assert_near(js.estimate(KEY, problem, js.MonteCarlo(2000)), Q(1))


def from_the_states_key(_, state):
    key, draw = jax.random.split(state[1])
    return state[0] + jax.random.normal(draw), key


@pytest.mark.quick
@pytest.mark.parametrize(
    ("process", "key", "message"),
    [
        (js.MarkovChain(from_the_states_key), KEY, "holds a random key"),
        (js.JumpProcess(lambda x: [1.0], lambda x, i: (x[0] + 1, x[1])), KEY, "holds a random key"),
        (js.MarkovChain(from_the_states_key), jax.random.key_data(KEY), "none from the key"),
    ],
)
def test_a_key_in_the_state(process, key, message):
    problem = js.FirstPassage(process, (0.0, key), lambda x: x[0], 3.0, horizon=5)
    with pytest.raises((TypeError, ValueError), match=message):
        js.estimate(KEY, problem)


@pytest.mark.parametrize("table", [np.array([0.5, 0.4, 0.3]), [0.5, 0.4, 0.3]])
def test_a_table_indexed_by_the_state(table):
    chain = js.MarkovChain(lambda key, s: s + jax.random.bernoulli(key, table[s]))
    with pytest.raises(TypeError, match=r"jnp\.asarray\(table\)"):
        js.estimate(KEY, js.FirstPassage(chain, 0, identity, 3, horizon=5))


def test_a_boolean_score_gives_no_passage_time_and_says_so_soon():
    queue = js.JumpProcess(lambda n: [1.0, 2.0 * (n > 0)], [1, -1])
    found = js.passage_time(KEY, js.FirstPassage(queue, 0, lambda n: n >= 40, 1))
    assert "how near the threshold" in found.warning and found.cost < 3e6


def test_a_module_that_draws_from_a_state_of_its_own():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Dropout:
        """As in Flax's NNX, a call moves the module's own key on."""

        key: jax.Array

        def __call__(self, x):
            self.key, own = jax.random.split(self.key)
            return jnp.sum(x * jax.random.bernoulli(own, 0.5, x.shape))

    with pytest.raises(TypeError, match="module that draws random numbers"):
        js.estimate(KEY, js.Exceedance(Dropout(KEY), js.inputs.Normal(shape=4), 8.0))
