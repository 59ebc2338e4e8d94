"""Profiles of paths in several dimensions, for any shape of the thresholds."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js
from benchmarks import placement_models as models
from jaxsplit import placement
from jaxsplit.placement import path_pilots

from ..support import KEY, assert_mean, brownian, keys, tail
from .test_placement import assert_predicts

slow = pytest.mark.slow
LEVELS = np.array([0.7, 1.1, 1.4, 1.7, 2.0, 2.3])
SPLITS = np.full(6, 7.0)


@functools.cache
def pilot(make):
    return placement.pilot(KEY, make())


def line():
    return brownian(4.0).problem


def assert_figures(profile, levels, splits, exact):
    """Within four of the errors that the profile gives itself, which must be small."""
    error = profile.variance_error(levels, splits)
    assert abs(np.log(profile.rel_variance(1, levels, splits) / exact.rel_variance)) < 4 * error
    of_cost = float(profile._errors[:, 1].mean())
    assert abs(np.log(profile.cost(1, levels, splits) / exact.cost)) < 4 * of_cost
    assert profile.reliable and max(error, of_cost) < 0.1


def test_a_pilot_is_right_where_many_paths_never_rise_above_their_start():
    model = brownian(4.0)
    found = [placement.pilot(key, model.problem, 2000) for key in keys(8)]
    assert_mean([np.exp(profile.log_p) for profile in found], model.p)
    assert all(profile.reliable for profile in found)


def test_a_rising_function_of_the_score_has_the_same_thresholds():
    profile, levels = pilot(line), jnp.array([2.0, 3.0])

    def figures(power):
        reshaped = profile.reshaped(lambda t, x: jnp.exp(power * x))
        design = 1, jnp.exp(power * levels), 7.0
        return jnp.log(jnp.stack([reshaped.rel_variance(*design), reshaped.cost(*design)]))

    same = profile.reshaped(lambda t, x: x)
    own = np.log([same.rel_variance(1, levels, 7.0), same.cost(1, levels, 7.0)])
    values, slopes = jax.jit(jax.vmap(lambda x: (figures(x), jax.jacrev(figures)(x))))(
        jnp.array([0.5, 3.0])
    )
    np.testing.assert_allclose(values, [own, own], atol=0.05)
    # Moving the levels alone would give slopes of several.
    np.testing.assert_allclose(slopes, 0, atol=0.15)


def test_a_profile_is_saved_with_its_paths_and_drawn(tmp_path):
    js.save(tmp_path / "profile", pilot(line))
    loaded = js.load(tmp_path / "profile")
    assert isinstance(loaded, placement.Profile) and str(loaded) == str(pilot(line))
    doubled = loaded.reshaped(lambda t, x: 2 * x)
    assert doubled.log_reach(6.0) == pytest.approx(float(loaded.log_reach(3.0)), abs=0.05)
    assert doubled.log_reach(-1.0) == 0 and doubled.log_reach(99.0) == doubled.log_p
    *_, lower, upper = js.plot.thresholds(doubled, [4.0, 6.0]).lines
    assert lower.get_ydata().min() >= 2 and upper.get_ydata().min() >= 3
    bars = js.plot.variance_shares(loaded, [2.0, 3.0], 7.0).containers[0]
    assert bars.datavalues.sum() == pytest.approx(1)


def test_mistakes_are_named():
    profile = pilot(line)
    of_inputs = placement.pilot(KEY, tail(3.0), 2000)
    assert 0 < of_inputs.variance_error([1.0, 2.0], 6.0) < 0.2
    for call, message in [
        (lambda: profile.reshaped(lambda x: x), r"guide\(t, x\)"),
        (lambda: profile.reshaped(lambda t, x: jnp.log(x - 2)), "NaN"),
        (lambda: placement.optimize(profile, 1e5, family=lambda a, t, x: x), "together"),
        (lambda: of_inputs.reshaped(lambda t, x: x), "no paths"),
        (
            lambda: placement.optimize(of_inputs, 1e5, family=lambda a, t, x: x, params=1),
            "no paths",
        ),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()


@slow
def test_the_plane_against_its_backward_equations():
    profile = pilot(models.plane)
    exact = models.plane_figures(LEVELS, SPLITS)
    assert_figures(profile, LEVELS, SPLITS, exact)
    assert_figures(profile.reshaped(lambda t, z: z[0]), LEVELS, SPLITS, exact)
    direction = np.array([1, -1, 1, 1, -1, 1]) * 0.025
    ends = [models.plane_figures(LEVELS + side * direction, SPLITS) for side in (1, -1)]
    slopes = jax.grad(lambda x: jnp.log(profile.rel_variance(1, x, SPLITS)))(LEVELS)
    change = np.log(ends[0].rel_variance / ends[1].rel_variance) / 2
    assert slopes @ direction == pytest.approx(change, rel=0.2)


@slow
def test_a_fitted_shape_gains_what_it_promises():
    profile = pilot(models.plane)
    plain = placement.optimize(profile, 3e5)
    method = placement.optimize(profile, 3e5, family=models.plane_shape, params=models.PLANE_PARAMS)
    assert np.abs(np.log([*plain.splits, *method.splits])).min() > 0.1
    fitted = profile.reshaped(method.guide)
    measured = assert_predicts(fitted, models.plane(), method, 150)
    assert 2.5 * measured < 3e5 * profile.rel_variance(plain.n, plain.levels, plain.splits)
    assert js.plot.thresholds(fitted, method.levels[::4]).collections


@slow
def test_a_shape_that_strays_is_warned_of_under_jit_too():
    profile = pilot(models.plane)
    with pytest.warns(js.ReliabilityWarning, match="strayed"):
        assert not profile.reshaped(lambda t, z: -z[1]).reliable
    with pytest.warns(js.ReliabilityWarning, match="strayed"):
        jax.jit(lambda a: profile.reshaped(lambda t, z: a * z[1]).log_reach(1.0))(-1.0)
        jax.effects_barrier()


@slow
def test_a_lattice_against_its_linear_equations():
    # On this misleading score the usual 20,000 paths leave an error of 6 to 11%, and these of 5%.
    profile = placement.pilot(KEY, models.tandem(), 80_000)
    levels, splits = np.array([3.0, 5.0, 6.5, 9.0, 11.0]), np.full(5, 7.0)
    assert_figures(
        profile, levels, splits, models.tandem_figures(lambda t, q: q[1], levels, splits)
    )
    tilted = functools.partial(models.tandem_shape, 0.5)
    exact = models.tandem_figures(tilted, levels + 1, splits)
    assert_figures(profile.reshaped(tilted), levels + 1, splits, exact)

    def product(method, guide):
        found = models.tandem_figures(guide, method.levels, np.round(method.splits))
        return found.rel_variance * found.cost

    fitted = placement.optimize(profile, 1e5, family=models.tandem_shape, params=0.0)
    plain = placement.optimize(profile, 1e5)
    assert 2 * product(fitted, fitted.guide) < product(plain, lambda t, q: q[1])


@slow
def test_random_inputs():
    profile = pilot(models.curved)
    assert_predicts(profile, models.curved(), placement.optimize(profile, 5e4), 300)


@slow
def test_long_paths_are_kept_within_the_bound(monkeypatch):
    monkeypatch.setattr(path_pilots, "_MOST_NODES", 2**18)
    model = brownian(4.0, dt=0.001)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", js.ReliabilityWarning)
        profile = placement.pilot(KEY, model.problem, 2000)
    assert profile.pilot_cost > 50 * 2**18 > 25 * profile.forests.plain.parent.size
    doubled = profile.reshaped(lambda t, x: 2 * x)
    for level in (2.0, 3.0):
        reach = np.log(brownian(level, dt=0.001).p)
        assert profile.log_reach(level) == pytest.approx(
            reach, abs=4 * float(profile._errors[:, 1].mean())
        )
        assert doubled.log_reach(2 * level) == pytest.approx(
            reach, abs=4 * float(doubled._errors[:, 1].mean())
        )
