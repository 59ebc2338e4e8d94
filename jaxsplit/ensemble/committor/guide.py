"""A learned guide as its user holds it: a function of the time and of the user's own state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...backend.tracing import real_scalar
from ...base.formatting import Table
from ...base.records import Record, static
from ...base.types import Function, Real, Tree, real
from ...processes.problems import FirstPassage, orient
from .chernoff import Outlook
from .features import Frame, numbers_of
from .learned import Learned
from .network import Network


class Guide(Table, Record):
    """A learned `guide(t, x)`: an estimate of the log probability of the event from `x`.

    Args:
        family: `family(params, t, x)`, the log probability up to scale and offset.
        params: The fitted parameters of the family.
        line: The slope and offset that turn the family's value into a log probability.
        cost: The steps that training simulated.

    Examples:
        >>> import jaxsplit as js
        >>> guide = js.placement.Guide(lambda a, t, x: a * x, params=2.0, line=(1.0, -8.0), cost=0)
        >>> float(guide(0.0, 3.0))
        -2.0
    """

    family: Function
    params: Tree
    line: Any
    cost: int

    def __call__(self, t: Real, x: Tree) -> Array:
        value = real_scalar("family", self.family(self.params, t, x))
        return self.line[0] * value + self.line[1]

    def table_rows(self) -> list[tuple[str, str]]:
        count = sum(np.size(leaf) for leaf in jax.tree.leaves(self.params))
        return [("parameters", f"{count:,}"), ("training cost", f"{self.cost} steps")]


class _NetworkFamily(Record):
    """The default network as a `family`, with the score that is one of its inputs."""

    score: Function
    frame: Frame
    sign: int = static()
    outlook: Outlook | None = None

    def __call__(self, network: Network, t: Real, x: Tree) -> Array:
        if (numbers := numbers_of(x).size) != self.frame.centre.size:
            raise ValueError(
                f"This guide was learned for a state of {self.frame.centre.size} numbers, and is "
                f"given one of {numbers}. Use it on the problem that it was learned for."
            )
        height = self.sign * real_scalar("score", self.score(x)).astype(real())
        return network(self.frame, jnp.asarray(t, real()), x, height, self.outlook)


def network_guide(learned: Learned[Network], problem: FirstPassage) -> Guide:
    """The guide that was learned for `problem`."""
    return Guide(
        family=_NetworkFamily(problem.score, learned.frame, orient(problem.event), learned.outlook),
        params=learned.weights,
        line=np.array([1, learned.offset], real()),
        cost=int(learned.cost),
    )
