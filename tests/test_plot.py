"""Each figure draws the result's own numbers, on the axes that it is given."""

import numpy as np
import pytest
from matplotlib import pyplot

import jaxsplit as js

from .support import KEY, ROOT, Q, tail

pytestmark = pytest.mark.usefixtures("unoptimised")


def stored(name):
    return js.load(ROOT / "tests" / "formats" / "1" / f"{name}.npz")


@pytest.fixture
def ax():
    figure, ax = pyplot.subplots()
    yield ax
    figure.canvas.draw()


@pytest.mark.parametrize(("threshold", "event"), [(4.0, ">="), (-4.0, "<")])
def test_tail(ax, threshold, event):
    result = js.estimate(KEY, tail(threshold, event))
    assert js.plot.tail(result, ax) is ax
    x, y = ax.lines[0].get_data()
    assert x[-1] == pytest.approx(threshold) and y[-1] == pytest.approx(result.p, rel=1e-4)
    assert np.abs(np.log(y / Q(x * np.sign(threshold)))).max() < 4 * result.rel_error


def test_levels_and_samples(ax):
    result = stored("result")
    assert js.plot.levels(result, ax) is ax
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.levels)
    points = js.plot.samples(result, coordinates=(1, 0)).collections[0].get_offsets()
    np.testing.assert_array_equal(points, result.samples[:, ::-1])
    assert sum(
        bar.get_height() for bar in js.plot.samples(stored("walks")).patches
    ) == pytest.approx(1)
    with pytest.raises(ValueError, match="coordinates"):
        js.plot.samples(result, coordinates=(0, 2))


def test_paths(ax):
    paths = stored("paths")
    assert js.plot.paths(paths, ax, potential=js.models.double_well_potential) is ax
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), paths.states[1])
    assert len(ax.collections) > 0


@pytest.mark.slow
def test_placement(ax):
    profile, levels = stored("profile"), [1.5, 2.0, 3.0]
    assert js.plot.placement(profile, levels, 4.0, 1, ax) is ax
    (x, y), given = ax.lines[0].get_data(), ax.lines[1].get_ydata()
    assert x.min() > 1.5 and x.max() < 3.0
    product = profile.rel_variance(9, levels, 4) * profile.cost(9, levels, 4)
    np.testing.assert_allclose(np.hstack([given, np.interp(2.0, x, y)]), product, rtol=0.01)


def test_tree_and_bounds(ax):
    bounds = stored("bounds")
    assert js.plot.tree(bounds, ax) is ax
    assert sum(len(cubes.get_paths()) for cubes in ax.collections) == len(bounds.cubes.label)
    upper, lower = (line.get_ydata()[-1] for line in js.plot.bounds(bounds).lines)
    assert (lower, upper) == (bounds.lower, bounds.upper)
    with pytest.raises(TypeError, match="`Result`"):
        js.plot.tail(bounds)
