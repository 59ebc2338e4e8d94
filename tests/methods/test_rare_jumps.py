"""Jumps that are too rare for any plain path, and guides that are too low beside their paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from benchmarks import random_models
from benchmarks.held_out import chance_by
from benchmarks.trust import verdict
from jaxsplit.base.noise import Stream, members
from jaxsplit.ensemble.proposals import Lanes, Steered

from ..support import (
    KEY,
    assert_calibrated,
    assert_covers,
    assert_mean,
    assert_near,
    assert_same,
    identity,
    repeat,
)
from .test_wide_guides import passage_of, points_at

slow = pytest.mark.slow
AMS = js.AMS(10_000)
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
        steps, log_ratio = tilting.move(Lanes(lambda _: guide, at.step, at, ~at.ended), noise, 0)
        return steps.after, log_ratio, tilting.appraise_all(guide, steps).log_ratio

    after, log_ratio, appraised = move()
    np.testing.assert_allclose(appraised, log_ratio, atol=1e-4)
    soon_up = (after.x == 6) & (after.clock.value < 0.5)
    assert_mean(np.exp(log_ratio) * soon_up, -UP / (UP + DOWN) * np.expm1(-0.5 * (UP + DOWN)))


@pytest.mark.parametrize("schedule", [None, [(900.0, None)]])
def test_a_forced_jump_carries_its_flux(schedule):
    process = js.JumpProcess(lambda n: [UP, 3e-12, 0.0], [1, 7, 9], schedule=schedule)
    passage = passage_of(js.FirstPassage(process, 0, identity, 20, horizon=1000.0))
    tilting = Steered(passage)
    at = points_at(passage, np.zeros(100_000, int))
    lanes = Lanes(lambda _: lambda t, x: 0.0, at.step, at, ~at.ended, np.full(100_000, 0.1))
    noise = tilting.noise(members(STREAM, jnp.arange(at.step.size)), at.step, 1)
    steps, log_ratio = jax.jit(lambda: tilting.move(lanes, noise, 0))()
    assert set(np.unique(steps.after.x)) == {1, 7}
    assert_mean(np.exp(log_ratio) * (steps.after.x == 7), 3e-12 / UP)
    assert_mean(np.exp(log_ratio) * (steps.after.x == 1), 1)


def plant(common, fails=1e-3):
    """Four units with one repairer, and a cause that takes them all."""
    process = js.JumpProcess(lambda d: [fails * (4 - d), 1.0 * (d > 0), common], [1, -1, 4])
    return js.FirstPassage(process, 0, identity, 4, horizon=24.0)


def plant_tails(common, fails=1e-3):
    moves = np.diag(fails * np.arange(4, 0, -1), 1) + np.diag(np.ones(4), -1)
    moves[:, 4] += common
    return [random_models.stiff_chance(moves, np.arange(5) >= top, 24.0) for top in range(5)]


def test_the_default_counts_a_common_cause_and_keeps_its_tail():
    results = repeat(plant(1e-7), None, 40)
    tails = plant_tails(1e-7)
    assert tails[4] == pytest.approx(2.40e-6, rel=1e-3)
    assert_calibrated(results, tails[4])
    assert all(r.reliable and r.rel_error < 0.02 and "WeightedEnsemble" in str(r) for r in results)
    for level in (1, 2, 3, 4):
        assert_covers([r.tail_interval(level) for r in results], tails[level])
        assert np.median([r.tail(level) for r in results]) == pytest.approx(tails[level], rel=0.15)
    assert results[0].tail(4) == pytest.approx(results[0].p, rel=1e-4)


def test_ams_is_flagged_only_for_a_rare_jump_that_matters():
    for result in repeat(plant(1e-7), AMS, 20):
        assert not result.reliable and "too rare for its paths" in result.warning
    harmless = repeat(plant(1e-9, fails=0.05), AMS, 20)
    assert all(result.reliable for result in harmless)
    assert_calibrated(harmless, plant_tails(1e-9, fails=0.05)[4])


def test_a_trial_that_passes_is_paid_for_and_not_used():
    problem = plant(1e-9, fails=0.05)
    default, named = js.estimate(KEY, problem), js.estimate(KEY, problem, AMS)
    assert default.log_p == named.log_p
    assert default.cost == pytest.approx(2 * named.cost, rel=0.1)


def test_a_default_call_resumes_by_the_method_that_began_it(tmp_path):
    whole = js.estimate(KEY, plant(1e-7), replicas=2)
    for _ in range(2):
        assert_same(js.estimate(KEY, plant(1e-7), replicas=2, checkpoint=tmp_path / "new"), whole)
    js.save(tmp_path / "result", whole)
    assert js.load(tmp_path / "result").tail(2) == whole.tail(2)
    begun = js.estimate(KEY, plant(1e-7), AMS, checkpoint=tmp_path / "old")
    assert js.estimate(KEY, plant(1e-7), checkpoint=tmp_path / "old").log_p == begun.log_p


@slow
@pytest.mark.usefixtures("unoptimised_test")
def test_the_default_is_as_safe_under_a_trace():
    def log_p(common):
        result = js.estimate(KEY, plant(common))
        return result.log_p, (result.p, result.reliable, result.tail(1))

    slope, (p, reliable, first_failure) = jax.jit(jax.grad(log_p, has_aux=True))(1e-7)
    tails = plant_tails(1e-7)
    assert reliable and p == pytest.approx(tails[4], rel=0.04)
    assert first_failure == pytest.approx(tails[1], rel=0.15)
    assert slope == pytest.approx(1e7, rel=0.01)
    assert js.sensitivity(KEY, plant, 1e-7).gradient == pytest.approx(1e7, rel=0.01)


def spare(**options):
    """A spare may die unnoticed. The score does not tell that state from a failure under repair."""
    table = jnp.array([[0, 1e-8, 1e-2, 0], [0, 0, 0, 1e-2], [1, 0, 0, 1e-8], [0, 0, 0, 0]])
    process = js.JumpProcess(lambda s: table[s], lambda s, i: i)
    return js.FirstPassage(process, 0, lambda s: jnp.array([0, 1, 1, 2])[s], 2, **options), table


@slow
def test_numbered_states_are_told_apart():
    problem, table = spare(horizon=100.0)
    p = random_models.stiff_chance(np.asarray(table, float), np.arange(4) == 3, 100.0)
    assert p == pytest.approx(3.74e-7, rel=2e-3)
    results = repeat(problem, js.WeightedEnsemble(10_000), 5)
    assert all(result.reliable for result in results)
    assert_calibrated(results, p)
    found = js.passage_time(KEY, spare()[0])
    assert found.reliable and abs(np.log(found.value / 1e8)) < 4 * found.rel_error < 0.1


@slow
@pytest.mark.parametrize(
    "family", [random_models.plant, random_models.diagram, random_models.queue]
)
def test_on_random_models_the_default_is_right_and_ams_is_never_wrong(family):
    def verdicts(method, count):
        for seed in range(500, 500 + count):
            model = family(np.random.default_rng(seed))
            yield verdict(js.estimate(jax.random.key(seed), model.problem, method), model.p)

    assert list(verdicts(None, 5)) == ["right"] * 5
    assert "wrong" not in verdicts(AMS, 15)


@slow
def test_paths_that_idle_for_a_while_in_an_endemic_state_are_counted():
    """The first wave is over by time 4. A guide that has learned only that has no hope for them."""

    def rates(x):
        well, ill = x
        return [0.04 * well * ill, 2.0 * ill, 1.0 * (101 - well - ill) * (well + ill < 101)]

    jumps = [[-1, 1], [0, -1], [1, 0]]
    early, late = (
        chance_by(rates, jumps, (100, 1), lambda x: x[1] >= 60, t, (101, 60)) for t in (4.0, 10.0)
    )
    process = js.JumpProcess(rates, jumps)
    problem = js.FirstPassage(process, np.array([100, 1]), lambda x: x[1], 60, horizon=30.0)
    results = repeat(problem, js.WeightedEnsemble(10_000), 6)
    between = [r.p * r.weights[(r.durations > 4) & (r.durations <= 10)].sum() for r in results]
    # They are skewed, and it is the typical run that must hold them. A run's error is about a
    # quarter, and so the median's an eighth. With no defence the median is below half.
    assert np.median(between) == pytest.approx(late - early, rel=1 / 3)


@slow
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
