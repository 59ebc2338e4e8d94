"""Sweeps, the long run, and what else Kriging's calls give, against exact answers."""

import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse, stats

import jaxsplit as js
from jaxsplit.models import Model

from . import tools
from .tools import key, say, table

UNITS = 12
FAILURE = np.geomspace(0.01, 0.04, UNITS)
REPAIR = np.linspace(2.0, 0.8, UNITS)
SWEEPS = 2
LONG_RUNS = 20
KRIGING_RUNS = 3
Q = stats.norm.sf


def plant(down: int = 7, horizon: float | None = 20.0, wear: float = 1.0) -> js.FirstPassage:
    """This many of a dozen unlike units, each with its own repair, are down at once."""
    one = np.eye(UNITS, dtype=int)
    process = js.JumpProcess(
        lambda x: jnp.concatenate([wear * FAILURE * (1 - x), REPAIR * x]), np.vstack([one, -one])
    )
    return js.FirstPassage(process, np.zeros(UNITS, int), jnp.sum, down, horizon=horizon)


def plant_fails(down: int = 7, horizon: float = 20.0, wear: float = 1.0) -> float:
    """By uniformisation, on all 4,096 states."""
    states = np.arange(2**UNITS)
    bits = (states[:, None] >> np.arange(UNITS)) & 1
    failed = bits.sum(1) >= down
    rates = np.where(bits, REPAIR, wear * FAILURE) * ~failed[:, None]
    places = np.repeat(states, UNITS), (states[:, None] ^ 2 ** np.arange(UNITS)).ravel()
    pace = rates.sum(1).max()
    step = sparse.csr_array((rates.ravel() / pace, places))
    step += sparse.diags_array(1 - rates.sum(1) / pace)
    ticks = stats.poisson(pace * horizon)
    chance = 1.0 * failed
    total = 0.0
    for weight in ticks.pmf(np.arange(ticks.isf(1e-15) + 4 * UNITS)):
        total += weight * chance[0]
        chance = step @ chance
    return total


CURVES = {
    "horizon": np.geomspace(2, 60, 10).tolist(),
    "down": list(range(3, 13)),
    "wear": np.geomspace(3, 0.1, 10).tolist(),
}


class Steady(NamedTuple):
    problem: js.FirstPassage
    p: float
    frequency: float


def steady_plant(down: int = 7) -> Steady:
    """The units are independent. An outage ends when one of just this many is repaired."""
    bits = (np.arange(2**UNITS)[:, None] >> np.arange(UNITS)) & 1
    chances = np.prod(np.where(bits, FAILURE, REPAIR) / (FAILURE + REPAIR), axis=1)
    counts = bits.sum(1)
    ending = chances[counts == down] @ (bits @ REPAIR)[counts == down]
    return Steady(plant(down, None), chances[counts >= down].sum(), ending)


def steady_tandem(top: int = 30) -> Steady:
    """Jackson's product form: the queues are independent and geometric."""
    process = js.JumpProcess(
        lambda q: [1.0, 3.0 * (q[0] > 0), 2.0 * (q[1] > 0)], [[1, 0], [-1, 1], [0, -1]]
    )
    problem = js.FirstPassage(process, np.zeros(2, int), lambda q: q[1], top)
    return Steady(problem, 0.5**top, 2.0 * 0.5 ** (top + 1))


def steady_diffusion(top: float = 4.3, dt: float = 0.02) -> Steady:
    """Euler's scheme for an Ornstein-Uhlenbeck process is an autoregression."""
    problem = js.FirstPassage(js.Diffusion(lambda t, x: -x, 1.0, dt), 0.0, lambda x: x, top)
    spread = (2 - dt) ** -0.5
    xs, width = np.linspace(top, top + 2, 4000, endpoint=False, retstep=True)
    xs += width / 2
    leaving = stats.norm.pdf(xs, 0, spread) @ stats.norm.cdf(top, (1 - dt) * xs, dt**0.5)
    return Steady(problem, Q(top / spread), leaving * width / dt)


def _log_normal(median: Any, spread: float) -> Any:
    return js.inputs.LogNormal(jnp.log(median), spread)


def stress_ratio(x: dict[str, Any]) -> Any:
    """The bending stress of a beam, over its strength."""
    return 6 * x["load"] / (x["width"] * x["depth"] ** 2) / x["strength"]


def beam(load: Any, limit: Any = 1.0, solver: Any = stress_ratio) -> Model:
    """All its inputs are lognormal, and so is the ratio."""
    inputs = {
        "load": _log_normal(load, 0.15),
        "width": _log_normal(0.2, 0.03),
        "depth": _log_normal(0.4, 0.03),
        "strength": _log_normal(30.0, 0.1),
    }
    spread = np.linalg.norm([0.15, 0.03, 0.06, 0.1])
    index = -jnp.log(6 * load / (0.2 * 0.4**2 * 30 * limit)) / spread
    return Model(js.Exceedance(solver, inputs, limit), jax.scipy.stats.norm.sf(index))


LOADS = (0.16 * np.exp(-0.19235 * stats.norm.isf(np.logspace(-3, -8, 6)))).tolist()
"""Those at which the beam fails with chances from 1e-3 to 1e-8."""


def _parabola(params: dict[str, Any]) -> Model:
    inputs = js.inputs.Normal(params["mean"], params["spread"]), js.inputs.Normal()
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    indices = (params["limit"] - 0.1 * nodes**2 - params["mean"]) / params["spread"]
    p = jax.scipy.stats.norm.sf(indices) @ weights / weights.sum()
    return Model(js.Exceedance(lambda x: x[0] + 0.1 * x[1] ** 2, inputs, params["limit"]), p)


def _load_and_strength(params: dict[str, Any]) -> Model:
    inputs = (
        js.inputs.Gumbel(params["load"], params["scale"]),
        js.inputs.Normal(params["strength"], 20),
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    excess = (params["strength"] + 20 * nodes - params["load"]) / params["scale"]
    p = -jnp.expm1(-jnp.exp(-excess.clip(-30))) @ weights / weights.sum()
    return Model(js.Exceedance(lambda x: x[0] - x[1], inputs, 0.0), p)


DESIGNS: dict[str, tuple[Callable[[Any], Model], dict[str, float]]] = {
    "Parabola": (_parabola, {"mean": 0.2, "spread": 1.0, "limit": 5.0}),
    "Beam": (lambda params: beam(**params), {"load": 0.07, "limit": 1.0}),
    "Load and strength": (_load_and_strength, {"load": 100.0, "scale": 10.0, "strength": 260.0}),
}


def exact_gradient(name: str) -> dict[str, float]:
    make, params = DESIGNS[name]
    return jax.grad(lambda params: jnp.log(make(params).p))(params)


def _accuracy(curves: list[js.Sweep], truths: np.ndarray) -> list[str]:
    errors = np.abs([curve.p / truths - 1 for curve in curves])
    covered = [(low <= truths) & (truths <= high) for low, high in (x.interval() for x in curves)]
    flagged = [~curve.reliable for curve in curves]
    return [f"{x:.1%}" for x in (errors.max(), np.mean(covered), np.mean(flagged))]


def sweeps() -> Iterator[list[Any]]:
    started = time.perf_counter()
    js.estimate(key(SWEEPS), plant(), js.WeightedEnsemble(10_000))
    first = time.perf_counter() - started
    started = time.perf_counter()
    js.estimate(key(SWEEPS + 1), plant(), js.WeightedEnsemble(10_000))
    compiling = first - (time.perf_counter() - started)
    for name, values in CURVES.items():
        truths = np.array([plant_fails(**{name: value}) for value in values])
        started = time.perf_counter()
        curves = [
            js.sweep(key(seed), lambda value, name=name: plant(**{name: value}), values)
            for seed in range(SWEEPS)
        ]
        seconds = (time.perf_counter() - started) / SWEEPS + compiling
        span = f"{truths[0]:.1e} to {truths[-1]:.1e}"
        yield [f"`{name}`", span, *_accuracy(curves, truths), seconds / first]


def long_runs() -> Iterator[list[Any]]:
    for name, steady in {
        "Tandem queue": steady_tandem(),
        "A dozen units": steady_plant(),
        "Ornstein-Uhlenbeck": steady_diffusion(),
    }.items():
        found = [js.long_run(key(seed), steady.problem) for seed in range(LONG_RUNS)]
        runs = [tools.Outcome(x.p, x.cost, x.interval(), x.reliable) for x in found]
        worst = np.abs(tools.ratios(runs, steady.p) - 1).max()
        frequency = tools.mean([x.frequency / steady.frequency for x in found])
        yield [name, steady.p, *tools.quality(runs, steady.p), f"{worst:.1%}", frequency]


def fragility() -> list[Any]:
    truths = np.array([beam(load).p for load in LOADS])
    method = js.AdaptiveKriging(200)
    curves = [
        js.sweep(key(seed), lambda load: beam(load).problem, LOADS, method)
        for seed in range(KRIGING_RUNS)
    ]
    return [*_accuracy(curves, truths), max(curve.cost for curve in curves)]


def gradients() -> Iterator[list[Any]]:
    method = js.AdaptiveKriging(150)
    for name, (make, params) in DESIGNS.items():
        exact = np.array(jax.tree.leaves(exact_gradient(name)))
        found = [
            js.sensitivity(key(seed), lambda x, make=make: make(x).problem, params, method)
            for seed in range(KRIGING_RUNS)
        ]
        misses = np.abs([jax.tree.leaves(x.gradient) - exact for x in found])
        errors = np.array([jax.tree.leaves(x.std_error) for x in found])
        yield [name, f"{np.max(misses / np.abs(exact)):.1%}", np.max(misses / errors)]


def main() -> None:
    accuracy = "Largest error | Covered | Flagged"
    say(f"""Curves of ten points for a dozen repairable units, by `sweep` with
    `WeightedEnsemble(10_000)`, {SWEEPS} of each. The time is a curve's, plus that of compiling,
    over that of one point's first answer.""")
    table(f"Against | p | {accuracy} | Time", sweeps())
    say(f"`long_run` by its default method, {LONG_RUNS} runs each.")
    table(f"Process | Truth | {tools.QUALITY} | Largest error | Frequency / truth", long_runs())
    say(f"""A beam's fragility curve of six points from 1e-3 to 1e-8, by `AdaptiveKriging(200)`,
    {KRIGING_RUNS} times.""")
    table(f"{accuracy} | Calls in all", [fragility()])
    say(f"""`sensitivity` by `AdaptiveKriging(150)`, {KRIGING_RUNS} runs each, in two or three
    parameters of the laws and the threshold.""")
    table("Problem | Largest error | The largest in standard errors", gradients())


if __name__ == "__main__":
    main()
