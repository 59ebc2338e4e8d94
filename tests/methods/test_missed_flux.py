"""Guides that are too low beside their paths: how jumps leave such states, and how they show."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from benchmarks.held_out import chance_by
from jaxsplit.base.noise import Stream, members
from jaxsplit.ensemble.committor.missed_flux import missed_flux_share
from jaxsplit.ensemble.committor.samples import Samples
from jaxsplit.ensemble.proposals import Steered, Step

from ..support import assert_mean, assert_near, identity, repeat
from .test_wide_guides import passage_of, points_at

STREAM = Stream(jnp.uint32(1), jnp.uint32(2))
UP, DOWN = 1.0, 2.0


def walk(schedule=None, **options):
    process = js.JumpProcess(lambda n: [UP, DOWN], [1, -1], schedule=schedule)
    return passage_of(js.FirstPassage(process, 5, identity, 20, **options))


@pytest.mark.parametrize("schedule", [None, [(900.0, None)]])
def test_a_path_is_not_rushed_out_of_a_pit_in_the_guide(schedule):
    passage = walk(schedule, horizon=1000.0)
    tilting = Steered(passage)
    at = points_at(passage, np.full(100_000, 5))

    def guide(time, state):
        return jnp.where(state.x == 5, -14.0, 0.0)

    @jax.jit
    def move():
        noise = tilting.noise(members(STREAM, jnp.arange(at.step.size)), at.step, 1)
        steps, log_ratio = tilting.move(lambda _: guide, at.step, at, noise, 0, ~at.ended)
        return steps.after, log_ratio, tilting.appraise_all(guide, steps).log_ratio

    after, log_ratio, appraised = move()
    np.testing.assert_allclose(appraised, log_ratio, atol=1e-4)
    soon_up = (after.x == 6) & (after.clock.value < 0.5)
    assert_mean(np.exp(log_ratio) * soon_up, -UP / (UP + DOWN) * np.expm1(-0.5 * (UP + DOWN)))


@pytest.mark.parametrize(("pit", "share"), [(0.0, 0.0), (1.0, 0.0), (10.0, 1 / 3)])
def test_the_share_that_a_pit_hides(pit, share):
    passage = walk()
    at = points_at(passage, np.full(4096, 5))
    one = jnp.ones(4096)
    samples = Samples(Step(at.step, at.state, at.state, None), one, one, one, one, at.step)

    # But for its pit this guide is exact, and a third of its jumps go down.
    def guide(time, state):
        return state.x * np.log(DOWN / UP) - pit * (state.x == 4)

    assert jax.jit(lambda: missed_flux_share(passage, guide, samples))() == pytest.approx(
        share, 1e-4
    )


@pytest.mark.slow
def test_a_toggle_whose_likeliest_way_begins_downhill_is_found_or_flagged():
    def rates(x):
        return [25 / (1 + (1.0 * x[1]) ** 9), 1.0 * x[0], 25 / (1 + (1.0 * x[0]) ** 9), 1.0 * x[1]]

    def shortfall(x):
        return jnp.maximum(6 - x[0], 0) + jnp.maximum(6 - x[1], 0)

    jumps = [[1, 0], [-1, 0], [0, 1], [0, -1]]
    p = chance_by(rates, jumps, (8, 0), lambda x: x.min(0) >= 6, 8.0, (70, 70))
    process = js.JumpProcess(rates, jumps)
    problem = js.FirstPassage(process, np.array([8, 0]), lambda x: -shortfall(x), 0, horizon=8.0)
    results = repeat(problem, js.WeightedEnsemble(200), 3)
    # The direct way, on which the first gene stays on, carries far less than this.
    assert np.median([np.exp(float(r.log_p)) for r in results]) > p / 4
    for result in results:
        if result.reliable:
            assert_near(result, p, most_error=0.3)
