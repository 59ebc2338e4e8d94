"""The manual's examples run, its links lead somewhere, and it names the whole interface."""

import functools
import inspect
import os
import re
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats

import jaxsplit as js

from .exact import autoregression
from .support import ROOT, assert_near

PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
SHORT = "README.md", "results.md", "long-runs.md"


def run_examples(name):
    """Run a page's blocks in order, in the current folder. CI itself runs the `pip` lines."""
    names = {}
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    for language, code in re.findall(r"^```(\w*)\n(.*?)^```", PAGES[name].read_text(), re.M | re.S):
        assert language in ("python", "sh")
        if language == "python":
            exec(compile(code, name, "exec"), names)
        elif not code.startswith("pip "):
            subprocess.run(["sh", "-ec", code], check=True, env={**os.environ, "PATH": path})
    return names


@pytest.mark.filterwarnings("error::jaxsplit.ReliabilityWarning")
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in SHORT else [pytest.mark.slow])
        for name in PAGES
        if name not in ("contributing.md", "gradients.md", "questions.md", "simulators.md")
    ],
)
def test_examples_run_without_warning(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(name)


@pytest.mark.slow
def test_diffrax_and_openmm_give_the_right_answers(monkeypatch):
    pytest.importorskip("diffrax"), pytest.importorskip("openmm")
    names = run_examples("simulators.md")
    spread = np.sqrt(-np.expm1(-0.2) / 2)
    assert_near(names["by_diffrax"], autoregression(np.exp(-0.1), spread, 0.5, 3.5), most_error=0.3)
    # An exact flight in the trap turns the atom by this angle, and keeps it at 300 K.
    angle = 0.3 * np.sqrt(100 / 40)
    factor, spread = np.cos(angle), np.sin(angle) * np.sqrt(2.494 / 100)
    assert_near(names["by_openmm"], autoregression(factor, spread, 0.1, 0.65), most_error=0.3)
    still = types.SimpleNamespace(normal=lambda mean, std, shape: np.zeros(shape))
    assert names["collide_and_fly"](still, np.ones((1, 3))) == pytest.approx(factor, abs=1e-4)

    solve = names["diffrax"].diffeqsolve
    monkeypatch.setattr(names["diffrax"], "diffeqsolve", functools.partial(solve, max_steps=2))
    assert np.isnan(names["solve"](names["key"], 0.5))


@pytest.mark.slow
def test_a_new_kind_of_process_is_right_under_ams_and_the_ensemble():
    names = run_examples("contributing.md")
    p = autoregression(np.exp(-0.1), np.sqrt(-np.expm1(-0.2) / 2), 0.5, 3.5)
    for result in (names["by_ams"], names["by_ensemble"]):
        assert result.reliable
        assert_near(result, p, most_error=0.3)


def fleet_by_the_forward_equation(wear):
    def flows(t, chances, top):
        generator = np.zeros((9, 9))
        for down in range(top):
            generator[down, down:] = 0.5 * stats.binom.pmf(np.arange(9 - down), 8 - down, 0.03)
            generator[down, min(down + 1, 8)] += wear * t * (8 - down)
            generator[down, down - 1] += 40.0 * (down > 0)
        return chances @ generator - chances * generator.sum(1)

    chances = np.eye(9)[0]
    for times, top in (((0, 4), 9), ((4, 5), 7)):  # From the fourth year on, seven down absorb.
        options = {"args": (top,), "rtol": 1e-7, "atol": 1e-16}
        chances = integrate.solve_ivp(flows, times, chances, "LSODA", **options).y[:, -1]
    return chances[7:].sum()


@pytest.mark.slow
def test_the_ageing_fleet():
    result = run_examples("questions.md")["ageing_fleet"]
    nodes, weights = np.polynomial.legendre.leggauss(5)
    p = weights @ [fleet_by_the_forward_equation(0.02 + 0.01 * node) for node in nodes] / 2
    assert p == pytest.approx(6.10e-10, rel=1e-3)
    assert result.reliable and result.rel_error < 0.03
    assert_near(result, p, most_error=0.2)


@pytest.mark.slow
def test_the_lightest_design_is_safe_and_lightest():
    names = run_examples("gradients.md")
    sigma = np.sqrt(np.log1p(0.1**2))
    strength = stats.lognorm(sigma, scale=300 * np.exp(-(sigma**2) / 2))
    loads = np.linspace(50, 500, 4000)

    def log_p(log_areas):
        first, second = strength.cdf(loads / np.exp(log_areas)[:, None])
        failing = (first + second - first * second) * stats.gumbel_r(100, 10).pdf(loads)
        return np.log(integrate.trapezoid(failing, loads))

    found = np.asarray(names["log_areas"], float)
    assert_near(names["check"].result, np.exp(log_p(found)))
    # The last steps of the search each see one run, whose relative error is a tenth.
    assert log_p(found) == pytest.approx(np.log(1e-6), abs=0.1)
    slopes = np.array([log_p(found + h) - log_p(found - h) for h in 1e-4 * np.eye(2)])
    weights = np.array([1, 3]) * np.exp(found)
    assert slopes / slopes.sum() == pytest.approx(weights / weights.sum(), abs=0.03)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[name].read_text()):
        target = PAGES[name].parent / (file or name)
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [title.lower().replace(" ", "-") for title in titles]


def test_the_api_page_names_everything_public():
    words = set(re.findall(r"\w+", PAGES["api.md"].read_text())) | {"__version__"}
    for module in (js, js.inputs, js.kernels, js.models, js.placement, js.plot):
        assert set(module.__all__) <= words


def test_every_public_docstring_gives_its_arguments_and_an_example():
    for module in (js, js.inputs, js.kernels, js.models, js.placement, js.plot):
        for public in filter(callable, map(vars(module).get, module.__all__)):
            assert "Examples:" in public.__doc__, public
            if inspect.isfunction(public) or "Args:" in public.__doc__:
                for name in inspect.signature(public).parameters:
                    assert f"    {name}: " in public.__doc__, (public, name)
            assert (
                not inspect.isfunction(public) or "Returns:" in public.__doc__ or public is js.save
            )
