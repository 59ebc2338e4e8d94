"""A function gives through jaxsplit what it gives by itself, and shares no other's program."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from scipy import stats

import jaxsplit as js
from jaxsplit.backend import lattices, samplers
from jaxsplit.backend.lifting import lifted
from jaxsplit.backend.tracing import like, trace, trace_score

from ..support import KEY, NORMAL, Q, assert_near, assert_same, identity
from .operations import OPERATIONS, ROWS, root, types_of

pytestmark = pytest.mark.usefixtures("unoptimised")
quick = pytest.mark.quick
NAMES = list(OPERATIONS)
GROUPS = 4
VALUES = np.array([2.3, 5.1, 1.7, 0.0, 4.6, 3.2])


def one_number(y):
    y = jnp.ravel(y)
    y = jnp.real(y).astype(np.float32) + 2 * jnp.imag(y).astype(np.float32)
    return jnp.sum(y * np.sqrt(np.arange(2, 2 + y.size), dtype=np.float32))


def score_of(name, choice):
    return lambda x: one_number(OPERATIONS[name](x, choice))


def as_in_a_run(score, x):
    """The score after every analysis, on inputs that are taken to be tenths."""
    traced = trace_score(score, like(x))
    units = lattices.units_of(traced, [np.array(0.1)])
    return lifted(lattices.snapped(traced, units, is_update=False))


@quick
@pytest.mark.parametrize("group", range(GROUPS))
def test_operations_keep_their_values_and_their_own_programs(group):
    rng = np.random.default_rng(group)
    scores = {}
    for name in NAMES[group::GROUPS]:
        for dtype in map(str, rng.permutation(types_of(name))[:2]):
            x = jnp.asarray(VALUES + (dtype == "complex64") * 0.4j * VALUES[::-1].clip(1))
            x = (x if dtype == "complex64" else x.real).astype(dtype)
            scores[name, dtype] = x, [as_in_a_run(score_of(name, c), x) for c in (0, 1)]

    def both_ways(points, traced):
        # The first function's program is given the second's numbers, as a sweep would give them.
        def shared(first, second):
            same = first.program == second.program
            return type(first)(second.parameters, first.program) if same else second

        ours = {k: [a(points[k]), shared(a, b)(points[k])] for k, (a, b) in traced.items()}
        return ours, {k: [score_of(k[0], c)(x) for c in (0, 1)] for k, x in points.items()}

    ours, theirs = jax.jit(both_ways)(*({k: x[i] for k, x in scores.items()} for i in (0, 1)))
    for case in scores:
        tolerance = 1e-5 if "float16" not in case[1] else 2e-2
        np.testing.assert_allclose(ours[case], theirs[case], tolerance, 1e-6, err_msg=str(case))
    assert np.mean([a != b for a, b in theirs.values()]) > 0.9  # The choices do matter.


@quick
def test_no_two_operations_share_a_digest_and_each_is_known_again():
    x = jnp.asarray(VALUES, np.float32)
    seen = {}
    for name in NAMES:
        first, again, other = (trace_score(score_of(name, c), like(x)) for c in (0, 0, 1))
        assert first.program == again.program or not first.program.is_understood, name
        for choice, traced in enumerate((first, other)):
            program, parameters = traced.as_written
            if program.is_understood:
                mark = (program.digest(), *(np.asarray(x).tobytes() for x in parameters))
                assert seen.setdefault(mark, (name, choice)) == (name, choice)
    assert len(seen) >= 2 * (len(NAMES) - 2)  # What is not understood is compiled at every call.


@quick
@pytest.mark.parametrize("seed", range(2))
def test_chains_of_operations_keep_their_values(seed):
    rng = np.random.default_rng(seed)
    x = jnp.asarray(VALUES, np.float32)

    def chain(names, choices):
        def score(y):
            for name, choice in zip(names, choices, strict=True):
                y = jnp.resize(OPERATIONS[name](y, choice), 6).astype(np.float32) + x
            return y[1]

        return score

    exact = [name for name in NAMES if name not in ("ode", "rows that loop")]
    scores = [chain(rng.choice(exact, 3), rng.integers(2, size=3).tolist()) for _ in range(8)]
    traced = [as_in_a_run(score, x) for score in scores]
    found = jax.jit(lambda traced, x: [[f(x) for f in each] for each in (traced, scores)])(
        traced, x
    )
    np.testing.assert_allclose(*found, rtol=1e-4)


def scaled_by(parameter):
    """An operation that jaxsplit has never seen, whose parameter it cannot read."""
    return lambda x: UNSEEN.bind(x, factor=parameter)


UNSEEN = Primitive("unseen")
UNSEEN.def_impl(lambda x, factor: factor() * x)
UNSEEN.def_abstract_eval(lambda x, factor: x)
mlir.register_lowering(UNSEEN, mlir.lower_fun(lambda x, factor: factor() * x, False))
batching.primitive_batchers[UNSEEN] = lambda x, axes, factor: (scaled_by(factor)(*x), axes[0])


@quick
@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda load: root(load[None], k - 1),
        lambda k: scaled_by(lambda: 1 / k),
    ],
    ids=["root", "unseen"],
)
def test_a_sweep_gives_each_its_own_answer(make, tmp_path):
    def run(k, **options):
        return js.estimate(
            KEY, js.Exceedance(make(k), NORMAL, 1.0), js.MonteCarlo(20_000), **options
        )

    for k in (1.0, 2.0):
        assert_near(run(k), Q(k))
    first, again = (run(1.0, checkpoint=tmp_path / "run") for _ in range(2))
    assert first.p == again.p
    with pytest.raises(js.FileError, match="another problem"):
        run(2.0, checkpoint=tmp_path / "run")


WEAR = 0.1


def year(x, _=None):
    return x + WEAR, None


def ten_years(x):
    return x + 10 * WEAR


compiled_ten_years = jax.jit(ten_years)
NAMED_BODIES = {
    "scan": lambda x: lax.scan(year, x, None, length=10)[0],
    "cond": lambda x: lax.cond(x > -9, ten_years, identity, x),
    "checkpoint": lambda x: jax.checkpoint(ten_years)(x),
    "jit": lambda x: compiled_ten_years(x),
    "piecewise": lambda x: jnp.piecewise(x, [x > -9], [ten_years, 0.0]),
}


@quick
@pytest.mark.parametrize("name", NAMED_BODIES)
def test_a_global_behind_a_named_body_is_read_anew(name, monkeypatch):
    for wear in (0.1, 0.3):
        monkeypatch.setitem(globals(), "WEAR", wear)
        score = trace_score(NAMED_BODIES[name], like(0.0))
        assert score(0.0) == pytest.approx(10 * wear)


@quick
def test_the_amplitude_of_a_complex_response():
    problem = js.Exceedance(lambda w: jnp.abs(1 / (1 - w**2 + 0.1j * w)), NORMAL, 5.0)
    low, high = np.sqrt(np.sort(np.roots([1, -1.99, 1 - 1 / 25])))
    assert_near(js.estimate(KEY, problem, js.MonteCarlo(20_000)), 2 * (Q(low) - Q(high)))


@jax.custom_jvp
def scaled_power(factor, n):
    return factor * n**4


scaled_power.defjvp(lambda x, t: (scaled_power(*x), 7 * t[0]))
COUNTS = np.array([3, 300, 7, 301, 216, 1])
POWERS = COUNTS**4
WRAPPING = {
    "sort": (lambda n: jnp.sort(n**4), np.sort(POWERS)),
    "argsort": (lambda n: jnp.argsort(n**4), np.argsort(POWERS)),
    "top": (lambda n: lax.top_k(n**4, 2)[0], [301**4, 300**4]),
    "top places": (lambda n: lax.top_k(n**4, 2)[1], [3, 1]),
    "cummax": (lambda n: lax.cummax(n**4), np.maximum.accumulate(POWERS)),
    "cummin": (lambda n: lax.cummin(-(n**4)), -np.maximum.accumulate(POWERS)),
    "argmax": (lambda n: jnp.argmax(n**4), 3),
    "argmin": (lambda n: jnp.argmin(n**4), 5),
    "relu": (lambda n: jax.nn.relu(n**4), POWERS),
    "max at": (lambda n: n.at[1].max(n[3] ** 4)[1], 301**4),
    "min at": (lambda n: (n**4).at[1].min(5)[1], 5),
    "multiply at": (lambda n: n.at[np.array([1, 1, 1])].multiply(n[1])[1], 300**4),
    "subtract at": (lambda n: n.at[1].subtract(n[1] ** 4)[1], 300 - 300**4),
    "checkpoint": (jax.checkpoint(lambda n: n**4), POWERS),
    "tile": (lambda n: jnp.tile(n**4, 2), np.tile(POWERS, 2)),
    "polyval": (lambda n: lax.stop_gradient(jnp.polyval(n[:5], n[1])), np.polyval(COUNTS[:5], 300)),
    "stop": (lambda n: lax.optimization_barrier(lax.stop_gradient(n**4)), POWERS),
    "range": (lambda n: jnp.ptp((n**4)[np.array([1, 3])]), 301**4 - 300**4),
    "low bits": (lambda n: jnp.maximum(n**4, 0) % 16, POWERS % 16),
    "clamp": (lambda n: lax.clamp(5, n**4, 2000), POWERS.clip(5, 2000)),
    "abs": (lambda n: jnp.abs(-(n**4)), POWERS),
    "shift": (lambda n: (n**2 << 20) + (n**4 >> 8), (COUNTS**2 << 20) + (POWERS >> 8)),
    "search": (lambda n: jnp.searchsorted(jnp.array([50.0, 5e9]), n**4), [1, 2, 1, 2, 1, 0]),
    "segments": (lambda n: jax.ops.segment_max(n**4, ROWS, 6)[2], 300**4),
    "window": (lambda n: lax.reduce_window(n**4, 0, lax.add, (6,), (1,), "VALID"), POWERS.sum()),
    "reduce": (lambda n: lax.reduce(n**2, 1, lambda a, b: b * a, (0,)), np.prod(COUNTS**2.0)),
    "two reductions": (
        lambda n: lax.reduce((n**4, n), (0, 0), lambda a, b: (a[0] + b[0], a[1] | b[1]), (0,))[0],
        POWERS.sum(),
    ),
    "convolve": (lambda n: lax.conv(*[n[None, None] ** 2] * 2, (1,), "VALID"), POWERS.sum()),
    "own rule": (lambda n: scaled_power(n[0] / 3, n), POWERS),
    "rows": (
        jax.vmap(lambda n: lax.while_loop(lambda x: x < 2**30, lambda x: x * (n + 1), 1)),
        [(n + 1) ** np.ceil(30 / np.log2(n + 1) - 1e-9) for n in COUNTS],
    ),
}


@quick
def test_counts_do_not_wrap_in_any_operation():
    n = jnp.asarray(COUNTS, np.int32)
    scores = {
        name: trace_score(lambda n, f=f: one_number(f(n)), like(n))
        for name, (f, _) in WRAPPING.items()
    }
    found = jax.jit(lambda n: {name: score(n) for name, score in scores.items()})(n)
    wanted = {name: one_number(np.asarray(x, np.float32)) for name, (_, x) in WRAPPING.items()}
    assert jax.tree.map(float, found) == pytest.approx(jax.tree.map(float, wanted), rel=2e-5)


@quick
def test_a_call_on_counts_keeps_its_own_derivative():
    score = trace_score(lambda x: scaled_power(*x), like((1.0, 300)))
    assert jax.value_and_grad(lambda a: score((a, 300)))(1.0) == pytest.approx((300.0**4, 7))


SQUARED = Primitive("squared")
SQUARED.def_abstract_eval(lambda x: x)
mlir.register_lowering(SQUARED, mlir.lower_fun(lambda x: x * x, False))


@quick
@pytest.mark.parametrize(
    "function",
    [
        lambda n: scaled_by(lambda: 1)(n**4),
        lambda n: SQUARED.bind(SQUARED.bind(n)),
        lambda n: lax.fori_loop(0, 2, lambda _, x: SQUARED.bind(x), n),
        lambda n: jnp.where(n**4 % 7 == 4, 81, 0),
    ],
)
def test_a_count_that_cannot_be_followed_is_right_or_a_fault(function):
    score = jax.jit(lambda n: trace_score(function, like(n))(n))
    assert score(3) == 81 and np.isnan(score(300))


@quick
def test_a_hash_on_signed_integers_keeps_its_bits():
    def scrambled(n):
        n = n * 1103515245 + 12345
        return ((n ^ (n >> 16) ^ (n << 5)) & 0xFFFFFF).astype(np.float32)

    assert jax.jit(lambda n: trace_score(scrambled, like(n))(n))(300) == scrambled(jnp.int32(300))


def poisson_rows(key):
    means = jnp.array([3.0, 1e7])
    return jax.vmap(jax.random.poisson)(jax.random.split(key, 2), means)[1]


DRAWS = {
    "poisson": (lambda key: jax.random.poisson(key, 1e7), stats.poisson(1e7)),
    "poisson just large": (lambda key: jax.random.poisson(key, 1001.5), stats.poisson(1001.5)),
    "poisson rows": (poisson_rows, stats.poisson(1e7)),
    "poisson in a branch": (
        lambda key: lax.cond(True, lambda: jax.random.poisson(key, 2e8, (2,))[1], lambda: 0),
        stats.poisson(2e8),
    ),
    "binomial": (lambda key: jax.random.binomial(key, 1e8, 0.1), stats.binom(10**8, 0.1)),
    "rare binomial": (lambda key: jax.random.binomial(key, 1e8, 1e-6), stats.binom(10**8, 1e-6)),
}


@quick
@pytest.mark.parametrize("name", DRAWS)
def test_draws_of_large_counts_have_the_right_tail(name):
    draw, law = DRAWS[name]
    keys = jax.random.split(KEY, 100_000)
    traced = trace("step", draw, keys[0])
    draws = np.asarray(jax.jit(jax.vmap(traced))(keys))
    for edge in law.isf([0.999, 0.5, 0.02, 0.001]):
        share = law.sf(edge)
        assert abs(np.mean(draws > edge) - share) < 4 * np.sqrt(share * (1 - share) / draws.size)


@quick
def test_draws_of_small_counts_are_jaxs_own():
    def draw(key):
        return jax.random.poisson(key, jnp.array([2.0, 900.0])), jax.random.binomial(key, 9000, 0.3)

    keys = jax.random.split(KEY, 200)
    assert_same(*jax.jit(jax.vmap(lambda key: (trace("step", draw, KEY)(key), draw(key))))(keys))


@pytest.mark.slow
def test_a_step_that_draws_a_large_count():
    chain = js.MarkovChain(lambda key, x: jax.random.poisson(key, 1e7))
    problem = js.FirstPassage(chain, 0, identity, 10_010_000, horizon=1)
    assert_near(
        js.estimate(KEY, problem, js.MonteCarlo(40_000)),
        stats.poisson.sf(10_009_999, 1e7),
        most_error=0.3,
    )


@quick
@pytest.mark.filterwarnings("error::jaxsplit.ReliabilityWarning")
def test_a_binomial_that_cannot_be_mended_is_pointed_out(monkeypatch):
    def draws(key):
        return jax.vmap(jax.random.binomial, (None, 0, None))(key, jnp.array([5.0, 1e8]), 0.25)

    jaxpr = jax.make_jaxpr(draws)(KEY).jaxpr
    assert samplers.mended(jaxpr) is not jaxpr
    monkeypatch.setattr(samplers, "_with_binomial_test", lambda equations: equations)
    with pytest.warns(js.ReliabilityWarning, match="cannot mend `jax.random.binomial`"):
        samplers.mended(jaxpr)
    samplers.mended(jax.make_jaxpr(jax.random.gamma)(KEY, 2.0).jaxpr)
