"""The gradient of an exceedance probability, from the last population.

A parameter that tilts an input's law within its support gives a likelihood ratio: the mean, over
the hits, of the gradient of the log density. Any other parameter moves the failure boundary in
latent space, and gives the density of the score there times the boundary's mean speed.
"""

import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from ..backend.traced import traced_in
from ..base.arrays import count, indices, take
from ..base.derivatives import GROUPS, any_flagged, flagged_parameters, no_derivative
from ..base.records import evolve
from ..base.types import Floats, Real, Tree, real
from ..inputs import Density, GaussianCopula, matrices
from ..inputs.law import Law
from ..inputs.structure import Joint
from ..kernels.target import Target
from ..parallel.selection import kth_smallest, positions
from ..processes.problems import orient
from ..splitting.points import Points
from ..splitting.state import State
from . import steps
from .terms import Gradient, group_sums, ratio

_MOST_ROWS = 4096
_MOST_NUMBERS = 2**22
"""Each particle has a whole gradient of its own, so they go in batches within these limits."""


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


def _by_ratio(space: Points, flags: Law) -> bool:
    """Whether a copula's gradient is a likelihood ratio. Where the score has a gradient, the
    boundary's speed serves, for any of its parameters."""
    return space.target.traced_score is None and space.kernel.latent and is_tilted_copula(flags)


def _shifts(space: Points, flags: Target) -> bool:
    return any(is_shifted(law) and not _by_ratio(space, law) for law in flags.law.parts)


def check(space: Points, flags: Target) -> None:
    """Refuse the derivatives that are known beforehand not to exist."""
    score = space.target.traced_score
    shifted = _shifts(space, flags)
    for law, flagged in zip(space.target.law.parts, flags.law.parts, strict=True):
        if isinstance(law, Density) and any_flagged(flagged):
            raise no_derivative(
                "a parameter of a `Density`",
                "its constant and its support are unknown. Write the law as a `Transformed`.",
            )
        copula = isinstance(law, GaussianCopula) and Joint(law.marginals).parts
        if copula and any_flagged(flagged) and any(part.discrete for part in copula):
            raise no_derivative(
                "a copula with discrete marginals", "its inputs move only by jumps."
            )
    if shifted and (score is None or not space.kernel.latent):
        raise no_derivative(
            "a parameter that moves an input's support or transform, or a singular law",
            "that needs a score written in JAX, and a built-in kernel.",
        )
    if score is None and any_flagged(flags.score):
        raise no_derivative("the thresholds of a black-box system", "write its scores in JAX.")
    lattice = score is not None and score.output.dtype.kind != "f"
    if lattice and (shifted or flags.threshold or any_flagged(flags.score)):
        raise no_derivative(
            "the threshold or the boundary of an integer score", "the probability moves by jumps."
        )


def _boundary_weights(
    state: State, goal: Array, hit: Array, log_p: Floats, mass: Array | None
) -> tuple[Array, Array]:
    """A kernel whose sum estimates the density of the levels at `goal`; and whether one exists.

    It is a local quadratic fit, which needs no correction where its window is one-sided.
    """
    levels = state.particles.level
    occupied = state.occupied
    span = 1.2 * jnp.minimum(1, (state.size / 1e4) ** (-1 / 7))  # In log probability.
    share = jnp.minimum(-jnp.expm1(-span), 3 * jnp.expm1(-log_p))
    of_hits = jnp.where(hit, levels, jnp.inf)
    if mass is None:
        edge = kth_smallest(of_hits, jnp.maximum(share * count(hit), 1).astype(jnp.int32))
        start = 2 * goal - edge
    else:
        ordered, masses = lax.sort((of_hits, jnp.where(hit, mass, 0)), num_keys=1)
        edge = ordered[count(jnp.cumsum(masses) < share * masses.sum())]
        # A proposal has few draws short of the event. At this depth the cubic term has no bias.
        start = goal - 0.127 * (edge - goal)
    start = jnp.maximum(start, jnp.min(jnp.where(occupied, levels, goal)))
    start = jnp.minimum(start, goal)
    u, u0 = ((2 * x - start - edge) / (edge - start) for x in (levels, goal))
    legendre = 1 + 3 * u * u0 + 1.25 * (3 * u**2 - 1) * (3 * u0**2 - 1)
    inside = occupied & (levels >= start) & (levels <= edge)

    # Copies of one particle tie too. An atom is a tie between different inputs.
    tied = occupied & (levels == edge)
    rows = take(state.particles.body, positions(tied, 32))
    marks = sum(x.reshape(32, -1).astype(real()).sum(1) for x in jax.tree.leaves(rows))
    marks = jnp.sort(jnp.where(indices(32) < count(tied), marks, jnp.inf))
    atom = (count(marks[1:] > marks[:-1]) > 4) & (count(tied) > count(inside) // 500)
    atom |= count(tied) > jnp.maximum(count(inside) // 4, 30)
    return jnp.where(inside, legendre / (edge - start), 0), ~atom & (edge > start)


class _Terms:
    """The two functions of a particle whose gradients, in the flagged parameters, make up p's."""

    def __init__(self, space: Points, flags: Target) -> None:
        self.kernel = space.kernel
        self.fixed = space.target
        self.flags = flags
        self.by_ratio = [_by_ratio(space, law) for law in flags.law.parts]
        self.vector, self.rebuild = flagged_parameters(self.fixed, jax.tree.leaves(flags))
        self.deforms = any_flagged(flags.score) or _shifts(space, flags)
        """Whether the parameters move the failure boundary in latent space."""

    def tilt(self, vector: Array, particle: Tree) -> Array:
        """The log density of a particle's input."""
        law = self.fixed.law
        values: list[Any] = law.values_of(self.kernel.decode(self.fixed, particle))
        moved = self.rebuild(vector).law.parts
        laws = zip(law.parts, moved, self.flags.law.parts, values, strict=True)
        terms = [with_tilts(a, b).log_likelihood(value) for a, b, f, value in laws if is_tilted(f)]
        for place in np.flatnonzero(self.by_ratio):
            copula, latent = law.split(cast(Array, particle))[place]
            flags = self.flags.law.parts[place]
            terms.append(copula_log_density(copula, moved[place], flags, latent))
        return jnp.asarray(sum(terms), real())

    def margin(self, vector: Array, particle: Tree) -> Real:
        """How far a particle's score lies past the threshold."""
        target = self.rebuild(vector)
        score: Real = 0.0
        if self.deforms:
            assert target.traced_score is not None
            pairs = zip(self.fixed.law.parts, target.law.parts, strict=True)
            laws = [with_tilts(moved, fixed) for fixed, moved in pairs]
            x = self.kernel.decode(
                evolve(target, law=Joint(self.fixed.law.assemble(laws))), particle
            )
            score = target.traced_score(x).astype(real())
        return orient(self.fixed.event) * (score - target.threshold)

    def sums(self, state: State, hit_mass: Array, near_mass: Array) -> tuple[Array, Array]:
        """The weighted gradients, summed by group; and which parameters moved some margin."""
        total = hit_mass.size
        width = min(total, _MOST_ROWS, _MOST_NUMBERS // max(self.vector.size, self.fixed.law.size))
        width = max(width, 1)

        def add(batch: Array, totals: tuple[Array, Array]) -> tuple[Array, Array]:
            rows = batch * width + indices(width)
            particle, ancestor, inside, weight = take(
                (state.particles.body, state.ancestor, hit_mass, near_mass), rows
            )
            tilts = jax.vmap(jax.grad(self.tilt), (None, 0))(self.vector, particle)
            speeds = jax.vmap(jax.grad(self.margin), (None, 0))(self.vector, particle)
            near = (rows < total) & (weight != 0)
            sums = group_sums(inside[:, None] * tilts, ancestor, (rows < total) & (inside > 0))
            sums += group_sums(weight[:, None] * speeds, ancestor, near)
            return totals[0] + sums, totals[1] | jnp.any(near[:, None] & (speeds != 0), 0)

        start = jnp.zeros((GROUPS, self.vector.size), real()), jnp.zeros(self.vector.size, bool)
        return lax.fori_loop(0, math.ceil(total / width), add, start)

    def moves_steps(self, state: State, hit: Array, goal: Array) -> Array:
        """Whether the parameters move steps of the score, which no speed of the boundary shows."""
        if not (self.deforms and steps.may_have_steps(traced_in(self.fixed))):
            return jnp.array(False)
        # Hits lie in the order of their chains, so they are taken from all along the row.
        places = (indices(steps.POINTS) * (count(hit) / steps.POINTS)).astype(jnp.int32)
        rows = positions(hit)[places]
        spread = jnp.median(state.particles.level[rows]) - goal
        return steps.moves_steps(self.margin, self.vector, take(state.particles.body, rows), spread)

    def all_felt(self, felt: Array) -> Array:
        """A parameter that no sample feels acts through a jump, if at all. Zero is a guess."""

        def movers(target: Target) -> list[Array]:
            laws = [evolve(law, **dict.fromkeys(law.tilting)) for law in target.law.parts]
            moving = [
                law for law, by_ratio in zip(laws, self.by_ratio, strict=True) if not by_ratio
            ]
            return jax.tree.leaves([target.score, moving])

        pairs = zip(movers(self.rebuild(felt.astype(real()))), movers(self.flags), strict=True)
        each = [jnp.any(leaf != 0) for leaf, flag in pairs if flag is True]
        return jnp.stack([jnp.array(True), *each]).all()


def slope(
    space: Points, flags: Target, state: State, mass: Array | None, log_p: Floats
) -> Gradient:
    """The gradient of log p over the flagged leaves of `space.target`. Particles weigh `mass`, or
    all the same."""
    terms = _Terms(space, flags)
    hit = state.occupied & (state.particles.level >= space.goal)
    density = jnp.zeros(hit.shape, real())
    exists = jnp.array(True)
    if terms.deforms or flags.threshold:
        density, exists = _boundary_weights(state, space.goal, hit, log_p, mass)
    mass = jnp.ones(hit.shape, real()) if mass is None else mass
    hit_mass = jnp.where(hit, mass, 0)
    sums, felt = terms.sums(state, hit_mass, jnp.where(density != 0, density * mass, 0))
    exists &= terms.all_felt(felt) & ~terms.moves_steps(state, hit, space.goal)
    return Gradient(*ratio(sums, state.ancestor, hit_mass), exists)
