"""How often a result is right, flagged or wrong, on models drawn at random."""

import argparse
import collections
import time
from typing import Any

import numpy as np

import jaxsplit as js

from .random_models import FAMILIES, KEPT_ASIDE, Family, modes
from .tools import key, say, table

FIRST_SEED = 2000
"""No setting was chosen on a seed from here on."""
MODELS = 50
VERDICTS = ("right", "rough", "flagged", "wrong")
METHODS = {"default": None, "ensemble": js.WeightedEnsemble(10_000), "AMS": js.AMS(10_000)}
_MOST_ERRORS = 4
_CLOSE = 0.02
_LARGEST_ERROR = 0.1


def verdict(result: Any, truth: float, value: float | None = None) -> str:
    """On the `value` that a result gives, by default its `p`."""
    if not result.reliable:
        return "flagged"
    if abs(np.log((result.p if value is None else value) / truth)) > max(
        _MOST_ERRORS * result.rel_error, _CLOSE
    ):
        return "wrong"
    return "rough" if result.rel_error > _LARGEST_ERROR else "right"


def row(family: Family, method: str, models: int) -> list[Any]:
    counts: collections.Counter[str] = collections.Counter()
    seconds = []
    for seed in range(FIRST_SEED, FIRST_SEED + models):
        model = family(np.random.default_rng(seed))
        started = time.process_time()
        result = js.estimate(key(seed), model.problem, METHODS[method])
        seconds.append(time.process_time() - started)
        counts[verdict(result, model.p)] += 1
        counts["ensemble"] += "WeightedEnsemble, n" in str(result)
    figures = [counts[x] for x in (*VERDICTS, "ensemble")]
    return [f"`{family.__name__}`", method, models, *figures, float(np.median(seconds))]


def main() -> None:
    families = {family.__name__: family for family in FAMILIES}
    parser = argparse.ArgumentParser("python -m benchmarks.trust", description=__doc__)
    parser.add_argument("families", nargs="*", help=f"of {', '.join(families)}; by default all")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--models", type=int, default=MODELS)
    args = parser.parse_args()
    say(f"""One run on each model of the families in `random_models.py`, whose rates reach down to
    1e-10. A result is right if it is reliable, within four errors or 2% of the truth, and has an
    error of at most 10%. It is rough if its error is larger, and wrong if it is reliable and
    further off. No setting was chosen on these seeds, nor on any `{KEPT_ASIDE.__name__}`.""")
    rows = (
        row(families[name], method, args.models)
        for name in args.families or families
        for method in args.methods
        if families[name] is not modes or method == "default"
    )
    header = "Family | Method | Models | Right | Rough | Flagged | Wrong | By the ensemble"
    table(f"{header} | Median seconds", rows)


if __name__ == "__main__":
    main()
