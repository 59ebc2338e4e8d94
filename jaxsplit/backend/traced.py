"""A traced function as a value: a program that can be compared, with its parameters as leaves."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Var

from ..base.records import Record, evolve, static
from ..base.types import Floats, Function, T, Tree
from .jaxprs import dtype_of
from .programs import Program, parameter_words


def _as_traced(value: Array, variable: Var) -> Array:
    """A float in the precision that it was traced in, which `jax.enable_x64` may have changed."""
    dtype = dtype_of(variable)
    narrower = dtype == np.float32 and jax.typeof(value).dtype == np.float64
    return jax.numpy.asarray(value, dtype) if narrower else value


class Traced(Record):
    """A function of fixed argument shapes, with its parameters as leaves."""

    parameters: list[Array]
    program: Program = static()
    lost: float | None = static(default=None)
    """A factor in it that tracing rounded to zero or to infinity."""
    has_varying_integers: bool = static(default=False)
    """Whether it refers to a NumPy integer, such as a label. That is data, and likely to differ at
    the next call; but the jaxpr does not tell it from an integer that is written in the code."""

    @property
    def output(self) -> Any:
        """The shapes and dtypes of what the user's function returns.

        A call gives a float in place of an integer score that might not fit its type.
        """
        return self.program.output

    def arguments(self, *args: Tree) -> list[Array]:
        """The values of the jaxpr's constants and inputs."""
        jaxpr = self.program.jaxpr
        values = [*self.parameters, *jax.tree.leaves(args)]
        return list(map(_as_traced, values, (*jaxpr.constvars, *jaxpr.invars)))

    @property
    def as_written(self) -> tuple[Program, list[Array]]:
        """The program and the parameters from before any rewriting."""
        source = self.program.source or self.program
        added = len(self.program.inputs) - len(source.inputs)
        return source, self.parameters[added:]

    def rewritten(self, run: Function, extras: Tree = ()) -> "Traced":
        """The function `run(extras, jaxpr, constants and inputs)`, with `extras` as parameters."""
        program = self.program
        closed = jax.make_jaxpr(lambda extras, values: run(extras, program.jaxpr, values))(
            extras, program.inputs
        )
        return evolve(
            self,
            parameters=[*closed.consts, *jax.tree.leaves(extras), *self.parameters],
            program=Program(closed.jaxpr, program.output, source=program.source or program),
        )

    def run_as(self, quicker: "Traced") -> "Traced":
        """The same function as written, worked out by another from the last of its arguments."""
        arguments = len(quicker.program.inputs) - len(quicker.parameters)
        return self.rewritten(
            lambda quicker, _, values: jax.tree.leaves(quicker(values[-arguments:])), quicker
        )

    def __call__(self, *args: Tree) -> Any:
        jaxpr = self.program.jaxpr
        values = self.arguments(*args)
        split = len(jaxpr.constvars)
        results = jax.core.eval_jaxpr(jaxpr, values[:split], *values[split:])
        return jax.tree.unflatten(jax.tree.structure(self.output), map(jax.numpy.asarray, results))


def with_derivative_rules(function: Traced) -> Traced:
    """The same function, no longer equal to one whose custom derivative rules differ.

    JAX traces a rule only when it differentiates, so this is worked out only before we do.
    """
    program = function.program
    if not program.has_custom_rules:
        return function
    jaxpr = program.jaxpr
    shapes: list[Any] = [v.aval for v in (*jaxpr.constvars, *jaxpr.invars)]
    floats = [i for i, x in enumerate(shapes) if jax.numpy.issubdtype(x.dtype, np.floating)]

    def derivative(reverse: bool, *values: Floats) -> Tree:
        def call(*moved: Array) -> list[Array]:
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
            rules = tuple(parameter_words(closed))
            return evolve(function, program=Program(jaxpr, program.output, rules, program.source))
    return function


def traced_in(tree: Tree) -> list[Traced]:
    """Every traced function in a pytree."""
    return [x for x in jax.tree.leaves(tree, _is_traced) if _is_traced(x)]


def map_traced(change: Callable[[Traced], Traced], tree: T) -> T:
    """Apply `change` to every traced function in a pytree."""
    return jax.tree.map(lambda x: change(x) if _is_traced(x) else x, tree, is_leaf=_is_traced)


def see_derivative_rules(tree: T) -> T:
    """Apply `with_derivative_rules` to every traced function in a pytree."""
    return map_traced(with_derivative_rules, tree)


def _is_traced(value: object) -> bool:
    return isinstance(value, Traced)
