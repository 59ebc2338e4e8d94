"""Networks against exact answers: plain paths, events, faults, and every method."""

import json

import jax
import numpy as np
import pytest
from scipy import linalg, stats

import jaxsplit as js
from benchmarks.sbml_writer import sbml
from jaxsplit.cli import main

from ..support import KEY, assert_calibrated, assert_mean, assert_near, assert_same, python, repeat

slow = pytest.mark.slow
GENE = js.read_sbml(js.models.GENE_SBML)


def read(*args, **options):
    return js.read_sbml(sbml(*args, **options))


def assert_poisson(counts, mean):
    assert_mean(counts, mean)
    assert_mean((counts - mean) ** 2, mean)


def pipeline(stages):
    """Each molecule moves on by itself, so the last stage holds a Poisson number of them."""
    names = [f"S{i}" for i in range(stages)]
    moves = [f"S{i} -> S{i + 1}; k * S{i}" for i in range(stages - 1)]
    return read(dict.fromkeys(names, 0), ["-> S0; feed", *moves], {"feed": 2, "k": stages - 1})


def arrivals(stages, time):
    """The mean of that number: the feed, times the integral of a gamma law's distribution."""
    shape = stages - 1
    passed = stats.gamma([shape, shape + 1], scale=1 / shape).cdf(time)
    return 2 * (time * passed[0] - passed[1])


@pytest.mark.quick
def test_paths_of_a_large_network():
    network = pipeline(40)
    last, other = (
        network.simulate(jax.random.key(i), [0, 1.5, 1.5, 3], 3000)["S39"] for i in (0, 1)
    )
    assert last.shape == (3000, 4) and not last[:, 0].any()
    np.testing.assert_array_equal(last[:, 1], last[:, 2])
    assert_poisson(last[:, 3], arrivals(40, 3))
    assert_poisson(last[:, 3] - last[:, 2], arrivals(40, 3) - arrivals(40, 1.5))
    assert all(np.mean(last[1:, 3] == rows) < 0.5 for rows in (other[1:, 3], other[:-1, 3]))


def test_timed_events_and_a_law_that_switches():
    network = read(
        {"A": 0, "B": 0},
        ["-> A; k", "-> B; piecewise(50, 2 * time - 1 >= 0 && 0.6 > time, 0)"],
        {"k": 3, "next": 1, "doses": 0, "exact": 0, "late": 0, "first": 0},
        events=[
            ("time >= next", {"next": "next + 1", "doses": "doses + 1"}),
            ("time >= 2", {"A": "7", "k": "0"}),
            ("time == 0.3", {"exact": "exact + time"}),
            ("time > 3", {"late": "late + doses"}),
            ("time >= 0", {"first": "first + 1"}, {"was": False}),
            ("time >= 0", {"first": "first + 10"}, {"was": True}),
        ],
    )
    paths = network.simulate(KEY, [0, 1, 2, 4.5], 4000)
    expected = {
        "doses": [0, 1, 2, 4],
        "exact": [0, 0.3, 0.3, 0.3],
        "late": [0, 0, 0, 3],
        "first": 1,
    }
    for name, values in expected.items():
        np.testing.assert_allclose(paths[name], np.broadcast_to(values, (4000, 4)), rtol=1e-6)
    assert_poisson(paths["A"][:, 1], 3)
    assert np.all(paths["A"][:, 2:] == 7)
    assert_poisson(paths["B"][:, 3], 5)


def test_events_that_counts_trigger_keep_their_order():
    network = read(
        {"A": 0},
        ["-> A; 2"],
        dict.fromkeys(["resets", "echoes", "early", "late", "dropped", "kept"], 0),
        events=[
            ("A >= 3", {"early": "A"}, {"priority": 1}),
            ("A >= 3", {"late": "A + 1"}, {"priority": 2, "early": False}),
            ("A >= 3", {"dropped": "1"}, {"persists": False}),
            ("A >= 3", {"kept": "kept + 1"}),
            ("A >= 3", {"A": "0", "resets": "resets + 1"}, {"priority": 5}),
            ("resets > echoes", {"echoes": "echoes + 1"}),
        ],
    )
    end = {name: x[:, 0] for name, x in network.simulate(KEY, [3], 4000).items()}
    assert_poisson(3 * end["resets"] + end["A"], 6)
    fired = end["resets"] > 0
    wanted = {"early": 3 * fired, "late": fired, "dropped": 0, "kept": end["resets"]}
    for name, values in (wanted | {"echoes": end["resets"]}).items():
        np.testing.assert_array_equal(end[name], values, name)


@slow
def test_an_event_that_is_triggered_twice_before_its_turn_is_carried_out_twice():
    flips = [("time >= 1", {"on": f"{i % 2}"}, {"priority": i}) for i in (3, 2, 1)]
    counting = ("on > 0", {"times": "times + 1"}, {"early": False})
    network = read({"A": 0}, ["-> A; 1"], {"on": 0, "times": 0}, events=[*flips, counting])
    assert network.simulate(KEY, [2])["times"] == 2


@slow
def test_a_smooth_rate_finds_its_own_dt():
    network = read(
        {"A": 0}, ["-> A; wave"], {"wave": None}, rules={"wave": "sin(pi * time)^2 / 16"}
    )
    paths = network.simulate(KEY, [0.25, 128], 2000)
    assert_poisson(paths["A"][:, 1], 4)
    assert paths["wave"][0, 0] == pytest.approx(1 / 32)


FAULTS = {
    "`r0` has the rate -1.*split a reversible": (
        {"A": 0, "B": 0},
        ["-> A; 2 - 3 * B", "-> B; 9"],
        (),
    ),
    "`r0` takes `A` from 1 to -1.*zero when": (
        {"A": 3},
        ["2 A -> ; A", "-> 2 A; 9 * (A < 0)"],
        (),
    ),
    "`r1` takes `A` from 1 to -1": (
        {"A": 1},
        ["-> A; 9 * (A < 0)", *["2 A -> ; A"], *["-> A; 0"] * 20],
        [("time > 8", {"A": "0"})],
    ),
    "event `e0` sets `A` to 1.5": ({"A": 0}, ["-> A; 9"], [("A > 2", {"A": "A / 2"})]),
    "set one another off": (
        {"A": 0},
        ["-> A; 9"],
        [("A == 1", {"A": "2"}), ("A == 2", {"A": "1"})],
    ),
}


@pytest.mark.usefixtures("unoptimised_test")
@pytest.mark.parametrize(
    "message", [pytest.param(x, marks=[slow] * (place > 1)) for place, x in enumerate(FAULTS)]
)
def test_faults_name_the_element(message):
    species, reactions, events = FAULTS[message]
    network = read(species, reactions, events=events)
    with pytest.raises(js.SimulationError, match=message):
        network.simulate(KEY, [1, 9], 50)
    with pytest.raises(js.SimulationError, match=message):
        js.estimate(KEY, network.passage("A", 99, horizon=9), js.MonteCarlo(50))


@slow
def test_traced_values():
    def mrna(rate, start):
        network = GENE.with_values({"transcription": rate, "mrna": start})
        return network.simulate(KEY, [0.0, 3.0], 2000)["mrna"]

    paths = jax.jit(jax.vmap(mrna))(np.array([10.0, 30.0, 10.0]), np.array([0.0, 6.0, 0.5]))
    assert paths[1, 0, 0] == 6 and np.isnan(paths[2]).all()
    assert_poisson(paths[0, :, 1], 2)
    assert_poisson(paths[1, :, 1], 6)


@slow
@pytest.mark.parametrize(
    "method",
    [
        js.MonteCarlo(20_000),
        js.AMS(1000),
        js.LastParticle(300),
        js.FixedEffort(2000, [2, 4, 6]),
        js.Branching(2000, [2, 4, 6], 3),
        js.WeightedEnsemble(2000, guide=lambda t, x: 0.4 * x.sum() - t),
    ],
    ids=lambda method: type(method).__name__,
)
def test_every_method_on_a_large_network(method):
    problem = pipeline(20).passage("S19", 8, horizon=2.5)
    assert_calibrated(repeat(problem, method, 20), stats.poisson.sf(7, arrivals(20, 2.5)))


@slow
def test_a_checkpoint_knows_its_network(tmp_path):
    def run(network):
        problem = network.passage(lambda x: x["A"], 9, horizon=2, stop=lambda x: x["k"] < 0)
        return js.estimate(KEY, problem, js.AMS(2000), checkpoint=tmp_path / "run")

    def dosed():
        return read({"A": 0}, ["-> A; k"], {"k": 1}, events=[("time >= 1", {"k": "2"})])

    first = run(dosed())
    assert_near(first, stats.poisson.sf(8, 3), most_error=0.2)
    assert set(dosed().amounts(first.samples)["A"]) == {9}
    assert_same(run(dosed()), first)
    with pytest.raises(js.FileError, match="another problem"):
        run(dosed().with_values({"k": 1.5}))


@slow
def test_the_mean_time_with_an_event():
    """A queue that is emptied on reaching 3 would never reach 12, unless it can leap the mark."""
    lines = ["-> A; 1", "A -> ; 2 * (A > 0)", "-> 2 A; 0.1"]
    network = read({"A": 0}, lines, events=[("A == 3", {"A": "0"})])
    generator = np.zeros((14, 14))
    for a in range(12):
        for step, rate in ((1, 1), (-1, 2 * (a > 0)), (2, 0.1)):
            generator[a, 0 if a + step == 3 else a + step] += rate
            generator[a, a] -= rate
    exact = linalg.solve(generator[:12, :12], -np.ones(12))[0]
    found = js.passage_time(KEY, network.passage("A", 12), js.WeightedEnsemble(4000))
    assert found.reliable and abs(found.value / exact - 1) < 4 * found.rel_error < 0.3
    timed = read({"A": 0}, lines, events=[("time > 3", {"A": "0"})])
    with pytest.raises(ValueError, match="time"):
        js.passage_time(KEY, timed.passage("A", 12))


@slow
def test_sensitivity_names_and_ranks_the_rate_constants(tmp_path):
    network = read(
        {"A": 0, "B": 0},
        ["-> B; idle", "-> A; few", "-> A; k * 100; k = 0.02"],
        {"few": 0.5, "idle": 1},
    )

    def make_problem(values):
        return network.with_values(values).passage("A", 10, horizon=1)

    found = js.sensitivity(KEY, make_problem, network.rate_constants, js.AMS(4000), replicas=8)
    slope = stats.poisson.pmf(9, 2.5) / stats.poisson.sf(9, 2.5)
    exact = {"r2.k": 100 * slope, "few": slope, "idle": 0}
    for name, value in exact.items():
        assert abs(found.gradient[name] - value) < 4 * found.std_error[name] < 0.3 * max(value, 2)
    assert [line.split("'")[1] for line in repr(found).splitlines()[:3]] == list(exact)
    js.save(tmp_path / "found", found)
    assert repr(js.load(tmp_path / "found")) == repr(found)
    assert "few" not in network.with_values({"few": 0}).rate_constants
    from_zero = js.sensitivity(KEY, make_problem, {"few": 0.0}, js.AMS(500))
    assert from_zero.result.status == js.Status.NOT_DIFFERENTIABLE
    with pytest.raises(TypeError, match=r"starting amount.*rate_constants"):
        js.sensitivity(KEY, make_problem, network.values)


def test_the_figure_of_a_simulation():
    paths = {"A": np.arange(60).reshape(20, 3), "B": np.ones((20, 3))}
    ax = js.plot.simulation([0, 1, 2], paths, ids="A")
    assert len(ax.lines) == 10 and [x.get_text() for x in ax.get_legend().texts] == ["A"]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), [3, 4, 5])
    with pytest.raises(ValueError, match="names 'C'"):
        js.plot.simulation([0, 1, 2], paths, ids=["C"])


@pytest.mark.usefixtures("unoptimised_test")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["protien >= 9"], "Did you mean 'protein'"),
        (["protein - 2 * mRNA < -9"], "Did you mean 'mrna'"),
        (["protein >= 9", "--set", "mrna=0.5"], "whole molecules"),
        (["protein >= 9", "--set", "translate=1"], "Did you mean 'translation'"),
        (["protein >= 9", "--dt", "1"], "Leave it out"),
    ],
)
def test_the_command_refuses(arguments, message, capsys):
    assert main(["estimate", str(js.models.GENE_SBML), *arguments, "--horizon", "1"]) == 1
    assert message in capsys.readouterr().err


@slow
def test_the_command_and_its_cache(tmp_path, monkeypatch):
    (model := tmp_path / "births.xml").write_text(sbml({"A": 0}, ["-> A; k"], {"k": 1}).read())
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    code = "import sys; from jaxsplit.cli import main; print(main(sys.argv[1:]))"
    command = ["estimate", model, "2 * A >= 24", "--horizon", "1", "--json", "-n", "2000"]

    def run(*options):
        *shown, status = python(code, *command, *options, XDG_CACHE_HOME=str(tmp_path)).splitlines()
        # JAX's own small programs are kept only when a busy machine is slow to compile them.
        ours = (f"jaxsplit/programs/jit_{x}-*-cache" for x in ("begin", "advance", "finish"))
        return shown, int(status), {file for name in ours for file in tmp_path.glob(name)}

    assert run("--set", "k=-1", "--no-cache") == ([], 1, set())
    (first,), status, programs = run("--set", "k=2")
    answer = json.loads(first)
    assert status == 0 and answer["reliable"] and programs
    assert abs(answer["p"] / stats.poisson.sf(11, 2) - 1) < 4 * answer["rel_error"] < 0.3
    (second,), _, later = run("--set", "k=3")
    assert later == programs and json.loads(second)["p"] > 10 * answer["p"]
    damaged = min(programs, key=lambda file: file.stat().st_size)
    damaged.write_bytes(damaged.read_bytes()[:100])
    assert run("--set", "k=3") == ([second], 0, programs) and damaged.stat().st_size > 100


@slow
def test_the_readmes_command(capsys):
    assert main(["estimate", str(js.models.GENE_SBML), "protein >= 32", "--horizon", "10"]) == 0
    title, _, *rows = capsys.readouterr().out.splitlines()
    assert title == "P[protein >= 32 by time 10]"
    p = float(next(row for row in rows if row.startswith("p ")).split()[1])
    assert p == pytest.approx(js.models.gene_expression().p, rel=0.04)  # Its error is under 1%.
