"""SBML files: the stochastic test suite, rates beside libroadrunner's, and speed beside Numba.

`python -m benchmarks.networks FOLDER` takes a folder with `dsmts/` and `biomodels/` in it, or one
of the suite's cases alone. By default it is the one that `JAXSPLIT_SBML` names.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy import stats

import jaxsplit as js

from . import tools
from .sbml_writer import random_network
from .tools import key, say, table

PATHS = 10_000
STATES = 20
CHANCE = 1e-3
"""A right simulator fails some test of the whole suite with at most this chance."""


def deviations(file: Path, seed: int) -> np.ndarray:
    """By how many standard errors each mean, and each variance, misses the exact one."""
    results = file.with_name(f"{file.name.split('-')[0]}-results.csv")
    exact = np.genfromtxt(results, delimiter=",", names=True, deletechars="")
    paths = js.read_sbml(file).simulate(key(seed), exact["time"], PATHS)
    found = []
    for name in (x.removesuffix("-mean") for x in exact.dtype.names if x.endswith("-mean")):
        spread = exact[f"{name}-sd"]
        errors = paths[name] - exact[f"{name}-mean"]
        if np.any(np.abs(errors[:, spread == 0]) > 1e-6):
            return np.full((2, 1), np.inf)
        squares = errors[:, spread > 0] ** 2
        means = errors.mean(0)[spread > 0] / spread[spread > 0]
        variances = (squares.mean(0) - spread[spread > 0] ** 2) / squares.std(0)
        found.append(np.sqrt(PATHS) * np.array([means, variances]))
    return np.hstack(found)


def suite(folder: Path) -> Iterator[list[Any]]:
    files = sorted(folder.rglob("*-sbml-l*.xml"))
    found = {file: deviations(file, seed) for seed, file in enumerate(files)}
    limit = stats.norm.isf(CHANCE / 2 / sum(x.size for x in found.values()))
    for level in sorted({file.stem.split("-")[-1] for file in files}):
        own = {file: x for file, x in found.items() if file.stem.endswith(level)}
        failed = [file.name[:5] for file, x in own.items() if not np.all(np.abs(x) <= limit)]
        errors = np.hstack([*own.values()])
        figures = [f"{np.abs(x).max():.1f}, {np.mean(np.abs(x) > 3):.2%}" for x in errors]
        yield [level, len(own), errors.size, *figures, f"{limit:.1f}", ", ".join(failed) or "none"]


def beside_roadrunner(file: Path) -> list[Any]:
    script = Path(__file__).parent / "peers" / "roadrunner_rates.py"
    said = subprocess.check_output([sys.executable, script, file, str(STATES)])
    network = js.read_sbml(file)
    errors = []
    for time, amounts, theirs in json.loads(said.splitlines()[-1]):
        ours = network.with_values(amounts).rates(time)
        errors += [abs(ours[name] - rate) / (abs(rate) or 1e-300) for name, rate in theirs.items()]
    return [file.stem, len(amounts), len(ours), f"{np.max(errors):.1e}"]


def speed(folder: Path) -> Iterator[list[Any]]:
    from .peers import numba_networks

    tops = {300: 110, 3000: 102}
    cases = [("Generated", random_network(x), "S0", top, 1000 / x) for x, top in tops.items()]
    if (file := folder / "biomodels" / "BIOMD0000000105.xml").exists():
        cases.insert(0, ("BioModels 105", file, "MisP_Ub8", 1, 200.0))
    for name, source, *question in cases:
        network = js.read_sbml(source)
        reactions = len(network.rates())
        paths = 1_500_000 // reactions
        problem = network.passage(*question[:2], horizon=question[2])
        peers = numba_networks.estimators(network, paths, *question)
        laps = tools.race([tools.outcomes(problem, js.MonteCarlo(paths)), *peers], 7)
        each = [1e9 * seconds / tools.cost(runs) for seconds, runs in laps]
        codes = "jaxsplit", "Numba, every rate", "Numba, changed rates"
        for code, lap, ns in zip(codes, laps, each, strict=True):
            p = tools.mean(tools.ratios(lap.outputs, 1), 4)
            yield [name, reactions, code, p, f"{ns:.0f}", f"{ns / each[0]:.2f}"]
        jax.clear_caches()


def first_answer(reactions: int) -> list[Any]:
    code = f"""
        import time, jax, jaxsplit as js
        from benchmarks.sbml_writer import random_network
        file = random_network({reactions})
        started = time.perf_counter()
        problem = js.read_sbml(file).passage("S0", 101, horizon=100 / {reactions})
        js.estimate(jax.random.key(0), problem, js.MonteCarlo(1000))
        answer = time.perf_counter() - started
    """
    return [reactions, float(np.median([tools.in_new_process(code) for _ in range(3)]))]


def main() -> None:
    folder = Path(sys.argv[1] if sys.argv[1:] else os.environ.get("JAXSPLIT_SBML", "sbml"))
    if any(folder.rglob("*-results.csv")):
        say(f"""The stochastic cases of the SBML Test Suite, by Evans, Gillespie and Wilkinson,
        {PATHS:,} paths each. They are not shipped: set `JAXSPLIT_SBML` to their folder. Each mean
        and variance is measured in standard errors from the exact one, of which 0.27% should pass
        3. A right simulator passes the limit once in {1 / CHANCE:,.0f} runs of the whole suite.""")
        header = "Means: worst, past 3 | Variances: worst, past 3 | Limit | Cases that fail"
        table(f"Level | Cases | Figures | {header}", suite(folder))
    else:
        say("The test suite was not run: `JAXSPLIT_SBML` names no folder that holds it.")
    if files := sorted(folder.glob("biomodels/*.xml")):
        say(f"Rates in float32 beside libroadrunner's, at {STATES} random states and times.")
        table("Model | Species | Reactions | Worst relative error", map(beside_roadrunner, files))
    elif sys.argv[1:]:
        return
    say("""`MonteCarlo` beside two loops in Numba, 7 runs each. One works out every rate at every
    jump, as jaxsplit does. The other keeps a graph of which rates each jump changes.""")
    table("Network | Reactions | Code | p | ns a jump | Our speed / its", speed(folder))
    say("From a generated file to `MonteCarlo(1000)`'s answer, in a new process.")
    table("Reactions | Seconds", map(first_answer, (10, 300, 3000)))


if __name__ == "__main__":
    main()
