"""End times, rates that change, jumps of random size and uncertain starts, by exact answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import jaxsplit as js

from ..support import KEY, Q, assert_calibrated, assert_near, assert_same, identity, keys, repeat

slow = pytest.mark.slow
STILL = js.Diffusion(lambda t, x: 0.0, 1.0, 0.02)
AMS = js.AMS(2000)


def at_the_horizon():
    return js.FirstPassage(STILL, 0.0, identity, 5.0, horizon=1.0, after=1.0), Q(5)


def queue_at_a_time():
    """With a server for everyone, the length of a queue that starts empty is Poisson."""
    process = js.JumpProcess(lambda n: [3.0, 1.0 * n], [1, -1])
    problem = js.FirstPassage(process, 0, identity, 13, horizon=1.5, after=1.5)
    return problem, stats.poisson.sf(12, -3 * np.expm1(-1.5))


def chain_in_a_window():
    walk = js.MarkovChain(lambda key, n: n + jnp.where(jax.random.uniform(key) < 0.3, 1, -1))
    chances = np.eye(81)[40]
    hit = 0.0
    for step in range(1, 31):
        chances = 0.3 * np.roll(chances, 1) + 0.7 * np.roll(chances, -1)
        if step >= 20:
            hit += chances[50:].sum()
            chances[50:] = 0
    return js.FirstPassage(walk, 0, identity, 10, horizon=30, after=20), hit


def rising_rate():
    process = js.JumpProcess(lambda t, n: [t], [1], dt=0.25)
    return js.FirstPassage(process, 0, identity, 12, horizon=2.0), stats.poisson.sf(11, 2)


def daily_arrivals():
    def rates(t, n):
        return [2 + 2 * jnp.sin(2 * np.pi * t), 1.5 * n]

    def forward(t, chances):
        up = (2 + 2 * np.sin(2 * np.pi * t)) * chances[:-1]
        down = 1.5 * np.arange(12) * chances[:-1]
        return np.append(0, up) - np.append(up + down, 0) + np.append(down[1:], [0, 0])

    end = integrate.solve_ivp(forward, (0, 2), np.eye(13)[0], rtol=1e-9, atol=1e-18).y[-1, -1]
    process = js.JumpProcess(rates, [1, -1], dt=0.1)
    return js.FirstPassage(process, 0, identity, 12, horizon=2.0), end


def bursts():
    def jumps(key, n, index):
        return jnp.where(index == 0, n + jax.random.geometric(key, 0.5), n - 1)

    generator = np.zeros((31, 31))
    for n in range(30):
        generator[n, n + 1 : 30] = 0.5 ** np.arange(1, 30 - n)
        generator[n, 30] = 0.5 ** (29 - n)
        generator[n, n - 1] += n
    p = linalg.expm(5 * (generator - np.diag(generator.sum(1))))[0, 30]
    assert p == pytest.approx(7.347e-7, rel=1e-3)
    process = js.JumpProcess(lambda n: [1.0, 1.0 * n], jumps)
    return js.FirstPassage(process, 0, identity, 30, horizon=5.0), p


def insurance_claims():
    """A Poisson number of exponential claims adds up to a mixture of gamma laws."""
    process = js.JumpProcess(
        lambda total: [3.0], lambda key, total, _: total + 1e4 * jax.random.exponential(key)
    )
    claims = np.arange(1, 80)
    p = stats.poisson.pmf(claims, 3) @ stats.gamma.sf(26, claims)
    return js.FirstPassage(process, 0.0, identity, 26e4, horizon=1.0), p


def uncertain_rate():
    process = js.JumpProcess(lambda x: [x["rate"]], [{"count": 1}])
    start = {"count": 0, "rate": js.inputs.Uniform(4, 6)}
    p = integrate.quad(lambda rate: stats.poisson.sf(19, rate) / 2, 4, 6)[0]
    return js.FirstPassage(process, start, lambda x: x["count"], 20, horizon=1.0), p


def drift_drives():
    """The event needs a drift five deviations out, of which the first draws hold none."""
    process = js.Diffusion(lambda t, x: (x[1], 0.0), (0.2, 0.0), 0.1)
    start = (0.0, stats.norm(0, 1))
    problem = js.FirstPassage(process, start, lambda x: x[0], 5.0, horizon=1.0, after=1.0)
    return problem, Q(5 / 1.04**0.5)


CASES = [
    at_the_horizon,
    queue_at_a_time,
    chain_in_a_window,
    rising_rate,
    daily_arrivals,
    bursts,
    insurance_claims,
    uncertain_rate,
    drift_drives,
]
QUICK = (at_the_horizon, rising_rate)


@pytest.mark.parametrize(
    "make", [pytest.param(x, marks=[] if x in QUICK else slow) for x in CASES if x is not bursts]
)
def test_splitting_is_unbiased_and_its_intervals_hold(make):
    problem, p = make()
    results = repeat(problem, js.AMS(5000), 24)
    assert_calibrated(results, p)


@slow
def test_splitting_cannot_find_one_huge_jump_and_says_so():
    results = repeat(bursts()[0], js.AMS(5000), 6)
    assert all("WeightedEnsemble" in result.warning for result in results)


@slow
@pytest.mark.parametrize("make", CASES)
def test_so_is_the_ensemble_with_its_learned_guide(make):
    problem, p = make()
    # A run on timed rates errs by 6%, so it takes more of them to pin down their mean.
    runs = 20 if make in (rising_rate, daily_arrivals) else 6
    method = js.WeightedEnsemble(20_000 if make is chain_in_a_window else 2000)
    results = repeat(problem, method, runs)
    assert_calibrated(results, p)
    assert sum(r.reliable for r in results) >= runs - 1


def everything_at_once(threshold=6):
    def jumps(key, x, index):
        return {**x, "count": x["count"] + 1 + jax.random.bernoulli(key)}

    process = js.JumpProcess(lambda t, x: [x["rate"] * t], jumps, dt=0.5)
    start = {"count": 0, "rate": js.inputs.Uniform(1, 3)}
    return js.FirstPassage(process, start, lambda x: x["count"], threshold, horizon=1.0, after=1.0)


def everything_p(threshold=6):
    events = np.arange(30)
    enough = stats.binom.sf(threshold - events - 1, events, 0.5)
    return integrate.quad(lambda rate: stats.poisson.pmf(events, rate / 2) @ enough / 2, 1, 3)[0]


@slow
@pytest.mark.parametrize(
    "method",
    [
        js.MonteCarlo(20_000),
        js.LastParticle(1000),
        js.FixedEffort(3000, [2, 4]),
        js.Branching(3000, [2, 4], 3),
    ],
)
def test_the_other_methods(method):
    assert_near(js.estimate(KEY, everything_at_once(), method), everything_p(), most_error=0.2)


@slow
def test_jit_vmap_files_and_paths(tmp_path):
    problem = everything_at_once()
    plain = js.estimate(KEY, problem, AMS, checkpoint=tmp_path / "run")
    assert_near(plain, everything_p())
    assert_same(js.estimate(KEY, problem, AMS, checkpoint=tmp_path / "run"), plain)
    js.save(tmp_path / "result", plain)
    assert_same(js.load(tmp_path / "result"), plain)
    run = jax.jit(jax.vmap(lambda top: js.estimate(KEY, everything_at_once(top), AMS).p))
    np.testing.assert_allclose(
        run(np.array([4.0, 8.0])), [everything_p(4), everything_p(8)], rtol=0.4
    )
    for path in js.reactive_paths(KEY, problem, js.AMS(300), count=10).states:
        assert np.ptp(path["rate"]) == 0 and path["count"][0] == 0 and path["count"][-1] >= 6
        assert set(np.diff(path["count"])) <= {0, 1, 2}


@slow
def test_gradient_in_a_rate_that_changes():
    def make(slope):
        process = js.JumpProcess(lambda t, n: [slope * t], [1], dt=0.25)
        return js.FirstPassage(process, 0, identity, 8, horizon=2.0)

    found = [js.sensitivity(key, make, 1.0, AMS) for key in keys(4)]
    truth = 2 * stats.poisson.pmf(7, 2) / stats.poisson.sf(7, 2)
    assert all(abs(x.gradient - truth) < 4 * x.std_error < 1 for x in found)


@slow
def test_a_rate_that_is_not_smooth_is_named():
    process = js.JumpProcess(
        lambda t, n: [1 + 50 * jnp.exp(-(((t - 0.3) / 0.02) ** 2))], [1], dt=1.0
    )
    with pytest.raises(js.SimulationError, match="not smooth over `dt=1`"):
        js.estimate(KEY, js.FirstPassage(process, 0, identity, 9, horizon=1.0), js.MonteCarlo(500))


@slow
def test_a_tail_of_jumps_that_float32_cuts_off_is_flagged_under_jit():
    run = jax.jit(lambda key: js.estimate(key, bursts()[0], js.AMS(5000)))
    assert "finer than float32" in jax.device_get(run(KEY)).warning


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="pass `dt`"):
        js.JumpProcess(lambda t, n: [t], [1])
    with pytest.raises(TypeError, match="Leave `dt` out"):
        js.JumpProcess(lambda n: [1.0], [1], dt=0.1)
    with pytest.raises(ValueError, match="after=horizon"):
        js.FirstPassage(STILL, 0.0, identity, 5.0, horizon=1.0, after=2.0)
    with pytest.raises(ValueError, match=r"js\.estimate"):
        js.quantile(KEY, at_the_horizon()[0], 1e-6)
    with pytest.raises(ValueError, match=r"js\.estimate"):
        js.passage_time(KEY, js.FirstPassage(STILL, 0.0, identity, 5.0, after=1.0))
