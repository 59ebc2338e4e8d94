"""A function of a traced problem, compiled once for all the problems of one form."""

import functools
import re
import threading
import warnings
from concurrent.futures import Future, wait
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ..base import platforms
from ..base.types import Floats, Function, Tree, real
from ..base.workers import Workers
from .native import native_loops

KEPT_FORMS = 32
"""The programs of a form take about 20 MB, so no more than this many forms keep theirs."""
_REFUSAL = re.compile("INTERNAL|UNIMPLEMENTED|INVALID_ARGUMENT")
_OTHER_CAUSE = re.compile("out of memory|allocat|callback", re.IGNORECASE)
"""XLA refuses a native loop with one of those codes, which it gives to these failures too."""


class Signature(NamedTuple):
    """All that a program depends on. What is not here is an argument of the program."""

    structure: Any
    """That of a pytree, which holds its traced functions and its static options."""
    shapes: tuple[tuple[int, ...], ...]
    settings: platforms.Settings
    precision: np.dtype
    simple_loops: bool
    native: bool


def form_of(tree: Tree, simple_loops: bool, native: bool) -> tuple[Signature, list[Floats]]:
    """The form of a pytree, and its leaves."""
    leaves, structure = jax.tree.flatten(tree)
    shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
    settings = platforms.settings()
    native = native and settings.native_loops
    return Signature(structure, shapes, settings, real(), simple_loops, native), leaves


def compile_in_background(jitted: jax.stages.Wrapped, *args: Tree) -> Future | None:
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
        self.compiling = compile_in_background(self.jitted, leaves, *args)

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
    options = platforms.compiler_options(form.simple_loops, cold, native)
    return jax.jit(program, compiler_options=options)
