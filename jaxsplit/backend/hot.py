"""Marking the loops in which a long function spends its time."""

from collections.abc import Callable

import jax
from jax.extend.core import JaxprEqn

from ..base.types import T

_NAME = "hot_loop"


def hot(compute: Callable[[], T]) -> T:
    """`compute()`. A plain call optimises it, and not the bookkeeping around it; see `Staged`."""

    def call() -> T:
        return compute()

    call.__name__ = _NAME
    return jax.jit(call)()


def is_hot(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == _NAME
