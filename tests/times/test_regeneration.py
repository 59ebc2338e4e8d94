"""Cycles whose rare starts carry much of the chance, against the linear system of two queues."""

import shutil

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

import jaxsplit as js
from jaxsplit.times.boxes import usual_states

from ..support import KEY, ROOT, assert_same, keys

slow = pytest.mark.slow
MOVES = [[1, 0], [-1, 1], [0, -1]]


def tandem(first, second, top):
    process = js.JumpProcess(lambda q: [1.0, first * (q[0] > 0), second * (q[1] > 0)], MOVES)
    return js.FirstPassage(process, np.zeros(2, int), lambda q: q[1], top)


def mean_time(first, second, top, room=300):
    """The length of a cycle from the empty state over its chance, since both are well posed."""

    def moves(size, by):
        return sparse.eye_array(size, k=by)

    service = first * sparse.kron(moves(room, -1), moves(top, 1))
    arrival = sparse.kron(moves(room, 1), moves(top, 0))
    departure = second * sparse.kron(moves(room, 0), moves(top, -1))
    rates = arrival + service + departure
    overflow = first * np.outer(np.arange(room) > 0, np.arange(top) == top - 1).ravel()
    leaving = sparse.diags_array(rates.sum(axis=1) + overflow) - rates
    solve = splu(leaving.tocsc()[1:, 1:]).solve
    one_waiting = top - 1
    return (1 + solve(np.ones(room * top - 1))[one_waiting]) / solve(overflow[1:])[one_waiting]


def assert_near_time(found, truth):
    assert abs(np.log(found.value / truth)) <= 4 * found.rel_error, (found.value, truth)


@pytest.mark.parametrize("width", [1, 2])
def test_a_common_state_is_the_only_usual_one(width):
    usual = usual_states(np.random.default_rng(0).geometric(0.6, (4000, width)))
    assert np.all(usual.low == 1) and np.all(usual.high == 1)


@pytest.mark.parametrize("width", [2, 20, 200])
def test_otherwise_the_central_states_are_and_new_starts_often_lie_among_them(width):
    starts, new = np.random.default_rng(0).normal(size=(2, 8000, width))
    usual = usual_states(starts)
    assert 0.5 <= usual.holds_rows(starts).mean() < 0.55
    assert usual.holds_rows(new).mean() > 0.4


def test_a_small_sample_of_a_very_wide_state_gives_a_box_that_new_ones_lie_in():
    sample, new = np.random.default_rng(0).normal(size=(2, 512, 3000))
    assert usual_states(sample).holds_rows(new).mean() > 0.4


@slow
def test_a_bottleneck_under_heavy_load():
    """No start is common here. Plain cycles give half as much again, with an error of 12%."""
    problem, truth = tandem(1.15, 2.0, 28), mean_time(1.15, 2.0, 28)
    for key in keys(3):
        found = js.passage_time(key, problem)
        assert found.reliable and found.rel_error < 0.06
        assert_near_time(found, truth)


@slow
def test_a_path_that_never_comes_back_leaves_the_answer_of_plain_cycles_in_doubt(tmp_path):
    process = js.JumpProcess(
        lambda q: [1.0, 4.0 * (q[0] > 0), 2.0 * (q[1] > 0), 1.0 * (q[1] >= 15)],
        [[1, 0, 0], [-1, 1, 0], [0, -1, 0], [0, 0, 1]],  # The last number counts alarms.
    )
    problem = js.FirstPassage(process, np.zeros(3, int), lambda q: q[1], 20, max_steps=3000)

    def run():
        with pytest.warns(js.ReliabilityWarning, match="holds a counter"):
            return js.passage_time(KEY, problem, js.AMS(1000), checkpoint=tmp_path / "run")

    found = run()
    assert not found.reliable
    assert_near_time(found, mean_time(4.0, 2.0, 20))
    assert_same(run(), found)


@slow
def test_a_checkpoint_that_knows_no_modes_is_redone(tmp_path):
    path = shutil.copy(ROOT / "tests" / "formats" / "3" / "time-finished.npz", tmp_path)
    call = KEY, tandem(4.0, 2.0, 12), js.AMS(300, max_levels=60)
    with pytest.warns(UserWarning, match="done again.*slow modes"):
        found = js.passage_time(*call, checkpoint=path)
    assert_near_time(found, mean_time(4.0, 2.0, 12))
    assert_same(js.passage_time(*call, checkpoint=path), found)
