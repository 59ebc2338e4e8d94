"""The ensemble learns a guide over the whole state, and is right with it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import jaxsplit as js
from benchmarks import path_models

from ..exact import euler_reach
from ..support import KEY, assert_calibrated, assert_mean, assert_near, assert_same, repeat

slow = pytest.mark.slow
REPAIRS = path_models.repair3()
METHOD = js.WeightedEnsemble(2000)


def test_rare_jumps_in_three_dimensions():
    results = repeat(REPAIRS.problem, METHOD, 6)
    assert_calibrated(results, REPAIRS.p)
    assert all(r.reliable for r in results)
    assert np.median([r.rel_error for r in results]) < 0.03


def test_the_guide_is_kept_plotted_and_counted(tmp_path):
    result = js.estimate(KEY, REPAIRS.problem, METHOD, checkpoint=tmp_path / "run", progress=True)
    assert_same(js.estimate(KEY, REPAIRS.problem, METHOD, checkpoint=tmp_path / "run"), result)
    js.save(tmp_path / "result", result)
    guide = js.load(tmp_path / "result").guide(REPAIRS.problem)
    assert 0 < guide.cost < result.cost
    assert guide(0.0, np.zeros(3, int)) == pytest.approx(np.log(REPAIRS.p), abs=0.5)
    states = np.array([[0, down, 0] for down in range(1, 5)])
    assert np.all(np.diff(js.plot.guide(guide, states).collections[0].get_array()) > 3)
    with pytest.raises(ValueError, match="3 numbers"):
        guide(0.0, np.zeros(2))


@slow
def test_a_guide_serves_another_run_and_further_replicas():
    first = js.estimate(KEY, REPAIRS.problem, METHOD)
    given = js.WeightedEnsemble(2000, guide=first.guide(REPAIRS.problem))
    second = js.estimate(jax.random.key(1), REPAIRS.problem, given)
    assert_near(second, REPAIRS.p)
    with pytest.raises(ValueError, match="learn_guide"):
        second.guide(REPAIRS.problem)
    finer = js.estimate(KEY, REPAIRS.problem, METHOD, rel_error=0.004)
    assert finer.replicas > 2 and finer.cost < first.cost + finer.replicas * 1.5 * second.cost
    assert_near(finer, REPAIRS.p, most_error=0.03)


@slow
def test_a_channel_that_starts_away_from_the_threshold_is_found():
    model = path_models.three_hole()  # The direct channel carries only 0.42 of p.
    # One heavy path can double a run's error, so each run goes on until its error is small.
    for result in repeat(model.problem, METHOD, 3, rel_error=0.12):
        assert result.rel_error < 0.15
        assert_near(result, model.p, most_error=0.3)


@slow
def test_a_chain_whose_score_misleads():
    model = js.models.tandem_queue((1, 2, 3), 20)
    assert_near(js.estimate(KEY, model.problem, js.WeightedEnsemble(4000)), model.p, most_error=0.2)


@slow
def test_a_flat_score_beside_a_reaction_that_does_not_matter():
    """Two rare monomers must meet before the score moves. Meanwhile a bystander decays."""
    process = js.JumpProcess(
        lambda x: [0.02, 1.0 * x[0], 0.025 * x[0] * (x[0] - 1), 2.0 * x[1], 4e-4 * x[2]],
        [[1, 0, 0], [-1, 0, 0], [-2, 1, 0], [0, 1, 0], [0, 0, -1]],
    )
    problem = js.FirstPassage(process, np.array([0, 0, 100]), lambda x: x[1], 4, horizon=5.0)
    monomers, grown = np.indices((7, 5)).reshape(2, -1)
    moves = np.zeros((35, 35))
    rates = [0.02, 1.0 * monomers, 0.025 * monomers * (monomers - 1), 2.0 * grown]
    for rate, jump in zip(rates, [5, -5, -9, 1], strict=True):
        moves[np.arange(35), np.clip(np.arange(35) + jump, 0, 34)] += rate * (grown < 4)
    truth = linalg.expm(5 * (moves - np.diag(moves.sum(1))))[0, grown == 4].sum()
    for result in repeat(problem, js.WeightedEnsemble(10_000), 4):
        assert result.reliable and result.rel_error < 0.03
        assert_near(result, truth, most_error=0.2)


@slow
def test_a_wide_chain_whose_score_says_all():
    def step(key, bits):
        which, coin = jax.random.split(key)
        return bits.at[jax.random.randint(which, (), 0, 20)].set(jax.random.bernoulli(coin, 0.3))

    problem = js.FirstPassage(js.MarkovChain(step), np.zeros(20, bool), jnp.sum, 14, horizon=150)
    ones = np.arange(14)
    move = np.diag(0.3 * (20 - ones) / 20, 1) + np.diag(np.append(0.7 * ones[1:] / 20, 0), -1)
    truth = np.linalg.matrix_power(move + np.diag(1 - move.sum(1)), 150)[0, 14]
    for result in repeat(problem, js.WeightedEnsemble(10_000), 2):
        assert result.reliable and result.rel_error < 0.06
        assert_near(result, truth, most_error=0.2)


@slow
def test_two_hundred_numbers_in_any_units():
    units = np.logspace(-6, 6, 200)
    process = js.Diffusion(lambda t, x: 0.0, units, 0.02)
    problem = js.FirstPassage(
        process, np.zeros(200), lambda x: jnp.sum(x / units) / 200**0.5, 5.0, horizon=1.0
    )
    result = js.estimate(KEY, problem, METHOD)
    assert result.reliable and result.rel_error < 0.05
    assert_near(result, euler_reach(lambda x: 0 * x, 0.02**0.5, 0.0, -5.0, 5.0, 50), most_error=0.2)


@slow
def test_training_and_estimate_are_one_program():
    log_p = jax.jit(lambda key: js.estimate(key, REPAIRS.problem, METHOD).log_p)(KEY)
    assert log_p == pytest.approx(np.log(REPAIRS.p), abs=0.1)


@slow
def test_a_fault_in_the_first_trial_is_raised():
    process = js.JumpProcess(lambda x: [2.5 - x[0], 0.1], [[1, 0], [0, 1]])
    problem = js.FirstPassage(process, np.zeros(2, int), jnp.sum, 40, horizon=50.0)
    with pytest.raises(js.SimulationError, match=r"-0\.5"):
        js.estimate(KEY, problem, METHOD)


def two_queues(service, top, **options):
    """The first of two independent queues decides the event."""
    process = js.JumpProcess(
        lambda n: [1.0, service * (n[0] > 0), 1.0, 3.0 * (n[1] > 0)],
        [[1, 0], [-1, 0], [0, 1], [0, -1]],
    )
    return js.FirstPassage(process, np.array([1, 0]), lambda n: n[0], top, **options)


@slow
def test_a_mean_time_in_two_dimensions():
    found = js.passage_time(KEY, two_queues(2.0, 20), METHOD)
    assert found.reliable and found.rel_error < 0.1
    assert abs(found.log_value - np.log(2.0**21 - 23)) < 4 * found.rel_error


@slow
def test_a_gradient_under_a_learned_guide():
    found = js.sensitivity(KEY, lambda service: two_queues(service, 15, floor=0), 2.0, METHOD)
    truth = 1 - 15 * 2.0**14 / (2.0**15 - 1)  # From p = (s - 1) / (s^15 - 1).
    assert abs(found.gradient - truth) < 4 * found.std_error < 0.5


@slow
def test_a_start_within_a_step_of_the_floor_is_not_steered_too_hard():
    model = js.models.ornstein_uhlenbeck(0.5)
    results = repeat(model.problem, js.WeightedEnsemble(500), 8)
    assert_calibrated(results, model.p, model.std_error)
    assert np.median([r.rel_error for r in results]) < 0.06


def oscillator():
    """A pytree state with noise on the velocity alone, from a random start."""
    process = js.Diffusion(
        lambda t, s: {"x": s["v"], "v": -s["x"] - s["v"]}, {"x": 0.0, "v": 1.0}, 0.05
    )

    def start(key):
        return {"x": 0.3 * jax.random.normal(key), "v": 0.0}

    return js.FirstPassage(process, start, lambda s: s["x"], 2.0, horizon=5.0)


@slow
def test_degenerate_noise_agrees_with_plain_paths():
    plain = js.estimate(KEY, oscillator(), js.MonteCarlo(100_000))
    results = repeat(oscillator(), METHOD, 6)
    assert_mean([r.p for r in results], plain.p, plain.p * plain.rel_error)
