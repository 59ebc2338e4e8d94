"""Kernel launches in a whole run on an H100, counted without one."""

import argparse
import json
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsplit as js
from jaxsplit.backend.lifting import lifted
from jaxsplit.splitting.job import Job, make_job
from jaxsplit.splitting.state import State

from . import h100
from .tools import say, table

FALLING = js.Diffusion(lambda t, x: -1.0, 1.0, 0.01)
README = js.FirstPassage(FALLING, 1.0, lambda x: x, 12.0, floor=0.0)
TAIL = js.Exceedance(lambda x: x, js.inputs.Normal(), 6.0)


def _lorenz(t: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.stack([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


LORENZ = js.FirstPassage(
    js.Diffusion(_lorenz, 1.0, 0.002), np.array([1.0, 1.0, 25.0]), lambda x: x[2], 44.0, horizon=2.0
)
CASES = {
    "ams": (README, js.AMS(10_000)),
    "queue": (js.models.queue_overflow(30).problem, js.AMS(10_000)),
    "lorenz": (LORENZ, js.AMS(10_000)),
    "subset": (js.models.linear(100).problem, js.SubsetSimulation(10_000)),
    "last_particle": (TAIL, js.LastParticle(1000)),
    "ensemble": (README, js.WeightedEnsemble(500)),
}


def every_method() -> dict[str, tuple[Any, Any]]:
    """Each method and each kind of problem, and some large models."""
    weights = np.random.default_rng(0).normal(size=(100, 100)) / 100
    matrix = js.Diffusion(lambda t, x: weights @ x - x, 1.0, 0.01)
    network = js.Diffusion(
        lambda t, x: weights[:2] @ jnp.tanh(weights @ jnp.tanh(weights[:, :2] @ x)), 1.0, 0.01
    )
    timed = js.FirstPassage(FALLING, 0.0, lambda x: x, 3.0, horizon=1.0, monitor="continuous")
    cases = {
        "100-D drift": (
            js.FirstPassage(matrix, np.zeros(100), jnp.sum, 30, horizon=1),
            js.AMS(1000),
        ),
        "network drift": (
            js.FirstPassage(network, np.zeros(2), jnp.sum, 6, horizon=1),
            js.AMS(1000),
        ),
        "continuous, guided": (timed, js.AMS(1000, guide=lambda t, x: x - t)),
        "inputs, AMS": (TAIL, js.AMS(1000)),
        "inputs, SubsetSimulation": (TAIL, js.SubsetSimulation(1000)),
    }
    cases["inputs, ImportanceSampling"] = CASES["subset"][0], js.ImportanceSampling(1000)
    cases["paths, WeightedEnsemble in teams"] = timed, js.WeightedEnsemble(50_000)
    cases["learned guide"] = js.models.gene_expression().problem, js.WeightedEnsemble(1000)
    for method in (js.AMS(1000), js.WeightedEnsemble(1000)):
        cases[f"jumps, {type(method).__name__}"] = js.models.repairable_system().problem, method
    turns = js.JumpProcess(
        lambda x: x, np.eye(40, k=1, dtype=int) - np.eye(40, dtype=int), schedule=[(0.5, jnp.flip)]
    )
    dosed = js.FirstPassage(turns, np.arange(40), lambda x: x[0], 60, horizon=1)
    cases["large network, schedule"] = dosed, js.AMS(1000)
    cases["large network, learned guide"] = dosed, js.WeightedEnsemble(1000)
    cases["inputs, LastParticle"] = TAIL, js.LastParticle(1000)
    cases["inputs, FixedEffort"] = TAIL, js.FixedEffort(1000, [2, 4])
    cases["paths, MonteCarlo"] = CASES["queue"][0], js.MonteCarlo(1000)
    cases["paths, Branching"] = README, js.Branching(1000, [2, 4], 5)
    return cases


def _of_job(problem: Any, method: Any, then: Callable[[Job, State], Any]) -> h100.Program:
    """`then` of the job's first state. As in a plain call, the model's numbers are arguments."""

    def program() -> tuple[Callable[..., Any], list[Any]]:
        leaves, structure = jax.tree.flatten(lifted(make_job(problem, method, scouts=True)))

        def run(key_data: jax.Array, *leaves: jax.Array) -> Any:
            job = jax.tree.unflatten(structure, leaves)
            return then(job, job.init(key_data, jnp.int32(0)))

        return run, [jax.random.key_data(jax.random.key(0)), *leaves]

    return program


def whole_run(problem: Any, method: Any) -> h100.Program:
    return _of_job(problem, method, lambda job, state: job.finish(job.to_end(state)))


def training(problem: Any) -> h100.Program:
    """It gives the number of rounds."""

    def rounds(job: Job, first: State) -> jax.Array:
        last = jax.lax.while_loop(job.is_training, job.train, first)
        return last.extra.training.schedule.round

    return _of_job(problem, js.WeightedEnsemble(10_000), rounds)


def loops_of(found: h100.Count) -> str:
    return ", ".join(
        f"{loop.name.split('-')[1]}: {passes:,} x {a_pass(loop)}"
        for loop, passes in found.loops
        if loop.trips is None and passes
    )


def a_pass(loop: h100.Loop) -> int:
    """The launches of one pass, with those of the inner loops whose lengths are fixed."""
    return loop.launches + sum(x.trips * a_pass(x) for x in loop.inner if x.trips)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.launches", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--json", action="store_true", help="print launches by case")
    parser.add_argument("--compile", action="store_true", help="only compile every method")
    parser.add_argument("--but", nargs="+", default=[], help="cases not to compile")
    args = parser.parse_args()
    if args.compile:
        times = (
            [name, h100.compile_for_gpu(whole_run(*case))[1]]
            for name, case in every_method().items()
            if name not in args.but
        )
        table("Case | Seconds to compile", times)
        return
    if unknown := set(args.cases) - set(CASES):
        parser.error(f"no case is named {unknown.pop()}")
    counts = {name: h100.count(whole_run(*CASES[name])) for name in args.cases or CASES}
    if args.json:
        print(json.dumps({name: found.launches for name, found in counts.items()}))
        return
    say("""Each case is compiled for an H100 as a plain call compiles it, with the model's numbers
    as arguments. That shows the kernels in a pass of each loop. The passes
    are counted in a run of the same program on the CPU. Every branch of a conditional counts
    as taken. A loop whose length depends on data may also wait for the host on every pass. These
    are counts: GPU time is unmeasured.""")
    rows = [[f"`{x}`", f"{y.launches:,}", loops_of(y), y.seconds] for x, y in counts.items()]
    if not args.cases:
        found = h100.count(training(js.models.gene_expression().problem))
        each = found.launches // int(found.answer)
        name = f"A round of training on `gene_expression`, of {found.answer}"
        rows.append([name, f"{each:,}", loops_of(found), found.seconds])
    table("Case | Launches | Data-dependent loops: passes x launches | Compile, s", rows)


if __name__ == "__main__":
    main()
