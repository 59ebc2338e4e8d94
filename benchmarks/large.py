"""The learned guide on large models, beside AMS. It writes `docs/large-models.md`."""

import contextlib
import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxsplit as js
from jaxsplit.models import Model

from . import tools
from .__main__ import ROOT, Cores, machine
from .guides import rounded
from .large_models import BIOMODELS, HELD_OUT, MODELS, biomodel, biomodel_file
from .tools import say, table

PAGE = ROOT / "docs" / "large-models.md"
FOLDER = Path(os.environ.get("JAXSPLIT_SBML", "sbml")).resolve()
N = 10_000
RUNS = 10
FEW_RUNS = {"091": 3}
SLOWEST = ("pipeline100", "035", "091")
AMS_STEPS = 5e6
"""AMS gets fewer than `N` paths if one generation of them would take more steps than this."""
NO_ESTIMATE = 0.1
"""AMS gives no estimate if most of its runs are below this share of the truth."""
PRECISE = 0.05


class Figures(NamedTuple):
    truth: float
    ratios: list[float]
    errors: list[float]
    reliable: list[bool]
    steps: float
    seconds: float
    ams_paths: int
    ams_ratios: list[float]
    ams_seconds: float
    seconds_a_path: float

    @property
    def has_ams(self) -> bool:
        return bool(np.median(self.ams_ratios) > NO_ESTIMATE)

    @property
    def gain(self) -> float:
        theirs = self.ams_seconds * mse(self.ams_ratios)
        if not self.has_ams:
            theirs = self.seconds_a_path * (1 - self.truth) / self.truth
        return theirs / (self.seconds * mse(self.ratios))


def mse(ratios: list[float]) -> float:
    return float(np.mean((np.array(ratios) - 1) ** 2))


def model_of(name: str) -> Model:
    return biomodel(FOLDER, name) if name in BIOMODELS else (MODELS | HELD_OUT)[name]()


def measure(name: str) -> Figures:
    model = model_of(name)
    runs = FEW_RUNS.get(name, RUNS)

    def lap(method: Any, runs: int) -> tools.Lap:
        return tools.race([tools.estimator(model.problem, method)], runs)[0]

    plain = lap(js.MonteCarlo(1000), 3)
    paths = min(N, int(round(AMS_STEPS * 1000 / tools.cost(plain.outputs), -2)))
    ours = lap(js.WeightedEnsemble(N), runs)
    ams = lap(js.AMS(paths), RUNS)
    return Figures(
        truth=float(model.p),
        ratios=tools.ratios(ours.outputs, model.p).tolist(),
        errors=[float(x.rel_error) for x in ours.outputs],
        reliable=[bool(x.reliable) for x in ours.outputs],
        steps=tools.cost(ours.outputs),
        seconds=ours.seconds,
        ams_paths=paths,
        ams_ratios=tools.ratios(ams.outputs, model.p).tolist(),
        ams_seconds=ams.seconds,
        seconds_a_path=plain.seconds / 1000,
    )


def label(name: str) -> str:
    return f"BioModels {name}" if name in BIOMODELS else f"`{name}`"


def accuracy(name: str, found: Figures) -> list[Any]:
    ratios, errors, reliable = map(np.array, (found.ratios, found.errors, found.reliable))
    of_truth = BIOMODELS[name][-1] if name in BIOMODELS else 0
    misses = np.abs(ratios - 1)[reliable] / np.hypot(ratios * errors, of_truth)[reliable]
    return [
        label(name),
        f"{found.truth:.3g}" + (f" ± {of_truth:.1%}" if of_truth else ""),
        tools.mean(ratios),
        f"{np.median(errors):.1%}",
        f"{np.sum(reliable & (errors <= PRECISE))} of {ratios.size}",
        np.sum(~reliable),
        f"{misses.max():.1f}" if misses.size else "",
    ]


def speed(name: str, found: Figures) -> list[Any]:
    gain = f"{found.gain:.2g}" + ("" if found.has_ams else ", over Monte Carlo")
    return [
        label(name),
        found.steps,
        found.seconds,
        mse(found.ratios),
        f"{found.ams_paths:,}",
        tools.mean(found.ams_ratios, 2),
        found.ams_seconds,
        mse(found.ams_ratios),
        gain if any(found.reliable) else "None is reliable",
    ]


def beside_numba() -> list[list[Any]]:
    from .peers import numba_networks

    species, threshold, horizon, *_ = BIOMODELS["105"]
    network = js.read_sbml(biomodel_file(FOLDER, "105"))
    ours = tools.outcomes(model_of("105").problem, js.WeightedEnsemble(N))
    laps = tools.race(
        [ours, *numba_networks.estimators(network, N, species, threshold, horizon)], 3
    )
    each = [1e9 * seconds / tools.cost(runs) for seconds, runs in laps]
    codes = "The ensemble, with training", "Numba, every rate", "Numba, changed rates"
    return [[x, f"{ns:.0f}", f"{each[0] / ns:.1f}"] for x, ns in zip(codes, each, strict=True)]


def on_two_cores(names: list[str]) -> dict[str, Any]:
    """What a process that is pinned to one core says of each name."""
    cores = Cores()

    def on_one_core(name: str) -> Any:
        said = cores.run_on_one("large", name)
        print(name, said, end="", flush=True)
        return json.loads(said)

    ordered = sorted(names, key=lambda x: x not in SLOWEST)
    with ThreadPoolExecutor(len(cores.numbers)) as pool:
        return dict(zip(ordered, pool.map(on_one_core, ordered), strict=True))


def report(known: dict[str, Figures], unseen: dict[str, Figures], numba: Any) -> None:
    print("# Large models\n")
    say("""`python -m benchmarks.large` writes this page, in about an hour, each model on one
    core. The models are those of `benchmarks/large_models.py`. The BioModels files are not shipped:
    set `JAXSPLIT_SBML` to a folder that has them in `biomodels/`.""")
    print("## Accuracy\n")
    say(f"""`WeightedEnsemble({N:_})` with no guide. A run is precise if it is reliable with an
    error of at most {PRECISE:.0%}. The worst miss is that of a reliable run, in its own errors
    together with any error of the truth. The learner's settings were chosen on these models.""")
    header = "Model | Truth | Mean / truth | Median error | Precise | Flagged | Worst miss"
    table(header, (accuracy(*x) for x in known.items()))
    say("These were chosen and solved afterwards.")
    table(header, (accuracy(*x) for x in unseen.items()))
    print("## Speed\n")
    say(f"""Steps and seconds include the training, and leave out compilation. A gain is the
    relative MSE x seconds of AMS over the ensemble's, and is uncertain by a factor of about two.
    AMS has {RUNS} runs, with fewer paths where they are long. Where most of them give less than
    {NO_ESTIMATE:.0%} of the truth, the peer is plain Monte Carlo, by its exact variance.""")
    ams = "AMS: paths | AMS: mean / truth | AMS: seconds | AMS: MSE"
    table(
        f"Model | Steps | Seconds | MSE | {ams} | Gain",
        (speed(*x) for x in (known | unseen).items()),
    )
    every = [x.gain for x in known.values() if any(x.reliable)]
    over_ams = [x.gain for x in known.values() if x.has_ams]
    means = [rounded(np.exp(np.mean(np.log(x)))) for x in (over_ams, every)]
    say(f"""Of the first {len(known)} models, AMS estimates {len(over_ams)}. The geometric mean of
    the gains is {means[0]} on those, and {means[1]} on the {len(every)} that have one.""")
    if numba is not None:
        say("A step on BioModels 105, beside a plain jump in two loops in Numba, 3 runs each.")
        table("Code | ns a step | The ensemble's time over it", numba)
    print(machine(), end="")


def main() -> None:
    if sys.argv[1:]:
        name = sys.argv[1]
        print(json.dumps(beside_numba() if name == "numba" else measure(name)))
        return
    known = [*MODELS, *(x for x in BIOMODELS if biomodel_file(FOLDER, x).exists())]
    found = on_two_cores([*known, *HELD_OUT, *["numba"] * ("105" in known)])
    figures = ({x: Figures(*found[x]) for x in names} for names in (known, HELD_OUT))
    with PAGE.open("w") as page, contextlib.redirect_stdout(page):
        report(*figures, found.get("numba"))


if __name__ == "__main__":
    main()
