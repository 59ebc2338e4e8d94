"""Flags that say which leaves are being differentiated, and the refusal of a derivative."""

import jax

from .types import Tree


def any_flagged(flags: Tree) -> bool:
    """Whether any leaf of a tree of flags is being differentiated."""
    return any(jax.tree.leaves(flags))


def no_derivative(what: str, why: str) -> TypeError:
    return TypeError(
        f"jaxsplit has no derivative with respect to {what}: {why} To hold it fixed, wrap it in "
        "`jax.lax.stop_gradient`."
    )
