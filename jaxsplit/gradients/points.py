"""The gradient of an exceedance probability, from the last population.

A parameter that tilts an input's law within its support gives a likelihood ratio: the mean, over
the hits, of the gradient of the log density. Any other parameter moves the failure boundary in
latent space, and gives the density of the score there times the boundary's mean speed.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..core.derivatives import GROUPS, any_flagged, flagged_parameters, no_derivative
from ..core.records import evolve
from ..core.types import Tree, real
from ..engine.arrays import count, indices, take
from ..engine.selection import kth_smallest, positions
from ..host.scores import HostScore
from ..inputs import Density, GaussianCopula
from ..inputs.law import Law
from ..inputs.structure import Joint
from ..kernels.target import Target
from ..loop.state import State
from ..particles.points import Points
from ..problems.kinds import orient
from .terms import Gradient, group_sums, ratio


def _with_tilts(law: Law, source: Law) -> Law:
    return evolve(law, **{name: getattr(source, name) for name in law.tilting})


def _tilted(flags: Law) -> bool:
    return any_flagged([getattr(flags, name) for name in flags.tilting])


def _shifted(flags: Law) -> bool:
    return any_flagged(evolve(flags, **dict.fromkeys(flags.tilting)))


def check(space: Points, flags: Target) -> None:
    """Refuse the derivatives that are known beforehand not to exist."""
    score = space.target.score
    shifted = any(map(_shifted, flags.law.parts))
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
    if shifted and (isinstance(score, HostScore) or not space.kernel.latent):
        raise no_derivative(
            "a parameter that moves an input's support or transform",
            "that needs a score written in JAX, and a built-in kernel.",
        )
    lattice = not isinstance(score, HostScore) and score.output.dtype.kind != "f"
    if lattice and (shifted or flags.threshold or any_flagged(flags.score)):
        raise no_derivative(
            "the threshold or the boundary of an integer score", "the probability moves by jumps."
        )


def _boundary_weights(
    state: State, goal: Array, hit: Array, log_p: Array, mass: Array | None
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


def slope(space: Points, flags: Target, state: State, mass: Array | None, log_p: Array) -> Gradient:
    """The gradient of log p over the flagged leaves of `space.target`. Particles weigh `mass`, or
    all the same."""
    fixed = space.target
    flagged = flags.law.parts
    vector, rebuild = flagged_parameters(fixed, jax.tree.leaves(flags))
    hit = state.occupied & (state.particles.level >= space.goal)
    deforms = any_flagged(flags.score) or any(map(_shifted, flagged))
    weights = jnp.zeros(hit.shape, real())
    exists = jnp.array(True)
    if deforms or flags.threshold:
        weights, exists = _boundary_weights(state, space.goal, hit, log_p, mass)
    mass = jnp.ones(hit.shape, real()) if mass is None else mass

    def tilt(vector: Array, particle: Tree) -> Array:
        structure: Any = jax.tree.structure(fixed.law.laws, lambda x: isinstance(x, Law))
        x = structure.flatten_up_to(space.kernel.decode(fixed, particle))
        laws = zip(fixed.law.parts, rebuild(vector).law.parts, flagged, x, strict=True)
        terms = (_with_tilts(a, b).log_likelihood(value) for a, b, f, value in laws if _tilted(f))
        return jnp.asarray(sum(terms), real())

    def margin(vector: Array, particle: Tree) -> Array:
        target = rebuild(vector)
        score = 0.0
        if deforms:
            laws = [
                _with_tilts(b, a) for a, b in zip(fixed.law.parts, target.law.parts, strict=True)
            ]
            target = evolve(target, law=Joint(fixed.law.assemble(laws)))
            score = target.score(space.kernel.decode(target, particle)).astype(real())
        return orient(fixed.event) * (score - target.threshold)

    weights = jnp.where(weights != 0, weights * mass, 0)
    hit_mass = jnp.where(hit, mass, 0)

    # In batches, since each particle has a whole gradient of its own.
    width = max(1, min(hit.size, 4096, 2**22 // max(vector.size, fixed.law.size)))

    def add(batch: Array, totals: Any) -> Any:
        rows = batch * width + indices(width)
        particle, ancestor, inside, weight = take(
            (state.particles.body, state.ancestor, hit_mass, weights), rows
        )
        tilts, speeds = (jax.vmap(jax.grad(f), (None, 0))(vector, particle) for f in (tilt, margin))
        near = (rows < hit.size) & (weight != 0)
        sums = group_sums(inside[:, None] * tilts, ancestor, (rows < hit.size) & (inside > 0))
        sums += group_sums(weight[:, None] * speeds, ancestor, near)
        return totals[0] + sums, totals[1] | jnp.any(near[:, None] & (speeds != 0), 0)

    start = jnp.zeros((GROUPS, vector.size), real()), jnp.zeros(vector.size, bool)
    sums, felt = lax.fori_loop(0, math.ceil(hit.size / width), add, start)
    # A parameter that no sample feels acts through a jump, if at all: zero would be a guess.
    seen = rebuild(felt.astype(real()))
    pairs = [(seen.score, flags.score)]
    pairs += [
        tuple(evolve(x, **dict.fromkeys(x.tilting)) for x in pair)  # type: ignore[misc]
        for pair in zip(seen.law.parts, flagged, strict=True)
    ]
    for leaf, flag in zip(*(jax.tree.leaves([p[i] for p in pairs]) for i in (0, 1)), strict=True):
        if flag is True:
            exists &= jnp.any(leaf != 0)
    return Gradient(*ratio(sums, state.ancestor, hit_mass), exists)
