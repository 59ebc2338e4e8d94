"""Flags that say which leaves are being differentiated, and the refusal of a derivative."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from .types import T, Tree, real


def any_flagged(flags: Tree) -> bool:
    """Whether any leaf of a tree of flags is being differentiated."""
    return any(jax.tree.leaves(flags))


def no_derivative(what: str, why: str) -> TypeError:
    return TypeError(
        f"jaxsplit has no derivative with respect to {what}: {why} To hold it fixed, wrap it in "
        "`jax.lax.stop_gradient`."
    )


def flagged_parameters(
    tree: T, flags: list[bool] | tuple[bool, ...]
) -> tuple[Array, Callable[[Array], T]]:
    """The flagged leaves as one vector, and the function that puts such a vector back."""
    leaves, structure = jax.tree.flatten(tree)
    chosen = [jnp.asarray(leaf, real()) for leaf, flag in zip(leaves, flags, strict=True) if flag]
    vector, unravel = ravel_pytree(chosen)

    def rebuild(vector: Array) -> T:
        new = iter(unravel(vector))
        return jax.tree.unflatten(
            structure,
            [
                next(new).astype(jnp.result_type(leaf)) if flag else leaf
                for leaf, flag in zip(leaves, flags, strict=True)
            ],
        )

    return vector.astype(real()), rebuild


GROUPS = 128
"""Families are dealt into this many independent groups, whose scatter gives the standard error."""
