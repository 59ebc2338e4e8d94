"""Starts that are laws, or hold laws among their leaves."""

import jax

from ..base.types import Tree
from ..inputs.scipy_laws import from_scipy
from ..inputs.structure import as_laws, is_law


def holds_laws(start: Tree) -> bool:
    return any(map(is_law, jax.tree.leaves(start, is_law)))


def with_laws(start: Tree) -> Tree:
    """`start` as it is; or if it holds a law, as a pytree of laws with its numbers as constants."""
    if not callable(start) or hasattr(start, "rvs"):
        leaves = jax.tree.leaves(start, is_law)
        if any(is_law(leaf) or from_scipy(leaf) is not None for leaf in leaves):
            return as_laws(start, "start")
    return start
