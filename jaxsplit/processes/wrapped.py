"""Dynamics that carry something more along the paths of others, and keep all their abilities."""

from abc import abstractmethod
from types import MethodType
from typing import Any, ClassVar, Self, cast

import jax
from jax import Array

from ..base.records import evolve
from ..base.types import Floats, Real, T, Tree
from .abilities import StateFunction, Tangent, Transitions
from .dynamics import Dynamics, Stepper


class Wrapped(Dynamics[Any, Any]):
    """Its state is a `state_type`, whose field `inner` is that of the `inner` dynamics."""

    inner: Dynamics
    state_type: ClassVar[type]

    @abstractmethod
    def arrive(self, x: Any, inner: Tree) -> Any:
        """The state after a step from `x` that took the inner dynamics to `inner`."""

    @property
    def sizes(self) -> Any:  # type: ignore[override]
        return self.inner.sizes

    def observe(self, x: Any) -> Tree:
        return self.inner.observe(x.inner)

    def time(self, step: Array, x: Any) -> Array:
        return self.inner.time(step, x.inner)

    def has_halted(self, x: Any) -> Array | bool:
        return self.inner.has_halted(x.inner)

    def broken(self, x: Any, before: Any) -> Array:
        return self.inner.broken(x.inner, before.inner)

    def explain_fault(self, x: Tree, time: float) -> str | None:
        return self.inner.explain_fault(x, time)

    def until(self, horizon: Real) -> tuple[Self, Floats | None]:
        return _Forwarder(self, self.inner).until(horizon)

    def seen_from(self, after: Real) -> tuple[Self, Floats | None]:
        return _Forwarder(self, self.inner).seen_from(after)

    def stepper(self) -> Stepper:
        inner = self.inner.stepper()
        move = inner.move
        move_active = inner.move_active
        return inner._replace(
            move=move and (lambda step, x, draw: self.arrive(x, move(step, x.inner, draw))),
            move_active=move_active
            and (lambda x, *rest: jax.vmap(self.arrive)(x, move_active(x.inner, *rest))),
        )

    def ability(self, kind: type[T] | Any) -> T | None:
        inner = self.inner.ability(kind)
        return None if inner is None else cast(T, _Forwarder(self, inner))


class _Forwarder:
    """Any ability of the inner dynamics, for a wrapper's states.

    A member is handed the inner states, and dynamics that it returns are wrapped again. Only those
    that make states or take functions of them are written out, so a new one cannot be forgotten.
    """

    def __init__(self, wrapper: Wrapped, ability: Any) -> None:
        self._wrapper = wrapper
        self._ability = ability

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._ability, name)
        if not isinstance(member, MethodType):
            return member
        # It is a method again, so that a wrapper around this one forwards it too.
        return MethodType(lambda _, *args: self._wrapped(member(*map(self._inner, args))), self)

    def _inner(self, value: Any) -> Any:
        is_wrapped = isinstance(value, Wrapped | self._wrapper.state_type)
        return value.inner if is_wrapped else value

    def _wrapped(self, value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(self._wrapped, value))
        return evolve(self._wrapper, inner=value) if isinstance(value, Dynamics) else value

    def _after(self, x: Any, function: StateFunction) -> StateFunction:
        return lambda y: function(self._wrapper.arrive(x, y))

    def _around(self, x: Any, guide: StateFunction) -> StateFunction:
        """`guide`, at the inner state of `x` and at those that may follow it."""

        def here_or_after(y: Tree) -> Array:
            return guide(x) if y is x.inner else self._after(x, guide)(y)

        if not isinstance(guide, Tangent):
            return here_or_after
        return Tangent(here_or_after, guide.slope, self._after(x, guide.rest), guide.lasts)

    def steer(self, step: Array, x: Any, draw: Any, guide: StateFunction) -> Any:
        inner, log_ratio, draw = self._ability.steer(step, x.inner, draw, self._around(x, guide))
        return self._wrapper.arrive(x, inner), log_ratio, draw

    def appraise(
        self, step: Array, x: Any, after: Any, draw: Any, guide: StateFunction, later: StateFunction
    ) -> Any:
        arguments = (
            step,
            x.inner,
            after.inner,
            draw,
            self._around(x, guide),
            self._after(x, later),
        )
        return self._ability.appraise(*arguments)

    def transitions(self, steps: Array, states: Any, *rest: Any) -> Transitions:
        found = self._ability.transitions(steps, states.inner, *rest)
        arrive = jax.vmap(jax.vmap(self._wrapper.arrive), (None, 0))
        return found._replace(states=arrive(states, found.states))

    def rewound(self, x: Any) -> Any:
        return x._replace(inner=self._ability.rewound(x.inner))

    def is_differentiable(self, rebuild: Any, vector: Array, steps: Array, states: Any) -> Array:
        inner = self._ability.is_differentiable
        return inner(lambda vector: rebuild(vector).inner, vector, steps, states.inner)
