"""Modes that are rare to enter and slow to leave, against exact chains."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from benchmarks import random_models, slow_models
from benchmarks.chains import Chain
from benchmarks.slow_modes import QUESTIONS
from jaxsplit.times import chain, nodes, weighing
from jaxsplit.times.modes import START

from ..support import KEY, assert_covers, assert_mean, assert_same, identity, keys

slow = pytest.mark.slow
METHOD = js.WeightedEnsemble(2000)


def assert_right(question, model, runs, method=None, most_error=0.1):
    ask = QUESTIONS[question]
    truth = ask.exact(model.chain)
    found = [ask.call(key, model.problem, method) for key in keys(runs)]
    for each in found:
        assert each.reliable and each.rel_error < most_error
        assert abs(np.log(ask.value(each) / truth)) < 4 * each.rel_error, (each, truth)
    return found


def jammed(jams, clears, top=12, **options):
    """A queue of one number, whose state -1 it seldom enters from 0 and seldom leaves."""

    def rates(n):
        return [1.0 * (n >= 0) + clears * (n < 0), 2.0 * (n > 0) + jams * (n == 0)]

    moves = np.diag(np.r_[clears, np.ones(60)], 1) + np.diag(np.r_[jams, np.full(60, 2.0)], -1)
    problem = js.FirstPassage(js.JumpProcess(rates, [1, -1]), 0, identity, top, **options)
    return slow_models.Slow(problem, Chain(moves, np.arange(-1, 61) >= top, start=1))


def test_the_exact_answers_are_those_of_a_linear_system():
    moves = np.random.default_rng(0).random((6, 6)) * (1 - np.eye(6))
    generator = moves - np.diag(moves.sum(axis=1))
    exact = Chain(moves, np.arange(6) >= 4)
    law = np.linalg.solve(np.vstack([generator.T[1:], np.ones(6)]), np.eye(6)[-1])
    assert exact.share() == pytest.approx(law[4:].sum())
    assert exact.mean_time() == pytest.approx(np.linalg.solve(-generator[:4, :4], np.ones(4))[0])


def test_the_chain_of_modes_loses_no_small_chance():
    table = chain.table_of([])
    table[START, 1] = 1
    table[[1, 2], chain.TIME] = 3.0, 5.0
    table[1, 1:3] = 1, 1e-40
    table[2, [START, 1, 2]] = 1e-30, 3e-30, 1
    assert chain.log_mean_time(table) == pytest.approx(np.log(4 * 3e40 + 5e30), abs=1e-12)
    table[2, START] = 0
    assert chain.log_mean_time(table) == np.inf
    assert chain.lasting_cycles(table)[2] * 5 == pytest.approx(5e30 / 3 / 3e40)


@slow
def test_a_rare_stay_counts_by_its_chance_times_its_length(tmp_path):
    model = jammed(jams=1e-9, clears=1e-9)
    found = assert_right("time", model, 12, METHOD)
    assert_mean([x.value for x in found], model.chain.mean_time())
    model = jammed(jams=1e-9, clears=1e-15)
    found = assert_right("time", model, 12, METHOD)
    assert_covers([x.interval() for x in found], model.chain.mean_time())
    stuck, working = found[0].modes
    assert stuck.state == -1 and stuck.time_share > 0.99 and working.event_share == 1
    assert "mode 2" in str(found[0])
    for _ in range(2):
        assert_same(
            js.passage_time(KEY, model.problem, METHOD, checkpoint=tmp_path / "run"), found[0]
        )
    js.save(tmp_path / "found", found[0])
    assert_same(js.load(tmp_path / "found"), found[0])


@slow
def test_a_run_that_is_cut_short_between_modes_is_resumed(tmp_path, monkeypatch):
    problem = slow_models.wear().problem
    whole = js.passage_time(KEY, problem)
    by_method = nodes.Node.by_method

    def interrupted(node, *found):
        if node.number == 2:
            raise KeyboardInterrupt
        return by_method(node, *found)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(nodes.Node, "by_method", interrupted)
        js.passage_time(KEY, problem, checkpoint=tmp_path / "run")
    monkeypatch.setattr("jaxsplit.times.studies.drive", None)
    assert_same(js.passage_time(KEY, problem, checkpoint=tmp_path / "run"), whole)


@slow
def test_a_fire_is_shown_with_its_shares():
    found = assert_right("share", slow_models.fire(), 10, most_error=0.02)
    assert_mean([x.p for x in found], 3.665e-4, truth_error=1e-7)
    _, burning = found[0].modes
    assert burning.state.tolist() == [0, 1]
    assert burning.time_share == pytest.approx(2e-4, rel=0.05)
    assert burning.event_share == pytest.approx(2e-4 / 3.665e-4, rel=0.05)


@slow
@pytest.mark.parametrize(
    ("make", "question", "truth"),
    [
        (slow_models.harsh_spell, "share", 5.347e-7),
        (slow_models.harsh_spell, "time", 6.338e7),
        (slow_models.wear, "time", 1.06e8),
    ],
)
def test_plants_that_wear(make, question, truth):
    model = make()
    assert QUESTIONS[question].exact(model.chain) == pytest.approx(truth, rel=5e-3)
    for found in assert_right(question, model, 3, most_error=0.04):
        assert sorted(mode.state[1] for mode in found.modes) == [0, 1]
        assert found.cost < 5e6  # A stay in the worn mode takes far more steps, all told.


@slow
def test_a_diffusion_that_starts_in_the_shallower_well():
    found = assert_right("share", slow_models.uneven_wells(), 10, most_error=0.08)
    deep, shallow = found[0].modes
    assert deep.state < -0.8 < 0.8 < shallow.state and shallow.event_share > 0.99


@slow
def test_a_failure_that_lasts_has_the_share_one_and_a_rest_short_of_it_no_mean_time():
    def unrepaired(last):
        process = js.JumpProcess(lambda n: [1.0 * (n < last), 2.0 * (n > 0) * (n < last)], [1, -1])
        return js.FirstPassage(process, 0, identity, 20)

    found = js.long_run(KEY, unrepaired(20), METHOD)
    assert found.reliable and found.p == 1 and found.modes[0] == (20, 1, 1)
    with pytest.warns(js.ReliabilityWarning, match="state 18, which has no rate left"):
        assert js.passage_time(KEY, unrepaired(18), METHOD).value == np.inf


@slow
def test_two_ends_share_the_long_run_by_their_chances():
    table = jnp.array([[0, 1, 0, 1e-9], [1, 0, 3e-9, 0], [0, 0, 0, 0], [0, 0, 0, 0]])
    process = js.JumpProcess(lambda s: table[s], lambda s, i: i)
    found = js.long_run(KEY, js.FirstPassage(process, 0, identity, 3))
    assert found.reliable and abs(found.p / 0.25 - 1) < 4 * found.rel_error < 0.1


@slow
def test_a_method_that_misses_a_rare_jump_to_the_event_is_flagged():
    process = js.JumpProcess(lambda n: [1.0, 2.0 * (n > 0), 1e-7], [1, -1, 30])
    with pytest.warns(js.ReliabilityWarning, match="missed a jump"):
        assert not js.passage_time(
            KEY, js.FirstPassage(process, 0, identity, 30), js.AMS(2000)
        ).reliable


@slow
def test_a_mode_that_cannot_be_weighed_is_flagged_and_shown():
    storm = js.JumpProcess(lambda n: [jnp.where(n < 15, 1.0, 3.0), 2.0 * (n > 0)], [1, -1])
    problem = js.FirstPassage(storm, 0, identity, 12, max_steps=5000)
    with pytest.warns(
        js.ReliabilityWarning, match=r"could not be weighed, around the state \d+|does not return"
    ):
        assert not js.long_run(KEY, problem, METHOD).reliable


@slow
@pytest.mark.parametrize("rate", [1e-3, 2e-6])
def test_proof_tests_give_the_mean_over_their_period(rate):
    exposure = rate * 30
    truth = exposure**2 / 3 - exposure**3 / 4
    model = slow_models.proof_tests(rate)
    assert model.chain.share() == pytest.approx(truth, rel=1e-3)
    assert_right("share", model, 4, most_error=0.025)


def test_a_schedule_repeats():
    def doses(**options):
        return js.JumpProcess(lambda drug: [2.0 * drug], [-1], **options)

    def dose(drug):
        return drug + 3

    listed = doses(schedule=[(0.1 * k, dose) for k in range(31)])
    repeating = doses(schedule=[(0.0, dose)], period=0.1)
    # What is left of each dose is binomial, and the last is given at the horizon.
    law = np.ones(1)
    for left in np.repeat(np.exp(-0.2 * np.arange(31)), 3):
        law = np.convolve(law, [1 - left, left])
    for process in (listed, repeating):
        problem = js.FirstPassage(process, 0, identity, 20, horizon=3.0, after=3.0)
        low, high = js.estimate(KEY, problem, js.MonteCarlo(20_000)).interval(0.9999)
        assert low < law[20:].sum() < high
    with pytest.raises(ValueError, match="beyond `period=2`"):
        doses(schedule=[(3.0, dose)], period=2.0)
    with pytest.raises(ValueError, match="there is none"):
        doses(period=2.0)
    with pytest.raises(ValueError, match="give a `schedule` its `period`"):
        js.long_run(KEY, js.FirstPassage(listed, 0, identity, 20))


@slow
@pytest.mark.parametrize("question", QUESTIONS)
def test_random_diagrams(question):
    for seed in range(500, 505):
        drawn = random_models.diagram(np.random.default_rng(seed))
        assert_right(question, slow_models.without_horizon(drawn), 1)


@slow
def test_an_answer_that_rests_on_a_rough_way_is_flagged(monkeypatch):
    measured = weighing.with_crossings

    def with_one_heavy_path(*arguments):
        parts, doubts = measured(*arguments)
        chance = 100 * chain.table_of(parts)[1, 2]
        return [*parts, chain.Part.only(1, 2, chance, rel_error=1.0)], doubts

    monkeypatch.setattr(weighing, "with_crossings", with_one_heavy_path)
    with pytest.warns(js.ReliabilityWarning, match="so roughly"):
        found = js.passage_time(KEY, jammed(jams=1e-9, clears=1e-15).problem, METHOD)
    assert not found.reliable
