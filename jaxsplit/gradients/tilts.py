"""The parameters that tilt an input's law within its support, and the density that they move."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from ..base.derivatives import any_flagged
from ..base.records import evolve
from ..inputs import GaussianCopula, matrices
from ..inputs.law import Law
from ..inputs.structure import Joint


def with_tilts(law: Law, source: Law) -> Law:
    return evolve(law, **{name: getattr(source, name) for name in law.tilting})


def is_tilted(flags: Law) -> bool:
    return any_flagged([getattr(flags, name) for name in flags.tilting])


def is_shifted(flags: Law) -> bool:
    return any_flagged(evolve(flags, **dict.fromkeys(flags.tilting)))


def is_tilted_copula(flags: Law) -> bool:
    """Whether this is a copula with a density, none of whose marginals moves its support."""
    if not isinstance(flags, GaussianCopula) or flags.factor is not None:
        return False
    return any_flagged(flags) and not any(map(is_shifted, Joint(flags.marginals).parts))


def copula_log_density(fixed: Law, moved: Law, flags: Law, latent: Array) -> Array:
    """A function of `moved` that, where it equals `fixed`, has the gradient of the log density of
    the input `fixed.decode(latent)`."""
    assert isinstance(fixed, GaussianCopula) and isinstance(moved, GaussianCopula)
    assert isinstance(flags, GaussianCopula)
    fixed_scores = Joint(fixed.marginals).split(matrices.correlate(fixed.correlation, None, latent))
    others = (Joint(copula.marginals).parts for copula in (moved, flags))
    of_marginals = jnp.zeros((), latent.dtype)
    moved_scores = []
    for (law, scores), source, flagged in zip(fixed_scores, *others, strict=True):
        if is_tilted(flagged):
            tilted = with_tilts(law, source)
            x, slope = jax.jvp(law.decode, (scores,), (jnp.ones_like(scores),))
            of_marginals += tilted.log_likelihood(x)
            # One step of Newton's method gives the normal scores of `x` to first order.
            scores -= jnp.ravel((tilted.decode(scores) - x) / slope)
        moved_scores.append(scores)
    scores = jnp.concatenate(moved_scores)
    factor = jnp.linalg.cholesky(moved.correlation)
    independent = solve_triangular(factor, scores, lower=True)
    of_copula = jnp.sum(scores**2 - independent**2) / 2 - jnp.log(jnp.diag(factor)).sum()
    return of_marginals + of_copula
