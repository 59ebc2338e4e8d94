"""Twenty models as their owners would write them, each against an answer found another way."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, stats

import jaxsplit as js
from jaxsplit.inputs import Categorical, LogNormal, Normal
from tests import exact

from .tools import key, say, table

RUNS = 10
Q = stats.norm.sf
ENSEMBLE = js.WeightedEnsemble(2000)
SPLITTING = js.AMS(2000)


class Case(NamedTuple):
    problem: Any
    p: float
    method: Any = None


CASES: list[Callable[[], Case]] = []


def case(make: Callable[[], Case]) -> Callable[[], Case]:
    CASES.append(make)
    return make


def itself(x):
    return x


def failure(margin, inputs):
    return js.Exceedance(margin, inputs, 0.0, event="<")


# A chemist


@case
def trimolecular_rate_on_counts():
    def rates(n):
        return [40.0 + 0 * n, 3e-8 * (n * (n - 1) * (n - 2) // 6)]

    problem = js.FirstPassage(js.JumpProcess(rates, [1, -1]), 2000, itself, 2040, horizon=1.0)
    return Case(problem, exact.birth_and_death(rates, 2000, 2040, 1.0, bottom=1850), ENSEMBLE)


@case
def molar_concentration_in_a_femtolitre():
    one = 1 / (6.022e23 * 1e-15)
    cell = js.JumpProcess(lambda c: [10.0, c / one], [one, -one])
    problem = js.FirstPassage(cell, 10 * one, itself, 30 * one, horizon=3.0)
    return Case(problem, exact.birth_and_death(lambda n: [10 + 0 * n, n], 10, 30, 3.0), ENSEMBLE)


@case
def boolean_promoter_and_int8_mrna():
    def rates(x):
        return [0.5 * ~x["on"], 2.0 * x["on"], 8.0 * x["on"], 0.05 * x["m"] * x["m"]]

    def jumps(x, index):
        return {
            "on": x["on"] ^ (index < 2),
            "m": x["m"] + jnp.int8(index == 2) - jnp.int8(index == 3),
        }

    start = {"on": False, "m": np.int8(0)}
    problem = js.FirstPassage(js.JumpProcess(rates, jumps), start, lambda x: x["m"], 20, horizon=5)
    truth = exact.network(
        lambda x: [0.5 * (1 - x[0]), 2.0 * x[0], 8.0 * x[0], 0.05 * x[1] ** 2],
        [(1, 0), (-1, 0), (0, 1), (0, -1)],
        (0, 0),
        lambda x: x[1] >= 20,
        5,
        (1, 19),
    )
    return Case(problem, truth, SPLITTING)


@case
def worst_utilisation_of_a_reactor():
    inputs = {"kelvin": Normal(600, 2), "bar": LogNormal(np.log(4), 0.3)}
    limit = 4 * np.exp(0.3 * 4.6)
    problem = js.Exceedance(lambda x: jnp.maximum(x["kelvin"] / 611, x["bar"] / limit), inputs, 1)
    return Case(problem, Q(4.6) + Q(5.5))


@case
def runaway_in_kelvins_or_pascals():
    noise = np.array([1.0, 1e4])
    reactor = js.Diffusion(lambda t, x: -(x - np.array([600, 1e6])), noise, 0.1)

    def worst(x):
        return jnp.maximum(x[0] - 604.2, x[1] - 1.036e6)

    problem = js.FirstPassage(reactor, np.array([600, 1e6]), worst, 0.0, horizon=3.0)
    each = [exact.euler_reach(lambda x: -0.1 * x, 0.1**0.5, 0, -5, top, 30) for top in (4.2, 3.6)]
    return Case(problem, sum(each), SPLITTING)


# A structural engineer


@case
def buckling_in_whole_millimetres():
    inputs = {"E": 210_000, "I": 90_000_000, "L": 50_000, "load": LogNormal(np.log(3e4), 0.2)}
    problem = failure(lambda x: x["E"] * x["I"] / x["L"] ** 2 * np.pi**2 - x["load"], inputs)
    return Case(problem, Q(np.log(np.pi**2 * 210_000 * 9e7 / 25e8 / 3e4) / 0.2))


@case
def solver_that_prints_two_margins():
    def solver(x):
        return min(float(f"{295e6 - x[0]:.5e}"), float(f"{0.031 - x[1]:.5e}"))

    inputs = Normal([200e6, 0.02], [20e6, 0.002])
    return Case(failure(js.blackbox(solver), inputs), Q(4.75) + Q(5.5), js.SubsetSimulation(3000))


@case
def miners_sum_of_storm_damage():
    chain = js.MarkovChain(lambda key, damage: damage + 0.05 * jax.random.bernoulli(key, 0.1))
    problem = js.FirstPassage(chain, 0.0, itself, 1.0, horizon=50)
    return Case(problem, stats.binom.sf(19, 50, 0.1), ENSEMBLE)


@case
def crack_that_grows_by_nanometres():
    chain = js.MarkovChain(lambda key, a: a + 1e-9 * jax.random.exponential(key))
    problem = js.FirstPassage(chain, 0.01, itself, 0.01 + 1.5e-7, horizon=100)
    return Case(problem, stats.gamma.sf(150, 100), SPLITTING)


@case
def flood_of_a_pearson_law_and_a_chosen_grade():
    heights = jnp.array([9.0, 10.0, 12.0])
    flood = stats.pearson3(0.8, loc=3, scale=0.7)
    problem = failure(lambda x: heights[x[0]] - x[1], (Categorical([0.01, 0.29, 0.7]), flood))
    return Case(problem, flood.sf([9, 10, 12]) @ [0.01, 0.29, 0.7])


# A queueing analyst


@case
def call_centre_counted_in_uint8():
    def rates(n):
        return [3.0, jnp.minimum(n, 5) + 0.2 * jnp.maximum(n - 5, 0)]

    def true_rates(n):
        return [3 + 0 * n, np.minimum(n, 5) + 0.2 * np.maximum(n - 5, 0)]

    process = js.JumpProcess(rates, lambda n, index: jnp.where(index == 0, n + 1, n - 1))
    problem = js.FirstPassage(process, np.uint8(0), itself, 22, horizon=8.0)
    return Case(problem, exact.birth_and_death(true_rates, 0, 22, 8.0), SPLITTING)


@case
def backlog_in_bytes():
    link = js.JumpProcess(lambda b: [1.0, 2.0], [250_000_000, -250_000_000])
    problem = js.FirstPassage(link, 250_000_000, itself, 4e9, floor=0)
    return Case(problem, exact.walk_reaches(1 / 3, 1, 16), SPLITTING)


@case
def own_clock_in_tenths_of_a_second():
    def tick(key, x):
        return {"t": x["t"] + 0.1, "lost": x["lost"] + jax.random.bernoulli(key, 0.05)}

    problem = js.FirstPassage(
        js.MarkovChain(tick),
        {"t": 0, "lost": 0},
        lambda x: x["lost"],
        9,
        stop=lambda x: x["t"] >= 2.3,
    )
    return Case(problem, stats.binom.sf(8, 23, 0.05), SPLITTING)


@case
def disks_over_ten_years_in_seconds():
    def rates(down):
        return [(8 - down) * 1e-8, 1e-5 * (down > 0)]

    problem = js.FirstPassage(js.JumpProcess(rates, [1, -1]), 0, itself, 4, horizon=315_360_000)
    return Case(problem, exact.birth_and_death(rates, 0, 4, 315_360_000), ENSEMBLE)


@case
def simulation_with_noise_of_its_own():
    rng = np.random.default_rng(0)

    def latency(load):
        return load + 0.5 * rng.standard_normal(load.shape)

    problem = js.Exceedance(js.blackbox(latency, vectorized=True), Normal(), 5.0)
    return Case(problem, Q(5 / 1.25**0.5))


# A molecular dynamicist


@case
def bead_in_metres_and_picoseconds():
    bead = js.Diffusion(lambda t, x: -1e11 * x, (2 * 2.3e-9) ** 0.5, 1e-12)
    spread = (2 * 2.3e-9 * 1e-12) ** 0.5
    problem = js.FirstPassage(bead, 0.0, itself, 11 * spread, horizon=4e-11)
    return Case(problem, exact.euler_reach(lambda x: -0.1 * x, 1, 0, -15, 11, 40), ENSEMBLE)


@case
def integrator_that_works_in_place():
    buffer = np.zeros(2)

    def step(rng, x):
        x *= 0.8
        np.add(x, rng.normal(0, 0.6, 2), out=buffer)
        return buffer

    chain = js.MarkovChain(js.blackbox(step))
    problem = js.FirstPassage(chain, np.array([0.5, 0]), lambda x: x[0], 3.5, floor=0.0)
    return Case(problem, exact.autoregression(0.8, 0.6, 0.5, 3.5), js.WeightedEnsemble(500))


@case
def thermostat_that_keeps_its_velocity():
    velocity = np.zeros(())

    def step(rng, x):
        velocity[()] = 0.9 * velocity + 0.19**0.5 * rng.normal()
        return x + velocity

    problem = js.FirstPassage(js.MarkovChain(js.blackbox(step)), 0.0, itself, 3.0, horizon=2)
    first = 0.19**0.5
    truth = integrate.quad(lambda v: stats.norm.pdf(v, 0, first) * Q(3 - 1.9 * v, 0, first), -5, 5)
    return Case(problem, truth[0], js.MonteCarlo(2000))


@case
def dihedral_that_wraps_round():
    def hop(key, angle):
        return (angle + jnp.where(jax.random.bernoulli(key, 0.25), 1, -1) * jnp.pi / 12) % (
            2 * jnp.pi
        )

    problem = js.FirstPassage(js.MarkovChain(hop), np.pi / 12, itself, np.pi, floor=0.0)
    return Case(problem, exact.walk_reaches(0.25, 1, 12), SPLITTING)


@case
def magnetisation_of_int8_spins():
    def flip(key, spins):
        site, coin = jax.random.split(key)
        new = jnp.where(jax.random.bernoulli(coin, 0.3), 1, -1).astype(jnp.int8)
        return spins.at[jax.random.randint(site, (), 0, 30)].set(new)

    problem = js.FirstPassage(
        js.MarkovChain(flip), -np.ones(30, np.int8), jnp.mean, 0.4, horizon=90
    )
    up = np.arange(22)
    moves = np.diag(0.3 * (1 - up[:-1] / 30), 1) + np.diag(0.7 * up[1:] / 30, -1)
    moves[-1] = 0
    moves += np.diag(1 - moves.sum(1))
    return Case(problem, np.linalg.matrix_power(moves, 90)[0, -1], SPLITTING)


def rows(cases: list[Callable[[], Case]]) -> Iterator[list[Any]]:
    for make in cases:
        problem, truth, method = make()
        name = make.__name__.replace("_", " ").capitalize()
        try:
            runs = [js.estimate(key(seed), problem, method) for seed in range(RUNS)]
        except js.SimulationError:
            yield [name, truth, "refused", "", ""]
            continue
        finally:
            jax.clear_caches()
        trusted = [run.interval() for run in runs if run.reliable]
        missed = sum(not low <= truth <= high for low, high in trusted)
        yield [name, truth, np.mean([run.p for run in runs]) / truth, RUNS - len(trusted), missed]


def main() -> None:
    say(f"""Models in their owners' units, types and habits, {RUNS} runs each. The last column
    counts the reliable runs whose 95% interval misses the truth, as one in twenty should.""")
    table("Model | p | Mean / truth | Flagged | Reliable, and missed", rows(CASES))


if __name__ == "__main__":
    main()
