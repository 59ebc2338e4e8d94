"""Twenty problems as people first type them, in their own units, against independent answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxsplit as js
from jaxsplit.inputs import Exponential, GaussianCopula, Gumbel, LogNormal, Normal

from ..exact import euler_reach
from ..support import KEY, Q, assert_near, identity

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("unoptimised")]
BOLTZMANN = 1.380649e-23


def below(score, inputs, threshold=0):
    return js.Exceedance(score, inputs, threshold, event="<")


def reach(transitions, start, steps):
    """The chance that a finite chain is in its last, absorbing state."""
    return np.linalg.matrix_power(transitions, steps)[start, -1]


def birth_and_death(up, down):
    matrix = np.diag(up[:-1], 1) + np.diag(down[1:], -1)
    matrix[-1] = 0
    return matrix + np.diag(1 - matrix.sum(1))


# A structural engineer


def beam_deflection_in_si_units():
    inputs = {
        "F": LogNormal(np.log(1e4), 0.2),
        "E": LogNormal(np.log(2.1e11), 0.05),
        "I": 8e-6,
        "L": 3,
    }
    problem = js.Exceedance(lambda v: v["F"] * v["L"] ** 3 / (3 * v["E"] * v["I"]), inputs, 0.14)
    return problem, Q(np.log(0.14 / (27e4 / (3 * 2.1e11 * 8e-6))) / np.hypot(0.2, 0.05))


def resistance_and_load_from_scipy():
    r, s = stats.lognorm(0.1, scale=3.55e8), stats.gumbel_r(1.2e8, 1.5e7)
    truth = integrate.quad(lambda x: r.pdf(x) * s.sf(x), 1e8, 8e8)[0]
    return below(lambda x: x[0] - x[1], [r, s]), truth


def a_table_of_inputs():
    table = pd.DataFrame({"mean": [500.0, 200, 100], "std": [40.0, 20, 30]}, ["R", "G", "Q"])
    problem = below(lambda x: x[0] - x[1] - x[2], Normal(table["mean"], table["std"].sort_index()))
    return problem, Q(200 / np.linalg.norm([40, 20, 30]))


def fully_correlated_members():
    inputs = GaussianCopula([Normal(100, 10), Normal(100, 10)], [[1, 1], [1, 1]])
    return below(lambda x: x[0] + x[1], inputs, 120), Q(4)


def the_weakest_link():
    problem = below(jnp.min, js.inputs.Weibull(12, 400e6, shape=30), 120e6)
    return problem, -np.expm1(-30 * 0.3**12)


def fifty_years_of_wind():
    problem = js.Exceedance(jnp.max, Gumbel(25, 2.5, shape=50), 62)
    return problem, -np.expm1(-50 * np.exp(-37 / 2.5))


def fatigue_life():
    inputs = {"C": LogNormal(np.log(2e36), 0.5), "range": LogNormal(np.log(4e7), 0.1)}
    problem = below(lambda v: v["C"] / v["range"] ** 4, inputs, 5e4)
    return problem, Q(np.log(2e36 / 4e7**4 / 5e4) / np.hypot(0.5, 0.4))


# A chemist


def an_arrhenius_rate_in_joules():
    def rate(v):
        return 1e13 * jnp.exp(-v["barrier"] / (BOLTZMANN * v["T"]))

    inputs = {"barrier": Normal(1.3e-19, 4e-21), "T": 298.15}
    return js.Exceedance(rate, inputs, 1e13 * np.exp(-1.14e-19 / BOLTZMANN / 298.15)), Q(4)


def a_concentration_in_molecules():
    problem = js.Exceedance(
        lambda c: c * 6.022e23, LogNormal(np.log(1e-9), 0.3), 6.022e14 * np.e**1.2
    )
    return problem, Q(4)


def a_ph_that_falls():
    return below(lambda h: -jnp.log10(h), LogNormal(np.log(1e-7), np.log(10) * 0.2), 6.1), Q(4.5)


def a_bead_in_a_trap():
    process = js.Diffusion(lambda t, x: -1e3 * x, 4e-7, 1e-4)
    problem = js.FirstPassage(process, 0, identity, 3.5e-8, horizon=5e-3)
    return problem, euler_reach(lambda x: -0.1 * x, 4e-9, 0, -5e-8, 3.5e-8, 50)


def a_reactor_that_cools():
    process = js.Diffusion(lambda t, kelvin: -0.5 * (kelvin - 350), 2.0, 0.2)
    problem = js.FirstPassage(process, 350, identity, 342, horizon=6, event="<")
    return problem, euler_reach(lambda x: -0.1 * x, 2 * 0.2**0.5, 0, -12, 8, 30)


def molecules_that_all_decay():
    def step(key, alive):
        return alive & (jax.random.uniform(key, alive.shape) > 0.1)

    problem = js.FirstPassage(
        js.MarkovChain(step), np.ones(12, bool), jnp.sum, 0, horizon=8, event="<="
    )
    return problem, (1 - 0.9**8) ** 12


def a_solver_from_scipy():
    def half_life(k):
        return special.lambertw(k).real

    return js.Exceedance(
        js.blackbox(half_life, vectorized=True), LogNormal(), half_life(np.e**4)
    ), Q(4)


# A queueing analyst


def a_long_job():
    return js.Exceedance(jnp.sum, Exponential(2e-3, shape=10), 0.07), stats.gamma.sf(35, 10)


def a_burst_of_calls():
    return js.Exceedance(identity, stats.poisson(100), 145, event=">"), stats.poisson.sf(145, 100)


def links_down():
    return js.Exceedance(jnp.sum, js.inputs.Bernoulli(0.02, 50), 8), stats.binom.sf(7, 50, 0.02)


def a_wait_in_a_busy_period():
    def lindley(key, wait):
        service, gap = jax.random.exponential(key, (2,))
        return jnp.maximum(wait + service / 2 - gap, 0)

    # Both overshoots are exponential, so Wald's identity for exp(wait) is exact.
    return js.FirstPassage(js.MarkovChain(lindley), 0, identity, 10, floor=0), 0.5 / (
        2 * np.e**10 - 0.5
    )


def a_buffer_within_a_shift():
    def step(key, queue):
        return jnp.maximum(
            queue + jax.random.choice(key, jnp.array([1, -1]), p=jnp.array([0.3, 0.7])), 0
        )

    problem = js.FirstPassage(js.MarkovChain(step), 0, identity, 12, horizon=100.5)
    return problem, reach(birth_and_death(np.full(13, 0.3), np.full(13, 0.7)), 0, 100)


def a_clock_in_epoch_seconds():
    """float32 holds such times to two minutes, so only a flag is right."""
    return js.Exceedance(lambda delay: 1.7e9 + delay, Exponential(10), 1.7e9 + 120), None


CASES = [x for x in list(globals().values()) if getattr(x, "__module__", "") == __name__]
CASES = [case for case in CASES if not case.__code__.co_argcount]


@pytest.mark.parametrize("case", CASES)
def test_first_attempt(case):
    problem, truth = case()
    result = js.estimate(
        KEY, problem, js.AMS(4000) if isinstance(problem, js.FirstPassage) else None
    )
    if truth is None:
        assert not result.reliable and "jax_enable_x64" in result.warning
    else:
        assert "float32" not in (result.warning or "")
        assert_near(result, truth, most_error=0.3)
