"""Repeated seeded runs, and assertions whose tolerances come from the standard error."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import jax
import numpy as np
from scipy import stats

import jaxsplit as js

ROOT = Path(__file__).parents[1]
KEY = jax.random.key(0)
Q = stats.norm.sf
NORMAL = js.inputs.Normal()


def identity(x):
    return x


def tail(threshold, event=">="):
    return js.Exceedance(identity, NORMAL, threshold, event=event)


def brownian(threshold=6.0, **options):
    return js.models.drifted_brownian(threshold, **{"dt": 0.1, **options})


def keys(count):
    return map(jax.random.key, range(count))


def repeat(problem, method, count, **options):
    return [js.estimate(key, problem, method, **options) for key in keys(count)]


def assert_mean(values, truth, truth_error=0.0):
    """Within four standard errors, which must be small enough for that to say something."""
    values = np.asarray(values, float)
    error = np.hypot(values.std(ddof=1) / np.sqrt(len(values)), truth_error)
    assert error < 0.1 * abs(truth)
    assert abs(values.mean() - truth) <= 4 * error, (values.mean(), truth, error)


def assert_variance(values, truth):
    values = np.asarray(values, float)
    assert_mean((values - values.mean()) ** 2, truth)


def assert_covers(intervals, truth):
    """No worse than 95% intervals would be, once in ten thousand times."""
    hits = sum(low <= truth <= high for low, high in intervals)
    assert hits >= stats.binom.ppf(1e-4, len(intervals), 0.95), (hits, len(intervals))


def assert_not_inflated(results, truth):
    """The runs miss by no less than errors of 0.8 of the stated ones would, once in 10,000."""
    squares = np.sum([((r.p / truth - 1) / r.rel_error) ** 2 for r in results])
    assert squares > 0.8**2 * stats.chi2.ppf(1e-4, len(results)), (squares, len(results))


def assert_calibrated(results, truth, truth_error=0.0):
    assert_mean([r.p for r in results], truth, truth_error)
    assert_covers([r.interval() for r in results], truth)
    assert_not_inflated(results, truth)


def assert_near(result, truth, most_error=0.1):
    """One run, within four of its own standard errors. `most_error` is about twice what such a run
    should state, or more where its weights are skewed, so that an inflated error bar fails."""
    assert result.rel_error < most_error
    assert abs(result.log_p - np.log(truth)) <= 4 * result.rel_error, (result.p, truth)


def assert_same(a, b):
    def same(path, x, y):
        np.testing.assert_array_equal(x, y, err_msg=jax.tree_util.keystr(path))

    jax.tree.map_with_path(same, a, b)


def start_python(code, *args, prefix=(), **env):
    return subprocess.Popen(
        [*prefix, sys.executable, "-c", textwrap.dedent(code), *map(str, args)],
        cwd=ROOT,
        env={**os.environ, **env},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output_of(process):
    try:
        out, err = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, err
    return out


def python(code, *args, **env):
    return output_of(start_python(code, *args, **env))


def float64():
    return jax.enable_x64(True) if hasattr(jax, "enable_x64") else jax.experimental.enable_x64()
