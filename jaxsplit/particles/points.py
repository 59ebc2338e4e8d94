"""Random inputs as particles, renewed by Markov chain Monte Carlo."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..blackboxes import Blackbox
from ..engine import platforms
from ..engine.arrays import Counter, Tree, choose, count, indices, put, real, some, take
from ..engine.noise import Stream, members
from ..inspection import out_of_range
from ..kernels import Custom
from ..kernels.kernel import Kernel
from ..kernels.target import Target
from ..precision import Rounding, tie_at, varies
from ..records import Record, static
from ..status import Status
from .protocol import Order, Particles, Renewed, Report, founding_order


class _Chains(NamedTuple):
    particles: Particles
    accepted: Array
    calls: Array


class Points(Record):
    """The space of an `Exceedance` problem."""

    target: Target
    kernel: Kernel
    lanes: int | None = static()

    @property
    def goal(self) -> Array:
        return self.target.goal

    @property
    def exact(self) -> bool:
        return False

    def outcome(self, particles: Particles) -> tuple[Tree, None]:
        return jax.vmap(lambda s: self.kernel._inputs(self.target, s))(particles.body), None

    def _report(
        self, particles: Particles, active: Array, calls: Array, accepted: Array, proposed: Array
    ) -> Report:
        bad = active & jnp.isnan(particles.level)
        return Report.empty(take(particles.body, jnp.argmax(bad)))._replace(
            cost=Counter.of(calls),
            lane_steps=calls.astype(real()),
            accepted=accepted.astype(real()),
            proposed=proposed.astype(real()),
            status=jnp.where(some(bad), jnp.int32(Status.NAN), jnp.int32(Status.RUNNING)),
        )

    def rounding(
        self, particles: Particles, family: Array, used: Array, boundary: Array
    ) -> Rounding:
        target, score = self.target, self.target.score
        dtype = real() if isinstance(score, Blackbox) else score.output.dtype
        tie = tie_at(boundary, particles.level, family, used, dtype)
        if isinstance(score, Blackbox):  # Its threshold is applied in float64, where it is known.
            rounded = tie.on_grid & (target.exact_threshold is None)
        else:
            pair = take(particles, tie.rows)
            x, other = (take(self.outcome(pair)[0], jnp.int32(i)) for i in (0, 1))
            latent = None if isinstance(self.kernel, Custom) else take(pair.body, jnp.int32(0))
            rounded = tie.on_grid | out_of_range(score, x)
            if dtype.kind == "f":
                rounded |= varies(score, x, target.law.direction(latent, x, other))
        # Half a gap moves log p by the reliability index, which is about 4.
        share = jnp.maximum(jnp.where(rounded, tie.share, 0), 2 * target.law.rounding())
        return Rounding(share.astype(real()), jnp.array(False))

    def culprit(self, report: Report) -> Tree:
        return self.kernel._inputs(self.target, report.culprit)

    def fresh(self, stream: Stream, n: int, total: Array | int) -> Renewed:
        latent = self.target.law._draw(members(stream, indices(n)), 0)
        states = jax.vmap(lambda z: self.kernel._encode(self.target, z))(latent)
        active, none = indices(n) < total, jnp.int32(0)
        inputs = self.outcome(Particles(active, states))[0]
        particles = Particles(self.target.levels(inputs, active, first=True), states)
        report = self._report(particles, active, count(active), none, none)
        return Renewed(particles, self.kernel._first_tuning(self.target), report)

    def begin(self, stream: Stream, n: int) -> tuple[Renewed, Order]:
        return self.fresh(stream, n, n), founding_order(n, 0)

    def _walk(
        self,
        tuning: Tree,
        streams: Stream,
        first: Array | int,
        steps: int,
        start: Particles,
        bounds: Array,
        active: Array,
    ) -> _Chains:
        def move(index: Array, chains: _Chains) -> _Chains:
            levels, states = chains.particles
            live = active
            if isinstance(self.target.score, Blackbox):  # Once it has failed, it is left alone.
                live &= ~some(active & jnp.isnan(levels))
            moved = self.kernel._move(
                self.target, tuning, streams, first + index, states, levels, bounds, live
            )
            return _Chains(
                Particles(moved.levels, moved.states),
                chains.accepted + count(moved.changed),
                chains.calls + count(moved.called),
            )

        chains = _Chains(start, jnp.int32(0), jnp.int32(0))
        if steps == 1:
            return move(jnp.int32(0), chains)
        return lax.fori_loop(jnp.int32(0), jnp.int32(steps), move, chains)

    def renew(
        self,
        stream: Stream,
        tuning: Tree,
        source: Particles,
        into: Particles,
        order: Order,
        ceiling: Array | None = None,
    ) -> Renewed:
        width = self.lanes or min(platforms.settings().point_lanes, -(-order.slots.size // 4))
        steps = self.kernel.steps or self.kernel._default_steps
        alive = source.level >= order.targets[0]
        tuning = self.kernel._survey(tuning, source.body, alive & (order.total > 0))

        def batch(carry: tuple[Array, Particles, Report]) -> tuple[Array, Particles, Report]:
            first, particles, report = carry
            jobs = first + indices(width)
            active = jobs < order.total
            slots, parents, bounds = take((order.slots, order.parents, order.targets), jobs)
            streams = members(stream, jobs)
            chains = self._walk(tuning, streams, 0, steps, take(source, parents), bounds, active)
            made = self._report(
                chains.particles, active, chains.calls, chains.accepted, count(active) * steps
            )
            return first + width, put(particles, slots, chains.particles, active), report.plus(made)

        start = (jnp.int32(0), into, Report.empty(take(into.body, jnp.int32(0))))
        _, particles, report = lax.while_loop(
            lambda carry: (carry[0] < order.total) & carry[2].sound, batch, start
        )
        return Renewed(
            particles, self.kernel._tune(tuning, report.accepted, report.proposed), report
        )

    def chains(
        self,
        stream: Stream,
        tuning: Tree,
        source: Particles,
        seeds: Array,
        bound: Array,
        live: Array,
    ) -> Renewed:
        """A population as large as `source`, from a chain at each seed with every state kept."""
        n, width, steps = source.level.size, seeds.size, self.kernel.steps or 1
        streams = members(stream, indices(width))
        aim = self.kernel._aim(source.body, source.level, source.level >= bound)

        def extend(carry: tuple[_Chains, Tree], index: Array) -> tuple[Tree, Particles]:
            before, tuning = carry
            active = live & (index * width + indices(width) < n)
            # The plain moves tune the step, and carry chains across the aim's start.
            now, aimed = tuning, jnp.array(False)
            if aim is not None:
                aimed = aim.good & (index % 4 != 1)
                now = tuning._replace(aim=aim._replace(good=aimed))
            after = self._walk(now, streams, index * steps, steps, before.particles, bound, active)
            tuned = self.kernel._tune(tuning, after.accepted, count(active) * steps)
            tuning = choose(aimed, tuning, tuned)
            total = _Chains(
                after.particles, before.accepted + after.accepted, before.calls + after.calls
            )
            return (total, tuning), after.particles

        start = _Chains(take(source, seeds), jnp.int32(0), jnp.int32(0))
        tuning = self.kernel._survey(tuning, source.body, source.level >= bound)
        (last, tuning), kept = lax.scan(extend, (start, tuning), indices(-(-n // width)))
        particles = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:n], kept)
        report = self._report(
            last.particles, live, last.calls, last.accepted, jnp.asarray(n * steps)
        )
        return Renewed(particles, tuning, report)
