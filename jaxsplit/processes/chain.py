"""Markov chains in discrete time, whose step the user writes."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from ..backend import lattices
from ..backend.inspection import unresolved_chance
from ..backend.keys import KEY_ARGUMENTS, with_key
from ..backend.lattices import Units
from ..backend.traced import Traced
from ..backend.tracing import like, real_scalar, trace
from ..base import checks
from ..base.arrays import indices
from ..base.derivatives import any_flagged, no_derivative
from ..base.noise import Stream
from ..base.records import evolve, set_fields, static, stored
from ..base.types import Floats, Function, Real, Tree, real
from ..host.box import Blackbox
from ..host.steps import HostStep
from .abilities import Lattice, Likelihood, PrecisionChecks, Tabulation, Transitions
from .dynamics import (
    Dynamics,
    Process,
    Stepper,
    X,
    keyed_stepper,
    lane_axis,
    sampled_transitions,
    whole_steps,
)
from .states import (
    explain_overflow,
    float_rows,
    has_floats,
    has_new_nan,
    is_broken,
    moves_too_little,
    trace_update,
)


class MarkovChain(Process):
    """A chain in discrete time, whose time is the number of steps times `dt`.

    Args:
        step: `step(key, x)` returns the next state. It must be a pure function of the two, because
            paths are replayed from their keys. Or `js.blackbox(fn)`, where `fn(rng, x)` is any code
            and `rng` a NumPy `Generator`.
        dt: The time that a step takes, in the units of `horizon` and of guides.
        log_prob: `log_prob(x, x_next)`, the log probability or density of a step. Only derivatives
            with respect to the chain's parameters need it.

    Examples:
        >>> import jax, jaxsplit as js
        >>> heads = js.MarkovChain(lambda key, total: total + jax.random.bernoulli(key))
        >>> three_in_a_row = js.FirstPassage(heads, 0, lambda total: total, 3, horizon=3)
        >>> round(8 * js.estimate(jax.random.key(0), three_in_a_row, js.MonteCarlo(2000)).p)
        1
    """

    step: Function
    _: KW_ONLY
    dt: float = static(default=1)
    log_prob: Function | None = None

    def __post_init__(self) -> None:
        if isinstance(self.step, Blackbox):
            checks.function("step", self.step.function, "step(rng, x)")
        else:
            checks.function("step", self.step, "step(key, x)")
        if checks.is_traced(self.dt):
            raise TypeError("A chain's `dt` is a unit, and cannot be traced. Pass a Python number.")
        dt = checks.scalar("dt", self.dt, checks.positives)
        set_fields(self, dt=1 if dt == 1 else dt)
        if self.log_prob is not None:
            checks.function("log_prob", self.log_prob, "log_prob(x, x_next)")

    def widened_start(self, start: Tree) -> Tree:
        # A simulator would be handed the 32-bit integers that `jax.numpy` makes unasked.
        def widen(leaf: Tree) -> Tree:
            if isinstance(leaf, jax.Array) and leaf.dtype == jnp.int32:
                return leaf.astype(int)
            return leaf

        return jax.tree.map(widen, start) if isinstance(self.step, Blackbox) else start

    def trace(self, start: Tree) -> tuple["Chain", Tree]:
        state = like(start)
        if isinstance(self.step, Blackbox):
            state = jax.tree.map(_with_widest_floats, state)
            simulator = HostStep(self.step)
            return SimulatedChain(0, self._log_prob(state), self.dt, simulator), state
        step, state = trace_update("step", self.step, with_key, *KEY_ARGUMENTS, state)
        return TracedChain(lane_axis(state), self._log_prob(state), self.dt, step), state

    def _log_prob(self, state: Tree) -> Traced | None:
        if self.log_prob is None:
            return None
        return trace(
            "log_prob",
            self.log_prob,
            state,
            state,
            call=lambda f, x, y: real_scalar("log_prob", f(x, y)).astype(real()),
        )


def _with_widest_floats(leaf: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    """A simulator computes in float64, and must get its state back as it left it."""
    if not jnp.issubdtype(leaf.dtype, jnp.inexact):
        return leaf
    return jax.ShapeDtypeStruct(leaf.shape, jnp.promote_types(leaf.dtype, real()))


class Chain(Dynamics[X, Any], Tabulation, Likelihood):
    """Steps of a user's Markov chain."""

    log_prob: Traced | None
    dt: float = static()
    table_draws: ClassVar[int] = 32
    """This many steps from each state show how the score moves there."""

    def time(self, step: Array, x: X) -> Array:
        return step if self.dt == 1 else step.astype(float) * self.dt

    def until(self, horizon: Real) -> tuple[Self, Floats]:
        return self, whole_steps(horizon, self.dt, round_up=False)[0]

    def seen_from(self, after: Real) -> tuple[Self, Floats]:
        return self, whole_steps(after, self.dt, round_up=True)[0]

    def transitions(self, steps: Array, states: X, streams: Stream, active: Array) -> Transitions:
        return sampled_transitions(self, self.table_draws, steps, states, streams, active)

    def log_likelihood(self, moved: Self, step: Array, x: X, after: X, draw: Tree) -> Array:
        assert moved.log_prob is not None
        return moved.log_prob(self.observe(x), self.observe(after))


class TracedChain(Chain[Tree], PrecisionChecks, Lattice):
    """A chain whose step is JAX code."""

    step: Traced

    def check_derivative(self, flags: Self) -> None:
        if any_flagged(flags.step) and not any_flagged(flags.log_prob):
            raise no_derivative(
                "a parameter of `step`",
                "that needs the probability of a step, as a function of the same parameter. Pass "
                "`js.MarkovChain(step, log_prob=...)`.",
            )

    def stepper(self) -> Stepper:
        return keyed_stepper(self.step, self.axis)

    def on_lattice(self, start: list[Units]) -> tuple[Self, list[Units]]:
        units = lattices.steady_units(self.step, start)
        return evolve(self, step=lattices.snapped(self.step, units, is_update=True)), units

    @property
    def ignores_its_key(self) -> bool:
        """Whether a step draws random numbers, and none of them from its own key."""
        program = self.step.program
        key_words = len(jax.tree.leaves(KEY_ARGUMENTS))
        return program.uses("random_bits") and not program.reads(
            len(self.step.parameters), key_words
        )

    def explain_fault(self, x: Tree, time: float) -> str | None:
        return explain_overflow(self.step)

    def broken(self, x: Tree, before: Tree) -> Array:
        return is_broken(self.step, x, before)

    def too_fine(self, steps: Array, states: Tree, streams: Stream) -> Array:
        if not has_floats(states) or self.step.program.calls_host:
            return jnp.zeros((steps.size, 1), bool)
        after = jax.vmap(self.step, (0, None, 0))(streams, jnp.uint32(0), states)
        return moves_too_little(float_rows(states), float_rows(after) - float_rows(states))

    def unresolved_chance(self, stream: Stream, x: Tree) -> Array:
        return unresolved_chance(self.step, stream, jnp.uint32(0), x)


@stored("Simulated", "x failed")
class Simulated(NamedTuple):
    x: Tree
    failed: Array
    """Whether the simulator raised an exception on the way here."""


class SimulatedChain(Chain[Simulated]):
    """A chain whose step runs on the host."""

    simulator: HostStep
    table_draws = 2

    def check_derivative(self, flags: Self) -> None:
        """Its step has no parameters that JAX could see."""

    def begin(self, x: Tree) -> Simulated:
        return Simulated(x, jnp.array(False))

    def observe(self, x: Simulated) -> Tree:
        return x.x

    def has_halted(self, x: Simulated) -> Array:
        return x.failed

    def broken(self, x: Simulated, before: Simulated) -> Array:
        return x.failed | has_new_nan(x.x, before.x)

    def stepper(self) -> Stepper:
        def seeds(streams: Stream, age: Array, length: int) -> Array:
            positions = (age + indices(length)[:, None]).astype(jnp.uint32)
            return jnp.stack(jnp.broadcast_arrays(*streams, positions), axis=-1)

        def move_active(states: Simulated, seeds: Array, active: Array) -> Simulated:
            return Simulated(*self.simulator.steps(seeds, states.x, active))

        return Stepper(seeds, None, 1000, False, move_active=move_active)
