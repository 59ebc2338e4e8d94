"""The learned guide of a large network: its tangent, its adjoint directions, and its answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, stats

import jaxsplit as js
from jaxsplit.base.noise import Stream, members
from jaxsplit.ensemble.committor.adjoints import Adjoints, renewed
from jaxsplit.ensemble.committor.chernoff import Chernoff, chernoff_feature
from jaxsplit.ensemble.committor.features import Frame
from jaxsplit.ensemble.committor.network import flat_network
from jaxsplit.ensemble.committor.projected import Axes
from jaxsplit.ensemble.population import empty_population, is_over, one_pass
from jaxsplit.ensemble.proposals import Lanes, Steered
from jaxsplit.ensemble.tangents import SmoothGuide
from jaxsplit.ensemble.weighted_paths import Rules
from jaxsplit.files import migrations

from ..support import KEY, assert_mean, assert_near, assert_same, repeat

slow = pytest.mark.slow
STREAM = Stream(jnp.uint32(1), jnp.uint32(2))
STAGES = 9
FLOW = np.diag([-6.0] * (STAGES - 1) + [-0.5]) + np.diag([6.0] * (STAGES - 1), -1)
INFLOWS = np.array([3.0, 3.1])


def passage_of(problem):
    return js.WeightedEnsemble(10).make_space(problem).problem


def units(fail, mend, down, score=jnp.sum, **options):
    one = np.eye(len(mend), dtype=int)
    process = js.JumpProcess(
        lambda x: jnp.concatenate([fail * (1 - x), mend * x]), np.vstack([one, -one])
    )
    return js.FirstPassage(process, np.zeros(len(mend), int), score, down, **options)


def test_an_axis_along_which_no_sample_varies_is_left_out():
    """Their number is no power of two, so their mean has rounding in it."""
    one = jnp.ones(())
    frame = Frame(jnp.linspace(0.003, 0.009, 20), jnp.full(20, 0.5), one, one, None, None)
    axes = Axes.spanning(jnp.ones((1, 20)), frame, jnp.zeros((6553, 20), int))
    assert not axes.rows.any()


def like_units_fail(fail, count=20, down=5, horizon=6.0):
    """The chance that this many of the like units are down at once. Their number is a chain."""
    moves = np.diag(fail * (count - np.arange(down)), 1) + np.diag([*range(1, down), 0], -1)
    return linalg.expm(horizon * (moves - np.diag(moves.sum(1))))[0, down]


def two_lines(top=17):
    """Molecules pass along either of two lines, and the fuller end counts. Each end is Poisson."""
    one = np.eye(2 * STAGES, dtype=int)
    onward = linalg.block_diag(*[np.eye(STAGES, k=1, dtype=int)] * 2) - one
    speeds = np.tile(-np.diag(FLOW), 2)
    process = js.JumpProcess(
        lambda x: jnp.concatenate([INFLOWS, speeds * x]), np.vstack([one[::STAGES], onward])
    )
    fuller = lambda x: jnp.maximum(x[STAGES - 1], x[-1])  # noqa: E731
    problem = js.FirstPassage(process, np.zeros(len(one), int), fuller, top, horizon=3.0, after=3.0)
    means = INFLOWS * np.linalg.solve(FLOW, linalg.expm(3 * FLOW) - np.eye(STAGES))[-1, 0]
    return problem, -np.expm1(stats.poisson.logcdf(top - 1, means).sum())


def points_at(passage, xs):
    return jax.vmap(lambda x: passage.point_at(passage.dynamics.begin(x)))(jnp.asarray(xs))


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (10, {"horizon": 2.0, "floor": 0}),
        (40, {"horizon": 2.0, "after": 1.0, "score": lambda x: x[:20].sum() * x[20:].sum()}),
    ],
)
def test_the_tangent_of_a_linear_guide_tilts_as_the_guide_does(count, options):
    random = np.random.default_rng(0)
    passage = passage_of(units(random.random(count), random.random(count), 500, **options))
    slope = random.normal(size=count)
    guide = SmoothGuide(passage, lambda t, x, height: x @ slope + 0.1 * height - t)
    at = points_at(passage, (random.random((32, count)) < 0.15).astype(int))
    tilting = Steered(passage)

    @jax.jit
    def ratios():
        noise = tilting.noise(members(STREAM, jnp.arange(32)), at.step, 1)
        steps, taken = tilting.move(Lanes(lambda _: guide, at.step, at, ~at.ended), noise, 0)
        by_successors = tilting.appraise_all(guide.__call__, steps)
        return taken, tilting.appraise_all(guide, steps), by_successors

    taken, by_tangent, by_successors = ratios()
    assert np.ptp(taken) > 1
    np.testing.assert_allclose(by_tangent, by_successors, atol=1e-4)


@pytest.mark.parametrize("after", [0.0, 4.0])
def test_tilts_follow_the_time_through_a_long_wait(after):
    passage = passage_of(
        units(np.full(10, 1e-12), np.ones(10), 3, horizon=8.0, after=after, floor=0)
    )
    guide = SmoothGuide(passage, lambda t, x, height: 0.0 * t + height)
    at = points_at(passage, np.zeros((1, 10), int))
    tilting = Steered(passage)
    noise = tilting.noise(members(STREAM, jnp.arange(1)), at.step, 1)
    step, _ = jax.jit(
        lambda: tilting.move(Lanes(lambda _: guide, at.step, at, ~at.ended), noise, 0)
    )()
    assert step.after.clock.value[0] == (after or 8.0) / 8
    assert not jax.vmap(passage.evaluate)(at.step + 1, step.after)[1][0]


def test_adjoints_are_the_expected_scores_and_forget_no_channel():
    passage = passage_of(two_lines()[0])
    xs = np.random.default_rng(0).integers(1, 6, (64, 2 * STAGES))
    renew = jax.jit(lambda old, xs: renewed(old, passage, points_at(passage, xs).state, 3.0))
    both, _ = renew(Adjoints.none(2 * STAGES), xs)
    xs[:, -1] = 20
    assert renew(Adjoints.none(2 * STAGES), xs)[0].channels == 1
    adjoints, directions = renew(both, xs)
    assert adjoints.channels == 2

    for lag in (0.0, 0.75, 3.0):
        found = np.asarray(adjoints.at(jnp.arange(2), jnp.full(2, lag)))
        exact = linalg.block_diag(*[linalg.expm(lag * FLOW)[-1]] * 2)
        np.testing.assert_allclose(found[np.argsort(found.argmax(1))], exact, atol=2e-3)
        spanned = np.linalg.lstsq(directions.T, exact.T)[0].T @ directions
        np.testing.assert_allclose(spanned, exact, atol=0.05)

    xs[:10, STAGES - 1] = 30
    weights = adjoints.balanced(passage, points_at(passage, xs[:50]).state, jnp.full(50, 1 / 50))
    assert weights[:10].sum() == pytest.approx(1 / 3, rel=1e-5)


def test_adjoints_know_of_reactions_that_no_path_has_enabled():
    mend = np.linspace(0.5, 2, 20)
    passage = passage_of(units(np.full(20, 0.01), mend, 5, horizon=2.0))
    states = points_at(passage, np.zeros((64, 20), int)).state
    adjoints, _ = jax.jit(lambda: renewed(Adjoints.none(20), passage, states, 2.0))()
    chances = np.exp(-(0.01 + mend))
    tilts = adjoints.tilts(jnp.zeros(1, int), lags=jnp.ones(1), gains=jnp.full(1, 3.0))
    np.testing.assert_allclose(tilts[0], np.log1p(np.expm1(3) * chances), rtol=1e-3)


def chernoff_of(problem, xs):
    passage = passage_of(problem)
    numbers = xs.shape[1]
    top = float(problem.threshold)
    frame = Frame(np.zeros(numbers), np.ones(numbers), top, top, problem.horizon, None)

    @jax.jit
    def found():
        states = points_at(passage, xs).state
        adjoints, _ = renewed(Adjoints.none(numbers), passage, states, problem.horizon)
        start = passage.dynamics.begin(jnp.zeros(numbers, int))
        return chernoff_feature(passage, adjoints, frame, -12.0, start, states)

    return found(), frame


def test_the_chernoff_is_chernoffs_bound_by_both_lines():
    xs = np.random.default_rng(0).integers(0, 3, (64, 2 * STAGES))
    chernoff, frame = chernoff_of(two_lines()[0], xs)
    gain = float(chernoff.slopes[:, 0].max())
    for time in (0.0, 1.0, 2.3, 2.9, 3.0):
        flow = linalg.expm((3 - time) * FLOW)
        arrivals = INFLOWS * np.linalg.solve(FLOW, flow - np.eye(STAGES))[-1, 0]
        present = xs[0].reshape(2, STAGES) @ np.log1p(np.expm1(gain) * flow[-1])
        exact = np.logaddexp(*(np.expm1(gain) * arrivals + present - gain * 17))
        found = chernoff.feature(frame, time, xs[0]) / chernoff.scale
        assert found == pytest.approx(exact, abs=0.1)
        if time == 0:  # The best gain for a Poisson count, to within a step of those tried.
            assert gain == pytest.approx(np.log(17 / arrivals.max()), rel=0.19)


def test_a_score_of_many_channels_has_no_chernoff():
    problem = units(np.full(20, 0.01), np.ones(20), 5, score=jnp.max, horizon=2.0)
    chernoff, frame = chernoff_of(problem, np.eye(20, dtype=int)[np.arange(64) % 20])
    assert chernoff.feature(frame, 1.0, np.ones(20)) == 0


def test_a_stored_chernoff_feature_of_a_weighted_sum_keeps_its_one_channel():
    name, stored = "stage/0/.guide.outlook.offsets", np.arange(12.0).reshape(3, 4)
    found = migrations.with_chernoff_rows({name: stored}, {name: np.zeros((3, 1))})
    np.testing.assert_array_equal(found[name], stored[:, :1])


def test_a_stored_guide_with_no_chernoff_stays_the_same_function():
    frame = Frame(np.zeros(18), np.ones(18), 17.0, 17.0, 3.0, None)
    old = flat_network(STREAM, frame)._replace(output=jnp.ones((2, 16)))
    name = "stage/0/.guide.weights.first.matrix"
    wanted = dict.fromkeys([name, "stage/0/.guide.outlook.scale"])
    matrix = migrations.with_chernoff_rows({name: np.asarray(old.first.matrix)}, wanted)[name]
    new = old._replace(first=old.first._replace(matrix=matrix))
    blank = jax.tree.map(jnp.zeros_like, Chernoff.none(passage_of(two_lines()[0]), 18))
    for time in (1.0, 3.0):
        found = jax.value_and_grad(new, 2)(frame, time, jnp.ones(18), 5.0, blank)
        assert found[0] == pytest.approx(float(old(frame, time, jnp.ones(18), 5.0)), 1e-5)
        assert np.isfinite(found[1]).all()


def test_a_network_is_the_same_along_any_axes():
    random = np.random.default_rng(0)
    frame = Frame(random.normal(size=20), 1 + random.random(20), 0.0, 1.0, None, None)
    directions = random.normal(size=(4, 20)) * np.array([[1], [1], [1e-4], [0]])
    axes = Axes.spanning(directions, frame, random.normal(size=(200, 20)))
    network = flat_network(STREAM, frame)
    matrix = network.first.matrix.at[:20].set(random.normal(size=(20, 16)) / 5)
    network = network._replace(first=network.first._replace(matrix=matrix))
    assert not axes.split(network).rest.first.matrix[:20].any()
    network = network._replace(output=network.output + 1)
    split = axes.split(network)
    assert np.any(split.along_axes[:3] != 0, axis=1).all()
    for new, old in zip(*map(jax.tree.leaves, (axes.joined(split), network)), strict=True):
        np.testing.assert_allclose(new, old, atol=1e-5)


@slow
def test_paths_that_a_guide_lures_on_without_end_are_ended():
    process = js.JumpProcess(lambda n: [3.0, 1.0 * n], [1, -1])
    passage = passage_of(js.FirstPassage(process, 0, lambda n: n, 13, horizon=9.0, after=9.0))

    @jax.jit
    def ends_under(ceiling):
        lure = lambda peak: lambda t, state: 0.5 * state.x**2  # noqa: E731
        rules = Rules(passage, lure, True, (), start_tilt=None, copies=None, ceiling=ceiling)
        start = empty_population(passage, STREAM, 20, 64, ())
        end = jax.lax.fori_loop(0, 600, lambda _, x: one_pass(rules, STREAM, x, True)[0], start)
        return is_over(end)

    assert ends_under(20.0) and not ends_under(np.inf)


@slow
def test_many_unlike_units_that_are_down_at_a_time():
    fail = np.geomspace(2e-3, 2e-2, 24)
    mend = np.linspace(2, 0.4, 24)
    law = np.ones(1)
    for down in -fail / (fail + mend) * np.expm1(-8 * (fail + mend)):
        law = np.convolve(law, [1 - down, down])
    problem = units(fail, mend, 6, horizon=8.0, after=8.0)
    results = repeat(problem, js.WeightedEnsemble(10_000), 12)
    assert_mean([r.p for r in results], law[6:].sum())
    for result in results:
        assert_near(result, law[6:].sum())
        assert result.reliable and result.rel_error < 0.03


@slow
def test_neither_of_two_lines_is_lost(tmp_path):
    problem, truth = two_lines()
    for result in repeat(problem, js.WeightedEnsemble(10_000), 3):
        assert_near(result, truth, most_error=0.2)
        assert result.reliable and result.rel_error < 0.05

    # A molecule in the first stage counts while it can still arrive.
    guide = result.guide(problem)
    usual = np.tile([*[0] * (STAGES - 1), 7], 2)
    more = usual + np.eye(2 * STAGES, dtype=int)[::STAGES].sum(0)
    assert guide(1.0, more) - guide(1.0, usual) > 0.5
    js.save(tmp_path / "result", result)
    assert_same(js.load(tmp_path / "result"), result)


@slow
def test_a_first_passage_and_its_gradient_with_waits_that_pause():
    def problem(fail):
        return units(fail * jnp.ones(20), np.ones(20), 5, horizon=6.0)

    found = js.sensitivity(KEY, problem, 2e-3, js.WeightedEnsemble(10_000))
    slope = np.log(like_units_fail(2.002e-3) / like_units_fail(1.998e-3)) / 4e-6
    assert_near(found.result, like_units_fail(2e-3))
    assert found.result.reliable and found.result.rel_error < 0.03
    assert abs(found.gradient - slope) < 4 * found.std_error < 0.02 * slope
