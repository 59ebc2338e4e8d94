"""Shares of time, frequencies and durations, against stationary laws."""

import json

import jax
import numpy as np
import pytest

import jaxsplit as js
from benchmarks import curves
from jaxsplit.cli.commands import main
from jaxsplit.times.chain import IN_EVENT
from jaxsplit.times.nodes import Node

from ..support import KEY, assert_covers, assert_mean, assert_near, assert_same, keys

slow = pytest.mark.slow
METHOD = js.WeightedEnsemble(2000)
QUEUE = js.JumpProcess(lambda n: [1.0, 2.0 * (n > 0)], [1, -1])


def queue(top, **options):
    return js.FirstPassage(QUEUE, 0, lambda n: n, top, **options)


def assert_steady(found, p, frequency):
    assert all(x.reliable for x in found)
    assert_mean([x.p for x in found], p)
    assert_covers([x.interval() for x in found], p)
    assert_mean([x.frequency for x in found], frequency)
    for x in found:
        assert abs(np.log(x.frequency / frequency)) < 4 * x.frequency_error
        assert abs(np.log(x.duration * frequency / p)) < 4 * x.duration_error


@pytest.mark.parametrize("top", [pytest.param(1, marks=slow), 4, 30])
def test_a_queue_from_common_to_rare(top):
    assert_steady([js.long_run(key, queue(top), METHOD) for key in keys(6)], 0.5**top, 0.5**top)


def test_it_is_resumed_saved_and_shown(tmp_path):
    found = js.long_run(KEY, queue(30), METHOD, checkpoint=tmp_path / "run")
    assert_same(js.long_run(KEY, queue(30), METHOD, checkpoint=tmp_path / "run"), found)
    with pytest.raises(js.FileError, match="function"):
        js.passage_time(KEY, queue(30), METHOD, checkpoint=tmp_path / "run")
    js.save(tmp_path / "found", found)
    assert str(js.load(tmp_path / "found")) == str(found)
    assert "mean duration" in str(found)


def test_a_heavy_hit_has_its_stay_repeated_in_proportion(monkeypatch):
    """Every hit of a queue is the same state, from which the event holds for a mean time of 2."""
    run_on = Node._run_on
    stays = []

    def with_heavy_hits(node, hits, effort):
        weights = np.where(np.arange(len(hits.weights)) < 10, 0.1, 0.0)
        stays.append(run_on(node, hits._replace(weights=weights), 1)[:, IN_EVENT])
        return run_on(node, hits, effort)

    monkeypatch.setattr(Node, "_run_on", with_heavy_hits)
    js.long_run(KEY, queue(30), METHOD)
    heavy, light = stays[0][:10], stays[0][10:]
    assert_mean(light, 2.0)
    standard_error = light.std() / (len(stays[0]) / 10) ** 0.5
    assert np.abs(heavy - 2).max() < 4 * standard_error


@slow
def test_an_event_that_holds_in_the_basin():
    found = [js.long_run(key, queue(2, event="<"), METHOD) for key in keys(6)]
    assert_steady(found, 0.75, 0.25)


@slow
def test_a_chain_by_splitting():
    def step(key, n):
        return jax.numpy.maximum(n + 2 * jax.random.bernoulli(key, 1 / 3) - 1, 0)

    problem = js.FirstPassage(js.MarkovChain(step), 0, lambda n: n, 15)
    found = [js.long_run(key, problem, js.AMS(4000)) for key in keys(8)]
    assert_steady(found, 0.5**15, 0.5**15 / 3)


@slow
def test_stays_that_are_far_longer_than_a_cycle_add_to_its_length():
    """Sixteen in the queue jam the server for a long time."""
    slow_service = 1e-3
    process = js.JumpProcess(
        lambda n: [1.0 * (n < 16), jax.numpy.where(n < 16, 2.0 * (n > 0), slow_service / 50)],
        [1, -1],
    )
    law = np.append(0.5 ** np.arange(16), 0.5**15 * 50 / slow_service)
    found = js.long_run(KEY, js.FirstPassage(process, 0, lambda n: n, 16), METHOD)
    low, high = found.interval(0.9999)
    assert found.reliable and low < law[-1] / law.sum() < high


@slow
@pytest.mark.parametrize(
    ("make", "runs", "most_error"),
    [
        (curves.steady_tandem, 8, 0.015),  # Without joined cycles, its error exceeds this.
        (curves.steady_plant, 3, 0.03),
        (curves.steady_diffusion, 3, 0.03),
    ],
)
def test_shares_near_a_billionth(make, runs, most_error):
    steady = make()
    found = [js.long_run(key, steady.problem) for key in keys(runs)]
    assert_steady(found, steady.p, steady.frequency)
    assert max(x.rel_error for x in found) < most_error


@slow
@pytest.mark.parametrize(("event", "p"), [(">=", 0.125), ("<", 0.875)])
def test_joined_cycles_of_a_common_event(event, p):
    process = curves.steady_tandem().problem.process
    problem = js.FirstPassage(process, np.zeros(2, int), lambda q: q[1], 3, event=event)
    assert_steady([js.long_run(key, problem, METHOD) for key in keys(8)], p, 0.125)


@slow
def test_joined_cycles_are_resumed(tmp_path):
    problem = curves.steady_tandem().problem
    found = js.long_run(KEY, problem, METHOD, checkpoint=tmp_path / "run")
    assert_same(js.long_run(KEY, problem, METHOD, checkpoint=tmp_path / "run"), found)


@slow
def test_a_process_that_does_not_settle_is_flagged():
    overloaded = js.JumpProcess(lambda n: [2.0, 1.0 * (n > 0)], [1, -1])
    with pytest.warns(js.ReliabilityWarning, match="does not return"):
        problem = js.FirstPassage(overloaded, 0, lambda n: n, 12, max_steps=20_000)
        assert not js.long_run(KEY, problem, METHOD).reliable


def test_questions_with_an_end_are_refused():
    diffusion = js.Diffusion(lambda t, x: -x, 1.0, 0.1)
    for problem, message in [
        (queue(5, horizon=3.0), "js.estimate"),
        (js.models.linear(2).problem, "js.estimate"),
        (js.FirstPassage(diffusion, 0.0, lambda x: x, 3.0, monitor="continuous"), "Leave out"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            js.long_run(KEY, problem)


@slow
def test_the_command(capsys):
    """The gene's mRNA is Poisson, with a mean of 2."""
    arguments = ["estimate", str(js.models.GENE_SBML), "mrna >= 12", "--long-run", "--no-cache"]
    assert main([*arguments, "--json", "-n", "2000"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert_near(js.LongRun(record["log_p"], record["rel_error"]), curves.stats.poisson.sf(11, 2))
    assert record["reliable"] and record["duration"] > 0 and len(record["modes"]) == 1
    assert main([*arguments, "--rel-error", "0.1"]) == 1
