"""Loops that XLA's CPU backend compiles as one native function.

It otherwise runs the body of a loop as many small kernels, and pays a dispatch for each. The way to
ask is an attribute that XLA does not document. So it is used only in programs that we compile
ourselves, where a refusal can be caught, and where no `vmap` or `grad` comes after.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence

import jax
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from ..base.types import T
from .jaxprs import ELEMENTWISE, operation_names
from .serial_scatters import with_serial_scatters

_MOVEMENT = """bitcast_convert_type broadcast_in_dim concatenate dynamic_slice dynamic_update_slice
gather iota pad reshape rev scatter scatter-add scatter-max scatter-min slice split squeeze stack
transpose unstack"""
_REDUCTIONS = """argmax argmin cummax cumsum reduce reduce_and reduce_max reduce_min reduce_or
reduce_prod reduce_sum"""
_CONTROL = """closed_call cond custom_jvp_call device_put jit optimization_barrier platform_index
scan while"""
_KEYS = "random_bits random_fold_in random_split random_unwrap random_wrap"
_SERVED = ELEMENTWISE.union(" ".join([_MOVEMENT, _REDUCTIONS, _CONTROL, _KEYS]).split())
"""A sort, a matrix product or a callback needs XLA's runtime, which a native function lacks."""

_ALLOWED = contextvars.ContextVar("native_loops", default=False)


@contextlib.contextmanager
def native_loops(allowed: bool) -> Iterator[None]:
    """Say whether `native` may act, in what is traced within a `with` block."""
    token = _ALLOWED.set(allowed)
    try:
        yield
    finally:
        _ALLOWED.reset(token)


def is_allowed() -> bool:
    """Whether loops can be native here. One over single numbers is then as fast as in C."""
    return _ALLOWED.get()


def native(compute: Callable[[], T]) -> T:
    """`compute()`, as one native function where that is allowed and it can be one."""
    if not is_allowed():
        return compute()
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)()

    def loop(*constants: Array) -> list[Array]:
        # Inner calls would inherit the attribute, and nothing would then be fused across them.
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            return with_serial_scatters(closed.jaxpr, constants)

    # XLA aborts if a native function has a parameter that nothing uses, and its own simplifying
    # can leave one so. An outer function that hands all its parameters on has none, as long as
    # XLA cannot see that one is a constant, and write that in its place.
    def outer(*constants: Array) -> list[Array]:
        return _whole(loop, constants)

    if _SERVED.issuperset(operation_names(closed.jaxpr)):
        values = _whole(outer, lax.optimization_barrier(closed.consts))
    else:
        values = jax.core.eval_jaxpr(closed.jaxpr, closed.consts)
    return jax.tree.unflatten(jax.tree.structure(shapes), values)


def _whole(function: Callable[..., list[Array]], arguments: Sequence[Array]) -> list[Array]:
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        return jax.jit(function)(*arguments)
