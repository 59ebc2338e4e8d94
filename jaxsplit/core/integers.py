"""Integer arithmetic that does not wrap round.

JAX's integers have 32 bits, so `n**4` is wrong from n = 216 on, and nothing says so. Making every
count a float would break indexing. So a traced function is rewritten: beside each integer that may
have outgrown its type runs a shadow, the same arithmetic in floats. Wherever the two disagree, a
comparison or a conversion to float reads the shadow. Where they agree, nothing changes.

Unsigned integers of 32 bits and more are left alone, since hashes rely on their wrapping.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .programs import dtype_of, evaluate_equations, inner_jaxprs, opened, scan_counts
from .types import Floats, real

_SUMS = {"add", "sub", "neg", "abs", "reduce_sum", "cumsum", "scatter-add"}
_PRODUCTS = {"mul", "square", "integer_pow", "reduce_prod", "cumprod", "dot_general"}
_ORDERED = {"max", "min", "clamp", "reduce_max", "reduce_min", "abs", "sign", "div"}
"""These give the wrong result for an operand that has wrapped, even if the right one would fit."""
_MOVES = {
    *("select_n", "reshape", "broadcast_in_dim", "squeeze", "slice", "concatenate", "transpose"),
    *("rev", "pad", "copy", "split", "stack", "unstack", "gather", "dynamic_slice", "scatter"),
    "dynamic_update_slice",
}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_DATA_OPERANDS = {
    "select_n": slice(1, None),
    "gather": slice(1),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    "scatter": slice(0, 3, 2),
    "scatter-add": slice(0, 3, 2),
}
"""The other operands of these operations are indices."""
_LIBRARY_CALLS = {"_randint", "_poisson", "_binomial", "_gamma", "searchsorted", "_searchsorted"}
"""JAX's own functions whose integers are safe, and whose loops would only be slowed."""


class Number(NamedTuple):
    """A value of a traced function, with what is known of its true size if it is a count."""

    value: Floats
    shadow: Callable[[], Array] | None = None
    """The true value as a float, worked out on demand. None if `value` is surely true."""
    bound: float = math.inf
    """A bound on the size of the true value."""
    wrapped: Callable[[], Array] | None = None
    """A cheaper way to `has_wrapped`, for a value that was only picked from others."""

    def as_float(self) -> Array:
        return jnp.asarray(self.value).astype(real()) if self.shadow is None else self.shadow()

    def has_wrapped(self) -> Array:
        if self.shadow is None:
            return jnp.zeros(np.shape(self.value), bool)
        if self.wrapped is not None:
            return self.wrapped()
        limits = np.iinfo(self.value.dtype)
        shadow = self.shadow()
        slack = 1 + 4 * float(np.finfo(real()).eps)  # The shadow of a limit may round past it.
        fits = (shadow >= limits.min * slack) & (shadow <= limits.max * slack)
        agrees = jnp.abs(shadow - self.value.astype(real())) < 2.0 ** (limits.bits - 1)
        return ~(fits & agrees)

    def true_value(self, dtype: np.dtype) -> Array:
        """As near as `dtype` can hold it."""
        plain = jnp.asarray(self.value).astype(dtype)
        if self.shadow is None:
            return plain
        return jnp.where(self.has_wrapped(), self.shadow().astype(dtype), plain)


def is_count(dtype: np.dtype) -> bool:
    """Whether this is an integer type that nobody means to wrap."""
    return dtype in (np.int8, np.int16, np.int32, np.int64, np.uint8, np.uint16)


def may_wrap(jaxpr: Jaxpr) -> bool:
    """Whether any operation, at any depth, can make a count that its type cannot hold."""
    return any(map(_may_wrap, jaxpr.eqns))


def _may_wrap(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _SUMS | _PRODUCTS:
        return is_count(dtype_of(equation.outvars[0]))
    if name == "convert_element_type":
        source = dtype_of(equation.invars[0])
        target = dtype_of(equation.outvars[0])
        narrows = not isinstance(equation.invars[0], Literal) and not np.can_cast(source, target)
        return narrows and is_count(target) and source not in (np.uint32, np.uint64)
    return _is_opened(equation) and any(map(may_wrap, inner_jaxprs(equation)))


def _is_opened(equation: JaxprEqn) -> bool:
    if equation.params.get("name") in _LIBRARY_CALLS or equation.params.get("branches_platforms"):
        return False
    return equation.primitive.name in _CALLS


def evaluate(jaxpr: Jaxpr, arguments: Sequence[Number]) -> list[Number]:
    """Run `jaxpr` on its constants and inputs, with a shadow for each count that may wrap."""
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), arguments, strict=True))

    def read(var: Var | Literal) -> Number:
        if not isinstance(var, Literal):
            return known[var]
        value = np.asarray(var.val, dtype_of(var))
        if not is_count(value.dtype):
            return Number(value)
        return Number(value, bound=float(np.abs(value.astype(float)).max(initial=0)))

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        known.update(zip(equation.outvars, _apply(jaxpr, equation, operands), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(jaxpr: Jaxpr, equation: JaxprEqn, operands: list[Number]) -> list[Number]:
    def plain(values: Sequence[Floats]) -> list[Array]:
        pairs = zip(equation.invars, values, strict=True)
        known = {var: value for var, value in pairs if not isinstance(var, Literal)}
        return evaluate_equations(jaxpr, [equation], known, equation.outvars)

    name = equation.primitive.name
    shadowed = any(operand.shadow for operand in operands)
    if _is_opened(equation) and (shadowed or _may_wrap(equation)):
        return _CALLS[name](equation, operands)
    if name == "convert_element_type":
        return [_convert(equation, operands[0], plain([operands[0].value])[0])]
    if name in _ORDERED and shadowed:
        results = plain([x.true_value(x.value.dtype) for x in operands])
    else:
        results = plain([x.value for x in operands])
    if name in _COMPARISONS and shadowed:
        return [_compare(equation, operands[0], operands[1], results[0])]
    if name in ("div", "rem") and shadowed:
        return [_divide(name, operands[0], operands[1], results[0])]
    if name in _SUMS | _PRODUCTS | _ORDERED | _MOVES and is_count(results[0].dtype):
        return _with_shadows(equation, operands, results)
    return list(map(Number, results))


def _with_shadows(equation: JaxprEqn, operands: list[Number], results: list[Array]) -> list[Number]:
    name = equation.primitive.name
    places = range(len(operands))[_DATA_OPERANDS.get(name, slice(None))]
    data = [operands[place] for place in places]
    bound = _bound(name, data)
    grows = name in _SUMS | _PRODUCTS and (bound > np.iinfo(results[0].dtype).max)
    grows |= name in ("sub", "neg") and results[0].dtype.kind == "u"
    if not grows and not any(x.shadow for x in data):
        return [Number(result, bound=bound) for result in results]

    @functools.cache
    def shadows() -> list[Array]:
        values = [x.as_float() if i in places else x.value for i, x in enumerate(operands)]
        params = dict(equation.params)
        if name == "scatter-add":  # Its parameters hold an addition of integers.
            into, rows, terms = values
            return [
                lax.scatter_add(into, rows, terms, params["dimension_numbers"], mode=params["mode"])
            ]
        if name == "dot_general":
            params["preferred_element_type"] = None
        found = equation.primitive.bind(*values, **params)
        return found if equation.primitive.multiple_results else [found]

    @functools.cache
    def wrapped() -> Array:
        flags = [x.has_wrapped() if i in places else x.value for i, x in enumerate(operands)]
        return equation.primitive.bind(*flags, **equation.params)

    if name in ("select_n", "broadcast_in_dim"):
        return [Number(results[0], lambda: shadows()[0], bound, wrapped)]
    return [Number(x, lambda i=i: shadows()[i], bound) for i, x in enumerate(results)]  # type: ignore[misc]


def _bound(name: str, data: list[Number]) -> float:
    """A bound on the size of a result. It spares sums of booleans their shadows."""
    bounds = [x.bound for x in data]
    if name in ("add", "sub"):
        return sum(bounds)
    if name == "mul":
        return math.prod(bounds) if all(bounds) else 0.0
    if name in ("reduce_sum", "cumsum"):
        return bounds[0] * max(np.size(data[0].value), 1)
    return math.inf if name in _PRODUCTS or name == "scatter-add" else max(bounds)


def _convert(equation: JaxprEqn, operand: Number, plain: Array) -> Number:
    target = dtype_of(equation.outvars[0])
    source = dtype_of(equation.invars[0])
    if target.kind == "u" and not is_count(target):
        return Number(plain)
    value = plain if operand.shadow is None else operand.true_value(target)
    if not is_count(target):
        return Number(value)
    if source == np.bool_:
        return Number(value, bound=1.0)
    fits = operand.bound <= np.iinfo(target).max and target.kind == "i"
    if operand.shadow is None and (fits or not _may_wrap(equation)):
        return Number(value, bound=operand.bound)
    whole = functools.cache(lambda: jnp.trunc(lax.stop_gradient(operand.as_float())))
    return Number(value, whole, operand.bound)


def _compare(equation: JaxprEqn, a: Number, b: Number, plain: Array) -> Number:
    if a.shadow is None or b.shadow is None:  # The end of the range is beyond any sound count.
        nearest = (
            jnp.where(jnp.isfinite(x.as_float()), x.true_value(x.value.dtype), x.value)
            if x.shadow
            else x.value
            for x in (a, b)
        )
        return Number(equation.primitive.bind(*nearest, **equation.params))
    by_shadows = equation.primitive.bind(a.as_float(), b.as_float(), **equation.params)
    known = jnp.isfinite(a.as_float()) & jnp.isfinite(b.as_float())
    return Number(jnp.where((a.has_wrapped() | b.has_wrapped()) & known, by_shadows, plain))


def _divide(name: str, a: Number, b: Number, plain: Array) -> Number:
    wrapped = a.has_wrapped() | b.has_wrapped()
    if name == "div":
        shadow = jnp.where(wrapped, jnp.trunc(a.as_float() / b.as_float()), plain.astype(real()))
        return Number(jnp.where(wrapped, shadow.astype(plain.dtype), plain), lambda: shadow)
    # Wrapping keeps a remainder by a power of two. Any other is lost, and floats do not have it.
    lost = wrapped & ((b.value & (b.value - 1) != 0) | b.has_wrapped())
    return Number(plain, functools.cache(lambda: jnp.where(lost, jnp.nan, plain.astype(real()))))


_Pair = tuple[Floats, Array | None]
"""A value with its shadow, in the form in which it enters or leaves a branch or a loop."""


def _pairs(numbers: Sequence[Number], always: bool = False) -> list[_Pair]:
    """With `always`, every count has a shadow, so that all branches and all passes look alike."""
    return [
        (x.value, x.as_float() if x.shadow or (always and is_count(x.value.dtype)) else None)
        for x in numbers
    ]


def _numbers(pairs: Sequence[_Pair]) -> list[Number]:
    return [
        Number(value, None if shadow is None else functools.partial(jnp.asarray, shadow))
        for value, shadow in pairs
    ]


def _call(closed: Jaxpr, operands: Sequence[Number]) -> list[Number]:
    jaxpr, constants = opened(closed)
    return evaluate(jaxpr, [*map(Number, constants), *operands])


def _run(closed: Jaxpr, pairs: Sequence[_Pair]) -> list[_Pair]:
    return _pairs(_call(closed, _numbers(pairs)), always=True)


def _cond(equation: JaxprEqn, operands: list[Number]) -> list[Number]:
    branches = [functools.partial(_run, branch) for branch in equation.params["branches"]]
    return _numbers(lax.switch(operands[0].value, branches, _pairs(operands[1:])))


def _while(equation: JaxprEqn, operands: list[Number]) -> list[Number]:
    params = equation.params
    tested = params["cond_nconsts"]
    fixed = tested + params["body_nconsts"]
    constants = _pairs(operands[:fixed])
    end = lax.while_loop(
        lambda carry: _run(params["cond_jaxpr"], constants[:tested] + carry)[0][0],
        lambda carry: _run(params["body_jaxpr"], constants[tested:] + carry),
        _pairs(operands[fixed:], always=True),
    )
    return _numbers(end)


def _scan(equation: JaxprEqn, operands: list[Number]) -> list[Number]:
    params = equation.params
    fixed, carried = scan_counts(equation)
    constants = _pairs(operands[:fixed])

    def body(carry: list[_Pair], row: list[_Pair]) -> tuple[list[_Pair], list[_Pair]]:
        results = _run(params["jaxpr"], constants + carry + row)
        return results[:carried], results[carried:]

    carry, rows = lax.scan(
        body,
        _pairs(operands[fixed : fixed + carried], always=True),
        _pairs(operands[fixed + carried :]),
        length=params["length"],
        reverse=params["reverse"],
        unroll=params["unroll"],
    )
    return _numbers(carry + rows)


_CALLS: dict[str, Callable[[JaxprEqn, list[Number]], list[Number]]] = {
    "jit": lambda equation, operands: _call(equation.params["jaxpr"], operands),
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}


def overflow_mark(dtype: np.dtype) -> np.integer:
    """The value that a part of a state takes, and keeps, once it has outgrown its type.

    It is not quite at the end of the range, since people use those ends as infinities.
    """
    limits = np.iinfo(dtype)
    return dtype.type(limits.min + 3 if limits.min else limits.max - 3)


def as_score(results: list[Number], arguments: list[Array]) -> list[Floats]:
    """A count that may have wrapped becomes a float."""
    return [x.value if x.shadow is None else x.true_value(real()) for x in results]


def as_state(results: list[Number], arguments: list[Array]) -> list[Floats]:
    """A count must keep its type, so one that has wrapped becomes the `overflow_mark`."""

    def marked(after: Number, before: Array) -> Floats:
        if after.shadow is None:
            return after.value
        mark = overflow_mark(after.value.dtype)
        return jnp.where(after.has_wrapped() | (before == mark), mark, after.value)

    return list(map(marked, results, arguments[-len(results) :]))


def as_nearest(results: list[Number], arguments: list[Array]) -> list[Floats]:
    """A count that has wrapped stops at the end of its type's range."""
    return [x.value if x.shadow is None else x.true_value(x.value.dtype) for x in results]


def xor_as_power(jaxpr: Jaxpr) -> int | None:
    """The k of the first `n ^ k` that was probably meant as a power."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == "xor" and is_count(dtype_of(equation.outvars[0])):
            for operand in equation.invars:
                if isinstance(operand, Literal) and np.all(operand.val > 1):  # `n ^ 1` is a toggle.
                    return int(np.max(operand.val))
        for inner in inner_jaxprs(equation):
            if found := xor_as_power(inner):
                return found
    return None
