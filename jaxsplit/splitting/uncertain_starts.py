"""Moves of whole paths, which explore a start that is drawn from a law.

A child keeps its parent's start, so branching alone could only choose among the first draws. Here
a child also proposes a nearby start, runs a whole new path from it, and takes that path if it
reaches the level too. The proposal is reversible for the law of paths, so the law given the level
stays as it is. It is often accepted just where the start is what drives the event.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..base import purposes
from ..base.arrays import choose, indices, put, take, zeros
from ..base.noise import Stream, derive, members, normals
from ..base.types import real
from ..processes.passage import Passage
from .space import Offspring, Particles, Report

_STEPS = (0.6, 0.3, 0.15)
"""The sizes of a child's Crank-Nicolson moves. They suit starts from two to eight deviations out,
and are fixed so that they add no bias."""

Branch = Callable[[Stream, Particles, Particles, Offspring], tuple[Particles, Report]]
"""(stream, source, into, offspring) -> the population with those children, and the report."""


def _proposals(
    passage: Passage, stream: Stream, step: Array, source: Particles, latent: Array
) -> Particles:
    """`source`, with new starts near `latent` in its first rows."""
    rows = indices(len(latent))
    noise = normals(members(derive(stream, 0, purposes.START), rows), 0, latent.shape[1])
    latent = jnp.sqrt(1 - step**2) * latent + step * noise
    starts = jax.vmap(passage.origin_at)(latent)
    old = source.body
    birth, end, latent = put(
        (old.birth, old.end, old.latent), rows, (starts, starts, latent), rows >= 0
    )
    return source._replace(body=old._replace(birth=birth, end=end, latent=latent))


def branch_and_move(
    passage: Passage,
    branch: Branch,
    stream: Stream,
    source: Particles,
    into: Particles,
    offspring: Offspring,
) -> tuple[Particles, Report]:
    """Make the children by `branch`, and then move each of them several times.

    Both are passes of one loop, so that every path and its replays share one compiled body.
    """
    jobs = indices(offspring.slots.size)
    is_first_generation = offspring.targets[0] == -jnp.inf

    def one_pass(number: Array, carry: tuple[Particles, Report]) -> tuple[Particles, Report]:
        particles, report = carry
        branching = number == 0
        own = derive(stream, number, purposes.START)
        step = jnp.array(_STEPS, real())[jnp.maximum(number - 1, 0)]
        latent = take(particles.body.latent, offspring.slots)
        fresh = offspring._replace(
            parents=jobs,
            targets=jnp.full_like(offspring.targets, -jnp.inf),
            total=jnp.where(report.ok & ~is_first_generation, offspring.total, 0),
        )
        parents, children = choose(
            branching, (source, offspring), (_proposals(passage, own, step, source, latent), fresh)
        )
        made, cost = branch(own, parents, particles, children)
        made = take(made, offspring.slots)
        accepted = (jobs < children.total) & (branching | (made.level >= offspring.targets))
        return put(particles, offspring.slots, made, accepted), report.plus(cost)

    start = (into, Report.empty(zeros(passage.example)))
    return lax.fori_loop(jnp.int32(0), jnp.int32(1 + len(_STEPS)), one_pass, start)
