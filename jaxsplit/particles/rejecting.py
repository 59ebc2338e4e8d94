"""Any space, with its particles renewed exactly: by drawing afresh until the level holds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..engine.arrays import Tree, count, indices, put, real, take, zeros
from ..engine.noise import Stream, derive
from ..engine.selection import positions
from ..precision import Rounding
from ..records import Record, static
from ..status import Status
from .protocol import Order, Particles, Renewed, Report, founding_order


class _Search(NamedTuple):
    attempt: Array
    waiting: Array
    particles: Particles
    report: Report


class Rejecting(Record):
    inner: Any
    max_tries: int = static()

    @property
    def goal(self) -> Array:
        return self.inner.goal

    @property
    def exact(self) -> bool:
        return True

    def outcome(self, particles: Particles) -> tuple[Tree, Array | None]:
        return self.inner.outcome(particles)

    def culprit(self, report: Report) -> Tree:
        return self.inner.culprit(report)

    def rounding(
        self, particles: Particles, family: Array, used: Array, boundary: Array
    ) -> Rounding:
        return self.inner.rounding(particles, indices(family.size), used, boundary)

    def fresh(self, stream: Stream, n: int, total: Array | int) -> Renewed:
        return self.inner.fresh(stream, n, total)

    def begin(self, stream: Stream, n: int) -> tuple[Renewed, Order]:
        return self.inner.begin(stream, n)

    def renew(
        self,
        stream: Stream,
        tuning: Tree,
        source: Particles,
        into: Particles,
        order: Order,
        ceiling: Array | None = None,
    ) -> Renewed:
        jobs = order.slots.size
        width = min(max(jobs, 256), 4096)

        def attempt(search: _Search) -> _Search:
            # The draws are dealt round the waiting jobs, and each job keeps its first success.
            total = jnp.where(searching(search), width, 0)  # Under `vmap` the loop outlasts some.
            drawn, _, report = self.fresh(derive(stream, search.attempt), width, total)
            owner = positions(search.waiting)[
                indices(width) % jnp.maximum(count(search.waiting), 1)
            ]
            success = jnp.where(drawn.level >= order.targets[owner], indices(width), width)
            winner = jnp.full(jobs, width, jnp.int32).at[owner].min(success)
            found = search.waiting & (winner < width)
            particles = put(search.particles, order.slots, take(drawn, winner), found)
            return _Search(
                search.attempt + 1, search.waiting & ~found, particles, search.report.plus(report)
            )

        def searching(search: _Search) -> Array:
            allowed = search.attempt * float(width) < self.max_tries * order.total.astype(real())
            return jnp.any(search.waiting) & search.report.sound & allowed

        empty = Report.empty(zeros(jax.eval_shape(lambda: self.fresh(stream, 1, 1)).report.culprit))
        start = _Search(jnp.int32(0), indices(jobs) < order.total, into, empty)
        _, waiting, particles, report = lax.while_loop(searching, attempt, start)
        status = jnp.where(report.sound & jnp.any(waiting), Status.TRY_LIMIT, report.status)
        return Renewed(particles, tuning, report._replace(status=status.astype(jnp.int32)))

    def chains(
        self,
        stream: Stream,
        tuning: Tree,
        source: Particles,
        seeds: Array,
        bound: Array,
        live: Array,
    ) -> Renewed:
        n = source.level.size
        order = founding_order(n, jnp.where(live, n, 0))._replace(targets=jnp.full(n, bound))
        return self.renew(stream, tuning, source, source, order)
