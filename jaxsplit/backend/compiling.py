"""A function of a traced problem, compiled once for all the problems of one form.

XLA optimises a whole program or none of it, and takes five times as long over an optimised one.
Most operations of a round of training are bookkeeping that runs once, which never repays that. So
a `Staged` function is cut into programs at its `hot` loops, and only those are optimised.
"""

import functools
import itertools
import re
import threading
import warnings
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Literal, Var

from ..base import platforms
from ..base.types import Floats, Function, T, Tree, real
from ..base.workers import Workers
from .jaxprs import evaluate_equations
from .native import native_loops

_HOT = "hot_loop"
KEPT_FORMS = 32
"""The programs of a form take about 20 MB, so no more than this many forms keep theirs."""
_REFUSAL = re.compile("INTERNAL|UNIMPLEMENTED|INVALID_ARGUMENT")
_OTHER_CAUSE = re.compile("out of memory|allocat|callback", re.IGNORECASE)
"""XLA refuses a native loop with one of those codes, which it gives to these failures too."""


def hot(compute: Callable[[], T]) -> T:
    """`compute()`. A plain call optimises it, and not the bookkeeping around it; see `Staged`."""

    def call() -> T:
        return compute()

    call.__name__ = _HOT
    return jax.jit(call)()


def _is_hot(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == _HOT


class Signature(NamedTuple):
    """All that a program depends on. What is not here is an argument of the program."""

    structure: Any
    """That of a pytree, which holds its traced functions and its static options."""
    shapes: tuple[tuple[int, ...], ...]
    settings: platforms.Settings
    precision: np.dtype
    simple_loops: bool
    native: bool
    steered: bool


def form_of(
    tree: Tree, simple_loops: bool, native: bool, steered: bool = False
) -> tuple[Signature, list[Floats]]:
    """The form of a pytree, and its leaves. The options are those of `compiler_options`."""
    leaves, structure = jax.tree.flatten(tree)
    shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
    settings = platforms.settings()
    native = native and settings.native_loops
    return Signature(structure, shapes, settings, real(), simple_loops, native, steered), leaves


def _compile_in_background(jitted: jax.stages.Wrapped, *args: Tree) -> Future | None:
    """Compile on another thread, if there can be one. The compiler itself does not hear Ctrl-C."""
    workers = Workers(2)
    try:
        return workers.submit(jitted.lower(*args).compile) if workers.count > 1 else None
    finally:
        workers.close(wait=False)


class Compiled:
    """`function(tree, *args)`, which is called with the leaves of a tree of the given form.

    It has a `jit` of its own, so its machine code is freed with it.
    """

    def __init__(self, function: Function, form: Signature, cold: bool = False) -> None:
        self.cold = cold
        self.build = functools.partial(_jit, function, form, cold)
        self.may_fall_back = form.native and not cold
        self.jitted = self.build(native=self.may_fall_back)
        self.compiling: Future | None = None
        self.begun = False

    def compile_ahead(self, leaves: list[Floats], *args: Tree) -> None:
        """Set a thread compiling it for arguments like these, if there is a core to spare."""
        if not self.begun and platforms.cores() > 1:
            self._begin(leaves, *args)

    def _begin(self, leaves: list[Floats], *args: Tree) -> None:
        self.begun = True
        self.compiling = _compile_in_background(self.jitted, leaves, *args)

    def __call__(self, leaves: list[Floats], *args: Tree) -> Any:
        if not self.begun and threading.current_thread() is threading.main_thread():
            self._begin(leaves, *args)
        if (compiling := self.compiling) is not None:
            wait([compiling])  # If that has failed, the call fails again and says why.
            self.compiling = None
        if not self.may_fall_back:
            return self.jitted(leaves, *args)
        try:
            results = self.jitted(leaves, *args)
        except jax.errors.JaxRuntimeError as refusal:
            if not _REFUSAL.match(str(refusal)) or _OTHER_CAUSE.search(str(refusal)):
                raise
            self.jitted = self.build(native=False)
            results = self.jitted(leaves, *args)  # If this fails too, no native loop was to blame.
            warnings.warn(
                f"JAX {jax.__version__} refused a native loop, so the run was compiled again with "
                "plain ones. Its answer is as good, but it is slower. Another release of JAX may "
                f"accept the loop. XLA said: {str(refusal).splitlines()[0]}",
                RuntimeWarning,
                stacklevel=1,
            )
        self.may_fall_back = False
        return results


def _jit(function: Function, form: Signature, cold: bool, native: bool) -> jax.stages.Wrapped:
    def program(leaves: list[Array], *args: Tree) -> Tree:
        with native_loops(native):
            return function(jax.tree.unflatten(form.structure, leaves), *args)

    program.__name__ = function.__name__.strip("_")
    options = platforms.compiler_options(form.simple_loops, cold, native, form.steered)
    return jax.jit(program, compiler_options=options)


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
        function: Its `hot` loops lie within no other loop or branch, and it does not end in one.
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

            stage.__name__ = f"{self.function.__name__}_stage"
            cold = not any(map(_is_hot, equations))
            return Compiled(stage if self.spread is None else self.spread(stage), self.form, cold)

        stages: list[_Stage] = []
        wanted: list[Any] = list(jaxpr.outvars)
        groups = [list(group) for _, group in itertools.groupby(jaxpr.eqns, _is_hot)]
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
    return jax.eval_shape(program.jitted, leaves, *values)


def _run(plan: _Plan, call: Function, leaves: list[Floats], values: list[Floats]) -> Any:
    known = dict(zip(plan.arguments, values, strict=True))
    *earlier, last = plan.stages
    for program, inputs, outputs in earlier:
        results = call(program, leaves, *(known[x] for x in inputs))
        known.update(zip(outputs, results, strict=True))
    results = call(last.program, leaves, *(known[x] for x in last.inputs))
    return jax.tree.unflatten(plan.structure, results)
