"""What the processes whose steps the user writes have in common: the checks of their states."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backend import counts, overflow
from ..backend.traced import Traced
from ..backend.tracing import trace
from ..base.types import Function, T, Tree

_FEWEST_FLOATS = 32
"""If the largest move spans no more gaps between floats, the usual ones are distorted."""


def trace_update(name: str, function: Tree, call: Function, *examples: Tree) -> tuple[Traced, Tree]:
    """Trace a function from a state, the last of `examples`, to the next; and give their shapes.

    A start of 0 may step to 0.3. The state takes the wider type, so that nothing is cut.
    """
    *others, state = examples
    update = trace(name, function, *examples, call=call, delivery=counts.as_state)
    if jax.tree.map(np.shape, update.output) != jax.tree.map(np.shape, state):
        raise ValueError(
            f"`{name}` must return a state with the structure and shapes of `start`: "
            f"{jax.tree.map(np.shape, state)}, not {jax.tree.map(np.shape, update.output)}."
        )

    def dtypes(tree: Tree) -> list[np.dtype]:
        return [leaf.dtype for leaf in jax.tree.leaves(tree)]

    if dtypes(update.output) == dtypes(state):
        return update, state
    state = jax.tree.map(
        lambda a, b: jax.ShapeDtypeStruct(a.shape, jnp.promote_types(a.dtype, b.dtype)),
        state,
        update.output,
    )

    def widen(x: Array, shape: jax.ShapeDtypeStruct) -> Array:
        if jnp.promote_types(jnp.result_type(x), shape.dtype) != shape.dtype:
            raise ValueError(
                f"`{name}` turns a part of the state from {shape.dtype} into {jnp.result_type(x)}. "
                f"Give `start` the dtypes that `{name}` returns."
            )
        return jnp.asarray(x, shape.dtype)

    def widened_call(*args: Tree) -> Tree:
        return jax.tree.map(widen, call(*args), state)

    return trace(name, function, *others, state, call=widened_call, delivery=counts.as_state), state


def has_new_nan(x: Tree, before: Tree) -> Array:
    """Whether a NaN has appeared. A state may be padded with them from its start."""
    pairs = zip(jax.tree.leaves(x), jax.tree.leaves(before), strict=True)
    new = [jnp.isnan(a).any() & ~jnp.isnan(b).any() for a, b in pairs if a.dtype.kind in "fc"]
    return jnp.stack(new).any() if new else jnp.array(False)


def may_overflow(update: Traced) -> bool:
    """Whether an update does arithmetic on integers, and the state holds some."""
    has_counts = any(counts.is_count(x.dtype) for x in jax.tree.leaves(update.output))
    return has_counts and overflow.may_wrap(update.as_written[0].jaxpr)


def explain_overflow(update: Traced) -> str | None:
    """What may have broken a state that `update` changes, if that is an integer."""
    if not may_overflow(update):
        return None
    return (
        "its score or guide was NaN, its state was no longer finite, or an integer in its state "
        "outgrew its type. int32 ends at 2.1e9: write `start` with floats, or turn on "
        "`jax_enable_x64`. Use uint32 for what is meant to wrap round."
    )


def is_broken(update: Traced, x: Tree, before: Tree) -> Array:
    """Whether `update` has put a NaN in the state, or an integer has outgrown its type."""
    broken = has_new_nan(x, before)
    for after, old in zip(jax.tree.leaves(x), jax.tree.leaves(before), strict=True):
        if counts.is_count(after.dtype) and may_overflow(update):
            mark = counts.overflow_mark(after.dtype)
            broken |= jnp.any((after == mark) & (old != mark))
    return broken


def without_new_infinities(x: T, before: T) -> T:
    """`x`, with each float that has become infinite as it was before."""

    def leaf(after: Array, old: Array) -> Array:
        return jnp.where(jnp.isinf(after), old, after) if has_floats(after) else after

    return jax.tree.map(leaf, x, before)


def has_floats(state: Tree) -> bool:
    return any(x.dtype.kind == "f" for x in jax.tree.leaves(state))


def float_rows(states: Tree) -> Array:
    """The floats of each of a row of states."""
    leaves = jax.tree.leaves(states)
    floats = itertools.compress(leaves, map(has_floats, leaves))
    return jnp.hstack([x.reshape(len(x), -1) for x in floats])


def moves_too_little(x: Array, moves: Array) -> Array:
    """Whether the largest of `moves` is only a few floats at `x`. Counting by ones is exact."""
    move = jnp.abs(moves).max(0)
    eps = jnp.finfo(x.dtype).eps
    whole = (x == jnp.round(x)).all(0) & (moves == jnp.round(moves)).all(0) & (jnp.abs(x) < 1 / eps)
    return (move > 0) & (move <= _FEWEST_FLOATS * eps * jnp.abs(x)) & ~whole
