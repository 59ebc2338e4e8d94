"""A wide range of operations. Each takes a vector of six numbers, and a choice of 0 or 1 that
changes what it computes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.ode import odeint
from jax.scipy import special

TABLE = np.arange(-8.0, 9.0, dtype=np.float32)
ROWS = np.array([0, 2, 2, 5, 1, 1])


def root(x, c):
    def newton(f, y):
        return y - f(y) / jax.grad(f)(y)

    return lax.custom_root(lambda y: (1.0 + c) * y - x[0], 0.0, newton, lambda g, b: b / g(1.0))


def with_own_rule(x, c):
    scaled = jax.custom_vjp(lambda x: (2 + c) * x)
    scaled.defvjp(lambda x: (scaled(x), None), lambda _, g: (g,))
    return scaled(x)


def rows_that_loop(x, c):
    def log2_refresh(y):
        return lax.while_loop(lambda s: s[0] < 20 + 30 * c, lambda s: (2 * s[0], s[1] + 1), (y, 0))

    return jax.vmap(log2_refresh)(1 + jnp.abs(x))[1]


def square(x):
    return 20 * jnp.eye(2, dtype=x.dtype) + x[:4].reshape(2, 2)


ANY_TYPE = {
    "roll": lambda x, c: jnp.roll(x, 1 + c),
    "tile": lambda x, c: jnp.tile(x[c:], 2),
    "repeat": lambda x, c: jnp.repeat(x, 2 + c),
    "pad": lambda x, c: jnp.pad(x, 2, mode=("edge", "reflect")[c]),
    "reshape": lambda x, c: x.reshape(2, 3, order="CF"[c]),
    "transpose": lambda x, c: lax.reshape(x.reshape(3, 2), (1, 6), (c, 1 - c)),
    "take": lambda x, c: jnp.take(x, ROWS + 2, mode=("clip", "wrap")[c]),
    "fill": lambda x, c: x.at[ROWS + 3].get(mode="fill", fill_value=c),
    "triangle": lambda x, c: jnp.triu(x.reshape(2, 3), c),
    "split": lambda x, c: jnp.split(x, 2)[c],
    "set": lambda x, c: x.at[c].set(x[3]),
    "where": lambda x, c: jnp.where(np.arange(6) > 2 + c, x, x[::-1]),
    "checkpoint": lambda x, c: jax.checkpoint(lambda y: y[c:])(x),
    "barrier": lambda x, c: lax.optimization_barrier(lax.stop_gradient(x))[c:],
    "switch": lambda x, c: lax.switch(c, [jnp.flip, lambda y: y], x),
    "nonzero": lambda x, c: jnp.nonzero(x, size=8, fill_value=c)[0],
}
NUMBERS = {
    "abs": lambda x, c: jnp.abs(x - c),
    "power": lambda x, c: x ** (1 + c),
    "cumsum": lambda x, c: lax.cumsum(x, reverse=bool(c)),
    "sum": lambda x, c: x.reshape(2, 3).sum(c),
    "diff": lambda x, c: jnp.diff(x, 1 + c),
    "einsum": lambda x, c: jnp.einsum(("ij,ij->i", "ij,ij->j")[c], *[x.reshape(2, 3)] * 2),
    "polyval": lambda x, c: jnp.polyval(x[: 2 + c], x[3]),
    "add at": lambda x, c: x.at[ROWS[c:]].add(x[c:]),
    "scan": lambda x, c: lax.scan(lambda s, y: (s + y, s), x[0], x, reverse=bool(c))[1],
    "loop": lambda x, c: lax.fori_loop(0, 2 + c, lambda i, y: y + x, x),
    "associative": lambda x, c: lax.associative_scan(jnp.add, x, reverse=bool(c)),
    "reduce": lambda x, c: lax.reduce(x[c:], x.dtype.type(0), lambda a, b: b + a, (0,)),
    "fft": lambda x, c: jnp.abs((jnp.fft.fft, jnp.fft.ifft)[c](x.astype(np.complex64))),
    "response": lambda x, c: jnp.abs(1 / (0.5 - x**2 + (0.1j + c) * x)),
    "angle": lambda x, c: jnp.angle(x + 1j, deg=bool(c)),
    "imaginary": lambda x, c: jnp.imag(0.1 * x * (0.37j + 1j * c)),
}
ORDERED = {
    "sort": lambda x, c: jnp.sort(x, descending=bool(c)),
    "argsort": lambda x, c: jnp.argsort(x, descending=bool(c)),
    "top": lambda x, c: lax.top_k(x, 3)[c],
    "cummax": lambda x, c: (lax.cummax, lax.cummin)[c](x),
    "argmax": lambda x, c: (jnp.argmax, jnp.argmin)[c](x),
    "relu": lambda x, c: jax.nn.relu(x - c),
    "clip": lambda x, c: jnp.clip(x, 1, 3 + c),
    "max at": lambda x, c: (x.at[ROWS].max, x.at[ROWS].min)[c](x[::-1]),
    "search": lambda x, c: jnp.searchsorted(TABLE, jnp.floor(x), side=("left", "right")[c]),
    "digitize": lambda x, c: jnp.digitize(jnp.floor(x), TABLE, right=bool(c)),
    "interp": lambda x, c: jnp.interp(x, TABLE, TABLE ** (2 + c)),
    "median": lambda x, c: jnp.quantile(x, 0.3, method=("lower", "higher")[c]),
    "remainder": lambda x, c: x % (3 + c),
    "quotient": lambda x, c: x // (2 + c),
    "unique": lambda x, c: jnp.unique(x, size=8, fill_value=c),
    "convolve": lambda x, c: jnp.convolve(x, x[:3], mode=("same", "full")[c]),
    "half": lambda x, c: (0.1 * x).astype((jnp.float16, jnp.bfloat16)[c]).astype(np.float32),
    "rows that loop": rows_that_loop,
}
FLOATS = {
    "root": root,
    "own rule": with_own_rule,
    "solve": lambda x, c: jax.scipy.linalg.solve_triangular(square(x), x[4:], lower=bool(c)),
    "inverse": lambda x, c: jnp.linalg.solve(square(x[c:]), x[4:]),
    "eigenvalues": lambda x, c: jnp.linalg.eigvalsh(square(x) + square(x).T)[c],
    "norm": lambda x, c: jnp.linalg.norm(x, 1 + c),
    "ode": lambda x, c: odeint(lambda y, t: -(1 + c) * y, x, jnp.array([0.0, 0.1]))[1],
    "softplus": lambda x, c: (jax.nn.softplus, jax.nn.silu)[c](x),
    "special": lambda x, c: (special.erfc, special.i0e)[c](x),
    "logsumexp": lambda x, c: special.logsumexp(x, b=1.0 + c),
    "exponent": lambda x, c: jnp.frexp(x)[c],
    "ldexp": lambda x, c: jnp.ldexp(x, 1 + c),
    "precision": lambda x, c: lax.reduce_precision(x, 8, 2 + c),
    "piecewise": lambda x, c: jnp.piecewise(x, [x > 0], [(jnp.sin, jnp.cos)[c], 0.0]),
    "apply at": lambda x, c: x.at[1].apply((jnp.sin, jnp.cos)[c]),
}
OPERATIONS = ANY_TYPE | NUMBERS | ORDERED | FLOATS


def types_of(name):
    """The types on which an operation neither fails nor, at the tests' sizes, overflows."""
    ordered = ["float32", "float16", "bfloat16", "int32", "int16"]
    if name in ANY_TYPE:
        return [*ordered, "int8", "uint8", "uint32", "bool", "complex64"]
    return ["float32"] if name in FLOATS else ordered + ["complex64"] * (name in NUMBERS)
