import concurrent.futures
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsplit as js

from ..support import KEY, NORMAL, Q, assert_covers, assert_mean, assert_variance, identity, keys

MODEL = js.models.lipschitz_example()
UNIT = js.inputs.Uniform()


def example(budget, score=MODEL.problem.score, inputs=MODEL.problem.inputs, **options):
    return js.lipschitz_bounds(score, inputs, 1.3, lipschitz=1.61, budget=budget, **options)


def batched(function):
    return js.blackbox(function, vectorized=True)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("calls", "lower", "upper"),
    [(8, 1.26684e-3, 3.50416e-3), (20, 2.00436e-3, 2.13627e-3), (30, 2.07763e-3, 2.08177e-3)],
)
def test_the_papers_example(calls, lower, upper):
    bounds = example(calls, order="level")
    assert (bounds.lower, bounds.upper, bounds.calls) == pytest.approx((lower, upper, calls), 1e-5)
    assert bounds.interval() == (bounds.lower, bounds.upper)
    assert bounds.cubes.mass[bounds.cubes.label == 1].sum() == pytest.approx(bounds.lower)


@pytest.mark.parametrize("order", ["mass", "level"])
@pytest.mark.parametrize("d", [1, 2, 3, 4])
def test_bounds_hold_and_tighten_on_random_functions(d, order):
    generator = np.random.default_rng(d)
    for _ in range(12):
        # A pyramid, whose level sets are boxes, so that the probability is a product.
        low, side = generator.normal(size=d), generator.uniform(0.5, 3, d)
        law = stats.beta(generator.uniform(1, 4, d), generator.uniform(1, 4, d), low, side)
        centre, slopes = low + side * generator.random(d), generator.uniform(1, 3, d) / side
        height = generator.uniform(0.1, 1)
        p = np.prod(law.cdf(centre + height / slopes) - law.cdf(centre - height / slopes))
        event = generator.choice(["<", "<=", ">", ">="])
        budget = int(generator.integers(2**d, 800))
        bounds = js.lipschitz_bounds(
            batched(lambda x, s=slopes, c=centre: (s * np.abs(x - c)).max(1)),
            law,
            height,
            lipschitz=slopes if generator.random() < 0.5 else slopes.max(),
            budget=budget,
            event=str(event),
            order=order,
        )
        p = p if "<" in event else 1 - p
        assert bounds.lower - 1e-14 <= p <= bounds.upper + 1e-14
        assert np.all(np.diff(bounds.history.lower) >= 0) and np.all(
            np.diff(bounds.history.upper) <= 0
        )
        assert len(np.unique(bounds.points, axis=0)) == bounds.calls <= budget


@pytest.mark.parametrize("d", [2, 3])
def test_rates_follow_theorem_2_2(d):
    score = batched(lambda x: np.linalg.norm(x - 0.47, axis=1))
    law = js.inputs.Uniform(shape=d)
    history = js.lipschitz_bounds(
        score, law, 0.3, lipschitz=d**0.5, budget=60_000, order="level"
    ).history
    calls = np.geomspace(1000, 59_999, 30).astype(int)
    slope = np.polyfit(np.log(calls), np.log((history.upper - history.lower)[calls]), 1)[0]
    assert slope == pytest.approx(-1 / (d - 1), rel=0.1)


def test_the_rate_is_exponential_in_one_dimension_until_rounding():
    bounds = js.lipschitz_bounds(identity, UNIT, 1 / math.pi, lipschitz=1, budget=10_000)
    np.testing.assert_allclose(
        (bounds.history.upper - bounds.history.lower)[1:60:2], 0.5 ** np.arange(1, 31), 1e-6
    )
    assert bounds.calls < 200 and bounds.lower <= 1 - 1 / math.pi <= bounds.upper


def test_far_tails_keep_their_digits_and_the_outside_goes_into_the_upper_bound():
    bounds = js.lipschitz_bounds(identity, NORMAL, 9.1, lipschitz=1, budget=60, box=(-12, 12))
    assert bounds.lower <= Q(9.1) <= bounds.upper < 1.0001 * bounds.lower
    narrow = js.lipschitz_bounds(identity, NORMAL, 1.1, lipschitz=1, budget=60, box=(-2, 2))
    assert (narrow.lower, narrow.upper) == pytest.approx((Q(1.1) - Q(2), Q(1.1) + Q(2)), 1e-6)


def test_most_probable_first_is_tighter_and_width_stops_it():
    def run(**options):
        inputs = {"a": NORMAL, "b": NORMAL}
        return js.lipschitz_bounds(
            lambda x: x["a"] + 2 * x["b"],
            inputs,
            7.0,
            lipschitz={"a": 1, "b": 2},
            box=(-8, 8),
            **options,
        )

    mass, level, early = (
        run(budget=500),
        run(budget=500, order="level"),
        run(budget=500, width=1e-3),
    )
    assert level.lower < mass.lower <= Q(7 / 5**0.5) <= mass.upper < level.upper
    assert early.calls < 300 and early.upper - early.lower <= 1e-3


def test_sampled_masses_give_the_papers_interval():
    density = js.inputs.Density(
        lambda x: jnp.where((x >= 0) & (x <= 1), -12.5 * (x - 0.2) ** 2, -jnp.inf),
        lambda key: 0.2 + 0.2 * jax.random.truncated_normal(key, -1, 4),
    )
    bounds = example(35, inputs=density, box=(0, 1), key=KEY, n=100_000, steps=25, order="level")
    low, high = bounds.interval()
    assert (high - low) / 2 < 1e-4 and bounds.reliable and bounds.outside == 0
    assert abs(bounds.lower - MODEL.p) < 4 * bounds.std_errors[0]


@pytest.mark.slow
def test_the_variance_formula_matches_repeated_runs():
    runs = [example(12, key=key, masses="sampled", n=4000, order="level") for key in keys(300)]
    exact = example(12, order="level")
    for index, name in enumerate(("lower", "upper")):
        values = [getattr(r, name) for r in runs]
        assert_mean(values, getattr(exact, name))
        assert_variance(values, np.mean([r.std_errors[index] ** 2 for r in runs]))
    assert_covers([r.interval() for r in runs], MODEL.p)


@pytest.mark.parametrize(
    "inputs",
    [
        js.inputs.MultivariateNormal([0, 0], [[1, 0.5], [0.5, 1]]),
        js.inputs.GaussianCopula([NORMAL, NORMAL], [[1, 0.5], [0.5, 1]]),
    ],
)
@pytest.mark.slow
def test_dependent_inputs(inputs):
    bounds = js.lipschitz_bounds(
        lambda x: x[0] + x[1],
        inputs,
        3.0,
        lipschitz=2,
        budget=120,
        box=(-4.5, 4.5),
        key=KEY,
        n=600,
    )
    low, high = bounds.interval(0.9999)
    assert Q(3 / 2**0.5) < low < Q(3**0.5) < high < 0.1


def test_cubes_that_no_chain_reached_are_not_passed_off_as_empty():
    with pytest.warns(js.ReliabilityWarning, match="Too few"):
        bounds = js.lipschitz_bounds(
            identity,
            NORMAL,
            6.5,
            lipschitz=1,
            budget=30,
            box=(-12, 12),
            key=KEY,
            masses="sampled",
            n=1000,
        )
    assert bounds.interval()[1] > Q(6.5)


def test_no_paid_call_is_lost_or_repeated(tmp_path):
    path, calls, lives = tmp_path / "calls", [], itertools.count()

    def solver(x):
        if next(lives) == 11:
            raise MemoryError
        calls.append(float(x))
        return float(MODEL.problem.score(x))

    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        box = js.blackbox(solver, executor=pool)
        with pytest.raises(MemoryError):
            example(30, box, checkpoint=path)
        with open(path, "ab") as file:
            file.write(b"0123abcd [[0.7")
        example(20, box, checkpoint=path)
        bounds = example(30, box, checkpoint=path)
    # Each resumption scores up to three stored points again, to recognise the solver.
    assert len(set(calls)) == 30 < len(calls) <= 36 and bounds.reused == 20
    assert bounds.lower <= MODEL.p <= bounds.upper


def test_another_scores_log_and_a_damaged_one_are_refused(tmp_path):
    example(8, checkpoint=(path := tmp_path / "calls"))
    with pytest.raises(js.FileError, match="another score"):
        example(8, jnp.sin, checkpoint=path)
    path.write_bytes(damaged := path.read_bytes().replace(b"0.75", b"0.76"))
    with pytest.raises(js.FileError, match="damaged at line"):
        example(8, checkpoint=path)
    assert path.read_bytes() == damaged


@pytest.mark.parametrize(
    ("score", "inputs", "options", "message"),
    [
        (lambda x: 5 * x, UNIT, {}, r"3.75 at 0.75 and 1.25 at 0.25"),
        (jnp.sum, js.inputs.Uniform(shape=6), {}, r"2\*\*6 children"),
        (identity, NORMAL, {}, "box"),
        (identity, js.inputs.Poisson(1.0), {}, "density"),
        (identity, UNIT, {"n": 100}, "sampled"),
        (identity, UNIT, {"masses": "sampled"}, "key"),
        (lambda x: jnp.log(x - 0.5), UNIT, {}, "nan for the input 0.25"),
    ],
)
def test_refusals(score, inputs, options, message):
    with pytest.raises((ValueError, TypeError, js.SimulationError), match=message):
        js.lipschitz_bounds(score, inputs, 0.5, lipschitz=1, budget=50, **options)
