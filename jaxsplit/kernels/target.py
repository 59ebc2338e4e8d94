"""An exceedance problem, traced: what a kernel's chains explore."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.records import Record, static
from ..core.tracing import Traced, real_scalar, trace
from ..core.types import Function, Tree, real
from ..engine.precision import beside_integers
from ..engine.selection import successor
from ..inputs.structure import Joint
from ..problems.blackboxes import Blackbox
from ..problems.kinds import Exceedance, orient


class Target(Record):
    law: Joint
    score: Traced | Blackbox
    threshold: Any
    exact_threshold: Array | None
    """For a black box, the two words of the threshold in float64."""
    event: str = static()

    @property
    def goal(self) -> Array:
        goal = orient(self.event) * jnp.asarray(self.threshold, real())
        return goal if self.event.endswith("=") else successor(goal)

    @property
    def blackbox(self) -> Blackbox | None:
        return self.score if isinstance(self.score, Blackbox) else None

    def numbers(self, problem: Exceedance) -> dict[str, Tree]:
        """The user's numbers that the run must be able to hold."""
        factors = [getattr(law, "factor", None) for law in self.law.parts]
        return {
            "inputs": [a if b is None else b for a, b in zip(self.law.parts, factors, strict=True)]
        }

    @property
    def example(self) -> Tree:
        """The shapes of one input."""
        return example(self.law)

    def levels(self, inputs: Tree, active: Array, first: bool = False) -> Array:
        """The level of each row: NaN if its input is, whatever the score makes of that.

        A black box is called on the active rows alone. `first` marks a first generation.
        """
        broken = jnp.zeros(active.shape, bool)
        for x in jax.tree.leaves(inputs) if first or self.law.can_be_nan else ():
            broken |= jnp.isnan(x).reshape(len(x), -1).any(1)
        if isinstance(self.score, Blackbox):
            scores = self.score.scores(inputs, active & ~broken, self.exact_threshold)
        else:
            scores = jax.vmap(self.score)(inputs).astype(real())
        return jnp.where(broken, jnp.nan, orient(self.event) * scores)


_decode_zero = jax.jit(lambda law: law.decode(jnp.zeros(law.size, real())))


def example(law: Joint) -> Tree:
    """The shapes of one value of `law`."""
    shapes = _decode_zero.eval_shape(law)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), shapes)


def trace_score(score: Function, x: Tree) -> Traced:
    remedy = "Write it with `jax.numpy`, or wrap it as `js.blackbox(score)`."
    return trace("score", score, x, call=lambda f, x: real_scalar("score", f(x)), remedy=remedy)


def trace_target(problem: Exceedance) -> Target:
    """Trace the score, so that a mistake shows before anything compiles."""
    law, score = Joint(problem.inputs), problem.score
    if not isinstance(score, Blackbox):
        score = trace_score(score, example(law))
        return Target(law, score, beside_integers(problem.threshold), None, problem.event)
    known = isinstance(problem.threshold, float) and np.isfinite(problem.threshold)
    words: Any = np.array([problem.threshold]).view(np.uint32) if known else None
    return Target(law, score, problem.threshold, words, problem.event)
