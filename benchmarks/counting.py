"""Model counts of public DIMACS files.

`JAXSPLIT_CNF` names their folder. Its `counts.tsv` has the columns `file` and `models`.
"""

import csv
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

import jaxsplit as js

from . import tools
from .peers import numba_walks
from .tools import Outcome, key, say, table

FOLDER = Path(os.environ.get("JAXSPLIT_CNF", "../shared/cnf"))


def uf75() -> Iterator[list[Any]]:
    formula = js.read_dimacs(FOLDER / "uf75-01.cnf")

    def ours(seed: int) -> Outcome:
        found = js.count(key(seed), formula, 1000)
        return Outcome(found.count, found.cost, found.interval())

    peers = [numba_walks.fixed_effort(formula, *x) for x in ((10_000, 1), (4000, 3))]
    names = "jaxsplit, n = 1,000", "Numba, n = 10,000, 1 sweep", "Numba, n = 4,000, 3 sweeps"
    for name, (seconds, runs) in zip(names, tools.race([ours, *peers], 50), strict=True):
        counts = tools.ratios(runs, 1)
        spread = counts.var(ddof=1) / counts.mean() ** 2
        covered = tools.coverage((r.interval for r in runs), 2258) if "jax" in name else ""
        yield [name, tools.mean(counts, 0), spread, covered, seconds, spread * seconds]


def files() -> Iterator[list[Any]]:
    with open(FOLDER / "counts.tsv") as listing:
        rows = list(csv.DictReader(listing, delimiter="\t"))
    for row in rows:
        jax.clear_caches()  # Each file pays for its own compilation, the first too.
        formula, started = js.read_dimacs(FOLDER / row["file"]), time.perf_counter()
        try:
            found = js.count(key(0), formula)
            shown = "{:.4g} [{:.4g}, {:.4g}]".format(found.count, *found.interval())
            shown += "" if found.reliable else ", flagged"
            shown += ", which starts at the solutions found" if found.note else ""
            shown = shown if len(found.solutions) else "none found"
        except js.SimulationError as error:
            shown = f"fault: `{error.status.name}`"
        except ValueError:
            if formula.projection is None:
                raise
            shown = "refused: a projected count"
        size = formula.variables, len(formula.clauses)
        yield [row["file"], *size, row["models"], shown, f"{time.perf_counter() - started:.0f}"]


def main() -> None:
    if not FOLDER.is_dir():
        say("Not run: `JAXSPLIT_CNF` names no folder of DIMACS files.")
        return
    say("""The files come from SATLIB and ApproxMC, and are not shipped: set `JAXSPLIT_CNF` to
    their folder. uf75-01 has 2258 models. 50 runs, beside fixed-effort splitting with the same
    Gibbs sweep in Numba.""")
    table("Code | Mean count | Squared CV | Covered | Seconds | Squared CV x seconds", uf75())
    say("One run on each file, with the defaults. Seconds include compilation.")
    table("File | Variables | Clauses | Exact | Estimate and 95% interval | Seconds", files())


if __name__ == "__main__":
    main()
