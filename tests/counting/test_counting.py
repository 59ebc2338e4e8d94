import bz2
import csv
import gzip
import io
import itertools
import json
import lzma
import math
import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsplit as js
from jaxsplit.cli import main
from jaxsplit.counting import dimacs
from jaxsplit.counting.formula import reduce

from ..support import KEY, ROOT, assert_covers, assert_mean, keys

SHARED = ROOT.parent / "shared" / "cnf"
CLEAN = "c caf\u00e9\np cnf 4 3\n1 -2 0\n2 3 -4 0\n-1 4 0\n"
CLAUSES = ((1, -2), (2, 3, -4), (-1, 4))
seeded = settings(derandomize=True, deadline=None, max_examples=150, database=None)
clause_lists = st.lists(
    st.lists(st.integers(-6, 6).filter(bool), max_size=4).map(tuple), max_size=9
)


def read(data):
    return js.read_dimacs(io.BytesIO(data.encode() if isinstance(data, str) else data))


def brute_force(variables, clauses):
    rows = (np.arange(2**variables)[:, None] >> np.arange(variables)) & 1
    good = np.ones(len(rows), bool)
    for clause in clauses:
        good &= sum(rows[:, abs(x) - 1] == (x > 0) for x in clause) > 0
    return rows[good] == 1


def random_formula(seed, variables, clauses):
    generator = np.random.default_rng(seed)
    return [
        tuple((generator.choice(variables, size, False) + 1) * generator.choice([-1, 1], size))
        for size in generator.choice([2, 3, 3, 3, 3, 5], clauses)
    ]


@pytest.mark.parametrize(
    "seed", [pytest.param(0, marks=pytest.mark.quick), pytest.param(1, marks=pytest.mark.slow)]
)
def test_counts_match_brute_force(seed):
    clauses = random_formula(seed, 16, 40)
    solutions = brute_force(17, clauses)
    counts = [js.count(key, js.Formula(17, clauses), 300) for key in keys(40)]
    assert_mean([c.count for c in counts], len(solutions))
    assert_covers([c.interval() for c in counts], len(solutions))
    assert {*map(bytes, counts[0].solutions)} <= {*map(bytes, solutions)}


@pytest.mark.parametrize(
    ("source", "models"),
    [
        ("p cnf 3 1\n1 0", 4),
        ("p cnf 1 2\n1 0\n-1 0", 0),
        ("p cnf 2 2\n1 2 0\n0", 0),
        ("p cnf 0 0", 1),
    ],
)
def test_small_formulas_are_exact(source, models):
    answer = js.count(KEY, read(source))
    assert answer.count == models and answer.interval() == (models, models)


def test_a_count_beyond_any_float_prints():
    answer = js.count(KEY, read("p cnf 5000 1\n1 0"))
    assert answer.log_count == pytest.approx(4999 * math.log(2)) and "e+1504" in str(answer)


@pytest.mark.slow
def test_finding_none_is_not_called_unsatisfiable():
    formula = js.Formula(3, itertools.product((1, -1), (2, -2), (3, -3)))
    with pytest.warns(js.ReliabilityWarning):
        answer = js.count(KEY, formula, 100)
    assert answer.count == 0 < answer.interval()[1] and not answer.reliable
    assert "none found" in str(answer) and "unsat" not in str(answer).lower()


@seeded
@given(clause_lists)
def test_reduction_keeps_the_solutions(clauses):
    reduced = reduce(clauses)
    same = [()] if reduced is None else reduced.clauses + [(x,) for x in reduced.forced]
    np.testing.assert_array_equal(brute_force(6, clauses), brute_force(6, same))


@seeded
@given(clause_lists, st.randoms(), st.sampled_from(["\n", "\r\n", "\r"]))
def test_any_layout_reads_like_the_clean_file(clauses, random, newline):
    gaps = [" ", "\t", "  ", "\n", " \n\n", "\nc a comment 1 0\n"]
    body = "".join(f"{x}{random.choice(gaps)}" for clause in clauses for x in (*clause, 0))
    source = f"c\n p  cnf 6 {len(clauses)} \n{body.rstrip()}" + random.choice(
        ["", "\n", "\n%\n0\n"]
    )
    assert read(source.replace("\n", newline)).clauses == tuple(clauses)


@seeded
@given(st.binary(max_size=30), st.sampled_from([b"", b"p cnf 2 1\n", b"\xff\xfe", b"\x1f\x8b"]))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_bytes_are_read_or_refused_clearly(data, start):
    try:
        assert isinstance(read(start + data), js.Formula)
    except js.FileError as error:
        assert str(error).startswith("the input")


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lzma.compress, bz2.compress])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-32"])
def test_encodings_and_archives(pack, encoding, tmp_path):
    (path := tmp_path / "f").write_bytes(pack(CLEAN.encode(encoding)))
    assert js.read_dimacs(path).clauses == CLAUSES


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("", "no header"),
        ("1 2 0", "line 1: expected the header"),
        ("p cnf 2 1\n\n1 2.5 0", "line 3: '2.5' is no literal"),
        ("p cnf 2 1\n1_0 0", "line 2"),
        ("p cnf 2 1\nx1 2 0", "line 2: XOR"),
        ("p wcnf 2 1 9", "line 1: the format is 'wcnf'"),
        ("p cnf 2", "line 1: the header must"),
        ("p cnf 1 0\np cnf 1 0", "line 2: a second header"),
        ("p cnf 1 0\n%\n1 0", "line 3"),
        ("p cnf 99999999999 1", "limit"),
        ("p cnf 2 1\n99999999999 0", "limit"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged archive"),
    ],
)
def test_malformed_files(source, message):
    with pytest.raises(js.FileError, match=message):
        read(source)


def test_an_archive_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(dimacs, "DIMACS", dimacs.DIMACS._replace(most_bytes=10**6))
    with pytest.raises(js.FileError, match="limit"):
        read(gzip.compress(b" " * 10**7))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("p cnf 2 5\n1 2 0", "5 clauses"),
        ("p cnf 1 1\n1 2 0", "1 variables"),
        ("p cnf 2 1\n1 2", "cut"),
    ],
)
def test_a_header_that_disagrees_warns(source, message):
    with pytest.warns(UserWarning, match=message):
        formula = read(source)
    assert (formula.variables, formula.clauses) == (2, ((1, 2),))


@pytest.mark.parametrize(
    ("line", "word"),
    [
        ("c p show 1 2 0", "projected"),
        ("c p show 0", "projected"),
        ("c ind 1 0", "projected"),
        ("c p weight 1 0.3 0", "weight"),
        ("w 1 0.3", "weight"),
    ],
)
def test_projections_and_weights_never_give_the_plain_count(line, word):
    with pytest.raises(ValueError, match=word):
        js.count(KEY, read(CLEAN + line))
    assert read(CLEAN + "c independent of 3 things\nc weighted later").projection is None


@pytest.mark.slow
def test_command_line_reads_standard_input():
    command = [sys.executable, "-m", "jaxsplit", "count", "-", "--json", "--seed", "3"]
    done = subprocess.run(
        command, input=gzip.compress(CLEAN.encode()), capture_output=True, cwd=ROOT
    )
    answer, truth = json.loads(done.stdout), len(brute_force(4, CLAUSES))
    assert answer["count"] == pytest.approx(truth, rel=0.1) and answer["solutions"] == truth


def test_command_line_errors_and_demo(capsys, tmp_path):
    jax.devices()  # So that the command leaves this process's devices alone.
    assert main(["count", str(tmp_path / "missing.cnf")]) == 1
    assert "missing.cnf" in capsys.readouterr().err
    assert main(["demo", "-n", "500"]) == 0
    assert "2.412e-10" in capsys.readouterr().out


@pytest.mark.skipif(not SHARED.is_dir(), reason="the public formulas are not at hand")
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_public_formulas():
    for row in csv.DictReader((SHARED / "counts.tsv").read_text().splitlines(), delimiter="\t"):
        formula = js.read_dimacs(SHARED / row["file"])
        assert (formula.variables, len(formula.clauses)) == (
            int(row["variables"]),
            int(row["clauses"]),
        )
        assert (formula.projection is not None) == ("projected" in (row["note"] or ""))
    low, high = js.count(KEY, js.read_dimacs(SHARED / "uf75-01.cnf")).interval(0.9999)
    assert 500 < low < 2258 < high < 10_000
