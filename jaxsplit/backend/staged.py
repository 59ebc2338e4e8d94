"""A function that is compiled in stages, so that only its hot loops are optimised.

XLA optimises a whole program or none of it, and takes five times as long over an optimised one.
Most operations of a round of training are bookkeeping that runs once, which never repays that.
"""

import itertools
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

from ..base.types import Floats, Function, Tree
from .compiled import Compiled, Signature
from .hot import is_hot
from .jaxprs import evaluate_equations


class _Stage(NamedTuple):
    program: Compiled
    inputs: list[Var]
    outputs: list[Var]


def _variables(candidates: Sequence[Var | Literal]) -> list[Var]:
    return list(dict.fromkeys(x for x in candidates if not isinstance(x, Literal)))


class _Plan(NamedTuple):
    arguments: list[Var]
    stages: list[_Stage]
    """The last gives all the results."""
    structure: Any


class Staged:
    """`function(tree, *args)`, called like a `Compiled`.

    Args:
        spread: It makes a stage serve several replicas. `args` then have a row for each.
    """

    def __init__(
        self,
        function: Function,
        form: Signature,
        spread: Callable[[Function], Function] | None = None,
    ) -> None:
        self.function = function
        self.form = form._replace(native=False)
        self.spread = spread
        self.plans: dict[Hashable, _Plan] = {}
        self.lock = threading.Lock()

    def __call__(self, leaves: list[Floats], *args: Tree) -> Any:
        values, structure = jax.tree.flatten(args)
        types = structure, *(x.dtype for x in (*leaves, *values) if hasattr(x, "dtype"))
        with self.lock:
            if types not in self.plans:
                self.plans[types] = self._planned(leaves, args)
                _run(self.plans[types], _compile_ahead, leaves, values)
        return _run(self.plans[types], Compiled.__call__, leaves, values)

    def _planned(self, leaves: list[Floats], args: Sequence[Tree]) -> _Plan:
        """Each hot loop is a stage, and so is what lies between two."""

        def flat(leaves: list[Array], *args: Tree) -> Tree:
            return self.function(jax.tree.unflatten(self.form.structure, leaves), *args)

        rows = self.spread is not None
        examples = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[rows:], x.dtype), args)
        closed, shapes = jax.make_jaxpr(flat, return_shape=True)(leaves, *examples)
        jaxpr = closed.jaxpr
        constants = dict(zip(jaxpr.constvars, closed.consts, strict=True))
        shared, arguments = jaxpr.invars[: len(leaves)], jaxpr.invars[len(leaves) :]

        def compiled(equations: list[JaxprEqn], inputs: list[Var], outputs: list[Var]) -> Compiled:
            def stage(tree: Tree, *values: Array) -> list[Array]:
                given = zip([*shared, *inputs], [*jax.tree.leaves(tree), *values], strict=True)
                return evaluate_equations(jaxpr, equations, constants | dict(given), outputs)

            cold = not any(map(is_hot, equations))
            return Compiled(stage if self.spread is None else self.spread(stage), self.form, cold)

        stages: list[_Stage] = []
        wanted: list[Any] = list(jaxpr.outvars)
        groups = [list(group) for _, group in itertools.groupby(jaxpr.eqns, is_hot)]
        for equations in reversed(groups):
            made = {x for equation in equations for x in equation.outvars}
            outputs = [x for x in wanted if x in made] if stages else wanted
            read = _variables([*(x for equation in equations for x in equation.invars), *outputs])
            inputs = [x for x in read if x not in made and x not in constants and x not in shared]
            stages.insert(0, _Stage(compiled(equations, inputs, outputs), inputs, outputs))
            wanted = _variables([*wanted, *inputs])
        return _Plan(arguments, stages, jax.tree.structure(shapes))


def _compile_ahead(program: Compiled, leaves: list[Floats], *values: Tree) -> Any:
    """The shapes of a stage's results, while a spare core compiles it."""
    program.compile_ahead(leaves, *values)
    return program.jitted.eval_shape(leaves, *values)


def _run(plan: _Plan, call: Function, leaves: list[Floats], values: list[Floats]) -> Any:
    known = dict(zip(plan.arguments, values, strict=True))
    *earlier, last = plan.stages
    for program, inputs, outputs in earlier:
        results = call(program, leaves, *(known[x] for x in inputs))
        known.update(zip(outputs, results, strict=True))
    results = call(last.program, leaves, *(known[x] for x in last.inputs))
    return jax.tree.unflatten(plan.structure, results)
