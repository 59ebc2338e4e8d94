"""`.ci/gpu` keeps what it has found, whatever becomes of a case. CI rehearses the whole of it."""

import json
import os
import subprocess
import sys
import time

import numpy as np
import pytest

from benchmarks import page
from benchmarks.gpu import __main__ as command
from benchmarks.gpu import cases, timings
from benchmarks.gpu.cases import Case

from .support import ROOT


def statuses(folder):
    lines = map(json.loads, (folder / "results.jsonl").read_text().splitlines())
    return {line["work"]: line["status"] for line in lines}


@pytest.mark.slow
def test_a_case_that_fails_or_overruns_loses_no_other(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    before = page.PAGE.read_text()
    run = command.Run(tmp_path, rehearsal=True)
    run.wave([Case("unknown", "plain"), Case("Gillespie", cases.ONE_CORE, 1000)])
    monkeypatch.setattr(command, "SECONDS_TO_COMPILE", 0.01)
    run.wave([Case("Kriging", "plain")])
    run.deadline = time.monotonic()
    run.wave([Case("AMS", cases.DEFAULT, 1000)])
    expected = {"unknown": "failed", "Gillespie": "ok", "Kriging": "too slow", "AMS": "no time"}
    assert statuses(tmp_path) == expected
    assert "KeyError" in (tmp_path / "failures.txt").read_text()
    assert "Kriging, too slow" in " ".join((tmp_path / "benchmarks.md").read_text().split())
    assert page.PAGE.read_text() == before


@pytest.mark.slow
def test_without_a_gpu_it_says_so(tmp_path):
    done = subprocess.run(
        [ROOT / ".ci" / "gpu", "--out", tmp_path],
        env={**os.environ, "JAX_PLATFORMS": "cpu", "PYTHON": sys.executable},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 1 and "--rehearse" in done.stderr


def test_a_wrong_answer_is_never_timed():
    assert timings.turn(timings.Timed(lambda seed: (1.01e-9, 0.01), 1e-9))["later"] > 0
    for p in (1.1e-9, 0.0, np.nan):
        with pytest.raises(AssertionError, match="Wrong"):
            timings.turn(timings.Timed(lambda seed, p=p: (p, 0.01), 1e-9))


def test_a_rehearsal_has_every_kind_of_case():
    real, rehearsed = (list(cases.all_timings(rehearsal)) for rehearsal in (False, True))
    assert {case[:2] for case in real} == {case[:2] for case in rehearsed}
    assert {case.n for case in real} == {10**4, 10**5, 10**6, 10**7}
