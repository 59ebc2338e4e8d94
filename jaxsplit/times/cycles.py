"""A process cut into cycles: from an entrance to the basin, up past a mark, and back.

The mark keeps a path that dithers on the boundary from making many tiny cycles. A cycle begins in
the basin, not at the mark, so a rare jump from the basin straight to the threshold is counted.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..core.records import evolve
from ..core.tracing import Traced
from ..core.types import Floats, Real, Tree, real
from ..engine import purposes
from ..engine.arrays import take
from ..engine.noise import Stream, below, derive
from ..host.steps import HostStep
from ..particles.passage import Passage, PathPoint
from ..problems.process import Appraisal, Dynamics, Stepper, Transitions

_LEAVING, _RISEN, _BACK = range(3)


class InCycle(NamedTuple):
    inner: Tree
    phase: Floats
    lane: Floats
    """Which of the independent long paths this cycle's start came from."""


class Cycles(Dynamics[InCycle, Any]):
    """The dynamics of `whole`, which halt at the end of a cycle."""

    whole: Passage
    boundary: Real
    """The basin lies at this height and below."""
    mark: Real

    @property
    def inner(self) -> Dynamics:
        return self.whole.dynamics

    def _arrive(self, x: InCycle, inner: Tree) -> InCycle:
        height = self.whole.height(inner)
        back = (x.phase != _LEAVING) & (height <= self.boundary)
        phase = jnp.where(back, _BACK, jnp.where(height >= self.mark, _RISEN, x.phase))
        return InCycle(inner, phase, x.lane)

    def has_halted(self, x: InCycle) -> Array:
        return (x.phase == _BACK) | self.inner.has_halted(x.inner)

    def stepper(self) -> Stepper:
        inner = self.inner.stepper()
        move = inner.move
        move_active = inner.move_active
        return inner._replace(
            move=move and (lambda step, x, draw: self._arrive(x, move(step, x.inner, draw))),
            move_active=move_active
            and (lambda x, *rest: jax.vmap(self._arrive)(x, move_active(x.inner, *rest))),
            weight=inner.weight + self.whole.score.program.weight + 6,
        )

    def steer(
        self, step: Array, x: InCycle, draw: Tree, guide: Callable[[InCycle], Array]
    ) -> tuple[InCycle, Array, Tree]:
        inner, ratio, draw = self.inner.steer(
            step, x.inner, draw, lambda y: guide(self._arrive(x, y))
        )
        return self._arrive(x, inner), ratio, draw

    def for_network(self) -> Self:
        return evolve(self, whole=evolve(self.whole, dynamics=self.inner.for_network()))

    def appraise(
        self,
        step: Array,
        x: InCycle,
        after: InCycle,
        draw: Tree,
        guide: Callable[[InCycle], Array],
        later: Callable[[InCycle], Array],
    ) -> Appraisal:
        return self.inner.appraise(
            step,
            x.inner,
            after.inner,
            draw,
            lambda y: guide(x if y is x.inner else self._arrive(x, y)),
            lambda y: later(self._arrive(x, y)),
        )

    def exploring(self, height: Callable[[InCycle], Array]) -> Self:
        return evolve(
            self, whole=evolve(self.whole, dynamics=self.inner.exploring(self.whole.height))
        )

    def transitions(
        self, steps: Array, states: InCycle, streams: Stream, active: Array
    ) -> Transitions:
        found = self.inner.transitions(steps, states.inner, streams, active)
        return found._replace(
            states=jax.vmap(jax.vmap(self._arrive), (None, 0))(states, found.states)
        )

    # The rest is the inner dynamics' own.

    @property
    def longest_block(self) -> int:
        return self.inner.longest_block

    @property
    def lane_multiple(self) -> int:
        return self.inner.lane_multiple

    @property
    def ensemble_block(self) -> int:
        return self.inner.ensemble_block

    @property
    def has_continuous_paths(self) -> bool:
        return self.inner.has_continuous_paths

    @property
    def jumps_in_continuous_time(self) -> bool:
        return self.inner.jumps_in_continuous_time

    @property
    def blackbox(self) -> HostStep | None:
        return self.inner.blackbox

    @property
    def time_like(self) -> jax.ShapeDtypeStruct:
        return self.inner.time_like

    def begin(self, x: Tree) -> InCycle:
        return InCycle(self.inner.begin(x), jnp.int32(_LEAVING), jnp.int32(0))

    def observe(self, x: InCycle) -> Tree:
        return self.inner.observe(x.inner)

    def rewound(self, x: InCycle) -> InCycle:
        return x._replace(inner=self.inner.rewound(x.inner))

    def time(self, step: Array, x: InCycle) -> Array:
        return self.inner.time(step, x.inner)

    def broken(self, x: InCycle, before: InCycle) -> Array:
        return self.inner.broken(x.inner, before.inner)

    @property
    def may_overflow(self) -> bool:
        return self.inner.may_overflow

    def explain_fault(self, x: Tree, time: float) -> str | None:
        return self.inner.explain_fault(x, time)

    def spread(self, step: Array, x: InCycle, score: Traced) -> Array:
        return self.inner.spread(step, x.inner, score)

    def steering_obstacle(self, guide: Traced) -> str | None:
        return self.inner.steering_obstacle(guide)

    def direction(self, step: Array, x: InCycle) -> Tree | None:
        return self.inner.direction(step, x.inner)

    def too_fine(self, steps: Array, states: InCycle, streams: Stream) -> Array:
        return self.inner.too_fine(steps, states.inner, streams)

    def unresolved_chance(self, stream: Stream, x: InCycle) -> Array:
        return self.inner.unresolved_chance(stream, x.inner)


def in_cycles(whole: Passage, boundary: float, mark: float) -> Passage:
    """The passage whose paths are single cycles of `whole`."""
    inner = whole.dynamics
    height = real().type
    return evolve(
        whole, from_latent=None, dynamics=Cycles(inner.axis, whole, height(boundary), height(mark))
    )


def cycle_starts(states: Tree, lanes: Floats) -> InCycle:
    return InCycle(states, np.full(len(lanes), _LEAVING, np.int32), np.asarray(lanes, np.int32))


class FromEntrances(Passage[InCycle]):
    """Cycles that start at one of the first `size` of some `entrances`, drawn at random."""

    entrances: InCycle
    size: Array

    @staticmethod
    def of(passage: Passage, entrances: InCycle, size: int) -> "FromEntrances":
        fields = (getattr(passage, field.name) for field in dataclasses.fields(passage))  # type: ignore[arg-type]
        return FromEntrances(*fields, entrances, np.int32(size))  # type: ignore[call-arg, arg-type]

    def origin(self, stream: Stream) -> PathPoint:
        row = below(derive(stream, 0, purposes.ENTRANCE), self.size)
        return self.point_at(take(self.entrances, row))

    def is_absorbed(self, state: InCycle) -> Array:
        return state.phase == _BACK

    def secured_height(self, state: InCycle) -> Array:
        assert isinstance(self.dynamics, Cycles)
        height = self.height(state)
        return jnp.where(state.phase == _LEAVING, jnp.maximum(height, self.dynamics.mark), height)

    def sample_of(self, state: InCycle) -> Floats:
        return state.lane
