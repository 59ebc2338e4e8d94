"""Jaxprs as values: compared, hashed and weighed by what they compute.

Only what is listed here counts as understood. A program with anything else in it equals no other,
so an operation that we have never seen costs a compilation, and never gives another's answer.
"""

import enum
import hashlib
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from ..base.types import Tree
from .jaxprs import (
    CALLS_WITH_RULES,
    HIGH_LEVEL,
    dtype_of,
    equations_of,
    expansion,
    opened,
    operation_names,
)

_WEIGHTS = {
    **dict.fromkeys(["jit", "broadcast_in_dim", "reshape", "squeeze", "convert_element_type"], 0),
    **dict.fromkeys(["random_bits", "random_split", "random_fold_in", "threefry2x32"], 100),
    **dict.fromkeys(["dot_general", "scatter", "scatter-add", "sort", "cumsum"], 100),
    **dict.fromkeys(["while", "scan", "pure_callback", "io_callback"], 1000),
}
_PLAIN_DATA = (
    *(type(None), int, float, complex, str, bytes, slice, range, enum.Enum, type),
    *(np.generic, np.dtype, jax.core.ShapedArray, jax.tree_util.PyTreeDef),
    *(jax.sharding.Sharding, jax.sharding.PartitionSpec, jax.Device),
)
"""The `repr` of such a parameter says all that it does."""
_LAYOUTS = {"in_shardings", "out_shardings", "in_layouts", "out_layouts", "ft_in", "ft_out"}
"""These parameters say where values lie and how they are grouped, in types that JAX keeps
private."""
_WITHOUT_EFFECT = {
    "jit": {"name", "ctx_mesh"},
    "name": {"name"},
    "closed_call": {"name"},
    "remat2": {"policy"},
    "reduce": {"computation"},
    "random_seed": {"impl"},
    "random_wrap": {"impl"},
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
}
"""The names and functions among these parameters do not change an operation's value: its jaxpr or
the types of its results say the same, or they only serve derivatives."""
_CUSTOM_RULES = (*CALLS_WITH_RULES, HIGH_LEVEL)


class _Unknown:
    """Stands for something that is not understood. No two are equal."""


class _InProcess(NamedTuple):
    """Something that tells programs apart within a process, and has no place in a digest."""

    value: object


class Program:
    """A jaxpr that equals any other with the same operations and the same constants."""

    def __init__(
        self,
        jaxpr: Jaxpr,
        output: Tree,
        rules: tuple[object, ...] = (),
        source: "Program | None" = None,
    ) -> None:
        self.jaxpr = jaxpr
        self.output = output
        self.rules = rules
        """Words for its custom derivative rules, if those have been looked at."""
        self.source = source
        """The program as the user wrote it, if this one is a rewriting of that."""
        self._words = (*_words(jaxpr), str(jax.tree.structure(output)), *rules)
        self._hash = hash(self._words)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._words == other._words

    def uses(self, primitive: str) -> bool:
        """Whether the named primitive occurs, at any depth."""
        return primitive in self._words

    @property
    def calls_host(self) -> bool:
        """Whether it holds a callback, whose code no digest can see."""
        return self.uses("pure_callback") or self.uses("io_callback")

    @property
    def is_understood(self) -> bool:
        """Whether equal digests show that it is the same function."""
        return not any(isinstance(word, _Unknown) for word in self._words)

    @property
    def has_custom_rules(self) -> bool:
        """Whether its derivative may differ from that of an equal program."""
        return any(map(self.uses, _CUSTOM_RULES))

    @property
    def makes_integers(self) -> bool:
        """Whether it casts a float to an integer or a truth value."""
        casts = (x for x in equations_of(self.jaxpr) if x.primitive.name == "convert_element_type")
        kinds = ([dtype_of(v).kind for v in (*x.invars, *x.outvars)] for x in casts)
        return any(old == "f" and new in "biu" for old, new in kinds)

    @property
    def looks_for_infinities(self) -> bool:
        """Whether it tests for an infinity, as `jnp.isinf` and `x < jnp.inf` do."""
        written = self.source or self
        tests = any(map(written.uses, ("eq", "ne", "lt")))
        return written.uses("is_finite") or (tests and written.uses("=inf"))

    def reads(self, first: int, count: int) -> bool:
        """Whether any result depends on `count` of its `inputs`, from the `first` on."""
        needed = {var for var in self.jaxpr.outvars if not isinstance(var, Literal)}
        for equation in reversed(self.jaxpr.eqns):
            if needed.intersection(equation.outvars):
                needed.update(var for var in equation.invars if not isinstance(var, Literal))
        inputs = (*self.jaxpr.constvars, *self.jaxpr.invars)
        return bool(needed.intersection(inputs[first : first + count]))

    @property
    def has_forward_derivative(self) -> bool:
        return not (self.calls_host or self.uses("custom_vjp_call") or self.uses("ffi_call"))

    @property
    def weight(self) -> int:
        """About how many operations a copy of it adds to a program. Those that XLA cannot fuse
        with their neighbours count for many, since copies of them save no kernel."""
        return sum(_WEIGHTS.get(name, 1) for name in operation_names(self.jaxpr))

    @property
    def inputs(self) -> list[jax.core.AbstractValue]:
        """The types of its constants and arguments."""
        return [var.aval for var in (*self.jaxpr.constvars, *self.jaxpr.invars)]

    def mentions(self, dtype: str) -> bool:
        """Whether any value has the named dtype."""
        return any(isinstance(word, str) and dtype in word for word in self._words)

    def digest(self) -> str:
        """A hash that other processes with this version of JAX agree on."""
        lasting = (word for word in self._words if not isinstance(word, _InProcess))
        text = " ".join(word if isinstance(word, str) else "" for word in lasting)
        return hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", text).encode()).hexdigest()


def _value(value: Any) -> str:
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.ndim == 0:
        return f"={array.item()!r}"
    return f"={array.shape}{array.dtype}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _words(jaxpr: Jaxpr) -> Iterator[object]:
    # `str(jaxpr)` will not do: it leaves out the constants of nested jaxprs.
    names: dict[Var, str] = {}

    def name(var: Var | Literal) -> str:
        if isinstance(var, Literal):
            return _value(var.val)
        if var not in names:
            names[var] = f"{len(names)}:{var.aval}"
        return names[var]

    yield from map(name, (*jaxpr.constvars, *jaxpr.invars))
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from map(name, (*equation.invars, *equation.outvars))
        # Two libraries may give their operations one name, and a literal's value hides its type.
        yield _InProcess((equation.primitive, *map(dtype_of, equation.invars)))
        yield from _words_of_parameters(equation)
    yield from map(name, jaxpr.outvars)
    yield _InProcess(tuple(map(dtype_of, jaxpr.outvars)))


def _words_of_parameters(equation: JaxprEqn) -> Iterator[object]:
    if (expanded := expansion(equation)) is not None:
        yield from parameter_words(expanded)
        return
    without_effect = _WITHOUT_EFFECT.get(equation.primitive.name, ())
    for label, parameter in equation.params.items():
        if label == "callback":
            yield parameter  # Host code is known by its identity alone.
        elif label in _LAYOUTS:
            yield from _descriptions(parameter)
        elif label not in without_effect:
            yield from parameter_words(parameter)
        elif label != "name":
            yield from _descriptions(parameter)


def _descriptions(parameter: object) -> Iterator[str]:
    """The `repr` of each part of a parameter, but for functions."""
    if isinstance(parameter, tuple | list):
        yield "("
        for item in parameter:
            yield from _descriptions(item)
        yield ")"
    elif not (callable(parameter) or hasattr(parameter, "call_wrapped")):
        yield repr(parameter)


def parameter_words(parameter: Any) -> Iterator[object]:
    if hasattr(parameter, "eqns"):
        jaxpr, constants = opened(parameter)
        for constant in constants:
            yield id(constant) if isinstance(constant, jax.core.Tracer) else _value(constant)
        yield from _words(jaxpr)
    elif isinstance(parameter, tuple | list):
        yield "("
        for item in parameter:
            yield from parameter_words(item)
        yield ")"
    elif isinstance(parameter, np.ndarray | jax.Array):
        yield _value(parameter)
    else:
        yield repr(parameter) if isinstance(parameter, _PLAIN_DATA) else _Unknown()


def is_plain(equation: JaxprEqn) -> bool:
    """Whether an operation has no body, no effect, and nothing but data for parameters."""
    words = _words_of_parameters(equation)
    has_body = any(hasattr(parameter, "eqns") for parameter in equation.params.values())
    return not (has_body or equation.effects) and all(isinstance(word, str) for word in words)


def fingerprint(program: Program, constants: list[Array]) -> int:
    """A hash of the operations, and of the first few numbers of each constant."""
    heads = [
        _value(x)
        if x.size < 64 or x.dtype.kind not in "biuf"
        else np.asarray(x).flat[:64].tobytes()
        for x in constants
        if not isinstance(x, jax.core.Tracer) and getattr(x, "is_fully_addressable", True)
    ]
    return hash((program.digest(), *heads))
