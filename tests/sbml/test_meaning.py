"""Conventions, net rates, pairs and exact arithmetic: what a file's numbers come to."""

import io
import json
import math

import jax
import numpy as np
import pytest
from scipy import linalg, stats

import jaxsplit as js
from benchmarks.sbml_writer import sbml
from jaxsplit.cli import main

from ..support import KEY, assert_mean, assert_near

pytestmark = pytest.mark.filterwarnings("ignore:the input")
slow = pytest.mark.slow
IN_A_FEMTOLITRE = 6.02214076e8
"""The molecules of a molar solution."""
AS_COUNTS = ["-> X; 10", "X -> ; X"]
AS_SPECIFIED = ["-> X; cell * v", "X -> ; cell * X"]


def read(*args, convention=None, **options):
    return js.read_sbml(sbml(*args, **options), convention)


def dissolved(concentration):
    return {"hasOnlySubstanceUnits": False, "initialConcentration": concentration}


def counted(amount):
    return {"hasOnlySubstanceUnits": False, "initialAmount": amount}


def by_bioscrape(start):
    text = sbml({"X": dissolved(start)}, AS_COUNTS, volume=1e-6, unit="mole").read()
    annotation = "<annotation><PropensityType>type=massaction</PropensityType></annotation>"
    return js.read_sbml(io.StringIO(text.replace("<listOfProd", f"{annotation}<listOfProd", 1)))


def chance_of_birth_and_death(births, deaths, start, horizon):
    """That of reaching the count at which the tables of rates end."""
    generator = np.diag(births, 1) + np.diag([*deaths[1:], 0], -1)
    return linalg.expm(horizon * (generator - np.diag(generator.sum(1))))[start, -1]


def specified(amount, unit, **options):
    return read({"X": dissolved(amount)}, AS_SPECIFIED, {"v": amount}, unit=unit, **options)


TEN = {
    "nanomolar": ("units", lambda: specified(1e10 / IN_A_FEMTOLITRE, "-9 mole", volume=1e-15)),
    "molar": ("units", lambda: specified(10 / IN_A_FEMTOLITRE, "mole", volume=1e-15)),
    "molar, in Level 2": (
        "units",
        lambda: specified(10 / IN_A_FEMTOLITRE, "", volume=1e-15, level=(2, 4)),
    ),
    "moles": (
        "units",
        lambda: read({"X": 1.66054e-23}, ["-> X; 1.66054e-23", "X -> ; X"], unit="mole"),
    ),
    "moles in name": ("molecules", lambda: read({"X": 10}, AS_COUNTS, unit="mole")),
    "laws with volumes": ("molecules", lambda: specified(2.5, "mole", volume=4)),
    "items": (
        "molecules",
        lambda: read({"X": counted(10)}, ["-> X; 10", "X -> ; 4 * X"], volume=4, unit="item"),
    ),
    "bioscrape": ("counts", lambda: by_bioscrape(10)),
    "no other count": ("counts", lambda: read({"X": dissolved(10)}, AS_COUNTS, volume=1e-6)),
    "named": ("counts", lambda: read({"X": counted(10)}, AS_COUNTS, volume=4, convention="counts")),
}


@pytest.mark.parametrize("form", TEN)
def test_ten_molecules_however_they_are_written(form):
    convention, make = TEN[form]
    network = make()
    assert network.values["X"] == 10 and f"{convention}: amounts" in repr(network)
    assert network.rates() == pytest.approx({"r0": 10, "r1": 10}, rel=1e-5)
    assert network.with_values({"X": 3}).rates()["r1"] == pytest.approx(3, rel=1e-5)


def test_starts_of_zero_do_not_speak_for_moles():
    assert by_bioscrape(0).with_values({"X": 3}).rates() == {"r0": 10, "r1": 3}
    pairs = read({"A": 0, "B": 0}, ["A + B -> ; A * B"], unit="mole")
    assert pairs.with_values({"A": 2, "B": 3}).rates() == {"r0": 6}


@pytest.mark.parametrize("unit", ["", "mole"])
def test_a_file_that_does_not_tell_is_refused_with_each_reading(unit):
    with pytest.raises(js.FileError, match=r'(?s)"molecules".*rate 2\.75.*"counts".*rate 11'):
        read({"X": counted(10)}, AS_COUNTS, volume=4, unit=unit)
    with pytest.raises(ValueError, match="`convention` must be one of"):
        read({"X": 10}, AS_COUNTS, convention="moles")


def test_concentrations_are_rounded_but_never_to_zero():
    assert specified(2e-7, "mole", volume=1e-15).values["X"] == 120
    with pytest.raises(ValueError, match=r"`X` starts with the amount 0\.06022.*\"units\""):
        specified(1e-10, "mole", volume=1e-15).rates()
    with pytest.raises(ValueError, match="`X` starts with the amount 1e-07"):
        read({"X": 1e-7}, AS_COUNTS).rates()


def rates_at(law, equation="A <-> B", parameters=None, others=(), **counts):
    species = {"A": 7, "B": 3} | counts
    parameters = {"kf": 2, "kr": 5, "K": 0.4, "N": 40} | (parameters or {})
    functions = {"net": "lambda(x, y, x - y)"}
    return read(species, [f"{equation}; {law}", *others], parameters, functions=functions).rates()


SPELLINGS = [
    "kf * A - kr * B",
    "-kr * B + A * kf",
    "-(kr * B - kf * A)",
    "kf * A + (-1) * B * kr",
    "kf * (A - B / K)",
    "kf * A * (1 - B / (A * K))",
    "-kf * A * (B / A / K - 1)",
    "net(kf * A, kr * B)",
    "cell * (kf * A - kr * B) * 11 / (1 + A + B)",
    "kf * A + minus * B",
    "piecewise(kf * A - kr * B, time < 5, 0)",
]


@pytest.mark.parametrize("arrow", ["->", "<->"])
@pytest.mark.parametrize("law", SPELLINGS)
def test_a_net_rate_is_split_however_it_is_spelled(law, arrow):
    found = rates_at(law, f"A {arrow} B", {"minus": -5})
    assert found == pytest.approx({"r0": 14, "r0 reversed": 15}, rel=1e-5)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("arrow", ["->", "<->"])
def test_a_switch_is_no_net_rate(arrow):
    lines = [f"{arrow} A; 5 * (1 - G)", f"A {arrow} ; A * H * (1 - G)", "G -> H; G", "H -> G; H"]
    network = read({"A": 2, "G": 0, "H": 1}, lines)
    assert network.rates() == {"r0": 5, "r1": 2, "r2": 0, "r3": 1}


def test_a_net_rate_that_is_switched_on_later_is_split():
    events = [("time > 1", {"off": "0"})]
    network = read({"A": 7, "B": 3}, ["A -> B; (1 - off) * (A - 2 * B)"], {"off": 1}, events=events)
    assert network.with_values({"off": 0}).rates() == {"r0": 7, "r0 reversed": 6}


def test_directions_are_finite_where_a_count_is_zero_and_follow_their_constants():
    assert rates_at("kf * A * (1 - B / (A * K))", A=0) == {"r0": 0, "r0 reversed": 15}
    network = read({"A": 7, "B": 3}, ["A -> B; A - back * B"], {"back": 0})
    assert network.with_values({"back": 2}).rates() == {"r0": 7, "r0 reversed": 6}


@pytest.mark.parametrize(
    ("equation", "law", "rates"),
    [
        ("<-> B", "-B + 40", [40, 3]),
        ("<-> B", "kf * (N - B)", [80, 6]),
        ("-> B", "N - kr * B", [40, 15]),
        ("2 A <-> B", "kf * A * (A - 1) - kr * B", [84, 15]),
        # Differences that count what is left are rates already.
        ("-> B", "kf * (N - B)", [74]),
        ("B -> 2 B", "B * (1 - B / N)", [2.775]),
        ("-> B", "(100 - 2 * B) * (99 - 2 * B)", [8742]),
        ("2 A <-> B", "A * (A - 1)", [42]),
        ("2 A -> B", "A^2 - A", [42]),
        # Powers count pairs and triples, as in COPASI.
        ("2 A -> B", "kf * A^2", [84]),
        ("A + A -> B", "A * kf * A", [84]),
        ("2 A -> B", "A^kf", [42]),
        ("3 A -> B", "(A / cell)^3", [210]),
        ("2 A + B -> 3 A", "A^2 * B", [126]),
        ("A <-> 2 B", "A - B^2", [7, 6]),
        ("A -> B", "A^2", [49]),
    ],
)
def test_propensities(equation, law, rates):
    found = rates_at(law, equation)
    assert [found[name] for name in sorted(found)] == pytest.approx(rates, rel=1e-5)


@pytest.mark.parametrize(
    ("equation", "law"),
    [("A <-> B", "ln(A / B)"), ("A -> B", "sinh(A - B)"), ("A <-> B", "kf * A - kr")],
)
def test_a_net_rate_that_cannot_be_split_is_refused(equation, law):
    with pytest.raises(js.FileError, match=r"`r0` turns negative.*cannot be split"):
        rates_at(law, equation)


def deterministic_export(rng):
    """Reversible mass action in random units, and the rates of the jump process that it means."""
    decades, volume = rng.choice([0, -3, -6, -9]), 10.0 ** rng.uniform(-16, -11)
    molecules = 6.02214076e23 * 10.0**decades * volume  # In a unit of concentration.
    counts = dict(zip("ABCD", rng.integers(1, 500, 4).tolist(), strict=True))
    lines, rates = [], {}
    for place in range(3):
        names = rng.permutation(list(counts))
        sides = [rng.choice(part, rng.integers(1, 4)).tolist() for part in (names[:2], names[2:])]
        terms = []
        for side, suffix in zip(sides, ("", " reversed"), strict=True):
            constant = 10 ** rng.uniform(-3, 1)
            ways = math.prod(math.perm(counts[x], side.count(x)) for x in set(side))
            rates[f"r{place}{suffix}"] = constant * ways
            terms.append(f"({constant * molecules ** (len(side) - 1):.17g} * {' * '.join(side)})")
        law = rng.choice(["{0} - {1}", "-{1} + {0}", "{0} * (1 - {1} / {0})"]).format(*terms)
        arrow = rng.choice([" -> ", " <-> "])
        lines.append(f"{arrow.join(' + '.join(side) for side in sides)}; cell * ({law})")
    species = {name: dissolved(count / molecules) for name, count in counts.items()}
    return read(species, lines, volume=volume, unit=f"{decades} mole"), counts, rates


def test_random_deterministic_exports():
    rng = np.random.default_rng(0)
    for _ in range(30):
        network, counts, rates = deterministic_export(rng)
        assert {name: network.values[name] for name in counts} == pytest.approx(counts)
        assert network.rates() == pytest.approx(rates, rel=1e-5)


def test_reading_says_what_it_changed():
    with pytest.warns(UserWarning, match="`r0` had a power"):
        network = read({"A": 12}, ["2 A -> ; A^2"])
    assert "counts pairs" in repr(network)


def test_whole_quotients_are_exact():
    """XLA multiplies by the reciprocal of a divisor, which for many of these falls short."""
    laws = ["floor(A / d)", "ceil(A / d)", "quotient(A, d)", "rem(A, d)", "A / d - 3 > 0"]
    laws += ["floor(A / d - 2)", "abs(1 - A / (3 * d))", "floor(A * (1 / d))"]
    network = read({"A": 0, "B": 0}, ["A -> ; 0", *(f"-> B; {x}" for x in laws)], {"d": 1})

    def rates(divisor, rest):
        return network.with_values({"A": 3 * divisor + rest, "d": divisor}).rates()

    for rest, wanted in ((0, [3, 3, 3, 0, 0, 1, 0, 3]), (1, [3, 4, 3, 1, 1, 1, None, 3])):
        found = jax.jit(jax.vmap(rates, (0, None)))(np.arange(2.0, 2000), float(rest))
        plain = rates(41, rest)
        for place, value in enumerate(wanted, 1):
            if value is not None:
                assert np.all(found[f"r{place}"] == value) and plain[f"r{place}"] == value, place


@pytest.mark.parametrize("count", [10, 13, 22, 60])
def test_factorials_are_exact(count):
    laws = ["-> B; factorial(A)", "2 A -> ; factorial(A) / (2 * factorial(A - 2))"]
    rates = read({"A": count, "B": 0}, laws).rates()
    assert rates["r0"] == pytest.approx(math.factorial(count), rel=1e-7)
    assert rates["r1"] == pytest.approx(math.comb(count, 2), rel=1e-6)


HILL = "-> P; 0.01 * (A / (avogadro * cell))^4 / (K^4 + (A / (avogadro * cell))^4)"


def hill():
    return read({"A": 600, "P": 0}, [HILL, "A -> ; 0 * A"], {"K": 1e-9}, volume=1e-12)


def hill_share(constant=1e-9):
    return 1 / (1 + (constant * 6.02214179e11 / 600) ** 4)


@pytest.mark.usefixtures("unoptimised_test")
def test_events_are_exact():
    def end(species, events, until=2.0, parameters=None, **options):
        network = read(species | {"Z": 0}, ["A + Z -> ; 0"], parameters, events=events, **options)
        return network.simulate(KEY, [until])

    events = [("time >= 1", {"A": "A + 2", "Z": "floor((A - 19999960) / 41)"})]
    large = end({"A": 20_000_001}, events)
    assert (large["A"], large["Z"]) == (20_000_003, 1)
    events = [("time >= 1", {"cell": "2"}), ("time >= 1", {"A": "6"})]
    assert end({"A": {**counted(10), "name": "the drug"}}, events)["the drug"] == 12
    dose = [("time >= 1", {"A": "A + 50"})]
    assert end({"A": dissolved(0)}, dose, unit="-9 mole", volume=1e-15)["A"] == 30


@slow
def test_a_timer_does_not_drift():
    events = [("time >= next", {"A": "A + 1", "next": "next + 0.1"})]
    network = read({"A": 0}, ["-> A; 0"], {"next": 0.1}, events=events)
    assert network.simulate(KEY, [5000.05])["A"] == 50_000


@slow
def test_a_count_that_outgrows_float32_in_an_event_is_a_fault():
    events = [("time >= next", {"A": "2 * A + 1", "next": "next + 1"})]
    network = read({"A": 0}, ["-> A; 0"], {"next": 1}, events=events)
    with pytest.raises(js.SimulationError, match=r"float32 cannot count to.*jax_enable_x64"):
        network.simulate(KEY, [28])


@slow
def test_a_law_that_float32_cannot_hold_runs_in_float64():
    def make_problem(constant):
        return hill().with_values({"K": constant}).passage("P", 1, horizon=100.0)

    def log_chance(constant):
        return math.log(-math.expm1(-hill_share(constant)))

    method = js.MonteCarlo(20_000)
    assert_near(
        js.estimate(KEY, make_problem(1e-9), method), math.exp(log_chance(1e-9)), most_error=0.03
    )
    assert_mean(hill().simulate(KEY, [100.0], 20_000)["P"][:, 0], hill_share())
    found = js.sensitivity(KEY, make_problem, 1e-9, method)
    exact = (log_chance(1.0001e-9) - log_chance(0.9999e-9)) / 2e-13
    assert abs(found.gradient - exact) < 4 * found.std_error < 0.2 * -exact
    waited = js.passage_time(KEY, hill().passage("P", 1), js.AMS(2000))
    assert abs(waited.value * hill_share() / 100 - 1) < 4 * waited.rel_error < 0.4
    with pytest.raises(ValueError, match=r"float32 cannot hold the law of `r0`.*jax_enable_x64"):
        jax.jit(lambda key: js.estimate(key, make_problem(1e-9), method).p)(KEY)


@slow
def test_chances_of_converted_split_and_paired_networks():
    method = js.WeightedEnsemble(4000)
    counts = np.arange(25.0)
    nanomolar = TEN["nanomolar"][1]().passage("X", 25, horizon=5.0)
    exact = chance_of_birth_and_death(10 + 0 * counts, counts, 10, 5.0)
    assert_near(js.estimate(KEY, nanomolar, method), exact, most_error=0.03)
    net = read({"X": 0}, ["<-> X; -X + 40"]).passage("X", 25, horizon=0.25)
    exact = chance_of_birth_and_death(40 + 0 * counts, counts, 0, 0.25)
    assert_near(js.estimate(KEY, net, method), exact)
    pairs = read({"A": 12, "D": 0}, ["2 A -> D; 0.002 * A^2"]).passage("D", 6, horizon=100.0)
    left = np.arange(12, 0, -2)
    exact = chance_of_birth_and_death(0.002 * left * (left - 1), 0 * left, 0, 100.0)
    assert_near(js.estimate(KEY, pairs, method), exact)


@slow
def test_a_result_carries_the_doubts_of_reading(tmp_path):
    def run(**options):
        network = read({"X": 10}, AS_COUNTS, unit="-3 mole", **options)
        return network, js.estimate(KEY, network.passage("X", 15, horizon=1.0), js.MonteCarlo(9000))

    with pytest.warns(UserWarning, match="declares amounts in 0.001 mole"):
        network, result = run()
    js.save(tmp_path / "result", result)
    waited = js.passage_time(KEY, network.passage("X", 12), js.AMS(500))
    for found in (result, js.load(tmp_path / "result"), waited):
        assert not found.reliable and 'convention="molecules"' in found.warning
    assert run(convention="molecules")[1].reliable


@slow
def test_an_event_that_resets_the_score_is_named():
    network = read({"A": 0}, ["-> A; 1"], events=[("A >= 3", {"A": "0"})])
    result = js.estimate(KEY, network.passage("A", 3, horizon=5.0), js.MonteCarlo(100))
    assert result.p == 0 and "triggered it (`e0`)" in result.warning


@slow
def test_the_command_takes_a_convention_and_a_name(tmp_path, capsys):
    text = sbml({"X": {**counted(0), "name": "Ca2+"}}, ["-> X; 2", "X -> ; 0 * X"], volume=4)
    (model := tmp_path / "model.xml").write_text(text.read())
    command = ["estimate", str(model), "Ca2+ >= 12", "--horizon", "1", "--json", "--no-cache"]
    assert main(command) == 1 and "--convention" in capsys.readouterr().err
    assert main([*command, "--convention", "counts", "-n", "2000"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert abs(answer["p"] / stats.poisson.sf(11, 2) - 1) < 4 * answer["rel_error"] < 0.3
