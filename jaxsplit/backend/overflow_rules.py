"""What each operation does to the true size of a count. `overflow` runs a function by these."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from ..base.types import Floats, real
from .counts import Number, fits, is_count, with_true_size
from .jaxprs import dtype_of, evaluate_one
from .programs import is_plain

_SUMS = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "reduce_window_sum"),
    *("scatter-add", "scatter-sub"),
}
_PRODUCTS = {
    *("mul", "square", "integer_pow", "reduce_prod", "cumprod", "scatter-mul"),
    *("dot_general", "conv_general_dilated", "polynomial"),
}
_MOVES = {
    *("select_n", "reshape", "broadcast_in_dim", "squeeze", "slice", "concatenate", "transpose"),
    *("rev", "pad", "copy", "split", "stack", "unstack", "gather", "dynamic_slice", "scatter"),
    *("dynamic_update_slice", "tile", "stop_gradient", "name", "device_put"),
}
_ORDERED = {
    *("reduce_max", "reduce_min", "cummax", "cummin", "argmax", "argmin", "top_k", "sign"),
    *("reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min"),
}
"""These give the wrong result for an operand that has wrapped, even if the right one would fit."""
_BITS = {
    *("and", "or", "xor", "not", "shift_right_logical", "population_count", "clz"),
    *("bitcast_convert_type", "reduce_and", "reduce_or", "reduce_xor", "random_seed", "iota"),
}
"""Whoever uses these wants the bits of an integer, wrapped or not."""
_SCATTERS: dict[str, Callable[..., Array]] = {
    "scatter-add": lax.scatter_add,
    "scatter-sub": lax.scatter_sub,
    "scatter-mul": lax.scatter_mul,
    "scatter-max": lax.scatter_max,
    "scatter-min": lax.scatter_min,
}
_DATA_OPERANDS = {
    "select_n": slice(1, None),
    "gather": slice(1),
    "dynamic_slice": slice(1),
    "dynamic_update_slice": slice(2),
    **dict.fromkeys(["scatter", *_SCATTERS], slice(0, 3, 2)),
}
"""The other operands of these operations are indices."""


class Operation(NamedTuple):
    """An equation of a jaxpr, with its operands."""

    jaxpr: Jaxpr
    equation: JaxprEqn
    operands: list[Number]

    @property
    def name(self) -> str:
        return self.equation.primitive.name

    @property
    def data_places(self) -> range:
        return range(len(self.operands))[_DATA_OPERANDS.get(self.name, slice(None))]

    @property
    def data(self) -> list[Number]:
        return [self.operands[place] for place in self.data_places]

    def on(self, values: Sequence[Floats]) -> list[Array]:
        return evaluate_one(self.jaxpr, self.equation, values)

    def plain(self) -> list[Array]:
        return self.on([x.value for x in self.operands])

    def on_data(self, read: Callable[[Number], Floats]) -> list[Array]:
        """The same operation on something else in place of each count, such as its float copy."""
        places = self.data_places
        values = [read(x) if i in places else x.value for i, x in enumerate(self.operands)]
        params = dict(self.equation.params)
        if self.name in _SCATTERS:  # Its parameters hold an operation on integers.
            return [_SCATTERS[self.name](*values, params["dimension_numbers"], mode=params["mode"])]
        for label in {"preferred_element_type", "out_dtype"} & set(params):
            params[label] = None
        found = self.equation.primitive.bind(*values, **params)
        return found if self.equation.primitive.multiple_results else [found]

    def any_wrapped(self) -> Array | None:
        each = [x.has_wrapped().any() for x in self.data if x.float_copy]
        return functools.reduce(jnp.logical_or, each) if each else None


Rule = Callable[[Operation], list[Number]]


def _arithmetic(operation: Operation) -> list[Number]:
    """A sum, a product or a move, which a float does alike."""
    name = operation.name
    results = operation.plain()
    if not is_count(results[0].dtype):
        lost = operation.any_wrapped()
        return [Number(result, lost=lost) for result in results]
    bound = _bound(name, operation.data)
    grows = name not in _MOVES and bound > np.iinfo(results[0].dtype).max
    grows |= name in ("sub", "neg") and results[0].dtype.kind == "u"
    if not grows and not any(x.float_copy for x in operation.data):
        return [Number(result, bound=bound) for result in results]
    float_copies = functools.cache(lambda: operation.on_data(Number.as_float))
    if name in ("select_n", "broadcast_in_dim"):
        wrapped = functools.cache(lambda: operation.on_data(Number.has_wrapped)[0])
        return [Number(results[0], lambda: float_copies()[0], bound, wrapped)]
    return [Number(x, lambda i=i: float_copies()[i], bound) for i, x in enumerate(results)]  # type: ignore[misc]


def _bound(name: str, data: list[Number]) -> float:
    """A bound on the size of a result. It spares sums of booleans their float copies."""
    bounds = [x.bound for x in data]
    if name in ("add", "sub", "neg"):
        return sum(bounds)
    if name == "mul":
        return math.prod(bounds) if all(bounds) else 0.0
    if name in ("reduce_sum", "cumsum"):
        return bounds[0] * max(np.size(data[0].value), 1)
    return max(bounds) if name in _MOVES else math.inf


def _ordered(operation: Operation) -> list[Number]:
    wrapped = operation.any_wrapped()
    if wrapped is None:
        bound = max(x.bound for x in operation.data)
        gives_data = operation.name not in ("argmax", "argmin", "top_k")
        return [Number(x, bound=bound if gives_data else math.inf) for x in operation.plain()]
    pairs = zip(operation.on_data(Number.nearest), operation.on_data(Number.as_float), strict=True)
    return [
        with_true_size(nearest, true)
        if jnp.issubdtype(true.dtype, jnp.floating)
        else Number(jnp.where(wrapped, true, nearest))  # It is an index.
        for nearest, true in pairs
    ]


def _extreme(larger: bool, a: Number, b: Number) -> Number:
    """The larger or the smaller of two counts, with every bit of it."""
    bound = max(a.bound, b.bound)
    pick = lax.max if larger else lax.min
    if a.float_copy is None and b.float_copy is None:
        return Number(pick(a.value, b.value), bound=bound)
    takes_a = _comparison(lax.ge if larger else lax.le, a, b)
    float_copy = functools.cache(lambda: pick(a.as_float(), b.as_float()))
    return Number(jnp.where(takes_a, a.value, b.value), float_copy, bound)


def _clamp(operation: Operation) -> list[Number]:
    low, x, high = operation.operands
    return [_extreme(False, _extreme(True, x, low), high)]


def _abs(operation: Operation) -> list[Number]:
    (x,) = operation.operands
    if x.float_copy is None and x.bound <= np.iinfo(x.value.dtype).max:
        return [Number(operation.plain()[0], bound=x.bound)]
    value = jnp.where(x.nearest() < 0, -x.value, x.value)
    return [Number(value, functools.cache(lambda: jnp.abs(x.as_float())), x.bound)]


def _sort(operation: Operation) -> list[Number]:
    operands = operation.operands
    if not any(x.float_copy for x in operands):
        return list(map(Number, operation.plain()))
    params = operation.equation.params
    # Counts that tie at the end of their range are told apart by their float copies.
    keys = [
        key
        for x in operands[: params["num_keys"]]
        for key in (
            [x.nearest(), jnp.where(x.has_wrapped(), x.float_copy(), 0)]
            if x.float_copy
            else [x.value]
        )
    ]
    carried = [
        part
        for x in operands
        for part in ([x.value, x.float_copy()] if x.float_copy else [x.value])
    ]
    columns = list(map(jnp.asarray, keys + carried))
    ordered = lax.sort(columns, params["dimension"], params["is_stable"], len(keys))
    parts = iter(ordered[len(keys) :])
    return [
        Number(next(parts), x.float_copy and functools.partial(jnp.asarray, next(parts)))
        for x in operands
    ]


def _comparison(compare: Callable[[Floats, Floats], Array], a: Number, b: Number) -> Array:
    if (
        a.float_copy is None or b.float_copy is None
    ):  # The end of the range is beyond any sound count.
        first, second = (
            jnp.where(jnp.isfinite(x.as_float()), x.nearest(), x.value) if x.float_copy else x.value
            for x in (a, b)
        )
        return compare(first, second)
    by_float_copies = compare(a.as_float(), b.as_float())
    known = jnp.isfinite(a.as_float()) & jnp.isfinite(b.as_float())
    either_wrapped = a.has_wrapped() | b.has_wrapped()
    return jnp.where(either_wrapped & known, by_float_copies, compare(a.value, b.value))


def _compare(operation: Operation) -> list[Number]:
    compare = functools.partial(operation.equation.primitive.bind, **operation.equation.params)
    return [Number(_comparison(compare, *operation.operands))]


def _narrows(equation: JaxprEqn) -> bool:
    source = dtype_of(equation.invars[0])
    target = dtype_of(equation.outvars[0])
    if isinstance(equation.invars[0], Literal) or source in (np.uint32, np.uint64):
        return False
    return is_count(target) and not np.can_cast(source, target)


def _convert(operation: Operation) -> list[Number]:
    (operand,) = operation.operands
    target = dtype_of(operation.equation.outvars[0])
    if target in (np.uint32, np.uint64):
        return _bits(operation)
    value = operation.plain()[0] if operand.float_copy is None else operand.true_value(target)
    if not is_count(target):
        return [Number(value)]
    if operand.value.dtype == np.bool_:
        return [Number(value, bound=1.0)]
    is_small = operand.bound <= np.iinfo(target).max and target.kind == "i"
    if operand.float_copy is None and (is_small or not _narrows(operation.equation)):
        return [Number(value, bound=operand.bound)]
    whole = functools.cache(lambda: jnp.trunc(lax.stop_gradient(operand.as_float())))
    return [Number(value, whole, operand.bound)]


def _divide(operation: Operation) -> list[Number]:
    a, b = operation.operands
    (plain,) = operation.plain()
    if a.float_copy is None and b.float_copy is None:
        return [Number(plain, bound=a.bound)]
    wrapped = a.has_wrapped() | b.has_wrapped()
    float_copy = jnp.where(wrapped, jnp.trunc(a.as_float() / b.as_float()), plain.astype(real()))
    return [with_true_size(jnp.where(wrapped, float_copy.astype(plain.dtype), plain), float_copy)]


def _remainder(operation: Operation) -> list[Number]:
    a, b = operation.operands
    (plain,) = operation.plain()
    if a.float_copy is None and b.float_copy is None:
        return [Number(plain)]
    # Wrapping keeps a remainder by a power of two. Any other is lost, and floats do not have it.
    lost = b.has_wrapped() | (a.has_wrapped() & (b.value & (b.value - 1) != 0))
    return [Number(plain, lost=lost.any())]


def _shift_left(operation: Operation) -> list[Number]:
    x, places = operation.operands
    float_copy = functools.cache(lambda: jnp.ldexp(x.as_float(), places.value.astype(int)))
    return [Number(operation.plain()[0], float_copy, bits=_bits(operation)[0].value)]


def _shift_right(operation: Operation) -> list[Number]:
    x, places = operation.operands
    (plain,) = operation.plain()
    bits = _bits(operation)[0].value
    if x.float_copy is None:
        return [Number(plain, bound=x.bound, bits=bits)]
    true = jnp.floor(jnp.ldexp(x.float_copy(), -places.value.astype(int)))
    float_copy = jnp.where(x.has_wrapped(), true, plain.astype(real()))
    nearest = jnp.where(x.has_wrapped(), true.astype(plain.dtype), plain)
    return [with_true_size(nearest, float_copy)._replace(bits=bits)]


def _bits(operation: Operation) -> list[Number]:
    values = [x.value if x.bits is None else x.bits for x in operation.operands]
    return list(map(Number, operation.on(values)))


def _unchanged(operation: Operation) -> list[Number]:
    pairs = zip(operation.operands, operation.plain(), strict=True)
    return [before._replace(value=after) for before, after in pairs]


def _unknown(operation: Operation) -> list[Number]:
    """Its results are lost if an operand has wrapped, or if on floats it outgrows their type."""
    results = operation.plain()
    lost = operation.any_wrapped()
    if _may_grow_unseen(operation.equation):
        try:
            twins = operation.on_data(
                lambda x: x.as_float() if is_count(x.value.dtype) else x.value
            )
        except Exception:  # It is for integers alone, and so presumably handles their bits.
            twins = results
        for result, twin in zip(results, twins, strict=True):
            if is_count(result.dtype) and jnp.issubdtype(twin.dtype, jnp.floating):
                outgrown = ~fits(twin, result.dtype).all()
                lost = outgrown if lost is None else lost | outgrown
    return [Number(result, lost=lost) for result in results]


def _may_grow_unseen(equation: JaxprEqn) -> bool:
    sides = (equation.invars, equation.outvars)
    on_counts = all(any(is_count(dtype_of(var)) for var in side) for side in sides)
    return on_counts and equation.primitive.name != "ffi_call" and is_plain(equation)


_RULES: dict[str, Rule] = {
    **dict.fromkeys(_SUMS | _PRODUCTS | _MOVES, _arithmetic),
    **dict.fromkeys(_ORDERED, _ordered),
    **dict.fromkeys(_BITS, _bits),
    **dict.fromkeys(["lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to", "eq_to"], _compare),
    "max": lambda operation: [_extreme(True, *operation.operands)],
    "min": lambda operation: [_extreme(False, *operation.operands)],
    "clamp": _clamp,
    "abs": _abs,
    "sort": _sort,
    "convert_element_type": _convert,
    "div": _divide,
    "rem": _remainder,
    "shift_left": _shift_left,
    "shift_right_arithmetic": _shift_right,
    "optimization_barrier": _unchanged,
}


def rule_for(equation: JaxprEqn) -> Rule:
    name = equation.primitive.name
    applies_a_function = name == "scatter" and equation.params.get("update_jaxpr") is not None
    return _unknown if applies_a_function else _RULES.get(name, _unknown)


def may_lose(equation: JaxprEqn) -> bool:
    """Whether the rule for an operation on counts can fail to follow their true values."""
    rule = rule_for(equation)
    is_product_of_floats = equation.primitive.name in _PRODUCTS and not is_count(
        dtype_of(equation.outvars[0])
    )
    return rule in (_unknown, _remainder) or is_product_of_floats


def may_grow(equation: JaxprEqn) -> bool:
    """Whether an operation with no body can make a count that its type cannot hold."""
    name = equation.primitive.name
    if name in _SUMS | _PRODUCTS | {"abs", "shift_left"}:
        return is_count(dtype_of(equation.outvars[0]))
    if name == "convert_element_type":
        return _narrows(equation)
    return rule_for(equation) is _unknown and _may_grow_unseen(equation)
