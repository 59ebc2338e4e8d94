"""Running a traced function one operation at a time, to see where floats fail it."""

import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn

from ..base.types import Tree, real
from .jaxprs import CALLS, evaluate_opened
from .traced import Traced

_PRODUCTS = {
    "mul",
    "div",
    "integer_pow",
    "pow",
    "square",
    "exp",
    "exp2",
    "reduce_prod",
    "dot_general",
}
_SATURATING = {"tanh", "logistic", "erf", "exp", "cos"}
_RESHAPES = {"convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "slice", "copy"}
_COMPARISONS = {"lt", "le", "gt", "ge"}
_SATURATED = 32
"""A function within this many floats of 1 has lost all but a digit of its distance from 1."""
_FEWEST_STEPS = 100
"""A chance of fewer steps of a uniform draw than this is wrong by 1% or more."""
_DRAWS = {"_uniform", "_gumbel"}
_SEARCHES = {"searchsorted", "_searchsorted"}
_Note = Callable[[str, list[Array], list[Array]], None]


def _name(equation: JaxprEqn) -> str:
    """JAX's own draws and searches count as single operations, under their own names."""
    called = equation.params.get("name", "")
    return called if called in _DRAWS | _SEARCHES else equation.primitive.name


def _inspect(function: Traced, args: tuple[Tree, ...], note: _Note) -> None:
    """Tell `note` the name, operands and results of each operation outside loops and branches."""
    if function.program.calls_host:  # Host code is not called for a diagnosis.
        return
    evaluate_opened(
        function.program.jaxpr,
        function.arguments(*args),
        opens=lambda equation: _name(equation) in CALLS,
        watch=lambda equation, operands, results: note(_name(equation), operands, results),
    )


def _is_float(x: Tree) -> bool:
    return jnp.issubdtype(jax.typeof(x).dtype, jnp.floating)


def _any(findings: list[Array]) -> Array:
    return functools.reduce(jnp.logical_or, map(jnp.any, findings), jnp.array(False))


def out_of_range(function: Traced, *args: Tree) -> Array:
    """Whether a product overflows or underflows, or a smooth function rounds to 1."""
    findings: list[Array] = []

    def usable(x: Array | float, whole: bool) -> Array:
        # A Python number is still as the user wrote it, even if it is about to round to zero.
        fine = (
            jnp.array(x != 0 and np.isfinite(x))
            if isinstance(x, float)
            else (x != 0) & jnp.isfinite(x)
        )
        return jnp.all(fine) if whole else fine

    def note(name: str, args: list[Array], results: list[Array]) -> None:
        if name not in _PRODUCTS | _SATURATING or not _is_float(result := results[0]):
            return
        sound = functools.reduce(
            jnp.logical_and, (usable(x, name in ("reduce_prod", "dot_general")) for x in args)
        )
        if name in _SATURATING:
            findings.append(
                sound & (jnp.abs(jnp.abs(result) - 1) < _SATURATED * jnp.finfo(result.dtype).eps)
            )
        if name == "dot_general":  # Its terms may cancel, so a zero alone shows nothing.
            sound &= jnp.isinf(result) | (jnp.abs(args[0]).max() * jnp.abs(args[1]).max() == 0)
        if name in _PRODUCTS:
            underflows = jnp.abs(result) < jnp.finfo(result.dtype).tiny  # A GPU keeps subnormals.
            findings.append(sound & (underflows | jnp.isinf(result)))

    _inspect(function, args, note)
    return _any(findings)


def contests(function: Traced, *args: Tree) -> list[Array]:
    """The numbers among which each `max` or `min` chooses one, signed so that the largest wins."""
    found: list[Array] = []

    def note(name: str, args: list[Array], results: list[Array]) -> None:
        if name.removeprefix("reduce_") in ("max", "min") and np.size(results[0]) == 1:
            rivals = jnp.concatenate([jnp.ravel(x).astype(real()) for x in args])
            found.append(rivals if name.endswith("max") else -rivals)

    _inspect(function, args, note)
    return found


def branches(function: Traced, time: Array, *args: Tree) -> Array:
    """On which side of each of its marks a function of the time is. One of these numbers changes
    wherever it switches from one formula to another, or where a term that may be a peak's distance
    passes zero."""
    found: list[Array] = [jnp.zeros(0, real())]
    timed: dict[int, Array] = {id(time): time}

    def note(name: str, args: list[Array], results: list[Array]) -> None:
        if not (results and any(id(x) in timed for x in args)):
            return
        timed.update({id(x): x for x in results})
        if all(map(_is_float, args)) and (side := _side(name, args, results[0])) is not None:
            found.append(jnp.ravel(side).astype(real()))

    _inspect(function, (time, *args), note)
    return jnp.concatenate(found)


def _side(name: str, args: list[Array], result: Array) -> Array | None:
    if name in ("floor", "ceil", "round") or not _is_float(result):  # It is a test, or an index.
        return None if jnp.iscomplexobj(result) else result
    if name in ("add", "sub", "log"):
        return result > 0
    if name in ("max", "min"):
        return args[0] > args[1]
    if name == "rem":
        return jnp.floor(args[0] / args[1])
    return jnp.floor(args[0] / (np.pi / 2)) if name in ("sin", "cos") else None


def unresolved_chance(function: Traced, *args: Tree) -> Array:
    """Whether a uniform draw decides an event whose chance is under a hundred of its steps.

    It knows `u < p` and `u * total < rate`, and `jax.random`'s `bernoulli`, `choice` and
    `categorical`.
    """
    findings: list[Array] = []
    alive: list[Array] = []  # So that no id below is used twice.
    random: set[int] = set()
    uniform: dict[int, Array] = {}
    """The upper end of each value that is uniform from zero."""
    gumbel: set[int] = set()
    sums: dict[int, Array] = {}

    def small(chances: Array) -> Array:
        return (chances > 0) & (chances < _FEWEST_STEPS * jnp.finfo(chances.dtype).eps)

    def pairs(args: list[Array]) -> Iterator[tuple[Array, Array]]:
        return ((a, b) for a, b in (args[:2], args[1::-1]) if id(b) not in random)

    def note(name: str, args: list[Array], results: list[Array]) -> None:
        alive.extend(results)
        result = results[0] if results else None
        if name in _DRAWS or name == "random_bits" or any(id(x) in random for x in args):
            random.update(map(id, results))
        if name == "_uniform":
            uniform[id(result)] = jnp.max(args[-1]) - jnp.min(args[-2])
        elif name == "_gumbel":
            gumbel.add(id(result))
        elif name == "cumsum":
            sums[id(result)] = args[0]
        elif name in _RESHAPES and _is_float(result):
            for table in (uniform, sums):
                if id(args[0]) in table:
                    table[id(result)] = table[id(args[0])]
            if id(args[0]) in gumbel:
                gumbel.add(id(result))
        elif name in _SEARCHES and id(args[0]) in sums and id(args[1]) in random:
            findings.append(small(sums[id(args[0])] / sums[id(args[0])].sum()))
        elif len(args) == 2 and _is_float(args[0]):
            for draw, other in pairs(args):
                if name == "mul" and id(draw) in uniform:
                    uniform[id(result)] = uniform[id(draw)] * jnp.max(other)
                elif name == "add" and id(draw) in gumbel and np.ndim(other):
                    findings.append(small(jax.nn.softmax(other)))
                elif name in _COMPARISONS and id(draw) in uniform:
                    share = (sums.get(id(other), other) / uniform[id(draw)]).astype(draw.dtype)
                    rest = 1 - other if isinstance(other, float) else 0.0
                    findings.append(
                        small(share) | small(1 - share) | small(jnp.asarray(rest, draw.dtype))
                    )

    if function.program.uses("random_bits"):
        _inspect(function, args, note)
    return _any(findings)
