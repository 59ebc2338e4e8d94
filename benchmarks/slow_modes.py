"""How often a mean time or a long-run share is right, on processes with slow modes."""

import argparse
import collections
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

import jaxsplit as js

from .random_models import FAMILIES, diffusion, modes
from .slow_models import MODELS, Slow, without_horizon
from .tools import key, say, table
from .trust import FIRST_SEED, VERDICTS, verdict

KEYS = 10


class Question(NamedTuple):
    call: Callable[..., Any]
    value: Callable[[Any], float]
    exact: Callable[[Any], float]


QUESTIONS = {
    "time": Question(js.passage_time, lambda found: found.value, lambda chain: chain.mean_time()),
    "share": Question(js.long_run, lambda found: found.p, lambda chain: chain.share()),
}


def row(name: str, question: Question, models: Iterable[Slow]) -> list[Any]:
    counts: collections.Counter[str] = collections.Counter()
    seconds, errors, several = [], [], 0
    for seed, model in enumerate(models, FIRST_SEED):
        started = time.process_time()
        found = question.call(key(seed), model.problem, progress=False)
        seconds.append(time.process_time() - started)
        truth = question.exact(model.chain)
        counts[verdict(found, truth, question.value(found))] += 1
        errors.append(abs(question.value(found) / truth - 1))
        several += len(found.modes) > 1
    figures = [len(errors), *(counts[x] for x in VERDICTS), several, f"{max(errors):.1%}"]
    return [f"`{name}`", f"`{question.call.__name__}`", *figures, float(np.median(seconds))]


def main() -> None:
    families = {x.__name__: x for x in FAMILIES if x not in (diffusion, modes)}
    single = {make.__name__: make for make in MODELS}
    parser = argparse.ArgumentParser("python -m benchmarks.slow_modes", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(single | families)}")
    parser.add_argument("--questions", nargs="+", choices=QUESTIONS, default=list(QUESTIONS))
    parser.add_argument("--models", type=int, default=50)
    parser.add_argument("--keys", type=int, default=KEYS)
    args = parser.parse_args()

    def models(name: str) -> Iterable[Slow]:
        if name in single:
            return [single[name]()] * args.keys
        seeds = range(FIRST_SEED, FIRST_SEED + args.models)
        return (without_horizon(families[name](np.random.default_rng(seed))) for seed in seeds)

    say("""The default calls, on several keys of each model of `slow_models.py`, and on one key of
    each model of the jump processes' families. The verdicts are those of the last section, and no
    setting was chosen on these seeds.""")
    names = args.names or [*single, *families]
    rows = (row(name, QUESTIONS[x], models(name)) for name in names for x in args.questions)
    header = "Model or family | Call | Runs | Right | Rough | Flagged | Wrong | With several modes"
    table(f"{header} | Worst miss | Median seconds", rows)


if __name__ == "__main__":
    main()
