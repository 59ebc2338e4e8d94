"""Design points, against those found by hand or published."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxsplit as js

from ..support import KEY, Q, assert_same, keys, tail

pytestmark = pytest.mark.usefixtures("unoptimised")


def test_rp8_and_its_shares():
    found = js.design_points(KEY, js.models.rp8().problem)
    assert found.beta == pytest.approx([3.21164], abs=1e-5) and found.reliable
    assert np.hstack(found.importance)[-2:] == pytest.approx([0.5997, 0.2814], abs=1e-4)


@pytest.mark.slow
def test_every_mode_of_rp111():
    found = js.design_points(KEY, js.models.rp111().problem)
    assert found.beta == pytest.approx([5] * 4, abs=1e-5)
    assert len(np.unique(np.sign(found.points), axis=0)) == 4
    assert found.p == pytest.approx(4 * Q(5), rel=1e-4)


def test_a_black_box_in_the_users_names_and_units(tmp_path):
    calls = []

    def margin(x):
        calls.append(x)
        return x["strength"] - x["load"]

    inputs = {"strength": js.inputs.Normal(3e8, 3e7), "load": js.inputs.Normal(1e8, 4e7)}
    found = js.design_points(KEY, js.Exceedance(js.blackbox(margin), inputs, 0.0, event="<"))
    assert found.beta == pytest.approx([4]) and found.p == pytest.approx(Q(4), rel=1e-4)
    assert found.points["load"] == pytest.approx([2.28e8], rel=1e-5)
    assert found.importance == pytest.approx({"strength": 0.36, "load": 0.64}, abs=1e-4)
    assert found.cost == len(calls) and "first-order" in str(found) and "strength" in str(found)
    widths = [bar.get_width() for bar in js.plot.design_points(found).patches]
    assert widths == pytest.approx([0.36, 0.64], abs=1e-4)
    js.save(tmp_path / "found", found)
    assert_same(js.load(tmp_path / "found"), found)


@pytest.mark.slow
def test_beta_is_negative_when_the_median_fails():
    found = js.design_points(KEY, tail(-1.5))
    assert found.beta == pytest.approx([-1.5]) and found.p == pytest.approx(Q(-1.5))


def test_discrete_inputs_are_refused():
    with pytest.raises(ValueError, match="continuous"):
        js.design_points(KEY, js.Exceedance(jnp.sum, js.inputs.Poisson(2.0, shape=2), 9))


WEIGHTS = np.array([3, 2, 1, 1, 1, 0.5, 0.5, 0.5, 0.5, 0.5])


def printed(digits):
    box = js.blackbox(lambda x: float(f"{100 + WEIGHTS @ x:.{digits}g}"))
    return js.Exceedance(box, js.inputs.Normal(shape=10), 100 + 4.5 * np.linalg.norm(WEIGHTS))


@pytest.mark.slow
@pytest.mark.parametrize(("digits", "options"), [(7, {}), (5, {}), (7, {"step": 0.1})])
def test_printed_output_gives_one_point(digits, options):
    problem = printed(digits)
    for key in keys(20 if digits == 7 and not options else 3):
        found = js.design_points(key, problem, **options)
        assert found.reliable and found.beta == pytest.approx([4.5], abs=10.0 ** (3 - digits))
        assert found.importance == pytest.approx(WEIGHTS**2 / (WEIGHTS @ WEIGHTS), abs=0.02)


@pytest.mark.slow
def test_a_step_too_short_for_the_digits_is_flagged():
    assert not js.design_points(KEY, printed(7), step=2e-5).reliable


@pytest.mark.slow
def test_the_cost_of_a_system_is_its_calls():
    def margins(x):
        calls.append(x)
        return x

    calls = []
    problem = js.Exceedance(js.blackbox(margins), js.inputs.Normal(shape=2), 3.0, system="series")
    assert js.design_points(KEY, problem).cost == len(calls)
