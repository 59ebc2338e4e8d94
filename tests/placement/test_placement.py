import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from jaxsplit import placement

from ..support import KEY, Q, assert_calibrated, brownian, repeat, tail

MODEL = brownian(6.0, dt=0.05)
BAD = [1.5, 4.0, 4.5], [6.5, 20.0, 4.0]


@functools.cache
def profile(dt=0.05):
    return placement.pilot(KEY, brownian(6.0, dt=dt).problem)


def assert_predicts(profile, problem, method, runs):
    """Within 20%, beyond the error of the runs themselves."""
    results, design = repeat(problem, method, runs), (method.n, method.levels, method.splits)
    p = np.array([r.p for r in results])
    squares, predicted = (p / p.mean() - 1) ** 2, profile.rel_variance(*design)
    assert abs(squares.mean() - predicted) < 0.2 * predicted + 2 * squares.std() / runs**0.5
    assert np.mean([r.cost for r in results]) == pytest.approx(float(profile.cost(*design)), 0.2)
    return squares.mean() * np.mean([r.cost for r in results])


@pytest.mark.slow
def test_profile_predicts_and_the_optimiser_lowers_the_measured_variance():
    best, trace = placement.optimize(profile(), 1e5, trace=True)
    assert profile().cost(best.n, best.levels, best.splits) == pytest.approx(1e5, rel=0.01)
    assert trace.rel_variance[-1] < trace.rel_variance[0] and len(trace.counts) > 5
    good = assert_predicts(profile(), MODEL.problem, best, 150)
    assert good < assert_predicts(profile(), MODEL.problem, js.Branching(2000, *BAD), 150) / 1.5


@pytest.mark.slow
def test_from_bad_levels_at_unit_cost_it_finds_the_known_optimum():
    # It is that of ideal shapes, so the step is short: overshoot makes particles unequal.
    start = [1.1, 1.2, 1.3, 5.0, 5.9]
    best = placement.optimize(profile(0.01), 1e5, levels=start, splits=2.0, unit_cost=True)
    reach = [1, *(brownian(x, dt=0.01).p for x in [*best.levels, 6.0])]
    passing = np.array(reach[1:]) / reach[:-1]
    np.testing.assert_allclose(passing, 0.19, atol=0.04)
    np.testing.assert_allclose(best.splits * passing[:-1], 1, atol=0.2)


@pytest.mark.slow
def test_gradients_match_the_closed_form_for_brownian_motion():
    fine = profile(0.01)

    def closed(levels, splits):
        reach = jnp.expm1(2.0) / jnp.expm1(2 * jnp.hstack([1.0, levels, 6.0]))
        return jnp.log(jnp.sum(jnp.diff(1 / reach) / jnp.cumprod(jnp.append(1.0, splits))))

    def ours(levels, splits):
        return jnp.log(fine.rel_variance(1, levels, splits, rounding=False))

    design = tuple(map(jnp.array, BAD))
    for a, b in zip(*(jax.jit(jax.grad(f, (0, 1)))(*design) for f in (ours, closed)), strict=True):
        assert np.linalg.norm(a - b) < 0.2 * np.linalg.norm(b)
    curvature = jax.jit(jax.vmap(jax.hessian(ours)))(*(x[None] for x in design))
    assert np.isfinite(curvature).all() and curvature[0, 1, 1] > 0


@pytest.mark.slow
def test_advice_on_a_profile():
    advice = profile().advise(
        [2.0, 3.0, 3.02, 4.0, 5.0], [7.0, 50.0, 0.15, 7.0, 7.0], unit_cost=True
    )
    # Deleting either of the close pair does away with the swollen generation between them.
    assert advice.keep.tolist() == [True, False, False, True, True]


@pytest.mark.slow
def test_a_falling_event_on_inputs():
    fitted = placement.pilot(KEY, tail(-3.5, "<"), 5000)
    assert fitted.log_reach(-2.0) == pytest.approx(np.log(Q(2)), abs=0.15)
    best = placement.optimize(fitted, 1e4, levels=[-1.0, -2.0, -3.0])
    assert_predicts(fitted, tail(-3.5, "<"), best, 200)


@pytest.mark.slow
def test_levels_snap_to_a_lattice():
    best = placement.optimize(placement.pilot(KEY, js.models.queue_overflow(10).problem, 5000), 1e5)
    assert set(best.levels) <= set(range(2, 10)) and len(best.levels) > 2


def test_a_swelling_population_runs_and_past_capacity_is_a_fault():
    problem = brownian(4.0).problem
    assert js.estimate(KEY, problem, js.Branching(500, [2.0, 3.0], [25.0, 25.0])).reliable
    with pytest.raises(js.SimulationError, match="capacity=11000"):
        js.estimate(KEY, problem, js.Branching(500, [2.0, 3.0], [100.0, 100.0]))


@pytest.mark.slow
def test_ornstein_uhlenbeck_prediction_and_deformation():
    model, levels = js.models.ornstein_uhlenbeck(), [0.5, 1.0]
    fitted = placement.pilot(KEY, model.problem, 10_000)
    assert_predicts(fitted, model.problem, js.Branching(100, levels, 2), 100)
    guide = placement.deform(KEY, model.problem, levels, 3000)
    hits = placement.hitting_states(jax.random.key(1), model.problem, levels, 3000, guide=guide)[0]
    assert placement.von_mises(guide.maps[0].arc(hits)).distance < 0.6 * guide.densities[0].distance
    x, y = guide.maps[1].boundary.T
    assert np.all(np.diff(np.unwrap(np.arctan2(y, x))) > 0)
    # The guide's level set follows the curve to within a cell of its table, 4% of the radius.
    inner, outer = (jax.vmap(guide, (None, 0))(0, r * guide.maps[0].boundary) for r in (0.96, 1.04))
    assert inner.max() < 0.5 < outer.min()
    results = repeat(model.problem, js.Branching(100, levels, 2, guide=guide), 40)
    assert_calibrated(results, model.p, model.std_error)


def test_von_mises_and_the_conformal_map():
    angles = np.random.default_rng(0).vonmises(1.0, 2.0, 20_000)
    grid = np.linspace(-np.pi, np.pi, 50)
    truth = np.exp(2 * np.cos(grid - 1)) / (2 * np.pi * np.i0(2))
    np.testing.assert_allclose(placement.von_mises(angles)(grid), truth, atol=0.02)
    # log |phi'| = a cos(theta) gives phi' = exp(a z) / I0(a).
    found = placement.conformal_map(lambda theta: np.exp(0.7 * np.cos(theta)), 2.0)
    z = 0.9 * np.exp(1j * grid)
    np.testing.assert_allclose(found(2 * z), 2 * np.expm1(0.7 * z) / 0.7 / np.i0(0.7), atol=1e-9)
