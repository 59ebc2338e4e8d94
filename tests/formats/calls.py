"""The calls behind the stored checkpoints. Every release must resume each to its stored answer."""

import jax
import jax.numpy as jnp

import jaxsplit as js

KEY = jax.random.key(0)
TAIL = js.Exceedance(lambda x: x.sum(), js.inputs.Normal(shape=2), 4.0)
STEPS = js.Exceedance(lambda x: jnp.floor(2 * x), js.inputs.Normal(), 5.0)
SOLVER = js.Exceedance(js.blackbox(lambda x: x.sum()), js.inputs.Normal(shape=2), 4.0)
BROWNIAN = js.models.drifted_brownian(4.0, dt=0.1).problem
QUEUE = js.models.queue_overflow(8).problem
TIMED = js.FirstPassage(
    js.Diffusion(lambda t, x: -x, 1.0, 0.1), 0.0, lambda x: x, 2.0, horizon=1, monitor="continuous"
)
CALLS = {
    "ams": (BROWNIAN, js.AMS(60, max_levels=40)),
    "continuous": (TIMED, js.AMS(60, max_levels=40)),
    "subset": (TAIL, js.SubsetSimulation(200, 0.3, max_levels=10)),
    "blackbox": (SOLVER, js.SubsetSimulation(200, 0.3, max_levels=10)),
    "last-particle": (STEPS, js.LastParticle(40, max_levels=40)),
    "last-path": (QUEUE, js.LastParticle(40, max_levels=40)),
    "fixed-effort": (TAIL, js.FixedEffort(100, [1.0, 2.0, 3.0])),
    "branching": (QUEUE, js.Branching(100, [2, 4, 6], 4.0, capacity=400)),
    "monte-carlo": (js.Exceedance(jnp.abs, js.inputs.Normal(), 3.0), js.MonteCarlo(40_000)),
}
REPAIRS = js.models.repairable_system(3).problem
SECOND = {
    "ensemble": (REPAIRS, js.WeightedEnsemble(200)),
    "importance": (TAIL, js.ImportanceSampling(200, pilot=100)),
}
"""Those of format 2. Each file holds a run that was interrupted after its first step."""


def interrupted_after(limit, calls):
    """The call behind the checkpoint of format 3, whose journal holds 150 of its 200 answers."""

    def solver(x):
        if len(calls) == limit:
            raise KeyboardInterrupt
        calls.append(x)
        return x

    return KEY, js.Exceedance(js.blackbox(solver), js.inputs.Normal(), 1.0), js.MonteCarlo(200)


def margins(x):
    return {"stress": 2e8 + 2e7 * x[0], "sag": 0.02 + 0.002 * x[1]}


ARRIVALS = js.FirstPassage(
    js.JumpProcess(lambda x: [x["rate"]], [{"count": 1}]),
    {"count": 0, "rate": js.inputs.Uniform(1, 2)},
    lambda x: x["count"],
    11,
    horizon=1.0,
)
SYSTEM = js.Exceedance(
    margins, js.inputs.Normal(shape=2), {"stress": 2.7e8, "sag": 0.027}, system="series"
)
THIRD = {
    "learned": (ARRIVALS, js.WeightedEnsemble(2000)),
    "teams": (BROWNIAN, js.WeightedEnsemble(50_000)),
    "system": (SYSTEM, js.SubsetSimulation(1000, max_levels=10)),
    "kriging": (SOLVER, js.AdaptiveKriging(60)),
}
"""Those of format 3. Each has its result, and a checkpoint from the middle of its run."""
RARE_START = js.FirstPassage(
    js.JumpProcess(lambda x: [1.0 + 9.0 * x["bad"]], [{"faults": 1}]),
    {"faults": 0, "bad": js.inputs.Bernoulli(1e-6)},
    lambda x: x["faults"],
    11,
    horizon=1.0,
)
"""Format 4 has its result by the ensemble, with the shares of its tails, and one by AMS."""


def tail_beyond(threshold):
    return js.Exceedance(TAIL.score, TAIL.inputs, threshold)


SWEEP = KEY, tail_beyond, [3.0, 4.0], js.SubsetSimulation(200, 0.3, max_levels=10)
"""Format 4 has its curve and its finished checkpoint; also a long run, and a profile with paths."""
