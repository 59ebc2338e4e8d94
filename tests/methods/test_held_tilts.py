"""Tilts that serve for several jumps, and the end of training."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsplit as js
from jaxsplit.base.noise import members
from jaxsplit.ensemble.committor.schedule import Outcome, Schedule
from jaxsplit.ensemble.proposals import Step
from jaxsplit.ensemble.tangents import SmoothGuide
from jaxsplit.ensemble.weighted_step import (
    can_hold,
    holding_loop,
    log2_refresh_for,
    steered,
    tilts_at,
)

from ..support import assert_mean
from .test_wide_guides import STREAM, passage_of, points_at

BLOCK = 8


def cells(kinds, score=jnp.sum, **options):
    """Molecules of several kinds come at a total rate of 4, and each goes at a rate of 1."""
    one = np.eye(kinds, dtype=int)
    process = js.JumpProcess(
        lambda x: jnp.concatenate([np.full(kinds, 4 / kinds), 1.0 * x]), np.vstack([one, -one])
    )
    return passage_of(js.FirstPassage(process, 0 * one[0], score, 99, horizon=1.0, **options))


@pytest.mark.parametrize(("kinds", "options"), [(1, {}), (1, {"after": 1.0}), (9, {"after": 1.0})])
def test_stale_tilts_leave_no_bias(kinds, options):
    passage = cells(kinds, **options)
    paths, top = 4000, 9
    smooth = SmoothGuide(passage, lambda t, x, height: (0.6 + t) * height - 0.02 * height**2)
    guide = smooth if kinds > 1 else smooth.__call__
    stepper = passage.dynamics.stepper()

    def look(now):
        return tilts_at(passage, lambda _: guide, None, now[0])

    def block(number, now):
        draws = stepper.draws(
            members(STREAM, jnp.arange(paths)), jnp.full(paths, number * BLOCK), BLOCK
        )

        def step(tilts, index, now):
            states, log_ratio = steered(passage, tilts, now[0], stepper.pick(draws, index))
            return states, now[1] + log_ratio

        return holding_loop(step, look, now, BLOCK, jnp.int32(2))

    start = points_at(passage, np.zeros((paths, kinds), int)).state, jnp.zeros(paths)
    end, log_weight = jax.jit(lambda: jax.lax.fori_loop(0, 12, block, start))()
    assert np.allclose(end.clock.value, 1)
    hits = end.x.sum(axis=1) >= top
    found = hits * np.exp(log_weight) / stats.poisson.sf(top - 1, -4 * np.expm1(-1))
    error = found.std() / paths**0.5
    assert hits.mean() > 0.1
    assert error < 0.06
    assert abs(found.mean() - 1) < 4 * error


def test_a_hurried_wait_pauses_before_its_weight_has_a_heavy_tail():
    """Births are hurried tenfold. With no pause a wait's weight would have a tail of index 1.1."""
    passage = cells(1)
    paths = 4000
    states = points_at(passage, np.zeros((paths, 1), int)).state
    stepper = passage.dynamics.stepper()
    draws = stepper.draws(members(STREAM, jnp.arange(paths)), jnp.zeros(paths, int), 1)
    tilts = tilts_at(passage, lambda _: lambda t, x: np.log(10) * x.x[0], None, states)
    weights = np.exp(steered(passage, tilts, states, stepper.pick(draws, 0))[1])
    assert weights.max() == pytest.approx(np.exp(2), rel=1e-3)
    assert_mean(weights, 1)


@pytest.mark.parametrize(("curvature", "log2_refresh"), [(0, 3), (0.005, 2), (0.01, 1), (0.1, 0)])
def test_tilts_are_held_for_as_long_as_their_variance_allows(curvature, log2_refresh):
    """A birth changes each tilt by twice the curvature, so 1,000 steps add 4,000 times its square
    for each unit of the tilts' mean age. Uneven weights allow 0.2."""
    passage = cells(1)
    before, after = (points_at(passage, np.full((4, 1), x)) for x in (3, 4))
    steps = Step(before.step, before.state, after.state, None)

    def guide(time, state):
        return 0.95 * curvature * state.x[0] ** 2

    assert log2_refresh_for(passage, guide, steps, jnp.full(4, 1000.0), 0.01) == log2_refresh


def test_a_score_with_a_loop_is_not_asked_where_no_path_can_go():
    def countdown(x):
        return jax.lax.while_loop(lambda n: n != 0, lambda n: n - 1, x[0]) + x[0]

    assert can_hold(cells(1))
    assert not can_hold(cells(1, countdown))


def test_training_ends_on_a_guide_that_has_levelled_off():
    searched = Schedule.first(jnp.zeros(()), False)._replace(
        arrived=jnp.array(True), searches=jnp.int32(1), settling=jnp.int32(4)
    )

    def ends(ess_fraction, before, schedule=searched):
        good = schedule.is_good(ess_fraction, before, 0.25)
        return schedule.ends_with(Outcome(*map(jnp.array, (1.0, True, good, False, 0, -9))))

    assert ends(0.3, before=0.1)
    assert ends(0.2, before=0.19)
    assert not ends(0.2, before=0.1)
    assert not ends(0.2, before=0.6)
    assert not ends(0.05, before=0.05)
    assert not ends(0.3, 0.1, searched._replace(searches=jnp.int32(0)))
    assert not ends(0.3, 0.1, searched._replace(settling=jnp.int32(0)))
