"""Several laws as one: independent in any pytree, or joined by a copula."""

import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import KW_ONLY
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base import checks
from ..base.noise import Stream, normals
from ..base.records import derived, set_fields, static
from ..base.types import Floats, Tree, real
from . import correlations, matrices
from .continuous import Normal
from .law import Constant, Law, Marginal
from .scipy_laws import from_scipy


def is_law(value: object) -> bool:
    return isinstance(value, Law)


def as_laws(inputs: Tree, name: str = "inputs") -> Tree:
    """Check a pytree of laws, and convert SciPy's."""

    def convert(value: Any) -> Law:
        law = value if isinstance(value, Law) else from_scipy(value)
        if law is None and isinstance(value, int | float | np.number | np.ndarray | jax.Array):
            whole = np.result_type(getattr(value, "dtype", type(value))).kind in "biu"
            fits = whole and (checks.is_traced(value) or np.all(np.abs(value) < 2**31))
            return Constant(value if fits else checks.numbers(name, value))
        if law is None:
            raise TypeError(
                f"`{name}` must hold laws, such as `js.inputs.Normal(0, 1)` or "
                f"`scipy.stats.norm(0, 1)`, or numbers, not {value!r}."
            )
        return law

    laws = jax.tree.map(convert, inputs, is_leaf=lambda x: x is None or is_law(x))
    if not any(law.size for law in jax.tree.leaves(laws, is_law)):
        raise ValueError(f"`{name}` holds nothing random. Pass at least one law.")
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

    @property
    def on_host(self) -> bool:  # type: ignore[override]
        return any(part.on_host for part in self.parts)

    @property
    def can_be_nan(self) -> bool:  # type: ignore[override]
        return any(part.can_be_nan for part in self.parts)

    def rounding(self) -> Array:
        return jnp.stack([part.rounding() for part in self.parts]).max()

    def direction(self, latent: Array | None, value: Tree, other: Tree) -> Tree:
        latents = [None] * len(self.parts) if latent is None else [z for _, z in self.split(latent)]
        rows = zip(self.parts, latents, *map(self.values_of, (value, other)), strict=True)
        return self.assemble([part.direction(z, x, y) for part, z, x, y in rows])

    def split(self, latent: Floats) -> list[tuple[Law, Any]]:
        """Each law with its own stretch of the last axis of `latent`."""
        ends = itertools.accumulate(part.size for part in self.parts)
        return [(p, latent[..., e - p.size : e]) for p, e in zip(self.parts, ends, strict=True)]

    def values_of(self, value: Tree) -> list[Tree]:
        """Each law's own part of a value."""
        structure: Any = jax.tree.structure(self.laws, is_law)
        return structure.flatten_up_to(value)

    def assemble(self, values: Sequence[Tree]) -> Tree:
        """The laws' values, in the user's structure."""
        return jax.tree.unflatten(jax.tree.structure(self.laws, is_law), values)

    def decode(self, latent: Array) -> Tree:
        return self.assemble([part.decode(z) for part, z in self.split(latent)])

    def draw(self, streams: Stream, counter: int) -> Array:
        if self.gaussian:
            return normals(streams, counter, self.size)
        draws = [part.draw(streams, counter + i) for i, part in enumerate(self.parts)]
        # A sampler may have been traced in float32, before a run went over to float64.
        return jnp.concatenate(draws, axis=1).astype(real())

    def log_prior(self, latent: Array) -> Array:
        return jnp.asarray(sum(part.log_prior(z) for part, z in self.split(latent)))


class GaussianCopula(Law):
    """Inputs with these marginal laws, whose normal scores are jointly normal.

    Args:
        marginals: A tuple, list or dict of laws. A value has the same structure.
        correlation: A matrix, which may be singular. Its rows follow the order in which the laws
            are written, in a dict too. One with pandas labels is matched to the names of the
            marginals.
        kind: What the matrix measures: the normal scores' correlation, or the inputs' own by
            `"pearson"`, `"spearman"` or `"kendall"`. The law holds it converted to the first.

    Examples:
        >>> import jaxsplit as js
        >>> loads = {"wind": js.inputs.Gumbel(25, 3), "wave": js.inputs.Weibull(2, 4)}
        >>> law = js.inputs.GaussianCopula(loads, [[1, 1 / 3], [1 / 3, 1]], kind="kendall")
        >>> round(float(law.correlation[0, 1]), 3)
        0.5

    References:
        Liu and Der Kiureghian, "Multivariate distribution models with prescribed marginals and
        covariances".
    """

    marginals: Tree
    correlation: Floats
    _: KW_ONLY
    kind: str = static(default="normal")
    factor: Floats | None = derived(default=None)

    def __post_init__(self) -> None:
        checks.choice("kind", self.kind, correlations.KINDS)
        joint = Joint(as_laws(self.marginals, "marginals"))
        if np.shape(self.correlation)[:1] != (joint.size,):  # Then constants have rows too.
            parts = [Normal(x.value, 0) if isinstance(x, Constant) else x for x in joint.parts]
            joint = Joint(joint.assemble(parts))
        if not all(isinstance(part, Marginal | Constant) for part in joint.parts):
            raise TypeError("`marginals` must be laws of single variables, such as `Gumbel(0, 1)`.")
        names = _names(self.marginals, joint.laws)
        matrix = matrices.semidefinite("correlation", self.correlation, joint.size, names)
        if not checks.is_traced(matrix) and not np.allclose(np.diag(matrix), 1):
            raise ValueError("`correlation` must have ones on its diagonal: it is no covariance.")
        # JAX sorts the keys of a dict, which would silently shuffle the user's rows.
        written = _number(self.marginals, joint.laws, itertools.count())
        order = np.concatenate(jax.tree.leaves(written))
        matrix = matrix[order][:, order]
        if self.kind != "normal":
            labels = [repr(names[row]) if names else f"input {row}" for row in order]
            matrix = correlations.to_normal_space(self.kind, matrix, joint.parts, labels)
            set_fields(self, kind="normal")
        set_fields(
            self, marginals=joint.laws, correlation=matrix, factor=matrices.exact_factor(matrix)
        )

    @property
    def on_host(self) -> bool:  # type: ignore[override]
        return Joint(self.marginals).on_host

    def normal_scores(self) -> Array:
        return matrices.correlate(self.correlation, self.factor, jnp.eye(self.size))

    def rounding(self) -> Array:
        return Joint(self.marginals).rounding()

    def direction(self, latent: Array | None, value: Tree, other: Tree) -> Tree:
        return Joint(self.marginals).direction(None, value, other)

    @property
    def size(self) -> int:
        return Joint(self.marginals).size

    def decode(self, latent: Array) -> Tree:
        return Joint(self.marginals).decode(
            matrices.correlate(self.correlation, self.factor, latent)
        )


def _names(written: Tree, laws: Any) -> list[Hashable] | None:
    """The name of each row, in the order of writing, if the marginals have names."""
    if hasattr(written, "_asdict"):
        written = written._asdict()
        laws = laws._asdict()
    if not isinstance(written, dict):
        return None
    return [name for name in written for _ in range(Joint(laws[name]).size)]


def _number(written: Tree, laws: Any, rows: Iterator[int]) -> Tree:
    """`laws`, each replaced by its row numbers in the order of writing."""
    if is_law(laws):
        return np.fromiter(rows, int, laws.size)
    if isinstance(written, dict):
        numbered = {key: _number(written[key], laws[key], rows) for key in written}
        return [numbered[key] for key in laws]
    if isinstance(written, tuple | list):
        return [_number(a, b, rows) for a, b in zip(written, laws, strict=True)]
    return [np.fromiter(rows, int, law.size) for law in jax.tree.leaves(laws, is_law)]
