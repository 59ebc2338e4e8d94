"""Sweeps that compile once, native loops, and the store of programs."""

import contextlib
import gc
import re
import warnings
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import jaxsplit as js
from jaxsplit.backend import compiling, native
from jaxsplit.backend.lifting import lifted
from jaxsplit.backend.tracing import trace
from jaxsplit.base import platforms
from jaxsplit.parallel import lanes, selection
from jaxsplit.run import devices
from jaxsplit.splitting import stages
from jaxsplit.splitting.job import make_job

from ..support import KEY, NORMAL, assert_near, assert_same, brownian, identity, tail

COMPILED = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: "backend_compile" in event and COMPILED.append(details["fun_name"])
)


@contextlib.contextmanager
def compilations():
    COMPILED.clear()
    yield COMPILED


def run_natively(function, *args):
    """`function(*args)` as the driver compiles it, with no falling back; and the program's text."""
    form, leaves = compiling.form_of(args, simple_loops=True, native=True)

    def spread(args):
        return function(*args)

    program = compiling.Compiled(spread, form).jitted.lower(leaves).compile()
    return program(leaves), program.as_text()


CLOSURES = {
    "product": lambda a: lambda x: a * x + np.sqrt(a),
    "power": lambda a: lambda x: jnp.abs(x) ** a,
    "where": lambda a: lambda x: jnp.where(x > 0, a, x),
    "array": lambda a: lambda x: jnp.array([a, 2 * a]).sum() * x,
    "count": lambda a: lambda x: jnp.minimum((10 * x).astype(int), int(4 * a)),
    "jit": lambda a: jax.jit(lambda x: jax.nn.softplus(a * x)),
    "scan": lambda a: lambda x: lax.scan(lambda y, r: (a * y + r, y), x, jnp.ones(3))[0],
    "while": lambda a: lambda x: lax.while_loop(lambda y: y < 9 * a, lambda y: y + a, x),
    "cond": lambda a: lambda x: lax.cond(x > 0, lambda: a * x, lambda: jnp.float32(a)),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", CLOSURES)
def test_lifted_functions_share_a_program_and_keep_their_own_numbers(name):
    x = jnp.float32(1.5)
    functions = [CLOSURES[name](a) for a in (0.7, 1.3, 0.7)]
    each = [lifted(trace("score", function, x)) for function in functions]
    assert each[0].program == each[1].program
    call = jax.jit(lambda traced: traced(x))
    for traced, function in zip(each, functions, strict=True):
        assert float(call(traced)) == pytest.approx(float(function(x)), rel=1e-5)


@pytest.mark.quick
@pytest.mark.usefixtures("unoptimised_test")
def test_a_sweep_of_the_score_compiles_once_and_is_never_stale():
    def result(a):
        return js.estimate(KEY, js.Exceedance(lambda x: a * x, NORMAL, 2.0), js.MonteCarlo(50_000))

    with compilations() as names:
        result(1.0)
    assert sum("advance" in name for name in names) == 1  # Compiling ahead is not done twice.
    with compilations() as names:
        for a in np.linspace(0.8, 2.0, 30).tolist():
            assert_near(result(a), stats.norm.sf(2 / a))
    assert not names


@pytest.mark.parametrize(
    "call",
    [
        lambda problem: js.estimate(KEY, problem, js.AMS(1000)).log_p,
        pytest.param(
            lambda problem: js.estimate(KEY, problem, js.WeightedEnsemble(200)).log_p,
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda problem: -js.passage_time(KEY, problem, js.AMS(5000)).log_value,
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.usefixtures("unoptimised_test")
def test_a_sweep_of_the_drift_compiles_once(call):
    def problem(a):
        process = js.Diffusion(lambda t, x: -a * jax.nn.relu(x) - x / 8, 1.0, 0.1)
        return js.FirstPassage(process, 0.0, identity, 3.0, floor=-1.0)

    gentle = call(problem(1.1))
    with compilations() as names:
        steep = call(problem(2.2))
    assert not names
    # The barrier grows by 1.1 x 3**2, in units of the noise.
    assert 5 < gentle - steep < 15


@pytest.mark.quick
def test_only_the_hot_loops_of_a_staged_function_are_optimised():
    def function(scale, x):
        doubled = 2 * x
        power = compiling.hot(lambda: lax.fori_loop(0, 3, lambda _, y: scale * y, doubled))
        return {"sum": power + doubled, "same": x, "constant": 1}

    form, leaves = compiling.form_of(np.float32(3), simple_loops=True, native=False)
    staged = compiling.Staged(function, form)
    with compilations() as names:
        for x in np.float32([1, 5]):
            assert staged(leaves, x) == {"sum": 56 * x, "same": x, "constant": 1}
    assert sum("stage" in name for name in names) == 3
    (plan,) = staged.plans.values()
    assert [stage.program.cold for stage in plan.stages] == [True, False, True]


@pytest.mark.slow
def test_another_n_compiles_no_training():
    model = js.models.gene_expression()
    first = js.estimate(KEY, model.problem, js.WeightedEnsemble(2000))
    with compilations() as names:
        second = js.estimate(KEY, model.problem, js.WeightedEnsemble(700))
    assert any("advance" in name for name in names)
    assert not any("stage" in name for name in names)
    assert_same(first._runs.fit, second._runs.fit)
    assert_near(second, model.p, most_error=0.2)


MATRIX = jnp.asarray(np.diag([1.0, 0.5, 2.0, 1.5]), jnp.float32)
LABELLED = {
    "index": lambda k: lambda x: (MATRIX @ x)[k],
    "row": lambda k: lambda x: MATRIX[k] @ x,
    "from the end": lambda k: lambda x: (MATRIX @ x)[int(k) - 4],
    "one-hot": lambda k: lambda x: jax.nn.one_hot(k, 4) @ MATRIX @ x,
    "mask": lambda k: lambda x: jnp.where(jnp.arange(4) == k, MATRIX @ x, -jnp.inf).max(),
    "update": lambda k: lambda x: jnp.zeros(4).at[k].set(1.0) @ MATRIX @ x,
    "take": lambda k: lambda x: jnp.take(MATRIX @ x, k),
    "default": lambda k: lambda x, k=k: (MATRIX @ x)[k],
    "partial": lambda k: jax.tree_util.Partial(lambda k, x: (MATRIX @ x)[k], k),
}


@pytest.mark.quick
@pytest.mark.parametrize("kind", [np.int64, np.uint8, np.array])
@pytest.mark.parametrize("name", LABELLED)
def test_functions_that_differ_in_a_numpy_integer_share_a_program(name, kind):
    x = jnp.arange(1.0, 5.0)
    each = [lifted(trace("score", LABELLED[name](kind(k)), x)) for k in range(4)]
    assert len({traced.program for traced in each}) == 1
    assert [float(traced(x)) for traced in each] == (MATRIX @ x).tolist()


@pytest.mark.usefixtures("unoptimised_test")
def test_a_loop_over_labels_compiles_once_and_its_checkpoints_tell_them_apart(tmp_path):
    def result(label, **options):
        problem = js.Exceedance(LABELLED["index"](label), js.inputs.Normal(shape=4), 1.5)
        return js.estimate(KEY, problem, js.MonteCarlo(50_000), **options)

    result(np.int64(0))
    with compilations() as names:
        found = [result(label) for label in np.arange(4)]
    assert not names
    for one, scale in zip(found, np.diag(MATRIX), strict=True):
        assert_near(one, stats.norm.sf(1.5 / scale), most_error=0.3)
    result(np.int64(1), checkpoint=tmp_path / "run")
    with pytest.raises(js.FileError, match="another problem"):
        result(np.int64(2), checkpoint=tmp_path / "run")


def test_programs_that_cannot_be_shared_are_freed():
    def programs_for(n):
        return devices.programs_of(make_job(tail(3.0), js.MonteCarlo(n)), None)[0]

    oldest = weakref.ref(programs_for(1001).advance.jitted)
    assert programs_for(1001).advance.jitted is oldest()
    for n in range(compiling.KEPT_FORMS):
        programs_for(2000 + n)
    gc.collect()
    assert oldest() is None


@pytest.mark.quick
def test_native_scalar_loops_agree_with_numpy():
    rng = np.random.default_rng(0)
    values = np.append(rng.normal(size=700) * 1e3, rng.choice([-np.inf, -0.0, 0.0, 3], 300))
    values = rng.permutation(values).astype(np.float32)
    counts = rng.integers(-5, 9, 1000).astype(np.int32)
    mask = counts > 4

    def loops(values, counts, mask):
        def add(jobs, total):
            return total + jnp.sum(jobs, where=jobs < 777)

        return (
            selection.argsort(values),
            selection.count_below(jnp.sort(values), values),
            selection.running_sum(counts),
            selection.running_maximum(counts),
            selection.positions(mask),
            selection.positions(mask, 10),
            lanes.in_chunks(mask.sum() * 0 + 777, 1000, add, jnp.int32(0)),
        )

    found, text = run_natively(loops, values, counts, mask)
    true = np.flatnonzero(mask)
    expected = (
        np.argsort(values, stable=True),
        np.searchsorted(np.sort(values), values),
        np.cumsum(counts),
        np.maximum.accumulate(counts),
        np.pad(true, (0, mask.size - true.size)),
        true[:10],
        777 * 776 // 2,
    )
    assert_same(found, expected)
    assert 'xla_cpu_small_call="true"' in text or not platforms.CPU.native_loops


@pytest.mark.quick
def test_a_native_loop_bears_arguments_that_xla_finds_unused_or_constant():
    def loop(x, unused):
        known = jnp.float32(0.5) + 0.5

        def step(_, carry):
            return (carry[0] + known,) * 2

        return native.native(lambda: lax.fori_loop(0, 1, step, (x, unused)))

    found, _ = run_natively(loop, np.ones(9, np.float32), np.zeros(9, np.float32))
    np.testing.assert_array_equal(found, 2)


@pytest.mark.quick
def test_a_loop_that_xla_refuses_falls_back_to_the_plain_one(monkeypatch):
    monkeypatch.setattr(native, "_SERVED", native._SERVED | {"sort", "le_to", "lt_to"})

    def ordered(x):
        return native.native(lambda: lax.fori_loop(0, 3, lambda _, x: -lax.sort(x), x))

    form, leaves = compiling.form_of(np.arange(5, dtype=np.int32), simple_loops=True, native=True)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        np.testing.assert_array_equal(compiling.Compiled(ordered, form)(leaves), -np.arange(5))
    # Every other test fails on this warning. Not all releases of XLA refuse a sort.
    if (0, 10) <= jax.__version_info__ < (0, 12):
        assert [x.category for x in said] == [RuntimeWarning] and "plain" in str(said[0].message)


def test_lack_of_memory_is_not_taken_for_a_refused_loop():
    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 bytes.")

    form, leaves = compiling.form_of(np.arange(5), simple_loops=True, native=True)
    program = compiling.Compiled(jnp.negative, form)
    program.jitted, program.begun = exhausted, True
    with pytest.raises(jax.errors.JaxRuntimeError, match="Out of memory"):
        program(leaves)


@pytest.mark.quick
def test_scatters_of_every_form_stay_within_a_native_loop():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(4, 6, 3)).astype(np.float32)
    rows = rng.integers(-8, 8, (4, 5)).astype(np.int32)

    def scatters(table, rows):
        def one(x, rows):
            x = x.at[rows].add(1.5, mode="drop").at[rows[0], 1].set(0.0, mode="clip")
            x = lax.cond(rows[1] > 0, lambda: x.at[:, rows % 3].max(0.5), lambda: x)
            return jax.jit(lambda x: x.at[rows[:2] % 6, rows[2:4] % 3].min(-x[0, :2]))(x)

        def step(_, table):
            return jax.vmap(one)(table, rows).at[1].set(one(table[1], rows[2]))

        return native.native(lambda: lax.fori_loop(0, 3, step, table))

    found, text = run_natively(scatters, table, rows)
    np.testing.assert_array_equal(found, scatters(jnp.asarray(table), jnp.asarray(rows)))
    assert_all_loops_are_native(text)


def assert_all_loops_are_native(text):
    """JAX 0.12 keeps the mark of a native function with a scatter, and yet runs it plainly."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%([\w.\-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S))

    def loops(name):
        lines = [x for x in bodies[name].splitlines() if 'xla_cpu_small_call="true"' not in x]
        called = {x for line in lines for x in re.findall(r"%([\w.\-]+)", line) if x in bodies}
        return sum(" while(" in line for line in lines) + sum(map(loops, called))

    entry = re.search(r"^ENTRY %([\w.\-]+)", text, re.M)[1]
    assert not platforms.CPU.native_loops or (loops(entry), text.count(" scatter(")) == (0, 0)


@pytest.mark.quick
@pytest.mark.usefixtures("unoptimised_test")
def test_the_lanes_of_a_run_are_one_native_function():
    job = make_job(brownian().problem, js.AMS(100))
    state = jax.jit(job.init)(jax.random.key_data(KEY), np.int32(0))

    def generation(job, state):
        return stages.mutate(job.space, state).particles.level

    levels, text = run_natively(generation, job, state)
    assert levels.min() >= 1 and levels.max() > 2
    assert_all_loops_are_native(text)


FORMULA = js.Formula(12, [(i, -(i % 12 + 1), (i + 4) % 12 + 1) for i in range(1, 13)])
STEPS = js.Exceedance(lambda x: jnp.floor(2 * x), NORMAL, 7.0)
NATIVE = {
    "paths": lambda: js.estimate(KEY, js.models.tandem_queue(capacity=8).problem, js.AMS(200)),
    "walks": lambda: js.estimate(KEY, tail(3.0), js.LastParticle(3500)),
    "atoms": lambda: js.estimate(KEY, STEPS, js.LastParticle(3500)),
    "ensemble": lambda: js.estimate(KEY, brownian().problem, js.WeightedEnsemble(300)),
    "counting": lambda: js.count(KEY, FORMULA, 600).result,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", NATIVE)
def test_native_and_plain_loops_give_the_same_answer(name, monkeypatch):
    fast = NATIVE[name]()
    monkeypatch.setattr(platforms, "CPU", platforms.CPU._replace(native_loops=False))
    plain = NATIVE[name]()
    assert fast.cost == plain.cost
    assert (fast.log_p, fast.rel_error) == pytest.approx((plain.log_p, plain.rel_error), rel=1e-4)
