"""Random inputs as particles, renewed by Markov chain Monte Carlo."""

from typing import ClassVar, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..backend.inspection import out_of_range
from ..backend.native import native
from ..backend.precision import Rounding, tie_at, varies
from ..backend.traced import Traced
from ..base import platforms
from ..base.arrays import Counter, choose, count, indices, put, some, take
from ..base.noise import Stream, members
from ..base.records import evolve, static
from ..base.status import Status
from ..base.types import Tree, real
from ..kernels.flat_boundary import FlatBoundary
from ..kernels.kernel import Kernel
from ..kernels.metropolis import Tuning
from ..kernels.target import Target
from ..parallel.fusing import fused_loop, fused_scan
from .space import Mutated, Offspring, Particles, Report, Space, first_generation


class _Chains(NamedTuple):
    particles: Particles
    accepted: Array
    calls: Array


_Carry = tuple[_Chains, Tree]
"""Chains under way, and their kernel's tuning."""
_PLAIN_EVERY = 4
"""One move in this many is plain. Those tune the step, and carry chains across the boundary."""


def _aim(tuning: Tree, boundary: FlatBoundary | None, index: Array) -> tuple[Tree, Array]:
    """The tuning for one move of the chains, and whether that move redraws across `boundary`."""
    if boundary is None:
        return tuning, jnp.array(False)
    assert isinstance(tuning, Tuning)
    aimed = boundary.good & (index % _PLAIN_EVERY != 1)
    return tuning._replace(boundary=boundary._replace(good=aimed)), aimed


class Points(Space[Target]):
    """The space of an `Exceedance` problem."""

    target: Target
    kernel: Kernel
    lanes: int | None = static()
    calls_a_level: ClassVar[int] = 1

    @property
    def problem(self) -> Target:
        return self.target

    def with_problem(self, problem: Target) -> Self:
        return evolve(self, target=problem)

    @property
    def simple_loops(self) -> bool:
        return self.kernel.simple_loops

    def outcome(self, particles: Particles) -> tuple[Tree, None]:
        return jax.vmap(lambda s: self.kernel.decode(self.target, s))(particles.body), None

    def levels(self, states: Tree, active: Array, first: bool = False) -> Array:
        """Those of some states of chains; see `Target.levels`."""
        return self.target.levels(self.outcome(Particles(active, states))[0], active, first)

    def _report(
        self, particles: Particles, active: Array, calls: Array, accepted: Array, proposed: Array
    ) -> Report:
        bad = active & jnp.isnan(particles.level)
        return Report.empty(take(particles.body, jnp.argmax(bad)))._replace(
            cost=Counter.of(calls * self.calls_a_level),
            lane_steps=calls.astype(real()) * self.calls_a_level,
            accepted=accepted.astype(real()),
            proposed=proposed.astype(real()),
            status=jnp.where(some(bad), jnp.int32(Status.NAN), jnp.int32(Status.RUNNING)),
        )

    def rounding(
        self, particles: Particles, ancestor: Array, used: Array, boundary: Array
    ) -> Rounding:
        target = self.target
        score = cast(Traced | None, self.target.traced_score)
        dtype = real() if score is None else score.output.dtype
        tie = tie_at(boundary, particles.level, ancestor, used, dtype)
        if score is None:  # A black box meets its threshold in float64, where that is known.
            rounded = tie.on_grid & (target.exact_threshold is None)
        else:
            pair = take(particles, tie.rows)
            x, other = (take(self.outcome(pair)[0], jnp.int32(i)) for i in (0, 1))
            latent = take(pair.body, jnp.int32(0)) if self.kernel.latent else None
            rounded = tie.on_grid | out_of_range(score, x)
            if dtype.kind == "f":
                rounded |= varies(score, x, target.law.direction(latent, x, other))
        # Half a gap moves log p by the reliability index, which is about 4.
        share = jnp.maximum(jnp.where(rounded, tie.share, 0), 2 * target.law.rounding())
        return Rounding(share.astype(real()), jnp.array(False))

    def faulty_state(self, report: Report) -> Tree:
        return self.kernel.decode(self.target, report.faulty_state)

    def sample(self, stream: Stream, n: int, total: Array | int) -> Mutated:
        latent = self.target.law.draw(members(stream, indices(n)), 0)
        particles, report = self.score(latent, indices(n) < total)
        return Mutated(particles, self.kernel.init_tuning(self.target), report)

    def score(self, latent: Array, active: Array) -> tuple[Particles, Report]:
        states = jax.vmap(lambda z: self.kernel.encode(self.target, z))(latent)
        none = jnp.int32(0)
        particles = Particles(self.levels(states, active, first=True), states)
        return particles, self._report(particles, active, count(active), none, none)

    def init(self, stream: Stream, n: int) -> tuple[Mutated, Offspring]:
        return self.sample(stream, n, n), first_generation(n, 0)

    def _walk(
        self,
        tuning: Tree,
        streams: Stream,
        first: Array | int,
        steps: int,
        start: Particles,
        bounds: Array,
        active: Array,
        noise: Array | None = None,
    ) -> _Chains:
        """`steps` moves of each chain. The counts are by chain, so that no sum parts the moves."""
        if noise is None:
            noise = self.kernel.noise(streams, first + indices(steps), start.body)

        def move(index: Array, chains: _Chains) -> _Chains:
            levels, states = chains.particles
            live = active
            if self.target.blackbox:  # Once it has failed, it is left alone.
                live &= ~some(active & jnp.isnan(levels))
            moved = self.kernel.move(
                self.target,
                tuning,
                streams,
                jnp.int32(first + index),
                states,
                levels,
                bounds,
                live,
                None if noise is None else noise[index],
                self.levels,
            )
            return _Chains(
                Particles(moved.levels, moved.states),
                chains.accepted + moved.changed,
                chains.calls + moved.called,
            )

        none = jnp.zeros(active.shape, jnp.int32)
        weight = self._weight + (0 if noise is not None else 200)
        chains = native(lambda: fused_loop(move, _Chains(start, none, none), steps, weight))
        return chains._replace(
            accepted=chains.accepted.sum(dtype=jnp.int32), calls=chains.calls.sum(dtype=jnp.int32)
        )

    @property
    def _weight(self) -> int:
        """`Program.weight` of a move, roughly."""
        score = self.target.traced_score
        law = self.target.law
        simple = self.kernel.simple_loops and not law.can_be_nan
        return self.calls_a_level * (score.program.weight + 20) if simple and score else 1000

    def mutate(
        self,
        stream: Stream,
        tuning: Tree,
        source: Particles,
        into: Particles,
        offspring: Offspring,
        ceiling: Array | None = None,
    ) -> Mutated:
        width = self.lanes or min(platforms.settings().point_lanes, -(-offspring.slots.size // 4))
        steps = self.kernel.steps or self.kernel.default_steps
        alive = source.level >= offspring.targets[0]
        tuning = self.kernel.fit_scale(tuning, source.body, alive & (offspring.total > 0))

        def batch(carry: tuple[Array, Particles, Report]) -> tuple[Array, Particles, Report]:
            first, particles, report = carry
            jobs = first + indices(width)
            active = jobs < offspring.total
            slots, parents, bounds = take(
                (offspring.slots, offspring.parents, offspring.targets), jobs
            )
            streams = members(stream, jobs)
            chains = self._walk(tuning, streams, 0, steps, take(source, parents), bounds, active)
            made = self._report(
                chains.particles, active, chains.calls, chains.accepted, count(active) * steps
            )
            return first + width, put(particles, slots, chains.particles, active), report.plus(made)

        start = (jnp.int32(0), into, Report.empty(take(into.body, jnp.int32(0))))

        def unfinished(carry: tuple[Array, Particles, Report]) -> Array:
            return (carry[0] < offspring.total) & carry[2].ok

        _, particles, report = native(lambda: lax.while_loop(unfinished, batch, start))
        return Mutated(
            particles, self.kernel.tune(tuning, report.accepted, report.proposed), report
        )

    def chains(
        self,
        stream: Stream,
        tuning: Tree,
        source: Particles,
        seeds: Array,
        bound: Array,
        live: Array,
    ) -> Mutated:
        """A population as large as `source`, from a chain at each seed with every state kept."""
        n = source.level.size
        width = seeds.size
        steps = self.kernel.steps or 1
        streams = members(stream, indices(width))
        boundary = self.kernel.fit_boundary(source.body, source.level, source.level >= bound)

        length = -(-n // width)
        noise = self.kernel.noise(streams, indices(length * steps), take(source.body, seeds))

        def extend(carry: _Carry, index: Array) -> tuple[_Carry, Particles]:
            before, tuning = carry
            active = live & (index * width + indices(width) < n)
            now, aimed = _aim(tuning, boundary, index)
            after = self._walk(
                now,
                streams,
                index * steps,
                steps,
                before.particles,
                bound,
                active,
                None if noise is None else lax.dynamic_slice_in_dim(noise, index * steps, steps),
            )
            tuned = self.kernel.tune(tuning, after.accepted, count(active) * steps)
            tuning = choose(aimed, tuning, tuned)
            total = _Chains(
                after.particles, before.accepted + after.accepted, before.calls + after.calls
            )
            return (total, tuning), after.particles

        start = _Chains(take(source, seeds), jnp.int32(0), jnp.int32(0))
        tuning = self.kernel.fit_scale(tuning, source.body, source.level >= bound)
        (last, tuning), kept = fused_scan(
            extend, (start, tuning), length, steps * (self._weight + 50)
        )
        particles = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:n], kept)
        report = self._report(
            last.particles, live, last.calls, last.accepted, jnp.asarray(n * steps)
        )
        return Mutated(particles, tuning, report)
