"""Branched paths, kept as trees of states, on which the level sets of any guide can be tried.

Reach, cost and second moment are each a sum of masses over the nodes whose paths have, or have not,
come to a level. The masses do not depend on the guide. Only the nodes' peaks do.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..backend.tracing import real_scalar
from ..base.arrays import indices, take
from ..base.records import stored
from ..base.types import Floats, Function, Ints, Real, Tree, real

GROUPS = 16
"""Roots are dealt into this many groups, whose differences give the errors."""
_FARTHEST = 1e30
"""A guide is clipped to this, so that differences of its values stay finite."""


@stored("Forest", "parent time states peak masses ends")
class Forest(NamedTuple):
    """Every field is shaped (groups, nodes, ...). Spare nodes repeat a root, and have no mass."""

    parent: Ints
    """A root is its own."""
    time: Floats
    states: Tree
    peak: Floats
    """The highest of the pilot's own levels so far."""
    masses: Floats
    """In units of the root of p, which keeps both 1 and p within float32. Each group's stand for
    the whole."""
    ends: Ints
    """Some last nodes of paths. This one is shaped (groups, paths)."""


@stored("Forests", "plain successful at_start share common_error")
class Forests(NamedTuple):
    plain: Forest
    """Paths under the process's own law. A node's masses are the chance of the paths that fail
    there, and the mean number of steps from it to its children."""
    successful: Forest
    """Paths to the event. A node's mass is the mean rise from it to its children of f, the chance
    of the event from a state."""
    at_start: Floats
    share: Floats
    """For each group, its share of the successful paths; and that times their mean f at the
    start."""
    common_error: Real
    """The relative error that the estimates of p and f bring to every second moment."""

    def of_groups(self, groups: Array) -> "Forests":
        return Forests(*take(self[:4], groups), self.common_error)


def _highest_ancestors(parent: Array, levels: Array) -> Array:
    """For each node, the one with the highest level on the way from its root. Each pass doubles
    the stretch that has been looked at."""

    def double(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        ancestor, highest, peak, _ = carry
        further, earlier, earlier_peak = take((ancestor, highest, peak), ancestor)
        highest = jnp.where(earlier_peak >= peak, earlier, highest)
        return further, highest, jnp.maximum(peak, earlier_peak), jnp.any(further != ancestor)

    start = (parent, indices(parent.size), levels, jnp.array(True))
    last = lax.while_loop(lambda carry: carry[3], double, start)
    return double(last)[1]


@jax.jit
def _peaks(parent: Array, levels: Array) -> Array:
    def of_group(group: tuple[Array, Array]) -> Array:
        parent, levels = group
        return take(levels, _highest_ancestors(parent, lax.stop_gradient(levels)))

    return lax.map(of_group, (parent, jnp.clip(levels, -_FARTHEST, _FARTHEST)))


def peaks_of(guide: Function, forest: Forest) -> Array:
    """The highest value of `guide(t, x)` on the way to each node."""

    @jax.checkpoint  # A gradient then holds the guide's inner values for one group at a time.
    def levels(group: tuple[Array, Tree]) -> Array:
        return jax.vmap(lambda t, x: real_scalar("guide", guide(t, x)).astype(real()))(*group)

    return _peaks(forest.parent, lax.map(levels, (forest.time, forest.states)))
