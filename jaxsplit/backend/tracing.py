"""User functions, traced into values that can be compared.

`jax.jit` knows a function by its identity. It would recompile for each new lambda, and would
return a stale answer after a global variable changed. Tracing at every call avoids both, and it
turns whatever a function closes over into leaves, where derivatives can reach it.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from ..base.records import evolve
from ..base.types import Floats, Function, T, Tree, float64, real, setting
from . import counts, host_code, overflow, samplers
from .host_code import reachable
from .jaxprs import LIBRARY_CALLS, inner_jaxprs, source_of
from .programs import Program, fingerprint
from .traced import Traced

_LOOK_UPS = (jax.errors.TracerArrayConversionError, jax.errors.TracerIntegerConversionError)
_UNTRACEABLE = (
    *_LOOK_UPS,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_TINY = float(np.finfo(np.float32).tiny)
_HUGE = float(np.finfo(np.float32).max)
_LOOK_UP = (
    "To look up a NumPy array or a list by the state or an input, as in `table[x]`, convert the "
    "table first: `table = jnp.asarray(table)`."
)
_USE_JAX = "Write it with `jax.numpy`, and with `jnp.where` in place of `if`."


def _is_parameter(leaf: Tree) -> bool:
    # Python integers stay as they are, since they may be shapes.
    numeric = isinstance(leaf, np.ndarray | np.floating) and leaf.dtype.kind in "biuf"
    return numeric or isinstance(leaf, float | jax.Array | jax.core.Tracer)


def _is_numpy_integer(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim == 0 and value.dtype.kind in "iu"
    return isinstance(value, np.integer)


Delivery = Callable[[list[counts.Number], list[jax.Array]], list[Floats]]
"""What becomes of results that are too large for their integer type; see `overflow`."""


def trace(
    name: str,
    function: Tree,
    *examples: Tree,
    call: Function = lambda function, *args: function(*args),
    remedy: str = _USE_JAX,
    delivery: Delivery = counts.as_nearest,
) -> Traced:
    """Trace `call(function, *args)`, for arguments shaped like `examples`."""
    source = _Source(function, call)
    named = list(reachable(function))
    generators = host_code.generators_among(named)
    before = host_code.states(generators)
    traced, mark = _trace_or_explain(name, source, examples, remedy)
    if source.changes_itself and traced.program.uses("random_bits"):
        raise host_code.module_refusal(name)
    drew = host_code.states(generators) != before
    if drew or mark not in _REPEATABLE:
        if source.trace(examples)[1] != mark:
            raise host_code.refusal(name)
        # Another thread may have drawn, or the function may seed its own constants.
        again = functools.partial(source.trace_without_jit, examples)
        if drew and host_code.draws_every_time(again, generators):
            raise host_code.refusal(name)
        if len(_REPEATABLE) > _MOST_REMEMBERED:
            _REPEATABLE.clear()
        _REPEATABLE.add(mark)
    traced = evolve(
        traced,
        lost=_lost_factor(traced, source, examples),
        has_varying_integers=any(map(_is_numpy_integer, (*named, *source.leaves))),
    )
    return _corrected(traced, delivery)


def trace_numbers(name: str, numbers: Tree, *examples: Tree, call: Function) -> Traced:
    """As `trace`, for a pytree with no function of the user's in it, so that only `call` runs.

    Nothing can then change unseen, and one trace serves all the pytrees of one form.
    """
    source = _Source(numbers, call)
    if not all(_is_parameter(leaf) or isinstance(leaf, int) for leaf in source.leaves):
        return trace(name, numbers, *examples, call=call)
    kinds = [(type(x), jax.typeof(x) if _is_parameter(x) else x) for x in source.leaves]
    form = (call, source.structure, *kinds, examples, real())
    if (known := _BY_FORM.get(form)) is None:
        traced = trace(name, numbers, *examples, call=call)
        own = traced.parameters[: len(traced.parameters) - len(source.parameters)]
        if len(_BY_FORM) > _MOST_REMEMBERED:
            _BY_FORM.clear()
        known = _BY_FORM[form] = evolve(traced, parameters=own)
    return evolve(known, parameters=[*known.parameters, *source.parameters])


class _Source:
    """A user's function, which may be a pytree whose arrays are its parameters."""

    def __init__(self, function: Tree, call: Function) -> None:
        self.call = call
        self.leaves, self.structure = jax.tree.flatten(function)
        self.places = [i for i, leaf in enumerate(self.leaves) if _is_parameter(leaf)]
        self.parameters = [self.leaves[i] for i in self.places]
        self.changes_itself = False
        """Whether a call replaces some of its parameters, as a module does to count its draws."""

    def __call__(self, parameters: list[Array], *args: Tree) -> Tree:
        filled = list(self.leaves)
        for place, parameter in zip(self.places, parameters, strict=True):
            filled[place] = parameter
        function = jax.tree.unflatten(self.structure, filled)
        result = self.call(function, *args)
        kept = set(map(id, jax.tree.leaves(function)))
        self.changes_itself = any(id(x) not in kept for x in parameters)
        return result

    def trace(self, examples: tuple[Tree, ...]) -> tuple[Traced, int]:
        """The traced function, and its fingerprint."""
        closed, output = self._jaxpr(examples, axes=[])
        if _may_be_stale(closed.jaxpr):
            # JAX's caches tell named axes apart, so under one that is new they hold nothing. All
            # of `jax.numpy` is then traced anew too, which is why this is not the rule.
            closed, output = self._jaxpr(examples, axes=[(object(), 1)])
        program = Program(closed.jaxpr, output)
        mark = fingerprint(program, closed.consts)
        return Traced([*closed.consts, *self.parameters], program), mark

    def _jaxpr(
        self, examples: tuple[Tree, ...], axes: list[tuple[object, int]]
    ) -> tuple[Any, Tree]:
        # It is a new function each time, since JAX would otherwise answer from its cache.
        traced = jax.make_jaxpr(lambda *args: self(*args), axis_env=axes, return_shape=True)
        # A GPU's default keeps about three digits of a float32 product, and a tail magnifies that.
        chosen = setting("jax_default_matmul_precision")
        with jax.default_matmul_precision(chosen or "highest"):
            return traced(self.parameters, *examples)

    def trace_without_jit(self, examples: tuple[Tree, ...]) -> None:
        """A `jit` within the function would hide its draws from NumPy."""
        with contextlib.suppress(Exception), jax.disable_jit():
            self.trace(examples)


def _may_be_stale(jaxpr: Jaxpr) -> bool:
    """Whether it has a body that JAX may have traced earlier, with other values of its globals."""

    def is_suspect(equation: JaxprEqn) -> bool:
        name = equation.primitive.name
        if equation.params.get("name") in LIBRARY_CALLS or name.startswith("scatter"):
            return False
        bodies = list(inner_jaxprs(equation))
        is_call = name in ("jit", "custom_jvp_call")
        if is_call and all(_JAX_FOLDER in source_of(body) for body in bodies):
            return any(map(_may_be_stale, bodies))
        return bool(bodies) or any(map(callable, equation.params.values()))

    return any(map(is_suspect, jaxpr.eqns))


def _trace_or_explain(
    name: str, source: _Source, examples: tuple[Tree, ...], remedy: str
) -> tuple[Traced, int]:
    try:
        return source.trace(examples)
    except _UNTRACEABLE as error:
        looks_up = isinstance(error, _LOOK_UPS)
        advice = f"{_LOOK_UP} Otherwise: {remedy}" if looks_up else remedy
        raise TypeError(f"JAX cannot trace `{name}`. {advice}") from error
    except OverflowError as error:
        raise OverflowError(
            f"`{name}` holds a whole number that JAX's integers cannot hold. Write it as a float, "
            "such as `300.0**4` or `1e10`."
        ) from error
    except Exception as error:
        shapes = jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}", examples)
        error.add_note(f"Raised while JAX traced `{name}` on arguments {shapes}. {remedy}")
        if any(type(example) in (list, tuple) for example in examples):
            error.add_note(
                "A list or tuple reaches your function as it is. For arithmetic on the whole of "
                "it, pass an array as `start`, or one law with arrays of parameters as `inputs`."
            )
        raise


def _lost_factor(traced: Traced, source: _Source, examples: tuple[Tree, ...]) -> float | None:
    """A factor in the function that float32 has rounded to zero or to infinity."""
    jaxpr = traced.program.jaxpr
    factors = _factors(jaxpr, traced.parameters[: len(jaxpr.constvars)])
    if real() == np.float64 or all(_TINY <= size < np.inf for size in factors):
        return None
    # Tracing has cast them already. Only a trace in float64 tells a true zero from a lost one.
    with contextlib.suppress(Exception), float64():
        wide = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, float) if x.dtype == np.float32 else x, examples
        )
        closed = jax.make_jaxpr(lambda *args: source(source.parameters, *args))(*wide)
        for size in _factors(closed.jaxpr, closed.consts):
            if 0 < size < _TINY or _HUGE < size < np.inf:
                return size
    return None


def _corrected(traced: Traced, delivery: Delivery) -> Traced:
    """The function with integers that do not wrap, and with samplers whose tails are right."""
    program = traced.program
    # Programs that differ only in their derivative rules are equal, so those are never cached.
    rewrite = _correction.__wrapped__ if program.has_custom_rules else _correction
    rewritten = rewrite(program, delivery, real())
    if rewritten is None:
        return traced
    parameters = [*rewritten.parameters, *traced.parameters]
    return evolve(traced, parameters=parameters, program=rewritten.program)


@functools.lru_cache(256)
def _correction(program: Program, delivery: Delivery, dtype: np.dtype) -> Traced | None:
    """The rewritten program, with only the parameters that rewriting adds, in this precision."""
    mended = samplers.mended(program.jaxpr)
    if mended is program.jaxpr and not overflow.may_wrap(mended):
        return None

    def run(_: Tree, jaxpr: Jaxpr, values: list[jax.Array]) -> list[Floats]:
        return delivery(overflow.evaluate(mended, values), values)

    return Traced([], program).rewritten(run)


def _factors(jaxpr: Jaxpr, constants: list[Array]) -> Iterator[float]:
    """The size of each number that multiplies or divides, and of each small constant array."""
    operands = (v for e in jaxpr.eqns if e.primitive.name in ("mul", "div") for v in e.invars)
    for value in (*(v.val for v in operands if isinstance(v, Literal)), *constants):
        if (
            not isinstance(value, jax.core.Tracer)
            and 0 < np.size(value) <= 4096
            and jax.typeof(value).dtype in (np.float32, np.float64)
        ):
            yield float(np.abs(np.asarray(value)).max())


_MOST_REMEMBERED = 4096
_REPEATABLE: set[int] = set()
"""Fingerprints of the functions that traced twice alike, and need no second trace again."""
_BY_FORM: dict[tuple, Traced] = {}
"""The traces of `trace_numbers`, without the parameters that a pytree brings."""


def real_scalar(name: str, value: object, advice: str = "") -> jax.Array:
    """What a score returned, as one real number of its own dtype."""
    try:
        array = jax.numpy.asarray(value)
    except (TypeError, ValueError):
        raise TypeError(
            f"`{name}` must return one number, not {type(value).__name__}.{advice}"
        ) from None
    if array.size != 1 or array.dtype.kind == "c":
        raise ValueError(
            f"`{name}` must return one real number, not {array.dtype}{list(array.shape)}. "
            f"It receives one state or input at a time; the library vectorises it.{advice}"
        )
    return array.reshape(())


def trace_score(score: Function, x: Tree, remedy: str = _USE_JAX, if_several: str = "") -> Traced:
    """Trace a score of one input or state."""
    return trace(
        "score",
        score,
        x,
        call=lambda score, x: real_scalar("score", score(x), if_several),
        remedy=remedy,
        delivery=counts.as_score,
    )


def like(tree: T) -> T:
    """The shapes and dtypes of a pytree, as JAX would hold it."""
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.numpy.result_type(x)), tree)
