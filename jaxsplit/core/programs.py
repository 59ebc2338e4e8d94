"""Jaxprs as values: compared, hashed and weighed by what they compute."""

import hashlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .types import Floats, Tree

_WEIGHTS = {
    **dict.fromkeys(["jit", "broadcast_in_dim", "reshape", "squeeze", "convert_element_type"], 0),
    **dict.fromkeys(["random_bits", "random_split", "random_fold_in", "threefry2x32"], 100),
    **dict.fromkeys(["dot_general", "scatter", "scatter-add", "sort", "cumsum"], 100),
    **dict.fromkeys(["while", "scan", "pure_callback", "io_callback"], 1000),
}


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
        text = " ".join(word if isinstance(word, str) else "" for word in self._words)
        return hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", text).encode()).hexdigest()


def opened(closed: Jaxpr) -> tuple[Jaxpr, Sequence[Array]]:
    """The operations and the constants of a jaxpr that is a parameter of an operation."""
    return getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())


def dtype_of(var: Var | Literal) -> np.dtype:
    """The type of a jaxpr's variable or literal. A token has none, and counts as a boolean."""
    return getattr(var.aval, "dtype", np.dtype(bool))


def inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The bodies of a call, a branch or a loop."""
    for parameter in equation.params.values():
        for part in parameter if isinstance(parameter, tuple) else (parameter,):
            if hasattr(part, "eqns"):
                yield opened(part)[0]


def scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many operands of a scan are constants, and how many are carried."""

    # Releases of JAX name these counts differently. What is scanned has one more axis outside.
    def same_rank(outside: Sequence[Var | Literal], inside: Sequence[Var | Literal]) -> int:
        ranks = [[getattr(var.aval, "ndim", 0) for var in side] for side in (outside, inside)]
        return sum(a == b for a, b in zip(*ranks, strict=True))

    inner, _ = opened(equation.params["jaxpr"])
    carried = same_rank(equation.outvars, inner.outvars)
    return same_rank(equation.invars, inner.invars[-len(equation.invars) :]) - carried, carried


def operation_names(jaxpr: Jaxpr) -> Iterator[str]:
    """The name of each operation, at any depth."""
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in inner_jaxprs(equation):
            yield from operation_names(inner)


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
        for label, parameter in equation.params.items():
            if label == "callback":
                yield parameter  # Host code is known by its identity alone.
            elif label != "name":
                yield from parameter_words(parameter)
    yield from map(name, jaxpr.outvars)


def parameter_words(parameter: Any) -> Iterator[object]:
    if hasattr(parameter, "eqns"):
        for constant in getattr(parameter, "consts", ()):
            yield id(constant) if isinstance(constant, jax.core.Tracer) else _value(constant)
        yield from _words(getattr(parameter, "jaxpr", parameter))
    elif isinstance(parameter, tuple | list):
        yield "("
        for item in parameter:
            yield from parameter_words(item)
        yield ")"
    elif isinstance(parameter, np.ndarray | jax.Array):
        yield _value(parameter)
    elif isinstance(parameter, np.dtype | type) or not _is_rule(parameter):
        yield repr(parameter)


def _is_rule(parameter: object) -> bool:
    """Custom derivative rules are made anew at every trace, and do not change the value."""
    return callable(parameter) or hasattr(parameter, "call_wrapped")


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


def evaluate_equations(
    jaxpr: Jaxpr,
    equations: Sequence[JaxprEqn],
    known: Mapping[Var, Floats],
    wanted: Sequence[Var | Literal],
) -> list[Array]:
    """The `wanted` variables, from some of a jaxpr's equations and the values that they read."""
    read = (*(v for equation in equations for v in equation.invars), *wanted)
    inputs = list(dict.fromkeys(v for v in read if not isinstance(v, Literal) and v in known))
    part = jaxpr.replace(
        constvars=[],
        invars=inputs,
        outvars=list(wanted),
        eqns=list(equations),
        debug_info=jaxpr.debug_info._replace(arg_names=None, result_paths=None),
    )
    return jax.core.eval_jaxpr(part, [], *(known[v] for v in inputs))


Watcher = Callable[[JaxprEqn, list[Array], list[Array]], None]
"""It is told of each operation, with its operands and its results."""


def evaluate_opened(
    jaxpr: Jaxpr,
    values: Sequence[Array],
    opens: Callable[[JaxprEqn], bool],
    watch: Watcher = lambda *_: None,
) -> list[Array]:
    """Evaluate `jaxpr` one operation at a time, going into the calls that `opens` picks."""
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), values, strict=True))

    def read(var: Var | Literal) -> Array:
        return var.val if isinstance(var, Literal) else known[var]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if opens(equation):
            inner, constants = opened(equation.params.get("call_jaxpr") or equation.params["jaxpr"])
            results = evaluate_opened(inner, [*constants, *operands], opens, watch)
        else:
            results = evaluate_equations(jaxpr, [equation], known, equation.outvars)
            watch(equation, operands, results)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))
