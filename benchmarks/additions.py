"""What each optional part of the learner is worth, on models drawn at random.

The models of a family differ only in their numbers, and so share their programs.
"""

import contextlib
import json
import subprocess
import sys
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import jaxsplit as js
from jaxsplit.ensemble.committor import learner
from jaxsplit.ensemble.committor.adjoints import renewed
from jaxsplit.ensemble.starts import StartTilt
from jaxsplit.models import Model

from .held_out import chance_by
from .random_models import between
from .tools import key, say, table

MODELS = 6
_BIRTHS_AND_DEATHS = [[1, 0], [-1, 0], [0, 1], [0, -1]]


def graph(rng: np.random.Generator) -> Model:
    """Molecules wander through 20 species, and the last one's count at time 3 is Poisson."""
    sources = np.repeat(np.arange(20), 2)
    targets = np.minimum(sources + rng.integers(1, 4, 40), 19)
    one = np.eye(20, dtype=int)
    jumps = one[targets] * (sources < 19)[:, None] - one[sources]
    speeds = between(rng, 0.7, 5, 40) * np.where(sources < 19, 1, 0.1)
    inflow = rng.uniform(1, 2)
    flow = (jumps.T * speeds) @ one[sources]
    mean = inflow * np.linalg.solve(flow, linalg.expm(3 * flow) - one)[-1, 0]
    top = int(stats.poisson.isf(between(rng, 1e-10, 1e-6), mean))
    process = js.JumpProcess(
        lambda x: jnp.append(speeds * x[sources], inflow), np.vstack([jumps, one[:1]])
    )
    problem = js.FirstPassage(process, 0 * one[0], lambda x: x[-1], top, horizon=3.0, after=3.0)
    return Model(problem, stats.poisson.sf(top - 1, mean))


def fleet(rng: np.random.Generator) -> Model:
    """Of 24 unlike units with repair, those that are down at time 10 weigh 14 or more."""
    fail, mend = between(rng, 1e-3, 2e-2, 24), between(rng, 0.3, 3, 24)
    weights = rng.integers(1, 4, 24)
    law = np.ones(1)
    chances = fail / (fail + mend) * -np.expm1(-10 * (fail + mend))
    for down, weight in zip(chances, weights, strict=True):
        law = np.convolve(law, np.r_[1 - down, np.zeros(weight - 1), down])
    one = np.eye(24, dtype=int)
    process = js.JumpProcess(lambda x: jnp.append(fail * (1 - x), mend * x), np.vstack([one, -one]))
    problem = js.FirstPassage(
        process, 0 * one[0], lambda x: (weights * x).sum(), 14, horizon=10.0, after=10.0
    )
    return Model(problem, law[14:].sum())


def queues(rng: np.random.Generator) -> Model:
    """The longest of 14 independent queues reaches 12 by time 8."""
    loads, spared = rng.uniform(0.15, 0.5, 14), 1.0
    for load in loads:
        moves = np.diag(np.full(12, load), 1) + np.diag([1.0] * 11 + [0], -1)
        spared *= 1 - linalg.expm(8 * (moves - np.diag(moves.sum(1))))[0, -1]
    one = np.eye(14, dtype=int)
    process = js.JumpProcess(lambda q: jnp.append(loads, 1.0 * (q > 0)), np.vstack([one, -one]))
    return Model(js.FirstPassage(process, 0 * one[0], jnp.max, 12, horizon=8.0), 1 - spared)


def _of_two_counts(rates: Any, start: Any, score: Any, top: int, horizon: float) -> Model:
    process = js.JumpProcess(rates, _BIRTHS_AND_DEATHS)
    problem = js.FirstPassage(process, np.array(start), score, top, horizon=horizon)
    p = chance_by(rates, _BIRTHS_AND_DEATHS, start, lambda x: score(x) >= top, horizon, (60, 130))
    return Model(problem, p)


def gene(rng: np.random.Generator) -> Model:
    """Messengers make proteins, whose count rises far above its mean by time 3."""
    decay, messengers, proteins = between(rng, 2, 10), rng.uniform(1, 4), rng.uniform(15, 30)
    making = proteins / messengers
    top = int(proteins + 8 * np.sqrt(proteins * (1 + making / (1 + decay))))

    def rates(x: Any) -> list[Any]:
        return [messengers * decay, decay * x[0], making * x[0], 1.0 * x[1]]

    return _of_two_counts(rates, (2, round(proteins)), lambda x: x[1], top, 3.0)


def switch(rng: np.random.Generator) -> Model:
    """Two genes that repress each other steeply both have five proteins by time 5."""
    first, second, half = rng.uniform(12, 22), rng.uniform(12, 22), rng.uniform(1.7, 2.6)

    def rates(x: Any) -> list[Any]:
        made = first / (1 + (x[1] / half) ** 6), second / (1 + (x[0] / half) ** 6)
        return [made[0], 1.0 * x[0], made[1], 1.0 * x[1]]

    def shortfall(x: Any) -> Any:
        return (x[0] - 5) * (x[0] < 5) + (x[1] - 5) * (x[1] < 5)

    return _of_two_counts(rates, (round(first), 0), shortfall, 0, 5.0)


def batch(rng: np.random.Generator) -> Model:
    """A drift relaxes to a normal level, which a rare flaw raises. The end point is normal."""
    spread, flawed, flaw = rng.uniform(0.3, 1.5), between(rng, 1e-8, 1e-5), rng.uniform(2, 6)
    kept = 0.9 ** np.arange(20)
    deviation = np.hypot(spread * 0.1 * kept.sum(), np.sqrt(0.1 * np.sum(kept**2)))
    top = deviation * rng.uniform(5, 6)

    def step(t: Any, x: Any) -> Any:
        return {"x": x["level"] + flaw * x["flawed"] - x["x"], "level": 0.0, "flawed": 0.0}

    start = {"x": 0.0, "level": js.inputs.Normal(0, spread), "flawed": js.inputs.Bernoulli(flawed)}
    process = js.Diffusion(step, lambda t, x: {"x": 1.0, "level": 0.0, "flawed": 0.0}, 0.1)
    problem = js.FirstPassage(process, start, lambda x: x["x"], top, horizon=2.0, after=2.0)
    tails = stats.norm.sf(top, [0, flaw * 0.1 * kept.sum()], deviation)
    return Model(problem, tails @ [1 - flawed, flawed])


def _never(*_: Any) -> bool:
    return False


def _with_no_directions(*arguments: Any) -> tuple[Any, None]:
    return renewed(*arguments)[0], None


WIDE = (graph, fleet, queues)
PARTS: dict[str, tuple[tuple[Any, ...], Any, str, Any]] = {
    "Tangents, with the next three": (WIDE, learner, "is_large_network", _never),
    "Adjoint directions, with the next two": (WIDE, learner, "has_adjoints", _never),
    "The fit along them": (WIDE, learner, "renewed", _with_no_directions),
    "The Chernoff feature": (WIDE[:2], learner, "has_chernoff_feature", _never),
    "Held tilts": ((*WIDE, gene, switch), learner, "can_hold", _never),
    "The tilt of the start": ((batch,), StartTilt, "none", lambda passage: None),
}
"""The families on which each acts; and a function, with the one that turns it off in its place."""


def measure(family: str, part: str) -> list[tuple[float, float, bool, float]]:
    """For each model: the estimate over the truth, its error, whether it is reliable, seconds."""
    found = []
    with contextlib.ExitStack() as stack:
        if part:
            _, owner, name, replacement = PARTS[part]
            stack.enter_context(mock.patch.object(owner, name, replacement))
        for seed in (0, *range(MODELS)):
            model = globals()[family](np.random.default_rng(seed))
            started = time.process_time()
            result = js.estimate(key(seed), model.problem, js.WeightedEnsemble(10_000))
            seconds = time.process_time() - started
            found.append((result.p / model.p, result.rel_error, result.reliable, seconds))
    return found[1:]


def _in_a_new_process(family: Any, part: str) -> np.ndarray:
    command = [sys.executable, "-W", "ignore", "-m", __spec__.name, family.__name__, part]
    return np.array(json.loads(subprocess.check_output(command)), float).T


def _verdicts(found: np.ndarray) -> str:
    ratio, error, reliable, _ = found
    off = np.abs(np.log(np.maximum(ratio, 1e-300)))
    wrong = reliable * (off > 4 * error) * (off > 0.1)
    return f"{np.sum(reliable * (off <= 0.1)):.0f}, {np.sum(1 - reliable):.0f}, {wrong.sum():.0f}"


def rows() -> Iterator[list[Any]]:
    cases = [(family, part) for part, (families, *_) in PARTS.items() for family in families]
    wanted = [*dict.fromkeys((family, "") for family, _ in cases), *cases]
    found = {case: _in_a_new_process(*case) for case in wanted}
    for family, part in cases:
        both = found[family, ""], found[family, part]
        work = [error**2 * seconds for _, error, _, seconds in both]
        yield [part, f"`{family.__name__}`", np.median(work[1] / work[0]), *map(_verdicts, both)]


def main() -> None:
    say(f"""`WeightedEnsemble(10_000)` on {MODELS} models of each family in `additions.py`, none of
    which the learner was tuned on. The worth of a part is the median factor by which the stated
    variance times seconds grows without it. The last two columns count the runs that are reliable
    and within 10%; flagged; and reliable but off by 10% and four errors.""")
    table("Part | Family | Worth | With it | Without it", rows())


if __name__ == "__main__":
    print(json.dumps(measure(*sys.argv[1:]))) if sys.argv[1:] else main()
