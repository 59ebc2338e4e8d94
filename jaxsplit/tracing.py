"""User functions, traced into values that can be compared.

`jax.jit` knows a function by its identity. It would recompile for each new lambda, and would
return a stale answer after a global variable changed. Tracing at every call avoids both, and it
turns whatever a function closes over into leaves, where derivatives can reach it.
"""

import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from .records import Record, static

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
_USE_JAX = "Write it with `jax.numpy`, and with `jnp.where` in place of `if`."


class Program:
    """A jaxpr that equals any other with the same operations and the same constants."""

    def __init__(self, jaxpr: Any, output: Any) -> None:
        self.jaxpr, self.output = jaxpr, output
        self._words = (*_words(jaxpr), str(jax.tree.structure(output)))
        self._hash = hash(self._words)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._words == other._words

    def uses(self, primitive: str) -> bool:
        """Whether the named primitive occurs, at any depth."""
        return primitive in self._words

    def mentions(self, dtype: str) -> bool:
        """Whether any value has the named dtype."""
        return any(isinstance(word, str) and dtype in word for word in self._words)

    def digest(self) -> str:
        """A hash that other processes with this version of JAX agree on."""
        text = " ".join(word if isinstance(word, str) else "" for word in self._words)
        return hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", text).encode()).hexdigest()


def _value(value: Any) -> str:
    if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.ndim == 0:
        return f"={array.item()!r}"
    return f"={array.shape}{array.dtype}{hashlib.sha256(array.tobytes()).hexdigest()}"


def _words(jaxpr: Any) -> Iterator[Any]:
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


def _is_rule(parameter: Any) -> bool:
    """Custom derivative rules are made anew at every trace, and do not change the value."""
    return callable(parameter) or hasattr(parameter, "call_wrapped")


class Traced(Record):
    """A function of fixed argument shapes, with its parameters as leaves."""

    parameters: list[Any]
    program: Program = static()

    @property
    def output(self) -> Any:
        """The shapes and dtypes of what a call returns."""
        return self.program.output

    def __call__(self, *args: Any) -> Any:
        jaxpr = self.program.jaxpr
        values = [*self.parameters, *jax.tree.leaves(args)]
        split = len(jaxpr.constvars)
        results = jax.core.eval_jaxpr(jaxpr, values[:split], *values[split:])
        return jax.tree.unflatten(jax.tree.structure(self.output), map(jax.numpy.asarray, results))


def _is_parameter(leaf: Any) -> bool:
    # Python integers stay as they are, since they may be shapes.
    numeric = isinstance(leaf, np.ndarray | np.floating) and leaf.dtype.kind in "biuf"
    return numeric or isinstance(leaf, float | jax.Array | jax.core.Tracer)


def trace(
    name: str,
    function: Any,
    *examples: Any,
    call: Callable[..., Any] = lambda function, *args: function(*args),
    remedy: str = _USE_JAX,
) -> Traced:
    """Trace `call(function, *args)`, for arguments shaped like `examples`."""
    leaves, structure = jax.tree.flatten(function)
    places = [i for i, leaf in enumerate(leaves) if _is_parameter(leaf)]
    parameters = [leaves[i] for i in places]

    def flat(parameters: list[Any], *args: Any) -> Any:
        filled = list(leaves)
        for place, parameter in zip(places, parameters, strict=True):
            filled[place] = parameter
        return call(jax.tree.unflatten(structure, filled), *args)

    try:
        closed, output = jax.make_jaxpr(flat, return_shape=True)(parameters, *examples)
    except _UNTRACEABLE as error:
        raise TypeError(f"JAX cannot trace `{name}`. {remedy}") from error
    except Exception as error:
        shapes = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", examples)
        error.add_note(f"Raised while JAX traced `{name}` on arguments {shapes}. {remedy}")
        raise
    return Traced([*closed.consts, *parameters], Program(closed.jaxpr, output))


def real_scalar(name: str, value: Any) -> jax.Array:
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


def like(tree: Any) -> Any:
    """The shapes and dtypes of a pytree, as JAX would hold it."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.numpy.result_type(x)), tree)
