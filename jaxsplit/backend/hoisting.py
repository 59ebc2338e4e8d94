"""Splitting a step into the random draws that it makes, and what it does with them."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from ..base.types import Function, Tree
from .jaxprs import evaluate_equations, evaluate_opened
from .programs import Program
from .traced import Traced


def _inlined(jaxpr: Jaxpr, *values: Array) -> list[Array]:
    """Evaluate `jaxpr`, opening the `jit`s within it: `jax.random`'s functions are such."""
    return evaluate_opened(jaxpr, values, opens=lambda equation: equation.primitive.name == "jit")


class Hoisted(NamedTuple):
    draw: Callable[..., list[Array]]
    """From the key's arguments to all that depends on them and not on the state."""
    use: Callable[[list[Array], Tree], Tree]
    """From those draws and a state to the step's result."""
    numbers: int
    """How many numbers `draw` returns."""
    weight: int
    """`Program.weight` of `use`."""


def hoist(step: Traced, key_leaves: int, in_memory: Function | None) -> Hoisted:
    """Split `step(*key, x)`, whose key has `key_leaves` arrays.

    The draws of a whole block can then be made in one kernel, before the steps that use them.
    `in_memory(compute)` keeps XLA from running the generator anew for each use of its bits.
    """
    source = step.program.jaxpr
    shapes = [v.aval for v in (*source.constvars, *source.invars)]
    closed = jax.make_jaxpr(functools.partial(_inlined, source))(*shapes)
    jaxpr = closed.jaxpr
    first = len(step.parameters)
    key = jaxpr.invars[first : first + key_leaves]
    state = jaxpr.invars[first + key_leaves :]

    def reads(equation: JaxprEqn, variables: set[Var]) -> bool:
        return any(not isinstance(v, Literal) and v in variables for v in equation.invars)

    def downstream(start: Sequence[Var]) -> set[Var]:
        reached = set(start)
        for equation in jaxpr.eqns:
            if reads(equation, reached):
                reached.update(equation.outvars)
        return reached

    late = downstream(state)
    random = downstream(key) - late
    # Equations are sorted by what they read, since one may have no output.
    early = [e for e in jaxpr.eqns if not reads(e, late)]
    rest = [e for e in jaxpr.eqns if reads(e, late) or not reads(e, random)]
    wanted = (*(v for e in rest for v in e.invars), *jaxpr.outvars)
    draws = list(dict.fromkeys(v for v in wanted if not isinstance(v, Literal) and v in random))
    bits = [v for e in early if e.primitive.name == "random_bits" for v in e.outvars]
    after_bits = [e for e in early if e.primitive.name != "random_bits"]
    fixed = dict(
        zip((*jaxpr.constvars, *jaxpr.invars), (*closed.consts, *step.parameters), strict=False)
    )

    def draw(*args: Tree) -> list[Array]:
        known = fixed | dict(zip(key, jax.tree.leaves(args), strict=True))
        if in_memory is not None and len(draws) > len(bits) > 0:
            values = in_memory(lambda: evaluate_equations(jaxpr, early, known, bits))
            known |= dict(zip(bits, values, strict=True))
            return evaluate_equations(jaxpr, after_bits, known, draws)
        return evaluate_equations(jaxpr, early, known, draws)

    def use(drawn: list[Array], x: Tree) -> Tree:
        known = fixed | dict(zip((*draws, *state), (*drawn, *jax.tree.leaves(x)), strict=True))
        results = evaluate_equations(jaxpr, rest, known, jaxpr.outvars)
        return jax.tree.unflatten(jax.tree.structure(step.output), map(jnp.asarray, results))

    weight = Program(jaxpr.replace(eqns=rest), step.output).weight
    return Hoisted(draw, use, sum(v.aval.size for v in draws), weight)
