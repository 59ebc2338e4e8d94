"""Quantile functions that take a normal deviate, and stay accurate far out in float32.

JAX has no inverse of the incomplete gamma or beta function, and its forward ones underflow where
these laws are needed most. So the tails are worked out here as logarithms, and inverted by
Newton's method on a scale where they are concave.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import betaln, gammaln, log_ndtr, ndtri

from .types import Floats, Real

Tails = tuple[Array, Array, Array]
"""log P[Y <= y], log P[Y > y], and the log density of Y."""


_MOST_TERMS = 2000
_MOST_NEWTON_STEPS = 40
"""These two limits only end a loop that has met a NaN. A sound one converges long before."""


class _Convergent(NamedTuple):
    """A continued fraction up to some term, with Lentz's two ratios."""

    term: Array
    value: Array
    c: Array
    d: Array
    moving: Array


class _Iterate(NamedTuple):
    step: Array | int
    y: Array
    moving: Array


def _complement(log_p: Array) -> Array:
    return jnp.log(-jnp.expm1(jnp.minimum(log_p, -jnp.finfo(log_p.dtype).eps)))


def _continued_fraction(first: Array, term: Callable[[Array], tuple[Array, Array]]) -> Array:
    """1 / (first + a1 / (b1 + a2 / (b2 + ...))), by Lentz's method; `term(i)` is (ai, bi)."""
    eps = jnp.finfo(first.dtype).eps

    def nonzero(x: Array) -> Array:
        return jnp.where(jnp.abs(x) < 1e-30, 1e-30, x)

    def refine(now: _Convergent) -> _Convergent:
        i, value, c, d, _ = now
        factor: Real = 1.0
        for index in (i, i + 1):  # Odd and even terms differ in size, so they are judged together.
            a, b = term(index)
            c = nonzero(b + a / c)
            d = 1 / nonzero(b + a * d)
            factor = factor * c * d
        return _Convergent(i + 2, value / factor, c, d, jnp.any(jnp.abs(factor - 1) > 8 * eps))

    start = _Convergent(
        jnp.ones((), first.dtype), 1 / first, first, jnp.zeros_like(first), jnp.array(True)
    )
    return lax.while_loop(lambda now: now.moving & (now.term < _MOST_TERMS), refine, start).value


def gamma_tails(y: Array, a: Array) -> Tails:
    """The tails of the logarithm of a gamma variable of shape `a`."""
    x = jnp.exp(y)
    left = x < a + 1
    density = a * y - x - gammaln(a)

    def term(i: Array) -> tuple[Array, Array]:
        half = jnp.floor(i / 2)
        lower = jnp.where(i == 2 * half, half * x, -(a + half) * x)
        return jnp.where(left, lower, i * (a - i)), jnp.where(left, a + i, x + 1 - a + 2 * i)

    near = density + jnp.log(_continued_fraction(jnp.where(left, a, x + 1 - a), term))
    return (
        jnp.where(left, near, _complement(near)),
        jnp.where(left, _complement(near), near),
        density,
    )


def beta_tails(y: Array, a: Array, b: Array) -> Tails:
    """The tails of the logit of a beta variable."""
    density = a * jax.nn.log_sigmoid(y) + b * jax.nn.log_sigmoid(-y) - betaln(a, b)
    left = y < jnp.log((a + 1) / (b + 1))
    # The fraction converges on the near side of the mean, so the far side is mirrored onto it.
    x = jax.nn.sigmoid(jnp.where(left, y, -y))
    a, b = jnp.where(left, a, b), jnp.where(left, b, a)

    def term(i: Array) -> tuple[Array, Array]:
        m = jnp.floor(i / 2)
        top = jnp.where(i == 2 * m, m * (b - m), -(a + m) * (a + b + m))
        return top * x / ((a + i - 1) * (a + i)), jnp.ones_like(x)

    near = density + jnp.log(_continued_fraction(jnp.ones_like(x), term) / a)
    return (
        jnp.where(left, near, _complement(near)),
        jnp.where(left, _complement(near), near),
        density,
    )


def _inverse(tails: Callable[..., Tails], guess: Callable[..., Array]) -> Callable[..., Array]:
    """(log probability, whether of the upper tail, shape parameters) -> y."""

    def correction(y: Array, log_p: Array, upper: Array, *shapes: Array) -> Array:
        below, above, density = tails(y, *shapes)
        tail = jnp.where(upper, above, below)
        return jnp.where(upper, 1, -1) * (tail - log_p) * jnp.exp(tail - density)

    @jax.custom_jvp
    def solve(log_p: Array, upper: Array, *shapes: Array) -> Array:
        def improve(carry: _Iterate) -> _Iterate:
            i, y, moving = carry
            change = correction(y, log_p, upper, *shapes)
            limit = 1 + jnp.abs(y)
            # Convergence is quadratic, so the step after one this small would be lost in rounding.
            more = jnp.abs(change) > jnp.finfo(y.dtype).eps ** 0.5 * limit / 8
            moved = jnp.where(moving, y + jnp.clip(change, -limit, limit), y)
            return _Iterate(i + 1, moved, moving & more)

        start = _Iterate(0, guess(log_p, upper, *shapes), jnp.ones_like(upper))
        return lax.while_loop(
            lambda now: jnp.any(now.moving) & (now.step < _MOST_NEWTON_STEPS), improve, start
        ).y

    @solve.defjvp
    def implicit(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        y = solve(*primals)
        total = jnp.zeros_like(y)
        for i in (0, *range(2, len(primals))):

            def along(value: Array, i: int = i) -> Array:
                return correction(y, *primals[:i], value, *primals[i + 1 :])

            total += jax.jvp(along, (primals[i],), (jnp.ones_like(y),))[1] * tangents[i]
        return y, total

    return lambda log_p, upper, *shapes: solve(
        *jnp.broadcast_arrays(log_p, upper, *(jnp.asarray(s, log_p.dtype) for s in shapes))
    )


def _gamma_guess(log_p: Array, upper: Array, a: Array) -> Array:
    z = jnp.where(upper, -1, 1) * ndtri_exp(log_p)
    cube_root = jnp.maximum(1 - 1 / (9 * a) + z / (3 * jnp.sqrt(a)), 1e-30)  # Wilson and Hilferty
    power = (jnp.where(upper, _complement(log_p), log_p) + gammaln(a + 1)) / a
    return jnp.maximum(jnp.log(a) + 3 * jnp.log(cube_root), power)


def _beta_guess(log_p: Array, upper: Array, a: Array, b: Array) -> Array:
    z = jnp.where(upper, -1, 1) * ndtri_exp(log_p)
    return jnp.log(a / b) + z * jnp.sqrt(1 / a + 1 / b)


_gamma_inverse = _inverse(gamma_tails, _gamma_guess)
_beta_inverse = _inverse(beta_tails, _beta_guess)


def ndtri_exp(log_p: Array) -> Array:
    """The normal deviate whose lower tail is exp(log_p), for tails up to a half."""
    far = jnp.minimum(log_p, -60.0)
    z = -jnp.sqrt(-2 * far - jnp.log(-4 * jnp.pi * far))
    for _ in range(3):
        z += (log_ndtr(z) - far) / (z + 1 / z)
    return jnp.where(log_p < -60, z, ndtri(jnp.exp(jnp.maximum(log_p, -60.0))))


def gamma_quantile(z: Array, a: Real) -> Array:
    """The gamma variable of shape `a` with the same tail as the normal deviate `z`."""
    return jnp.exp(_gamma_inverse(log_ndtr(-jnp.abs(z)), z > 0, a))


def beta_logit(z: Array, a: Real, b: Real) -> Array:
    """The logit of the beta variable with the same tail as `z`."""
    return _beta_inverse(log_ndtr(-jnp.abs(z)), z > 0, a, b)


def student_quantile(z: Array, dof: Floats) -> Array:
    """The Student variable with the same tail as `z`: t**2 / dof is a ratio of gammas."""
    size = jnp.maximum(jnp.abs(z), 1e-30)
    upper = size > 0.675
    inner = jnp.log(jax.scipy.special.erf(size / jnp.sqrt(2.0)))
    log_p = jnp.where(upper, jnp.log(2.0) + log_ndtr(-size), inner)
    return jnp.sign(z) * jnp.sqrt(dof) * jnp.exp(_beta_inverse(log_p, upper, 0.5, dof / 2) / 2)


def poisson_quantile(z: Array, rate: Real) -> Array:
    """The Poisson count with the same tail as `z`, by bisection."""
    z, rate = jnp.broadcast_arrays(z, jnp.asarray(rate, z.dtype))
    log_p = log_ndtr(-jnp.abs(z))
    centre = rate + z * jnp.sqrt(rate)
    slack = z**2 + 3

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) // 2
        more, at_most, _ = gamma_tails(jnp.log(rate), middle.astype(z.dtype) + 1)
        enough = jnp.where(z > 0, more <= log_p, at_most >= log_p) | (low == high)
        return jnp.where(enough, low, middle + 1), jnp.where(enough, middle, high)

    low, high = (jnp.maximum(end, 0).astype(jnp.int32) for end in (centre - slack, centre + slack))
    return lax.while_loop(lambda b: jnp.any(b[0] < b[1]), halve, (low, high))[0]
