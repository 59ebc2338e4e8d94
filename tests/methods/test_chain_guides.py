"""The learned guide on chains, whose steps cannot be steered."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from benchmarks.large_models import curie_weiss
from jaxsplit.ensemble.committor.schedule import Outcome, Schedule

from ..support import assert_near, repeat


def test_the_state_stays_withheld_from_a_guide_that_is_good_without_it():
    out_of_patience = Schedule.first(jnp.zeros(()), False)._replace(arrived=jnp.array(True))
    good = Outcome(*map(jnp.array, (1.0, True, True, False, 0, -9)))

    def is_withheld(schedule=out_of_patience, outcome=good, is_blind=True):
        return schedule.with_reprieve(outcome, jnp.array(is_blind)).patience > 0

    assert is_withheld()
    assert not is_withheld(is_blind=False)
    assert not is_withheld(outcome=good._replace(good=jnp.array(False)))
    assert not is_withheld(outcome=good._replace(arrived=jnp.array(False)))
    assert not is_withheld(out_of_patience._replace(exploring=jnp.array(True)))
    assert not is_withheld(out_of_patience._replace(missed=jnp.array(0.5)))


@pytest.mark.slow
def test_a_chain_of_spins_is_as_precise_as_by_ams():
    model = curie_weiss()
    error_of_ams = 0.026
    results = repeat(model.problem, js.WeightedEnsemble(10_000), 3)
    assert np.median([r.rel_error for r in results]) < error_of_ams
    for result in results:
        assert result.reliable
        assert_near(result, model.p)
