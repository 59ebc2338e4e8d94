"""User functions, traced into values that can be compared.

`jax.jit` knows a function by its identity. It would recompile for each new lambda, and would
return a stale answer after a global variable changed. Tracing at every call avoids both, and it
turns whatever a function closes over into leaves, where derivatives can reach it.
"""

import contextlib
import hashlib
import re
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

from . import host_randomness
from .records import Record, evolve, static
from .types import Floats, Function, Tree, float64, real

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_TINY, _HUGE = float(np.finfo(np.float32).tiny), float(np.finfo(np.float32).max)
_WEIGHTS = {
    **dict.fromkeys(["jit", "broadcast_in_dim", "reshape", "squeeze", "convert_element_type"], 0),
    **dict.fromkeys(["random_bits", "random_split", "random_fold_in", "threefry2x32"], 100),
    **dict.fromkeys(["dot_general", "scatter", "scatter-add", "sort", "cumsum"], 100),
    **dict.fromkeys(["while", "scan", "pure_callback", "io_callback"], 1000),
}
_USE_JAX = "Write it with `jax.numpy`, and with `jnp.where` in place of `if`."


class Program:
    """A jaxpr that equals any other with the same operations and the same constants."""

    def __init__(self, jaxpr: Jaxpr, output: Tree, rules: tuple[Any, ...] = ()) -> None:
        self.jaxpr, self.output = jaxpr, output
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
    def has_forward_derivative(self) -> bool:
        return not (self.calls_host or self.uses("custom_vjp_call") or self.uses("ffi_call"))

    @property
    def weight(self) -> int:
        """About how many operations a copy of it adds to a program. Those that XLA cannot fuse
        with their neighbours count for many, since copies of them save no kernel."""
        return sum(_WEIGHTS.get(name, 1) for name in _operation_names(self.jaxpr))

    def mentions(self, dtype: str) -> bool:
        """Whether any value has the named dtype."""
        return any(isinstance(word, str) and dtype in word for word in self._words)

    def digest(self) -> str:
        """A hash that other processes with this version of JAX agree on."""
        text = " ".join(word if isinstance(word, str) else "" for word in self._words)
        return hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", text).encode()).hexdigest()


def _operation_names(jaxpr: Jaxpr) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for parameter in equation.params.values():
            for part in parameter if isinstance(parameter, tuple) else (parameter,):
                if hasattr(part, "eqns"):
                    yield from _operation_names(part)


def _value(value: Any) -> str:
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.ndim == 0:
        return f"={array.item()!r}"
    return f"={array.shape}{array.dtype}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _words(jaxpr: Jaxpr) -> Iterator[Any]:
    # `str(jaxpr)` will not do: it leaves out the constants of nested jaxprs.
    names: dict[Any, str] = {}

    def name(var: Any) -> str:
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
                yield from _parameter_words(parameter)
    yield from map(name, jaxpr.outvars)


def _parameter_words(parameter: Any) -> Iterator[Any]:
    if hasattr(parameter, "eqns"):
        for constant in getattr(parameter, "consts", ()):
            yield id(constant) if isinstance(constant, jax.core.Tracer) else _value(constant)
        yield from _words(getattr(parameter, "jaxpr", parameter))
    elif isinstance(parameter, tuple | list):
        yield "("
        for item in parameter:
            yield from _parameter_words(item)
        yield ")"
    elif isinstance(parameter, np.ndarray | jax.Array):
        yield _value(parameter)
    elif isinstance(parameter, np.dtype | type) or not _is_rule(parameter):
        yield repr(parameter)


def _is_rule(parameter: object) -> bool:
    """Custom derivative rules are made anew at every trace, and do not change the value."""
    return callable(parameter) or hasattr(parameter, "call_wrapped")


def _as_traced(value: object, variable: Any) -> Any:
    """A float in the precision that it was traced in, which `jax.enable_x64` may have changed."""
    dtype = variable.aval.dtype
    narrower = dtype == np.float32 and jax.typeof(value).dtype == np.float64
    return jax.numpy.asarray(value, dtype) if narrower else value


class Traced(Record):
    """A function of fixed argument shapes, with its parameters as leaves."""

    parameters: list[Any]
    program: Program = static()
    lost: float | None = static(default=None)
    """A factor in it that tracing rounded to zero or to infinity."""

    @property
    def output(self) -> Tree:
        """The shapes and dtypes of what a call returns."""
        return self.program.output

    def arguments(self, *args: Tree) -> list[Any]:
        """The values of the jaxpr's constants and inputs."""
        jaxpr, values = self.program.jaxpr, [*self.parameters, *jax.tree.leaves(args)]
        return list(map(_as_traced, values, (*jaxpr.constvars, *jaxpr.invars)))

    def __call__(self, *args: Tree) -> Tree:
        jaxpr, values = self.program.jaxpr, self.arguments(*args)
        split = len(jaxpr.constvars)
        results = jax.core.eval_jaxpr(jaxpr, values[:split], *values[split:])
        return jax.tree.unflatten(jax.tree.structure(self.output), map(jax.numpy.asarray, results))


def with_derivative_rules(function: Traced) -> Traced:
    """The same function, no longer equal to one whose custom derivative rules differ.

    JAX traces a rule only when it differentiates, so this is worked out only before we do.
    """
    program = function.program
    if not (program.uses("custom_jvp_call") or program.uses("custom_vjp_call")):
        return function
    jaxpr = program.jaxpr
    shapes: Tree = [v.aval for v in (*jaxpr.constvars, *jaxpr.invars)]
    floats = [i for i, x in enumerate(shapes) if jax.numpy.issubdtype(x.dtype, np.floating)]

    def derivative(reverse: bool, *values: Floats) -> Any:
        def call(*moved: Tree) -> Any:
            filled = [
                *{**dict(enumerate(values)), **dict(zip(floats, moved, strict=True))}.values()
            ]
            split = len(jaxpr.constvars)
            results = jax.core.eval_jaxpr(jaxpr, filled[:split], *filled[split:])
            return [x for x in results if jax.numpy.issubdtype(jax.typeof(x).dtype, np.floating)]

        point = [values[i] for i in floats]
        if not reverse:
            return jax.jvp(call, point, point)
        results, pull_back = jax.vjp(call, *point)
        return pull_back(results)

    for reverse in (True, False):
        # A function with no derivative fails again, with JAX's message, where one is needed.
        with contextlib.suppress(Exception):
            closed = jax.make_jaxpr(derivative, static_argnums=0)(reverse, *shapes)
            rules = tuple(_parameter_words(closed))
            return evolve(function, program=Program(jaxpr, program.output, rules))
    return function


def evaluate_equations(
    jaxpr: Jaxpr, equations: Sequence[Tree], known: dict[Tree, Tree], wanted: Sequence[Tree]
) -> list[Tree]:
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


def traced_in(tree: Tree) -> list[Traced]:
    """Every traced function in a pytree."""
    return [x for x in jax.tree.leaves(tree, _is_traced) if _is_traced(x)]


def see_derivative_rules(tree: Tree) -> Tree:
    """Apply `with_derivative_rules` to every traced function in a pytree."""
    return jax.tree.map(
        lambda x: with_derivative_rules(x) if _is_traced(x) else x, tree, is_leaf=_is_traced
    )


def _is_traced(value: object) -> bool:
    return isinstance(value, Traced)


def _is_parameter(leaf: Tree) -> bool:
    # Python integers stay as they are, since they may be shapes.
    numeric = isinstance(leaf, np.ndarray | np.floating) and leaf.dtype.kind in "biuf"
    return numeric or isinstance(leaf, float | jax.Array | jax.core.Tracer)


def trace(
    name: str,
    function: Tree,
    *examples: Tree,
    call: Function = lambda function, *args: function(*args),
    remedy: str = _USE_JAX,
) -> Traced:
    """Trace `call(function, *args)`, for arguments shaped like `examples`."""
    leaves, structure = jax.tree.flatten(function)
    places = [i for i, leaf in enumerate(leaves) if _is_parameter(leaf)]
    parameters = [leaves[i] for i in places]

    def flat(parameters: list[Any], *args: Tree) -> Any:
        filled = list(leaves)
        for place, parameter in zip(places, parameters, strict=True):
            filled[place] = parameter
        return call(jax.tree.unflatten(structure, filled), *args)

    def once() -> tuple[Traced, int]:
        # A new function each time, since JAX would otherwise answer from its cache.
        traced = jax.make_jaxpr(lambda *args: flat(*args), return_shape=True)
        # A GPU's default keeps about three digits of a float32 product, and a tail magnifies that.
        with jax.default_matmul_precision(
            jax.config.values["jax_default_matmul_precision"] or "highest"
        ):
            closed, output = traced(parameters, *examples)
        program = Program(closed.jaxpr, output)
        return Traced([*closed.consts, *parameters], program), _fingerprint(program, closed.consts)

    generators = list(host_randomness.generators_in(function))
    before = host_randomness.states(generators)
    try:
        traced, fingerprint = once()
    except _UNTRACEABLE as error:
        raise TypeError(f"JAX cannot trace `{name}`. {remedy}") from error
    except Exception as error:
        shapes = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", examples)
        error.add_note(f"Raised while JAX traced `{name}` on arguments {shapes}. {remedy}")
        if any(type(example) in (list, tuple) for example in examples):
            error.add_note(
                "A list or tuple reaches your function as it is. For arithmetic on the whole of "
                "it, pass an array as `start`, or one law with arrays of parameters as `inputs`."
            )
        raise
    after = host_randomness.states(generators)
    if after != before or fingerprint not in _REPEATABLE:
        if once()[1] != fingerprint:
            raise host_randomness.refusal(name)
        if after != before:
            # Another thread may have drawn, or the function may seed its own constants. It is at
            # fault only if it draws every time. A `jit` within it would hide that.
            moved = []
            for _ in range(3):
                with contextlib.suppress(Exception), jax.disable_jit():
                    once()
                before, after = after, host_randomness.states(generators)
                moved.append(after != before)
            if all(moved):
                raise host_randomness.refusal(name)
        if len(_REPEATABLE) > 4096:
            _REPEATABLE.clear()
        _REPEATABLE.add(fingerprint)
    constants = traced.parameters[: len(traced.program.jaxpr.constvars)]
    if real() == np.float32 and any(
        not _TINY <= x < np.inf for x in _factors(traced.program.jaxpr, constants)
    ):
        # Tracing has cast them already. Only a trace in float64 tells a true zero from a lost one.
        with contextlib.suppress(Exception), float64():
            wide = jax.tree.map(
                lambda x: jax.ShapeDtypeStruct(x.shape, float) if x.dtype == np.float32 else x,
                examples,
            )
            closed = jax.make_jaxpr(lambda *args: flat(parameters, *args))(*wide)
            for size in _factors(closed.jaxpr, closed.consts):
                if 0 < size < _TINY or _HUGE < size < np.inf:
                    return evolve(traced, lost=size)
    return traced


def _factors(jaxpr: Jaxpr, constants: list[Any]) -> Iterator[float]:
    """The size of each number that multiplies or divides, and of each small constant array."""
    operands = (v for e in jaxpr.eqns if e.primitive.name in ("mul", "div") for v in e.invars)
    for value in (*(v.val for v in operands if isinstance(v, Literal)), *constants):
        if (
            not isinstance(value, jax.core.Tracer)
            and 0 < np.size(value) <= 4096
            and jax.typeof(value).dtype in (np.float32, np.float64)
        ):
            yield float(np.abs(np.asarray(value)).max())


_REPEATABLE: set[int] = set()
"""Fingerprints of the functions that traced twice alike, and need no second trace again."""


def _fingerprint(program: Program, constants: list[Any]) -> int:
    """A hash of the operations, and of the first few numbers of each constant."""
    heads = [
        _value(x)
        if x.size < 64 or x.dtype.kind not in "biuf"
        else np.asarray(x).flat[:64].tobytes()
        for x in constants
        if not isinstance(x, jax.core.Tracer) and getattr(x, "is_fully_addressable", True)
    ]
    return hash((program.digest(), *heads))


def real_scalar(name: str, value: object) -> jax.Array:
    """What a score returned, as one real number of its own dtype."""
    try:
        array = jax.numpy.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(f"`{name}` must return one number, not {type(value).__name__}.") from None
    if array.size != 1 or array.dtype.kind == "c":
        raise ValueError(
            f"`{name}` must return one real number, not {array.dtype}{list(array.shape)}. "
            "It receives one state or input at a time; the library vectorises it."
        )
    return array.reshape(())


def like(tree: Tree) -> Tree:
    """The shapes and dtypes of a pytree, as JAX would hold it."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.numpy.result_type(x)), tree)
