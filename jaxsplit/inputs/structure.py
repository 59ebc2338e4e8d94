"""Several laws as one: independent in any pytree, or joined by a copula."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import checks
from ..engine.arrays import Tree
from ..engine.noise import Stream, normals
from ..records import settle
from .law import Law, Marginal
from .scipy_laws import from_scipy
from .vectors import correlate, positive_definite


def is_law(value: Any) -> bool:
    return isinstance(value, Law)


def as_laws(inputs: Tree, name: str = "inputs") -> Tree:
    """Check a pytree of laws, and convert SciPy's."""

    def convert(value: Any) -> Law:
        law = value if is_law(value) else from_scipy(value)
        if law is None:
            raise TypeError(
                f"`{name}` must hold laws, such as `js.inputs.Normal(0, 1)` or "
                f"`scipy.stats.norm(0, 1)`, not {value!r}. Put constants in the score."
            )
        return law

    laws = jax.tree.map(convert, inputs, is_leaf=lambda x: x is None or is_law(x))
    if not jax.tree.leaves(laws, is_law):
        raise ValueError(f"`{name}` is empty. Pass at least one law.")
    return laws


class Joint(Law):
    """A pytree of independent laws, over one flat latent vector."""

    laws: Tree

    @property
    def parts(self) -> list[Law]:
        return jax.tree.leaves(self.laws, is_law)

    @property
    def gaussian(self) -> bool:  # type: ignore[override]
        return all(part.gaussian for part in self.parts)

    @property
    def discrete(self) -> bool:  # type: ignore[override]
        return all(part.discrete for part in self.parts)

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    def split(self, latent: Any) -> list[tuple[Law, Any]]:
        """Each law with its own stretch of the last axis of `latent`."""
        ends = itertools.accumulate(part.size for part in self.parts)
        return [(p, latent[..., e - p.size : e]) for p, e in zip(self.parts, ends, strict=True)]

    def assemble(self, values: list[Tree]) -> Tree:
        """The laws' values, in the user's structure."""
        return jax.tree.unflatten(jax.tree.structure(self.laws, is_law), values)

    def _decode(self, latent: Array) -> Tree:
        return self.assemble([part._decode(z) for part, z in self.split(latent)])

    def _draw(self, streams: Stream, counter: int) -> Array:
        if self.gaussian:
            return normals(streams, counter, self.size)
        draws = [part._draw(streams, counter + i) for i, part in enumerate(self.parts)]
        return jnp.concatenate(draws, axis=1)

    def _log_prior(self, latent: Array) -> Array:
        return jnp.asarray(sum(part._log_prior(z) for part, z in self.split(latent)))


class GaussianCopula(Law):
    """Inputs with these marginal laws, whose normal scores have this correlation matrix.

    `marginals` is a tuple, list or dict of laws, and the value has the same structure. Rows of
    the matrix follow the order in which the laws are written, in a dict too.
    """

    marginals: Tree
    correlation: Any

    def __post_init__(self) -> None:
        joint = Joint(as_laws(self.marginals, "marginals"))
        if not all(isinstance(part, Marginal) for part in joint.parts):
            raise TypeError("`marginals` must be laws of single variables, such as `Gumbel(0, 1)`.")
        matrix = positive_definite("correlation", self.correlation, joint.size)
        if not checks.is_traced(matrix) and not np.allclose(np.diag(matrix), 1):
            raise ValueError("`correlation` must have ones on its diagonal: it is no covariance.")
        # JAX sorts the keys of a dict, which would silently shuffle the user's rows.
        written = _number(self.marginals, joint.laws, itertools.count())
        order = np.concatenate(jax.tree.leaves(written))
        settle(self, marginals=joint.laws, correlation=matrix[order][:, order])

    @property
    def size(self) -> int:
        return Joint(self.marginals).size

    def _decode(self, latent: Array) -> Tree:
        return Joint(self.marginals)._decode(correlate(self.correlation, latent))


def _number(written: Tree, laws: Tree, rows: Any) -> Tree:
    """`laws`, each replaced by its row numbers in the order of writing."""
    if is_law(laws):
        return np.fromiter(rows, int, laws.size)
    if isinstance(written, dict):
        numbered = {key: _number(written[key], laws[key], rows) for key in written}
        return [numbered[key] for key in laws]
    if isinstance(written, tuple | list):
        return [_number(a, b, rows) for a, b in zip(written, laws, strict=True)]
    return [np.fromiter(rows, int, law.size) for law in jax.tree.leaves(laws, is_law)]
